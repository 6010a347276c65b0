"""A problem's own units near a point, so that a local method need not depend on the user's."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import check_deadline
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.scales import EPSILON
from dynopt.problems.problem import Problem

_DISTANCES = 4.0 ** np.arange(-45, 46)  # tried along each axis: from 1e-27 to 1e27
_NOISE = 1e4 * EPSILON  # relative to a function's terms: a smaller change may be rounding
_TANGENT_SLACK = 4  # the ratio of neighbouring distances
_AXES_AT_ONCE = 16  # bounds the memory of the trial points


def values_of(problem: Problem, points: Array) -> Array:
    """The objective and then each constraint, `(N, 1 + m)`."""
    params = problem.params.vector
    values = problem.function.values(points, params)
    return np.hstack([values, problem.constraint_function(points, params)]) if problem.constraints else values


def slopes_of(problem: Problem, points: Array) -> Array:
    """The gradients of the objective and then of each constraint, `(N, 1 + m, n)`."""
    params = problem.params.vector
    slopes = problem.function.slopes(points, params)[:, None]
    if not problem.constraints:
        return slopes
    return np.concatenate([slopes, problem.constraint_function.jacobian(points, params)], axis=1)


def plain_lengths(problem: Problem, x: Array) -> Array:
    """The size of each variable, or 1, and at most half its range: a guess for when nothing else is known."""
    half_sides = problem.upper / 2 - problem.lower / 2
    return np.where(half_sides > 0, np.minimum(np.maximum(1, np.abs(x)), half_sides), 1.0)


@np.errstate(all="ignore")
def natural_lengths(problem: Problem, x: Array) -> Array:
    """A length for each variable that follows its units and ignores its origin. Each is a power of 2.

    The objective and each constraint have a natural size: the most that they change along an axis while
    their tangent still holds. A variable's length is how far it must move to change them by that much.
    """
    lengths = plain_lengths(problem, x)
    if len(x) <= LARGEST_DENSE:
        found = _measured_lengths(problem, x)
        lengths = np.where((found > 0) & (found < np.inf), found, lengths)
    powers: Array = 2.0 ** np.log2(lengths).round()  # they scale without rounding
    return powers


def _measured_lengths(problem: Problem, x: Array) -> Array:
    """NaN for a variable of which the functions tell nothing. Arrays here are (variable, function)."""
    levels, slopes = values_of(problem, x[None])[0], slopes_of(problem, x[None])[0].T
    slopes = np.where(np.isfinite(slopes), slopes, 0)
    noise = _NOISE * (np.abs(levels) + np.abs(x) @ np.abs(slopes))
    half_sides = problem.upper / 2 - problem.lower / 2
    rises, straight = _along_axes(problem, x, levels, slopes, noise)

    reach = np.minimum(straight, half_sides[:, None])
    sizes = np.where(reach < np.inf, np.abs(slopes) * reach, 0).max(axis=0)
    sizes[1:] = np.fmax(sizes[1:], np.abs(levels[1:]))  # a constraint's distance from 0 is a size too
    lengths = np.full(len(x), np.nan)
    for _ in range(2):  # a linear function gets its size from the lengths that the others give
        needed = _first_distance(rises >= np.where(sizes > noise, sizes, np.inf))
        # A logarithm would ask for an exponential length, so none may need much more than its tangent does.
        needed = np.where(needed < np.inf, np.fmin(needed, _TANGENT_SLACK * sizes / np.abs(slopes)), needed)
        lengths = np.where(np.isnan(lengths), _upper_median(needed), lengths)
        implied = np.abs(slopes) * np.nan_to_num(np.fmin(lengths, _finite(half_sides)))[:, None]
        sizes = np.where(sizes > noise, sizes, implied.max(axis=0))
    # A function that levels off never changes by its size, but it does bend.
    lengths = np.where(np.isnan(lengths), _upper_median(np.where(slopes != 0, straight, np.inf)), lengths)
    capped: Array = np.fmin(lengths, _finite(half_sides))
    return capped


def _along_axes(
    problem: Problem, x: Array, levels: Array, slopes: Array, noise: Array
) -> tuple[Array, Array]:
    """The changes `(variable, distance, function)`, and the distances up to which the tangents hold."""
    rises, straight = [], []
    for first in range(0, len(x), _AXES_AT_ONCE):
        check_deadline()
        axes = np.eye(len(x))[first : first + _AXES_AT_ONCE]
        moves = np.multiply.outer([1, -1], axes[:, None, :] * _DISTANCES[:, None])
        points = x + moves
        changes = values_of(problem, points.reshape(-1, len(x))).reshape(*moves.shape[:3], -1) - levels
        tangents = (points - x) @ slopes
        bent = ~(np.abs(changes - tangents) <= np.abs(tangents) / 2 + noise)
        rises.append(np.fmax(*np.abs(changes)).astype(np.float32))
        straight.append(_first_distance(bent.any(axis=0)) / 2)
    return np.concatenate(rises), np.concatenate(straight)


def _first_distance(holds: Any) -> Array:
    return np.where(holds.any(axis=1), _DISTANCES[holds.argmax(axis=1)], np.inf)


def _upper_median(rows: Array) -> Array:
    """Of the finite entries in each row, or NaN. One function may ask for a tiny length by accident."""
    middle = np.isfinite(rows).sum(axis=1) // 2
    return _finite(np.sort(rows, axis=1)[np.arange(len(rows)), middle])


def _finite(values: Array) -> Array:
    return np.where(np.isfinite(values), values, np.nan)
