import numpy as np
import pytest

import dynopt as dy

LOGISTIC = dy.Map({"x": "r*x*(1 - x)"}, {"r": 4})
VALLEY = dy.Problem("(x^2 + 100*y^2)/2", bounds=[(-2, 2)] * 2)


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


def test_a_users_method_is_compared_like_a_built_in_one():
    own = dy.method("own", map={"x": "x - step*grad(x)"}, params={"step": None})
    compared = dy.compare([own(VALLEY, step=0.01), dy.gradient_descent(VALLEY, 0.01)], [1, 1], until=2000)
    assert compared.rates == pytest.approx([-np.log(0.99)] * 2) and "per" not in compared.table()
    np.testing.assert_allclose(*compared.curves)


def test_the_table_says_which_runs_count_time():
    compared = dy.compare([dy.gradient_flow(VALLEY), dy.gradient_descent(VALLEY, 0.01)], [1, 1], until=5)
    assert compared.table()["per"] == ("time", "step")
