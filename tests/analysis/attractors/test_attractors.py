"""Attractors against closed forms and published systems."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import dynopt as dy

LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 4}, bounds=[(0, 1)])
LORENZ = dy.Flow({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, {"r": 28})
HOPF = {"x": "x*(1 - x^2 - y^2) - y", "y": "y*(1 - x^2 - y^2) + x"}


def kinds(found):
    return sorted(item.kind for item in found)


def test_a_cycle_has_its_period_its_states_and_its_exponents():
    (cycle,) = dy.attractors(dy.Flow(HOPF), [(-2, 2)] * 2, 50, seed=0)
    assert (cycle.kind, cycle.fraction) == ("cycle", 1) and 0 < cycle.error < 0.03
    assert cycle.period == pytest.approx(2 * np.pi)
    assert cycle.exponents == pytest.approx([0, -2], abs=1e-5)
    np.testing.assert_allclose(np.linalg.norm(cycle.states, axis=1), 1, atol=1e-6)


def test_chaos_with_the_exponent_ln_2_and_the_starts_that_escape():
    found = dy.attractors(LOGISTIC, {"x": (-1, 1)}, 256, seed=0)
    assert kinds(found) == ["chaos"]
    assert found[0].exponents == pytest.approx([np.log(2)], abs=0.01)
    assert (found[0].fraction, found.diverged, found.unclassified) == pytest.approx((0.5, 0.5, 0), abs=0.01)
    assert (found.starts[found.labels == 0] > 0).all()


def test_a_map_has_a_torus():
    """A rotation by the golden angle, with the unit circle attracting."""
    grow = "(1.25 - (x^2 + y^2)/4)"
    turn = dy.Map(
        {"x": f"{grow}*(x*cos(a) - y*sin(a))", "y": f"{grow}*(x*sin(a) + y*cos(a))"}, {"a": 2.39996323}
    )
    (torus,) = dy.attractors(turn, [(-1, 1)] * 2, 50, seed=0)
    assert (torus.kind, torus.fraction) == ("torus", 1)
    assert torus.exponents == pytest.approx([0, np.log(0.5)], abs=1e-3)


def test_chaos_in_lorenzs_flow():
    (chaos,) = dy.attractors(LORENZ, [(-20, 20), (-20, 20), (0, 40)], 50, seed=0)
    assert (chaos.kind, chaos.fraction) == ("chaos", 1)
    assert chaos.exponents == pytest.approx([0.906, 0, -14.57], abs=0.05)


def test_transient_chaos_is_no_attractor():
    """Just past its crisis at r = 4, the logistic map keeps a run for about 100,000 steps."""
    found = dy.attractors(LOGISTIC, samples=50, params={"r": 4 + 4e-9}, seed=0)
    assert not len(found) and found.diverged > 0.8


def test_a_periodic_window_is_not_taken_for_chaos():
    """A run wanders over the whole interval for thousands of steps before it falls on the cycle."""
    assert [item.period for item in dy.attractors(LOGISTIC, params={"r": 3.99027}, seed=0)] == [5]


@pytest.mark.parametrize("rate", ["-x", "-x - 1e-7*v", "-sin(x)"])
def test_what_keeps_or_slowly_loses_its_energy_is_unclassified(rate):
    found = dy.attractors(dy.Flow({"x": "v", "v": rate}), [(-1, 1)] * 2, 8, seed=0, max_steps=1000)
    assert not len(found) and found.unclassified == 1


def test_a_forced_oscillator_has_two_responses():
    flow = dy.Flow({"x": "v", "v": "x - x^3 - v/2 + cos(t)/10"})
    found = dy.attractors(flow, [(-2, 2)] * 2, 64, seed=0)
    assert [item.period for item in found] == pytest.approx([2 * np.pi] * 2)
    assert found[0].mean[0] == pytest.approx(-found[1].mean[0])
    assert found[0].exponents.sum() == pytest.approx(-0.5)


def test_a_pendulum_that_goes_round_is_on_a_cycle():
    found = dy.attractors(dy.Flow({"x": "2 - sin(x)"}), {"x": (0, 20)}, 20, seed=0)
    assert [item.period for item in found] == pytest.approx([2 * np.pi / np.sqrt(3)])


def test_a_neuron_that_is_reset_has_a_cycle():
    neuron = dy.Flow({"v": "2 - v"}, events=[dy.Event("v > 1", then={"v": 0})])
    found = dy.attractors(neuron, {"v": (0, 0.9)}, 20, seed=0)
    assert [item.period for item in found] == pytest.approx([np.log(2)])
    assert dy.orbit_diagram(
        dy.Flow({"v": "a - v"}, {"a": 2}, events=[dy.Event("v > 1", then={"v": 0})]),
        [0],
        {"a": [2]},
        transient=5,
    ).points[0] == pytest.approx([1])


def test_the_seed_and_not_the_workers_fixes_the_result():
    descent = dy.gradient_descent("x^4/4 - x^2/2", 1.1)
    first = dy.attractors(descent, {"x": (-2, 2)}, 200, seed=3)
    with ThreadPoolExecutor(2) as pool:
        second = dy.attractors(descent, {"x": (-2, 2)}, 200, seed=3, executor=pool, engine="numpy")
    np.testing.assert_array_equal(first.labels, second.labels)


def test_the_results_print_tabulate_and_save(tmp_path):
    found = dy.attractors(LOGISTIC, params={"r": 3.2}, seed=0)
    diagram = dy.orbit_diagram(LOGISTIC, [0.3], {"r": [2.5, 3.2, 3.9, 4.5]}, transient=500)
    for result in (found, found[0], diagram, dy.basins(LOGISTIC, params={"r": 3.2})):
        dy.save(result, tmp_path / "result.npz")
        loaded = dy.load(tmp_path / "result.npz")
        assert repr(loaded) == repr(result)
        np.testing.assert_equal(loaded.table(), result.table())
        assert len({len(column) for column in result.table().values()}) == 1


def test_the_orbit_diagram_of_the_logistic_map():
    found = dy.orbit_diagram(LOGISTIC, [0.3], {"r": [2.5, 3.2, 3.5, 3.56, 3.83, 3.9, 4.5]})
    assert found.periods.tolist() == [1, 2, 4, 8, 3, 0, 0]
    assert np.sort(found.points[1]) == pytest.approx((4.2 + np.sqrt(0.2 * 4.2) * np.array([-1, 1])) / 6.4)
    assert len(found.points[5]) > 100 and not len(found.points[6]) and found.status[6] == "diverged"


def test_an_angle_is_kept_to_the_turn_of_the_box_among_many_starts():
    driven = dy.Flow({"x": "v", "v": "2 - sin(x) - v"})
    (cycle,) = dy.attractors(driven, {"x": (-np.pi, np.pi), "v": (-1, 1)}, 1100, seed=0)
    assert np.abs(cycle.states[:, 0]).max() < np.pi + 0.05


def test_the_maxima_of_a_flow_are_accurate_wherever_its_steps_fall():
    hopf = dy.Flow({name: rate.replace("1 -", "a -") for name, rate in HOPF.items()}, {"a": 1})
    squares = np.linspace(0.15, 0.5, 30)
    found = dy.orbit_diagram(hopf, [1, 1], {"a": squares}, state="y", transient=100)
    assert np.concatenate(found.points) == pytest.approx(np.sqrt(squares), abs=2e-7)


def test_the_orbit_diagram_of_a_flow_holds_its_maxima():
    hopf = dy.Flow({name: rate.replace("1 -", "a -") for name, rate in HOPF.items()}, {"a": 1})
    found = dy.orbit_diagram(hopf, [1, 1], {"a": [-1, 0.25, 4]}, state="y", transient=60)
    assert np.concatenate(found.points) == pytest.approx([0, 0.5, 2], abs=1e-7)
    assert found.periods.tolist() == [0, 1, 1]
    rossler = dy.Flow({"x": "-y - z", "y": "x + y/5", "z": "0.2 + z*(x - c)"}, {"c": 3})
    assert dy.orbit_diagram(
        rossler, [1, 1, 0], {"c": [2.5, 3.5, 4, 5.7]}, transient=600
    ).periods.tolist() == [1, 2, 4, 0]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: dy.attractors(LORENZ), "needs a box"),
        (lambda: dy.attractors(LOGISTIC, samples=0), "samples"),
        (lambda: dy.attractors(LOGISTIC, {"y": (0, 1)}), "no state"),
        (lambda: dy.orbit_diagram(LOGISTIC, [0.3], {"q": [1]}), "Unknown parameter"),
        (lambda: dy.orbit_diagram(LOGISTIC, [0.3], {"r": 3}), "list of values"),
        (lambda: dy.orbit_diagram(LOGISTIC, [0.3], [3]), "one parameter"),
        (lambda: dy.orbit_diagram(dy.gradient_descent("x^2", 1), [1], {"step": [-1]}), "step"),
        (lambda: dy.orbit_diagram(dy.nelder_mead(dy.Problem("x^2")), [1], {"size": [1]}), "flow or map"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(dy.InputError, match=words):
        call()
