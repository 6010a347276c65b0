"""How an equilibrium, a cycle or a bifurcation moves with parameters, and where it bifurcates."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dynopt.analysis.invariant.curves.curve import Point
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.follower import Branch, Budget, follow, follow_both_ways
from dynopt.analysis.invariant.cycles.orbit import PeriodicOrbit
from dynopt.analysis.invariant.equilibria.bifurcation_curves import follow_bifurcation
from dynopt.analysis.invariant.equilibria.equilibrium_curve import first_equilibrium
from dynopt.analysis.invariant.periodic_orbit import check_cycles, moved_orbit, periodic_orbit
from dynopt.analysis.invariant.results import Bifurcation, Continuation, continuation_of, where
from dynopt.analysis.invariant.switching import first_cycle, loop_at
from dynopt.analysis.local.resting import carried, equilibrium_at, refuse_time
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Positions, Range
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.dynamics.tangent import has_events
from dynopt.systems.ranges import intervals, parameter_rows

Ranges = Mapping[str, tuple[float, float]]

_ON_THE_WAY = Budget(step=0.05, max_steps=1_000)  # for an orbit that has yet to be brought into the range


def continuation(
    system: System,
    at: Positions | Result,
    over: Mapping[Any, Range],
    *,
    params: ParameterValues | None = None,
    step: float = 0.01,
    max_steps: int = 5_000,
) -> Continuation:
    """Follow an equilibrium, a cycle or a bifurcation, both ways and round folds, to the ends of the range.

    Args:
        system: a flow or a map.
        at: an equilibrium at the system's own parameters: a run, positions, or one of `equilibria`.
            Or a cycle: a `periodic_orbit`, a periodic run, or one of `attractors`. Or a bifurcation, which
            brings its own value of its parameter.
        over: `{name: (low, high)}` for one parameter. With two, `at` is a fold, a Hopf point or a period
            doubling of an equilibrium, and its curve is followed.
        params: parameter values for this call.
        step: the longest step, as a share of the range. Steps are shorter where the branch bends, and where
            an eigenvalue nears the edge of stability.
        max_steps: the budget for each direction.

    Returns:
        The branch, with its stability and its bifurcations.

    Limits:
        The system may have up to 400 states, and no events. Two bifurcations that undo each other within one
        step are missed, unless an eigenvalue departs from its trend beside them.

        A branch of cycles may shrink to a Hopf point, meet the cycles of half its period, or take ever
        longer, as near a homoclinic orbit. `message` reports such an end, and `bifurcations` does not list
        it. Nor does it list a fold or a branch point of equilibria that lies exactly on an end of the range.

        In two parameters only cusps, Bogdanov–Takens points and generalized Hopf points are detected, and
        bifurcations of cycles are not followed.

    How it works:
        Pseudo-arclength steps follow the curve. A parameter is measured by its range, and a state by the
        distance over which the equations bend, so there are no units to choose. A Hopf point is supercritical
        if its first Lyapunov coefficient is negative.

    >>> import dynopt as dy
    >>> logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2})
    >>> branch = dy.continuation(logistic, [0.5], over={"r": (0.5, 4)})
    >>> [(point.kind, round(point.value, 6)) for point in branch.bifurcations]
    [('branch point', 1.0), ('period doubling', 3.0)]
    """
    dynamics = system_at(system, at, params, "continuation")
    budget = Budget(checks.positive("step", step), checks.count("max_steps", max_steps))
    ranges = intervals(dynamics, over)
    if len(ranges) == 1:
        return continuation_of(follow_both_ways(first_point(dynamics, at, ranges, "continuation"), budget))
    if len(ranges) > 2 or not isinstance(at, Bifurcation):
        raise InputError(
            "over must name one parameter for continuation, or two if at is a bifurcation.",
            advice="For several, use sweep.",
        )
    return continuation_of(_curve_of(dynamics, at, ranges, budget))


def system_at(system: System, at: object, params: ParameterValues | None, purpose: str) -> Dynamics:
    """The system with the parameters of this call, and then those of a bifurcation."""
    dynamics = with_equations(as_system(system, params), purpose)
    if has_events(dynamics):
        raise InputError(f"{purpose} follows the equations alone, and {dynamics.name} has events.")
    limits.enforce(f"States of a system for {purpose}", dynamics.size, LARGEST_DENSE)
    return dynamics.with_params(at.params) if isinstance(at, Bifurcation) else dynamics


def first_point(system: Dynamics, at: Any, ranges: Ranges, purpose: str) -> Point:
    """The point from which to follow an equilibrium or a cycle in one parameter."""
    orbit = at.orbit if isinstance(at, Bifurcation) else at
    if not isinstance(at, Bifurcation | PeriodicOrbit) and getattr(at, "period", None):
        orbit = periodic_orbit(system, at, at.period)  # a periodic run, or a cycle among attractors
    if isinstance(orbit, PeriodicOrbit):
        return _first_orbit(system, orbit, ranges, purpose)
    refuse_time(system, f"{purpose} of an equilibrium")
    ((name, (low, high)),) = ranges.items()
    is_in_range = low <= system.params[name] <= high
    if isinstance(at, Bifurcation) and at.state.shape == (system.size,) and is_in_range:
        family = Family(system, ranges)
        # Newton's method is no judge at a singular point, which rounding may have moved past a fold.
        if family.is_at_rest(place := np.concatenate([at.state, family.values])):
            return first_equilibrium(family, place)
    system, state = _first_place(system, at, name, low, high)
    family = Family(system, ranges)
    return first_equilibrium(family, np.concatenate([state, family.values]))


def _first_orbit(system: Dynamics, orbit: PeriodicOrbit, ranges: Ranges, purpose: str) -> Point:
    check_cycles(system, purpose)
    ((name, (low, high)),) = ranges.items()
    if isinstance(known := orbit.system.params.get(name), float):
        system = system.with_params({name: known})
    cycle = moved_orbit(orbit, Family(system, {}))
    if cycle is None:
        raise InputError(
            f"at is not near a periodic orbit of {system.name} with the parameters {system.params}."
        )
    loop, own = cycle.curve.loop(cycle.place), system.params[name]
    if not low <= own <= high:
        edge = high if own > high else low
        start = first_cycle(Family(system, {name: (min(own, edge), max(own, edge))}), loop)
        towards = start if start.tangent[-1] * (edge - own) > 0 else start.turned()
        end = follow(towards, _ON_THE_WAY).points[-1]
        if end.values[0] != edge:
            raise InputError(f"The family of at does not reach the range of {name}: it ends at {where(end)}.")
        system, loop = system.with_params({name: edge}), loop_at(end.curve, end.place)
    return first_cycle(Family(system, ranges), loop)


def _curve_of(system: Dynamics, at: Bifurcation, ranges: Ranges, budget: Budget) -> Branch:
    if at.orbit is not None or at.kind not in ("fold", "hopf", "period doubling"):
        whose = "an equilibrium" if at.orbit is None else "a cycle"
        raise InputError(
            "In two parameters, continuation follows a fold, a Hopf point or a period doubling of an "
            f"equilibrium, and at is a {at.kind} of {whose}."
        )
    refuse_time(system, "continuation of an equilibrium")
    if at.state.shape != (system.size,):
        raise InputError(f"at belongs to another system, whose states are not those of {system.name}.")
    if not at.params:  # it comes from a file that did not keep the name
        system = system.with_params({next(iter(ranges)): at.value})
    family = Family(system, ranges)
    for name, (low, high) in ranges.items():
        if not low <= system.params[name] <= high:
            raise InputError(
                f"over: the range of {name} must hold the bifurcation's value, {system.params[name]:.7g}."
            )
    return follow_bifurcation(
        family, at.kind, np.concatenate([at.state, family.values]), at.eigenvalue, budget
    )


def _first_place(system: Dynamics, at: Any, name: str, low: float, high: float) -> tuple[Dynamics, Array]:
    """The system with its parameter inside the range, and the equilibrium there."""
    own = system.params[name]
    if low <= own <= high:
        return system, equilibrium_at(system, at)
    inside = system.with_params({name: high if own > high else low})
    with suppress(InputError):
        row = parameter_rows(system, [name], np.array([[inside.params[name]]]))
        state = carried(system, equilibrium_at(system, at), row)[0]
        if np.isfinite(state).all():
            return inside, state
    return inside, equilibrium_at(inside, at)
