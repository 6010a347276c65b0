"""Derivatives against closed forms and mpmath."""

import mpmath
import numpy as np
import pytest
import sympy

import dynopt as dy

FUNCTIONS = ["sin", "cos", "exp", "atan", "tanh", "sinh", "cosh", "erf", "asinh"]


def random_formula(rng, depth):
    """A formula in x and y that is smooth everywhere."""
    if depth == 0:
        return rng.choice(["x", "y", f"{rng.uniform(0.2, 2):.2f}"])
    a, b = random_formula(rng, depth - 1), random_formula(rng, rng.integers(depth))
    shapes = [f"{a} + {b}", f"{a} - {b}", f"{a}*{b}", f"{a}/(1 + {b}**2)", f"{rng.choice(FUNCTIONS)}({a}/3)"]
    shapes += [f"log(2 + sin({a}))", f"sqrt(1 + {a}**2)", f"(2 + cos({a}))**({b}/3)"]
    return f"({rng.choice(shapes)})"


@pytest.mark.parametrize("seed", range(25))
def test_random_formulas_agree_with_mpmath(seed):
    rng = np.random.default_rng(seed)
    text, point = random_formula(rng, 4), rng.uniform(-1, 1, 2)
    problem = dy.Problem(text, variables=["x", "y"])
    exact = sympy.lambdify(sympy.symbols("x y"), sympy.sympify(text), "mpmath")
    with mpmath.workdps(30):
        f, fx, fy, fxx, fxy, fyy = (
            float(mpmath.diff(exact, tuple(point), orders))
            for orders in [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)]
        )
    close = {"rtol": 1e-10, "atol": 1e-12}
    np.testing.assert_allclose(problem.value([point, point]), [f, f], **close)
    np.testing.assert_allclose(problem.gradient(point), [fx, fy], **close)
    np.testing.assert_allclose(problem.hessian(point), [[fxx, fxy], [fxy, fyy]], **close)
    assert float(problem.expr.subs(zip("xy", point, strict=True))) == pytest.approx(f)


def test_slopes_beside_kinks():
    assert dy.Problem("abs(x)").gradient([7]) == [1]
    assert dy.Problem("sign(x)").gradient([3]) == [0]
    assert dy.Problem("max(0, x)^2").hessian([3]) == [[2]]
    assert not dy.gradient_flow(dy.Problem("max(0, x)^2 + abs(x)")).jacobian.has(sympy.DiracDelta)


def test_constant_entries_fill_a_batch():
    hessians = dy.Problem("x^4 + y^2").hessian(np.ones((5, 2)))
    np.testing.assert_array_equal(hessians, [np.diag([12, 2])] * 5)


def test_the_branch_not_taken_may_be_undefined():
    problem = dy.Problem("piecewise((log(-x), x < 0), (log(x), True))")
    np.testing.assert_allclose(problem.gradient([[10], [-4]]), [[0.1], [-0.25]])


def test_a_removable_singularity_has_its_derivatives():
    problem = dy.Problem("sin(x)/x")
    assert problem.gradient([0]) == [0]
    assert problem.hessian([0])[0, 0] == pytest.approx(-1 / 3)


def test_a_long_chain_matches_scipy():
    from scipy.optimize import rosen_der, rosen_hess

    problem = dy.Problem("sum(100*(x[i+1] - x[i]^2)^2 + (1 - x[i])^2, i, 1, 299)")
    x = np.random.default_rng(0).normal(size=300)
    np.testing.assert_allclose(problem.gradient(x), rosen_der(x), rtol=1e-12)
    np.testing.assert_allclose(problem.hessian(x), rosen_hess(x), rtol=1e-12)
