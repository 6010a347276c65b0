"""Taylor's scheme in the compiled engine: its rule for each operation, and where a series misleads."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import dynopt as dy
from dynopt.engines.steppers.segment import Scheme

pytest.importorskip("llvmlite")
TIGHT = {"rtol": 1e-12, "atol": 1e-14, "engine": "compiled"}


@pytest.fixture
def schemes(monkeypatch):
    """Those that the compiled engine takes during a test."""
    from dynopt.engines.steppers.compiled import engine

    taken, plan_for = set(), engine.plan_for

    def noted(*args):
        taken.add((plan := plan_for(*args)).scheme)
        return plan

    monkeypatch.setattr(engine, "plan_for", noted)
    return taken


@pytest.mark.parametrize(
    "rate",
    [
        "sin(3u)*cos(u) - tan(u)",
        "exp(-u^2)/(1 + u) + expm1(u)",
        "log(u) + log1p(u^3) - sqrt(u)",
        "u^2.3 + u^u - 2^u + u^-1.5",
        "asin(u) - 2*acos(u) + atan(3u)",
        "sinh(u) + 1/cosh(u) - tanh(2u)",
        "asinh(u) + acosh(1 + u) + atanh(u)",
        "sigmoid(4u) + erf(u) - 3*erfc(2u)",
    ],
)
def test_a_series_integrates_as_quadrature_does(rate, schemes):
    flow = dy.Flow({"x": rate, "u": "u*(1 - u)"})
    fun, _ = flow.lambdify()
    exact = quad(lambda t: fun(t, [0, 1 / (1 + 4 * math.exp(-t))])[0], 0, 3, epsabs=1e-13, epsrel=1e-13)[0]
    run = dy.simulate(flow, [0, 0.2], 3, **TIGHT)
    assert run.x[0] == pytest.approx(exact, abs=1e-11)
    assert schemes == {Scheme.TAYLOR}  # a wrong rule would fail its step, and DOP853 would hide that


def test_the_work_grows_slowly_with_the_accuracy(two_balls):
    loose, tight = (dy.simulate(two_balls, [0, 10], 40, rtol=r, atol=r).nfev for r in (1e-6, 1e-12))
    assert tight < 2.5 * loose  # at a fixed order of eight it would be 5.6 times


def test_a_path_has_points_inside_the_long_steps():
    run = dy.simulate(dy.Flow({"x": "-y", "y": "x"}), [1, 0], 50, **TIGHT)
    assert np.diff(run.t).max() < 1
    np.testing.assert_allclose(run.states, np.column_stack([np.cos(run.t), np.sin(run.t)]), atol=1e-11)


@pytest.mark.parametrize(
    ("bump", "area"),
    [("exp(-x^2)", math.sqrt(math.pi)), ("1/cosh(x)^2", 2), ("1/(1 + x^2)^6", 63 * math.pi / 256)],
)
def test_no_step_leaps_over_a_distant_bump(bump, area):
    starts = np.column_stack([-np.geomspace(30, 300, 40), np.zeros(40)])
    ends = dy.ensemble(dy.Flow({"x": "1", "y": bump}), starts, 1000, engine="compiled")
    np.testing.assert_allclose(ends["y"], area, rtol=1e-6)


def test_a_run_goes_on_where_it_has_no_series(schemes):
    run = dy.simulate(dy.Flow({"x": "1", "y": "x^1.5"}), [0, 0], 4, **TIGHT)
    assert run.x[1] == pytest.approx(4**2.5 / 2.5, rel=1e-10)
    assert schemes == {Scheme.TAYLOR, Scheme.EXPLICIT}


def test_a_series_that_vanishes_at_the_start_is_not_believed():
    run = dy.simulate(dy.Flow({"x": "1", "y": "31*x^30"}), [0, 0], 1.5, engine="compiled")
    assert run.x[1] == pytest.approx(1.5**31, rel=1e-7)


def test_a_root_of_a_square_has_its_kink():
    run = dy.simulate(dy.Flow({"x": "1", "y": "sqrt(x^2 + 0*y)"}), [-1, 0], 3, engine="compiled")
    assert run.x[1] == pytest.approx(2.5, rel=1e-6)


def test_a_kinked_flow_takes_stages(schemes):
    dy.simulate(dy.Flow({"x": "v", "v": "-x - 9*max(x - 0.99, 0)"}), [0, 1], 3, **TIGHT)
    assert schemes == {Scheme.EXPLICIT}


def test_a_motion_below_the_tolerance_keeps_its_sign_beside_a_pole():
    """After a restart the friction is 3/age. A step as long as the age would set off the next restart."""
    restart = dy.Event("x*v > 0", then={"v": 0, "age": 0.001})
    flow = dy.Flow({"x": "v", "v": "-3*v/age - x", "age": "1"}, events=[restart])
    run = dy.simulate(flow, [1, 0, 0.001], 60, engine="compiled", atol=1e-9, max_steps=2000)
    assert run.t[-1] == 60
    assert np.diff(run.events[0].t).min() > 1


@pytest.mark.parametrize("place", [0.3, 1e6])
@pytest.mark.parametrize(("rate", "area"), [("(x - c)^100", 2 / 101), ("((x - c)^2)^1.3", 2 / 3.6)])
def test_a_run_passes_the_zero_of_a_base(place, rate, area):
    flow = dy.Flow({"x": "1", "y": rate}, {"c": place})
    run = dy.simulate(flow, [place - 1, 0], 2, engine="compiled", max_steps=300)
    assert (run.t[-1], run.x[1]) == (2, pytest.approx(area, rel=1e-5))
