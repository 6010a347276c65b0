"""Find a periodic orbit of a flow or map, stable or not."""

from typing import Any

import numpy as np

from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.spectral_tests import GROWTH
from dynopt.analysis.invariant.cycles.guesses import PERIOD_ERROR, Runner
from dynopt.analysis.invariant.cycles.orbit import PeriodicOrbit, orbit_of
from dynopt.analysis.invariant.cycles.refinement import Cycle, refined
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Reason, Status
from dynopt.core.errors import InputError
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Positions
from dynopt.engines.recurrence import forcing_period
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.dynamics.linearize import given_state
from dynopt.systems.dynamics.tangent import tangent_obstacle

_RUNS = (300, 1_200, 5_000, 20_000, 20_000)  # the steps of the runs in which a stable orbit is sought
_NEAR = 0.1  # of each state's extent: an orbit that passes this near to the start is the one that was meant
_RETRACED = 1e-6  # a run that returns this closely is on the orbit, even if that is unstable
_SAMPLES_PER_NODE = 20  # of an orbit, to find how near it passes
_LONGEST_MAP_PERIOD = 100_000


def periodic_orbit(
    system: System,
    start: Positions | Result,
    period: float | None = None,
    *,
    params: ParameterValues | None = None,
) -> PeriodicOrbit:
    """Find a cycle of a flow, a periodically forced flow or a map, with its Floquet multipliers.

    Args:
        system: a flow or a map with continuous equations and no events.
        start: positions or a whole state at the time 0; or a run, a cycle among `attractors`, or an orbit at
            nearby parameters.
        period: a guess, to within 30%. With it, the orbit near `start` is found, stable or not. Without it,
            the orbit is the one on which a run from `start` settles.
        params: parameter values for this call.

    Returns:
        The orbit, with its least period. That may be a fraction of the guess. Where the equations have a
        kink on the orbit, its multipliers have about four digits.

    Limits:
        There may be up to 400 states. Kinks and jumps in time are allowed, but not jumps in the state. The
        period of a forced system is a multiple of that of its forcing, which is read from the formulas. An
        orbit must close in the states themselves, so a pendulum that goes over the top has none. Where cycles
        form a family, as without friction, the result is the one through `start`.

    How it works:
        A flow's cycle is found by collocation, with polynomials of degree 7 at Radau's nodes. Unlike
        shooting, that costs no more for a stiff or very unstable cycle. The mesh is refined until the
        estimated error is 1e-9 of each state's extent. A map's cycle is solved for all its points at once. In
        the plane, Liouville's formula gives the multiplier however small it is. With more states, a
        multiplier below about 1e-15 is only known to be tiny.

    >>> import dynopt as dy
    >>> van_der_pol = dy.Flow({"x": "y", "y": "(1 - x^2)*y - x"})
    >>> orbit = dy.periodic_orbit(van_der_pol, [1, 0])
    >>> round(orbit.period, 8), orbit.stable
    (6.66328686, True)
    """
    dynamics = with_equations(as_system(system, params), "periodic_orbit")
    runner = Runner(dynamics, check_cycles(dynamics, "periodic_orbit"))
    family = Family(dynamics, {})
    if start is None:
        raise InputError("periodic_orbit needs start: a state near the orbit, or a run.", missing="start")
    if isinstance(start, PeriodicOrbit) and period is None:
        if found := moved_orbit(start, family):
            return orbit_of(*found)
        period = start.period
    state = _first_state(dynamics, runner, start)
    if period is None:
        return orbit_of(*_attracting(runner, family, state))
    return orbit_of(*_near(runner, family, state, _checked_period(runner, period)))


def check_cycles(system: Dynamics, purpose: str) -> float:
    """Refuse a system whose cycles cannot be computed. Returns the period of its forcing, or 0."""
    if obstacle := tangent_obstacle(system):
        raise InputError(f"{purpose} {obstacle}.")
    limits.enforce(f"States of a system for {purpose}", system.size, LARGEST_DENSE)
    forcing = forcing_period(system.core, system.params.vector)
    if forcing is None:
        raise InputError(
            f"{purpose} needs equations that are periodic in time or do not depend on it, and no period was "
            f"found in those of {system.name}."
        )
    if system.continuous and system.size == 1 and not forcing:
        raise InputError("A flow of one state cannot return, so it has no periodic orbit.")
    return forcing


