"""Methods from equations, each against a plain loop and against its known rate."""

import inspect
import pickle

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import dynopt as dy

TEXT = "(x - 1)^2 + 5*(y - x^2)^2"
START = np.array([-0.5, 1.0])
STEPS = 25


def value(p):
    return (p[0] - 1) ** 2 + 5 * (p[1] - p[0] ** 2) ** 2


def grad(p):
    return np.array([2 * (p[0] - 1) - 20 * p[0] * (p[1] - p[0] ** 2), 10 * (p[1] - p[0] ** 2)])


def hess(p):
    return np.array([[2 - 20 * p[1] + 60 * p[0] ** 2, -20 * p[0]], [-20 * p[0], 10]])


def adam(x, m, v, t):
    m, v = 0.9 * m + 0.1 * grad(x), 0.999 * v + 0.001 * grad(x) ** 2
    return x - 0.05 * m / (1 - 0.9 ** (t + 1)) / (np.sqrt(v / (1 - 0.999 ** (t + 1))) + 1e-8), m, v


def rmsprop(x, s, _, t):
    s = 0.99 * s + 0.01 * grad(x) ** 2
    return x - 0.01 * grad(x) / (np.sqrt(s) + 1e-8), s, _


def polyak(x, a, b, t):
    return x - value(x) / (grad(x) @ grad(x)) * grad(x), a, b


def cauchy(x, a, b, t):
    g = grad(x)
    return x - 0.5 * (g @ g) / abs(g @ hess(x) @ g) * g / (1 + np.linalg.norm(g) + np.mean(x**2)), a, b


POLYAK = dy.method("polyak", map={"x": "x - f(x)/dot(g, g)*g"}, define={"g": "grad(x)"})
CAUCHY = dy.method(
    "cauchy",
    map={"x": "x - sum(g^2)/abs(g @ (2*hess(x) @ g))*g/(1 + norm + mean(x^2))"},
    define={"g": "grad(x)", "norm": "norm(g)"},
)
FISTA = dy.method(
    "fista",
    map={"x": "y - step*grad(y)", "y": "x' + beta*(x' - x)"},
    params={"step": None, "beta": "t/(t + 3)"},
    start={"y": "x"},
)


@pytest.mark.parametrize(
    ("system", "loop"),
    [
        (dy.adam(TEXT, 0.05), adam),
        (dy.rmsprop(TEXT, 0.01), rmsprop),
        (dy.extragradient(TEXT, 0.01), lambda x, a, b, t: (x - 0.01 * grad(x - 0.01 * grad(x)), a, b)),
        (
            dy.gradient_descent(TEXT, "0.02/sqrt(t + 1)"),
            lambda x, a, b, t: (x - 0.02 / (t + 1) ** 0.5 * grad(x), a, b),
        ),
        (POLYAK(TEXT), polyak),
        (CAUCHY(TEXT), cauchy),
    ],
    ids=lambda item: getattr(item, "name", ""),
)
def test_a_map_is_its_loop(system, loop):
    state = START, np.zeros(2), np.zeros(2)
    for t in range(STEPS):
        state = loop(*state, t)
    np.testing.assert_allclose(dy.simulate(system, START, STEPS, engine="numpy").x, state[0], rtol=1e-8)


def test_starts_and_default_schedules_survive_pickle_and_files(tmp_path):
    x = y = START
    for t in range(STEPS):
        x, last = y - 0.01 * grad(y), x
        y = x + t / (t + 3) * (x - last)
    system = pickle.loads(pickle.dumps(FISTA))(TEXT, 0.5).with_params(step=0.01)
    dy.save(system, tmp_path / "fista.npz")
    for same in system, pickle.loads(pickle.dumps(system)), dy.load(tmp_path / "fista.npz"):
        assert (same.state_names, same.extras) == (("x", "y", "y_x", "y_y"), "states")
        assert same.recipe.outputs == system.recipe.outputs
        np.testing.assert_allclose(dy.ensemble(same, [START], STEPS, engine="numpy").states[0], [*x, *y])


