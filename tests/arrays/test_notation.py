"""Formulas in arrays against NumPy, and their derivatives against the same formulas written out."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy import sparse, special

import dynopt as dy
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays import writing
from dynopt.formula.evaluate.function import ScalarFunction
from dynopt.formula.interval.enclosure import enclose

RNG = np.random.default_rng(0)
A, B, y = RNG.normal(size=(5, 3)), RNG.normal(size=(5, 2)), RNG.normal(size=5)
S = sparse.random(5, 3, 0.6, random_state=1, format="csc")
D = S.toarray()
DATA = {"A": A, "B": B, "y": y, "S": S}
CASES = {
    "mean(softplus(-y*(A @ w))) + c*dot(w, w)/2": lambda w, X, b: (
        np.logaddexp(0, -y * (A @ w)).mean() + w @ w
    ),
    "norm(A @ X - B)^2 + norm(w)": lambda w, X, b: ((A @ X - B) ** 2).sum() + np.linalg.norm(w),
    "sum(tanh(A @ X + b) @ X.T @ w)": lambda w, X, b: (np.tanh(A @ X + b) @ X.T @ w).sum(),
    "mean(logsumexp(A @ X, axis=1) - sum(B*(A @ X), axis=-1))": lambda w, X, b: (
        special.logsumexp(A @ X, axis=1) - (B * (A @ X)).sum(axis=1)
    ).mean(),
    "sum(norm(X, axis=0)) + sum(mean(X.T*w, axis=1)^3)": lambda w, X, b: (
        np.linalg.norm(X, axis=0).sum() + ((X.T * w).mean(axis=1) ** 3).sum()
    ),
    "w @ S.T @ S @ w + sum(sin(2*S @ w)) + y @ (S + A) @ w": lambda w, X, b: (
        w @ D.T @ D @ w + np.sin(2 * D @ w).sum() + y @ (D + A) @ w
    ),
    "sum((S.T @ S - c*S.T @ A) @ X) + sum(S*w^2) + sum((B.T @ S)*X.T)": lambda w, X, b: (
        ((D.T @ D - 2 * D.T @ A) @ X).sum() + (D * w**2).sum() + ((B.T @ D) * X.T).sum()
    ),
    "sum(0*w + b^2) + sum(w^0) + logsumexp(w)*exp(b)": lambda w, X, b: (
        3 * b**2 + 3 + special.logsumexp(w) * np.exp(b)
    ),
    "w[1]*X[3, 2] + w2^2 + A[2] @ w*y[5] + sum(w[i]^i, i, 1, 3)": lambda w, X, b: (
        w[0] * X[2, 1] + w[1] ** 2 + A[1] @ w * y[4] + w[0] + w[1] ** 2 + w[2] ** 3
    ),
    "sum(piecewise(sqrt(w), w > 0, w^2)) + sum(max(A @ w, 0)^2)": lambda w, X, b: (
        np.where(w > 0, np.sqrt(abs(w)), w**2).sum() + (np.maximum(A @ w, 0) ** 2).sum()
    ),
    "sum(squares(A @ w)*w/sum(exp(w))) + squares(b)": lambda w, X, b: (
        (((A @ w) ** 2).sum() * w / np.exp(w).sum()).sum() + b**2
    ),
    "sum((X @ X.T)^2) + log(dot(w, w))*sum(X.T @ X)": lambda w, X, b: (
        ((X @ X.T) ** 2).sum() + np.log(w @ w) * (X.T @ X).sum()
    ),
}


def problem_of(text):
    shapes = {"w": 3, "X": (3, 2), "b": ()}
    return dy.Problem(text, shapes=shapes, data=DATA, params={"c": 2}, define={"squares(u)": "sum(u^2)"})


@pytest.mark.parametrize("text", CASES)
def test_arrays_and_numbers_agree_with_numpy_and_each_other(text):
    problem, points = problem_of(text), np.random.default_rng(1).normal(size=(4, 10))
    expected = [CASES[text](p[:3], p[3:9].reshape(3, 2), p[9]) for p in points]
    whole, params = problem.in_arrays or problem.formula, problem.params.vector
    arrays, numbers = (
        ScalarFunction(problem.symbols, graph.symbols("c"), formula)
        for formula in (whole, writing.written_out([whole])[0])
    )
    assert whole.holds_arrays
    assert not numbers.formula.holds_arrays
    for function in (arrays, numbers):
        assert function.value(points, params) == pytest.approx(expected)
        assert function.value(points[0], params) == pytest.approx(expected[0])
    assert arrays.gradient(points, params) == pytest.approx(numbers.gradient(points, params))
    hessians = numbers.hessian(points, params)
    assert arrays.hessian(points, params) == pytest.approx(hessians)
    assert arrays.slopes.sparse_jacobian(points[0], params).toarray() == pytest.approx(hessians[0])
    assert arrays.slopes.linearized(points[0], params) @ points[1] == pytest.approx(hessians[0] @ points[1])

    bounds = enclose(arrays.slopes, points - 1e-6, points + 1e-6, params)
    for corner in (-1e-6, 1e-6):
        slopes = numbers.gradient(points + corner * np.cos(np.arange(10)), params)
        assert (bounds.lower <= slopes).all()
        assert (slopes <= bounds.upper).all()
    assert (bounds.upper - bounds.lower).max() < 0.01


@pytest.mark.parametrize("text", CASES)
def test_symbolic_columns_are_the_hessian(text, monkeypatch):
    monkeypatch.setattr(derivatives, "_SPARSE_WORK", 0)
    problem, point = problem_of(text), np.random.default_rng(2).normal(size=10)
    slopes = ScalarFunction(problem.symbols, graph.symbols("c"), problem.in_arrays or problem.formula).slopes
    matrix = np.zeros((10, 10))
    matrix[slopes.pattern.rows, slopes.pattern.columns] = slopes.derivative(
        point[None], problem.params.vector
    )[0]
    assert matrix == pytest.approx(problem.hessian(point))


def test_the_state_is_flat_in_the_order_of_shapes():
    problem = dy.Problem(
        "sum(X)*a + sum(w)", shapes={"w": 2, "X": (2, 2)}, bounds={"w": (0, [1, 2]), "w2": (1, 2)}
    )
    assert problem.variables == ("w1", "w2", "X1_1", "X1_2", "X2_1", "X2_2", "a")
    assert (problem.lower[:3].tolist(), problem.upper[:2].tolist()) == ([0, 1, -np.inf], [1, 2])
    assert problem.unpack(np.arange(7))["X"].tolist() == [[2, 3], [4, 5]]
    assert dy.Problem("a*sum(w)", shapes={"w": 2}, variables="a w").variables == ("a", "w1", "w2")


def test_a_small_problem_has_proofs_and_symbolic_results():
    problem = dy.Problem(
        "dot(x - p, x - p)", shapes={"x": 2}, data={"p": [1, 3], "C": [[1, 1], [1, -1]]},
        bounds={"x": (-5, 5)}, constraints="C @ x <= 2",
    )  # fmt: skip
    x1, x2 = sp.symbols("x1 x2")
    assert sp.expand(problem.expr - (x1 - 1) ** 2 - (x2 - 3) ** 2) == 0
    best = dy.minimize(problem)
    assert best.x == pytest.approx([0, 2], abs=1e-5)
    assert best.lower_bound == pytest.approx(2, abs=1e-3)


def test_a_squared_norm_has_a_slope_at_zero():
    assert not dy.Problem("norm(w)^2 + norm(w)^3", shapes={"w": 1000}).gradient(np.zeros(1000)).any()


@pytest.mark.parametrize(
    ("text", "words", "position"),
    [
        ("sum(A @ y)", ["(5, 3)", "(5,)", ".T"], 7),
        ("sum(A @ w + w)", ["(5,)", "(3,)"], 13),
        ("sum(max(w, y))", ["(3,)", "(5,)"], 12),
        ("sum(A*X)", ["(5, 3)", "(3, 2)", "'@'"], 7),
        ("dot(w, y)", ["(3,)", "(5,)"], 1),
        ("b @ w", ["b is a number", "neither shapes nor data"], 3),
        ("sum(sum(X, axis=2))", ["(3, 2)", "axis 2"], 5),
        ("w[0]", ["from 1 to 3"], 1),
        ("norm(w, 1)", ["sum(abs(x))"], 9),
        ("A @ w", ["one number", "(5,)"], None),
    ],
)
def test_a_mistake_names_the_shapes_and_the_position(text, words, position):
    with pytest.raises(dy.FormulaError) as caught:
        problem_of(text)
    assert all(word in str(caught.value) for word in words)
    assert caught.value.position == position


@pytest.mark.parametrize("kind", [np.array, sparse.csc_matrix, sparse.coo_array, np.ma.masked_invalid])
def test_nan_names_the_array_and_the_row(kind):
    holed = A.copy()
    holed[3, 1] = np.nan
    with pytest.raises(dy.InputError, match=r"A holds NaN in row 4, column 2, which is A\[3, 1\]"):
        dy.Problem("sum(A @ w)", shapes={"w": 3}, data={"A": kind(holed)})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"shapes": {"w": 0}}, "at least 1"),
        ({"shapes": {"w": (1001, 1000)}}, "1,001,000 is over the limit of 1,000,000"),
        ({"shapes": {"w": 12, "w1": 2}}, "called w1"),
        ({"shapes": {"w": 2}, "params": {"w2": 1}}, "called w2"),
        ({"shapes": {"w": 2}, "data": {"w": [1, 2]}}, "has a meaning"),
        ({"shapes": {"w": 2}, "data": {"A": ["a", "b"]}}, "real numbers"),
        ({"shapes": {"w": 2}, "data": {"A": [1j]}}, "real numbers"),
        ({"shapes": {"w": 2}, "data": {"A": []}}, "empty"),
        ({"shapes": {"w": 2}, "data": A}, "dictionary"),
        ({"shapes": {"w": 2}, "bounds": {"w": (0, [1, 2, 3])}}, "bounds of w"),
    ],
)
def test_bad_declarations(arguments, message):
    with pytest.raises(dy.InputError, match=message):
        dy.Problem("sum(w)", **arguments)


def test_only_the_columns_in_use_are_read():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {"u": [1, 2], "on": [True, False], "name": ["a", "b"], "gap": pandas.array([1, None])}
    )
    assert dy.Problem("sum(on*(a - u)^2)", data=frame).value([4]) == 9
    assert dy.Problem("sum(F @ w)", shapes={"w": 2}, data={"F": frame[["u", "on"]]}).value([1, 10]) == 13
    with pytest.raises(dy.InputError, match="gap holds NaN in row 2"):
        dy.Problem("sum(a*gap)", data=frame)


def test_data_is_copied():
    rows = np.ones((400, 3))
    problem = dy.Problem("sum(A @ w)", shapes={"w": 3}, data={"A": rows})
    rows[:] = 7
    assert problem.value([1, 1, 1]) == 1200


@pytest.mark.parametrize("rows", [4, 400])
def test_saved_and_pickled(rows, tmp_path):
    rng = np.random.default_rng(3)
    data = {"A": rng.normal(size=(rows, 3)), "S": sparse.random(rows, 3, 0.5, random_state=0)}
    problem = dy.Problem("mean((A @ w - 1)^2) + logsumexp(S @ w)", shapes={"w": 3}, data=data)
    run = dy.simulate(dy.momentum(problem, 0.1, 0.5), np.zeros(3), until=5, engine="numpy")
    dy.save(run, tmp_path / "run.npz")
    for copy in (dy.load(tmp_path / "run.npz"), pickle.loads(pickle.dumps(run))):
        assert copy.system.core.outputs == run.system.core.outputs
        assert copy.system.problem.formula is problem.formula
        assert copy.system.problem.shapes == {"w": (3,)}


def test_sympy_matrices():
    M, v, w = sp.MatrixSymbol("A", 5, 3), sp.MatrixSymbol("y", 5, 1), sp.MatrixSymbol("w", 3, 1)
    X, r = sp.MatrixSymbol("X", 3, 2), M * w - v
    point = np.random.default_rng(4).normal(size=9)
    x, u = point[:6].reshape(3, 2), point[6:]
    cases = {
        r.T * r: ((A @ u - y) ** 2).sum(),
        (r.T * r)[0, 0] + w[2, 0]: ((A @ u - y) ** 2).sum() + u[2],
        sp.Trace(X.T * (M.T * M + 2 * sp.Identity(3)) ** 2 * X): np.trace(
            x.T @ np.linalg.matrix_power(A.T @ A + 2 * np.eye(3), 2) @ x
        ),
        sp.OneMatrix(1, 5) * sp.HadamardProduct(v, (M * w).applyfunc(sp.tanh)): y @ np.tanh(A @ u),
        sp.Matrix([[1, 2]]) * w[1:, :] + sp.DotProduct(w, w) * sp.Identity(1): u[1] + 2 * u[2] + u @ u,
        sp.Determinant(X.T * X) + sp.Trace((X.T * X).I): np.linalg.det(x.T @ x)
        + np.trace(np.linalg.inv(x.T @ x)),
    }
    for expr, expected in cases.items():
        problem = dy.Problem(expr, shapes={X: (3, 2), w: 3}, data={M: A, v: y})
        assert problem.value(point) == pytest.approx(expected), expr
    inferred = dy.Problem(w.T * w)
    assert inferred.variables == ("w1", "w2", "w3")
    assert inferred.expr.diff(w[0, 0]) == 2 * w[0, 0]
    with pytest.raises(dy.FormulaError, match=r"\(5, 3\) in SymPy, but is given as \(3, 5\)"):
        dy.Problem(r.T * r, data={M: A.T, v: y})


def test_sympy_matrices_of_symbolic_sizes():
    m, n, k = sp.symbols("m n k", integer=True)
    M, v, w = sp.MatrixSymbol("A", m, n), sp.MatrixSymbol("y", m, 1), sp.MatrixSymbol("w", n, 1)
    point = np.array([0.3, -1.0, 2.0])
    expected = ((A @ point - y) ** 2).mean()
    for expr in ((M * w - v).T * (M * w - v) / m, sp.Sum((M * w - v)[k, 0] ** 2, (k, 0, m - 1)) / m):
        assert dy.Problem(expr, data={M: A, v: y}).value(point) == pytest.approx(expected)
    with pytest.raises(dy.FormulaError, match=r"y has the shape \(4,\) and A has \(5, 3\), but .* length m"):
        dy.Problem(v.T * M * w, data={M: A, v: y[:4]}, shapes={w: 3})


def test_sympy_inverses_and_diagonals():
    rng = np.random.default_rng(6)
    Q, u = sp.MatrixSymbol("Q", 40, 40), sp.MatrixSymbol("u", 40, 1)
    matrix, point = rng.normal(size=(40, 40)), rng.normal(size=40)
    problem = dy.Problem(u.T * (Q.I + sp.DiagMatrix(u)) * u, data={Q: matrix})
    assert problem.value(point) == pytest.approx(point @ np.linalg.solve(matrix, point) + (point**3).sum())
    with pytest.raises(dy.FormulaError, match="singular"):
        dy.Problem(u.T * Q.I * u, data={Q: 0 * matrix})
    with pytest.raises(dy.FormulaError, match="of data alone"):
        dy.Problem(u.T * Q.I * u)


def test_a_sympy_column_of_states():
    z = sp.ImmutableMatrix(sp.symbols("a b"))
    turning = sp.Matrix([[0, 1], [-1, 0]])
    assert dy.Flow({z: turning * z}).jacobian == turning
    with pytest.raises(dy.FormulaError, match="a formula for each"):
        dy.Flow({z: turning})


@pytest.mark.parametrize("size", [3, 60])
def test_flows_and_maps(size):
    from scipy.linalg import expm

    rng = np.random.default_rng(5)
    K, start = rng.normal(size=(size, size)) / size, rng.normal(size=size)
    arrays = {"shapes": {"x": size}, "data": {"K": K}}
    x = sp.MatrixSymbol("x", size, 1)
    for equations in ({"x": "K @ x"}, ["x' = K @ x"], {x: sp.MatrixSymbol("K", size, size) * x}):
        run = dy.simulate(dy.Flow(equations, **arrays), start, until=1, engine="scipy")
        assert run.x == pytest.approx(expm(K) @ start, abs=1e-6)
    steps = dy.simulate(dy.Map({"x": "K @ x + 1"}, **arrays), start, until=2, engine="numpy")
    assert steps.x == pytest.approx(K @ (K @ start + 1) + 1)
    second = dy.Flow({"x''": "K @ x - x'"}, **arrays)
    assert second.state_names[size - 1 : size + 1] == (f"x{size}", "v_x1")
    whole = expm(np.block([[0 * K, np.eye(size)], [K, -np.eye(size)]]))
    run = dy.simulate(second, np.append(start, start), until=1, engine="scipy")
    assert run.x == pytest.approx(whole @ np.append(start, start), abs=1e-6)
    with pytest.raises(dy.FormulaError, match=rf"equation of s.*\({size},\)"):
        dy.Flow({"x": "-x", "s": "x"}, **arrays)


@pytest.mark.parametrize("square", ["pow(norm(w), 2)", "norm(w)*norm(w)", "g(norm(w))", "r^2"])
def test_the_square_of_a_norm_has_a_slope_at_zero_however_it_is_written(square):
    problem = dy.Problem(square, shapes={"w": 20_000}, define={"g(u)": "u^2", "r": "norm(w)"})
    assert not problem.gradient(np.zeros(20_000)).any()
    assert problem.value(np.full(20_000, 0.5)) == pytest.approx(5000)


def test_a_length_may_be_a_numpy_scalar():
    assert dy.Problem("sum(w)", shapes={"w": np.array(2)}).variables == ("w1", "w2")
