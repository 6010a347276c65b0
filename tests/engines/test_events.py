"""Events on every engine, against closed forms."""

import math
import pickle

import numpy as np
import pytest
import sympy

import dynopt as dy
from dynopt.systems.events import Event

G = 9.81
FALL = dy.Flow({"x": "v", "v": f"-{G}"})
CIRCLE = dy.Flow({"x": "-y", "y": "x"}, define={"radius": "sqrt(x^2 + y^2)"})
DRIFT = dy.Flow({"x": "1"})


def bounce_times(height, restitution, count):
    return math.sqrt(2 * height / G) * (2 * np.cumsum(restitution ** np.arange(count)) - 1)


@pytest.mark.parametrize("when", ["x < 0", "x <= 0", "x == 0"])
def test_a_ball_bounces(engine, when):
    run = dy.simulate(FALL, [1, 0], 3, events=[Event(when, then={"v": "-0.9*v"})], engine=engine)
    (bounces,) = run.events
    np.testing.assert_allclose(bounces.t, bounce_times(1, 0.9, 4), rtol=1e-10)
    np.testing.assert_allclose(bounces["v"], -math.sqrt(2 * G) * 0.9 ** np.arange(4), rtol=1e-10)
    assert (run.reason, run.t[-1]) == ("until", 3)
    assert run["x"].min() > -1e-12
    assert (np.diff(run.t) > 0).all()
    assert np.count_nonzero(np.diff(run["v"]) > 0) == 4


@pytest.mark.parametrize(
    ("floor", "restitution"), [(0, 0.5), (1, 0.5), (1e6, 0.5), (0, 0), (1, 0), (0, 0.01)]
)
def test_bounces_that_pile_up_end_the_run(engine, floor, restitution):
    bounce = Event(f"x < {floor}", then={"v": f"-{restitution}*v"})
    run = dy.simulate(FALL, [floor + 1, 0], 20, events=bounce, engine=engine)
    assert run.reason == "pile_up"
    assert "piles up" in run.message
    assert run.t[-1] == pytest.approx(bounce_times(1, restitution, 200)[-1], rel=1e-3 if floor > 1 else 1e-6)
    assert run["x"].min() >= floor - 1e-9


def test_a_relay_that_chatters_piles_up():
    relay = [Event("x > 0", then={"u": -1}), Event("x < 0", then={"u": 1})]
    run = dy.simulate(dy.Flow({"x": "u", "u": "0"}), [-1, 1], 5, events=relay)
    assert (run.reason, run.t[-1]) == ("pile_up", pytest.approx(1))


def test_each_run_of_an_ensemble_has_its_own_events(engine):
    heights = np.linspace(0.5, 3, 19)
    starts, bounce = np.column_stack([heights, 0 * heights]), Event("x < 0", then={"v": "-0.9*v"})
    (bounces,) = dy.ensemble(FALL, starts, 2, events=bounce, engine=engine).events
    for run, height in enumerate(heights):
        expected = bounce_times(height, 0.9, 9)
        np.testing.assert_allclose(bounces.t[bounces.runs == run], expected[expected < 2], rtol=1e-10)
    arrivals = dy.ensemble(FALL, [*starts, [-1, 0]], "x < 0", engine=engine, t0=5)
    np.testing.assert_allclose(arrivals.t - 5, [*np.sqrt(2 * heights / G), 0], rtol=1e-10)
    assert (arrivals.reason == "event").all()


@pytest.mark.parametrize(
    ("when", "times"),
    [
        ("(x - 500)^2 == 1e-6", [499.999, 500.001]),
        ("x^2 - 1000*x + 249999.75 == 0", [499.5, 500.5]),
        ("(x - 500)*(x - 500.1)*(x - 500.2) == 0", [500, 500.1, 500.2]),
        ("exp(-(x - 200)^2) > exp(-1)", [199]),
        ("300 < x < 300.001", [300]),
        ("x > 700 or abs(t - 400) < 1e-3", [399.999, 700]),
        ("sin(x) > 0.999", math.asin(0.999) + 2 * math.pi * np.arange(159)),
        ("mod(t, 250) == 0", [250, 500, 750, 1000]),
        ("mod(x, 300) == 150", [150, 450, 750]),
        ("mod(floor(t/200), 2) == 1", [200, 600, 1000]),
        ("x - t > 1e-3", []),
        ("x > -1", []),
    ],
)
def test_every_crossing_inside_a_long_step_is_found(engine, when, times):
    run = dy.simulate(DRIFT, [0], 1000, events=when, engine=engine)
    assert len(run.t) < 12
    np.testing.assert_allclose(run.events[0].t, times, rtol=1e-10)


