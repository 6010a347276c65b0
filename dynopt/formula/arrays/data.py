"""A constant array, dense or sparse, as the value of a node."""

import hashlib
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.formula.shapes import Shape


class Data:
    """A private, read-only copy of an array. Equal contents are equal data, in any process.

    Attributes:
        values: a NumPy array, or a SciPy sparse array in rows.
        parts: the plain arrays that hold it.
    """

    __slots__ = ("_digest", "is_sparse", "parts", "shape", "values")

    def __init__(self, values: Any) -> None:
        self.is_sparse = hasattr(values, "tocsr")
        self.values: Any
        if self.is_sparse:
            from scipy.sparse import csr_array

            self.values = csr_array(values, dtype=float, copy=True)
            self.values.sum_duplicates()
            if max(self.values.nnz, *self.values.shape) < 2**31:  # products are quicker with short indices
                self.values.indices = self.values.indices.astype(np.int32, copy=False)
                self.values.indptr = self.values.indptr.astype(np.int32, copy=False)
            self.parts = [self.values.data, self.values.indices, self.values.indptr]
        else:
            self.values = np.array(values, dtype=float, order="C")
            self.values.flags.writeable = False
            self.parts = [self.values]
        self.shape: Shape = tuple(map(int, self.values.shape))
        digest = hashlib.sha256(repr(self.shape).encode())
        for part in self.parts:
            digest.update(np.ascontiguousarray(part).data)
        self._digest = digest.digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Data) and self._digest == other._digest

    def __reduce__(self) -> tuple[Any, ...]:
        return Data, (self.values,)

    def __repr__(self) -> str:
        return f"{'sparse data' if self.is_sparse else 'data'} of the shape {self.shape}"


def check_density(shape: Shape) -> None:
    """Refuse to fill in the zeros of a sparse matrix that is too large for that."""
    what = "Entries of a sparse matrix that is used other than in a product"
    limits.enforce(what, shape[0] * shape[1], limits.ARRAY_ENTRIES)


def dense(values: Any) -> Array:
    check_density(values.shape)
    return np.asarray(values.toarray())