def test_a_high_resolution_ode():
    high = dy.method(
        "high_resolution",
        flow=["x'' + 2*sqrt(mu)*x' + sqrt(s)*hess(x) @ x' + (1 + sqrt(mu*s))*grad(x) = 0"],
        params={"mu": 1, "s": 0.01},
        start={"x'": "-grad(x)/10"},
        define={"energy": "f(x) + dot(x', x')/2"},
    )

    def rates(t, y):
        return [*y[2:], *(-2 * y[2:] - 0.1 * hess(y[:2]) @ y[2:] - 1.1 * grad(y[:2]))]

    end = solve_ivp(rates, (0, 2), [*START, *-grad(START) / 10], rtol=1e-10, atol=1e-12).y[:, -1]
    system = high(TEXT)
    assert (system.state_names[2:], system.extras) == (("v_x", "v_y"), "velocities")
    np.testing.assert_allclose(dy.simulate(system, START, 2, engine="scipy").states[-1], end, atol=1e-5)
    assert set(system.defined) == {"energy", "x'", "y'"}


def test_a_restart_in_a_method_is_its_loop(tmp_path):
    restart = dy.Event("dot(grad(x), v) > 0", then={"v": 0})
    made = dy.method("restarted", map={"x": "x + v'", "v": "0.9*v - 0.01*grad(x)"}, events=[restart])
    x, v, restarts = START, np.zeros(2), []
    for t in range(1, 101):
        v = 0.9 * v - 0.01 * grad(x)
        x = x + v
        if grad(x) @ v > 0:
            v, restarts = 0 * v, [*restarts, t]
    dy.save(made(TEXT), tmp_path / "restarted.npz")
    run = dy.simulate(dy.load(tmp_path / "restarted.npz"), START, 100, engine="numpy")
    assert run.events[0].t.tolist() == restarts != []
    np.testing.assert_allclose(run.x, x)


def test_a_flows_event_survives_its_scheme():
    flow = dy.Flow({"x''": "0"}, events=[dy.Event("t > 0.45", then={"x'": "-x'"})])
    assert dy.simulate(flow, [0, 1], 1, engine="scipy").x == pytest.approx([-0.1, -1])
    assert dy.simulate(dy.discretize(flow, "euler", 0.1), [0, 1], 10, engine="numpy").x == pytest.approx(
        [0, -1]
    )


@pytest.mark.parametrize("scheme", ["euler", "semi_implicit_euler", "rk4"])
def test_a_discretised_recipe_is_the_discretised_system(scheme):
    system = dy.discretize(dy.heavy_ball(TEXT, 1, "1 + t"), scheme, 0.1)
    recipe = system.recipe
    assert not recipe.continuous
    assert recipe.written_out(recipe.outputs, system.landscape, system.core.states[2:]) == system.core.outputs


def test_local_names_never_meet_the_problems():
    problem = dy.Problem("step*(t - x)^2 + grad*y^2 + y_t^2", params={"step": 2, "x": 3, "grad": 1})
    system = FISTA(problem, step=0.1)
    assert system.state_names == ("t", "y", "y_t", "y_t_2", "y_y", "y_y_t")
    assert (system.params["step"], system.params[system.step_name]) == (2, 0.1)
    assert dy.simulate(system, [0, 1, 1], 1, engine="numpy").x == pytest.approx([1.2, 0.8, 0.8])
    named = dy.method("named", map={"x": "x - f*grad(x)*dot/f(x)"}, params={"f": 2, "dot": 3})
    assert dy.simulate(named("u^2"), [4], 1, engine="numpy").x == 1


def test_a_schedule_has_its_own_clock_and_may_use_parameters():
    problem = dy.Problem("t*x^2/2", params={"t": 4})
    a, t = sympy.symbols("a t", positive=True)
    for schedule in "a/(t + 1)", a / (t + 1):
        system = dy.gradient_descent(problem, schedule).with_params(a=0.1)
        assert dy.simulate(system, [1], 2, engine="numpy").x == pytest.approx(0.6 * 0.8)
    assert dy.gradient_descent("x^2", "t").core.autonomous