def test_more_crossings_than_one_search_holds():
    run = dy.simulate(DRIFT, [0.5], 9000, events="sin(pi*x) == 0", engine="numpy")
    np.testing.assert_allclose(run.events[0].t, np.arange(9000) + 0.5, rtol=1e-12)


def test_a_surface_that_is_only_grazed(engine):
    run = dy.simulate(
        CIRCLE, [1, 0], 20, events=["y == 0.99999", "y > 1.00001", "radius > 1.00001"], engine=engine
    )
    half = math.acos(0.99999)
    expected = (math.pi / 2 + 2 * math.pi * np.arange(3)[:, None] + [-half, half]).ravel()
    np.testing.assert_allclose(run.events[0].t, expected, atol=1e-4)
    assert [len(event) for event in run.events[1:]] == [0, 0]


def test_a_poincare_section(engine):
    run = dy.simulate(CIRCLE, [1, 0], 100, events="y == 0 and x > 0", engine=engine)
    np.testing.assert_allclose(run.events[0].t, 2 * math.pi * np.arange(1, 16), rtol=1e-7)
    np.testing.assert_allclose(run.events[0]["radius"], 1, rtol=1e-6)
    first = dy.simulate(CIRCLE, [1, 0], "y == 0", engine=engine)
    second = dy.simulate(CIRCLE, first, "y == 0", engine=engine)
    assert [first.t[-1], second.t[-1]] == pytest.approx([math.pi, 2 * math.pi])


def test_events_of_a_stiff_flow(engine):
    flow = dy.Flow({"x": "-1e7*(x - cos(t)) - sin(t)"})
    run = dy.simulate(flow, [1], 10, events="x == 0.5", engine=engine, rtol=1e-6)
    np.testing.assert_allclose(run.events[0].t, np.array([1, 5, 7]) * math.pi / 3, rtol=1e-5)


def test_no_stiff_step_hides_the_periods_of_its_forcing(engine):
    flow = dy.Flow({"x": "-1e9*(x - cos(t)) - sin(t)"})
    run = dy.simulate(flow, [1], 40, events="x == 0", engine=engine, rtol=1e-4)
    np.testing.assert_allclose(run.events[0].t, (np.arange(13) + 0.5) * math.pi, rtol=1e-3)


def test_doses_and_the_events_that_they_set_off(engine):
    decay, dose = dy.Flow({"c": "-c/24"}), Event("mod(t, 24) == 0", then={"c": "c + 1"})
    run = dy.simulate(decay, [0], 100, events=dose, engine=engine, t_eval=[23, 25, 100])
    after = np.exp(-np.array([76, 52, 28, 4]) / 24).sum()
    np.testing.assert_allclose(run["c"], [0, math.exp(-1 / 24), after], rtol=1e-7)
    toxic = dy.simulate(decay, [0], "c > 1.5", events=dose, engine=engine)
    assert (toxic.reason, toxic.t[-1]) == ("event", pytest.approx(72))
    late = dy.simulate(decay, [0], events=Event("t > 1e4", then={"c": "1"}), engine=engine)
    assert (late.status, len(late.events[0])) == ("converged", 1)


def test_a_neuron_is_reset_before_it_blows_up(engine):
    spike = Event("v > 100", then={"v": "-100", "n": "n + 1"})
    run = dy.simulate(dy.Flow({"v": "1 + v^2", "n": "0"}), [-100, 0], 20, events=spike, engine=engine)
    np.testing.assert_allclose(run.events[0].t, 2 * math.atan(100) * np.arange(1, 7), rtol=1e-7)
    assert (run.reason, run["n"][-1]) == ("until", 6)


