"""Envelopes in any dimension. The box is cut into cells, and each has a bound from the minorants."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.methods.piyavskii.envelopes import HeapEnvelope, Measure, Update
from dynopt.methods.piyavskii.heap import Heap, pushed, replaced, with_rebuilt_heap, with_sorted_heap
from dynopt.methods.piyavskii.minorants import ROUNDING, Minorant, Sample, gathered, stacked


@stored("partition", split=with_sorted_heap, join=with_rebuilt_heap)
@dataclass(frozen=True, eq=False)
class Partition(HeapEnvelope):
    """The standard method, at O(log k) a step: the lowest cell is cut in three across its longest side.

    The heap holds `(bound, serial number, the sample at the centre, half-sides)` for each cell. A new
    cell's bound is the best that its own minorant and those of its two sisters give.
    """

    lower: Array
    upper: Array
    heap: Heap
    cells: int

    @classmethod
    def begun(cls, minorant: Minorant, lower: Array, upper: Array, measure: Measure) -> Self:
        centre, half = measure(lower / 2 + upper / 2), upper / 2 - lower / 2
        cell = float(minorant.over(centre, 0 * half, _widened(half, lower, upper))), 0, centre, half
        return cls(minorant, lower, upper, pushed(None, cell), 1)

    def refined(self, measure: Measure) -> Self | None:
        inherited, _, middle, half = self.heap[0]
        thirds = _thirds(middle.x, half, self.lower, self.upper)
        if thirds is None:
            return None
        centres, half = thirds
        trio = middle, measure(centres[1]), measure(centres[2])
        many = gathered(trio)
        if self.minorant.given:
            for sample in trio[1:]:
                self.minorant.check(sample, many)
        each = self.minorant.over(many, centres[:, None] - centres, _widened(half, self.lower, self.upper))
        bounds = each.max(axis=1, initial=inherited).tolist()
        heap = self.heap
        for place, enter in enumerate((replaced, pushed, pushed)):
            heap = enter(heap, (bounds[place], self.cells + place, trio[place], half))
        return type(self)(self.minorant, self.lower, self.upper, heap, self.cells + 3)


@stored("relaxed partition", split=with_sorted_heap, join=with_rebuilt_heap)
@dataclass(frozen=True, eq=False)
class RelaxedPartition(HeapEnvelope):
    """Algorithms 1 and 2 on the same cells, at O(k) a step, since every minorant bears on every cell.

    The heap holds `(bound, serial number, centre, half-sides)`. Each minorant is lowered by its `drops`.
    """

    update: Update
    lower: Array
    upper: Array
    samples: Sample
    drops: Array
    heap: Heap

    @classmethod
    def begun(cls, minorant: Minorant, update: Update, lower: Array, upper: Array, measure: Measure) -> Self:
        bound, _, centre, half = Partition.begun(minorant, lower, upper, measure).heap[0]
        heap = pushed(None, (bound, 0, centre.x, half))
        return cls(minorant, update, lower, upper, stacked(None, centre), np.zeros(1), heap)

    def refined(self, measure: Measure) -> Self | None:
        _, _, centre, half = self.heap[0]
        thirds = _thirds(centre, half, self.lower, self.upper)
        if thirds is None:
            return None
        (centres, half), after = thirds, self
        for x in centres[1:]:
            sample = measure(x)
            self.minorant.check(sample, after.samples)
            drops = np.append(after.drops, self.update.drop(sample.value, after._least(x, 0.0)))
            after = replace(after, samples=stacked(after.samples, sample), drops=drops)
        heap = self.heap
        for place, enter in enumerate((replaced, pushed, pushed)):
            bound = max(self.bound, after._least(centres[place], half))
            heap = enter(heap, (bound, 3 * len(self.drops) + place, centres[place], half))
        # The envelope has risen since the other cells were bounded, so the lowest ones are bounded again.
        while (bound := after._least(*heap[0][2:])) > heap[0][0]:
            heap = replaced(heap, (bound, *heap[0][1:]))
        return replace(after, heap=heap)

    def at(self, points: Array, samples: Sequence[Sample]) -> Array:
        return np.array([self._least(point, 0.0) for point in points])

    def _least(self, centre: Array, half: Array | float) -> float:
        """A lower bound on the envelope over a cell. Maxima and blends of bounds are bounds."""
        half = _widened(half, self.lower, self.upper)
        bounds = self.minorant.over(self.samples, centre - self.samples.x, half) - self.drops
        if self.update.blending == 1:
            return float(bounds.max())
        # Unrolled, algorithm 2 is the last maximum less a decaying share of each rise that led to it.
        highest = np.maximum.accumulate(bounds)
        shares = (1 - self.update.blending) ** np.arange(len(bounds) - 1, 0, -1)
        return float(highest[-1] - shares @ np.diff(highest))


def _widened(half: Array | float, lower: Array, upper: Array) -> Array:
    """Half-sides that also cover the slivers which the rounding of centres leaves between cells."""
    return half + ROUNDING * np.maximum(-lower, upper)


def _thirds(centre: Array, half: Array, lower: Array, upper: Array) -> tuple[Array, Array] | None:
    """The centres of a cell's three parts, the old one first, and their half-sides."""
    axis, half = half.argmax(), half.copy()
    half[axis] /= 3
    centres = np.array([centre, centre, centre])
    centres[1:, axis] += -2 * half[axis], 2 * half[axis]
    if not lower[axis] <= centres[1, axis] < centre[axis] < centres[2, axis] <= upper[axis]:
        return None
    return centres, half
