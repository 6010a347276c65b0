"""Interval arithmetic on arrays, rounded outward.

An interval array has its lower ends in `[0]` and its upper ends in `[1]`. NaN marks an empty interval.
An infinite end is never attained, so no lower end is +inf and no upper end is -inf. Results keep their
sign where it is certain, which is what proves sqrt(x*y) defined for x, y >= 0.

Call these with NumPy's floating-point warnings switched off.
"""

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array

Mask = NDArray[np.bool_]
Enclosed = tuple[Array, Mask | None]  # an operation's values, and where it may be undefined or may jump

EPSILON = float(np.finfo(float).eps)
HUGE = float(np.finfo(float).max)
TINY = 1e-300  # below this a result may have underflowed, and its relative error says nothing
LIBRARY_ULPS = 16  # NumPy's own tests hold its elementary functions to 4


def pair(low: Array | float, high: Array | float) -> Array:
    result = np.empty((2, *np.broadcast(low, high).shape))
    result[0], result[1] = low, high
    return result


def outward(x: Array, ulps: float = 1) -> Array:
    """Widen in place by a relative error. Zero stays zero."""
    low, high = x
    np.minimum(low, HUGE, out=low)
    np.maximum(high, -HUGE, out=high)
    error = np.abs(x)
    error *= ulps * EPSILON
    low -= error[0]
    high += error[1]
    return x


def outward_tiny(x: Array, ulps: float) -> Array:
    """`outward` for a result that may be subnormal, but whose signs and zeros are right."""
    small = np.abs(x) < TINY
    if small.any():
        x[0] = np.where(small[0], np.where(x[0] < 0, -TINY, 0), x[0])
        x[1] = np.where(small[1], np.where(x[1] > 0, TINY, 0), x[1])
    return outward(x, ulps)


def positive(x: Array, ulps: float = LIBRARY_ULPS) -> Array:
    """`outward` for a result that is not negative, and that may have underflowed to zero."""
    x[0][x[0] < TINY] = 0
    np.maximum(x[1], TINY, out=x[1])
    return outward(x, ulps)


def add(a: Array, b: Array) -> Array:
    return outward(a + b)


def subtract(a: Array, b: Array) -> Array:
    return outward(a - b[::-1])


def negate(a: Array) -> Array:
    return -a[::-1]


def multiply(a: Array, b: Array) -> Array:
    straight, crossed = a * b, a * b[::-1]
    result = np.empty_like(straight)
    # fmin and fmax pass over the NaN of 0 * inf.
    least, most = np.fmin(straight, crossed), np.fmax(straight, crossed, out=crossed)
    np.fmin(least[0], least[1], out=result[0])
    np.fmax(most[0], most[1], out=result[1])
    if not np.abs(result).min(initial=1) >= TINY:
        _mend_small_products(result, a, b)
    return outward(result)


def _mend_small_products(result: Array, a: Array, b: Array) -> None:
    small = ~(np.abs(result) >= TINY) & (a[0] == a[0]) & (b[0] == b[0])
    a_below, a_above, b_below, b_above = a[0] < 0, a[1] > 0, b[0] < 0, b[1] > 0
    np.copyto(result[0], ((a_below & b_above) | (a_above & b_below)) * -TINY, where=small[0])
    np.copyto(result[1], ((a_above & b_above) | (a_below & b_below)) * TINY, where=small[1])


def holds_zero(a: Array) -> Mask:
    holds: Mask = (a[0] <= 0) & (a[1] >= 0)
    return holds


def reciprocal(a: Array) -> Array:
    result = 1 / a[::-1]
    pole = holds_zero(a)
    if pole.any():
        result[0][pole & (a[0] < 0)] = -np.inf
        result[1][pole & (a[1] > 0)] = np.inf
        result[:, (a[0] == 0) & (a[1] == 0)] = np.nan
    return outward_tiny(result, 1)


def divide(a: Array, b: Array) -> Array:
    return multiply(a, reciprocal(b))


def magnitude(a: Array) -> Array:
    """The largest absolute value."""
    largest: Array = np.maximum(-a[0], a[1])
    return largest


def absolute(a: Array) -> Array:
    return pair(np.maximum(np.maximum(a[0], -a[1]), 0), magnitude(a))


def whole_power(a: Array, exponent: int) -> Array:
    if exponent < 0:
        return reciprocal(whole_power(a, -exponent))
    if exponent % 2 == 0:
        a = absolute(a)
    result = a * a if exponent == 2 else np.copysign(np.abs(a) ** float(exponent), a)
    underflow = np.abs(result) < TINY
    ulps = 1 if exponent == 2 else LIBRARY_ULPS
    if underflow.any():
        return outward_tiny(np.where(underflow, np.sign(a) * (TINY / 2), result), ulps)
    return outward(result, ulps)


def intersect(a: Array, b: Array) -> Array:
    """The common part. Where there is none, or either is empty, so is the result."""
    result = pair(np.maximum(a[0], b[0]), np.minimum(a[1], b[1]))
    return emptied(result, ~(result[0] <= result[1]))


def hull(a: Array, b: Array) -> Array:
    return pair(np.fmin(a[0], b[0]), np.fmax(a[1], b[1]))


def emptied(a: Array, where: Mask) -> Array:
    return np.where(where, np.nan, a) if where.any() else a


def total(a: Array) -> Array:
    """The sum over the axis that follows the ends."""
    error = np.abs(a).sum(axis=1) * (a.shape[1] * EPSILON)
    sums = a.sum(axis=1)
    overflow = np.isinf(error) & ~np.isnan(a).any(axis=1)
    return pair(
        np.where(overflow[0], -np.inf, sums[0] - error[0]), np.where(overflow[1], np.inf, sums[1] + error[1])
    )


def midpoint(a: Array) -> Array:
    """A point of a finite interval, near its middle."""
    middle: Array = np.minimum(np.maximum(a[0] / 2 + a[1] / 2, a[0]), a[1])
    return middle
