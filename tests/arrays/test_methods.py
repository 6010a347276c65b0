"""Problems that stay in arrays, under every landscape, method, engine and analysis."""

import numpy as np
import pytest
from scipy import optimize, sparse, special

import dynopt as dy
from dynopt.formula.arrays import writing
from dynopt.formula.evaluate.array_kernel import ArrayKernel

RNG = np.random.default_rng(0)
A, y = RNG.normal(size=(40, 3)), RNG.choice([-1.0, 1.0], 40)
LOGISTIC = "mean(softplus(-y*(A @ w))) + c*dot(w, w)/2"
START = np.array([0.3, -0.2, 0.5])


def both_ways(monkeypatch, text=LOGISTIC, **options):
    """The same problem kept in arrays, and written out."""
    found = []
    for small in (0, 10**6):
        monkeypatch.setattr(writing, "SMALL", small)
        found.append(dy.Problem(text, shapes={"w": 3}, data={"A": A, "y": y}, params={"c": 0.1}, **options))
    assert [problem.formula.holds_arrays for problem in found] == [True, False]
    monkeypatch.undo()
    return found


def slope(w):
    return A.T @ (-y * special.expit(-y * (A @ w))) / len(y) + 0.1 * w


MINIMUM = optimize.root(slope, np.zeros(3), tol=1e-13).x
OWN = dy.method("own", flow={"x''": "-x' - hess(x + x') @ x' - grad(x)/(1 + norm(grad(x)) + f(x))"})
METHODS = {
    "gradient_descent": lambda p: dy.gradient_descent(p, 0.5),
    "schedule": lambda p: dy.gradient_descent(p, "0.5 + 1/(t + 2)"),
    "momentum": lambda p: dy.momentum(p, 0.5, 0.5),
    "nesterov": lambda p: dy.nesterov(p, 0.5, 0.5),
    "adam": lambda p: dy.adam(p, 0.05, eps=0.1),
    "rmsprop": lambda p: dy.rmsprop(p, 0.05, eps=0.1),
    "extragradient": lambda p: dy.extragradient(p, 0.5),
    "gradient_flow": dy.gradient_flow,
    "heavy_ball": lambda p: dy.heavy_ball(p, 1, 1),
    "newton_flow": dy.newton_flow,
    "rk4": lambda p: dy.discretize(dy.heavy_ball(p, 1, 1), "rk4", 0.5),
    "semi_implicit": lambda p: dy.discretize(dy.gradient_flow(p), "semi_implicit_euler", 0.5),
}


@pytest.mark.parametrize("name", METHODS)
def test_each_method_runs_and_rests_as_it_does_written_out(name, monkeypatch):
    arrays, numbers = map(METHODS[name], both_ways(monkeypatch))
    assert arrays.function.holds_arrays
    short = [dy.simulate(system, START, until=5, engine="numpy") for system in (arrays, numbers)]
    assert short[0].states[-1] == pytest.approx(short[1].states[-1], abs=1e-7)
    run = dy.simulate(arrays, START)
    assert run.status == "converged"
    assert run.x == pytest.approx(MINIMUM, abs=1e-5)
    found, expected = dy.stability(run), dy.stability(numbers, MINIMUM)
    assert found.stable is expected.stable is True
    assert found.rate == pytest.approx(expected.rate, rel=1e-6)
    assert found.max_step == (expected.max_step and pytest.approx(expected.max_step, rel=1e-6))


LANDSCAPES = {
    "symmetric": dy.symmetric,
    "matrix spring": lambda p: dy.symmetric(p, q=np.eye(3) + 0.5),
    "parallel_space": dy.parallel_space,
    "penalize": lambda p: dy.penalize(p, 10),
    "barrier": lambda p: dy.penalize(p, 10, barrier=0.01),
    "double_penalty": lambda p: dy.double_penalty(p, 3, form="gradient"),
    "minimax": lambda p: dy.symmetric(dy.minimax(p, "w2")),
    "auxiliary": lambda p: dy.auxiliary(p, "f((a + b)/2) + dot(grad(a), a - b) + norm(a - b)^2", ["a", "b"]),
}


@pytest.mark.parametrize("name", LANDSCAPES)
def test_each_landscape(name, monkeypatch):
    problems = both_ways(monkeypatch, constraints="dot(w, w) <= 2", bounds={"w": (-1, None)})
    arrays, numbers = map(LANDSCAPES[name], problems)
    start = START * np.linspace(1, 0.5, arrays.shape[0])[:, None]
    assert arrays.hessian(start.ravel()) == pytest.approx(numbers.hessian(start.ravel()))
    runs = [
        dy.simulate(dy.heavy_ball(each, 1, 1), start, until=1, engine="scipy") for each in (arrays, numbers)
    ]
    assert runs[0].states[-1] == pytest.approx(runs[1].states[-1], abs=1e-6)


