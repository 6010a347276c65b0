"""Expectations of formulas over random names."""

import pytest
from scipy import stats

import dynopt as dy


@pytest.mark.parametrize(
    "law",
    [
        stats.norm(2, 3),
        stats.gamma(a=2, loc=1, scale=0.5),
        stats.beta(2, 3, -1, 4),
        stats.binom(9, 0.3, 2),
        stats.rv_discrete(values=([1, 5], [0.25, 0.75]))(),
    ],
)
@pytest.mark.parametrize("power", [1, 2, 3, 6])
def test_a_polynomial_agrees_with_quadrature(law, power):
    problem = dy.Problem(f"(x - w)^{power}", random={"w": law})
    assert problem.value([0.3]) == pytest.approx(law.expect(lambda w: (0.3 - w) ** power), rel=1e-7)


def test_a_large_mean_costs_no_accuracy():
    problem = dy.Problem("(x - w)^2 + (x - w)^4", random={"w": stats.norm(1e8, 1)})
    assert problem.value([1e8]) == pytest.approx(1 + 3, rel=1e-14)


@pytest.mark.parametrize(("text", "law"), [("x*w", stats.cauchy()), ("(x - w)^4", stats.t(3))])
def test_a_missing_moment_is_named(text, law):
    with pytest.raises(dy.InputError, match="no finite expectation"):
        dy.Problem(text, random={"w": law}).value([0])
