"""Expectations of formulas over random names."""

import math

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


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("x*w", stats.cauchy()),
        ("(x - w)^4", stats.t(3)),
        ("x^2 + w^6", stats.t(5)),
        ("x^2 + w^5", stats.t(5, 3, 1e-6)),
        ("x^2 + w^6", stats.pareto(5.5)),
        ("x^2 + w^5", stats.invgamma(4.5)),
        ("x^2 + w^6", stats.fisk(6)),
        ("x^2 + w^7", stats.f(3, 12)),
        ("x^2 + w^5", stats.zipf(6)),
        ("x^2 + w^6", stats.yulesimon(5)),
    ],
)
def test_a_missing_moment_is_named(text, law):
    with pytest.raises(dy.InputError, match="no finite expectation"):
        dy.Problem(text, random={"w": law}).value([0])


@pytest.mark.parametrize(
    ("text", "law", "expected"),
    [
        ("(w - 100001)^4", stats.randint(100000, 100003), 2 / 3),
        ("(w - 1e4)^4", stats.poisson(1e4), 1e4 + 3e8),
        ("(w - 5e3)^4", stats.binom(10000, 0.5), 2500 * (1 + 3 * 9998 / 4)),
        ("(w - 1e4)^4", stats.gamma(1e4), 3e8 + 6e4),
        ("(w - 1e9 - 1)^2", stats.rv_discrete(values=([1e9, 1e9 + 2], [0.5, 0.5]))(), 1),
        ("w^6", stats.t(7), 7**3 * 15 / (5 * 3 * 1)),
        ("w^4", stats.lognorm(1), math.exp(8)),
        ("w^3", stats.beta(0.5, 0.5), 5 / 16),
        ("w^3", stats.triang(0.3), (1 + 0.3 + 0.09 + 0.027) / 10),
        ("w^8", stats.norm(0, 1e-6), 105e-48),
        ("abs(w - 4.3)", stats.binom(8, 0.5, loc=0.3), 1.09375),
        ("abs(w - 0.1)", stats.rv_discrete(values=([0.5, 7000], [0.5, 0.5]))(loc=0.1), 3500.25),
    ],
)
def test_what_is_called_exact_is_exact(text, law, expected):
    problem = dy.Problem(f"x + {text}", random={"w": law})
    assert problem.expectation[1]
    assert problem.value([0]) == pytest.approx(expected, rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("text", "laws", "box", "expected"),
    [
        ("abs(x - d)", {"d": stats.binom(8, 0.5, loc=0.3)}, (0, 9), 1.09375),
        ("x^2 + (d - 100001)^4", {"d": stats.randint(100000, 100003)}, (-1, 1), 2 / 3),
        (
            "max(x - d, 3*(d - x))",
            {"d": stats.rv_discrete(values=([1000, 2000, 5000], [0.3, 0.4, 0.3]))()},
            (0, 6000),
            2400,
        ),
        (
            "max(x - d, 3*(d - x))",
            {"d": stats.binom(20, 0.1)},
            (0, 20),
            stats.binom(20, 0.1).expect(lambda d: abs(3 - d) * (1 + 2 * (d > 3))),
        ),
        ("abs(x - a - b)", {"a": stats.bernoulli(0.5), "b": stats.randint(0, 2)}, (0, 3), 0.5),
        ("x + d*sqrt(x)", {"d": stats.norm()}, (-1, 1), 0),
    ],
)
def test_certified_expectations(text, laws, box, expected):
    found = dy.minimize(dy.Problem(text, random=laws, bounds=[box]))
    assert found.certified
    assert found.fun == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_an_endless_list_of_outcomes_is_not_exact():
    problem = dy.Problem("abs(x - d)", random={"d": stats.poisson(3, loc=0.3)})
    assert not problem.expectation[1]
    assert problem.value([0]) == pytest.approx(3.3)