@pytest.mark.parametrize("method", [OWN, dy.nesterov_flow, dy.saddle_flow])
def test_further_flows(method, monkeypatch):
    problems = both_ways(monkeypatch, constraints="sum(w) == 1")
    runs = [dy.simulate(method(each), START, until=2, engine="scipy") for each in problems]
    assert runs[0].states[-1] == pytest.approx(runs[1].states[-1], abs=1e-6)


def test_a_flow_slides_to_the_zeros_of_the_lasso(monkeypatch):
    problems = both_ways(monkeypatch, "mean((A @ w - y)^2) + 2*c*sum(abs(w))")
    found, expected = (dy.simulate(dy.gradient_flow(problem), START) for problem in problems)
    assert found.status == expected.status == "converged"
    assert found.x == pytest.approx(expected.x, abs=1e-6)
    assert np.abs(found.x).min() < 1e-6
    assert dy.stability(found).kind == dy.stability(expected).kind


@pytest.mark.parametrize("engine", ["auto", "numpy", "scipy", "compiled"])
def test_ensembles_on_each_engine(engine, monkeypatch):
    if engine == "compiled":
        pytest.importorskip("llvmlite")
    starts = np.random.default_rng(1).normal(size=(5, 3))
    expected = starts
    for _ in range(4):
        expected = expected - 0.5 * np.array([*map(slope, expected)])
    ends = dy.ensemble(dy.gradient_descent(both_ways(monkeypatch)[0], 0.5), starts, until=4, engine=engine)
    assert ends["w"] == pytest.approx(expected)


def test_names_stand_for_whole_arrays(monkeypatch):
    problem = both_ways(monkeypatch, define={"margin": "y*(A @ w)", "size": "norm(w)"})[0]
    run = dy.simulate(dy.gradient_flow(problem), {"w": START}, until="norm(w) < 0.5")
    assert run["size"][-1] == pytest.approx(0.5)
    assert run["margin"] == pytest.approx(y * (run["w"] @ A.T))
    pair = dy.simulate(dy.gradient_descent(dy.symmetric(problem), 0.1), [START, -START], until=2)
    assert pair["w"].shape == (3, 2, 3)
    with pytest.raises(dy.FormulaError, match="compares arrays"):
        dy.simulate(dy.gradient_flow(problem), START, until="w < 0")
    halving = dy.Flow({"X": "X"}, shapes={"X": (2, 2)}, events=dy.Event("sum(X) > 8", then={"X": "X/2"}))
    assert dy.simulate(halving, np.ones((2, 2)), until=1, engine="scipy")["X"][-1] == pytest.approx(np.e / 2)


def test_minimize_and_the_analyses(monkeypatch):
    problem = both_ways(monkeypatch)[0]
    for method in ("auto", "momentum", "heavy_ball", "nelder_mead"):
        assert dy.minimize(problem, START, method=method).x == pytest.approx(MINIMUM, abs=1e-4), method
    boxed = both_ways(monkeypatch, bounds={"w": (-1, 1)})[0]
    assert dy.minimize(boxed).x == pytest.approx(MINIMUM, abs=1e-4)
    flow = dy.gradient_flow(boxed)
    assert [each.points[0] for each in dy.equilibria(flow)] == [pytest.approx(MINIMUM)]
    curvatures = np.linalg.eigvalsh(problem.hessian(MINIMUM))
    tuned = dy.tune(dy.gradient_descent(problem, 1), at=MINIMUM, over={"step": (0.1, 5)})
    assert tuned.params["step"] == pytest.approx(2 / (curvatures[0] + curvatures[-1]), rel=1e-3)
    branch = dy.continuation(flow, MINIMUM, over={"c": (0.05, 0.5)})
    assert len(branch.values) > 2
    assert dy.lyapunov(flow, START).exponents == pytest.approx(-curvatures, abs=0.02)


def test_random_names_are_averaged_out(monkeypatch):
    from scipy import stats

    for problem in both_ways(monkeypatch, "mean((A @ w - y - z)^2)", random={"z": stats.norm(0, 2)}):
        assert problem.value(START) == pytest.approx(((A @ START - y) ** 2).mean() + 4)


