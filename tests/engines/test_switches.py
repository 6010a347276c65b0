"""Jumps, kinks and pulses in time, dry friction, and rest in a system that depends on time."""

import math

import numpy as np
import pytest

import dynopt as dy
from dynopt.engines.settings import has_compiler

ROOT_PI = math.sqrt(math.pi)


@pytest.mark.parametrize(
    ("rate", "start", "until", "end"),
    [
        ("piecewise(1, 10 < t < 11, 0)", 0, 100, 1),
        ("-x + piecewise(20, 1 < t < 1.05, 0)", 1, 2, math.exp(-2) + 20 * (math.exp(-0.95) - math.exp(-1))),
        ("piecewise(1, mod(t, 24) < 1, 0)", 0, 240, 10),
        ("4*abs(0.5 - mod(t - 0.25, 1)) - 1", 10, 2 * math.pi, 10.25 - 2 * (6.5 - 2 * math.pi) ** 2),
        ("heaviside(t - 500) - heaviside(t - 500.001)", 0, 1e4, 1e-3),
        ("max(0, 1 - abs(t - 700))", 0, 1e4, 1),
        ("max(0, sin(t) - 0.999)", 0, 20, 6 * (math.sqrt(1 - 0.999**2) - 0.999 * math.acos(0.999))),
        ("piecewise(1, mod(floor(t), 7) == 3, 0)", 0, 30, 4),
        ("piecewise(1, t^2 - 100*t + 2499.99 < 0, 0)", 0, 1000, 0.2),
        ("piecewise(sqrt(t - 30), 30 < t < 31, 0)", 0, 100, 2 / 3),
        ("piecewise(1e6, 1e-5 < t < 1.1e-5, 0)", 0, 1, 1),
        ("exp(-(t - 200)^2)", 0, 400, ROOT_PI),
        ("(t - 200)^2*exp(-(t - 200)^2)", 0, 400, ROOT_PI / 2),
        ("x*exp(-(t - 2e5)^2)", 1, 1e6, math.exp(ROOT_PI)),
        ("cos(t) + exp(-1e6*(t - 5.3)^2)", 0, 2 * math.pi, ROOT_PI / 1e3),
        ("tanh(50*(t - 300)) - tanh(50*(t - 301))", 0, 1000, 2),
        ("1/cosh(t - 300)^2", 0, 600, 2),
        ("1/(1 + (t - 300)^8)", 0, 600, math.pi / 4 / math.sin(math.pi / 8)),
        ("exp(-100*(mod(t, 50) - 25)^2)", 0, 200, 0.4 * ROOT_PI),
        ("sin(t/100)^1000", 0, 300 * math.pi, 300 * math.pi * math.comb(1000, 500) / 2**1000),
    ],
)
def test_no_switch_or_pulse_is_stepped_over(rate, start, until, end):
    run = dy.simulate(dy.Flow({"x": rate}), [start], until)
    assert (run.t[-1], run.x[0]) == (until, pytest.approx(end, rel=1e-6))
    assert len(run.t) < 2000


def test_switches_and_pulses_move_with_a_parameter(engine):
    flow = dy.Flow({"x": "piecewise(1, a < t < 1.01*a, 0)", "y": "exp(-100*(t - a)^2)"}, {"a": 1})
    values = np.array([3.0, 17, 40, 90])
    ends = dy.sweep(flow, [0, 0], {"a": values}, 100, engine=engine, band=None).points[:, 0]
    np.testing.assert_allclose(ends, np.column_stack([values / 100, 0 * values + ROOT_PI / 10]), rtol=1e-6)


def test_a_switch_in_a_stiff_flow_in_samples_and_in_backward_time(engine):
    flow = dy.Flow({"x": "-1e6*(x - piecewise(1, 10 < t < 11, 0))", "y": "x"})
    run = dy.simulate(flow, [1e-3, 0], t_eval=[5, 10.5, 20], engine=engine, rtol=1e-6)
    assert run["y"] == pytest.approx([0, 0.5, 1], abs=1e-5)
    pulse = dy.Flow({"x": "piecewise(1, -11 < t < -10, 0) + exp(-(t + 50)^2)"})
    assert dy.simulate(pulse, [0], -100, engine=engine).x == pytest.approx([-1 - ROOT_PI])


