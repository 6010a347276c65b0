"""The boxes that a proof has still to look into, in bounded memory."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia

MOST_ENTRIES = 6_000_000  # numbers in all the frontiers of a proof, which is 48 MB
_MOST_SHARES = 64  # into which that memory is divided, so that each share stays of use
_FEWEST_HELD = 4  # boxes, however large they are
_VAST = 1e6  # the ratio of a side's ends beyond which halving would take too long to reach the smaller
_SORTED_SHARE = 8  # one sort hands out one box in so many


def room_for(entries: int, sharers: int) -> int:
    """How many boxes of so many numbers one search may hold, when `sharers` divide the memory."""
    return max(MOST_ENTRIES // entries // min(sharers, _MOST_SHARES), _FEWEST_HELD)


class Boxes(NamedTuple):
    """`ends` are `(2, n, N)`. Each box has a lower bound, a rank, and for each side a claim to be cut."""

    ends: Array
    bounds: Array
    ranks: Array
    claims: Array

    @property
    def size(self) -> int:
        return len(self.bounds)

    def where(self, chosen: NDArray[np.bool_] | NDArray[np.intp]) -> "Boxes":
        places = np.flatnonzero(chosen) if chosen.dtype == bool else chosen
        return Boxes(*(array.take(places, axis=-1) for array in self))

    def halved(self) -> "Boxes":
        """Cut each box across the side with the highest claim."""
        count = self.size
        ends, bounds, ranks, claims = joined([self, self])
        sides, first = self.claims.argmax(axis=0), np.arange(count)
        ends[1, sides, first] = ends[0, sides, first + count] = _cut(self.ends[:, sides, first])
        claims[sides, first] /= 2
        claims[sides, first + count] /= 2
        return Boxes(ends, bounds, ranks, claims)


def _cut(sides: Array) -> Array:
    """The middle, or the middle of the exponents for a side that spans very many of them."""
    near, far = ia.absolute(sides).clip(1)
    vast = far / _VAST > near
    if not vast.any():
        return ia.midpoint(sides)
    direction = np.where(sides[1] == far, 1, -1)
    return np.where(vast, direction * np.sqrt(near) * np.sqrt(far), ia.midpoint(sides))


def joined(batches: Sequence[Boxes]) -> Boxes:
    return Boxes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*batches, strict=True)))


class Frontier:
    """Hands out the boxes of lowest rank first.

    When memory is half full it hands out those of highest rank, which are the soonest done. When it is full,
    boxes are given up. `floor` is the least bound among all that were.
    """

    def __init__(self, root: Boxes, batch: int) -> None:
        self.floor, self.was_full = math.inf, False
        self._batch = batch
        self._entries = 3 * root.ends.shape[1] + 2
        self._due: list[tuple[float, Boxes]] = []
        self._waiting: list[tuple[float, Boxes]] = []
        self.add(root)

    @property
    def bound(self) -> float:
        """The least bound of an open box."""
        return min([least for least, _ in self._due + self._waiting], default=math.inf)

    def add(self, boxes: Boxes) -> None:
        if boxes.size:
            self._waiting.append((float(boxes.bounds.min()), boxes))

    def give_up(self, bounds: Array) -> None:
        self.floor = min(self.floor, float(bounds.min(initial=math.inf)))

    def take(self, cutoff: float, sharers: int) -> Boxes:
        """The next batch. Some box must have a bound below `cutoff`, and the batch holds only such boxes.

        `sharers` counts the frontiers that divide the memory between them.
        """
        while True:
            if not self._due:
                self._deal(cutoff, room_for(self._entries, sharers))
            least, boxes = self._due.pop()
            if least < cutoff:
                return boxes.where(boxes.bounds < cutoff)

    def _deal(self, cutoff: float, room: int) -> None:
        """Sorting is paid for by handing out a fixed share of the boxes, however many there are."""
        boxes = joined([boxes for _, boxes in self._waiting])
        self._waiting = []
        order = np.flatnonzero(boxes.bounds < cutoff)
        if len(order) > self._batch:
            order = order[boxes.ranks[order].argsort()]
        self.was_full |= len(order) > room
        self.give_up(boxes.bounds[order[room:]])
        order = order[:room]
        if len(order) > room // 2:
            order = order[::-1]
        share = self._batch * (1 + len(order) // (_SORTED_SHARE * self._batch))
        self.add(boxes.where(order[share:]))
        for first in reversed(range(0, min(share, len(order)), self._batch)):
            batch = boxes.where(order[first : first + self._batch])
            self._due.append((float(batch.bounds.min()), batch))
