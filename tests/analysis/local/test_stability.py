"""Verdicts of `stability`, and the symbolic analyses against numeric eigenvalues."""

import numpy as np
import pytest
import sympy

import dynopt as dy


def linear(kind, matrix):
    names = [f"x{i}" for i in range(len(matrix))]
    return kind(
        {
            x: " + ".join(f"({a})*{y}" for a, y in zip(row, names, strict=True))
            for x, row in zip(names, matrix, strict=True)
        }
    )


@pytest.mark.parametrize(
    ("kind", "matrix", "stable", "name"),
    [
        (dy.Flow, [[-1, 0], [0, -2]], True, "stable node"),
        (dy.Flow, [[-1e-7, 0], [0, -1e6]], True, "stable node"),
        (dy.Flow, [[-1, 3], [-3, -1]], True, "stable focus"),
        (dy.Flow, [[1, 0], [0, -2]], False, "saddle"),
        (dy.Flow, [[1, 0], [0, 2]], False, "unstable node"),
        (dy.Flow, [[1, 3], [-3, 1]], False, "unstable focus"),
        (dy.Flow, [[0.3, 1.7], [-2.9, -0.3]], None, "center"),
        (dy.Flow, [[-1, 1], [1, -1]], None, "non-hyperbolic"),
        (dy.Map, [[0.5, 0], [0, -0.9]], True, "stable node"),
        (dy.Map, [[0, 1], [0, 0]], True, "stable node"),
        (dy.Map, [[0.5, 0], [0, -1.1]], False, "saddle"),
        (dy.Map, [[0.6, 0.8], [-0.8, 0.6]], None, "center"),
    ],
)
def test_kinds(kind, matrix, stable, name):
    result = dy.stability(linear(kind, matrix), [0, 0])
    assert (result.stable, result.kind) == (stable, name)


@pytest.mark.parametrize(
    "text", ["abs(x)", "abs(x) + x^2", "max(0, x)^2 + x^2", "sqrt(x^2 + y^2)", "max(x, -2*x) + y^2"]
)
def test_a_kink_gets_no_verdict(text):
    flow = dy.gradient_flow(dy.Problem(text))
    for at in (np.zeros(flow.size), dy.simulate(flow, np.ones(flow.size))):
        result = dy.stability(flow, at)
        assert result.stable is None
        assert "kink" in result.reason


def test_a_switch_that_is_smooth_or_far_off_is_no_kink():
    assert dy.stability(dy.gradient_flow(dy.Problem("abs(x)^3 + x^2")), [0]).stable
    assert dy.stability(dy.gradient_flow(dy.Problem("abs(x - 5) + x^2")), [0.5]).stable


@pytest.mark.parametrize("text", ["x^4", "(x - 1)^4", "x^4 - 4x^3 + 6x^2 - 4x", "(x^2 + y^2 - 1)^2", "x^3/3"])
def test_a_degenerate_minimum_gets_no_verdict(text):
    flow = dy.gradient_flow(dy.Problem(text))
    assert dy.stability(dy.simulate(flow, np.full(flow.size, 2))).stable is None


def test_a_point_that_is_no_equilibrium_gets_no_verdict():
    result = dy.stability(dy.gradient_flow(dy.Problem("x^4 + x^2")), [1])
    assert (result.stable, result.kind, result.eigenvalues[0]) == (None, "not an equilibrium", -14)


def test_the_measured_rate_comes_from_the_run():
    flow = dy.gradient_flow(dy.Problem("x^2/2 + 5*y^2/2"))
    assert dy.stability(dy.simulate(flow, [1, 1])).measured_rate == pytest.approx(1, rel=1e-3)
    along_the_fast_axis = dy.stability(dy.simulate(flow, [0, 1]))
    assert (along_the_fast_axis.rate, along_the_fast_axis.measured_rate) == pytest.approx((1, 5), rel=1e-3)
    assert dy.stability(flow, [0, 0]).measured_rate is None


