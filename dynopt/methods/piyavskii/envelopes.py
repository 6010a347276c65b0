"""What Piyavskii's method needs of an envelope of minorants, and the envelope over a finite set."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.methods.piyavskii.heap import Heap
from dynopt.methods.piyavskii.minorants import Minorant, Sample, gathered, stacked

Measure = Callable[[Array], Sample]


@stored("envelope update")
class Update(NamedTuple):
    """How a minorant enters the envelope. The defaults are the standard method.

    Attributes:
        lowering: algorithm 1's t. A new minorant is lowered by that share of its rise over the envelope.
        blending: algorithm 2's t. The envelope moves that share of the way to the maximum of the minorants.
    """

    lowering: float = 0.0
    blending: float = 1.0

    def drop(self, value: float, envelope: float) -> float:
        """How far to lower the minorant of a sample at which the envelope has this value."""
        return self.lowering * max(0.0, value - envelope) if self.lowering and envelope > -np.inf else 0.0

    def blend(self, envelope: Any, highest: Any) -> Any:
        if self.blending == 1:
            return highest
        return np.where(envelope > -np.inf, (1 - self.blending) * envelope + self.blending * highest, highest)


@dataclass(frozen=True, eq=False)
class Envelope(ABC):
    """A function that lies below the objective. It never changes; `refined` gives the next one."""

    minorant: Minorant

    @property
    @abstractmethod
    def bound(self) -> float:
        """The envelope's least value, or a lower bound on it."""

    @property
    def kept(self) -> int | None:
        """How many minorants still show, where covered ones are dropped."""
        return None

    def at(self, points: Array, samples: Sequence[Sample]) -> Array:
        """The envelope at rows of points. In the standard method it is the highest minorant of `samples`."""
        many = gathered(samples)
        return np.array([self.minorant.at(many, point).max() for point in points])

    @abstractmethod
    def refined(self, measure: Measure) -> Self | None:
        """Sample where the envelope is lowest. None when rounding leaves no new point there."""


class HeapEnvelope(Envelope):
    """One that keeps its pieces in a heap, as tuples that begin with the piece's least height."""

    heap: Heap

    @property
    def bound(self) -> float:
        least: float = self.heap[0][0]
        return least


@stored("finite envelope")
@dataclass(frozen=True, eq=False)
class FiniteEnvelope(Envelope):
    """The envelope's `heights` at a finite set of `points`, in any dimension.

    `highest` is the maximum of the minorants, and `owners` says which sample gives it at each point.
    """

    update: Update
    points: Array
    heights: Array
    highest: Array
    owners: NDArray[np.intp]
    visited: NDArray[np.bool_]
    samples: Sample | None = None

    @classmethod
    def begun(cls, minorant: Minorant, update: Update, points: Array, first: Sample) -> Self:
        nothing = np.full(len(points), -np.inf)
        unvisited = np.zeros(len(points), dtype=bool)
        return cls(minorant, update, points, nothing, nothing, unvisited.astype(int), unvisited)._with(first)

    @property
    def bound(self) -> float:
        return float(self.heights.min())

    @property
    def kept(self) -> int:
        return len(np.unique(self.owners))

    def at(self, points: Array, samples: Sequence[Sample]) -> Array:
        """NaN at a point that is no candidate."""
        heights = dict(zip(map(tuple, self.points.tolist()), self.heights.tolist(), strict=True))
        return np.array([heights.get(tuple(point), np.nan) for point in points.tolist()])

    def refined(self, measure: Measure) -> Self | None:
        lowest = self.heights.argmin()
        return None if self.visited[lowest] else self._with(measure(self.points[lowest]))

    def _with(self, sample: Sample) -> Self:
        if self.samples is not None:
            self.minorant.check(sample, self.samples)
        samples, here = stacked(self.samples, sample), (self.points == sample.x).all(axis=1)
        new = self.minorant.at(sample, self.points) - self.update.drop(sample.value, self.heights[here][0])
        highest = np.maximum(self.highest, new)
        # A value that is known stands for itself, so that no candidate is evaluated twice.
        highest[here] = sample.value
        visited = self.visited | here
        return replace(
            self,
            heights=np.where(visited, highest, self.update.blend(self.heights, highest)),
            highest=highest,
            owners=np.where(here | (new > self.highest), len(samples.x), self.owners),
            visited=visited,
            samples=samples,
        )
