"""Solve linear equations, many at once, whatever their units and also where they are singular."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.numerics.krylov import Iteration

Matrices = Array | Sequence[Any]  # a stack `(N, m, n)`, or N SciPy sparse matrices or operators

# Past this condition number, rounding leaves fewer than three digits of a solution.
_SINGULAR = 1e13
# What is added to the diagonal of a singular sparse matrix, whose rows have the norm 1.
_SPARSE_SHIFT = 1e-9
_SHORT = 16


class Solver(ABC):
    """Matrices that a caller has factored itself, since it knows their structure. See `Factors`."""

    row_sizes: Array

    @abstractmethod
    def solve(self, right: Array, which: Any = slice(None)) -> Array:
        """The solutions `(M, n)` for right-hand sides `(M, m)`, with the matrices that `which` indexes."""


class Factors(Solver):
    """Matrices made ready for many right-hand sides.

    Unknowns count in units of `scale`, `(N, n)`, and each equation in units of its own row. A matrix that
    is singular or not square gives the shortest least-squares solution, and one that is not finite NaN.

    Attributes:
        row_sizes: how much each equation changes when every unknown moves by its scale, `(N, m)`.
    """

    def __init__(self, matrices: Matrices, scale: Array) -> None:
        self._scale = scale
        self._inverses: Array | None = None
        if isinstance(matrices, np.ndarray):
            scaled = by_batch(matrices) * by_batch(scale)[:, None, :]
            self.row_sizes: Array = np.abs(scaled).sum(axis=2)
            self._divisors = _or_one(self.row_sizes)
            self._inverses = _inverses(scaled / self._divisors[:, :, None])
        else:
            self.row_sizes = np.array([abs(m) @ s for m, s in zip(matrices, scale, strict=True)])
            self._divisors = _or_one(self.row_sizes)
            self._sparse = list(map(_sparse_factors, matrices, self._divisors, scale))

    def solve(self, right: Array, which: Any = slice(None)) -> Array:
        """The solutions `(M, n)` for right-hand sides `(M, m)`, with the matrices that `which` indexes."""
        right = right / self._divisors[which]
        scale: Array = self._scale[which]
        if self._inverses is not None:
            solved: Array = (self._inverses[which] @ right[:, :, None])[:, :, 0]
            return scale * solved
        solved = np.full_like(scale, np.nan)
        for row, index in enumerate(np.arange(len(self._sparse))[which]):
            if self._sparse[index] is not None:
                solved[row] = self._sparse[index].solve(right[row])
        return scale * solved

    def bound(self, sizes: Array) -> Array:
        """How large the solutions can be for right-hand sides of these sizes. It is an estimate if sparse."""
        if self._inverses is None:
            return np.abs(self.solve(sizes))
        bounds: Array = (np.abs(self._inverses) @ (sizes / self._divisors)[:, :, None])[:, :, 0]
        return self._scale * bounds


def by_batch(stack: NDArray[Any]) -> NDArray[Any]:
    """The same numbers. NumPy works slowly along a short axis, unless that lies outermost in memory."""
    return np.asfortranarray(stack) if stack.shape[-1] < _SHORT else stack


def times(matrices: Array, vectors: Array) -> Array:
    """Each matrix of a stack times its own vector."""
    products: Array = np.einsum("kij,kj->ki", matrices, vectors)
    return products


def _or_one(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def _inverses(matrices: Array) -> Array:
    count, height, width = matrices.shape
    if height == width:
        # Equal columns keep a poor choice of scales from passing for a singularity.
        columns = _or_one(np.abs(matrices).max(axis=1, initial=0))
        inverses = by_batch(regular_inverses(matrices / columns[:, None, :]))
        singular = ~(np.abs(inverses).max(axis=(1, 2), initial=0) < _SINGULAR)
        inverses /= columns[:, :, None]
    else:
        inverses = np.empty((count, width, height))
        singular = np.ones(count, dtype=bool)
    if singular.any():
        inverses[singular] = np.nan
        singular &= np.isfinite(matrices).all(axis=(1, 2))
        inverses[singular] = np.linalg.pinv(matrices[singular], 1 / _SINGULAR)
    return inverses


def regular_inverses(matrices: Array) -> Array:
    """The inverse of each matrix in a stack, and NaN for one that is exactly singular."""
    try:
        return np.asarray(np.linalg.inv(matrices))
    except np.linalg.LinAlgError:
        inverses = np.full_like(matrices, np.nan)
        regular = np.isfinite(np.linalg.slogdet(matrices).logabsdet)
        inverses[regular] = np.linalg.inv(matrices[regular])
        return inverses


def _sparse_factors(matrix: Any, divisors: Array, scale: Array) -> Any:
    """The LU factors of a square matrix, shifted a little if it is singular. None if there are none."""
    from scipy.sparse import diags, identity
    from scipy.sparse.linalg import splu

    if not hasattr(matrix, "tocsc"):
        return Iteration(matrix, divisors, scale)
    scaled = diags(1 / divisors) @ matrix @ diags(scale)
    for shift in (0, _SPARSE_SHIFT):
        try:
            factors = splu((scaled - shift * identity(len(scale))).tocsc())
        except RuntimeError:  # exactly singular, or not finite
            continue
        if shift or np.abs(factors.U.diagonal()).min() > 1 / _SINGULAR:
            return factors
    return None
