import numpy as np
import pytest
from scipy.optimize import brentq

import dynopt as dy

CUSP = dy.Problem("x^4/4 - x^2/2 - a*x", params={"a": 0})
LORENZ = dy.Flow({"x": "10*(y - x)", "y": "x*(r - z) - y", "z": "x*y - 8/3*z"}, {"r": 28})


def assert_bifurcations(branch, *expected):
    found = sorted((point.value, point.kind) for point in branch.bifurcations)
    assert [kind for _, kind in found] == [kind for kind, _ in expected]
    assert [value for value, _ in found] == pytest.approx([value for _, value in expected], abs=1e-8)


def one_state(rate, at, start=1):
    return dy.continuation(dy.Flow({"x": rate}, {"a": start}), [at], {"a": (-2, 2)}, step=0.03)


@pytest.mark.parametrize("end", [1, 1000])
@pytest.mark.parametrize("system", [dy.gradient_flow(CUSP), dy.heavy_ball(CUSP, 1, 1)], ids=["flow", "ball"])
def test_the_branch_goes_round_both_folds(system, end):
    branch = dy.continuation(system, [1], over={"a": (-end, end)})
    assert_bifurcations(branch, ("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5))
    x = branch.points.ravel()
    np.testing.assert_allclose(x**3 - x, branch.values, atol=1e-9)
    np.testing.assert_array_equal(branch.stable, 3 * x**2 - 1 > 1e-6)
    assert branch.values[[0, -1]].tolist() == [-end, end] and "fold" in repr(branch)


def test_gradient_descent_doubles_its_period_at_two_over_each_curvature():
    system = dy.gradient_descent("(x^2 + 100*y^2)/2", 0.01)
    branch = dy.continuation(system, [0, 0], {"step": (0, 3)})
    assert_bifurcations(branch, ("period doubling", 0.02), ("period doubling", 2))
    assert branch.bifurcations[0].eigenvalue == pytest.approx(-1)


def test_the_logistic_map():
    branch = dy.continuation(dy.Map({"x": "r*x*(1 - x)"}, {"r": 2.5}), [0.6], {"r": (0.5, 4)})
    assert_bifurcations(branch, ("branch point", 1), ("period doubling", 3))


def test_the_lorenz_system():
    branch = dy.continuation(LORENZ, [8.5, 8.5, 27], {"r": (0, 30)}, step=0.05)
    assert_bifurcations(branch, ("branch point", 1), ("hopf", 470 / 19), ("hopf", 470 / 19))
    assert branch.bifurcations[0].eigenvalue == pytest.approx(1j * (8 / 3 * (10 + 470 / 19)) ** 0.5)
    assert_bifurcations(dy.continuation(LORENZ, [0, 0, 0], {"r": (0, 30)}), ("branch point", 1))


def test_the_delayed_logistic_map_has_a_hopf_point():
    system = dy.Map({"x": "r*x*(1 - y)", "y": "x"}, {"r": 1.5})
    assert_bifurcations(dy.continuation(system, [0.33, 0.33], {"r": (1.1, 3)}), ("hopf", 2))


def test_split_equilibria_end_at_or_below_the_bound(wavy):
    system = dy.gradient_flow(dy.symmetric(wavy.with_params(c=0.5), q=1))
    bound = (2 * np.pi**2 - 0.4) / 4
    assert bound == pytest.approx(4.8348, abs=1e-4)
    split = dy.continuation(system, dy.simulate(system, [[0], [10]]), {"q": (0.01, 10)})
    assert [point.kind for point in split.bifurcations] == ["fold"] and split.values.max() < bound

    top = brentq(lambda x: 0.4 * (x - 4) + np.pi * np.sin(2 * np.pi * x), 4.3, 4.7)
    curvature = 0.4 + 2 * np.pi**2 * np.cos(2 * np.pi * top)
    joined = dy.continuation(system, [[top], [top]], {"q": (1, 10)})
    assert_bifurcations(joined, ("branch point", -curvature / 4))
    assert joined.bifurcations[0].value <= bound


def test_a_closed_loop():
    branch = one_state("1 - x^2 - a^2", 1, start=0)
    assert "closed" in branch.message
    assert_bifurcations(branch, ("fold", -1), ("fold", 1))


@pytest.mark.parametrize(("rate", "kind"), [("a - x^2", "fold"), ("a*x - x^3", "branch point")])
def test_a_start_exactly_on_a_bifurcation(rate, kind):
    assert_bifurcations(one_state(rate, 0, start=0), (kind, 0))


@pytest.mark.parametrize(
    ("rate", "ending"), [("a*x - 1", "infinity"), ("a - sqrt(x)", "edge of the domain"), ("a - x^3", "range")]
)
def test_the_message_says_how_a_branch_ends(rate, ending):
    branch = one_state(rate, 1)
    assert ending in branch.message and not branch.bifurcations


def test_a_branch_goes_round_the_corner_of_a_penalty():
    problem = dy.Problem("(x - a)^2", params={"a": 0}, constraints=["x <= 1"])
    branch = dy.continuation(dy.gradient_flow(dy.penalize(problem, 10)), [0], {"a": (0, 2)})
    assert branch.points[-1].item() == pytest.approx(12 / 11) and not branch.bifurcations


@pytest.mark.parametrize(
    ("system", "at", "over", "cause"),
    [
        (dy.gradient_flow(CUSP), [50], {"a": (0, 1)}, "not near"),
        (dy.gradient_flow(CUSP), [1], {"a": (0, 1), "gain": (1, 2)}, "one parameter"),
        (dy.gradient_flow("(x - y)^2"), [0, 0], {"gain": (1, 2)}, "continuum"),
        (dy.nesterov_flow(CUSP), [1], {"a": (0, 1)}, "time"),
    ],
)
def test_bad_input_is_named(system, at, over, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.continuation(system, at, over)


def test_a_branch_that_creeps_to_an_end_of_the_range_is_let_go():
    branch = dy.continuation(dy.Flow({"x": "a*exp(x) - x"}, {"a": 0}), [0], {"a": (0, 1)}, step=0.03)
    assert_bifurcations(branch, ("fold", np.exp(-1)))
    assert "infinity" in branch.message and len(branch.values) < 300


def test_a_branch_goes_round_a_fold_on_the_end_of_the_range():
    branch = dy.continuation(dy.Flow({"x": "a - x^2"}, {"a": 1}), [1], {"a": (0, 1)}, step=0.03)
    assert sorted(branch.states[[0, -1], 0]) == pytest.approx([-1, 1])


def test_a_bifurcation_is_a_start_that_brings_its_parameter():
    fold = dy.continuation(dy.gradient_flow(CUSP), [1], {"a": (-1, 1)}, step=0.05).bifurcations[0]
    branch = dy.continuation(dy.gradient_flow(CUSP), fold, {"a": (-1, 1)}, step=0.05)
    assert_bifurcations(branch, ("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5))


@pytest.mark.parametrize(("unit", "origin"), [(1e-6, 0), (1, 1e6)])
def test_a_large_system_in_other_units(unit, origin):
    x = f"((x - {origin})/{unit})"
    flow = dy.Flow({"x": f"{unit}*(a + {x} - {x}^3)"} | {f"z{k}": f"-z{k}" for k in range(50)}, {"a": 0})
    branch = dy.continuation(flow, [origin + unit] + [0] * 50, {"a": (-1, 1)}, step=0.03)
    assert branch.values[[0, -1]].tolist() == [-1, 1]
    assert_bifurcations(branch, ("fold", -2 / 27**0.5), ("fold", 2 / 27**0.5))
