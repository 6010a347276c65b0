"""Where to cut a box of columns `(2, n)`, so that the linear relaxation gains most."""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.solve.certified.linear.reformulation import Reformulation

_NO_PARAMS = np.empty(0)
_SHORTEST = 1e-10  # of a side that is still cut, relative to its ends. The solver cannot resolve less.
_FARTHEST = 1e30  # an open side that begins beyond this is not cut again
_LEAP = 10  # an open side is cut at this many times its end
_UNPRICED = 0.1  # the weight of errors as such, which decide where the duals are all zero
_UNBROKEN = 1e-9  # the weight of a tie that the point meets


class Branching:
    """A tie is a product, a curve or an opaque column. `residuals` gives by how much a point breaks each.

    Attributes:
        nonlinear: the columns on which some tie depends.
    """

    def __init__(self, form: Reformulation, residuals: VectorFunction) -> None:
        self._residuals = residuals
        place = {symbol: column for column, symbol in enumerate(residuals.variables)}
        ties = [
            *form.products,
            *(curve[:2] for curve in form.curves),
            *(
                (w, *(place[node] for node in graph.walk([formula]) if node in place))
                for formula, w in form.opaque.items()
            ),
        ]
        self._results = np.array([tie[0] for tie in ties], dtype=np.intp)
        pairs = [(index, column) for index, tie in enumerate(ties) for column in tie[1:]]
        self._ties, self._arguments = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self.nonlinear = np.unique(self._arguments)

    def blame(self, root: Array, point: Array | None, prices: Array) -> Array:
        """How much of the gap each tie accounts for: its error at the point, times its price in the duals."""
        if point is None:
            return np.ones(len(self._results))
        ranges = np.fmin((root[1] - root[0])[self._results], _FARTHEST)
        errors = np.fmin(np.abs(self._residuals(point[None], _NO_PARAMS)[0]), ranges)
        prices = np.append(prices, np.zeros(len(errors) - len(prices)))  # an opaque column has no rows
        return _shares(errors * prices) + _UNPRICED * _shares(errors / (ranges + ia.TINY)) + _UNBROKEN

    def scores(self, root: Array, box: Array, blame: Array) -> Array:
        """Each tie's blame goes to its arguments, by how much of their sides is left. Zero bars a cut."""
        widths, full, size = box[1] - box[0], root[1] - root[0], np.abs(np.clip(0, *box))
        lengths = np.where(full < np.inf, widths / full, 1 / (1 + (1 + size) / widths))
        lengths = np.where((widths > _SHORTEST * size + ia.TINY) & (size < _FARTHEST), np.fmax(lengths, 0), 0)
        claims = lengths[self._arguments]
        totals = np.bincount(self._ties, claims, len(blame)) + ia.TINY
        return np.bincount(self._arguments, claims * (blame / totals)[self._ties], len(widths)).astype(float)


def cut(low: float, high: float, point: float) -> float:
    """Halfway between the middle and the relaxation's point, which is NaN if there is none."""
    if high - low < math.inf:
        middle = low / 2 + high / 2
        return middle if math.isnan(point) else middle / 2 + min(max(point, low), high) / 2
    if low < 0 < high:
        return 0
    return _LEAP * max(low, 1) if low >= 0 else _LEAP * min(high, -1)


def _shares(amounts: Array) -> Array:
    shares: Array = np.fmax(amounts / amounts.sum(), 0)
    return shares
