"""What every engine must do. Each test runs on all of them."""

import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import dynopt as dy


def descent(text):
    return dy.gradient_flow(dy.Problem(text))


def test_an_ensemble_agrees_with_solve_ivp(two_balls, engine):
    rates, _ = two_balls.lambdify()
    starts = np.random.default_rng(0).uniform(-2, 10, (19, 2, 1))
    result = dy.ensemble(two_balls, starts, 5, engine=engine, rtol=1e-10, atol=1e-12)
    for start, state in zip(starts, result.states, strict=True):
        exact = solve_ivp(rates, (0, 5), [*start.ravel(), 0, 0], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        np.testing.assert_allclose(state, exact, atol=1e-6)
    assert (result.t == 5).all()
    assert result.engine == engine


@pytest.mark.parametrize(
    "system",
    [
        dy.Flow({"x": "v", "v": "-x^3 - v/5 + cos(t)"}),
        dy.Flow({"x": "x*(1 - y)", "y": "y*(x - 1) - 300*(y - sigmoid(x))"}),
        dy.Map({"x": "1 - 1.05*x^2 + y", "y": "0.3*x + sin(t)/50"}),
    ],
)
def test_a_run_agrees_with_the_lambdified_equations(system, engine):
    fun, jac = system.lambdify()
    state = start = [0.5, 0.2]
    if system.continuous:
        state = solve_ivp(fun, (0, 5), start, "LSODA", jac=jac, rtol=1e-12, atol=1e-13).y[:, -1]
    else:
        for t in range(5):
            state = fun(t, state)
    np.testing.assert_allclose(dy.simulate(system, start, 5, engine=engine).states[-1], state, atol=1e-6)


@pytest.mark.parametrize("rtol", [1e-4, 1e-7, 1e-10])
def test_error_follows_the_tolerance(engine, rtol):
    run = dy.simulate(dy.Flow({"x": "-y", "y": "x"}), [1, 0], 20, engine=engine, rtol=rtol, atol=rtol)
    assert rtol / 1e3 < np.abs(run.x - [math.cos(20), math.sin(20)]).max() < 30 * rtol


def test_a_stiff_run_is_handed_over(engine):
    robertson = dy.Flow({"a": "-0.04a + 1e4*b*c", "b": "0.04a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"})
    run = dy.simulate(robertson, [1, 0, 0], 1e5, engine=engine)
    assert run.x == pytest.approx([1.786592e-2, 7.27475e-8, 0.9821340], rel=1e-5)
    assert run.nfev < 30_000  # an explicit method would take a thousand million


def test_stiff_and_mild_runs_share_an_ensemble(engine):
    flow = dy.Flow({"x": "-k*(x - cos(t)) - sin(t)", "k": "0"})
    result = dy.ensemble(flow, [[2, 1], [2, 1e7], [2, 3], [2, 1e5]], 2, engine=engine)
    np.testing.assert_allclose(
        result.points[:, 0, 0], math.cos(2) + np.exp(-2 * result.starts[:, 0, 1]), atol=1e-6
    )
    assert result.nfev.max() < 30_000


def test_each_run_has_its_own_status(engine):
    result = dy.ensemble(dy.Flow({"x": "log(x)*(x - 2)*x^2"}), [-1, 1.5, 3, 1e-6], 50, engine=engine)
    assert result.status.tolist() == ["left_domain", "converged", "diverged", "unsettled"]
    assert np.isfinite(result.states).all()


@pytest.mark.parametrize(
    ("text", "status", "end"),
    [
        ("x^1.5", "converged", 4 / 3),
        ("-x^3/3", "diverged", 1),
        ("-exp(x)", "diverged", 1 / math.e),
        ("sqrt(x)", "left_domain", 4 / 3),
        ("log(x)", "left_domain", 1 / 2),
        ("-1/x", "left_domain", 1 / 3),
    ],
)
def test_runs_that_end_in_finite_time(engine, text, status, end):
    run = dy.simulate(descent(text), [1], 10, engine=engine)
    assert (run.status, run.t[-1]) == (status, pytest.approx(end, rel=1e-4))
    assert np.isfinite(run.states).all()


def test_a_start_outside_the_domain_is_an_error(engine):
    for text in ("sqrt(x)", "log(x)"):
        with pytest.raises(dy.InputError, match="start"):
            dy.simulate(descent(text), [-1], engine=engine)


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("abs(x)", [1], [0]),
        ("sqrt(abs(x))", [1], [0]),
        ("sqrt(x^2 + y^2)", [1, 2], [0, 0]),
        ("max(x^2 + y^2, (x - 2)^2 + y^2)", [3, 2], [1, 0]),
        ("abs(x - y) + (x + y - 2)^2", [3, 0], [1, 1]),
    ],
)
def test_a_flow_slides_along_a_kink(engine, text, start, end):
    run = dy.simulate(descent(text), start, 10, engine=engine)
    assert (run.status, run.t[-1]) == ("converged", 10)
    assert run.x == pytest.approx(end, abs=1e-6)
    assert run.nfev < 30_000


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("x^4", [1], [0]),
        ("-exp(-x^2)", [6], [0]),
        ("1e-12*(x - 1)^2", [0], [1]),
        ("(x^2 - 1)^2", [1e-9], [1]),
    ],
)
def test_slowness_is_not_convergence(engine, text, start, end):
    run = dy.simulate(descent(text), start, engine=engine)
    assert run.status == "converged"
    assert run.x == pytest.approx(end, abs=1e-6)


