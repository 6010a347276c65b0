"""Derivatives by differences, for functions that have no formula or whose derivative is too large to form.

A function here takes a batch of points `(N, n)` and gives `(N,)` or `(N, m)`. The result has the variable
last: a gradient `(n,)`, or a Jacobian `(m, n)`. `lengths` are the distances over which it varies.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.numerics.scales import EPSILON

Batched = Callable[[Array], Array]
Bounds = tuple[Array, Array]

# Each step balances the formula's truncation error against rounding.
_FORWARD_STEP = math.sqrt(EPSILON)
_CENTRAL_STEP = 1e-6
_LEAST_STEP = 64 * EPSILON  # relative to the point, so that a step never rounds to nothing


def forward_differences(
    function: Batched, x: Array, value: Array | float, lengths: Array, box: Bounds | None = None
) -> Array:
    """One evaluation for each variable, beside the known `value`. It is good to about 8 digits.

    Where the step leaves the box, or the function is not finite, it goes the other way. If that fails too,
    the derivative is 0.
    """
    lower, upper = (-np.inf, np.inf) if box is None else box
    steps = np.maximum(_FORWARD_STEP * lengths, _LEAST_STEP * np.abs(x))
    steps = np.minimum(steps, upper / 2 - lower / 2)
    slopes, left = np.zeros((len(x), np.size(value))), steps > 0
    for ends in (x + steps, x - steps):
        (axes,) = (left & (lower <= ends) & (ends <= upper)).nonzero()
        if len(axes):
            rises = function(_moved(x, axes, ends)).reshape(len(axes), -1) - value
            finite = np.isfinite(rises).all(axis=1)
            if len(axes) == len(x) and finite.all():  # the usual case, which needs no sorting out
                slopes = rises / (ends - x)[:, None]
                break
            slopes[axes[finite]] = rises[finite] / (ends - x)[axes[finite], None]
            left[axes[finite]] = False
        if not left.any():
            break
    return slopes.T if np.ndim(value) else slopes[:, 0]


def central_differences(function: Batched, x: Array, lengths: Array, box: Bounds | None = None) -> Array:
    """Two evaluations for each variable, good to about 10 digits. A side of the box cuts a step short."""
    lower, upper = (-np.inf, np.inf) if box is None else box
    steps = np.maximum(_CENTRAL_STEP * lengths, _LEAST_STEP * np.abs(x))
    ahead, behind, axes = np.minimum(x + steps, upper), np.maximum(x - steps, lower), np.arange(len(x))
    values = function(np.vstack([_moved(x, axes, ahead), _moved(x, axes, behind)]))
    widths = np.where(ahead > behind, ahead - behind, np.inf)  # a fixed variable has the derivative 0
    with np.errstate(invalid="ignore"):
        slopes: Array = (values[: len(x)] - values[len(x) :]).T / widths
    return slopes


def _moved(x: Array, axes: NDArray[np.intp], ends: Array) -> Array:
    """A copy of `x` for each of the axes, with that coordinate taken from `ends`."""
    points = x[None].repeat(len(axes), axis=0)
    points[np.arange(len(axes)), axes] = ends[axes]
    return points
