"""Find the bifurcations within one step along a curve."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dynopt.analysis.invariant.curves.curve import Point, between, separation
from dynopt.numerics.scales import rounding

_SHARES = (0.47, 0.31)  # where a step is divided: off its middle, which symmetry may put on a branch point
_STRAY = 0.1  # of a step: a curve that is further from the cubic through its ends is not one smooth piece
_SHORTEST = 1e-7  # a piece that is this short is not divided. It may hold a corner.
_NOISE_GAIN = 100  # the error of a place is up to this many roundings, or tolerances of its corrector
_SHARE_TOLERANCE = 1e-12
_VANISHED = 1e-5  # of its change over the piece: a test this small has its zero at the same place
# One real eigenvalue sets off several tests, and rounding parts their zeros by up to its own square root.
_SAME_STEADY = 1e-6
_STEADY = ("branch point", "fold")  # where both are found at one place, it is a branch point


class Crossing(NamedTuple):
    """A bifurcation as the follower knows it."""

    kind: str
    point: Point


class JumpError(Exception):
    """The two ends of a step lie on different curves, which come close and do not meet."""


def crossings(first: Point, second: Point) -> list[Crossing]:
    """The bifurcations between two points of one curve, in order.

    The step is halved until a cubic follows it as well as a corrector could. The zeros of the tests are then
    found on that cubic, which also passes through a branch point, where every corrector fails.
    """
    if not _changes(first, second):
        return []
    curve = first.curve
    gap = curve.length(second.place - first.place)
    if gap <= _SHORTEST:
        return list(_located(first, second))
    for share in _SHARES:
        guess, heading = between(first, second, share)
        middle = curve.corrected(guess, heading)
        if middle is None or (stray := curve.length(middle.place - guess)) > _STRAY * gap:
            continue
        if stray > _NOISE_GAIN * curve.length(rounding(guess)) + curve.cubic_tolerance:
            return crossings(first, middle) + crossings(middle, second)
        return [*_located(first, middle), *_located(middle, second)]
    raise JumpError


def is_same(first: Crossing, second: Crossing) -> bool:
    """Whether two finds are one bifurcation."""
    steady = first.kind in _STEADY and second.kind in _STEADY
    if not steady and first.kind != second.kind:
        return False
    curve = first.point.curve
    noise = curve.length(rounding(first.point.place)) + curve.cubic_tolerance
    reach = max(_SAME_STEADY, noise**0.5) if steady else _NOISE_GAIN * noise
    return separation(first.point, second.point) <= reach


def distinct(found: list[Crossing]) -> list[Crossing]:
    """Each bifurcation once, in the same order."""
    kept: list[Crossing] = []
    for crossing in found:
        twin = next((index for index, known in enumerate(kept) if is_same(known, crossing)), None)
        if twin is None:
            kept.append(crossing)
        elif crossing.kind == "branch point" and kept[twin].kind == "fold":
            kept[twin] = crossing
    return kept


def _changes(first: Point, second: Point) -> list[int | None]:
    """The tests that change their sign, with None for the orientation. The surest come first."""
    early, late = first.tests, second.tests
    differ = (early.values > early.thresholds) != (late.values > late.thresholds)
    indices: list[int | None] = []
    if (first.orientation[0] > 0) != (second.orientation[0] > 0):
        indices.append(None)
    if differ.any():
        clear = np.maximum(np.abs(early.values), np.abs(late.values)) > min(early.noise, late.noise)
        indices += np.flatnonzero(differ & clear).tolist()
    return indices


def _located(first: Point, second: Point) -> Iterator[Crossing]:
    """The bifurcations on a piece that its cubic follows."""
    curve, seen = first.curve, {0.0: first, 1.0: second}

    def point_at(share: float) -> Point:
        if share not in seen:
            place, heading = between(first, second, share)
            point = curve.point(place, heading)
            if point is None:  # exactly on the bifurcation, or on a kink
                point = replace(first if share < 0.5 else second, place=place, orientation=(0, 0))
            seen[share] = replace(point, tangent=heading / curve.length(heading))
        return seen[share]

    def zero_of(index: int | None) -> float:
        from scipy.optimize import brentq

        test = _test(index, first, second)
        if test(first) * test(second) > 0:
            return 0.0 if abs(test(first)) < abs(test(second)) else 1.0
        tolerance = max(_SHARE_TOLERANCE, curve.cubic_tolerance)
        return float(brentq(lambda share: test(point_at(share)), 0, 1, xtol=tolerance, disp=False))

    found: dict[float, str | None] = {}
    for index in _changes(first, second):
        if index is not None:
            change = abs(second.tests.values[index] - first.tests.values[index])
            if any(abs(point_at(share).tests.values[index]) <= _VANISHED * change for share in found):
                continue
        share = zero_of(index)
        found[share] = found.get(share) or curve.kind(index, point_at(share), (first, second))
    for share, kind in sorted(found.items()):
        if kind:
            yield Crossing(kind, point_at(share))


def _test(index: int | None, first: Point, second: Point) -> Callable[[Point], float]:
    """The function whose zero is the bifurcation."""
    if index is None:
        largest = max(first.orientation[1], second.orientation[1])
        return lambda point: point.orientation[0] * float(np.exp(min(point.orientation[1] - largest, 1)))
    if min(first.tests.values[index], second.tests.values[index]) < -first.tests.noise:
        return lambda point: float(point.tests.values[index])
    # The test leaves a stretch on which it is zero but for noise.
    return lambda point: float((point.tests.values - point.tests.thresholds)[index])
