"""Proved lower bounds for many small convex quadratic programs at once.

Each is: minimise c·z + ½|Bz|² over low ≤ z ≤ high, within the unit cube, subject to Cz ≤ d. An interior
point method estimates the multipliers. Weak duality then gives a bound that holds however poor they are.
"""

from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.interval_arithmetic import EPSILON, TINY
from dynopt.numerics.linear import times

_ITERATIONS = 9  # few, since any estimate of the multipliers gives a valid bound
_CENTERING = 0.1  # each step aims at this share of the present duality gap
_TO_BOUNDARY = 0.98  # the share of the way to zero that a slack or a multiplier may go
_ROOM = 1e-9  # around the box, which so has an interior even where two ends meet
_RIDGE = 1e-13  # keeps a semidefinite matrix regular


def transposed(matrices: Array) -> Array:
    return matrices.transpose(0, 2, 1)


def rounding(size: Array, terms: int) -> Array:
    """A bound on the rounding error of a sum of products, where `size` is the sum of their magnitudes."""
    return size * ((terms + 8) * EPSILON) + TINY


class Programs(NamedTuple):
    """The first axis counts the programs."""

    c: Array
    B: Array
    C: Array
    d: Array
    low: Array
    high: Array

    def bound(self, s: Array, y: Array) -> Array:
        """The dual bound from ½|Bz|² ≥ s·Bz - ½|s|², and from y·(Cz - d) ≤ 0 for y ≥ 0."""
        rows, weights = transposed(np.concatenate([self.B, self.C], axis=1)), np.hstack([s, y])
        slope = self.c + times(rows, weights)
        terms = np.hstack([np.minimum(slope * self.low, slope * self.high), -s * s / 2, -y * self.d])
        size = np.abs(terms).sum(axis=1) + (np.abs(self.c) + times(np.abs(rows), np.abs(weights))).sum(axis=1)
        least: Array = np.fmax(terms.sum(axis=1) - rounding(size, terms.shape[1]), -np.inf)
        return least

    def solve(self) -> tuple[Array, Array]:
        """Estimates of each minimiser z and of its multipliers y, by primal-dual path following."""
        (count, n), m = self.c.shape, self.d.shape[1]
        curvature = transposed(self.B) @ self.B
        size = (np.abs(self.c).max(axis=1) + curvature.max(axis=(1, 2)) + TINY)[:, None]
        lengths = np.abs(self.C).sum(axis=2) + np.abs(self.d) + TINY
        c, curvature, normals = self.c / size, curvature / size[:, :, None], self.C / lengths[:, :, None]
        limits = np.hstack([self.d / lengths, self.high + _ROOM, _ROOM - self.low])
        across, diagonal = transposed(normals), np.arange(n)

        def forward(z: Array) -> Array:
            return np.hstack([times(normals, z), z, -z])

        z = (self.low + self.high) / 2
        slack, y = np.maximum(limits - forward(z), 0.5), np.full((count, m + 2 * n), 0.3)
        for _ in range(_ITERATIONS):
            ratio = y / slack
            excess = forward(z) + slack - limits
            pull = _CENTERING * (y * slack).mean(axis=1, keepdims=True) / slack + ratio * excess
            matrix = curvature + (across * ratio[:, None, :m]) @ normals if m else curvature.copy()
            matrix[:, diagonal, diagonal] *= 1 + _RIDGE
            matrix[:, diagonal, diagonal] += ratio[:, m : m + n] + ratio[:, m + n :]
            gradient = c + times(curvature, z)
            force = gradient + times(across, pull[:, :m]) + pull[:, m : m + n] - pull[:, m + n :]
            try:
                step = -np.linalg.solve(matrix, force[:, :, None])[:, :, 0]
            except np.linalg.LinAlgError:
                break
            moved = forward(step)
            slack_step, y_step = -excess - moved, pull + ratio * moved - y
            reach = np.minimum(slack_step / slack, y_step / y).min(axis=1, keepdims=True)
            length = 1 / np.maximum(1, -reach / _TO_BOUNDARY)
            z, slack, y = z + length * step, slack + length * slack_step, y + length * y_step
        return z, np.maximum(y[:, :m] * size / lengths, 0)