@pytest.mark.parametrize(
    ("formula", "limit"),
    [
        ("(t - 1)*x/(t + 2)", 2),
        ("x/(1 - b^(t + 1))", 2),
        ("x*b^floor(t/10) + 3*x/t", 0),
        ("x*(1 + t^(-b)) + t^3*exp(-b*t)", 2),
        ("x*min(t/100, 1) + max(b, 1/t)", 2.5),
        ("x + tanh(t - 500) + 1/(1 + exp(t))", 3),
        ("x*(5 if t < 10 else 7)", 14),
        ("x + sin(t)/t + log(t)/sqrt(t) + 1/log(t)", 2),
        ("x*sqrt(4*t^2 + x)/t", 4),
        ("x + sign(1/t)", 3),
        ("x*sin(t)", None),
        ("x*log(t)", None),
        ("x*(1 + 1/t)^t", None),
        ("x*(1 if mod(t, 24) < 1 else 0)", None),
        ("x*(1 if mod(t, 0.7) < 0.1 else 0)", None),
        ("x*floor(1 - 1/t)", None),
        ("x*b^(-t)", None),
        ("x*(-1)^t", None),
        ("sin(x*t)/t", None),
        ("x*exp(t)/exp(2*t)*exp(t)", None),
    ],
)
def test_the_limit_in_time(formula, limit):
    found = dy.Flow({"x": formula}, params={"b": 0.5}).limit()
    if limit is None:
        assert found is None
    else:
        assert found.core.autonomous
        assert found.lambdify()[0](0, [2])[0] == pytest.approx(limit)


def test_known_rates():
    def radius(system, n=1):
        return dy.stability(system, np.zeros(n)).spectral_radius

    assert radius(dy.extragradient("x^2", 0.2)) == pytest.approx(1 - 0.4 + 0.16)
    game = dy.minimax("x*y", "y")
    assert radius(dy.gradient_descent(game, 0.5), 2) == pytest.approx(abs(1 + 0.5j))
    assert radius(dy.extragradient(game, 0.5), 2) == pytest.approx(abs(0.75 + 0.5j))
    assert radius(FISTA("x^2/2 + 50*y^2", 0.01, 9 / 11), 2) == pytest.approx(0.9)
    assert radius(dy.gradient_descent("x^2", "0.1 + 1/(t + 9)")) == pytest.approx(0.8)
    assert radius(dy.rmsprop("x^2", 0.1, rho=0.5, eps=1)) == pytest.approx(0.8)
    assert radius(dy.adam("x^2", 0.1, beta2=0.5, eps=1)) == pytest.approx(0.9**0.5)


def test_a_game_keeps_its_penalties_and_springs_for_both_players():
    game = dy.minimax(dy.Problem("x^2 + x*y + 3*y", bounds={"y": (None, 1)}), maximize=["y"])
    assert (game.value([1, 2]), game.gradient([1, 2]).tolist()) == (9, [4, -4])
    assert game.hessian([1, 2]).tolist() == [[2, 1], [-1, 0]]
    both = dy.symmetric(dy.penalize(game, 10), q=3)
    expected = np.ravel([[2 + 3, (-4 + 20) / 2 + 6], [0 - 3, -3 / 2 - 6]])
    assert both.gradient([1, 2, 0, 0]) == pytest.approx(expected)
    assert dy.gradient_flow(both).lambdify()[0](0, [1, 2, 0, 0]) == pytest.approx(-expected)
    assert dy.simulate(dy.saddle_flow(game), [0, 0], engine="scipy").x == pytest.approx([-0.5, 1], abs=1e-5)


def test_auxiliary_has_all_that_symmetric_has():
    inner = dy.penalize(dy.Problem(TEXT, constraints="x <= 3"), 1, barrier=0.1)
    own = dy.auxiliary(inner, "(f(y) + f(z) + q*dot(y - z, y - z))/2", ["y", "z"], {"q": 2})
    built_in = dy.symmetric(inner, q=2)
    assert (own.variables, own.params, own.barriers) == (
        built_in.variables,
        built_in.params,
        built_in.barriers,
    )
    flows = [dy.heavy_ball(landscape, 1, 1) for landscape in (own, built_in)]
    results = [dy.stability(dy.simulate(flow, [START, START], engine="scipy")) for flow in flows]
    assert sorted(results[0].modes) == sorted(results[1].modes) == ["difference"] * 4 + ["mean"] * 4
    assert results[0].rate == pytest.approx(results[1].rate)
    assert (
        (dy.mode_matrices(flows[0]).difference - dy.mode_matrices(flows[1]).difference)
        .expand()
        .is_zero_matrix
    )
    with pytest.raises(dy.InputError, match="alike"):
        dy.mode_matrices(dy.gradient_flow(dy.auxiliary("x^2", "f(y) + 2*f(z) + (y - z)^2", ["y", "z"])))


