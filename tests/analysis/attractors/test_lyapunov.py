import numpy as np
import pytest

import dynopt as dy

LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 4})
VALLEY = dy.Problem("(x^2 + 100*y^2)/2", bounds=[(-2, 2)] * 2)


def test_the_logistic_map_gives_ln_2():
    assert dy.lyapunov(LOGISTIC, [0.3]).exponents == pytest.approx([np.log(2)], abs=1e-3)


def test_a_cycle_of_period_two_gives_half_the_logarithm_of_its_multiplier():
    found = dy.lyapunov(LOGISTIC, [0.3], 2000, params={"r": 3.2})
    assert found.exponents == pytest.approx([np.log(4 + 2 * 3.2 - 3.2**2) / 2])


def test_the_lorenz_spectrum():
    lorenz = dy.Flow({"x": "10*(y - x)", "y": "x*(28 - z) - y", "z": "x*y - 8/3*z"})
    found = dy.lyapunov(lorenz, [1, 1, 1], 1000, rtol=1e-7)
    assert found.exponents == pytest.approx([0.906, 0, -14.57], abs=0.03)
    assert found.exponents.sum() == pytest.approx(-41 / 3, abs=1e-4)
    assert found.dimension == pytest.approx(2.06, abs=0.01)


def test_the_henon_spectrum():
    found = dy.lyapunov(dy.Map({"x": "1 - 1.4*x^2 + y", "y": "0.3*x"}), [0, 0], 20_000)
    assert found.exponents[0] == pytest.approx(0.419, abs=0.01)
    assert found.exponents.sum() == pytest.approx(np.log(0.3))


def test_a_limit_cycle_has_a_zero_exponent_within_its_error():
    found = dy.lyapunov(dy.Flow({"x": "y", "y": "(1 - x^2)*y - x"}), [1, 1], 200)
    assert abs(found.exponents[0]) < found.errors[0] and found.dimension == 1


def test_a_forced_flow_has_no_exponent_for_its_clock():
    assert dy.lyapunov(dy.Flow({"x": "sin(t) - 2*x"}), [1], 40).exponents == pytest.approx([-2])


def test_a_run_that_comes_to_rest_gives_the_eigenvalues():
    found = dy.lyapunov(dy.gradient_flow(VALLEY), [1, 1])
    assert found.exponents == pytest.approx([-1, -100]) and found.dimension == 0


def test_a_run_that_diverges_has_no_exponents():
    found = dy.lyapunov(LOGISTIC, [2])
    assert found.status == "diverged" and np.isnan(found.exponents).all() and "diverged" in repr(found)


def test_slow_time_is_no_obstacle():
    slow = dy.gradient_flow("1e-8*x^2")
    assert dy.lyapunov(slow, [1], 1e9).exponents == pytest.approx([-2e-8])
    assert dy.lyapunov(slow, [1], 1e8).exponents == pytest.approx([-2e-8])
    assert dy.lyapunov(slow, [1]).exponents == pytest.approx([-2e-8])


@pytest.mark.parametrize(("text", "until"), [("x^2/2", None), ("x^2/2", 2000), ("-cos(x)", 2000)])
def test_a_lightly_damped_ball_has_the_dimension_zero(text, until):
    found = dy.lyapunov(dy.heavy_ball(text, 1, 0.002), [0.3], until)
    assert found.dimension == 0
    assert found.exponents.sum() == pytest.approx(-0.002, rel=1e-3)


def test_shear_is_not_taken_for_chaos():
    found = dy.lyapunov(dy.Flow({"x": "v", "v": "-sin(x)"}), [2, 0], 1000)
    assert (np.abs(found.exponents) < 3 * found.errors).all()
    assert found.dimension == 2


def test_the_errors_of_hyperchaos_cover_the_published_spectrum():
    """Sprott, Chaos and Time-Series Analysis. The last exponent wanders over hundreds of units of time."""
    flow = dy.Flow({"x": "-y - z", "y": "x + y/4 + w", "z": "3 + x*z", "w": "-z/2 + w/20"})
    found = dy.lyapunov(flow, [-10, -6, 0, 10], 2000)
    assert (np.abs(found.exponents - [0.112, 0.019, 0, -25.188]) < 3 * found.errors).all()


def test_a_stiff_flow_has_its_fast_exponent():
    found = dy.lyapunov(dy.Flow({"x": "cos(t) - x", "y": "1e5*(x - y)"}), [0, 0], 20)
    assert found.exponents == pytest.approx([-1, -1e5], rel=0.02)


def test_no_transient_means_none():
    found = dy.lyapunov(dy.Map({"x": "x^2"}), [1.5], 2, transient=0)
    assert found.exponents == pytest.approx([np.log(3 * 4.5) / 2])


def test_a_reset_is_refused_and_a_recorded_event_is_not():
    ball = {"x": "v", "v": "-x - v"}
    with pytest.raises(dy.InputError, match="events"):
        dy.lyapunov(dy.Flow(ball, events=[dy.Event("x < 0", then={"v": "-v"})]), [1, 0])
    assert dy.lyapunov(dy.Flow(ball, events=["x < 0"]), [1, 0]).exponents == pytest.approx([-0.5, -0.5])


def test_a_default_run_goes_on_until_weak_chaos_has_a_sign():
    pytest.importorskip("llvmlite")  # the other engines have too small a budget
    found = dy.lyapunov(dy.Flow({"x": "y", "y": "y*z - x", "z": "1 - y^2"}), [0, 5, 0])
    assert found.exponents[0] > 3 * found.errors[0]
    assert found.exponents[0] == pytest.approx(0.0138, abs=0.006)  # Sprott's, for Nosé and Hoover's flow
