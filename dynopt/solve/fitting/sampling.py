"""Random values of the unknowns, at every order of magnitude that their bounds allow."""

import numpy as np

from dynopt.core.checks import Array

_DECADES = 12  # how far below a bound magnitudes are drawn, and how far above 1 where there is no bound
_EVEN_SHARE = 0.25  # of the draws, which are uniform in the box
_SCATTER = 1.0  # in decades, of unknowns that lie at a common depth below their bounds


def draws(lower: Array, upper: Array, count: int, rng: np.random.Generator) -> Array:
    """`(count, unknowns)`. An unknown's depth is the number of decades by which it lies below its bound.

    Each trial has a depth of its own. In some, all unknowns lie near that depth, as the rates of one
    process do. In the others, each lies anywhere above it.
    """
    shape = count, len(lower)
    is_open = np.isinf([lower, upper])
    far = 10.0**_DECADES * np.maximum(1, np.where(is_open, 0, np.abs([lower, upper])).max(axis=0))
    low, high = np.maximum(lower, -far), np.minimum(upper, far)
    is_negative = (high <= 0) | ((low < 0) & (rng.random(shape) < 0.5))
    outer = np.where(is_negative, -low, high)
    inner = np.maximum(np.where(is_negative, -high, low), 0)
    room = np.minimum(np.log10(outer) - np.log10(inner), _DECADES * (1 + is_open.any(axis=0)))

    depth = rng.random((count, 1)) ** 2 * room  # most fits lie within a few decades of their bounds
    together = np.abs(depth + _SCATTER * rng.standard_normal(shape))
    depths = np.where(rng.random((count, 1)) < 0.5, together, depth * rng.random(shape))
    depths = np.where(depths < room, depths, room * rng.random(shape))
    spread = np.where(is_negative, -1, 1) * outer * 10.0**-depths
    even = (rng.random((count, 1)) < _EVEN_SHARE) & ~is_open.any(axis=0)
    return np.clip(np.where(even, rng.uniform(low, high, shape), spread), lower, upper)
