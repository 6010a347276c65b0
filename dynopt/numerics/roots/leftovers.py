"""After the search: which proofs concern the same root, and what can be found in the boxes left open."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import Rows, newton_batch

_MOST_REGIONS = 400  # all pairs of them are compared
_OFFSET = 0.37  # keeps round numbers, where roots often lie, off the edges of a grid
_NO_PARAMS = np.empty(0)
_TOUCHING = 1e-7  # the share of the box within which two regions touch
_SMALL = 1e-2  # the share of the box below which a cluster of regions is reported as one


def distinct(narrow: Array, wide: Array) -> tuple[Array, Array]:
    """The narrow box of each root once, and any that may or may not hold one of the same roots.

    Roots differ when their narrow boxes are apart. They are the same when one lies in the other's wide box.
    """
    from scipy.spatial import cKDTree

    kept, doubtful = np.ones(narrow.shape[1], dtype=bool), np.zeros(narrow.shape[1], dtype=bool)
    if not narrow.size:
        return narrow, narrow
    centres = ia.midpoint(narrow)
    # Of two boxes that meet, the larger finds the other within its own width.
    reaches = 2 * (narrow[1] - narrow[0]).max(axis=1)
    nearby = cKDTree(centres).query_ball_point(centres, reaches, p=np.inf)
    for i, j in sorted({(min(i, j), max(i, j)) for i, near in enumerate(nearby) for j in near if i != j}):
        if kept[i] and kept[j] and not np.isnan(ia.intersect(narrow[:, i], narrow[:, j])).any():
            kept[j] = False
            doubtful[j] = not (_within(narrow[:, i], wide[:, j]) or _within(narrow[:, j], wide[:, i]))
    return narrow[:, kept], narrow[:, doubtful]


def regions(boxes: Array, spans: Array) -> tuple[Array, Rows]:
    """At most a few hundred boxes that cover the given ones, and a label that those which touch share."""
    from scipy.sparse.csgraph import connected_components

    if not boxes.size:
        return boxes, np.empty(0, dtype=int)
    centres = np.nan_to_num(ia.midpoint(boxes) / spans, posinf=0, neginf=0)
    weights = np.random.default_rng(0).uniform(1, 2, len(spans))
    # Boxes merge within the cells of a grid, which is made coarser until few enough are left.
    for cell in 2.0 ** np.append(-24, np.arange(-14, 1000)):
        hashes = (np.floor(centres / cell + _OFFSET) * weights).sum(axis=1)
        keys, members = np.unique(hashes, return_inverse=True)
        if len(keys) <= _MOST_REGIONS:
            break
    boxes = _hulls(boxes, members)
    gaps = _TOUCHING * spans + np.nan_to_num(boxes[1] - boxes[0], posinf=0) / 2
    reach = boxes[1] + gaps
    meet = np.array(
        [((low <= reach) & (boxes[0] <= high)).all(axis=1) for low, high in zip(boxes[0], reach, strict=True)]
    )
    labels = connected_components(meet, directed=False)[1]
    # A cluster that is small is one region. One that is long keeps its shape.
    hulls = _hulls(boxes, labels)
    small = (hulls[1] - hulls[0] <= _SMALL * spans).all(axis=1)
    merged = np.concatenate([hulls[:, small], boxes[:, ~small[labels]]], axis=1)
    return merged, np.concatenate([np.flatnonzero(small), labels[~small[labels]]])


def middles(boxes: Array) -> Array:
    """A finite point of each box."""
    return np.where(np.isfinite(boxes).all(axis=0), ia.midpoint(boxes), np.clip(0.0, *boxes))


def approach(function: VectorFunction, points: Array, spans: Array, deadline: float) -> Array:
    """As near to a root as Newton's method comes from each point, by the deadline."""

    def residual(x: Array, _: Rows) -> Array:
        return function(x, _NO_PARAMS)

    def jacobian(x: Array, _: Rows) -> Array:
        return np.nan_to_num(function.jacobian(x, _NO_PARAMS), posinf=0, neginf=0)

    return newton_batch(residual, jacobian, points, spans, deadline=deadline).x


def contains(boxes: Array, points: Array) -> Mask:
    return np.asarray(((boxes[0] <= points) & (points <= boxes[1])).all(axis=-1))


def _within(inner: Array, outer: Array) -> bool:
    return bool(contains(outer, inner).all())


def _hulls(boxes: Array, groups: Rows) -> Array:
    order = np.argsort(groups)
    firsts = np.flatnonzero(np.diff(groups[order], prepend=-1))
    return ia.pair(np.minimum.reduceat(boxes[0, order], firsts), np.maximum.reduceat(boxes[1, order], firsts))
