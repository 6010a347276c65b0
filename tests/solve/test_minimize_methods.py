"""Black boxes, the methods by name, and `scipy_method`."""

import math

import numpy as np
import pytest
from scipy import optimize

import dynopt as dy
from dynopt.solve.minimize import method_names
from dynopt.systems.declaration import built_in_methods

METHODS, DYNAMICS = method_names(), built_in_methods("landscape")
AT_REST = {"adam": {"eps": 1.0}, "rmsprop": {"eps": 1.0}}  # with a tiny eps they hover about a minimum
SQUARE = [(-3, 4)] * 2
BOWL = "(x - 1)^2 + 2*(y - x)^2"


def ripples(x):
    return float(((x - 1) ** 2).sum() - np.cos(6 * (x - 1)).sum())


class Counted:
    """`ripples`, until the 500th call gives `fault`."""

    def __init__(self, fault=None):
        self.fault, self.values = fault, []

    def __call__(self, x):
        if len(self.values) == 499 and self.fault is not None:
            if isinstance(self.fault, BaseException):
                raise self.fault
            return self.fault
        self.values.append(ripples(x))
        return self.values[-1]


@pytest.mark.parametrize("settings", [{"bounds": SQUARE}, {"start": [3, 3]}])
def test_a_black_box_is_searched_and_nothing_is_claimed(settings):
    objective = Counted()
    result = dy.minimize(objective, **settings)
    assert result.success and not result.certified and result.lower_bound == -math.inf
    assert result.x == pytest.approx([1, 1], abs=1e-6)
    assert result.nfev == len(objective.values)


@pytest.mark.parametrize("constraints", [(), "x1 + x2 <= 7.9"])
@pytest.mark.parametrize(
    ("fault", "status", "cause"),
    [
        (math.nan, "failed", "NaN"),
        (OSError("disk"), "failed", "disk"),
        (KeyboardInterrupt(), "unsettled", "Interrupted"),
    ],
)
def test_a_failing_black_box_keeps_its_best_point(fault, status, cause, constraints):
    objective = Counted(fault)
    result = dy.minimize(objective, bounds=SQUARE, constraints=constraints)
    assert result.status == status and cause in result.message
    assert result.fun == min(objective.values) == ripples(result.x)


def test_a_black_box_keeps_to_its_budget():
    objective = Counted()
    result = dy.minimize(objective, [3, 3], max_nfev=300)
    assert result.status == "unsettled" and result.nfev == len(objective.values) <= 300


def test_a_black_box_under_an_equality():
    result = dy.maximize(lambda x: x[0] * x[1], bounds=SQUARE, constraints="x1 + 2*x2 == 4")
    assert result.success and result.upper_bound == math.inf
    assert [*result.x, result.fun] == pytest.approx([2, 1, 2], abs=1e-6)


def test_a_noisy_black_box_gets_an_interval():
    result = dy.maximize(lambda x, rng: 5 - x @ x + rng.normal(0, 0.3), bounds=SQUARE, noisy=True)
    assert result.success and not result.certified
    assert result.interval[0] < result.fun < result.interval[1] < result.interval[0] + 0.15
    assert result.fun == pytest.approx(5 - result.x @ result.x, abs=0.1) and result.fun > 4.8


@pytest.mark.parametrize("method", METHODS)
def test_every_method_can_be_named(method):
    settings = {"until": 300} if method == "nesterov_flow" else AT_REST.get(method, {})
    if method == "langevin":  # it anneals
        settings = {"temperature": "exp(-t)", "until": 60}
    result = dy.minimize(BOWL, [2, 3], bounds=SQUARE, method=method, **settings)
    assert result.method == method and result.lower_bound <= 0
    assert result.fun < (0.05 if method in ("noisy_search", "random_search") else 1e-5)
    assert result.certified == (method in ("auto", "piyavskii"))