@pytest.mark.parametrize(
    ("rate", "start", "end"),
    [
        ("-x + tanh(t - 500)", -1, 1),
        ("-x + heaviside(t - 1e4)", 0, 1),
        ("exp(-(t - 200)^2)", 0, ROOT_PI),
        ("piecewise(1, 10 < t < 11, 0)", 0, 1),
        ("-x + t*exp(-t)", 0, 0),
        ("-x + t/(t + 1)", 0, 1),
        ("-(x - 1)/sqrt(t + 1)", 0, 1),
        ("-t*(x - 1)", 0, 1),
        ("tanh(t - 30)*x - x^3", 0.5, 1),
    ],
)
def test_rest_is_for_all_later_times(rate, start, end):
    run = dy.simulate(dy.Flow({"x": rate}), [start])
    assert (run.status, run.x[0]) == ("converged", pytest.approx(end, abs=1e-6))


def test_what_is_kicked_again_is_not_at_rest(engine):
    kicked = dy.Map({"x": "0.5*x + heaviside(mod(t, 20) - 18.5)"})
    assert dy.simulate(kicked, [0], engine=engine, max_steps=300).status == "unsettled"
    assert dy.simulate(dy.Flow({"x": "-x + exp(-(t - 900)^2)"}), [0], 50, engine=engine).status == "unsettled"


def test_schedules_still_converge(engine):
    for system in (
        dy.nesterov("(x - 1)^2", 0.1),
        dy.nesterov_flow("(x - 1)^2", 12),
        dy.Map({"x": "x - (x - 1)/sqrt(t + 2)"}),
    ):
        run = dy.simulate(system, [3], engine=engine)
        assert (run.status, run.x[0]) == ("converged", pytest.approx(1, abs=1e-6))


@pytest.mark.parametrize(("start", "until", "end"), [(0.05, 1e9, 0.05), (0.25, None, -0.05)])
def test_dry_friction_sticks(engine, start, until, end):
    run = dy.simulate(dy.Flow({"x": "v", "v": "-x - 0.1*sign(v)"}), [start, 0], until, engine=engine)
    assert run.status == "converged"
    assert run.x == pytest.approx([end, 0], abs=1e-7)


@pytest.mark.parametrize("friction", ["0.1*v/abs(v)", "piecewise(0.1, v > 0, -0.1, v < 0, 0)"])
def test_friction_sticks_however_it_is_written(friction):
    run = dy.simulate(dy.Flow({"x": "v", "v": f"-x - {friction}"}), [0.25, 0], 1e6)
    assert (run.status, run.x[0]) == ("converged", pytest.approx(-0.05, abs=1e-7))


@pytest.mark.parametrize(
    ("window", "total"), [("10 < x < 11", 1), ("abs(x - 50) < 0.5", 1), ("mod(x, 24) < 1", 5)]
)
def test_a_window_in_a_state_is_not_stepped_over(window, total):
    run = dy.simulate(dy.Flow({"x": "1", "u": f"piecewise(1, {window}, 0)"}), [0, 0], 100)
    assert run["u"][-1] == pytest.approx(total, rel=1e-5)


def test_rest_at_a_negative_time():
    assert dy.simulate(dy.Flow({"x": "-x*(2 + sin(t))"}), [1], 40, t0=-500).status == "converged"
    assert dy.simulate(dy.Flow({"x": "exp(-t^2) - x"}), [1], 40, t0=-500).status == "unsettled"


def test_a_block_sticks_to_a_belt_until_the_spring_pulls_it_off():
    belt = dy.Flow({"x": "v", "v": "-x - piecewise(1, v > 0.1, -1)"})
    run = dy.simulate(
        belt, [0, 0.1], t_eval=[9, 10 + math.pi / 2], engine="compiled" if has_compiler() else "scipy"
    )
    assert run["x"] == pytest.approx([0.9, 1.1], rel=1e-5)
