"""Exact envelopes of minorants in one variable."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.methods.piyavskii.envelopes import Envelope, HeapEnvelope, Measure, Update
from dynopt.methods.piyavskii.heap import Heap, pushed, replaced, with_rebuilt_heap, with_sorted_heap
from dynopt.methods.piyavskii.minorants import ROUNDING, Minorant, Sample, stacked

_FINEST = 1e-18  # of a stretch. Beside 0, bisection would otherwise go on through a thousand halvings.


@stored("sawtooth", split=with_sorted_heap, join=with_rebuilt_heap)
@dataclass(frozen=True, eq=False)
class Sawtooth(HeapEnvelope):
    """The standard method with Lipschitz cones or paraboloids, at O(log k) a step.

    Between two neighbouring samples only their own minorants show, so each such stretch has one lowest
    point. The heap holds `(height, place, left end, left sample, right sample)` for each stretch.
    """

    heap: Heap

    @classmethod
    def begun(cls, minorant: Minorant, samples: list[Sample]) -> Self:
        heap = None
        for left, right in pairwise(sorted(samples, key=lambda sample: sample.x[0])):
            heap = pushed(heap, _stretch(minorant, left, right))
        return cls(minorant, heap)

    def refined(self, measure: Measure) -> Self | None:
        _, place, start, left, right = self.heap[0]
        if not start < place < right.x[0]:
            return None
        new, minorant = measure(np.array([place])), self.minorant
        heap = replaced(self.heap, _stretch(minorant, left, new))
        return type(self)(minorant, pushed(heap, _stretch(minorant, new, right)))


def _stretch(minorant: Minorant, left: Sample, right: Sample) -> tuple[Any, ...]:
    """Where the minorants of two neighbours cross. Plain floats keep the step cheap."""
    start, end, weight = left.x.item(), right.x.item(), minorant.weight
    width, rise = end - start, right.value - left.value
    slope, room = left.slope.item(), weight * width**minorant.power
    ahead, behind = rise - slope * width, right.slope.item() * width - rise
    if max(abs(ahead), abs(behind)) > room:
        minorant.check(left, right)
    # Their difference is linear, and each end's own minorant leads there by these amounts.
    lead_left, lead_right = max(0.0, room + behind), max(0.0, room + ahead)
    offset = width * lead_left / (lead_left + lead_right) if lead_left else 0.0
    rest = width - offset
    falls = (
        (left.value, weight * offset**minorant.power - slope * offset),
        (right.value, weight * rest**minorant.power + right.slope.item() * rest),
    )
    # The lower of the two is a bound even where rounding has moved the crossing.
    height = min([value - fall - ROUNDING * (abs(value) + abs(fall)) for value, fall in falls])
    return min(height, left.value, right.value), start + offset, start, left, right


@stored("holder sawtooth", split=with_sorted_heap, join=with_rebuilt_heap)
@dataclass(frozen=True, eq=False)
class HolderSawtooth(HeapEnvelope):
    """The standard method with Hölder cones, at O(k) a step, since a distant cone can show anywhere.

    The heap holds `(height, place, left end, right end)`. A height may be out of date, and so too low,
    until its stretch comes to the top.
    """

    samples: Sample
    heap: Heap

    @classmethod
    def begun(cls, minorant: Minorant, samples: list[Sample]) -> Self:
        many, heap = stacked(None, samples[0]), None
        for sample in samples[1:]:
            minorant.check(sample, many)
            many = stacked(many, sample)
        for start, end in pairwise(sorted(many.x[:, 0])):
            heap = pushed(heap, _holder_stretch(minorant, many, start, end))
        return cls(minorant, many, heap)

    def refined(self, measure: Measure) -> Self | None:
        _, place, start, end = self.heap[0]
        if not start < place < end:
            return None
        new, minorant = measure(np.array([place])), self.minorant
        minorant.check(new, self.samples)
        samples = stacked(self.samples, new)
        heap = replaced(self.heap, _holder_stretch(minorant, samples, start, place))
        heap = pushed(heap, _holder_stretch(minorant, samples, place, end))
        while (current := _holder_stretch(minorant, samples, *heap[0][2:]))[0] > heap[0][0]:
            heap = replaced(heap, current)
        return type(self)(minorant, samples, heap)


def _holder_stretch(minorant: Minorant, samples: Sample, start: float, end: float) -> tuple[float, ...]:
    """The envelope's lowest point between neighbours: where the falling cones meet the rising ones."""
    places, values = samples.x[:, 0], np.asarray(samples.value)
    falling = places <= start
    pair = int((places == start).argmax()), int((places == end).argmax())

    def cone(index: int, x: float) -> float:
        height: float = values.item(index) - minorant.weight * abs(x - places.item(index)) ** minorant.power
        return height

    # Bisect for the crossing of one pair. A cone that is higher there replaces the one on its side.
    for _ in places:
        low, high = float(start), float(end)
        while low < (middle := (low + high) / 2) < high and high - low > _FINEST * (end - start):
            if cone(pair[0], middle) > cone(pair[1], middle):
                low = middle
            else:
                high = middle
        heights = values - minorant.weight * np.abs(middle - places) ** minorant.power
        top = int(heights.argmax())
        if heights[top] <= heights[list(pair)].max():
            break
        pair = (top, pair[1]) if falling[top] else (pair[0], top)
    return min(cone(pair[0], high), cone(pair[1], low)), middle, start, end


