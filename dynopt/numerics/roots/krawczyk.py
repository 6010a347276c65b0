"""Interval tests for the roots of n equations in n unknowns. Boxes are `(2, N, n)`: low ends, then high.

Krawczyk's image of a box X is K = c − C·F(c) + (I − C·J(X))(X − c), for any point c of X and any matrix C.
It holds every root in X, and if it lies strictly inside X then X holds exactly one. That needs F to be
continuous on X, but not smooth: at a kink, J(X) covers the slopes on both sides.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.interval.contraction import Contractor
from dynopt.formula.interval.enclosure import IntervalProgram, as_slopes
from dynopt.formula.interval_arithmetic import EPSILON, TINY, Mask
from dynopt.numerics.linear import regular_inverses, times
from dynopt.numerics.roots.residuals import for_contraction
from dynopt.numerics.scales import rounding

_LOCATED = 1e-13  # the share of its range to which Newton's method finds an unknown
_UNDERFLOW = 1e-250  # a value this small may be the far tail of a function that has no zero
_BEST_KNOWN = 1e-4  # slopes known better than this earn their equation no further weight
_CONTRACTS = 0.99  # up to this norm, dividing by 1 − norm loses far less than `_ROUNDED_UP` makes good
_ROUNDED_UP = 1.001


class Image(NamedTuple):
    """What Krawczyk's test found on each box.

    Attributes:
        boxes: hold every root of the box that was tested. They are unbounded where the test says nothing.
        unique: the tested box holds exactly one root.
        empty: it holds none.
        slopes: bounds on the size of the Jacobian's entries, `(N, n, n)`.
        noise: the rounding error of each equation at the centre, `(N, n)`.
    """

    boxes: Array
    unique: Mask
    empty: Mask
    slopes: Array
    noise: Array


class Tests:
    """Call these with NumPy's floating-point warnings switched off."""

    def __init__(self, unknowns: Sequence[Node], equations: Sequence[Node]) -> None:
        self.size = len(unknowns)
        self.function = VectorFunction(tuple(unknowns), (), tuple(equations))
        slopes = as_slopes(self.function.pattern.entries)
        self._values = IntervalProgram(unknowns, equations)
        self._slopes = IntervalProgram(unknowns, [*equations, *slopes])
        self._contractor = Contractor(unknowns, for_contraction(equations))
        self.cost = self._slopes.tape.size + self.size**2  # of one box, in operations
        self._roundoff = (self.size + 4) * EPSILON  # of a sum of products, relative to the sum of their sizes

    def contract(self, boxes: Array) -> Array:
        """Smaller boxes that hold the same roots. Those that hold none are left out."""
        zeros = np.zeros((2, len(self._contractor.tape.outputs)))
        smaller, _, alive = self._contractor.contract(np.ascontiguousarray(boxes.transpose(0, 2, 1)), zeros)
        return smaller.transpose(0, 2, 1)[:, alive]

    def image(self, boxes: Array) -> Image:
        """Krawczyk's test on finite boxes."""
        centre, radius = _middle_and_radius(boxes)
        value, noise, middle, spread = self._linearised(centre, boxes)
        slopes = np.abs(middle) + spread
        usable: Any = np.isfinite(slopes).all(axis=(1, 2)) & np.isfinite(noise).all(axis=1)
        inverse = _inverses(np.where(usable[:, None, None], middle, np.eye(self.size)))
        shift, error, gain = self._preconditioned(inverse, value, noise, middle, spread)
        images = self._around(centre - shift, error + times(gain, radius), usable[:, None])
        reach = (noise + times(slopes, radius)) * (1 + self._roundoff) + TINY
        empty = (images[0] > boxes[1]) | (images[1] < boxes[0]) | (np.abs(value) > reach)
        unique = ((images[0] > boxes[0]) & (images[1] < boxes[1])).all(axis=1)
        return Image(images, unique, empty.any(axis=1), slopes, noise)

    def bounded(self, boxes: Array, free: Mask) -> Array:
        """Boxes cut down in the `free` unknowns, which may be unbounded, as multipliers are.

        With B the slopes in those alone, a root has d = −C·F + (I − C·B)d as its offset d from a point of
        their range. If |I − C·B| < 1, that bounds d.
        """
        centre = np.clip(0.0, boxes[0], boxes[1])
        value, noise, middle, spread = self._linearised(np.where(free, centre, boxes), boxes)
        middle, spread = middle[:, :, free], spread[:, :, free]
        known = np.isfinite(noise) & np.isfinite(spread).all(axis=2)
        value, noise = np.where(known, value, 0), np.where(known, noise, 0)
        middle, spread = np.where(known[:, :, None], middle, 0), np.where(known[:, :, None], spread, 0)
        # Least squares, in which an equation counts for more the better its slopes are known.
        weights = known / (spread.sum(axis=2) + _BEST_KNOWN * np.abs(middle).sum(axis=2) + _UNDERFLOW**0.5)
        inverse = np.linalg.pinv(middle * weights[:, :, None]) * weights[:, None, :]
        shift, error, gain = self._preconditioned(inverse, value, noise, middle, spread)
        sums = gain.sum(axis=2) * (1 + self._roundoff)
        norm = sums.max(axis=1, keepdims=True)
        furthest = _ROUNDED_UP * (np.abs(shift) + error).max(axis=1, keepdims=True) / (1 - norm)
        found = self._around(centre[:, free] - shift, error + sums * furthest, norm < _CONTRACTS)
        smaller = boxes.copy()
        smaller[:, :, free] = ia.intersect(boxes[:, :, free], found)
        return smaller[:, ~np.isnan(smaller[0]).any(axis=1)]

    def vanishes(self, points: Array, spans: Array) -> Mask:
        """Whether the equations are zero at each point, as far as rounding can tell. Underflow is no zero."""
        error = (rounding(points) + _LOCATED * spans).T
        near, jumps = self._values(ia.pair(points.T - error, points.T + error))
        sizes = ia.magnitude(self._values(ia.pair(points.T, points.T))[0])
        return np.asarray(((sizes == 0) | (ia.holds_zero(near) & ~jumps & (sizes > _UNDERFLOW))).all(axis=0))

    def _linearised(self, at: Array, boxes: Array) -> tuple[Array, Array, Array, Array]:
        """Middles and radii: of the equations `at` points or boxes, and of their slopes over the boxes."""
        n, pattern = self.size, self.function.pattern
        values = self._values(np.broadcast_to(at, boxes.shape).transpose(0, 2, 1))[0]
        found, jumps = self._slopes(boxes.transpose(0, 2, 1))
        middle, spread = np.zeros((2, boxes.shape[1], n, n))
        cells = slice(None), pattern.rows, pattern.columns
        middle[cells], spread[cells] = _middle_and_radius(found[:, n:].transpose(0, 2, 1))
        spread[(jumps[:n] | np.isnan(found[0, :n])).T] = np.inf
        return *_middle_and_radius(values.transpose(0, 2, 1)), middle, spread

    def _preconditioned(
        self, inverse: Array, value: Array, noise: Array, middle: Array, spread: Array
    ) -> tuple[Array, Array, Array]:
        """C·F as a middle and a radius, and a bound on |I − C·J|."""
        size, unit, roundoff = np.abs(inverse), np.eye(inverse.shape[1]), self._roundoff
        error = times(size, noise + roundoff * np.abs(value))
        gain = np.abs(unit - inverse @ middle) + size @ (spread + roundoff * np.abs(middle))
        return times(inverse, value), error, gain * (1 + 2 * roundoff) + TINY

    def _around(self, centre: Array, radius: Array, valid: Mask) -> Array:
        radius = radius * (1 + 4 * self._roundoff) + 2 * EPSILON * np.abs(centre) + TINY
        valid = valid & np.isfinite(radius).all(axis=1, keepdims=True)
        return ia.pair(np.where(valid, centre - radius, -np.inf), np.where(valid, centre + radius, np.inf))


def _middle_and_radius(intervals: Array) -> tuple[Array, Array]:
    """The radius is rounded up, and is infinite for an interval that is unbounded or empty."""
    middle = ia.midpoint(intervals)
    radius = np.maximum(intervals[1] - middle, middle - intervals[0]) * (1 + 2 * EPSILON)
    known = np.isfinite(radius)
    return np.where(known, middle, 0), np.where(known, radius, np.inf)


def _inverses(matrices: Array) -> Array:
    """Any matrix serves as C, so a singular one gets the identity."""
    inverses = regular_inverses(matrices)
    return np.where(np.isnan(inverses).all(axis=(1, 2), keepdims=True), np.eye(matrices.shape[1]), inverses)
