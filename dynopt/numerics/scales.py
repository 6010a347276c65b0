"""A state's own scale: a length that converts with the state's units, and ignores its origin.

The size of a state is no such length, since it changes with the origin. It sets only the state's rounding
error. A scale comes from the equations, as the distance over which they bend, or from the range that the
state was seen or said to cover.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynopt.core.checks import Array
from dynopt.formula.interval_arithmetic import EPSILON as EPSILON
from dynopt.numerics.linear import Factors

_ROUNDINGS = 4  # the few operations that lead to a state each round it once
_BENT = 0.5  # the share of the Jacobian by which it has changed at the end of a scale
# From 1e-24 to 1e24, for any units that are in use. None is a whole number of periods, as of cos(2πx).
_DISTANCES = 0.7137 * 15.83 ** np.arange(-20, 21)
_FINER = 2.0 ** np.linspace(-4, 0, 9)  # between two of those distances
_MOST_EXAMINED = 48  # states; the work grows as their third power
_MOST_WORK = 5e8  # operations on arrays, a fraction of a second


def rounding(states: Array) -> Array:
    """The error that each state has from being held as a double."""
    return _ROUNDINGS * EPSILON * np.abs(states)


@np.errstate(all="ignore")
def own_scales(
    jacobian: Callable[[Array], Array],
    state: Array,
    spans: ArrayLike = 0.0,
    default: ArrayLike | None = None,
    cost: float = 0.0,
) -> Array:
    """A positive length for each state of a flow or map, near one state.

    It is the first of these that exists:

    1. the span that is given, such as the width of a box or the range of a run;
    2. the distance along that state over which the Jacobian changes by half of itself;
    3. the length that matches the scales of the states that drive it, or that it drives;
    4. its size, or 1 if that is more. Linear equations look alike at every scale, and have none of their own.

    Args:
        jacobian: from states `(N, n)` to the Jacobians `(N, n, n)` of the rate, or of a map's displacement.
        state: where the scales are taken, `(n,)`.
        spans: lengths that are known already, and 0 for the others.
        default: what takes the place of the fourth.
        cost: the operations in one Jacobian, where its size does not show them, as it does not on data.
    """
    scales = np.full(state.shape, spans, dtype=float)
    scales[~(scales > rounding(state)) | np.isinf(scales)] = np.nan
    work = 2 * (len(_DISTANCES) + len(_FINER)) * np.isnan(scales).sum() * cost
    if np.isnan(scales).any() and len(state) <= _MOST_EXAMINED and work <= _MOST_WORK:
        matrix = jacobian(state[None])[0]
        if np.isfinite(matrix).all():
            unknown = np.flatnonzero(np.isnan(scales))
            scales[unknown] = _bending_lengths(jacobian, state, matrix, unknown)
            scales = _passed_on(scales, np.abs(matrix))
    return np.where(np.isnan(scales), np.maximum(np.abs(state), 1) if default is None else default, scales)


def _bending_lengths(
    jacobian: Callable[[Array], Array], state: Array, matrix: Array, axes: NDArray[np.intp]
) -> Array:
    """NaN along an axis on which the Jacobian never changes that much, or jumps at once."""
    size = len(state)
    # The change is trace(|J⁻¹| |ΔJ|), from which the units of both states and equations cancel.
    weights = np.abs(Factors(matrix[None], np.ones((1, size))).solve(np.eye(size), np.zeros(size, dtype=int)))
    directions = np.eye(size)[axes]

    def changes(distances: Array) -> Array:
        """The larger of the two sides, for distances `(axes, K)`. It is infinite outside the domain."""
        offsets = distances[:, :, None] * directions[:, None, :]
        points = state + np.array([offsets, -offsets])
        moved = np.abs(jacobian(points.reshape(-1, size)) - matrix).reshape(-1, size * size)
        counted = np.flatnonzero(weights)
        total = (moved[:, counted] @ weights.ravel()[counted]).reshape(points.shape[:3]).max(axis=0)
        return np.where(np.isnan(total), np.inf, total)

    coarse = _DISTANCES[np.argmax(changes(np.tile(_DISTANCES, (len(axes), 1))) >= _BENT, axis=1)]
    distances = coarse[:, None] * _FINER
    logs = np.log(changes(distances) / _BENT)
    each, after = np.arange(len(axes)), np.argmax(logs >= 0, axis=1)
    # The change is taken to be a power of the distance between the two distances that enclose the length.
    back = np.nan_to_num(logs[each, after] / (logs[each, after] - logs[each, after - 1]))
    lengths = distances[each, after] * (_FINER[0] / _FINER[1]) ** back
    is_length = (coarse > _DISTANCES[0]) & (lengths > _ROUNDINGS * rounding(state[axes]))
    return np.where(is_length, lengths, np.nan)


@np.errstate(all="ignore")
def with_swings(ways: Array, matrix: Array) -> Array:
    """The ways `(N, n)` that states travel, each raised to the swing that the others' ways cause in it.

    A velocity starts and ends at 0, and so has no way of its own. `matrix` is the Jacobian of the motion.
    """
    coupling = np.abs(matrix)
    rates = _own_rates(coupling)
    np.fill_diagonal(coupling, 0)
    swings = ways @ coupling.T / rates
    return np.maximum(ways, np.where(np.isfinite(swings), swings, 0))


def _own_rates(coupling: Array) -> Array:
    """How fast each state reacts, from its diagonal entry and its loops of two, which no unit changes."""
    rates = np.sqrt((coupling * coupling.T).sum(axis=1))
    return np.asarray(np.where(rates == 0, rates.max(), rates))


def _passed_on(scales: Array, coupling: Array) -> Array:
    """Give each state that has no scale the length that matches those of its neighbours."""
    rates = _own_rates(coupling)
    while (unknown := np.isnan(scales)).any():
        driven = coupling[:, ~unknown] @ scales[~unknown] / rates
        driving = np.fmin.reduce((rates * scales)[:, None] / coupling, axis=0)
        matched = np.where(driven > 0, driven, driving)
        gained = unknown & (matched > 0) & np.isfinite(matched)
        if not gained.any():
            break
        scales = np.where(gained, matched, scales)
    return scales
