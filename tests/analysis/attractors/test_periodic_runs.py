"""A run with no `until` that has become periodic stops, and no other does."""

import numpy as np
import pytest
from scipy.special import ellipk

import dynopt as dy
from dynopt.engines.recurrence import forcing_period


@pytest.mark.parametrize(
    ("system", "start", "period"),
    [
        (dy.Flow({"x": "y", "y": "(1 - x^2)*y - x"}), [1, 0], 6.6632868593),  # Hairer, Nørsett and Wanner
        (dy.Flow({"x": "y", "y": "-sin(x)"}), [2, 0], 4 * ellipk(np.sin(1) ** 2)),
        (dy.Flow({"x": "sin(2*t) + cos(3*t) - x"}), [1], 2 * np.pi),
        (dy.Flow({"x": "v", "v": "x - x^3 - 0.3*v + 0.28*cos(1.2*t)"}), [1, 0], 4 * np.pi / 1.2),
        (dy.Map({"x": "3.449*x*(1 - x)"}), [0.3], 2),  # it alternates, and so repeats best after 4 steps
        (dy.Map({"x": "3.83*x*(1 - x)"}), [0.3], 3),
        (dy.Map({"x": "x/2 + heaviside(mod(t, 20) - 18.5)"}), [0], 20),
        (dy.gradient_descent("x^2", 1), [1], 2),
    ],
)
def test_the_least_period_is_found(system, start, period):
    run = dy.simulate(system, start)
    assert (run.status, run.reason) == ("unsettled", "periodic")
    assert run.period == pytest.approx(period, rel=1e-6)


@pytest.mark.parametrize(
    ("system", "start"),
    [
        (dy.Flow({"x": "y", "y": "-x - 1e-4*y"}), [1, 0]),
        (dy.Flow({"x": "y", "y": "-x - 1e-9*y"}), [1, 0]),
        (dy.Flow({"x": "y", "y": "(1 - x^2)*y - x", "z": "-z/1e7"}), [1, 0, 1]),
        (dy.Flow({"x": "sin(t) + sin(sqrt(2)*t) - x"}), [0]),
        (dy.Map({"x": "-0.9999999*x"}), [1]),
        (dy.Map({"x": "3.9*x*(1 - x)"}), [0.3]),
    ],
)
def test_what_only_nearly_repeats_is_not_periodic(system, start):
    run = dy.simulate(system, start, max_steps=2000)
    assert (run.reason, run.period) == ("max_steps", None)


@pytest.mark.parametrize(
    ("rate", "period"),
    [
        ("-x", 0),
        ("sin(w*t + 1)*x", np.pi),
        ("1 if mod(t, 24) < 1 else 0", 24),
        ("cos(x - t/w) + tan(t)", 4 * np.pi),
        ("sin(t^2)", None),
        ("sin(x*t)", None),
        ("sin(t) + exp(-t)", None),
        ("floor(t)", None),
    ],
)
def test_the_period_of_the_forcing_comes_from_the_formula(rate, period):
    flow = dy.Flow({"x": rate}, {"w": 2})
    assert forcing_period(flow.core, flow.params.vector) == pytest.approx(period)
