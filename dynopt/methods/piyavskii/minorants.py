"""Tangent minorants: functions that lie below the objective and touch it at a sample."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.core.report import describe
from dynopt.numerics.scales import EPSILON

ROUNDING = 16 * EPSILON  # the share by which a computed bound is lowered
_AUDITED_ENTRIES = 500_000  # of the differences that one audit forms: 4 MB
_SLACK = 1e-12  # of the largest value seen: a smaller excess is no evidence against a constant


@stored("sample")
class Sample(NamedTuple):
    """An evaluation. `slope` is the gradient, which is zero for cones."""

    x: Array
    value: float
    slope: Array


class Contradiction(Exception):
    """Samples that no function with the given constant could have produced."""


@stored("minorant")
@dataclass(frozen=True)
class Minorant:
    """φ(x, y) = F(y) + slope·(x − y) − weight·|x − y|^power.

    Attributes:
        constant: the Lipschitz or Hölder constant of F for a cone, and of its gradient for a paraboloid.
        power: 2 for a paraboloid, and at most 1 for a cone.
        given: the constant is the user's. It is then in doubt, and meant to bound F from above as well.
        magnitude: the size of F's values, against which rounding is judged.
    """

    constant: float
    power: float
    given: bool = True
    magnitude: float = 0.0

    @property
    def smooth(self) -> bool:
        return self.power == 2

    @property
    def weight(self) -> float:
        return self.constant / 2 if self.smooth else self.constant

    def at(self, sample: Sample, points: Array) -> Any:
        """The minorant at rows of points. The sample's fields may hold many samples instead."""
        return self.over(sample, points - sample.x)

    def over(self, sample: Sample, offset: Array, half: Any = 0.0) -> Any:
        """The least value over the box with half-sides `half` whose centre is `offset` from the sample."""
        value = sample.value - ROUNDING * abs(sample.value)
        if not self.smooth:
            far = np.abs(offset) + half
            return value - (1 + ROUNDING) * self.weight * (far * far).sum(axis=-1) ** (self.power / 2)
        # A sum of concave terms, one for each axis, so each is least at one of its two ends.
        low, high = offset - half, offset + half
        terms = np.minimum(
            low * (sample.slope - self.weight * low), high * (sample.slope - self.weight * high)
        )
        return value + (terms - ROUNDING * np.abs(terms)).sum(axis=-1)

    def check(self, new: Sample, others: Sample) -> None:
        """Raise a Contradiction unless the constant explains each pair. Either side may be many samples."""
        offsets = np.atleast_2d(new.x - others.x)
        room = self.weight * (offsets * offsets).sum(axis=1) ** (self.power / 2)
        rise = new.value - others.value
        ahead, behind = rise - (offsets * others.slope).sum(axis=1), (offsets * new.slope).sum(axis=1) - rise
        need = np.maximum(np.abs(ahead), np.abs(behind)) if self.given else -np.minimum(ahead, behind)
        excess = need - room - self.slack(room + np.abs(rise) + abs(new.value))
        if excess.max(initial=0) > 0:
            worst = excess.argmax()
            distance = math.hypot(*offsets[worst])
            least = need[worst] / distance**self.power if distance else math.inf
            if self.smooth:  # a paraboloid's weight is half its constant
                least *= 2
            first, second = (np.broadcast_to(side.x, offsets.shape)[worst] for side in (new, others))
            raise Contradiction(
                f"The samples at {describe(first)} and {describe(second)} contradict the "
                f"Lipschitz constant {self.constant:g}, which must be at least {least:.6g}. "
                "No bound is claimed."
            )

    def audit(self, samples: Sequence[Sample]) -> None:
        """Check every pair of samples or, when they are many, each against its nearest neighbours."""
        from scipy.spatial import KDTree

        many = gathered(samples)
        neighbours = min(len(samples), max(4, _AUDITED_ENTRIES // many.x.size))
        others = KDTree(many.x).query(many.x, neighbours)[1].ravel()
        own = np.arange(len(samples)).repeat(neighbours)
        self.check(*(Sample(*(np.asarray(field)[rows] for field in many)) for rows in (own, others)))  # type: ignore[arg-type]

    def slack(self, size: Any) -> Any:
        return _SLACK * (size + self.magnitude)


def gathered(samples: Sequence[Sample]) -> Sample:
    """One Sample whose fields have a row for each of `samples`."""
    return Sample(*map(np.array, zip(*samples, strict=True)))  # type: ignore[arg-type]


def stacked(many: Sample | None, new: Sample) -> Sample:
    """A Sample whose fields have a row for each of `many`, and one more for `new`."""
    if many is None:
        return gathered([new])
    return Sample(*(np.concatenate([old, [field]]) for old, field in zip(many, new, strict=True)))  # type: ignore[arg-type]
