"""The starts of `basins` and `attractors`: a slice of the states, and a scale for each state on it."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.types import Positions
from dynopt.numerics.newton import Rows
from dynopt.numerics.scales import own_scales, rounding
from dynopt.systems import boxes
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.tangent import has_events

_TRIED = 256  # starts at which a slice is tested for invariance
_CANCELLED = 64  # roundings of its terms, below which a rate is zero
_GOLDEN = (math.sqrt(5) - 1) / 2


def origin_of(system: System, given: Mapping[int, tuple[float, float]], start: Positions | None) -> Array:
    """The whole first state, from `start` or else from the middle of the ranges."""
    width = math.prod(system.start_shape)
    if isinstance(start, Mapping):
        names = boxes.coordinate_names(system)[:width] if system.start_shape[0] > 1 else system.variables
        start = checks.array("start", checks.by_name("start", start, names)).reshape(system.start_shape)
    if not has_equations(system):
        if start is None:
            return np.array([np.mean(boxes.range_of(system, given, index)) for index in range(width)])
        point = checks.array("start", start)
        if point.size != width:
            raise InputError(f"start must have the shape {system.start_shape}, not {point.shape}.")
        return point.ravel()
    if start is not None:
        return system.states_from(system.positions(start)[None]).ravel()
    middle = boxes.central_point(system.region)
    origin: Array = system.states_from(np.tile(middle, (1, system.shape[0], 1)))[0]
    origin[list(given)] = [np.mean(pair) for pair in given.values()]
    return origin


def spread_out(count: int, most: int) -> Rows:
    """The indices of up to `most` among `count` starts, scattered evenly over a grid of any width."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * _GOLDEN % 1 * count).astype(int))


def scales_of(system: System, states: Array) -> Array:
    """A length for each state: the range of the starts, or else one that the equations give."""
    spans: Array = np.ptp(np.asfortranarray(states), axis=0)
    if (spans > 0).all():
        return spans
    if not has_equations(system):
        return np.asarray(np.where(spans > 0, spans, np.maximum(np.abs(states[0]), 1)))

    def jacobian(points: Array) -> Array:
        matrices = system.function.jacobian(system.with_clock(points, 1.0), system.params.vector)
        return matrices[:, : system.size, : system.size] - (0 if system.continuous else np.eye(system.size))

    # The median of three, since a scale shrinks to nothing where the Jacobian is singular.
    some = states[(np.arange(1, 4) * _GOLDEN % 1 * len(states)).astype(int)]
    scales: Array = np.median([own_scales(jacobian, state, spans) for state in some], axis=0)
    return scales


def is_invariant(system: System, states: Array, axes: Sequence[int]) -> bool | None:
    """Whether the states that are not among the axes stand still at the starts. None where that is moot."""
    if not has_equations(system) or has_events(system) or len(axes) == system.size:
        return None
    states = states[spread_out(len(states), _TRIED)]
    others = np.setdiff1d(np.arange(system.size), axes)
    with np.errstate(all="ignore"):
        moves = _motion(system, states)[:, others]
        # A fixed value such as π is rounded, and so leaves a rate as large as that rounding can cause.
        blurred = states + _CANCELLED * rounding(states) * np.isin(np.arange(system.size), others)
        still = np.abs(moves) <= np.abs(_motion(system, blurred)[:, others] - moves)
    defined = np.isfinite(moves).all(axis=1)
    return bool(defined.any() and still[defined].all())


def _motion(system: Dynamics, states: Array) -> Array:
    """The rate or the displacement of each state, each row at a time of its own."""
    times = np.arange(len(states)) * (_GOLDEN if system.continuous else 1)
    values = system.function(system.with_clock(states, times), system.params.vector)[:, : system.size]
    return values if system.continuous else values - states
