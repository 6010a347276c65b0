import numpy as np
import pytest

import dynopt as dy

VALLEY = dy.Problem("(x^2 + 100*y^2)/2")
APART = [[0], [10]]


def test_only_four_of_76_masses_reach_the_global_minimum(two_balls):
    masses = np.arange(5, 81) / 10
    swept = dy.sweep(two_balls, APART, over={"mass": masses}, until=60)
    assert swept.points.shape == (76, 2, 1) and swept.status.shape == (76,) and swept.complete
    assert masses[(np.abs(swept.points - 4) < 0.05).all(axis=(1, 2))].tolist() == [5.6, 5.7, 5.8, 5.9]
    np.testing.assert_allclose(swept.rate, 1 / masses)  # friction/(2·mass), as every mode oscillates


def test_each_cell_of_a_grid_is_its_own_run(two_balls, engine):
    over = {"c": [0.5, 2], "q": [1, 3], "mass": [1, 2, 3]}
    swept = dy.sweep(two_balls, APART, over, until=3, engine=engine, band=None)
    for cell in [(0, 0, 0), (1, 0, 2), (0, 1, 1)]:
        params = {name: over[name][index] for name, index in zip(over, cell, strict=True)}
        run = dy.simulate(two_balls, APART, 3, params=params, engine="scipy")
        np.testing.assert_allclose(swept.points[cell], run.points, atol=1e-5)
        assert swept.fun[cell] == pytest.approx(run.fun, abs=1e-4)
    assert len(swept.table()["mass"]) == 12 and "2 c × 2 q × 3 mass" in repr(swept)


def test_settling_time_and_rate_of_exponential_decay(engine):
    swept = dy.sweep(dy.Flow({"x": "-k*x"}, {"k": None}), [1], {"k": [1, 100, -1]}, engine=engine)
    assert list(swept.status) == ["converged", "converged", "diverged"] and swept.fun is None
    np.testing.assert_allclose(swept.settling_time, np.log(50) / np.array([1, 100, np.nan]), rtol=0.03)
    np.testing.assert_allclose(swept.rate, [1, 100, np.nan])


def test_a_sweep_of_a_map():
    swept = dy.sweep(dy.gradient_descent(VALLEY, 0.01), [1, 1], {"step": [0.015, 0.02, 0.03]}, until=3000)
    assert list(swept.status) == ["converged", "unsettled", "diverged"]
    assert swept.rate[0] == pytest.approx(-np.log(0.985))
    assert swept.settling_time[0] == pytest.approx(np.log(0.02) / np.log(0.985), rel=0.03)


def test_a_sweep_of_a_search_takes_settings_that_were_left_out(wavy):
    swept = dy.sweep(dy.nelder_mead(wavy), [1], {"size": [0.01, 3], "c": [2, 3]})
    expected = dy.simulate(dy.nelder_mead(wavy.with_params(c=3), size=3), [1])
    assert swept.fun[1, 1] == expected.fun < swept.fun[0, 1]


def test_a_sweep_does_not_restart_the_clock_of_a_run():
    system = dy.Flow({"x": "a*cos(t)"}, {"a": 1})
    with pytest.raises(dy.InputError, match="depends on time"):
        dy.sweep(system, dy.simulate(system, [0], 1), {"a": [1]}, 1)


