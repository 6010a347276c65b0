"""Follow any curve by pseudo-arclength steps.

See Keller, "Numerical solution of bifurcation and nonlinear eigenvalue problems".
"""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dynopt.analysis.invariant.curves.curve import Curve, End, Point, between
from dynopt.analysis.invariant.curves.detection import Crossing, JumpError, crossings, distinct
from dynopt.core.checks import Array
from dynopt.numerics.scales import rounding

# A step is accepted within these three limits, and the next aims at a share of the nearest.
_TURN = 0.2  # radians between the tangents at its two ends
_CORRECTION = 0.1  # of its length
_SURPRISE = 0.5  # of a test's size: how far the test may stray from its trend. A pair of zeros strays more.
_AIM = 0.7
_GROWTH = 2.0  # the most by which one step is longer than the last
_FIRST_STEP = 1 / 16  # of the longest
_SHORTEST_STEP = 1e-11
_CORNER_STEP = 1e-8  # long enough to pass a corner that the shortest step has met
_CORNER_TURN = 1e-3  # radians: over so short a step, only a corner turns the tangent more
_ROUNDINGS = 16  # in the shortest step that is more than noise
_ON_CUBIC = 2e-3  # of a step: a hundred times the error of its cubic
_PROJECTIONS = 5  # each brings a place on that cubic about ten times nearer to the one that is sought
_FURTHEST = 1e8  # times its first scale: a state that has come so far, at a fixed parameter, will not return
# A state that grows more slowly never gets that far. It has run off once it grows by this factor, over this
# many steps, all within this share of the range from one of its ends.
_CREEPING_GROWTH = 1.1
_CREEPING_STEPS = 20
_ON_EDGE = 1e-12
_LEVEL = 1e-4  # the share of a step that goes to a parameter which counts as fixed


class Budget(NamedTuple):
    """The longest step, the most steps in each direction, and the `time.monotonic` at which to stop."""

    step: float
    max_steps: int
    deadline: float = math.inf


@dataclass
class Branch:
    """A stretch of a curve: its points in order, with the bifurcations among them, and its two ends."""

    points: list[Point]
    crossings: list[Crossing] = field(default_factory=list)
    beginning: End = End.BRANCH_POINT
    ending: End = End.BRANCH_POINT

    def turned(self) -> "Branch":
        return Branch(self.points[::-1], self.crossings[::-1], self.ending, self.beginning)


class _Trend(NamedTuple):
    """How the tests and the tangent changed along the last step, for each unit of its length."""

    tests: Array | float = 0.0
    tangent: Array | float = 0.0


def follow_both_ways(start: Point, budget: Budget) -> Branch:
    """The whole curve through a point."""
    ahead = follow(start, budget)
    if ahead.ending is End.CLOSED:
        return replace(ahead, beginning=End.CLOSED)
    behind = follow(start.turned(), budget).turned()
    points = behind.points[:-1] + ahead.points
    return _tidied(Branch(points, behind.crossings + ahead.crossings, behind.beginning, ahead.ending))


@np.errstate(all="ignore")
def follow(start: Point, budget: Budget) -> Branch:
    """The curve from a point onward, in the direction of its tangent."""
    branch, steps = Branch([start]), [start]
    base, length = start, _FIRST_STEP * budget.step
    trend = _Trend()
    while (ending := _ending(steps, budget)) is None:
        base = base.curve.adapted(base)
        if base.place is not steps[-1].place:  # its unknowns are others now
            trend = _Trend(trend.tests)
        longest = min(budget.step, base.curve.longest_step(base))
        step = _next_step(base, min(length, longest), trend)
        if step is None:
            ending = End.STUCK
            break
        reached, found, length = step
        closes = _passes_start(steps, base, reached)
        branch.crossings += found  # those beyond the start are known already, and are dropped in the end
        branch.points += [*(item.point for item in found), start if closes else reached]
        if closes:
            ending = End.CLOSED
            break
        steps.append(reached)
        way = base.curve.length(reached.place - base.place)
        changes = reached.tests.values - base.tests.values, reached.tangent - base.tangent
        trend = _Trend(*(change / way for change in changes))
        base = reached
    branch.ending = ending
    return _tidied(branch)


def _tidied(branch: Branch) -> Branch:
    """Without the second find of a bifurcation."""
    kept = distinct(branch.crossings)
    dropped = {item.point for item in branch.crossings} - {item.point for item in kept}
    points = [point for point in branch.points if point not in dropped]
    once = [point for index, point in enumerate(points) if not index or point is not points[index - 1]]
    return replace(branch, points=once, crossings=kept)


def _ending(steps: list[Point], budget: Budget) -> End | None:
    last = steps[-1]
    curve, count = last.curve, len(last.curve.bounds)
    if ending := curve.ending(steps):
        return ending
    heading = last.tangent[-count:]
    edges = np.where(heading > 0, curve.bounds[:, 1], curve.bounds[:, 0])
    if ((last.place[-count:] == edges) & (heading != 0)).any():
        return End.RANGE
    is_level = (np.abs(heading) <= _LEVEL * curve.units[-count:]).all()
    if is_level and (curve.state_scales > _FURTHEST * steps[0].curve.state_scales).any():
        return End.INFINITY
    if len(steps) > _CREEPING_STEPS and _creeps(steps[-_CREEPING_STEPS], last):
        return End.INFINITY
    if len(steps) > budget.max_steps:
        return End.MAX_STEPS
    return End.TIME_LIMIT if time.monotonic() > budget.deadline else None


