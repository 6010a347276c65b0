"""Korsun and Zhikharev's experiments. The figures were computed with SciPy, apart from this project."""

import numpy as np
import pytest
import sympy

import dynopt as dy

START = [[0], [10]]


@pytest.mark.parametrize(
    ("c", "q", "mass", "ends"),
    [
        (1, 2.16, 2.16, [4.04444322, 3.98608957]),
        (4, 3, 3, [4.04675231, 4.08279813]),
        (2, 1, 3, [5.94224511, 4.95210882]),
    ],
)
def test_ends_at_time_ten(two_balls, engine, c, q, mass, ends):
    params = {"c": c, "q": q, "mass": mass}
    run = dy.simulate(two_balls, START, 10, params=params, engine=engine, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(run.points.ravel(), ends, atol=1e-8, rtol=0)
    assert run.status == "unsettled"


def test_eigenvalues_at_the_global_minimum(two_balls):
    result = dy.stability(two_balls, at=[[4], [4]])
    expected = -1 / 3 + 1j * np.array([3.621468, -3.621468, 3.712371, -3.712371])
    np.testing.assert_allclose(result.eigenvalues, expected, atol=1e-6)
    assert result.modes == ("mean", "mean", "difference", "difference")
    assert (result.stable, result.kind, result.rate) == (True, "stable focus", pytest.approx(1 / 3))


def test_the_gradient_flow_stops_split(wavy, engine):
    run = dy.simulate(dy.gradient_flow(dy.symmetric(wavy.with_params(c=0.5))), START, engine=engine)
    np.testing.assert_allclose(run.points.ravel(), [4.084007, 4.891953], atol=1e-6)
    assert run.status == "converged"
    assert "apart" in run.message


def test_a_mass_that_works(two_balls, wavy):
    run = dy.simulate(two_balls, START, 60, params={"mass": 5.7})
    assert run.x == pytest.approx([4], abs=1e-3)
    assert run.fun == wavy.value(run.x) == pytest.approx(1)
    result = dy.stability(run)
    assert result.measured_rate == pytest.approx(result.rate, rel=1e-3)
    assert result.rate == pytest.approx(1 / 5.7)


def test_each_mode_obeys_the_quadratic(two_balls):
    polynomial = dy.characteristic_polynomial(two_balls, [[4], [4]])
    c, q, m, nu = sympy.symbols("c q mass friction")
    root, half_hessian = polynomial.gen, sympy.Rational(1, 5) + 2 * sympy.pi**2 * c
    mean, difference = (m * root**2 + nu * root + h for h in (half_hessian, half_hessian + 2 * q))
    assert sympy.expand(polynomial.as_expr() - mean * difference / m**2) == 0
