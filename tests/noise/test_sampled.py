"""Stochastic gradients, from random names and from minibatches."""

import itertools

import numpy as np
import pytest
from scipy import sparse, stats

import dynopt as dy

RNG = np.random.default_rng(0)
A, Y = RNG.normal(size=(6, 2)), RNG.normal(size=6)
SHIFTED = dy.Problem("(x - c)^2/2", random={"c": stats.norm(3, 2)})


def regression(formula, matrix=A, rows=slice(None)):
    data = {"A": matrix[rows], "y": Y[rows], "prior": [1.0, 2.0]}
    return dy.Problem(formula, shapes={"w": 2}, data={k: v for k, v in data.items() if k in formula})


@pytest.mark.parametrize("matrix", [A, sparse.csr_array(A)], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    "formula",
    [
        "mean((A @ w - y)^2)/2",
        "3*mean(softplus(-y*(w @ A.T))) + mean((w - prior)^2)",
        "mean(sum((A - w)^2, axis=1)) - mean(y*tanh(A @ w))",
    ],
)
def test_a_step_is_that_on_some_distinct_rows(formula, matrix, engine):
    start, pairs = np.array([0.3, -0.2]), list(itertools.combinations(range(6), 2))
    possible = np.array([start - regression(formula, rows=list(pair)).gradient(start) for pair in pairs])
    descent = dy.gradient_descent(dy.sampled(regression(formula, matrix), batch=2), step=1)
    ends = dy.ensemble(descent, [start] * 1500, 1, seed=0, engine=engine).states
    matches = np.abs(ends[:, None] - possible).max(axis=2) < 1e-12
    assert matches.sum(axis=1).tolist() == [1] * 1500
    assert stats.chisquare(matches.sum(axis=0)).pvalue > 0.001


@pytest.mark.parametrize("formula", ["mean((A @ w - mean(A @ w) - y)^2)", "mean((cumulative - y)^2)"])
def test_the_slope_has_no_bias(formula):
    problem = dy.Problem(
        formula, shapes={"w": 2, "u": 6}, data={"A": A, "y": Y}, define={"cumulative": "u + A @ w"}
    )
    start = np.arange(8.0)
    ends = dy.ensemble(dy.gradient_descent(dy.sampled(problem, 3), 1), [start] * 4000, 1, seed=0).states
    assert (
        np.abs(start - ends.mean(axis=0) - problem.gradient(start)) <= 4 * ends.std(axis=0) / 4000**0.5
    ).all()


def test_all_the_rows_make_no_noise():
    run = dy.simulate(dy.gradient_descent(dy.sampled(regression("mean((A @ w - y)^2)"), 6), 0.2), [0, 0])
    assert run.status == "converged" and run.x == pytest.approx(np.linalg.lstsq(A, Y)[0])


@pytest.mark.parametrize(
    "couple",
    [
        lambda inner: dy.symmetric(inner, 1),
        lambda inner: dy.coupled(inner, [(0, 1), (1, 2)]),
        lambda inner: dy.auxiliary(inner, "f(y) + f(z) + dot(y - z, y - z)", ["y", "z"]),
    ],
)
@pytest.mark.parametrize("problem", [SHIFTED, regression("mean((A @ w - y)^2)")], ids=["names", "rows"])
def test_each_point_has_its_own_draws(couple, problem):
    descent = dy.gradient_descent(couple(dy.sampled(problem, 2)), 0.1)
    a, b = dy.ensemble(descent, np.zeros((4000, *descent.shape)), 1, seed=0).points[:, :2, 0].T
    assert abs(np.corrcoef(a, b)[0, 1]) < 0.06 and a.std() == pytest.approx(b.std(), rel=0.1)


def test_a_users_method_has_one_sample_in_each_step():
    twice = dy.method("twice", map={"x": "x - grad(x)", "d": "grad(x + 1) - grad(x)"})
    ends = dy.ensemble(twice(dy.sampled(SHIFTED, 4)), [0] * 4000, 3, seed=0)
    assert ends["d_x"] == pytest.approx(1)
    assert stats.kstest(ends["x"], stats.norm(3, 1).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dy.sampled(regression("mean((A @ w - y)^2)"), 7), "more than the 6 rows"),
        (lambda: dy.sampled(SHIFTED, 0), "batch"),
        (lambda: dy.sampled("x^2"), "nothing to draw"),
        (lambda: dy.sampled(regression("sum((A @ w - y)^2)")), "no mean"),
        (lambda: dy.sampled(regression("sqrt(mean((A @ w - y)^2))")), "must be a term"),
        (lambda: dy.sampled(dy.symmetric(SHIFTED)), "sampled first"),
        (lambda: dy.simulate(dy.gradient_flow(dy.sampled(SHIFTED)), [0], 1), "Use a map"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(dy.InputError, match=cause):
        call()
