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


def test_predicted_and_measured_rates_agree():
    systems = [
        dy.gradient_flow(VALLEY),
        dy.heavy_ball(VALLEY, 1, 1),
        dy.gradient_descent(VALLEY, 0.01),
        dy.momentum(VALLEY, 0.01, 0.81),
        dy.gradient_flow(dy.symmetric(VALLEY)),
    ]
    compared = dy.compare(systems, [1, 1])
    assert list(compared) == [
        "gradient_flow",
        "heavy_ball",
        "gradient_descent",
        "momentum",
        "gradient_flow_2",
    ]
    np.testing.assert_allclose(compared.rates, [1, 0.5, -np.log(0.99), -np.log(0.9), 0.5], rtol=1e-6)
    np.testing.assert_allclose(compared.measured_rates, compared.rates, rtol=0.1)
    assert all(curve[0, 1] == 50.5 and curve[-1, 1] < 1e-12 for curve in compared.curves)


def test_searches_and_failures_sit_in_one_table():
    systems = {"<b>simplex</b>": dy.nelder_mead(VALLEY), "too long": dy.gradient_descent(VALLEY, 1)}
    compared = dy.compare(systems, {"x": 1, "y": 1}, until={"too long": 100})
    assert compared.table()["status"] == ["converged", "diverged"] and np.isnan(compared.rates[1])
    assert compared["<b>simplex</b>"].nfev == dy.simulate(systems["<b>simplex</b>"], [1, 1]).nfev
    assert "&lt;b&gt;simplex" in compared._repr_html_()


@pytest.mark.parametrize(
    ("systems", "until", "cause"),
    [
        ([], None, "list of systems"),
        ([dy.gradient_flow(VALLEY), dy.gradient_flow("x^2 + y^2")], None, "one problem"),
        ([LOGISTIC], None, "no objective"),
        ([dy.gradient_flow(VALLEY)], {"gradient_flaw": 1}, "Did you mean"),
        ([dy.gradient_descent(VALLEY, 0.01)], 2.5, "gradient_descent: until"),
    ],
)
def test_bad_comparisons_are_named(systems, until, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.compare(systems, [1, 1], until)
