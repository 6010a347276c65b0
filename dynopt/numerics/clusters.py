"""Gather the ends of many runs into the distinct places where they rest."""

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array

_CELLS = 8  # to a tolerance, so that a cell adds little to it
_OFFSET = 0.31  # keeps round numbers, where equilibria often lie, off the edges of the cells


def gather(ends: Array, known: Array, tolerance: Array | float) -> tuple[NDArray[np.intp], Array]:
    """The place of each end among `known`, and `known` with the places that were new added to it.

    Two states are one place when no coordinate differs by more than `tolerance`, which may be one for each.
    """
    from scipy.spatial import cKDTree

    if not len(ends):
        return np.empty(0, dtype=int), known
    # Ends in one small cell of a grid are alike, so only one from each cell need be compared.
    cells = np.floor(ends / (tolerance / _CELLS) + _OFFSET)
    keys = cells @ np.random.default_rng(0).uniform(1, 2, ends.shape[1])
    _, samples, cell_of = np.unique(keys, return_index=True, return_inverse=True)
    candidates = np.vstack([known, ends[samples]])
    tree = cKDTree(candidates / tolerance)
    # Each candidate goes to the first that is near it and has not gone to another. Many are alone.
    leaders = np.arange(len(candidates))
    free = np.isfinite(tree.query(tree.data, k=2, p=np.inf, distance_upper_bound=1)[0][:, 1])
    crowded = np.flatnonzero(free)
    free[: len(known)] = False
    for k in crowded:
        if k < len(known) or free[k]:
            near = np.array(tree.query_ball_point(tree.data[k], 1, p=np.inf))
            leaders[near[free[near]]] = k
            free[near] = False
    kept, places = np.unique(leaders, return_inverse=True)
    return places[len(known) :][cell_of], candidates[kept]