def test_events_of_a_map(engine):
    run = dy.simulate(
        dy.Map({"x": "x + 1"}),
        [0],
        12,
        events=[Event("x > 4", then={"x": 0}), "mod(t, 4) == 0"],
        engine=engine,
    )
    assert run["x"].tolist() == [0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 0, 1, 2]
    assert [event.t.tolist() for event in run.events] == [[5, 10], [4, 8, 12]]
    descent = dy.gradient_descent("x^2", 0.25)
    assert dy.ensemble(descent, [1, 8], "abs(x) < 0.1", engine=engine).t.tolist() == [4, 7]


def test_restarts_go_on_until_the_state_underflows():
    restart = Event("u*v_u + 100*w*v_w > 0", then={"v_u": 0, "v_w": 0})
    run = dy.simulate(dy.nesterov_flow("u^2/2 + 50*w^2"), [1e-140, 1e-140], 10, events=restart, atol=0)
    assert run.t[-1] == 10
    assert np.abs(run.x).max() < 1e-141


def test_a_system_keeps_its_events_and_can_be_periodic_through_them(tmp_path):
    neuron = dy.Flow({"v": "2 - v"}, events=[Event("v > 1", then={"v": 0})])
    dy.save(neuron, tmp_path / "neuron.npz")
    run = dy.simulate(dy.load(tmp_path / "neuron.npz"), [0], events="v > 0.5")
    assert (run.reason, run.period) == ("periodic", pytest.approx(math.log(2)))
    assert [event.t[0] for event in run.events] == pytest.approx([math.log(2), math.log(4 / 3)])


def test_a_run_that_never_arrives_says_so():
    run = dy.simulate(dy.Flow({"x": "-x"}), [1], "x < 0", engine="numpy")
    assert (run.reason, run.events) == ("at_rest", ())
    assert "not reached 'x < 0'" in run.message


def test_backward_time_and_the_longest_step(engine):
    flow = dy.Flow({"x": "t*x"})
    run = dy.simulate(flow, [1], -3, t0=2, events="t < 0.5", max_dt=0.1, engine=engine)
    np.testing.assert_allclose(run["x"], np.exp((run.t**2 - 4) / 2), rtol=1e-8)
    assert (run.t[0], run.t[-1], run.events[0].t) == (2, -1, pytest.approx([0.5]))
    assert -0.1 - 1e-12 <= np.diff(run.t).min() <= np.diff(run.t).max() < 0
    assert dy.simulate(flow, run, 3, engine=engine).x == pytest.approx([1])
    assert dy.ensemble(flow, [1, 2], -3, t0=2, engine=engine)["x"] == pytest.approx(run.x * [1, 2])
    sampled = dy.simulate(flow, [1], t0=2, t_eval=[1, 0], engine=engine)
    assert sampled["x"] == pytest.approx(np.exp([-1.5, -2]))


def test_sympy_conditions_and_files(tmp_path):
    x, v = sympy.symbols("x v")
    bounce = pickle.loads(pickle.dumps(Event(sympy.Eq(x, 0), then={v: -v})))
    run = dy.simulate(FALL, [1, 0], 2, events=bounce, engine="numpy")
    dy.save(run, tmp_path / "run.npz")
    (loaded,) = dy.load(tmp_path / "run.npz").events
    np.testing.assert_allclose(loaded.t, bounce_times(1, 1, 2))
    assert list(loaded.table()) == ["t", "x", "v"]
    np.testing.assert_array_equal(loaded[v], run.events[0]["v"])


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ("x", "condition"),
        ("z < 0", "uses z"),
        (lambda t, y: y[0], "events must hold"),
        ([Event("x < 0", then={"w": "0"})], "sets w"),
        ([Event("x < 0", then={"v": "k*v"})], "uses k"),
    ],
)
def test_bad_events_are_named(events, words):
    with pytest.raises(dy.InputError, match=words):
        dy.simulate(FALL, [1, 0], 1, events=events)
