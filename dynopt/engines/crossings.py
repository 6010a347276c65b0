"""Find every place where a path crosses some surfaces. Events and switches in time both rest on this.

A path is known at the ends of its pieces, and can be had anywhere between. Interval arithmetic on a box
around a piece shows that a surface is out of reach, or that it is crossed at most once. A piece for which it
shows neither is divided. So two crossings in one step are both found, however close they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers.segment import Flags, Rows, rows_of
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.rewrite import switches
from dynopt.numerics.scales import EPSILON, rounding

RESOLUTION = 8 * EPSILON  # relative to the time: how far the two sides of a crossing lie from it
_LEAST_SHARE = 1e-30  # of a piece: the resolution near the time 0, where doubles are dense
_MOST_SHARE = 1e-6  # of a piece: the resolution where the level is nearly all rounding
_STRAIGHT_SHARE = 1e-8  # of a piece: over this the path is a line, since its square is rounding
_BULGE = 1.5  # how far a path may stray from its chord, as a multiple of its cubic's control points
_CANCELLATION = 1e-6  # a level that is this small beside its enclosure is the noise of an identity
_UNDERFLOW = 1e-280  # an enclosure this narrow no longer shrinks with its piece, so the ends decide
_TRUSTED_AFTER = 2  # divisions that each shrank the enclosure in proportion, and so hid no pulse
_QUICK_ROUNDS = 3  # of interpolation, which locate a simple crossing. Bisection then takes turns with it.


@dataclass(frozen=True, eq=False)
class Surfaces:
    """The zeros of some levels, or where `whole` is set, the places at which a level is a whole number.

    `function` gives the levels and then their rates of change, from the variables and then their rates.
    Inner surfaces come first, so a level can only jump on a surface before its own.
    """

    function: VectorFunction
    whole: Flags

    @classmethod
    def of(
        cls, formulas: Sequence[Node], variables: tuple[Node, ...], params: tuple[Node, ...]
    ) -> "Surfaces":
        """Those on which the formulas change their branch."""
        return cls.at(switches.levels(formulas, variables), variables, params)

    @classmethod
    def at(
        cls, levels: dict[Node, bool], variables: tuple[Node, ...], params: tuple[Node, ...]
    ) -> "Surfaces":
        rates = graph.symbols(f"rate of {variable.value}" for variable in variables)
        partials = derivatives.jacobian(tuple(levels), variables)
        terms: list[list[Node]] = [[] for _ in levels]
        for row, column, entry in zip(partials.rows, partials.columns, partials.entries, strict=True):
            terms[row].append(entry * rates[column])
        function = VectorFunction((*variables, *rates), params, (*levels, *map(graph.add, terms)))
        return cls(function, np.array(list(levels.values()), dtype=bool))

    def __len__(self) -> int:
        return len(self.whole)

    def sides(self, levels: Array) -> Array:
        """A number for each level, which changes where its surface is reached."""
        return np.where(self.whole, np.floor(levels), np.sign(levels))

    def noise(self, places: Array, params: Array) -> Array:
        """How much of each level is the rounding of these places."""
        lower, upper = (np.hstack([places + side * rounding(places), places]) for side in (-1, 1))
        bounds = enclose(self.function, lower, upper, params)
        return (bounds.upper - bounds.lower)[:, : len(self)] / 2


class Path(Protocol):
    """The paths of some runs. A place on one holds the variables, of which the time is the last."""

    @property
    def params(self) -> Array:
        """Those of the surfaces, `(P,)` or a row for each run."""

    def rates(self, runs: Rows, places: Array) -> Array:
        """The rates of change of the variables."""

    def followed(self, runs: Rows, places: Array, t: Array) -> Array:
        """The places that are reached at the later times `t`."""


class Points(NamedTuple):
    """Places on the paths of `runs`, with the levels of the surfaces there and the levels' `slopes`."""

    runs: Rows
    places: Array
    rates: Array
    levels: Array
    slopes: Array

    @property
    def t(self) -> Array:
        return self.places[:, -1]

    def take(self, which: Any) -> "Points":
        return Points(*[column[which] for column in self])

    def put(self, which: Any, others: "Points") -> None:
        for column, values in zip(self, others, strict=True):
            column[which] = values


