"""The rows of a reformulation in floating point, and what they leave of boxes of columns `(2, n, N)`."""

import math
from fractions import Fraction

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.linear_program import Pattern, implied
from dynopt.solve.certified.enclosures import value_program
from dynopt.solve.certified.linear.reformulation import ARGUMENT, Reformulation

_WORTHWHILE = 0.1  # the share of some side that a sweep must cut off, for another to follow
_SECONDS_PER_CALL = 8e-5  # for one group of like operations
_SECONDS_PER_OPERATION = 1.5e-7


class LinearRows:
    """The linear rows: `limits[0] ≤ Ax ≤ limits[1]`, where the `entries` of A are off by a rounding at most.

    Raises:
        OverflowError: a coefficient is beyond the range of doubles.
    """

    def __init__(self, form: Reformulation) -> None:
        places, entries = [], []
        limits: list[tuple[float, float]] = []
        for polynomial, equality in form.rows:
            terms: dict[int, Fraction] = {}
            for monomial in filter(None, polynomial):
                column = form.monomial_column(monomial)
                terms[column] = terms.get(column, 0) + polynomial[monomial]
            for column, coefficient in (terms or {0: Fraction(0)}).items():  # no row may be empty
                places.append((len(limits), column))
                entries.append(_rounded(coefficient))
            low, high = _enclosed(-polynomial.get((), Fraction(0)))
            limits.append((low if equality else -math.inf, high))
        rows, columns = np.array(places, dtype=np.intp).reshape(-1, 2).T
        self.pattern = Pattern(rows, columns, len(form.formulas))
        self.entries, self.limits = np.array(entries), np.array(limits).reshape(-1, 2).T


def _rounded(number: Fraction) -> float:
    if 0 < abs(number) < ia.TINY:
        raise OverflowError("A coefficient underflows.")
    return float(number)


def _enclosed(number: Fraction) -> tuple[float, float]:
    near = _rounded(number)
    if near == number:
        return near, near
    return math.nextafter(near, -math.inf), math.nextafter(near, math.inf)


class Propagator:
    """Carries bounds through the linear rows and through the ties between columns, in turn.

    Attributes:
        residuals: by how much a point breaks each tie: the products, the curves, and the opaque columns.
        work: an estimate of the seconds spent.
    """

    def __init__(self, form: Reformulation, rows: LinearRows, variables: int) -> None:
        names = (f"column {column}" for column in range(variables, len(form.formulas)))
        x = (*form.formulas[:variables], *graph.symbols(names))
        ties = (
            *(x[w] - x[u] * x[v] for w, u, v in form.products),
            *(x[w] - graph.substitute([shape], {ARGUMENT: x[u]})[0] for w, u, shape in form.curves),
            *(x[w] - formula for formula, w in form.opaque.items()),
        )
        self.residuals = VectorFunction(x, (), ties)
        self._ties, self._zeros = value_program(x, ties), np.zeros((2, len(ties)))
        # Each finite limit makes one row of the form g·x ≥ level.
        pattern = rows.pattern
        levels = np.concatenate([rows.limits[0], -rows.limits[1]])
        owners = np.concatenate([pattern.rows, pattern.rows + pattern.height])
        kept = np.isfinite(levels)[owners]
        slopes = np.concatenate([rows.entries, -rows.entries])[kept]
        self._pattern = Pattern(
            np.unique(owners[kept], return_inverse=True)[1], np.tile(pattern.columns, 2)[kept], pattern.width
        )
        self._slopes = ia.outward(ia.pair(slopes, slopes))[:, :, None]
        self._levels = levels[np.isfinite(levels), None]
        self._order = self._pattern.columns.argsort()
        self._targets, self._starts = np.unique(self._pattern.columns[self._order], return_index=True)
        self.work = 0.0

    def __call__(self, boxes: Array, sweeps: int) -> tuple[Array, Mask]:
        """The smaller boxes, and which of them may still hold a feasible point."""
        boxes, alive = boxes.copy(), np.ones(boxes.shape[2], dtype=bool)
        moving = np.flatnonzero(alive)
        for _ in range(sweeps):
            before = boxes[:, :, moving]
            after, _, alive[moving] = self._ties.contract(before, self._zeros)
            after = self._through_rows(after)
            alive[moving] &= ((after[0] <= after[1]) & (after[0] < np.inf)).all(axis=0)
            boxes[:, :, moving] = after
            self.work += _SECONDS_PER_CALL * (len(self._ties.tape.groups) + 3)
            self.work += _SECONDS_PER_OPERATION * len(moving) * (len(self._order) + self._ties.tape.size)
            moving = moving[alive[moving] & (shrinkage(before, after) > _WORTHWHILE).any(axis=0)]
            if not len(moving):
                break
        return boxes, alive

    def _through_rows(self, boxes: Array) -> Array:
        if len(self._order):
            sides = implied(self._pattern, self._slopes, self._levels, boxes[:, self._pattern.columns])
            boxes[0, self._targets] = np.maximum.reduceat(sides[0, self._order], self._starts)
            boxes[1, self._targets] = np.minimum.reduceat(sides[1, self._order], self._starts)
        return boxes


def shrinkage(before: Array, after: Array) -> Array:
    """The share of each side that has been cut off. A side that has gained a finite end counts as all."""
    share = 1 - (after[1] - after[0]) / (before[1] - before[0])
    return np.where((np.isinf(before) & np.isfinite(after)).any(axis=0), 1, np.fmax(share, 0))
