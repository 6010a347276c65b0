"""Kinds of system that the package does not know: a search, and a System with its own Stepper."""

import functools
import importlib.util
import sys
from dataclasses import dataclass
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import optimize

import dynopt as dy
from dynopt.testing import check_system

WELLS = dy.Problem("(x^2 - 1)^2 + (y - c)^2", params={"c": 0}, bounds=[(-2, 2), (-2, 2)])
BOWL = dy.Problem("(x - 1)^2 + 2*(y + 0.5)^2", bounds=[(-2, 2), (-2, 2)])


def example(name):
    spec = importlib.util.spec_from_file_location(name, Path(__file__).parents[2] / "examples" / f"{name}.py")
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


ParticleSwarm = example("particle_swarm").ParticleSwarm


class CoordinateStepper(dy.Stepper):
    honours = ("until", "max_steps")

    def run(self, start):
        system, states = self.system, [self.first_positions(start)[0]]
        ending = dy.Ending(dy.Reason.UNTIL, "The sweeps are done.")
        for _ in range(self.options.until or self.options.max_steps or 1000):
            x = states[-1].copy()
            for axis in range(len(x)):
                x[axis] -= system.step * system.problem.gradient(x)[axis]
            states.append(x)
            if np.abs(x - states[-2]).max() < 1e-10:
                ending = dy.Ending(dy.Reason.AT_REST, "A sweep no longer moves the point.")
                break
        return self.trajectory(range(len(states)), states, ending, nfev=states[0].size * (len(states) - 1))


@dy.stored("test.coordinate descent")
@dataclass(frozen=True)
class CoordinateDescent(dy.System):
    problem: dy.Problem
    step: float = 0.04

    def stepper(self, options):
        return CoordinateStepper(self, options)


KINDS = {
    "swarm": functools.partial(ParticleSwarm, particles=8, inertia=0.6, spread=0.02),
    "coordinates": CoordinateDescent,
}


@pytest.fixture(params=KINDS)
def kind(request):
    return KINDS[request.param]


def test_it_keeps_the_interface(kind):
    check_system(kind(WELLS), [1.5, 1])


def test_it_serves_minimize_maximize_and_scipy(kind):
    assert dy.minimize(BOWL, method=kind).x == pytest.approx([1, -0.5], abs=1e-4)
    highest = dy.maximize("3 - (x - 1)^2", [0], bounds=[(-2, 2)], method=kind)
    assert highest.success and not highest.certified and highest.fun == pytest.approx(3)
    found = optimize.minimize("(x - 1)^2", [0], method=dy.scipy_method(kind), bounds=[(-2, 2)])
    assert found.status == 0 and found.x == pytest.approx([1], abs=1e-4)


def test_it_has_basins(kind):
    result = dy.basins(kind(WELLS), [(-1.3, 1.3), (-0.2, 0.2)], (4, 2), seed=0)
    assert sorted(result.attractors[:, 0, 0]) == pytest.approx([-1, 1], abs=1e-3)
    assert dy.plot(result).has_data()
    plt.close("all")


def test_it_is_swept_and_compared(kind):
    swept = dy.sweep(kind(WELLS), [1.2, 0], over={"c": [-0.5, 0.5]}, seed=0)
    assert swept.points[:, 0, 1] == pytest.approx([-0.5, 0.5], abs=1e-3)
    comparison = dy.compare({"own": kind(BOWL), "simplex": dy.nelder_mead(BOWL)}, [0, 0], seed=0)
    assert comparison.table()["fun"] == pytest.approx([0, 0], abs=1e-8)
    assert dy.plot(swept).has_data() and dy.plot(comparison).has_data()
    plt.close("all")


def test_fields_are_parameters_and_are_checked():
    swarm = ParticleSwarm(WELLS).with_params(particles=5, c=1)
    assert (swarm.name, swarm.shape, swarm.problem.params["c"]) == ("particle_swarm", (5, 2), 1)
    with pytest.raises(dy.InputError, match="particles must be a whole number"):
        swarm.with_params(particles=2.5)
    with pytest.raises(dy.InputError, match="inertia must be a number"):
        ParticleSwarm(WELLS, inertia="high")