def joined(parts: Sequence[Points]) -> Points:
    return parts[0] if len(parts) == 1 else Points(*map(np.concatenate, zip(*parts, strict=True)))


class Crossings(NamedTuple):
    """The points just `before` and `after` each crossing, by run and then by time.

    A run that crosses too often for one search has a point in `frontier`, and is not examined beyond it.
    """

    before: Points
    after: Points
    frontier: Points


class _Pieces(NamedTuple):
    first: Points
    last: Points
    widths: Array  # of the enclosures on the piece that this one is a part of
    trust: Array  # for each surface, the divisions so far that shrank its enclosure in proportion

    def take(self, which: Any) -> "_Pieces":
        return _Pieces(self.first.take(which), self.last.take(which), self.widths[which], self.trust[which])


@dataclass(frozen=True, eq=False)
class CrossingSearch:
    """It divides a piece into so many `parts`, and works on the `most` earliest pieces of each run."""

    surfaces: Surfaces
    path: Path
    parts: int
    most: int

    def points(self, runs: Rows, places: Array, rates: Array | None = None) -> Points:
        rates = self.path.rates(runs, places) if rates is None else rates
        values = self.surfaces.function(np.hstack([places, rates]), rows_of(self.path.params, runs))
        return Points(runs, places, rates, values[:, : len(self.surfaces)], values[:, len(self.surfaces) :])

    def between(self, first: Points, last: Points) -> Crossings:
        """The crossings on the pieces from each of `first` to each of `last`."""
        nothing = first.take(slice(0))
        before, after, frontier = [nothing], [nothing], nothing
        pieces = _Pieces(first, last, np.zeros_like(first.levels), np.zeros_like(first.levels))
        while len(pieces.widths):
            pieces, near, unsure, changes = self._examined(pieces)
            # The innermost surface is settled first, since the levels after it may jump there.
            surface = np.argmax(unsure | changes, axis=1)
            each = np.arange(len(surface))
            divides = unsure[each, surface]
            crosses = changes[each, surface] & ~divides
            left = [self._divided(pieces.take(divides))] if divides.any() else []
            if crosses.any():
                crossed = pieces.take(crosses)
                sides = self._located(crossed.first, crossed.last, surface[crosses])
                before.append(sides[0])
                after.append(sides[1])
                again = (near[crosses].sum(axis=1) > 1) | self._changes(sides[1], crossed.last).any(axis=1)
                if again.any():
                    left.append(crossed._replace(last=sides[0]).take(again))
                    left.append(crossed._replace(first=sides[1]).take(again))
            if not left:
                break
            pieces, frontier = self._earliest(left, frontier)
        return _in_order(joined(before), joined(after), frontier)

    def _changes(self, first: Points, last: Points) -> Flags:
        return np.abs(self.surfaces.sides(first.levels) - self.surfaces.sides(last.levels)) > 0

    def _examined(self, pieces: _Pieces) -> tuple[_Pieces, Flags, Flags, Flags]:
        """For each piece and surface: whether it is near, whether it needs a closer look, and is crossed."""
        first, last, surfaces = pieces.first, pieces.last, self.surfaces
        count, span = len(surfaces), (last.t - first.t)[:, None]
        bounds = enclose(surfaces.function, *_box(first, last), rows_of(self.path.params, first.runs))
        low, high = bounds.lower[:, :count], bounds.upper[:, :count]
        changes = self._changes(first, last)
        near = changes | ((surfaces.sides(low) != surfaces.sides(high)) & (low < high))
        near &= ~(np.isnan(first.levels) & np.isnan(last.levels))

        widths = high - low
        bounded = np.isfinite(widths)
        trust = pieces.trust + (bounded & (widths <= 2 / self.parts * pieces.widths))
        simple = bounded & ((bounds.lower[:, count:] >= 0) | (bounds.upper[:, count:] <= 0))
        if (trusted := near & (trust >= _TRUSTED_AFTER)).any():
            simple |= trusted & self._looks_simple(first, last, widths)
        simple |= widths < _UNDERFLOW
        if surfaces.whole.any():
            simple &= ~surfaces.whole | (np.abs(np.floor(first.levels) - np.floor(last.levels)) <= 1)
        divisible = span > self.parts * RESOLUTION * np.abs(last.t[:, None]) + _LEAST_SHARE
        return _Pieces(first, last, widths, trust), near, near & ~simple & divisible, changes

    def _looks_simple(self, first: Points, last: Points, widths: Array) -> Flags:
        """Whether the cubic through a level's ends crosses at most once.

        This decides where intervals cannot: they overestimate, and never rule out a surface that is touched.
        """
        third = (last.t - first.t)[:, None] / 3
        controls = np.array(
            [
                first.levels,
                first.levels + third * first.slopes,
                last.levels - third * last.slopes,
                last.levels,
            ]
        )
        rises = np.diff(controls, axis=0)
        monotone = ~(rises < 0).any(axis=0) | ~(rises > 0).any(axis=0)
        low, high = controls.min(axis=0), controls.max(axis=0)
        clear = self.surfaces.sides(low) == self.surfaces.sides(high)
        simple: Flags = monotone | clear | (high - low <= _CANCELLATION * widths)
        return simple

    def _divided(self, pieces: _Pieces) -> _Pieces:
        first, last, count = pieces.first, pieces.last, len(pieces.widths)
        shares = np.arange(1, self.parts)[:, None] / self.parts
        times = (first.t + shares * (last.t - first.t)).ravel()
        origins = np.tile(np.arange(count), self.parts - 1)
        runs = first.runs[origins]
        inner = self.points(runs, self.path.followed(runs, first.places[origins], times))
        widths, trust = np.tile(pieces.widths, (self.parts, 1)), np.tile(pieces.trust, (self.parts, 1))
        return _Pieces(joined([first, inner]), joined([inner, last]), widths, trust)

    def _earliest(self, groups: list[_Pieces], frontier: Points) -> tuple[_Pieces, Points]:
        """The pieces to go on with. The first one that a run has too many becomes its frontier."""
        first, last, widths, trust = zip(*groups, strict=True)
        pieces = _Pieces(joined(first), joined(last), np.concatenate(widths), np.concatenate(trust))
        if len(pieces.widths) <= self.most * self.parts:
            return pieces, frontier
        pieces = pieces.take(np.lexsort((pieces.first.t, pieces.first.runs)))
        runs = pieces.first.runs
        excess = np.arange(len(runs)) - np.searchsorted(runs, runs) - self.most * self.parts
        nearer = pieces.first.take(excess == 0)
        return pieces.take(excess < 0), joined([frontier.take(~np.isin(frontier.runs, nearer.runs)), nearer])

    def _located(self, first: Points, last: Points, surface: Rows) -> tuple[Points, Points]:
        """Close in from both ends on the first change of side of one surface on each piece."""
        each = np.arange(len(surface))
        before, after, span = first.take(each), last.take(each), last.t - first.t
        side = self.surfaces.sides(first.levels)[each, surface]
        rising = last.levels[each, surface] > first.levels[each, surface]
        target = np.where(self.surfaces.whole[surface], side + rising, 0)
        rounds, blur = 0, np.zeros_like(span)
        while len(each):
            rounds += 1
            low, high, columns = before.take(each), after.take(each), surface[each]
            share = _interpolated(low, high, columns, target[each])
            if rounds > _QUICK_ROUNDS and rounds % 2:
                share[:] = 0.5
            guess = low.t + share * (high.t - low.t)
            middle = self._at(low, high, guess, span[each])
            if rounds == 1:
                # Where rounding decides its sign a level may flicker, so the two sides must lie beyond that.
                noise = self.surfaces.noise(middle.places, rows_of(self.path.params, middle.runs))
                blur = np.nan_to_num(noise / np.abs(last.levels - first.levels), posinf=0)[each, surface]
                blur = span * np.clip(blur, _LEAST_SHARE, _MOST_SHARE)
            margin = np.maximum(RESOLUTION * np.abs(guess), blur[each])
            for offset in (-margin, margin):
                point = self.points(middle.runs, middle.places + offset[:, None] * middle.rates, middle.rates)
                inside = (before.t[each] < point.t) & (point.t < after.t[each])
                stays = self.surfaces.sides(point.levels)[np.arange(len(each)), columns] == side[each]
                before.put(each[inside & stays], point.take(inside & stays))
                after.put(each[inside & ~stays], point.take(inside & ~stays))
            each = each[after.t[each] - before.t[each] > 4 * margin]
        return before, after

    def _at(self, low: Points, high: Points, t: Array, span: Array) -> Points:
        """The points at times between `low` and `high`, without levels. Near an end they cost no step."""
        nearer_low = (t - low.t <= high.t - t)[:, None]
        places = np.where(nearer_low, low.places, high.places)
        rates = np.where(nearer_low, low.rates, high.rates)
        offset = t - places[:, -1]
        places += offset[:, None] * rates
        if (far := np.abs(offset) > _STRAIGHT_SHARE * span).any():
            places[far] = self.path.followed(low.runs[far], low.places[far], t[far])
            rates[far] = self.path.rates(low.runs[far], places[far])
        return low._replace(places=places, rates=rates)


