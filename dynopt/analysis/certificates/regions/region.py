"""`region_of_attraction`: check what was asked, and say why when nothing can be proved."""

import dataclasses
import time
from collections.abc import Mapping

import numpy as np

from dynopt.analysis.certificates.regions.result import RegionOfAttraction
from dynopt.analysis.certificates.regions.search import search
from dynopt.analysis.local.equilibria import Equilibrium
from dynopt.analysis.local.resting import as_dynamics, equilibrium_at, refuse_time, verdicts_at
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.types import Box, ParameterValues, Positions
from dynopt.formula.rewrite import switches
from dynopt.numerics.scales import rounding
from dynopt.systems import boxes
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import has_events
from dynopt.systems.results import Trajectory

_NAME = "region_of_attraction"
_SECONDS_IN_A_PLANE, _SECONDS = 9.0, 30.0  # for up to two states, and for more
_MOST_STATES = 200  # a quadratic in these has 20,000 terms
_OUTSIDE = 1e-9  # of the box's width: an equilibrium that is computed this far outside a face is on it


def region_of_attraction(
    system: System,
    at: Positions | Trajectory | Equilibrium,
    box: Box | None = None,
    *,
    params: ParameterValues | None = None,
    time_limit: float | None = None,
) -> RegionOfAttraction:
    """Prove from which starts in a box a flow or map converges to an equilibrium.

    A polynomial Lyapunov function is fitted to the simulated basin, and then proved with outward rounding.
    Its degree falls as the states grow in number, and beyond eight there is only a small ellipsoid. But
    a gradient flow, a heavy ball or plain descent also has its energy, which serves in any dimension, as far
    as the landscape is proved convex around the minimum.

    Args:
        system: a flow or map with continuous equations, and with no events, noise or dependence on time.
        at: the equilibrium: a guess of it, a run that has settled, or one of `equilibria`.
        box: a range for every state, velocities too, by name or as a list of pairs. By default, the bounds.
        params: other values of the parameters.
        time_limit: the seconds after which the best region so far is returned. By default 9 for one or
            two states, and 30 for more. The search ends by itself even if this is infinite.

    Returns:
        The region. Where the equilibrium is not shown to be stable, `proved` is False and `note` says why.

    What is proved:
        For a polynomial V, the `domain` is cut into boxes. On each, V is above the level, or it decreases and
        no run leaves the domain, or the box lies in an ellipsoid about the equilibrium on which the system
        contracts. The lowest boxes come first, so a time limit leaves a smaller region that is still true.
        Only `share` rests on simulation. There may be up to 200 states.

    >>> import dynopt as dy
    >>> ball = dy.heavy_ball("-cos(x)", mass=1, friction=1)
    >>> region = dy.region_of_attraction(ball, [0], {"x": (-4, 4), "v_x": (-3, 3)})
    >>> region.contains([[1, 0], [3.5, 0]]).tolist()
    [True, False]
    """
    began = time.monotonic()
    dynamics = as_dynamics(system, _NAME, params)
    _refuse_unfit(dynamics)
    if time_limit is None:
        time_limit = _SECONDS_IN_A_PLANE if dynamics.size <= 2 else _SECONDS
    deadline = began + checks.seconds("time_limit", time_limit)
    ends = _ends(dynamics, box)
    state = equilibrium_at(dynamics, at)
    _require_inside(dynamics, state, ends)
    result = RegionOfAttraction(system=dynamics, state=state, box=ends.T)
    with np.errstate(all="ignore"):
        found = search(dynamics, state, ends, deadline)
    if found is None:
        return dataclasses.replace(result, note=_why_not(dynamics, state))
    note = "The time limit cut the search short. A longer one may prove more." if found.is_late else ""
    return dataclasses.replace(result, sublevel=found.region, share=found.share, note=note)


def _refuse_unfit(system: Dynamics) -> None:
    refuse_time(system, _NAME)
    if has_events(system):
        raise InputError(
            f"{_NAME} proves nothing about events, and those of {system.name} reset or stop runs."
        )
    if switches.jumps(system.core.outputs, system.core.states):
        raise InputError(f"{_NAME} needs continuous equations, and those of {system.name} jump.")
    if system.size > _MOST_STATES:
        raise InputError(f"{_NAME} takes at most {_MOST_STATES} states, and {system.name} has {system.size}.")


def _ends(system: Dynamics, box: Box | None) -> Array:
    """The low and the high ends of every state, `(2, size)`."""
    if box is not None and not isinstance(box, Mapping):
        pairs = checks.array("box", box)
        if pairs.shape == (system.size, 2):
            box = dict(zip(system.state_names, pairs, strict=True))
    given = boxes.ranges(system, box)
    ends = np.array([boxes.range_of(system, given, index) for index in range(system.size)])
    for name, (low, high) in zip(system.state_names, ends.tolist(), strict=True):
        if not 0 < high - low < np.inf:
            raise InputError(f"box must give {name} a finite width above 0, not ({low:g}, {high:g}).")
    return ends.T


def _require_inside(system: Dynamics, state: Array, ends: Array) -> None:
    slack = _OUTSIDE * (ends[1] - ends[0]) + rounding(state)
    for index in np.flatnonzero((state < ends[0] - slack) | (state > ends[1] + slack)):
        raise InputError(
            f"The equilibrium has {system.state_names[index]} = {state[index]:g}, "
            f"which is outside the box's range ({ends[0, index]:g}, {ends[1, index]:g})."
        )


def _why_not(system: Dynamics, state: Array) -> str:
    verdict = verdicts_at(system, state[None])
    if verdict.unstable[0]:
        return "The equilibrium is unstable."
    if verdict.stable[0]:
        return (
            "The equilibrium is stable, but no neighbourhood is proved to contract: its decay is too slow "
            "beside the rounding, or the equations are not defined and continuous all around it."
        )
    return "The linearisation does not show the equilibrium to be stable, and the proof begins from that."