def test_a_constructor_serves_minimize_here_and_in_scipy():
    assert str(inspect.signature(FISTA)) == "(landscape, step, beta='t/(t + 3)')"
    assert dy.minimize(TEXT, START, method=FISTA, beta=0.8).x == pytest.approx([1, 1], abs=1e-5)
    result = minimize(dy.Problem(TEXT), START, method=FISTA, options={"beta": 0.8})
    assert result.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("name", ["adam", "rmsprop", "extragradient"])
def test_minimize_brings_the_new_methods_to_rest(name):
    result = dy.minimize("(x^2 - 1)^2 + y^2", [0.5, 1], method=name)
    assert result.success
    assert result.x == pytest.approx([1, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"map": {"x": "x - gard(x)"}}, r"(?s)equation of x.*'grad'.*position 5"),
        ({"map": {"x": "x - stpe*grad(x)"}, "params": {"step": 1}}, "stpe.*'step'"),
        ({"map": {"x": "x - grad"}}, "needs brackets"),
        ({"map": {"x": "grad(x, x)"}}, "grad takes 1, not 2"),
        ({"map": {"x": "hess(x)*x"}}, r"hess\(x\) @ v"),
        ({"map": {"x": "x @ hess(x)"}}, "vector must follow"),
        ({"map": {"x": "(1 + hess(x)) @ x"}}, "sum or a multiple"),
        ({"map": {"x": "x(t - 1)"}}, "delays"),
        ({"map": {"x": "y", "y": "x"}, "start": {"z": "x"}}, "start names 'z'"),
        ({"map": {"x": "y", "y": "x"}, "start": {"y": "y"}}, "not y"),
        ({"map": {"x": "x"}, "events": ["grad(x) > 0"]}, "compares vectors"),
        ({"map": {"x": "x"}, "flow": {"x": "x"}}, "not both"),
    ],
)
def test_mistakes_in_a_method_name_the_cause(options, words):
    with pytest.raises(dy.InputError, match=words):
        dy.method("mine", **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FISTA(TEXT), "needs step"),
        (lambda: FISTA(TEXT, stpe=1), "'step'"),
        (lambda: FISTA(TEXT, 1, 2, 3), "at most"),
        (lambda: dy.adam(TEXT, 0.1).with_params(beta1=1), "below 1"),
        (lambda: dy.gradient_descent(TEXT, "-1/(t + 1)"), "positive"),
        (lambda: dy.gradient_descent(TEXT, "x/(t + 1)"), "x is a variable"),
        (lambda: dy.gradient_descent(TEXT, "1/(t + 1"), "schedule of step"),
        (lambda: dy.symmetric(TEXT, "1 + t"), "stands still"),
        (lambda: dy.discretize(dy.nesterov_flow(TEXT), "euler", "1/(t + 1)"), "depends on time"),
        (lambda: dy.minimax(TEXT, ["z"]), "none of the variables"),
        (lambda: dy.minimax(dy.symmetric(TEXT), ["y"]), "minimax first"),
        (lambda: dy.auxiliary(TEXT, "f(y) + (y - z)^2", ["y", "z"]), "is a vector"),
        (lambda: dy.auxiliary(TEXT, "f(y) + q", ["y"]), "uses q"),
        (lambda: dy.Problem("x @ x"), "'@'"),
    ],
)
def test_mistakes_in_a_call_name_the_cause(call, words):
    with pytest.raises(dy.InputError, match=words):
        call()


def test_a_spring_written_with_norm_lets_the_points_coincide():
    landscape = dy.auxiliary("x^2 + y^2", "(f(a) + f(b))/2 + norm(a - b)^2", ["a", "b"])
    run = dy.simulate(dy.gradient_descent(landscape, step=0.25), [[4, 8], [4, 8]], until=1)
    assert run.points.tolist() == [[3, 6], [3, 6]]