@pytest.mark.parametrize(
    ("over", "cause"),
    [
        (None, "over must name"),
        ({"mas": [1]}, "Did you mean 'mass'"),
        ({"mass": [1, -1]}, "mass must be positive"),
        ({"mass": []}, "at least one value"),
        ({"mass": [np.nan]}, "finite"),
        ({"mass": np.ones(10**4), "c": np.ones(10**4)}, "over the limit"),
    ],
)
def test_bad_grids_are_named(two_balls, over, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.sweep(two_balls, APART, over)


@pytest.mark.parametrize("ends", [(0.1, 30), (0, 1e6)])
def test_the_best_friction_damps_the_slowest_mode_critically(ends):
    tuned = dy.tune(dy.heavy_ball(VALLEY, mass=1, friction=1), [0, 0], over={"friction": ends})
    assert tuned.params == pytest.approx({"friction": 2}, rel=1e-6)
    assert tuned.rate == pytest.approx(1, rel=1e-6)


@pytest.mark.parametrize("root", [10, 100])
def test_the_best_momentum_is_polyaks(root):
    """For the root 10 of the condition number: the step 4/121, beta (9/11)² and the radius 9/11."""
    system = dy.momentum(f"(x^2 + {root**2}*y^2)/2", 1e-5, 0.5)
    tuned, radius = dy.tune(system, [0, 0], {"step": (0, 1), "beta": (0, 1)}), (root - 1) / (root + 1)
    assert tuned.params == pytest.approx({"step": 4 / (root + 1) ** 2, "beta": radius**2}, rel=1e-6)
    assert tuned.spectral_radius == pytest.approx(radius, rel=1e-6)
    assert tuned.system.params["beta"] == tuned.params["beta"]


def test_the_best_step_of_gradient_descent():
    tuned = dy.tune(dy.gradient_descent(VALLEY, 1), [0, 0], {"step": (1e-8, 1e3)})
    assert tuned.params["step"] == pytest.approx(2 / 101)
    assert tuned.spectral_radius == pytest.approx(99 / 101)


def test_tuning_follows_an_equilibrium_that_moves():
    system = dy.Flow({"x": "a*(4 - a) - x^2"}, {"a": 1})
    tuned = dy.tune(system, [3**0.5], {"a": (0.5, 9)})
    assert tuned.rate == pytest.approx(4) and tuned.stability.points.item() == pytest.approx(2)
    assert np.isnan(tuned.scores[tuned.tried[:, 0] > 4]).all()


def test_tuning_says_when_the_range_or_the_equilibrium_is_poor():
    assert "end of its range" in repr(dy.tune(dy.gradient_flow(VALLEY), [0, 0], {"gain": (1, 2)}))
    assert "No values" in dy.tune(dy.gradient_flow("-x^2"), [0], {"gain": (1, 2)}).message


def test_one_call_finds_a_mass_that_works(two_balls):
    tuned = dy.tune(two_balls, APART, {"mass": (0.5, 8)}, goal="share", until=60)
    assert 5.6 <= tuned.params["mass"] <= 5.9 and tuned.share == 1
    np.testing.assert_allclose(dy.simulate(tuned.system, APART).points, 4, atol=1e-5)


def test_the_share_is_that_of_an_ensemble(two_balls):
    starts = np.random.default_rng(0).uniform(2, 6, (30, 2, 1))
    tuned = dy.tune(two_balls, starts, {"mass": (0.5, 2)}, goal="share", samples=8)
    ends = dy.ensemble(tuned.system, starts).points
    assert 0 < tuned.share == (np.abs(ends - 4) < 1e-4).all(axis=(1, 2)).mean() == tuned.scores.max()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"over": {"mass": (5, 1)}}, "reversed"),
        ({"over": {"mass": (-1, 1)}}, "mass must be positive"),
        ({"over": {"mass": (1, 1)}}, "needs a range"),
        ({"at": None}, "at must be"),
        ({"goal": "speed"}, "Unknown goal"),
        ({"until": 5}, "makes no runs"),
        ({"goal": "share", "over": {"c": (1, 2)}}, "would move the best minimum"),
    ],
)
def test_bad_tunings_are_named(two_balls, options, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.tune(two_balls, **{"at": [[4], [4]], "over": {"mass": (1, 2)}} | options)


def test_a_sweep_shows_the_cycle_and_not_one_of_its_phases():
    logistic = dy.Map({"x": "r*x*(1 - x)"}, {"r": None})
    visited = dy.sweep(logistic, [0.3], {"r": [2.8, 3.2, 3.5, 5]}, until=1000).recurring[:, :, 0, 0]
    assert np.isnan(visited[[0, 3]]).all() and len(np.unique(visited[2].round(6))) == 4
    np.testing.assert_allclose(np.unique(visited[1].round(9)), np.sort(np.roots([3.2**2, -3.2 * 4.2, 4.2])))
    hopf = dy.Flow({"x": "a*x - y - x*(x^2 + y^2)", "y": "x + a*y - y*(x^2 + y^2)"}, {"a": 1})
    visited = dy.sweep(hopf, [0.1, 0], {"a": [1, 4]}, until=100).recurring
    np.testing.assert_allclose(np.abs(visited).max(axis=(1, 2, 3)), [1, 2], rtol=0.01)
    assert np.isnan(dy.sweep(dy.Flow({"x": "a"}, {"a": 1}), [0], {"a": [1]}, 10).recurring).all()


def test_a_constant_in_the_objective_does_not_change_the_share(wavy):
    def tuned(constant):
        problem = dy.Problem(f"0.2*(x-4)^2 + 3 - 2*cos(2*pi*x) + {constant}", bounds=[(-2, 10)])
        return dy.tune(
            dy.gradient_descent(problem, 0.01), over={"step": (0.001, 0.02)}, goal="share", samples=8
        )

    shifted = tuned(1e7)
    assert shifted.share == tuned(0).share == pytest.approx(0.08, abs=0.01)
    assert shifted.stability.points.item() == pytest.approx(4)


def test_the_share_of_a_search(wavy):
    starts = [[-1], [1.2], [7], [9]]
    tuned = dy.tune(dy.nelder_mead(wavy), starts, {"size": (0.01, 4)}, goal="share", samples=8)
    reached = [abs(dy.simulate(tuned.system, start).x.item() - 4) < 0.01 for start in starts]
    assert tuned.scores[0] == 0 < tuned.share == np.mean(reached)
    with pytest.raises(dy.InputError, match="is a search"):
        dy.tune(dy.nelder_mead(wavy), [4], {"size": (0.01, 4)})
