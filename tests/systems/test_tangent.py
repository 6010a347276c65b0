"""The tangent system against closed forms."""

import numpy as np
import pytest
from scipy.linalg import expm

import dynopt as dy
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.systems.dynamics.tangent import tangent_of


def settings(system):
    return settings_for(system.core, RunOptions(until=1, rtol=1e-10, atol=1e-12, engine="numpy"))


def test_a_linear_flow_carries_the_identity_to_its_exponential():
    flow = dy.Flow({"x": "v", "v": "-k*x - v/2"}, params={"k": 3})
    times = np.array([0.5, 2.0])
    states, frames = tangent_of(flow, "this").carry(np.array([[1.0, 0], [0, 1]]), 0.0, times, settings(flow))
    exact = [expm(t * np.array([[0, 1], [-3, -0.5]])) for t in times]
    assert frames == pytest.approx(np.array(exact), abs=1e-8)
    assert states == pytest.approx(np.array([exact[0][:, 0], exact[1][:, 1]]), abs=1e-8)


def test_a_forced_flow_gives_derivatives_by_its_parameters():
    flow = dy.Flow({"x": "a*t*x"}, params={"a": 0.3})
    tangent = tangent_of(flow, "this", parameters=["a"])
    _, frames = tangent.carry(np.array([[2.0]]), 1.0, 2.0, settings(flow), params=np.array([0.4]))
    assert frames[0, 0] == pytest.approx([np.exp(0.6), 2 * 1.5 * np.exp(0.6)], rel=1e-8)


def test_the_tangent_of_a_map_is_a_map():
    tangent = tangent_of(dy.Map({"x": "r*x^2"}, params={"r": 2}), "this", parameters=["r"])
    run = dy.simulate(tangent.system, tangent.join(np.array([[0.7]]))[0], until=2, engine="numpy")
    assert run.states[-1] == pytest.approx([8 * 0.7**4, 32 * 0.7**3, 12 * 0.7**4])  # r³x⁴


def test_a_run_that_falls_short_is_nan_and_a_jump_is_refused():
    flow = dy.Flow({"x": "x^2"})
    states, frames = tangent_of(flow, "this").carry(np.array([[0.1], [1.0]]), 0.0, 2.0, settings(flow))
    assert states[0] == pytest.approx(0.125)
    assert np.isnan(frames[1]).all()
    with pytest.raises(dy.InputError, match="this needs continuous equations"):
        tangent_of(dy.Flow({"x": "-sign(x)"}), "this")
