"""The papers' derivations for a general f, and the cases in which conditions decide nothing."""

import warnings

import pytest
import sympy as sp

import dynopt as dy

x, s = sp.symbols("x s", real=True)
f = sp.Function("f", real=True)
m, nu, q, k = sp.symbols("m nu q k", positive=True)
CURVATURE = f(x).diff(x, 2)


def same(a, b):
    return sp.expand(a - b) == 0


def test_two_heavy_balls_for_any_function():
    balls = dy.heavy_ball(dy.symmetric(dy.Problem(f(x)), q), m, nu)
    t, y, z, v = sp.Symbol("t"), *map(sp.Function, ["x_a", "x_b", "v_x_a"])
    assert same(m * balls.equations[2].rhs, -nu * v(t) - q * (y(t) - z(t)) - f(y(t)).diff(y(t)) / 2)
    polynomial = dy.characteristic_polynomial(balls, [x, x])
    mean = m * polynomial.gen**2 + nu * polynomial.gen + CURVATURE / 2
    assert same(m**2 * polynomial.as_expr(), mean * (mean + 2 * q))
    conditions = dy.stability_conditions(balls, [s, s])
    assert conditions.subs(f(s).diff(s, 2), 1) == sp.true
    assert conditions.subs(f(s).diff(s, 2), -1) == sp.false
    again = dy.Flow(balls.equations, params=dict.fromkeys([m, nu, q]))
    assert (again.rhs - balls.rhs).expand().is_zero_matrix


def test_the_double_penalty_and_four_points_for_any_function():
    problem = dy.Problem(f(x))
    modes = dy.mode_matrices(dy.gradient_flow(dy.double_penalty(problem, 1, q=q, form="gradient"), k))
    assert same(modes.mean[0], -k * (CURVATURE**2 + f(x).diff(x) * f(x).diff(x, 3)))
    assert same(modes.difference[0], modes.mean[0] - 2 * k * q)
    four = dy.gradient_flow(dy.parallel_space(problem, q, q, q, q), k)
    found = dy.closed_form_eigenvalues(four, [x] * 4).eigenvalues
    assert sorted(sp.expand((-root / k - CURVATURE) / q) for root in found) == [0, 4, 4, 8]


def test_a_general_result_specialises():
    text = "f(x + y, x) + c*f(y, 0)"
    general = dy.nesterov(dy.Problem(text, params={"c": None}, define={"f(u, w)": None}), "h", "b")
    special = dy.nesterov(dy.Problem(text, params={"c": None}, define={"f(u, w)": "u^3*exp(w)"}), "h", "b")
    jacobian = general.jacobian.replace(sp.Function("f"), lambda u, w: u**3 * sp.exp(w)).doit()
    assert (jacobian - special.jacobian).expand().is_zero_matrix
    again = dy.Map(general.equations, dict.fromkeys("chb"), define={"f(u, w)": "u^3*exp(w)"})
    assert (again.rhs - special.rhs).expand().is_zero_matrix


def test_numeric_calls_refuse_what_is_unspecified(tmp_path):
    problem = dy.Problem(sp.Function("q")(sp.Symbol("t")))
    dy.save(dy.gradient_flow(problem), tmp_path / "flow.npz")
    flow = dy.load(tmp_path / "flow.npz")
    assert flow.rhs == dy.gradient_flow(problem).rhs
    for call in (
        lambda: problem.value([1]),
        lambda: dy.simulate(flow, [1]),
        lambda: dy.stability(flow, [1]),
        lambda: dy.equilibria(flow, [(0, 1)]),
        lambda: dy.minimize(problem, [1]),
        flow.lambdify,
    ):
        with pytest.raises(dy.InputError, match="unspecified"):
            call()


def test_a_problems_parameter_may_wait_for_its_value():
    problem = dy.Problem("k*x^2", params={"k": None})
    with pytest.raises(dy.InputError, match="No value for k"):
        problem.value([1])
    assert dy.gradient_flow(problem).with_params(gain=2).with_params(k=3).problem.value([1]) == 3


@pytest.mark.parametrize(
    ("system", "at", "words"),
    [
        (dy.gradient_flow("x^2 - abs(x)"), [0], "kink"),
        (dy.gradient_flow("x^2"), [1], "not an equilibrium"),
        (dy.gradient_flow("x^2"), ["pi"], "not an equilibrium"),
        (dy.heavy_ball("x^2", "m", "nu"), [1], "not an equilibrium"),
        (dy.Flow({"x": "-a*x - abs(x)"}, params={"a": None}), [0], "kink"),
        (dy.Flow({"x": "-(2 + sin(t))*x"}), [0], "time-dependent"),
        (dy.nesterov_flow("x^2"), None, "time-dependent.*limit"),
    ],
)
def test_conditions_warn_of_an_obstacle(system, at, words):
    with pytest.warns(UserWarning, match=words):
        dy.stability_conditions(system, at)


def test_an_equilibrium_or_a_symbol_draws_no_warning():
    flow = dy.Flow({"x": "a*x - x^3"}, params={"a": None})
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for at, value in ([0], -1), (["sqrt(a)"], 1), ({"x": "-sqrt(a)"}, 1):
            assert dy.stability_conditions(flow, at).subs("a", value) == sp.true


def test_adams_known_limit_on_the_step():
    with pytest.warns(UserWarning, match="limit") as caught:
        conditions = dy.stability_conditions(dy.adam("x^2/2", "h", eps=1), [0])
    assert len(caught) == 1
    conditions = conditions.subs({"beta1": 0.9, "beta2": 0.999, "eps": 1})
    assert (conditions.subs("h", 37.9), conditions.subs("h", 38.1)) == (sp.true, sp.false)
