"""The linear rows that hold around products and curves on boxes of columns `(2, n, N)`, rounded outward.

Call these with NumPy's floating-point warnings switched off.
"""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import derivatives, graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.linear_program import Pattern
from dynopt.solve.certified.linear.propagation import LinearRows
from dynopt.solve.certified.linear.reformulation import ARGUMENT, Reformulation

_SHARES = (
    0.0,
    1.0,
    0.5,
    0.25,
    0.75,
)  # where along a side its tangents touch, unless a hint moves the last two
_LINES = len(_SHARES) + 1  # with the secant
_INSET = 1e-3  # of a side: how far from an end a tangent touches if it is vertical at the end itself
_OPEN_SPAN = 100  # the stretch of an open side that gets tangents, in units of its end's size
_SMOOTH_ON_POSITIVES = ("log", "sqrt", "pow", "powi", "xlogx")  # the shapes whose only singular point is 0


class Envelopes:
    """The polytopes of a reformulation: its linear rows, and a few more for each product and curve."""

    def __init__(self, form: Reformulation, rows: LinearRows) -> None:
        self._rows = rows
        self._products = np.array(form.products, dtype=np.intp).reshape(-1, 3)
        pairs = np.array([curve[:2] for curve in form.curves], dtype=np.intp).reshape(-1, 2)
        self._arguments = pairs[:, 1]
        lengths = np.repeat([3, 2], [4 * len(self._products), _LINES * len(pairs)])
        self.pattern = Pattern(
            np.append(rows.pattern.rows, rows.pattern.height + np.repeat(np.arange(len(lengths)), lengths)),
            np.concatenate(
                [rows.pattern.columns, np.tile(self._products, 4).ravel(), np.tile(pairs, _LINES).ravel()]
            ),
            rows.pattern.width,
        )
        counts = np.repeat([4, _LINES], [len(self._products), len(pairs)])
        self._ties = np.repeat(np.arange(len(counts)), counts)
        shapes = [curve.shape for curve in form.curves]
        names = graph.symbols(f"argument {index}" for index in range(len(shapes)))
        orders = {shape: _with_derivatives(shape) for shape in set(shapes)}
        outputs = [_of(u, orders[shape]) for shape, u in zip(shapes, names, strict=True)]
        self._taylor = IntervalProgram(names, [node for three in outputs for node in three])
        self._convex = np.array([shape.op == "abs" for shape in shapes], dtype=bool)[:, None]
        self._smooth_on_positives = np.array(
            [shape.op in _SMOOTH_ON_POSITIVES for shape in shapes], dtype=bool
        )[:, None]

    def __call__(self, boxes: Array, hints: Array) -> tuple[Array, Array]:
        """Entries `(N, entries)` and limits `(N, 2, rows)`. Tangents touch at the `hints`, `(2, n, N)`."""
        count = boxes.shape[2]
        entries = [np.repeat(self._rows.entries[:, None], count, axis=1)]
        limits = [np.repeat(self._rows.limits[:, :, None], count, axis=2)]
        for slopes, ends in (self._around_products(boxes), self._around_curves(boxes, hints)):
            # A row is w - Σ slope·u between its ends. One with an infinite slope is left free.
            usable = np.logical_and.reduce(np.isfinite(slopes), axis=2)
            row = np.insert(np.where(usable[:, :, None], -slopes, 0), 0, 1, axis=2)
            ends = ia.pair(np.fmax(ends[0], -np.inf), np.fmin(ends[1], np.inf))
            ends[0][~usable], ends[1][~usable] = -np.inf, np.inf
            entries.append(row.reshape(-1, count))
            limits.append(ends.reshape(2, -1, count))
        return np.concatenate(entries).T.copy(), np.concatenate(limits, axis=1).transpose(2, 0, 1).copy()

    def prices(self, duals: Array) -> Array:
        """How much the bound hangs on each product and each curve, from the duals of all the rows."""
        return np.bincount(self._ties, np.abs(duals[self._rows.pattern.height :])).astype(float)

    def _around_products(self, boxes: Array) -> tuple[Array, Array]:
        """McCormick's rows: at each corner (a, b), (u - a)(v - b) = w - b·u - a·v + ab has a known sign."""
        u, v = boxes[:, self._products[:, 1]], boxes[:, self._products[:, 2]]
        a, b = u[[0, 1, 0, 1]].swapaxes(0, 1), v[[0, 1, 1, 0]].swapaxes(0, 1)
        ends = ia.multiply(ia.pair(-a, -a), ia.pair(b, b))
        ends[1, :, :2], ends[0, :, 2:] = np.inf, -np.inf
        return np.stack([b, a], axis=2), ends

    def _around_curves(self, boxes: Array, hints: Array) -> tuple[Array, Array]:
        """For the slope s of each tangent and of the secant, an enclosure of g(u) - s·u over the side."""
        sides = boxes[:, self._arguments, None]
        (low, high), (curves, count) = sides, (len(self._arguments), boxes.shape[2])
        if not curves:
            return np.empty((0, _LINES, 1, count)), np.empty((2, 0, _LINES, count))
        whole, singular = self._enclosed(sides)
        # g″ bounds the bending only where g and g′ are continuous, at least inside the side.
        regular = ~singular.any(axis=0) | (self._smooth_on_positives[:, None] & (low >= 0))
        bend = np.where(regular & ~np.isnan(whole[0, 2]), whole[:, 2], ia.pair(low - np.inf, np.inf))
        bend[0] = np.where(self._convex[:, None], 0, bend[0])
        bend[0], bend[1] = np.fmax(bend[0], -np.inf), np.fmin(bend[1], np.inf)

        points = _touching_points(
            sides, hints[:, self._arguments].swapaxes(0, 1), np.isinf(ia.magnitude(whole[:, 1]))
        )
        points = ia.pair(points, points)
        # At 0 a function may have only a limit, which its enclosure just beside 0 holds.
        corners = np.concatenate(
            [ia.pair(low, np.where(low == 0, np.minimum(high, ia.TINY), low)), ia.pair(high, high)], axis=2
        )
        found, _ = self._enclosed(np.concatenate([points, np.clip(corners, -ia.HUGE, ia.HUGE)], axis=2))
        values, tangents, at_corners = found[:, 0, :, :-2], found[:, 1, :, :-2], found[:, 0, :, -2:]

        # Towards an open end, the line must not gain on the curve even by a rounding.
        slopes = np.where((high == np.inf) == (bend[0] >= 0), tangents[0], tangents[1])
        slopes[:, -1:] = (at_corners[0, :, 1:] - at_corners[0, :, :1]) / (high - low)
        s = ia.pair(slopes, slopes)
        ends = ia.add(
            ia.subtract(values, ia.multiply(s, points)),
            _remainder(ia.subtract(tangents, s), bend, ia.subtract(sides, points)),
        )
        other = _from_corners(at_corners, corners, s, bend)
        return slopes[:, :, None], ia.pair(np.fmax(ends[0], other[0]), np.fmin(ends[1], other[1]))

    def _enclosed(self, sides: Array) -> tuple[Array, Mask]:
        """From `(2, curves, K, N)`: g, g′ and g″, `(2, 3, curves, K, N)`, and where each is singular."""
        _, curves, *rest = sides.shape
        found, singular = self._taylor(sides.reshape(2, curves, -1))
        return found.reshape(2, curves, 3, *rest).swapaxes(1, 2), singular.reshape(curves, 3, *rest).swapaxes(
            0, 1
        )


