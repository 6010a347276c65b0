"""How an equilibrium moves with one parameter, and where it bifurcates."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dynopt.analysis.invariant.equilibrium_curve import first_equilibrium
from dynopt.analysis.invariant.family import Family
from dynopt.analysis.invariant.follower import Budget, follow_both_ways
from dynopt.analysis.invariant.results import Bifurcation, Continuation, continuation_of
from dynopt.analysis.local.resting import as_dynamics, carried, equilibrium_at, refuse_time
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Positions, Range
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.ranges import intervals, parameter_rows

__all__ = ["Bifurcation", "Continuation", "continuation"]


def continuation(
    system: System,
    at: Positions | Result,
    over: Mapping[Any, Range],
    *,
    params: ParameterValues | None = None,
    step: float = 0.01,
    max_steps: int = 5_000,
) -> Continuation:
    """Follow an equilibrium both ways and round folds, until the parameter leaves its range.

    Args:
        system: a flow or a map.
        at: an equilibrium at the system's own parameters: a run, positions, or one of `equilibria`.
        over: `{name: (low, high)}` for one parameter.
        params: parameter values for this call.
        step: the longest step, as a share of the range. Steps are shorter where the branch bends, and where
            an eigenvalue nears the edge of stability.
        max_steps: the budget for each direction.

    Returns:
        The branch, with its stability and its bifurcations.

    >>> import dynopt as dy
    >>> logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2})
    >>> branch = dy.continuation(logistic, [0.5], over={"r": (0.5, 4)})
    >>> [(point.kind, round(point.value, 6)) for point in branch.bifurcations]
    [('branch point', 1.0), ('period doubling', 3.0)]
    """
    dynamics = as_dynamics(system, "continuation", params)
    refuse_time(dynamics, "continuation")
    limits.enforce("States of a system for continuation", dynamics.size, LARGEST_DENSE)
    budget = Budget(checks.positive("step", step), checks.count("max_steps", max_steps))
    ranges = intervals(dynamics, over)
    if len(ranges) > 1:
        raise InputError("over must name one parameter for continuation. For several, use sweep.")
    ((name, (low, high)),) = ranges.items()
    dynamics, state = _first_place(dynamics, at, name, low, high)
    family = Family(dynamics, ranges)
    start = first_equilibrium(family, np.concatenate([state, family.values]))
    return continuation_of(follow_both_ways(start, budget))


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