def least_squares(kind, size):
    """A problem, its minimum, and the eigenvalues of its Hessian."""
    rng = np.random.default_rng(2)
    if kind == "band":
        M = sparse.diags([np.linspace(1, 2, size), np.full(size - 1, 0.3)], [0, 1])
    elif kind == "scattered":
        M = sparse.identity(size) + sparse.random(size, size, 8 / size, random_state=0) / 10
    else:
        M = np.eye(size) + rng.normal(size=(size, size)) / (4 * np.sqrt(size))
    target = rng.normal(size=size)
    problem = dy.Problem("norm(M @ w - b)^2/2", shapes={"w": size}, data={"M": M, "b": M @ target})
    square = M.T @ M
    return problem, target, np.linalg.eigvalsh(square.toarray() if sparse.issparse(square) else square)


@pytest.mark.parametrize(
    ("kind", "size"), [("band", 1100), ("scattered", 1100), ("dense", 1100), ("dense", 300)]
)
def test_the_rate_and_the_largest_step_of_a_large_problem(kind, size):
    problem, target, curvatures = least_squares(kind, size)
    run = dy.simulate(dy.momentum(problem, 0.2, 0.25), np.zeros(size))
    assert run.status == "converged"
    assert run.x == pytest.approx(target, abs=1e-6)
    found = dy.stability(run)
    radius = max(np.abs(np.roots([1, 0.2 * value - 1.25, 0.25])).max() for value in curvatures[[0, -1]])
    assert found.stable
    assert found.spectral_radius == pytest.approx(radius, rel=1e-7)
    assert found.max_step == pytest.approx(2.5 / curvatures[-1], rel=1e-7)
    too_long = dy.stability(dy.momentum(problem, 1.01 * found.max_step, 0.25), target)
    assert too_long.stable is False
    assert too_long.max_step == pytest.approx(found.max_step)
    assert dy.stability(run.system, target + 1).kind == "not an equilibrium"


def test_large_problems_without_a_verdict_of_stable():
    rows = np.random.default_rng(3).normal(size=(30, 1100))
    flat = dy.Problem("norm(A @ w)^2", shapes={"w": 1100}, data={"A": rows})
    assert dy.stability(dy.gradient_descent(flat, 1e-4), np.zeros(1100)).stable is None
    saddle = dy.Problem("dot(w, w) - sum(w)^2", shapes={"w": 1100})
    assert dy.stability(dy.heavy_ball(saddle, 1, 1), np.zeros(1100)).stable is False
    kinked = dy.Problem("dot(w, w) + sum(abs(w))", shapes={"w": 1100})
    assert dy.stability(dy.gradient_flow(kinked), np.zeros(1100)).kind == "kink"


def test_a_large_flow_of_ones_own_is_matrix_free():
    size = 3000
    rates = np.linspace(1, 2, size)
    flow = dy.Flow({"x": "1 - r*x - mean(x)"}, shapes={"x": size}, data={"r": rates})
    assert flow.function.is_matrix_free
    run = dy.simulate(flow, np.zeros(size))
    assert run.status == "converged"
    assert run.x == pytest.approx(1 / rates / (1 + np.mean(1 / rates)), abs=1e-6)
    found = dy.stability(run)
    assert found.stable
    assert rates[0] < found.rate < rates[1]  # a term of rank one moves an eigenvalue no further than the next
    with pytest.raises(dy.InputError, match="too large and dense"):
        dy.simulate(flow, np.zeros(size), method="Radau")


@pytest.fixture(scope="module")
def scattered():
    return least_squares("scattered", 1100)


def test_a_large_problem_is_tuned_and_swept(scattered):
    problem, target, curvatures = scattered
    low, high = curvatures[[0, -1]]
    tuned = dy.tune(dy.gradient_descent(problem, 0.1), target, over={"step": (0.01, 2)})
    assert tuned.params["step"] == pytest.approx(2 / (low + high), rel=1e-4)
    steps = np.array([0.5, 1.5, 3]) / high
    swept = dy.sweep(dy.gradient_descent(problem, 0.1), np.zeros(1100), {"step": steps})
    radii = np.maximum(abs(1 - steps * low), abs(1 - steps * high))
    assert swept.rate[:2] == pytest.approx(-np.log(radii[:2]), rel=1e-6)
    assert swept.status[2] == "diverged"


def test_a_box_may_name_a_whole_array(scattered):
    problem, target, curvatures = scattered
    system = dy.gradient_descent(problem, 1 / curvatures[-1])
    (only,) = dy.attractors(system, {"w": (-1, 1)}, samples=3, seed=0)
    assert only.states[0] == pytest.approx(target, abs=1e-6)


