"""A formula with its variables and parameters: values and derivatives as numbers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula import derivatives
from dynopt.formula.arrays import nodes
from dynopt.formula.derivatives import SparseMatrix
from dynopt.formula.evaluate.array_kernel import ArrayKernel
from dynopt.formula.evaluate.kernel import kernel
from dynopt.formula.evaluate.precise import limit_at
from dynopt.formula.graph import Node, holds_arrays

_LIMIT_WORK = 20_000  # operations in 400 digits that one call may spend on limits, about a second
_NUDGE = 1e-7  # a relative step off a 0/0 point that survives the rounding of a squared difference


@dataclass(frozen=True, eq=False)
class VectorFunction:
    """Several outputs of the same variables and parameters. Batches have a row for each point.

    An output that is an array counts as its entries, row by row.
    """

    variables: tuple[Node, ...]
    params: tuple[Node, ...]
    outputs: tuple[Node, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return VectorFunction, (self.variables, self.params, self.outputs)

    @cached_property
    def holds_arrays(self) -> bool:
        return holds_arrays(self.outputs)

    @cached_property
    def kernel(self) -> Any:
        """A Kernel, or an ArrayKernel, which no cache keeps since it holds the data."""
        return (ArrayKernel if self.holds_arrays else kernel)(self.variables, self.params, self.outputs)

    @cached_property
    def is_matrix_free(self) -> bool:
        """Whether the Jacobian is too large to form and factor, and is only ever applied."""
        return self.holds_arrays and not self.kernel.is_factorable()

    @cached_property
    def pattern(self) -> SparseMatrix:
        """The symbolic Jacobian."""
        return derivatives.jacobian(nodes.flattened(self.outputs), self.variables)

    @cached_property
    def derivative(self) -> "VectorFunction":
        """The function that gives the entries of `pattern`."""
        return VectorFunction(self.variables, self.params, self.pattern.entries)

    def __call__(self, points: Array, params: Array, *, limits: bool = False) -> Array:
        """`(N, outputs)` from points `(N, variables)`, and params `(params,)` or `(N, params)`.

        With `limits`, a removable singularity gets its limit in place of NaN.
        """
        if len(points) == 1 and not self.holds_arrays:
            values = np.array([self.kernel.point(points[0].tolist(), params.ravel().tolist())], dtype=float)
        else:
            values = self.kernel.batch(points.T, params.T).T
        if limits and not np.isfinite(values).all() and self._has_limits:
            self._fill_limits(values, points, params)
        return values

    def jacobian(self, points: Array, params: Array, *, limits: bool = False) -> Array:
        """Dense matrices `(N, outputs, variables)`."""
        if self.holds_arrays:
            matrices = _zeros((len(points), self.kernel.size, len(self.variables)))
            if len(points) > 1 and params.ndim == 1 and self.kernel.is_affine:
                matrices[:] = self.jacobian(points[:1], params)
                return matrices
            each = np.broadcast_to(params, (len(points), len(self.params)))
            self.kernel.fill_jacobians(matrices, points, each)
            return matrices
        matrices = _zeros((len(points), *self.pattern.shape))
        matrices[:, self.pattern.rows, self.pattern.columns] = self.derivative(points, params, limits=limits)
        return matrices

    def sparse_jacobian(self, point: Array, params: Array) -> Any:
        """A SciPy sparse matrix at one point, or an Operator if the function `is_matrix_free`."""
        from scipy.sparse import csc_matrix

        if self.is_matrix_free:
            return self.linearized(point, params)
        if self.holds_arrays:
            matrix = self.kernel.sparse_jacobian(point, params)
            return csc_matrix(self.jacobian(point[None], params)[0]) if matrix is None else matrix
        entries = self.derivative(point[None], params)[0]
        return csc_matrix((entries, (self.pattern.rows, self.pattern.columns)), shape=self.pattern.shape)

    def linearized(self, point: Array, params: Array) -> Any:
        """The Jacobian at one point as an Operator, which is a SciPy LinearOperator."""
        from dynopt.formula.evaluate.operator import Operator

        if self.holds_arrays:
            return Operator((self.kernel.size, len(self.variables)), self.kernel.linearized(point, params))
        matrix = self.sparse_jacobian(point, params)
        return Operator(matrix.shape, matrix.__matmul__)

    @property
    def _has_limits(self) -> bool:
        """A limit is taken on numbers, and so only of arrays that are few enough to be written out."""
        return not self.holds_arrays or (
            self.kernel.cost <= _LIMIT_WORK and self.kernel.size == len(self.outputs)
        )

    def _fill_limits(self, values: Array, points: Array, params: Array) -> None:
        rows = np.flatnonzero(np.isnan(values).any(axis=1) & np.isfinite(points).all(axis=1))
        params = np.broadcast_to(params, (len(points), len(self.params)))
        # Outside the domain the neighbours are undefined as well, and NumPy shows that far sooner.
        nudge = _NUDGE * (np.abs(points[rows]) + 1) * np.linspace(0.6, 1, points.shape[1])
        beside = [self(points[rows] + side * nudge, params[rows]) for side in (1, -1)]
        may_have_limit = np.isnan(values[rows]) & (np.isfinite(beside[0]) | np.isfinite(beside[1]))
        for place, column in np.argwhere(may_have_limit)[: 1 + _LIMIT_WORK // self.kernel.cost]:
            row = rows[place]
            inputs, at = self.variables + self.params, [*points[row], *params[row]]
            values[row, column] = limit_at(self.outputs[column], inputs, at, len(self.variables))


@dataclass(frozen=True, eq=False)
class ScalarFunction:
    """One formula. Each method takes a point `(n,)` or a batch `(N, n)`, and answers in kind."""

    variables: tuple[Node, ...]
    params: tuple[Node, ...]
    formula: Node

    @cached_property
    def values(self) -> VectorFunction:
        return VectorFunction(self.variables, self.params, (self.formula,))

    @cached_property
    def slopes(self) -> VectorFunction:
        return VectorFunction(self.variables, self.params, derivatives.gradient(self.formula, self.variables))

    def value(self, x: Any, params: Array) -> Any:
        points, single = as_batch(x, len(self.variables))
        values = self.values(points, params, limits=True)[:, 0]
        return float(values[0]) if single else values

    def gradient(self, x: Any, params: Array) -> Array:
        points, single = as_batch(x, len(self.variables))
        slopes = self.slopes(points, params, limits=True)
        slopes[np.isnan(self.value(points, params))] = np.nan  # 1/x exists where log(x) does not
        return slopes[0] if single else slopes

    def hessian(self, x: Any, params: Array) -> Array:
        points, single = as_batch(x, len(self.variables))
        matrices = self.slopes.jacobian(points, params, limits=True)
        matrices[np.isnan(self.value(points, params))] = np.nan
        return matrices[0] if single else matrices


def as_batch(x: Any, dimension: int) -> tuple[Array, bool]:
    """`x` as `(N, dimension)`, and whether it was a single point."""
    points = checks.array("x", x, finite=False)
    if points.shape == (dimension,) or (points.ndim == 0 and dimension == 1):
        return points.reshape(1, dimension), True
    if points.ndim == 2 and points.shape[1] == dimension:
        return points, False
    raise InputError(f"x must have the shape ({dimension},) or (N, {dimension}), not {points.shape}.")


def _zeros(shape: tuple[int, ...]) -> Array:
    limits.enforce("Entries of dense derivative matrices", math.prod(shape), limits.ARRAY_ENTRIES)
    return np.zeros(shape)
