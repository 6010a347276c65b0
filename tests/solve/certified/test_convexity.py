"""Convex objectives on arrays are proved by a tangent plane, and nothing else is taken for convex."""

import numpy as np
import pytest
from scipy import optimize

import dynopt as dy
from dynopt.solve.certified.convexity import is_convex

RNG = np.random.default_rng(0)
DATA = {"A": RNG.normal(size=(600, 12)), "y": RNG.choice([-1.0, 1.0], 600)}


def posed(formula, side=3.0):
    data = {name: array for name, array in DATA.items() if name in formula}
    return dy.Problem(formula, shapes={"w": 12}, data=data, bounds=[(-side, side)] * 12)


@pytest.mark.parametrize("side", [0.02, 10])
@pytest.mark.parametrize(
    "formula",
    [
        "mean(log(1 + exp(-y*(A @ w)))) + 0.01*dot(w, w)/2",
        "norm(A @ w - y)^2",
        "logsumexp(A @ w) + sum(w^4)",
        "mean(exp(A @ w) - y*(A @ w))",
    ],
)
def test_a_regression_is_proved_at_once(formula, side):
    problem = posed(formula, side)
    found = dy.minimize(problem)
    bounds, options = [(-side, side)] * 12, {"ftol": 1e-14}
    peer = optimize.minimize(
        problem.value, np.zeros(12), jac=problem.gradient, bounds=bounds, options=options
    )
    assert found.certified and "boxes" not in found
    assert found.lower_bound <= peer.fun and found.fun == pytest.approx(peer.fun, rel=1e-9)


def test_what_is_called_convex_lies_below_its_chords():
    functions = [
        "exp({})",
        "softplus({})",
        "({})^2",
        "({})^3",
        "cosh({})",
        "sigmoid({})",
        "abs({})",
        "sin({})",
    ]
    functions += ["-({})", "({})/(-2)", "y*({})", "2*({}) + A @ w", "({})*(A @ w)", "1/({})"]
    verdicts = []
    for _ in range(150):
        inner = "A @ w/10"
        for function in RNG.choice(functions, 3):
            inner = function.format(inner)
        problem = posed(f"{RNG.choice(['mean', 'logsumexp', '-sum'])}({inner})")
        verdicts.append(is_convex(problem.formula))
        if verdicts[-1]:
            a, b = RNG.uniform(-1, 1, (2, 20, 12))
            chords = (problem.value(a) + problem.value(b)) / 2
            assert (problem.value((a + b) / 2) <= chords + 1e-9 * np.abs(chords) + 1e-9).all(), problem
    assert 10 < sum(verdicts) < 140