def test_the_largest_step_of_a_method_of_ones_own(scattered):
    problem, target, curvatures = scattered

    def largest_step(formula):
        method = dy.method("own", map={"x": formula}, params={"step": 0.1})
        return dy.stability(method(problem), target).max_step

    clipped = "x - step*grad(x)/sqrt(1 + dot(grad(x), grad(x)))"
    assert largest_step(clipped) == pytest.approx(2 / curvatures[-1], rel=1e-7)
    # Here the directions do meet at rest, so the ends of the spectrum must not be trusted.
    assert largest_step("x - step*(grad(x) + dot(grad(x), 1)/1100)") is None


def test_a_large_sweep_without_a_landscape():
    rates = np.linspace(1, 2, 1100)
    flow = dy.Flow({"x": "1 - k*r*x - mean(x)"}, {"k": 1}, shapes={"x": 1100}, data={"r": rates})
    swept = dy.sweep(flow, np.zeros(1100), {"k": [1, 2]})
    assert swept.rate == pytest.approx([1, 2], rel=1e-3)


def test_a_large_formula_without_arrays_has_a_largest_step():
    system = dy.momentum("sum((x[i+1] - x[i])^2/2, i, 1, 209) + sum(x[i]^2/2, i, 1, 210)", 0.1, 0.5)
    assert not system.function.holds_arrays
    highest = 3 + 2 * np.cos(np.pi / 210)  # of a path's Laplacian, plus 1
    assert dy.stability(system, np.zeros(210)).max_step == pytest.approx(3 / highest)


def test_a_verdict_on_many_rows_takes_few_jacobians(monkeypatch):
    rows = RNG.normal(size=(5000, 20))
    problem = dy.Problem("mean((A @ w - 1)^2)", shapes={"w": 20}, data={"A": rows})
    best = np.linalg.lstsq(rows, np.ones(5000))[0]
    calls, fill = [], ArrayKernel.fill_jacobians
    monkeypatch.setattr(ArrayKernel, "fill_jacobians", lambda *args: fill(*args) or calls.extend(args[2]))
    assert dy.stability(dy.gradient_flow(problem), best + 1e-6).stable
    assert len(calls) < 30


def test_the_sharpness_is_the_largest_eigenvalue(monkeypatch):
    problem = both_ways(monkeypatch)[0]
    run = dy.simulate(dy.nesterov(problem, 0.5, 0.6), 5 * START, until=6)
    found = dy.sharpness(run)
    weights = special.expit(run["w"] @ A.T) * special.expit(-run["w"] @ A.T)
    hessians = np.einsum("ti,ij,ik->tjk", weights, A, A) / len(y) + 0.1 * np.eye(3)
    assert found.values == pytest.approx(np.linalg.eigvalsh(hessians)[:, -1])
    assert found.limit == pytest.approx((2 + 2 * 0.6) / (1 + 2 * 0.6) / 0.5)


def test_the_exponents_of_a_map_in_arrays():
    turn = np.linalg.qr(np.random.default_rng(5).normal(size=(30, 30)))[0]
    factors = np.linspace(0.9, 0.3, 30)
    system = dy.Map({"x": "W @ tanh(x)"}, shapes={"x": 30}, data={"W": turn * factors @ turn.T})
    assert system.function.holds_arrays
    assert dy.lyapunov(system, np.ones(30), 1000).exponents == pytest.approx(np.log(factors), abs=0.01)


def test_the_nearest_point_on_many_planes():
    planes = np.random.default_rng(6).normal(size=(30, 210))
    found = dy.minimize("dot(w, w)", shapes={"w": 210}, data={"B": planes}, constraints="B @ w == 1")
    assert found.success
    assert found.x == pytest.approx(np.linalg.pinv(planes).sum(axis=1), abs=1e-7)


def test_the_fold_of_bratus_problem_on_a_sparse_grid(monkeypatch):
    monkeypatch.setattr(writing, "SMALL", 0)
    size = 20
    second = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(size, size)) * (size + 1) ** 2
    flow = dy.Flow({"u": "L @ u + k*exp(u)"}, {"k": 3}, shapes={"u": size}, data={"L": second})
    assert flow.function.holds_arrays
    branch = dy.continuation(flow, dy.simulate(flow, {"u": 0}), {"k": (2.9, 4)})
    assert [fold.value for fold in branch.bifurcations] == [pytest.approx(3.51383, abs=0.01)]