def _creeps(earlier: Point, last: Point) -> bool:
    """Whether a state goes on growing while the parameter is all but on an edge, as −ln a does at a = 0."""
    family = last.curve.family
    reach = _ON_EDGE * family.widths[:, None]
    if not all((np.abs(point.values[:, None] - family.bounds) < reach).any() for point in (last, earlier)):
        return False
    return bool((last.curve.state_scales > _CREEPING_GROWTH * earlier.curve.state_scales).any())


def _next_step(base: Point, length: float, trend: _Trend) -> tuple[Point, list[Crossing], float] | None:
    """The next point, the bifurcations on the way, and the length to try after it."""
    curve = base.curve
    noise = _ROUNDINGS * curve.length(rounding(base.place))
    while length > max(_SHORTEST_STEP, noise):
        reached, strain = _attempt(base, length, trend.tangent)
        if reached is not None and length > max(curve.finest, noise / _CORRECTION):
            strain = max(strain, _surprise(base, reached, trend))
        if reached is not None and strain <= 1:
            with suppress(JumpError):
                return reached, crossings(base, reached), length * _AIM / max(strain, _AIM / _GROWTH)
        if reached is None:
            length /= _GROWTH
        else:  # as the strain asks, but to between a half and a quarter
            length *= max(_AIM / max(strain, 2 * _AIM), 1 / _GROWTH**2)
    length = max(_CORNER_STEP, _ROUNDINGS * noise)
    for reached in _round_corner(base, length):
        with suppress(JumpError):
            return reached, crossings(base, reached), length
    return None


def _attempt(base: Point, length: float, bend: Array | float = 0.0) -> tuple[Point | None, float]:
    """A step, which ends early on the edge of a range, and what share of its limits it takes up."""
    curve, guess = base.curve, base.place + length * base.tangent
    reached = None
    if not _is_inside(curve, guess):
        reached, on_edge = _landed(base, guess)
    if reached is None:  # a curve may turn back before the edge at which its tangent points
        offset = np.asarray(length**2 / 2 * bend)
        is_gentle = curve.length(offset) < _CORRECTION * length  # the bend at a corner predicts nothing
        reached = curve.corrected(guess + offset if is_gentle else guess, base.tangent)
    else:
        guess = on_edge
    if reached is None or not _is_inside(curve, reached.place):
        return None, np.inf
    turn = curve.length(reached.tangent - base.tangent)
    return reached, max(turn / _TURN, curve.length(reached.place - guess) / (_CORRECTION * length))


def _is_inside(curve: Curve, place: Array) -> bool:
    values = place[-len(curve.bounds) :]
    return bool(((curve.bounds[:, 0] <= values) & (values <= curve.bounds[:, 1])).all())


def _landed(base: Point, beyond: Array) -> tuple[Point | None, Array]:
    """The point on the first edge that the way to `beyond` crosses, and where the tangent meets that edge."""
    curve, count = base.curve, len(base.curve.bounds)
    edges = np.clip(beyond[-count:], *curve.bounds.T)
    lengths = (edges - base.place[-count:]) / base.tangent[-count:]
    lengths[edges == beyond[-count:]] = np.inf
    index = int(np.argmin(lengths)) - count
    guess = base.place + lengths[index] * base.tangent
    guess[index] = edges[index]
    across = np.zeros_like(guess)
    across[index] = 1 / curve.units[index]
    reached = curve.corrected(guess, base.tangent, across)
    if reached is not None:
        reached.place[index] = edges[index]
    return reached, guess


def _surprise(base: Point, reached: Point, trend: _Trend) -> float:
    """How far the tests have strayed from their trend, as a share of the limit on the step's length."""
    early, late = base.tests.values, reached.tests.values
    expected = early + trend.tests * base.curve.length(reached.place - base.place)
    allowed = _SURPRISE * np.maximum(np.abs(early), np.abs(late)) + 4 * reached.tests.noise
    return math.sqrt(np.fmax.reduce(np.abs(late - expected) / allowed, initial=0))


def _round_corner(base: Point, length: float) -> Iterator[Point]:
    """Where a penalty sets in, the curve has a corner, and goes on along the tangent of the far side."""
    beyond = base.curve.point(base.place + length * base.tangent, base.tangent)
    if beyond and base.curve.length(beyond.tangent - base.tangent) > _CORNER_TURN:
        for side in (beyond, beyond.turned()):
            reached, strain = _attempt(replace(side, place=base.place), length)
            if reached is not None and strain <= 1:
                yield reached


def _passes_start(steps: list[Point], base: Point, reached: Point) -> bool:
    """Whether the latest step passes through the start, in the direction in which the curve left it."""
    if len(steps) < math.pi / _TURN:  # too few to have turned back
        return False
    curve, units = reached.curve, reached.curve.outline_units
    chord = (reached.outline - steps[-1].outline) / units
    offset = (steps[0].outline - steps[-1].outline) / units
    share, length = float(offset @ chord / (chord @ chord)), np.linalg.norm(chord)
    if not 0 < share <= 1 or np.linalg.norm(offset - share * chord) > _CORRECTION * length:
        return False
    departure = (steps[1].outline - steps[0].outline) / units
    if departure @ chord < math.cos(2 * _TURN) * np.linalg.norm(departure) * length:
        return False
    # Another stretch of the curve may run close beside the start, so the step's cubic must meet it.
    for _ in range(_PROJECTIONS):
        offset = (steps[0].outline - curve.outline(between(base, reached, share)[0])) / units
        share += float(offset @ chord / length**2)
    return bool(np.linalg.norm(offset) <= _ON_CUBIC * length + curve.finest)
