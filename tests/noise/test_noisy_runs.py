"""What both engines must do with noise, against closed forms."""

import _thread
import threading
import tracemalloc

import numpy as np
import pytest
from scipy import integrate, stats

import dynopt as dy
from dynopt.engines.noise import streams

WELLS = dy.langevin("(x^2 - 1)^2 + 0.2*x", 0.5)
WALK = dy.Flow({"x": "0"}, noise={"x": 1})


def assert_mean(samples, expected, bias=0.0):
    assert abs(samples.mean() - expected) < 4 * samples.std() / len(samples) ** 0.5 + bias * abs(expected)


def test_the_draws_are_normal_to_the_far_tails_and_independent():
    draws = np.empty((500, 2, 2000))
    streams.fill(draws, np.full(2, streams.NORMAL), streams.keys_of(7, range(2000)), 0)
    edges = np.array([-np.inf, *np.linspace(-4.25, 4.25, 35), np.inf])
    expected = draws.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001
    for axis in range(3):
        first = np.moveaxis(draws, axis, 0)
        assert_mean((first[1:] * first[:-1]).ravel(), 0)


def test_the_wells_get_their_gibbs_weights(engine):
    def weight(x):
        return np.exp(-((x**2 - 1) ** 2 + 0.2 * x) / 0.5)

    ends = dy.ensemble(WELLS, [1] * 6000, 40, seed=0, engine=engine)
    assert_mean(ends["x"] < 0, integrate.quad(weight, -4, 0)[0] / integrate.quad(weight, -4, 4)[0])


def test_a_mass_shares_the_temperature(engine):
    ends = dy.ensemble(dy.langevin("2*x^2", 0.5, 3, 2), [0] * 20_000, 20, seed=0, engine=engine)
    assert_mean(ends["x"] ** 2, 0.5 / 4)
    assert_mean(ends["v_x"] ** 2, 0.5 / 3, bias=0.01)


def test_the_noise_is_itos_and_may_be_shared(engine):
    flow = dy.Flow({"x": "x/2", "y": "0", "z": "0"}, noise={"x": {"W": "x"}, "y": {"W": 1}, "z": 1})
    ends = dy.ensemble(flow, [[1, 0, 0]] * 5000, 1, seed=0, engine=engine)
    assert np.median(np.abs(np.log(ends["x"]) - ends["y"])) < 0.005
    assert_mean(ends["y"] * ends["z"], 0)


@pytest.mark.parametrize("law", [stats.norm(1, 2), stats.uniform(1, 2), stats.poisson(3), stats.gamma(2)])
def test_a_map_draws_anew_from_its_law(engine, law):
    run = dy.simulate(dy.Map({"x": "u"}, random={"u": law}), [0], 20_000, seed=0, engine=engine)
    assert_mean(run["x"][1:], law.mean())
    assert_mean((run["x"][1:] - law.mean()) ** 2, law.var())


def test_a_passage_between_long_steps_is_not_missed(engine):
    ends = dy.ensemble(
        WALK, [0] * 20_000, 1, events=dy.Event("x > 1", stop=True), dt=0.5, seed=0, engine=engine
    )
    arrived = ends.reason == "event"
    assert_mean(arrived, 2 * stats.norm.sf(1))
    np.testing.assert_allclose(ends["x"][arrived], 1)


def test_times_of_passage_have_their_mean(engine):
    assert_mean(dy.ensemble(WALK, [0.3] * 4000, "abs(x) > 1", seed=0, engine=engine).t, 1 - 0.3**2)
    plane = dy.Flow({"x": "0", "y": "0"}, noise={"x": 1e-3, "y": 1e-3})
    assert_mean(dy.ensemble(plane, [[0, 0]] * 4000, "x^2 + y^2 > 1", seed=0, engine=engine).t, 5e5, bias=0.01)
    grid = np.linspace(-3, 1, 4001)
    heights = np.exp((grid**4 / 4 - grid**2 / 2) / 0.25)
    inner = integrate.cumulative_trapezoid(1 / heights, grid, initial=0)
    times = dy.ensemble(dy.langevin("x^4/4 - x^2/2", 0.25), [-1] * 4000, "x > 1", seed=0, engine=engine).t
    assert_mean(times, np.trapezoid((heights * inner)[2000:], grid[2000:]) / 0.25, bias=0.01)


