"""Newton's method towards an equilibrium of a flow, or a fixed point of a map."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction

LARGEST_DENSE = 400  # beyond this many states, Jacobians are sparse
_SHIFT = 1e-9
_TINY = 1e-300
_BATCH_ENTRIES = 1 << 21
_ITERATIONS = 120


@dataclass(frozen=True, eq=False)
class Residual:
    """The rate of a flow, or the displacement of a map, in the first `size` states. It is zero at rest.

    States come in batches `(N, width)`, and `params` is `(P,)` or `(N, P)`.
    """

    function: VectorFunction
    continuous: bool
    size: int

    def __call__(self, states: Array, params: Array) -> Array:
        values = self.function(states, params)[:, : self.size]
        return values if self.continuous else values - states[:, : self.size]

    def matrix(self, state: Array, params: Array) -> Any:
        """The Jacobian of `function` itself at one state: dense, or SciPy sparse when it is large."""
        if self.size > LARGEST_DENSE:
            return self.function.sparse_jacobian(state, params)[: self.size, : self.size]
        return self.function.jacobian(state[None], params, limits=True)[0, : self.size, : self.size]

    def newton_steps(self, states: Array, params: Array, motion: Array) -> Array:
        """The step from each state to the equilibrium of the linearised system; NaN where there is none.

        Each row is shifted by a small part of its own size. That makes a continuum of equilibria solvable,
        and hides only a motion that is as small as the row's rounding error.
        """
        steps = np.empty_like(motion)
        solve = self._sparse_steps if self.size > LARGEST_DENSE else self._dense_steps
        count = 1 if self.size > LARGEST_DENSE else max(1, _BATCH_ENTRIES // self.size**2)
        with np.errstate(all="ignore"):
            for first in range(0, len(states), count):
                part = slice(first, first + count)
                steps[part] = solve(states[part], params[part] if params.ndim == 2 else params, motion[part])
        steps[~motion.any(axis=1)] = 0
        return steps

    def polish(self, state: Array, params: Array, reach: float) -> tuple[Array, Array] | None:
        """The equilibrium within `reach` of a state, and the iterate before it. None if Newton finds none."""
        current, before, last_length = state.copy(), state, np.inf
        for _ in range(_ITERATIONS):
            now = self(current[None], params)
            step = self.newton_steps(current[None], params, now)[0]
            length, extent = np.abs(step).max(), np.abs(current[: self.size]).max()
            if length <= 4e-16 * extent + 1e-100 * reach:
                return current, before
            if not length < 0.97 * last_length:
                is_rounding = length <= 1e-9 * extent or (
                    last_length <= 0.1 * reach and np.abs(now).max() <= 1e-12
                )
                return (current, before) if is_rounding else None
            before, last_length = current.copy(), length
            current[: self.size] += step
            if np.abs(current - state).max() > reach:
                return None
        return (current, before) if last_length <= 1e-3 * reach else None

    def _dense_steps(self, states: Array, params: Array, motion: Array) -> Array:
        matrices = self.function.jacobian(states, params)[:, : self.size, : self.size]
        diagonal = np.einsum("nii->ni", matrices)
        diagonal -= not self.continuous
        scales = np.einsum("nij->ni", np.abs(matrices)) + _TINY
        matrices /= scales[:, :, None]
        diagonal -= _SHIFT
        right = (-motion / scales)[:, :, None]
        try:
            return np.linalg.solve(matrices, right)[:, :, 0]
        except np.linalg.LinAlgError:
            if len(states) == 1:
                return np.full_like(motion, np.nan)
            rows = np.broadcast_to(params, (len(states), params.shape[-1]))
            return np.vstack(
                [self._dense_steps(y[None], p, f[None]) for y, p, f in zip(states, rows, motion, strict=True)]
            )

    def _sparse_steps(self, states: Array, params: Array, motion: Array) -> Array:
        from scipy.sparse import diags, identity
        from scipy.sparse.linalg import splu

        matrix = self.matrix(states[0], params) - (not self.continuous) * identity(self.size)
        scales = np.asarray(abs(matrix).sum(axis=1)).ravel() + _TINY
        try:
            return splu((diags(1 / scales) @ matrix - _SHIFT * identity(self.size)).tocsc()).solve(
                -motion[0] / scales
            )
        except RuntimeError:  # exactly singular, or not finite
            return np.full_like(motion, np.nan)