def test_what_never_rests_is_never_converged(engine):
    assert dy.simulate(descent("exp(-x)"), [1], engine=engine, max_steps=100).status == "unsettled"
    assert dy.simulate(dy.Flow({"x": "sin(t)^3"}), [0], math.pi, engine=engine).status == "unsettled"
    assert dy.simulate(dy.Map({"x": "-x"}), [1], 100, engine=engine).status == "unsettled"


@pytest.mark.parametrize("kind", ["inverse", "log"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-8])
@pytest.mark.parametrize("constraint", ["x >= 0.001", "x^2 >= 1e-6"])
def test_a_barrier_is_never_crossed(engine, constraint, rtol, kind):
    landscape = dy.penalize(
        dy.Problem("(x + 2)^2", constraints=[constraint]), 1, barrier=1e-9, barrier_kind=kind
    )
    run = dy.simulate(dy.heavy_ball(landscape, 1, 1), [2], 1.2, engine=engine, rtol=rtol, max_steps=1500)
    assert 0.001 < run.states[:, 0].min() < 0.01


def test_a_map_is_iterated_exactly(engine):
    run, x = dy.simulate(dy.Map({"x": "3.2*x*(1 - x)"}), [0.1], 1500, engine=engine), [0.1]
    for _ in range(1500):
        x.append(3.2 * x[-1] * (1 - x[-1]))
    np.testing.assert_array_equal(run.t, np.arange(1501))
    np.testing.assert_allclose(run.states[:, 0], x, rtol=1e-13)


@pytest.mark.parametrize(
    ("text", "step", "status"),
    [
        ("x^2", 0.3, "converged"),
        ("x^2", 1.1, "diverged"),
        ("exp(x^2)", 1, "diverged"),
        ("x - log(x)", 5, "left_domain"),
    ],
)
def test_statuses_of_a_map(engine, text, step, status):
    run = dy.simulate(dy.gradient_descent(dy.Problem(text), step), [2], engine=engine)
    assert run.status == status
    assert np.isfinite(run.states).all()


@pytest.mark.parametrize("budget", [{"max_steps": 50}, {"max_nfev": 700}, {"time_limit": 1e-9}])
def test_budgets(engine, budget):
    run = dy.simulate(dy.Flow({"x": "-y", "y": "x"}), [1, 0], 1e5, engine=engine, **budget)
    assert run.status == "unsettled"
    assert next(iter(budget)) in run.message
    assert len(run.t) - 1 <= budget.get("max_steps", math.inf)
    assert run.nfev <= budget.get("max_nfev", math.inf)
    assert run.x == pytest.approx([math.cos(run.t[-1]), math.sin(run.t[-1])], abs=1e-5)


def test_chosen_times(engine):
    times = np.linspace(0, 3, 41)
    run = dy.simulate(dy.Flow({"x": "cos(t)*x"}), [1], t_eval=times, engine=engine)
    np.testing.assert_array_equal(run.t, times)
    np.testing.assert_allclose(run.states[:, 0], np.exp(np.sin(times)), rtol=1e-7)


def test_every_function(engine):
    names = [
        "sin",
        "cos",
        "tan",
        "exp",
        "log",
        "sqrt",
        "atan",
        "asin",
        "acos",
        "sinh",
        "cosh",
        "tanh",
        "erf",
        "floor",
    ]
    system = dy.Map(
        {"x": "x"} | {f"y{k}": f"{name}(x)" for k, name in enumerate(names)} | {"z": "x^x + max(x, 0.5)"}
    )
    x = np.linspace(0.05, 0.95, 20)
    result = dy.ensemble(system, np.outer(x, np.ones(system.size)), 1, engine=engine)
    expected = [[u, *(getattr(math, name)(u) for name in names), u**u + max(u, 0.5)] for u in x]
    np.testing.assert_allclose(result.states, expected, rtol=1e-15)
