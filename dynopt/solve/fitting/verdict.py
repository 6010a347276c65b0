"""Whether a trial is an optimum, or lies on a slope or a plateau."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.solve.fitting.sampling import draws
from dynopt.solve.fitting.squares import Squares, sums_of_squares

# The relative offset is the share of the residuals that the unknowns could still remove, to first order
# (Bates and Watts, "A relative offset orthogonality convergence criterion for nonlinear least squares").
# It does not depend on any units, and stays large on a slope however gentle.
_OFFSET_AT_AN_OPTIMUM = 1e-4
_OFFSET_WHEN_POLISHED = 1e-7
_RANK_MARGIN = 100  # times the error of the predictions: a smaller singular value may be zero
_NO_EFFECT = 1e-8  # as a share of the residuals: their squares would not show it
_GENERIC_TRIALS = 16
_DISTINCT = 1e-6  # the share by which two sums of squares must differ to belong to different optima


@dataclass(frozen=True, eq=False)
class Point:
    """One trial, with its residuals and their Jacobian."""

    squares: Squares
    x: Array
    residuals: Array
    jacobian: Array
    rss: float

    @property
    def size(self) -> float:
        """The length of the residuals."""
        return math.sqrt(self.rss)

    @cached_property
    def gradient(self) -> Array:
        return np.asarray(self.residuals @ self.jacobian)

    @cached_property
    def sensitivities(self) -> Array:
        return np.asarray(np.sqrt(np.square(self.jacobian).sum(axis=0)))

    @cached_property
    def pinned(self) -> NDArray[np.bool_]:
        """Which unknowns are on a bound, and would not leave it."""
        below = (self.x <= self.squares.lower) & (self.gradient >= 0)
        above = (self.x >= self.squares.upper) & (self.gradient <= 0)
        return np.asarray(below | above)

    @cached_property
    def idle(self) -> NDArray[np.bool_]:
        """Which unknowns could double with no effect to speak of."""
        effects: Array = np.abs(self.x) * self.sensitivities
        return np.asarray((self.x != 0) & (effects < _NO_EFFECT * self.size))

    @cached_property
    def _offset(self) -> float:
        left, _, _ = significant(self.squares, self.jacobian[:, ~self.pinned])
        return max(float(np.linalg.norm(self.residuals @ left)) - self.squares.noise, 0)

    @property
    def is_polished(self) -> bool:
        return self.rss < np.inf and self._offset <= _OFFSET_WHEN_POLISHED * self.size

    @property
    def is_on_a_slope(self) -> bool:
        return self.rss == np.inf or self._offset > _OFFSET_AT_AN_OPTIMUM * self.size

    @cached_property
    def is_on_a_plateau(self) -> bool:
        """Whether the model ignores here a change of the unknowns to which it responds elsewhere.

        A combination that it ignores everywhere, as a·b·x ignores a/b, is no fault of this point.
        """
        free = ~self.pinned
        is_fixed = self.squares.lower == self.squares.upper
        if ((self.sensitivities == 0) | (self.idle & self.pinned))[~is_fixed].any():
            return True
        rank = _rank(self.squares, self.jacobian[:, free])
        if rank == np.count_nonzero(free):
            return False
        rng = np.random.default_rng(0)
        nearby = self.x * np.exp(rng.standard_normal((_GENERIC_TRIALS, len(self.x))))
        anywhere = draws(self.squares.lower, self.squares.upper, _GENERIC_TRIALS, rng)
        residuals, jacobians = self.squares.linearized(
            np.vstack([np.clip(nearby, self.squares.lower, self.squares.upper), anywhere])
        )
        usable = jacobians[np.isfinite(residuals).all(axis=1)]
        return any(_rank(self.squares, jacobian[:, free]) > rank for jacobian in usable)

    @property
    def is_optimum(self) -> bool:
        return not self.is_on_a_slope and not self.is_on_a_plateau

    def is_better_than(self, other: "Point") -> bool:
        return self.size < (1 - _DISTINCT) * other.size - self.squares.noise


def point_at(squares: Squares, x: Array) -> Point:
    residuals, jacobians = squares.linearized(x[None])
    return Point(squares, x, residuals[0], jacobians[0], float(sums_of_squares(residuals)[0]))


def column_lengths(jacobian: Array) -> Array:
    lengths = np.linalg.norm(jacobian, axis=0)
    return np.where(lengths > 0, lengths, 1)


def significant(squares: Squares, jacobian: Array) -> tuple[Array, Array, Array]:
    """The singular triplets that stand above the noise, of the Jacobian with columns of length 1."""
    left, singular, right = np.linalg.svd(jacobian / column_lengths(jacobian), full_matrices=False)
    kept = singular > _RANK_MARGIN * squares.predictor.precision
    return left[:, kept], singular[kept], right[kept]


def _rank(squares: Squares, jacobian: Array) -> int:
    return len(significant(squares, jacobian)[1])
