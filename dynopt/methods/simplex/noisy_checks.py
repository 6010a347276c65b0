"""What noisy_search asks before it stops: is there lower ground nearby, or behind a hill?"""

import math
from collections.abc import Iterator
from itertools import combinations, combinations_with_replacement

import numpy as np

from dynopt.core.checks import Array
from dynopt.methods.simplex.walls import projected
from dynopt.systems.search.replication import Averager

_AXIS_SCALES = (1, 1 / 4, 1 / 16)  # of the ball's radius
_MODEL_SCALE = 1 / 3
_MODEL_VARIABLES = 12  # a quadratic in more of them has too many coefficients
_HILL_PLACES = (0.5, 0.29, 0.81)  # uneven, or evenly spaced wells could hide every hill


def lower_nearby(means: Averager, points: Array, value: float, semi_axes: Array) -> Array | None:
    """A point clearly below `value`, the mean at the best vertex of a simplex whose values are level.

    Such a simplex may only straddle a minimum, lie along a wall, or be too small to feel a gentle slope.
    """
    best, target = points[0], value - means.error
    for stride in _strides(means, points, value, semi_axes):
        trial = projected(means.evaluator.problem, best + stride)
        # Twice, because among so many trials one is often low by luck.
        if (trial != best).any() and all(means.at(trial, rival=target).mean < target for _ in range(2)):
            return trial
    return None


def hill_between(means: Averager, first: Array, second: Array, level: float) -> bool:
    """Whether the objective rises clearly above `level` on the way from one point to the other."""
    rough, high = means._replace(error=2 * means.error), level + 3 * means.error
    return any(rough.at(first + place * (second - first), rival=high).mean > high for place in _HILL_PLACES)


def _strides(means: Averager, points: Array, value: float, semi_axes: Array) -> Iterator[Array]:
    yield (points - points[0]).mean(axis=0)
    if len(semi_axes) <= _MODEL_VARIABLES:
        yield from _model_strides(means, points[0], value, _MODEL_SCALE * semi_axes)
    for scale in _AXIS_SCALES:
        for stride in np.diag(scale * semi_axes):
            yield from (stride, -stride)


def _model_strides(means: Averager, centre: Array, value: float, units: Array) -> Iterator[Array]:
    """Steps down a quadratic fitted around `centre`. They follow a narrow valley, which no axis does."""
    n = len(centre)
    axes = list(np.eye(n))
    design = np.array([*axes, *((first + second) / math.sqrt(2) for first, second in combinations(axes, 2))])
    places = np.array([projected(means.evaluator.problem, centre + units * u) for u in (*design, *-design)])
    rises = np.array([means.at(place).mean for place in places]) - value
    if not np.isfinite(rises).all():
        return
    offsets = (places - centre) / units
    rows, columns = np.array(list(combinations_with_replacement(range(n), 2))).T
    fit = np.linalg.lstsq(np.hstack([offsets, offsets[:, rows] * offsets[:, columns]]), rises)[0]
    upper = np.zeros((n, n))
    upper[rows, columns] = fit[n:]
    curvatures, directions = np.linalg.eigh(upper + upper.T)
    slopes = fit[:n] @ directions
    # A curvature is known only to about the error of a mean, so ever more cautious steps follow.
    for least in means.error * np.array([1 / 8, 1, 8]):
        bounded = np.maximum(curvatures, least)
        if (slopes**2 / bounded).sum() > means.error:
            yield -units * (directions @ (slopes / bounded))
