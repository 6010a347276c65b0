"""Choose units for the states in which a matrix is as near to normal as units can make it.

A change of units keeps the eigenvalues, but not the accuracy with which they are computed. LAPACK balances
one state at a time, and so stalls on a chain with a drift, each of whose inner states is balanced already.
Here all move at once, by Newton's method on the logarithms of the units, in which the sum of the squared
entries is convex (Osborne, "On pre-conditioning of matrices").
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.numerics.newton import LARGEST_DENSE

_ITERATIONS = 30
_LENGTHS = 2.0 ** np.arange(-3, 6)  # far from the optimum, Newton's step on an exponential is much too short
_SETTLED = 1e-3  # the relative change of an entry below which nothing more is gained
_RIDGE = 1e-13  # fixes the common factor of the units, which is free


class Balanced(NamedTuple):
    """How to balance a matrix: entry (i, j) is multiplied by exp(`logs[j]` − `logs[i]`).

    Attributes:
        logs: the logarithm of each state's unit.
        groups: a label that states share when each acts on the other, by any path. An entry between two
            groups has no effect on the eigenvalues, and plays no part in the balance.
    """

    logs: Array
    groups: NDArray[np.int32]


@np.errstate(all="ignore")
def balance(matrix: Any) -> Balanced:
    """The units that make the sum of the squared entries least, for a dense or sparse matrix."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    entries = coo_matrix(matrix, copy=True)
    entries.eliminate_zeros()
    size, groups = entries.shape[0], connected_components(entries, connection="strong")[1]
    kept = (entries.row != entries.col) & (groups[entries.row] == groups[entries.col])
    rows, columns, sizes = entries.row[kept], entries.col[kept], np.log(np.abs(entries.data[kept]))
    logs = np.zeros(size)
    if not kept.any():
        return Balanced(logs, groups)

    def direction(weights: Array, excess: Array) -> Array:
        """The change of `logs` that best removes each entry's `excess`, in weighted least squares."""
        from scipy.sparse import diags
        from scipy.sparse.linalg import spsolve

        links = coo_matrix((weights, (rows, columns)), shape=(size, size))
        degrees = np.bincount(rows, weights, size) + np.bincount(columns, weights, size)
        laplacian = diags(np.where(degrees > 0, degrees * (1 + _RIDGE), 1)) - links - links.T
        pulls = np.bincount(rows, weights * excess, size) - np.bincount(columns, weights * excess, size)
        if size > LARGEST_DENSE:
            return np.asarray(spsolve(laplacian.tocsc(), pulls))
        return np.linalg.solve(laplacian.toarray(), pulls)

    def log_norm(sizes: Array) -> float:
        return float(2 * sizes.max() + np.log(np.exp(2 * (sizes - sizes.max())).sum()))

    # Making all entries as equal as possible is exact for a matrix that units can make symmetric.
    change = direction(np.ones(len(sizes)), sizes - sizes.mean())
    for iteration in range(_ITERATIONS):
        moves = change[columns] - change[rows]
        length = min((0.0, *_LENGTHS), key=lambda length: log_norm(sizes + length * moves))
        logs += length * change
        sizes = sizes + length * moves
        if iteration and not length * np.abs(moves).max() > _SETTLED:
            break
        # A weight that underflows would cut the graph in two.
        weights = np.maximum(np.exp(2 * (sizes - sizes.max())), np.finfo(float).tiny ** 0.5)
        change = direction(weights, np.full(len(sizes), 0.5))
    return Balanced(logs, groups)
