"""The equations of rest of a flow or map, and what the searches for their roots share.

States come in batches `(N, width)`, with any clock as their last column. `params` is `(P,)` or `(N, P)`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.numerics.linear import Matrices
from dynopt.numerics.newton import LARGEST_DENSE, Rows


@dataclass(frozen=True, eq=False)
class Residual:
    """The rate of a flow, or the displacement of a map, in the first `size` states. It is zero at rest."""

    function: VectorFunction
    continuous: bool
    size: int

    def __call__(self, states: Array, params: Array) -> Array:
        values = self.function(states, params)[:, : self.size]
        return values if self.continuous else values - states[:, : self.size]

    def matrix(self, state: Array, params: Array) -> Any:
        """The Jacobian of `function` itself at one state: dense, or `sparse_jacobian` when it is large."""
        if self.size > LARGEST_DENSE:
            return self.function.sparse_jacobian(state, params)[: self.size, : self.size]
        return self.function.jacobian(state[None], params, limits=True)[0, : self.size, : self.size]

    def jacobians(self, states: Array, params: Array) -> Matrices:
        """Those of the residual: the Jacobians of `function`, less the identity for a map."""
        size = self.size
        if size <= LARGEST_DENSE:
            matrices = self.function.jacobian(states, params)[:, :size, :size]
            return matrices if self.continuous else matrices - np.eye(size)
        from scipy.sparse import identity

        sparse = [self.matrix(state, params_of(params, row)) for row, state in enumerate(states)]
        return sparse if self.continuous else [matrix - identity(size) for matrix in sparse]


def rounding_errors(function: VectorFunction, states: Array, params: Array) -> Array:
    """Of each output, from the width of its enclosure at a point. It is 0 where that says nothing."""
    bounds = enclose(function, states, states, params)
    return finite_or_zero(np.where(bounds.continuous, bounds.upper - bounds.lower, 0))


def params_of(params: Array, rows: Rows | int) -> Array:
    """The parameters of these members of a batch."""
    return params[rows] if params.ndim == 2 else params


def with_clock(points: Array, states: Array) -> Array:
    """The points, with the further columns that the states have."""
    size = points.shape[1]
    if size == states.shape[1]:
        return points
    return np.hstack([points, np.broadcast_to(states[:, size:], (len(points), states.shape[1] - size))])


def finite_or_zero(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0.0)


def generic_direction(size: int, phase: int = 1) -> Array:
    """Shares of a move in no special direction. Equal ones would leave a difference of states as it was."""
    return np.asarray(np.cos(phase * (1 + 2.4 * np.arange(size) ** 1.3)))