def test_a_swarm_draws_its_own_marks():
    ax = dy.plot(dy.simulate(ParticleSwarm(WELLS), until=5, seed=0))
    assert {"visited", "first particles"} <= {text.get_text() for text in ax.get_legend().get_texts()}
    plt.close("all")


def test_an_option_that_a_stepper_does_not_read_is_refused():
    with pytest.raises(dy.InputError, match=r"t_eval.*until, max_steps"):
        dy.simulate(CoordinateDescent(BOWL), [0, 0], t_eval=[0, 1])


@pytest.mark.parametrize("disguise", [lambda function: function, functools.wraps(dy.random_search)])
def test_a_constructor_is_not_replaced_because_of_its_name(disguise):
    @disguise
    def random_search(problem):
        return dy.nelder_mead(problem)

    result = dy.minimize(BOWL, method=random_search)
    assert result.method == "random_search" and "simplex" in result.message


def test_an_undeclared_flow_gets_penalties_and_may_couple_its_own_points():
    def two_balls(landscape, friction):
        return dy.heavy_ball(dy.symmetric(landscape), 1, friction)

    result = dy.minimize("(x - 2)^2", [0], constraints="x <= 1", method=two_balls, friction=2)
    assert result.success and result.x == pytest.approx([1], abs=1e-6)
    with pytest.raises(dy.InputError, match="needs friction"):
        dy.minimize(BOWL, method=two_balls)
    with pytest.raises(dy.InputError, match="Did you mean 'friction'"):
        dy.minimize(BOWL, method=two_balls, fricton=2)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (ParticleSwarm(BOWL), "made already"),
        (lambda problem: 3, "must make a System"),
        (dy.discretize, "a flow"),
    ],
)
def test_what_is_no_method_is_refused(method, cause):
    with pytest.raises(dy.InputError, match=cause):
        dy.minimize(BOWL, method=method)


class NoStep(dy.Search):
    pass


class NoStepper(dy.System):
    pass


class NoVariables(dy.System):
    def stepper(self, options):
        return CoordinateStepper(self, options)


class NoReturn(dy.Search):
    def advance(self, state, evaluator):
        evaluator.value(state.x)


class NoDataclass(NoReturn):
    reach: float = 1.0


class NoField(dy.Search):
    def advance(self, state, evaluator):
        return state.changed(speed=1)


class NoShape(dy.Search):
    def advance(self, state, evaluator):
        return state.changed(points=np.zeros((5, 2)))


class NoEnding(dy.Search):
    def advance(self, state, evaluator):
        return state

    def verdict(self, state):
        return True


@pytest.mark.parametrize(
    ("make", "missing"),
    [
        (lambda: NoStep(BOWL), "advance"),
        (NoStepper, "stepper"),
        (NoVariables, "must define variables"),
        (lambda: NoReturn(BOWL), "NoReturn.advance must return"),
        (lambda: NoDataclass(BOWL), "needs @dataclass"),
        (lambda: NoField(BOWL), "no field speed"),
        (lambda: NoShape(BOWL), "define that as its shape"),
        (lambda: NoEnding(BOWL), "must return an Ending"),
    ],
)
def test_an_incomplete_subclass_is_told_what_it_lacks(make, missing):
    with pytest.raises(TypeError, match=missing):
        dy.simulate(make(), [0, 0], 2)


class Unseeded(dy.Search):
    def advance(self, state, evaluator):
        evaluator.values(np.random.default_rng().uniform(-2, 2, (50, 2)))
        return state


def test_the_checks_find_faults():
    with pytest.raises(AssertionError, match=r"(?s)a_seed_repeats_a_run.*a_run_is_saved"):
        check_system(Unseeded(BOWL), [-2, 2])