def _box(first: Points, last: Points) -> tuple[Array, Array]:
    """Bounds on the variables and their rates over each piece, from the cubic through its ends."""
    span = (last.t - first.t)[:, None]
    chord = last.places - first.places
    # The cubic lies between its control points, and these two are how far the inner ones leave the chord.
    early, late = (span * first.rates - chord) / 3, (chord - span * last.rates) / 3
    inner = first.places + chord / 3 + _BULGE * early, last.places - chord / 3 + _BULGE * late
    places = np.array([first.places, *inner, last.places])
    middle_rate = np.where(span > 0, (chord + 3 * _BULGE * (late - early)) / span, first.rates)
    corners = np.concatenate([places, [first.rates, middle_rate, middle_rate, last.rates]], axis=2)
    return np.fmin.reduce(corners), np.fmax.reduce(corners)


def _interpolated(low: Points, high: Points, surface: Rows, target: Array) -> Array:
    """The share of each piece at which the cubic through a level's ends meets the target."""
    cells, span = (np.arange(len(surface)), surface), high.t - low.t
    start, end = low.levels[cells] - target, high.levels[cells] - target
    linear, closing = span * low.slopes[cells], span * high.slopes[cells]
    square, cube = 3 * (end - start) - 2 * linear - closing, linear + closing - 2 * (end - start)
    share = secant = start / (start - end)
    for _ in range(4):  # Newton's method, which squares the secant's error of a few tenths each time
        value = start + share * (linear + share * (square + share * cube))
        share = share - value / (linear + share * (2 * square + 3 * share * cube))
    return np.where((share >= 0) & (share <= 1), share, np.where((secant >= 0) & (secant <= 1), secant, 0.5))


def _in_order(before: Points, after: Points, frontier: Points) -> Crossings:
    order = np.lexsort((before.t, before.runs))
    if len(frontier.runs):
        limits = np.full(max(frontier.runs.max(), before.runs.max(initial=0)) + 1, np.inf)
        limits[frontier.runs] = frontier.t
        order = order[after.t[order] <= limits[after.runs[order]]]
    return Crossings(before.take(order), after.take(order), frontier)