@pytest.mark.parametrize(
    "build",
    [
        dy.gradient_flow,
        lambda f: dy.heavy_ball(f, 2, 3),
        lambda f: dy.gradient_descent(f, 0.49),
        lambda f: dy.momentum(f, 0.1, 0.3),
    ],
)
def test_leading_eigenvalue_of_a_large_system(build):
    """The Hessian is that of a string with fixed ends, whose eigenvalues lie close together."""
    n = 600
    system = build(dy.Problem(f"(x1^2 + x{n}^2 + sum((x[i+1] - x[i])^2, i, 1, {n - 1}))/2"))
    softest = 2 - 2 * np.cos(np.pi / (n + 1))
    expected = dy.stability(build(dy.Problem(f"{softest:.17g}*x^2/2")), [0]).rate
    result = dy.stability(system, np.zeros(n))
    assert result.stable
    assert result.rate == pytest.approx(expected, rel=1e-6)
    assert len(result.eigenvalues) < 30


@pytest.mark.parametrize("kind", [dy.Flow, dy.Map])
@pytest.mark.parametrize("degree", [1, 2, 3, 4, 5])
def test_conditions_agree_with_the_roots(kind, degree):
    names = [f"a{i}" for i in range(degree)]
    equations = {f"x{i}": f"x{i + 1}" for i in range(degree - 1)}
    equations[f"x{degree - 1}"] = " ".join(f"- a{i}*x{i}" for i in range(degree))
    conditions = dy.stability_conditions(kind(equations, params=dict.fromkeys(names)))
    rng, seen = np.random.default_rng(degree), set()
    for _ in range(16):
        a = np.poly(
            np.linalg.eigvals(
                rng.normal(size=(degree, degree)) / degree**0.5 - 0.6 * (kind is dy.Flow) * np.eye(degree)
            )
        )
        decays = bool((np.roots(a).real < 0).all() if kind is dy.Flow else (np.abs(np.roots(a)) < 1).all())
        values = {sympy.Symbol(name): sympy.Float(value) for name, value in zip(names, a[:0:-1], strict=True)}
        assert bool(conditions.xreplace(values).doit()) == decays
        seen.add(decays)
    assert seen == {True, False}


def test_closed_forms_are_the_numeric_eigenvalues(example_8):
    system = dy.heavy_ball(dy.double_penalty(example_8, 0.3), mass=2, friction=1)
    found = dy.closed_form_eigenvalues(system)
    values = [complex(root.subs(dict(system.params))) for root in found.eigenvalues]
    numeric = dy.stability(system, np.zeros((2, 2))).eigenvalues
    assert found.unsolved is None
    np.testing.assert_allclose(sorted(values, key=np.imag), sorted(numeric, key=np.imag), atol=1e-12)


def test_a_general_quartic_is_left_as_its_polynomial():
    matrix = sympy.Matrix(4, 4, sympy.symbols("a:16"))
    states = sympy.Matrix(sympy.symbols("x:4"))
    flow = dy.Flow(dict(zip(states, matrix @ states, strict=True)), params=dict.fromkeys(matrix, 1))
    found = dy.closed_form_eigenvalues(flow, [0, 0, 0, 0])
    assert found.eigenvalues == []
    assert sympy.expand(found.unsolved.nth(0) - matrix.det(method="berkowitz")) == 0
    assert found.unsolved.nth(3) == -matrix.trace()


def test_modes_need_coincident_points(two_balls):
    assert dy.stability(dy.simulate(two_balls, [[0], [10]])).modes is None
    with pytest.raises(dy.InputError, match="coincide"):
        dy.mode_matrices(two_balls, [[4], [4.3]])


def test_a_double_zero_is_no_center():
    assert dy.stability(dy.Flow({"x": "x - y", "y": "x - y"}), [0, 0]).kind == "non-hyperbolic"