def test_a_reset_renews_a_run(engine):
    neuron = dy.Flow({"v": "2"}, noise={"v": 0.5}, events=dy.Event("v > 1", then={"v": 0}))
    gaps = np.diff(dy.simulate(neuron, [0], 300, seed=0, engine=engine).events[0].t)
    assert_mean(gaps, 0.5)
    assert_mean((gaps - 0.5) ** 2, 0.5**2 / 2**3)


def test_a_run_depends_only_on_the_seed_and_its_number(engine):
    options = {"until": 3, "dt": 0.01, "seed": 5, "events": dy.Event("x < 0", stop=True)}
    many = dy.ensemble(WELLS, [1] * 3000, engine=engine, threads=2, **options)
    for count in (1, 17, 700):
        few = dy.ensemble(WELLS, [1] * count, engine="numpy", threads=1, **options)
        np.testing.assert_allclose(few.states, many.states[:count], atol=1e-9)
        np.testing.assert_allclose(few.t, many.t[:count], atol=1e-9)
    assert dy.simulate(WELLS, [1], engine=engine, **options).x == pytest.approx(many.states[0])
    assert len(np.unique(many.t[many.reason == "event"])) == (many.reason == "event").sum() > 100


def test_a_run_that_goes_on_takes_new_draws(engine):
    first = dy.simulate(WALK, [0], 1, dt=0.1, seed=0, engine=engine)
    second = dy.simulate(WALK, first, 1, dt=0.1, seed=0, engine=engine)
    assert not np.isclose(np.diff(first["x"])[:, None], np.diff(second["x"])).any()


def test_chosen_times_are_met(engine):
    times = [0.1, 0.25, 3]
    run = dy.simulate(dy.Flow({"x": "1", "y": "0"}, noise={"y": 1}), [0, 0], t_eval=times, engine=engine)
    assert run.t.tolist() == times and run["x"] == pytest.approx(times)


def test_slow_is_not_converged_and_silent_is(engine):
    assert dy.simulate(dy.langevin("x^2", 1e-30), [0], 100, engine=engine).status == "unsettled"
    assert dy.simulate(dy.langevin("x^2", 0), [1], engine=engine).status == "converged"


def test_each_run_has_its_own_ending(engine):
    flow = dy.Flow({"x": "x^2 - 4*x + 0*sqrt(x + 1)"}, noise={"x": 0.01})
    ends = dy.ensemble(flow, [0, 5, -2], 5, dt=0.01, seed=0, engine=engine)
    assert ends.status.tolist() == ["unsettled", "diverged", "left_domain"]
    assert dy.simulate(WALK, [0], "x > 1e6", max_steps=50, dt=1, engine=engine).reason == "max_steps"


def test_ctrl_c_keeps_what_is_done(engine):
    dy.ensemble(WELLS, [1] * 40, 1, engine=engine)  # so that no import is interrupted
    threading.Timer(0.5, _thread.interrupt_main).start()
    run = dy.simulate(WELLS, [1], 1e9, dt=0.01, engine=engine)
    assert run.reason == "interrupted" and 0 < run.t[-1] < 1e9
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt) as stop:
        dy.ensemble(WELLS, [1] * 40, 1e9, dt=0.01, engine=engine)
    assert set(stop.value.result.reason) == {"interrupted"} and stop.value.result.t.max() > 0


def test_memory_does_not_grow_with_the_steps(engine):
    def peak(until):
        tracemalloc.start()
        dy.ensemble(WELLS, [1] * 256, until, dt=0.01, engine=engine)
        _, most = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return most

    peak(1)
    assert peak(100) < 1.5 * peak(20)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: dy.langevin("x^2", -1), "temperature"),
        (lambda: WELLS.with_params(temperature=-1), "temperature"),
        (lambda: dy.simulate(WELLS, [0]), "needs until"),
        (lambda: dy.ensemble(WELLS, [0, 1]), "needs until"),
        (lambda: dy.simulate(WELLS, [0], -1), "backward"),
        (lambda: dy.simulate(WELLS, [0], 1, dt=0), "dt"),
        (lambda: dy.simulate(WELLS, [0], 1, engine="scipy"), "solve_ivp"),
        (lambda: dy.Flow({"x": "-x"}, noise={"y": 1}), "no state"),
        (lambda: dy.Flow({"x": "-x"}, noise={"x": "sigma"}), "sigma"),
        (lambda: dy.Flow({"x": "u"}, random={"u": stats.norm()}), "white noise"),
        (lambda: dy.Map({"x": "x"}, noise={"x": 1}), "random name"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(dy.InputError, match=cause):
        call()