def _with_derivatives(shape: Node) -> tuple[Node, Node, Node]:
    (slope,) = derivatives.gradient(shape, (ARGUMENT,))
    return shape, slope, derivatives.gradient(slope, (ARGUMENT,))[0]


def _of(argument: Node, shapes: tuple[Node, ...]) -> tuple[Node, ...]:
    """The shapes at another argument, with nothing simplified."""
    return graph.rewrite(
        shapes, lambda node, args: argument if node is ARGUMENT else graph.make(node.op, args, node.value)
    )


def _touching_points(sides: Array, hints: Array, steep: Mask) -> Array:
    """`(curves, lines, N)`: a point of the side for each line. The secant's is the middle."""
    low, high = sides
    anchor = np.clip(0, low, high)
    span = _OPEN_SPAN * np.maximum(np.abs(anchor), 1)
    first, last = np.where(low > -np.inf, low, anchor - span), np.where(high < np.inf, high, anchor + span)
    shares = np.array([*_SHARES, 0.5])[:, None]
    shares = np.where(steep, shares.clip(_INSET, 1 - _INSET), shares)
    points: Array = np.clip(first * (1 - shares) + last * shares, low, high)
    points[:, -3:-1] = np.where((low < hints) & (hints < high), hints, points[:, -3:-1])
    return points


def _remainder(slope: Array, bend: Array, offset: Array) -> Array:
    """The range of slope·d + ½·bend·d² for d in `offset`, which by Taylor's theorem holds the rest."""
    plain = ia.add(
        ia.multiply(slope, offset), ia.multiply(ia.outward_tiny(bend / 2, 1), ia.whole_power(offset, 2))
    )
    # A parabola that opens upward is nowhere below -slope²/(2·bend), however long the side.
    depth = ia.divide(ia.whole_power(slope, 2), ia.absolute(bend))[1]
    return ia.pair(
        np.fmax(plain[0], np.where(bend[0] > 0, -depth, -np.inf)),
        np.fmin(plain[1], np.where(bend[1] < 0, depth, np.inf)),
    )


def _from_corners(values: Array, corners: Array, slopes: Array, bend: Array) -> Array:
    """g(u) - s·u departs from its chord by -g″/2·(u - low)(high - u), or up to g″·width²/8."""
    left, right = (
        ia.subtract(values[:, :, [end]], ia.multiply(slopes, corners[:, :, [end]])) for end in (0, 1)
    )
    width = ia.outward(corners[1, :, 1:] - corners[:, :, :1][[0, 0]])
    sag = ia.multiply(ia.negate(bend), ia.pair(0, ia.whole_power(width, 2)[1] / 8 + ia.TINY))
    chord = ia.pair(np.minimum(left[0], right[0]), np.maximum(left[1], right[1]))
    return np.where(width[1] < ia.HUGE, ia.add(chord, sag), np.nan)
