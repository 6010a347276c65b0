"""Lower bounds from convex minorants: paraboloids, and squares of planes.

Each works in coordinates z = (x - centre)/radius, which put a box inside the unit cube. Row 0 of any set of
formulas is the objective, and every other row is a constraint that must be at most zero.
"""

from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval.planes import PlaneProgram
from dynopt.numerics.linear import times
from dynopt.numerics.quadratic import Programs, rounding, transposed


class Rows(NamedTuple):
    """Each formula lies within `error` `(N, m)` of `level + normal·z`, where `normal` is `(N, m, n)`."""

    level: Array
    normal: Array
    error: Array


class Frame(NamedTuple):
    """Boxes `ends` around `centres`. `radius` is `(n, N)`. `low` and `high`, `(N, n)`, are the boxes in z."""

    ends: Array
    centres: Array
    radius: Array
    low: Array
    high: Array

    @classmethod
    def around(cls, centres: Array, ends: Array) -> "Frame":
        offsets = ia.outward(ends - centres)
        radius = ia.magnitude(offsets)
        low, high = np.clip(ia.outward_tiny(offsets / np.where(radius > 0, radius, 1), 1), -1, 1)
        return cls(ends, centres, radius, low.T, high.T)

    def rows(self, program: PlaneProgram) -> Rows:
        _, terms, error = program.planes(self.ends, self.centres, self.radius)
        return Rows(terms[0].T, np.ascontiguousarray(terms[1:].T), error.T)

    def programs(self, c: Array, factor: Array, constraints: Rows) -> Programs:
        """A constraint that says nothing, for an error that is not finite, becomes 0 ≤ 1."""
        limit = constraints.error - constraints.level
        limit += rounding(np.abs(limit), 0)
        usable = np.isfinite(limit)
        normals = np.where(usable[:, :, None], constraints.normal, 0)
        return Programs(c, factor, normals, np.where(usable, limit, 1), self.low, self.high)


def paraboloid_bound(
    frame: Frame, at_centres: Array, tangents: Array, hessians: Array, weights: Array, constraints: Rows
) -> Array:
    """Taylor's theorem for the Lagrangian, whose `weights` `(m, N)` begin with 1 and are not negative.

    `tangents` are the slopes at the centres, and `hessians` hold over the boxes.
    """
    n = len(frame.radius)
    slope = ia.multiply(_weighted(tangents, weights), np.array([frame.radius, frame.radius]))
    error = (slope[1] - slope[0]).sum(axis=0)
    factor, deficit = _convex_part(_weighted(hessians, weights), frame.radius)
    programs = frame.programs(slope[0].T, factor, constraints)
    z, y = programs.solve()
    # The second choice is exact when the centre is the minimiser.
    least = np.maximum(programs.bound(times(factor, z), y), programs.bound(np.zeros((len(z), n)), 0 * y))
    return _total(_weighted(at_centres, weights)[0], -error - rounding(error, n), -deficit, least)


def squares_bound(frame: Frame, rows: Rows) -> Array:
    """A bound on the sum of the squares of the formulas, as in the Gauss-Newton method.

    For any s, |r| ≥ s·r/|s|. The best s is near the residual of the planes' least squares solution.
    """
    level, normal, error = rows
    usable = np.isfinite(error)
    level, error = np.where(usable, level, 0), np.where(usable, error, 0)
    normal = np.where(usable[:, :, None], normal, 0)
    # A residual whose plane is a poor fit gets little weight.
    trust = 1 / (1 + (error / (np.abs(level).mean(axis=1, keepdims=True) / 4 + ia.TINY)) ** 2)
    c, none = times(transposed(normal), trust * level), np.empty((len(level), 0))
    factor = np.sqrt(trust)[:, :, None] * normal
    z, _ = Programs(c, factor, normal[:, :0], none, frame.low, frame.high).solve()
    s = trust * (level + times(normal, z))
    s /= np.abs(s).max(axis=1, keepdims=True)
    slope = times(transposed(normal), s)
    terms = np.hstack([s * level, -np.abs(s) * error, np.minimum(slope * frame.low, slope * frame.high)])
    size = np.abs(terms).sum(axis=1) + np.abs(normal).sum(axis=(1, 2))
    reach = np.fmax(terms.sum(axis=1) - rounding(size, terms.shape[1]), 0)
    square = np.minimum(reach**2, ia.HUGE) / (s * s).sum(axis=1)
    least: Array = np.fmax(square - rounding(square, s.shape[1]), 0)
    return least


def _weighted(rows: Array, weights: Array) -> Array:
    """The enclosure of a weighted sum over the axis that follows the ends."""
    if len(weights) == 1:
        return rows[:, 0]
    weights = weights.reshape(len(weights), *[1] * (rows.ndim - 3), -1)
    return ia.total(ia.multiply(rows, np.array([weights, weights])))


def _convex_part(hessian: Array, radius: Array) -> tuple[Array, Array]:
    """B and a deficit with ½ zᵀHz ≥ ½|Bz|² - deficit in the unit cube, for each H of the scaled enclosure."""
    n, diagonal, radii = len(radius), np.arange(len(radius)), np.array([radius, radius])
    scaled = ia.multiply(ia.multiply(hessian, radii[:, :, None]), radii[:, None]).transpose(0, 3, 1, 2)
    scaled[1][:, diagonal, diagonal] = scaled[0][:, diagonal, diagonal]
    matrix = scaled.mean(axis=0)
    spread = ia.magnitude(scaled - matrix).sum(axis=2)
    matrix[:, diagonal, diagonal] -= spread  # since 2|zᵢzⱼ| ≤ zᵢ² + zⱼ², and the spreads are symmetric
    finite = np.isfinite(matrix).all(axis=(1, 2))
    eigenvalues, vectors = np.linalg.eigh(np.where(finite[:, None, None], matrix, 0))
    factor = np.sqrt(np.maximum(eigenvalues, 0))[:, :, None] * transposed(vectors)
    left = np.abs(matrix - transposed(factor) @ factor).sum(axis=(1, 2))
    size = left + np.abs(scaled).sum(axis=(0, 2, 3)) + (np.abs(factor).sum(axis=2) ** 2).sum(axis=1)
    return factor, left / 2 + rounding(size, 2 * n) + rounding(left, n * n)


def _total(*terms: Array) -> Array:
    """A sum rounded down, and -inf where a term is NaN."""
    least: Array = np.fmax(np.sum(terms, axis=0) - rounding(np.abs(terms).sum(axis=0), 0), -np.inf)
    return least
