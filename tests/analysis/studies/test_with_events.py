"""Each analysis takes a system's events into account, or says why it cannot."""

import numpy as np
import pytest

import dynopt as dy


def decay(when, **effect):
    return dy.Flow({"x": "-k*x"}, {"k": 1}, events=[dy.Event(when, **effect)])


@pytest.mark.parametrize("when", ["x < 0", "x == 0", "mod(t, 24) > 23", "x^2 > 0"])
def test_a_reset_at_the_equilibrium_leaves_no_verdict(when):
    flow = decay(when, then={"x": "x + 1"})
    found = dy.stability(flow, [0])
    assert (found.stable, found.kind, found.rate) == (None, "event", None)
    assert dy.equilibria(flow, [(-1, 1)]).counts == {"event": 1}
    with pytest.raises(dy.InputError, match="reset"):
        dy.tune(flow, [0], {"k": (1, 2)})


@pytest.mark.parametrize(
    "flow", [decay("x > 2", then={"x": 1}), decay("x < 2", then={"x": 1}), decay("x < 0")]
)
def test_other_events_leave_the_verdict(flow):
    assert dy.stability(flow, [0]).rate == 1 and dy.stability(flow, [0]).stable


def test_the_fixed_points_of_a_map_with_resets_are_refused():
    with pytest.raises(dy.InputError, match="resets may add"):
        dy.equilibria(dy.Map({"x": "x + 1"}, events=[dy.Event("x > 0.5", then={"x": 0})]), [(-1, 1)])


def test_a_sweep_gives_times_of_arrival():
    flow = dy.Flow({"x": "-k*x"}, {"k": 1})
    swept = dy.sweep(flow, [1], {"k": [1, 2]}, until="x < 0.01", engine="numpy")
    np.testing.assert_allclose(swept.t, np.log(100) / [1, 2], rtol=1e-6)
    assert (swept.reason == "event").all() and np.isnan(swept.settling_time).all()
    with pytest.raises(dy.InputError, match="forward"):
        dy.sweep(flow, [1], {"k": [1]}, until=-1)


def test_a_sweep_shows_a_cycle_of_resets():
    swept = dy.sweep(decay("x < 0.01", then={"x": 1}), [1], {"k": [1]}, until=202, engine="numpy")
    assert np.isnan(swept.rate).all() and 0.01 <= swept.recurring.min() < 0.1 < swept.recurring.max() <= 1