@stored("polyline")
@dataclass(frozen=True, eq=False)
class Polyline(Envelope):
    """Algorithms 1 and 2 with Lipschitz cones or paraboloids, at O(k) a step.

    All the minorants share one curvature, so apart from that their maxima and blends are piecewise
    linear, and are fixed by their values at `knots`. `heights` is the envelope and `highest` the maximum of
    the minorants. `owners` says which sample's minorant is that maximum from each knot to the next.
    """

    update: Update
    knots: Array
    heights: Array
    highest: Array
    owners: NDArray[np.intp]
    samples: Sample

    @classmethod
    def begun(cls, minorant: Minorant, update: Update, samples: list[Sample]) -> Self:
        """The first samples, which begin with the two ends, enter as in the standard method."""
        knots = np.array([samples[0].x[0], samples[1].x[0]])
        heights = minorant.at(samples[0], knots[:, None])
        line = cls(minorant, Update(), knots, heights, heights, np.zeros(2, int), stacked(None, samples[0]))
        for sample in samples[1:]:
            line = line._with(sample)
        return replace(line, update=update)

    @property
    def bound(self) -> float:
        return float(self.heights.min())

    @property
    def kept(self) -> int:
        return len(np.unique(self.owners[:-1]))

    def at(self, points: Array, samples: Sequence[Sample]) -> Array:
        return self._between(self.heights, points[:, 0])

    def refined(self, measure: Measure) -> Self | None:
        after = self._with(measure(self.knots[[self.heights.argmin()]]))
        return None if np.array_equal(after.heights, self.heights) else after

    def _between(self, heights: Array, x: Array) -> Array:
        chord = np.interp(x, self.knots, heights)
        if not self.minorant.smooth:
            return chord
        piece = np.searchsorted(self.knots, x).clip(1, len(self.knots) - 1)
        bent: Array = chord + self.minorant.weight * (x - self.knots[piece - 1]) * (self.knots[piece] - x)
        return bent

    def _with(self, sample: Sample) -> Self:
        self.minorant.check(sample, self.samples)
        samples = stacked(self.samples, sample)
        drop = self.update.drop(sample.value, self._between(self.heights, sample.x)[0])

        def new(x: Array) -> Array:
            heights: Array = self.minorant.at(sample, x[:, None]) - drop
            return heights

        knots = np.union1d(self.knots, sample.x)
        lead = new(knots) - self._between(self.highest, knots)
        cuts = np.flatnonzero(np.sign(lead[:-1]) * np.sign(lead[1:]) < 0)
        knots = np.union1d(knots, knots[cuts] + np.diff(knots)[cuts] * lead[cuts] / -np.diff(lead)[cuts])

        old, added = self._between(self.highest, knots), new(knots)
        highest = np.maximum(old, added)
        owners = self.owners[np.searchsorted(self.knots, knots, side="right") - 1]
        owners[:-1][(added - old)[:-1] + (added - old)[1:] > 0] = len(samples.x) - 1
        heights = self.update.blend(self._between(self.heights, knots), highest)
        needed = np.ones(len(knots), dtype=bool)
        if self.update.blending == 1:  # covered minorants go, with their knots; a cone keeps its apex
            needed[1:-1] = (owners[1:-1] != owners[:-2]) | (knots == samples.x[owners, 0])[1:-1]
        return replace(
            self,
            knots=knots[needed],
            heights=heights[needed],
            highest=highest[needed],
            owners=owners[needed],
            samples=samples,
        )