@pytest.mark.parametrize("method", sorted(set(DYNAMICS) - {"nesterov_flow", "langevin"}))
@pytest.mark.parametrize(
    ("settings", "best"),
    [({"constraints": "x + y <= 1"}, [5 / 9, 4 / 9]), ({"bounds": {"y": (2, 5)}}, [5 / 3, 2])],
)
def test_flows_and_maps_keep_to_bounds_and_constraints(method, settings, best):
    result = dy.minimize(BOWL, [2, 3], method=method, **settings, **AT_REST.get(method, {}))
    assert result.success and result.violation <= 1e-8
    assert result.x == pytest.approx(best, abs=1e-5)


def test_a_method_that_hovers_is_no_success():
    result = dy.minimize(BOWL, [2, 3], method="rmsprop", eps=1e-8, max_steps=5000)
    assert result.reason == "max_steps" and result.x == pytest.approx([1, 1], abs=0.1)


@pytest.mark.parametrize("premise", [{"lipschitz": 3}, {"candidates": [[0], [1]]}])
def test_a_bound_that_rests_on_a_premise_is_no_certificate(premise):
    result = dy.minimize("x^2 - 2*exp(-1e8*(x - 0.777)^2)", bounds=[(0, 1)], method="piyavskii", **premise)
    assert result.envelope_bound == pytest.approx(0, abs=1e-5)  # the true minimum is -1.4
    assert not result.certified and result.lower_bound == -math.inf


def test_a_noisy_black_box_without_bounds_is_searched_around_the_start():
    result = dy.minimize(lambda x, rng: (x[0] - 3) ** 2 + rng.normal(0, 0.2), [1], noisy=True)
    assert result.x == pytest.approx([3], abs=0.5) and "x1 in [-9, 11]" in result.message


def test_two_rows_start_two_heavy_balls():
    result = dy.minimize(
        "0.2*(x-4)^2 + 3 - 2*cos(2*pi*x)", [[0], [10]], method="heavy_ball", mass=5.7, friction=2
    )
    assert result.x == pytest.approx([4], abs=1e-6)


def test_a_step_that_is_too_long_diverges():
    assert dy.minimize(BOWL, [2, 3], method="gradient_descent", step=1).status == "diverged"


@pytest.mark.parametrize("method", ["heavy_ball", "double_penalty"])
def test_methods_that_need_derivatives_refuse_a_black_box(method):
    with pytest.raises(dy.InputError, match="nelder_mead"):
        dy.minimize(ripples, [0, 0], method=method)


@pytest.mark.parametrize("name", ["auto", "nelder_mead", "tunneling"])
def test_scipy_takes_a_method(name):
    result = optimize.minimize(
        lambda x, shift: optimize.rosen(x - shift),
        [0, 0],
        (0.5,),
        dy.scipy_method(name),
        bounds=optimize.Bounds(-3, 4),
    )
    assert result.success and result.status == 0
    assert result.x == pytest.approx([1.5, 1.5], abs=1e-4)


def test_scipy_with_a_formula_and_a_linear_constraint_gets_a_proof():
    line = optimize.LinearConstraint([1, 1], -np.inf, 1)
    result = optimize.minimize(BOWL, [9, 9], method=dy.scipy_method(), bounds=SQUARE, constraints=line)
    assert result.certified and result.x == pytest.approx([5 / 9, 4 / 9])


def test_scipy_options_and_callback():
    method, seen = dy.scipy_method("nelder_mead"), []

    def stop_soon(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 5:
            raise StopIteration

    result = optimize.minimize(optimize.rosen, [3, 3], method=method, callback=stop_soon)
    assert not result.success and result.fun == seen[-1] and seen == sorted(seen, reverse=True)
    assert optimize.minimize(optimize.rosen, [3, 3], method=method, options={"maxiter": 7}).nit == 7
    with pytest.raises(dy.InputError, match="constraints"):
        optimize.minimize(optimize.rosen, [3, 3], method=method, constraints={"type": "eq", "fun": sum})


@pytest.mark.parametrize("method", [dy.minimize, dy.nelder_mead, dy.tunneling])
def test_a_search_itself_serves_as_scipys_method(method):
    result = optimize.minimize(optimize.rosen, [-1, 1], method=method, bounds=[(-2, 3)] * 2)
    assert result.x == pytest.approx([1, 1], abs=1e-4)
