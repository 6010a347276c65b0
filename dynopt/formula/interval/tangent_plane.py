"""A convex function lies above each of its tangent planes, so one point bounds it on a whole box."""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import ScalarFunction
from dynopt.formula.interval.enclosure import enclose


def lowest_on_plane(function: ScalarFunction, point: Array, box: Array, params: Array) -> float:
    """A proved lower bound on the tangent plane at `point`, over the box `(2, n)`. −inf if it has none."""
    value, slope = (
        enclose(part, point[None], point[None], params) for part in (function.values, function.slopes)
    )
    if not (value.continuous.all() and slope.continuous.all()):
        return -math.inf
    rises = ia.multiply(ia.pair(slope.lower[0], slope.upper[0]), ia.subtract(box, ia.pair(point, point)))
    bound = ia.add(ia.pair(value.lower[0], value.upper[0]), ia.total(rises)[:, None])[0, 0]
    return float(bound) if np.isfinite(bound) else -math.inf
