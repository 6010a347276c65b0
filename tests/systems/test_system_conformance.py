"""What every system must do, whether it is a flow, a map or a search."""

import pickle

import numpy as np
import pytest
from scipy.stats import norm

import dynopt as dy
from dynopt.systems.declaration import built_in_methods
from dynopt.testing import CHECKS

PROBLEM = dy.Problem("(x - c)^2 + 2*(y + 0.25)^2", params={"c": 0.5}, bounds=[(-1, 2), (-1, 1)])
BUILDERS = {
    "gradient_flow": lambda: dy.gradient_flow(dy.parallel_space(PROBLEM)),
    "heavy_ball": lambda: dy.heavy_ball(dy.symmetric(PROBLEM), 1, 2),
    "nesterov_flow": lambda: dy.nesterov_flow(PROBLEM, 12),
    "newton_flow": lambda: dy.newton_flow(dy.double_penalty(PROBLEM, 1)),
    "saddle_flow": lambda: dy.saddle_flow(PROBLEM),
    "gradient_descent": lambda: dy.gradient_descent(dy.penalize(PROBLEM, 1), 0.1),
    "momentum": lambda: dy.momentum(dy.coupled(PROBLEM, [(0, 1), (1, 2)]), 0.1, 0.5),
    "nesterov": lambda: dy.nesterov(PROBLEM, 0.1, 0.5),
    "adam": lambda: dy.adam(PROBLEM, 0.05, eps=1.0),
    "rmsprop": lambda: dy.rmsprop(PROBLEM, 0.05, eps=1.0),
    "extragradient": lambda: dy.extragradient(PROBLEM, 0.05),
    "schedule": lambda: dy.gradient_descent(PROBLEM, "0.05 + 0.05/(t + 1)"),
    "auxiliary": lambda: dy.heavy_ball(
        dy.auxiliary(PROBLEM, "(f(y) + f(z))/2 + q*dot(y - z, y - z)^2", ["y", "z"], {"q": 1}), 1, 1
    ),
    "own method": lambda: dy.method(
        "averaged",
        map={"x": "y - step*grad(y)", "y": "(x + y)/2 - step*grad(y)"},
        params={"step": None},
        start={"y": "x"},
    )(PROBLEM, 0.05),
    "discretize": lambda: dy.discretize(dy.heavy_ball(PROBLEM, 1, 2), "rk4", 0.1),
    "Flow": lambda: dy.Flow({"x": "c - x", "y": "-y - 0.25"}, params={"c": 0.5}),
    "Map": lambda: dy.Map({"x": "(x + c)/2", "y": "(y - 0.25)/2"}, params={"c": 0.5}),
    "random_search": lambda: dy.random_search(PROBLEM, radius=0.05),
    "nelder_mead": lambda: dy.nelder_mead(PROBLEM),
    "noisy_search": lambda: dy.noisy_search(PROBLEM, 1e-4, 0.9),
    "tunneling": lambda: dy.tunneling(PROBLEM),
    "piyavskii": lambda: dy.piyavskii(PROBLEM, tol=1e-3),
}
RANDOM = dy.Problem("(x - c - u)^2 + 2*(y + 0.25)^2", params={"c": 0.5}, random={"u": norm(0, 0.1)})
MEASURED = dy.Problem("mean((x - c - u)^2) + 2*(y + 0.25)^2", params={"c": 0.5}, data={"u": [-0.1, 0, 0.1]})
NOISY = {
    "langevin": lambda: dy.langevin(PROBLEM, 0.001),
    "underdamped": lambda: dy.langevin(dy.symmetric(PROBLEM), 0.001, mass=1),
    "noisy Flow": lambda: dy.Flow({"x": "c - x", "y": "-y - 0.25"}, params={"c": 0.5}, noise={"x": "x/20"}),
    "noisy Map": lambda: dy.Map(
        {"x": "(x + c + u)/2", "y": "(y - 0.25)/2"}, params={"c": 0.5}, random={"u": norm(0, 0.05)}
    ),
    "sampled": lambda: dy.momentum(dy.symmetric(dy.sampled(RANDOM, 2)), 0.1, 0.5),
    "minibatches": lambda: dy.adam(dy.sampled(MEASURED, 2), 0.2, eps=1.0),
    "discretized noise": lambda: dy.discretize(dy.langevin(PROBLEM, 0.001), "euler", 0.1),
}


@pytest.fixture(params=BUILDERS)
def system(request):
    return BUILDERS[request.param]()


def start_of(system):
    return np.linspace([1.5, 0.5], [-0.5, 0.9], system.start_shape[0])


def test_every_method_is_covered():
    assert set(built_in_methods()) <= {*BUILDERS, *NOISY}


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize("name", BUILDERS | NOISY)
def test_the_interface_is_kept(name, check):
    system = (BUILDERS | NOISY)[name]()
    check(system, start_of(system))


@pytest.mark.parametrize("name", NOISY)
def test_a_noisy_run_comes_near_the_minimum_and_never_converges(name):
    system = NOISY[name]()
    run = dy.simulate(system, start_of(system), 60, seed=0, params={"c": 1})
    assert run.status == "unsettled"
    assert run.x == pytest.approx([1, -0.25], abs=0.15)
    assert (dy.simulate(system, start_of(system), 60, seed=1, params={"c": 1}).x != run.x).any()


def test_a_run_finds_the_minimum_and_describes_itself(system):
    run = dy.simulate(system, start_of(system), seed=0)
    assert run.status == "converged"
    assert run.x == pytest.approx([0.5, -0.25], abs=0.1 if system.name == "random_search" else 0.03)
    assert run.fun == (PROBLEM.value(run.x) if system.problem else None)
    assert run.nfev > 0
    assert dy.stability(system, run).stable is not False


def test_a_run_repeats_after_pickling(system):
    first = dy.simulate(system, start_of(system), 5, seed=3)
    copy = pickle.loads(pickle.dumps(first))
    np.testing.assert_array_equal(dy.simulate(copy.system, start_of(system), 5, seed=3).states, first.states)


def test_parameters_change_in_a_copy(system):
    run = dy.simulate(system, start_of(system), seed=0, params={"c": 1})
    assert run.x[0] == pytest.approx(1, abs=0.1)
    assert (system.params["c"], run.system.params["c"]) == (0.5, 1)


def test_a_run_cannot_be_changed(system):
    with pytest.raises(AttributeError):
        dy.simulate(system, start_of(system), 1, seed=0).status = "converged"


def test_an_ensemble_has_a_status_for_each_start(system):
    result = dy.ensemble(system, [start_of(system), start_of(system) / 2], seed=0)
    assert result.status.tolist() == ["converged"] * 2
    np.testing.assert_allclose(result.points[:, 0], [[0.5, -0.25]] * 2, atol=0.1)


def test_a_wrong_start_names_the_variables(system):
    with pytest.raises(dy.InputError, match=r"start.*x, y"):
        dy.simulate(system, [0, 0, 0])
