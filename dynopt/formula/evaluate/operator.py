"""A Jacobian that is applied and never formed."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from dynopt.core.checks import Array

_PROBES = 4  # products with random signs, of which the largest shows the size of a row


class Operator(LinearOperator):  # type: ignore[misc]
    """In place of a sparse matrix, it has leading blocks, differences, and estimates of `abs(J) @ x`."""

    def __init__(self, shape: tuple[int, int], times: Callable[[Array], Array]) -> None:
        super().__init__(float, shape)
        self._times = times

    def _matmat(self, columns: Any) -> Any:
        if np.iscomplexobj(columns):
            return self._matmat(columns.real) + 1j * self._matmat(columns.imag)
        return self._times(np.asarray(columns, dtype=float))

    def __getitem__(self, corner: tuple[slice, slice]) -> "Operator":
        """`J[:m, :n]`."""
        height, width = (len(range(length)[part]) for length, part in zip(self.shape, corner, strict=True))
        if (height, width) == self.shape:
            return self
        padding = ((0, self.shape[1] - width), (0, 0))
        return Operator((height, width), lambda columns: self._times(np.pad(columns, padding))[:height])

    def __sub__(self, other: Any) -> "Operator":
        return Operator(self.shape, lambda columns: self._times(columns) - other @ columns)

    def __abs__(self) -> "Operator":
        """Its product with a vector is a lower bound on that of |J|, and near the row's Euclidean length."""

        def times(sizes: Array) -> Array:
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (self.shape[1], _PROBES))
            return np.asarray(np.abs(self._times(signs * sizes)).max(axis=1, keepdims=True))

        return Operator(self.shape, times)
