"""Long sums are kept whole, and must equal the same sums written out."""

import numpy as np
import pytest
import sympy as sp
from scipy import sparse

import dynopt as dy
from dynopt.formula import graph
from dynopt.formula.arrays import writing
from dynopt.formula.parse import terms

RNG = np.random.default_rng(4)
DEFINE = {
    "well(u)": "(u^2 - 1)^2",
    "at(k)": "x[k]^2",
    "scaled(u, k)": "u*at(k)",
    "tail(k)": "sum(x[i], i, k, 12)",
}
ARRAYS = {
    "shapes": {"w": 3, "U": (5, 3)},
    "data": {
        "A": RNG.normal(size=(12, 3)),
        "S": sparse.random(12, 3, 0.6, random_state=0),
        "y": RNG.normal(size=12),
        "r": RNG.integers(1, 6, 12),
    },
}
i, j = sp.symbols("i j", integer=True)
x, well = sp.IndexedBase("x"), sp.Function("well")
A, y, w = sp.MatrixSymbol("A", 12, 3), sp.MatrixSymbol("y", 12, 1), sp.MatrixSymbol("w", 3, 1)

OF_NUMBERS = [
    "sum((x[i+1] - x[i])^2 + 0.1*(x[i]^2 - 1)^2, i, 1, 12)",
    "sum(sin(i)*x[i]*x[mod(3*i, 7) + 1] + piecewise(x[i], i < 9, well(x[i])), i, 1, 12) + x1*x2",
    "sum((a*exp(-b*i/30) - 1/i)^2, i, 1, 12)",
    "sum(sum(x[i, j]*x[i + 1, j]*j, j, 1, 2), i, 1, 12) + sum(2, i, 1, 12)",
    "sum(sum(1/(1 + (x[i] - x[j])^2), j, i + 1, 12), i, 1, 12)",
    "sum(sum(x[j], j, 1, i)^2*sum(x[i]^2, i, 1, 3) + sum(i*x[i], i, i, 12), i, 1, 12)",
    "sum(sum(sum(x[i]*x[j]*x[k], k, j, 5), j, 1, 5), i, 1, 5)",
    "sum(prod(x[i + j] - j, j, 0, 2), i, 1, 12)",
    "sum(at(i + 1)*at(2) + scaled(x[1], i), i, 1, 12)",
    "prod(cos(x[i]/sqrt(i)), i, 1, 13)",
    sp.Sum((x[i + 1] - x[i]) ** 2 + well(x[i]) / (i + 4), (i, -3, 12)),
    sp.Sum(sp.exp(x[i] * x[j]) * sp.Piecewise((1, i < 4), (j, True)), (j, 0, i), (i, 0, 12)),
    sp.Product(1 + x[i] ** 2, (i, 1, 11)),
]
OF_ARRAYS = [
    "sum((dot(A[i], w) - y[i])^2 + well(w @ S[i])*norm(w), i, 1, 12)",
    "sum((sum(A[i, j]*w[j] + S[i, j], j, 1, 3) - y[i])^2, i, 1, 12)",
    "sum((U[r[k]] @ U[r[13 - k]] - y[k])^2 + logsumexp(U[r[k]]*w*y[k]), k, 1, 12)",
    "sum(sum(1/norm(U[i] - U[j] + A[j]), j, i + 1, 5), i, 1, 4)",
    sp.Sum(sp.log(1 + sp.exp(-y[i, 0] * (A * w)[i, 0])), (i, 0, 11)),
]
IRREGULAR = [
    "sum(x[i]^i, i, 1, 12)",
    "sum(tail(i)^2, i, 1, 12)",
    "sum(scaled(x[i], i), i, 1, 12)",
    "sum(piecewise(sum(log(x[j]), j, 1, i), x[i] > 9, x[i]^2), i, 1, 12)",
    "sum(sum(x[j]^2, j, i, 5), i, 1, 12)",
    sp.Sum(x[j] ** 2, (j, i, 5), (i, 1, 12)),
    sp.Sum(x[i] ** 2 / sp.factorial(i), (i, 1, 12)),
]


@pytest.mark.parametrize("formula", [*OF_NUMBERS, *OF_ARRAYS, *IRREGULAR], ids=str)
def test_a_long_sum_is_the_same_kept_whole(formula, monkeypatch):
    options = {"define": DEFINE, **(ARRAYS if formula in OF_ARRAYS else {})}
    monkeypatch.setattr(writing, "SMALL", 10**6)
    expected = dy.Problem(formula, **options)
    monkeypatch.setattr(terms, "LONG_SUM", 4)
    monkeypatch.setattr(writing, "SMALL", 0)
    found = dy.Problem(formula, **options)
    if formula not in IRREGULAR:
        operations = graph.walk([found.formula], into_variables=False)
        assert found.formula.holds_arrays
        assert all(len(node.args) < 5 for node in operations if node.op == "add")
    assert found.variables == expected.variables
    points = np.random.default_rng(4).uniform(-1, 1, (2, len(found.variables)))
    assert found.value(points) == pytest.approx(expected.value(points))
    assert found.gradient(points) == pytest.approx(expected.gradient(points))
    assert found.hessian(points[0]) == pytest.approx(expected.hessian(points[0]))


def test_all_pairs_of_many_points():
    from scipy.spatial.distance import pdist

    points = RNG.normal(size=(400, 3))
    problem = dy.Problem("sum(sum(1/norm(X[i] - X[j]), j, i + 1, 400), i, 1, 399)", shapes={"X": (400, 3)})
    assert problem.value(points.ravel()) == pytest.approx((1 / pdist(points)).sum())


def test_a_sum_in_a_definition_is_kept_whole():
    problem = dy.Problem("sqrt(energy)", define={"energy": "sum(x[i]^2, i, 1, 900)"})
    assert problem.formula.holds_arrays
    assert problem.value(np.ones(900)) == 30


def test_extremes_and_products_of_an_array():
    point = RNG.uniform(0.9, 1.1, 701)
    problem = dy.Problem("max(w) + 2*min(w) + prod(w)", shapes={"w": 701})
    assert problem.value(point) == pytest.approx(point.max() + 2 * point.min() + point.prod())
    expected = (point == point.max()) + 2 * (point == point.min()) + point.prod() / point
    assert problem.gradient(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("sum(x[i]*(1/(i - 7)), i, 1, 2000)", "division by zero"),
        ("sum(x[i - 2], i, 1, 2000)", "must not be negative"),
        ("sum(x[i/2], i, 2, 2000)", "must be a whole number"),
        ("sum(w[i], i, 1, 2000)", "runs from 1 to 3, and cannot be 4"),
        ("sum(x[i]*k, i, 1, 2000)", "cannot see this index"),
        ("sum(x[i], i, 1, 2000000)", "Variables: 2,000,000"),
        ("sum(sum(x[i]*x[j], j, 1, 100000), i, 1, 100000)", "Terms of a sum: 10,000,000,000"),
        ("sum((w[2:] - w[:-1])^2)", "In place of a slice"),
    ],
)
def test_a_long_sum_keeps_its_messages(text, message):
    with pytest.raises(dy.InputError, match=message):
        dy.Problem(text, shapes={"w": 3}, define={"k": "2*i"})
