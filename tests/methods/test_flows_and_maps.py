"""Each flow and map against the result that it is known for."""

import math

import numpy as np
import pytest
import sympy
from scipy.special import j1

import dynopt as dy

BOWL = dy.Problem("x^2/2 + 50*y^2")
ROSENBROCK = dy.Problem("100*(y - x^2)^2 + (1 - x)^2")


def test_gradient_flow_decays_exponentially():
    run = dy.simulate(dy.gradient_flow(BOWL, gain=0.1), [1, 1], 0.5)
    np.testing.assert_allclose(run.states, np.exp(-np.outer(run.t, [0.1, 10])), atol=1e-8)


def test_heavy_ball_at_critical_friction():
    run = dy.simulate(dy.heavy_ball(dy.Problem("x^2"), mass=2, friction=4), [1], 5, velocity=[2])
    np.testing.assert_allclose(run.states[:, 0], (1 + 3 * run.t) * np.exp(-run.t), atol=1e-8)


def test_nesterov_flow_is_a_bessel_function(engine):
    run = dy.simulate(dy.nesterov_flow(dy.Problem("x^2/2")), [1], 20, engine=engine)
    np.testing.assert_allclose(run.states[1:, 0], 2 * j1(run.t[1:]) / run.t[1:], atol=1e-7)
    assert dy.stability(run).stable is None


@pytest.mark.parametrize("n", [2, 4, 7])
def test_newton_flow_shrinks_the_gradient_at_rate_one(n):
    problem = dy.Problem(f"sum((x[i] - x[i+1])^2 + cosh(x[i]), i, 1, {n - 1}) + (x1 + x{n})^4")
    start = np.linspace(-1, 2, n)
    run = dy.simulate(dy.newton_flow(problem), start, 3)
    np.testing.assert_allclose(problem.gradient(run.x), problem.gradient(start) * math.exp(-3), atol=1e-6)


def test_newton_flow_says_when_it_reaches_a_saddle():
    assert "a saddle" in dy.simulate(dy.newton_flow(dy.Problem("x*y")), [1, 2]).message


@pytest.mark.parametrize(
    ("system", "radius"),
    [
        (dy.gradient_descent(BOWL, 2 / 101), 99 / 101),
        (dy.momentum(BOWL, 4 / 121, (9 / 11) ** 2), 9 / 11),
        (dy.nesterov(BOWL, 1 / 100, 9 / 11), 9 / 10),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_best_known_rates(system, radius):
    result = dy.stability(system, dy.simulate(system, [1, 1]))
    assert result.stable
    assert result.spectral_radius == pytest.approx(radius, rel=1e-6)
    assert result.measured_rate == pytest.approx(-math.log(radius), rel=0.12)


def test_nesterovs_schedule_keeps_his_bound():
    run = dy.simulate(dy.nesterov(BOWL, 1 / 100), [1, 1], 300)
    assert (BOWL.value(run.states[1:, :2]) <= 2 * 100 * 2 / (run.t[1:] + 1) ** 2).all()


def test_one_step_of_momentum():
    run = dy.simulate(dy.momentum(ROSENBROCK, 1e-3, 0.5), [2, 1], 1, velocity=[1, -1])
    move = 0.5 * np.array([1, -1]) - 1e-3 * ROSENBROCK.gradient([2, 1])
    np.testing.assert_allclose(run.states[-1], [*np.add([2, 1], move), *move])


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("semi_implicit_euler", 1), ("rk4", 4)])
@pytest.mark.parametrize(
    "flow",
    [dy.heavy_ball(dy.Problem("-cos(x) + y^2"), 1, 0.3), dy.Flow({"x": "y + t", "y": "-sin(x)*t"})],
    ids=["ball", "forced"],
)
def test_order_of_each_scheme(flow, scheme, order):
    exact = dy.simulate(flow, [1, 1], 1, rtol=1e-13, atol=1e-13).points
    coarse, fine = (
        np.abs(dy.simulate(dy.discretize(flow, scheme, 1 / steps), [1, 1], steps).points - exact).max()
        for steps in (40, 80)
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("step", [1e-4, 1])
@pytest.mark.parametrize(("scheme", "reach"), [("euler", 2), ("rk4", 2.785293563)])
def test_largest_stable_step(scheme, reach, step):
    result = dy.stability(dy.discretize(dy.gradient_flow(BOWL), scheme, step), [0, 0])
    assert result.max_step == pytest.approx(reach / 100)
    assert result.stable is (step < reach / 100)


def test_the_semi_implicit_scheme_keeps_area():
    system = dy.discretize(dy.heavy_ball(dy.Problem("-cos(x)"), 1, 0), "semi-implicit Euler", 0.1)
    assert sympy.simplify(system.jacobian.det().subs("friction", 0)) == 1


def test_equations_are_sympy():
    x, v, t = sympy.Function("x"), sympy.Function("v"), sympy.Symbol("t")
    flow = dy.Flow({"x": "v", "v": "-k*sin(x)"}, params={"k": 2})
    assert flow.equations[1] == sympy.Eq(v(t).diff(t), -sympy.Symbol("k") * sympy.sin(x(t)))
    assert flow.jacobian == flow.rhs.jacobian(sympy.symbols("x v"))
    assert r"\sin" in flow._repr_latex_()
    assert dy.Map({"x": "x/2"}).equations == [sympy.Eq(x(t + 1), x(t) / 2)]


def test_a_state_may_be_called_t():
    assert dy.simulate(dy.Flow({"t": "-t"}), [1], 1).x == pytest.approx([1 / math.e])


def test_an_unknown_name_in_an_equation_gets_a_suggestion():
    with pytest.raises(dy.InputError, match="Did you mean 'rate'"):
        dy.Flow({"x": "-rat*x"}, params={"rate": 1})