def moved_orbit(orbit: PeriodicOrbit, family: Family) -> Cycle | None:
    """The orbit of the family's system that is near one of the same equations at other parameters."""
    system, known = family.system, orbit.system
    if orbit.states.shape[1] != system.size or known.continuous != system.continuous:
        raise InputError(f"The orbit belongs to another system, {known.name}, whose states are not these.")
    unit = Family(with_equations(known, "An orbit"), {}).time_unit(np.empty(0))
    return refined(family, orbit.loop(unit))


def _first_state(system: Dynamics, runner: Runner, start: Any) -> Array:
    """The whole state at the time 0. A run or an attractor is taken at its end, and brought into phase."""
    if hasattr(start, "t") and np.shape(getattr(start, "states", ())) == (np.size(start.t), system.size):
        return runner.in_phase(start.states[-1], float(start.t[-1]))
    return given_state(system, start)[0][: system.size]


def _checked_period(runner: Runner, given: float) -> float:
    if runner.continuous:
        period = checks.positive("period", given)
    else:
        period = checks.count("period", given)
        limits.enforce("Steps in the period of a map", period, _LONGEST_MAP_PERIOD)
    if not runner.forcing:
        return period
    nearest = max(1, round(period / runner.forcing)) * runner.forcing
    if abs(period - nearest) > PERIOD_ERROR * runner.forcing:
        raise InputError(
            f"period must be a multiple of that of the forcing, {runner.forcing:.7g}, not {period:g}."
        )
    return nearest


def _near(runner: Runner, family: Family, state: Array, period: float) -> Cycle:
    """The first orbit that fits the state and the period, or else the one that comes nearest to that."""
    found: list[tuple[float, Cycle]] = []
    for guess in runner.guesses(state, period):
        if cycle := refined(family, guess):
            curve, place, _ = cycle
            loop = curve.loop(place)
            states = loop.states[-1:]
            if not runner.forcing:  # any phase may be the one at the start
                states = loop.at(np.linspace(0, loop.period, _SAMPLES_PER_NODE * len(loop.states)))
            distance = (np.abs(states - state) / curve.state_scales).max(axis=1).min()
            misfit = max(distance / _NEAR, abs(period / curve.period(place) - 1) / PERIOD_ERROR)
            if misfit <= 1:
                return cycle
            found.append((misfit, cycle))
    if not found:
        raise InputError(
            f"No periodic orbit with a period near {period:g} was found from start.",
            advice="Give a state that is nearer to the orbit, or leave out period to find a stable one.",
        )
    return min(found, key=lambda pair: pair[0])[1]


def _attracting(runner: Runner, family: Family, state: Array) -> Cycle:
    t = 0.0
    for steps in _RUNS:
        run = runner.run(state, t, None, steps)
        state, t = run.states[-1], float(run.t[-1])
        if run.reason not in (Reason.MAX_STEPS, Reason.PERIODIC):
            break
        for guess, gap in runner.returns(run):
            cycle = refined(family, guess, stable=gap >= _RETRACED)
            if cycle and (gap < _RETRACED or cycle.tests.values[GROWTH] <= cycle.tests.noise):
                return cycle
    if run.status == Status.CONVERGED and runner.forcing:
        return _near(runner, family, state, runner.forcing)
    if run.status == Status.CONVERGED:
        outcome = "comes to rest"
    elif run.reason == Reason.PERIODIC:
        outcome = "repeats, but on a path that collocation could not resolve"
    elif run.reason == Reason.MAX_STEPS:
        outcome = f"has not become periodic by t = {t:.4g}: it may be chaotic or quasiperiodic"
    else:
        outcome = f"ends as {run.status!r}, for the reason {run.reason!r}"
    raise InputError(
        f"No stable periodic orbit was found, since the run from start {outcome}.",
        advice="Give a guess of the period to find an unstable one.",
    )
