"""The tunneling equation of Deyanov and Shchedrin, and the searches for one of its roots."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.methods.tunneling.box_descent import descend, slope_at
from dynopt.systems.search.draws import uniform_draw
from dynopt.systems.search.evaluator import Evaluator

_FARTHEST = 0.9  # the largest η/d. At a corner it would be 1, which leaves α undefined.
_LEAST_ALPHA = 5.0  # any larger α serves too, and below 1 the equation has no pole
_HOLE = 1e-3  # the excluded ball's radius, as a share of d
_NEWTON_STEPS = 5_000
_SCAN_POINTS = 48
_DIPS = 4
_NARROWEST_DIP = 1e-9  # as a share of d
_GOLDEN = 0.382  # the golden section of an interval
_NEARBY = (-2.3, -0.3)  # powers of ten: from half a percent of a side to half of it
_LARGEST_CLOUD = 1_000
_CONTRACTED = 1e-4  # the spread, as a share of the box, at which a descent takes over from the cloud


@stored("tunnel")
@dataclass(frozen=True, eq=False)
class Tunnel:
    """The surface R(x) = level − (|x − centre|/d)^(2α). Where the objective meets it, it is below `level`.

    `floor` is the least fall that counts, since for a large α the power is lost in rounding.
    """

    centre: Array
    level: float
    alpha: float
    d: float
    floor: float

    @classmethod
    def around(
        cls, centre: Array, level: float, lower: Array, upper: Array, epsilon: float, floor: float
    ) -> Self:
        """α is the paper's: R lies within `epsilon` of `level` on the whole box."""
        eta = math.hypot(*np.maximum(centre - lower, upper - centre)) or 1.0
        d = max(math.dist(lower, upper), eta / _FARTHEST)
        return cls(centre, level, max(math.log(epsilon) / (2 * math.log(eta / d)), _LEAST_ALPHA), d, floor)

    def surface(self, x: Array) -> Any:
        """R at a point or at rows of points."""
        power = (np.linalg.norm(x - self.centre, axis=-1) / self.d) ** (2 * self.alpha)
        return self.level - np.maximum(power, self.floor)

    def passed(self, evaluator: Evaluator) -> bool:
        """Whether the best point is on or below R, so that a root lies between it and the centre."""
        return evaluator.fun < self.level and evaluator.fun <= self.surface(evaluator.x)


def newton_roots(evaluator: Evaluator, tunnel: Tunnel, attempt: int) -> None:
    """The paper's Newton iteration in one variable, from each side of the hole out to the bound.

    The centre is a pole of the equation and repels the iterates by a factor of about 1 + 1/(2α − 2). Where
    Newton would turn back or leap, that steady march replaces it. A larger α looks more finely.
    This is a scan that Newton's step paces, and `numerics.newton` would stop at the pole or turn back.
    """
    centre, problem = tunnel.centre.item(), evaluator.problem
    alpha = tunnel.alpha * 2 ** min(attempt, 3)
    for end in (problem.upper.item(), problem.lower.item()):
        side, room = math.copysign(1, end - centre), abs(end - centre)
        jitter = evaluator.rng.random()
        distance = _HOLE * tunnel.d * (1 + jitter if attempt else 1)
        scanned = []
        for _ in range(_NEWTON_STEPS if room > 0 else 0):
            x = np.array([end if distance >= room else centre + side * distance])
            value = evaluator.value(x)
            if tunnel.passed(evaluator):
                return
            scanned.append((x, value))
            if distance >= room:
                break
            march = step = distance / (2 * alpha - 2)
            if value < math.inf:
                excess = value - tunnel.level
                bend = side * slope_at(evaluator, x, value).item() - 2 * alpha * excess / distance
                # It aims a little below R, so that it crosses the root and does not only approach it.
                step = -(excess + 2 * (tunnel.level - float(tunnel.surface(x)))) / bend if bend < 0 else march
            distance += min(max(step, march / 16), 2 * march)
        if scanned and _root_in_dips(evaluator, tunnel, *map(np.array, zip(*scanned, strict=True))):
            return


def box_roots(evaluator: Evaluator, tunnel: Tunnel, attempt: int) -> None:
    """One try at a root in several variables. The kinds of try take turns, as each suits other landscapes."""
    turn = attempt % 12
    if turn == 0:
        _along_axes(evaluator, tunnel)
    elif turn == 5:
        _down_the_trend(evaluator, tunnel, 2 ** min(attempt // 12, 4))
    elif turn % 2:
        _from_nearby(evaluator, tunnel)
    else:
        _from_anywhere(evaluator, tunnel, 1 if turn % 4 else 10 * len(tunnel.centre))


def _along_axes(evaluator: Evaluator, tunnel: Tunnel) -> None:
    """Scan the lines through the centre along each axis: enough when the variables barely interact."""
    lower, upper, rng = evaluator.problem.lower, evaluator.problem.upper, evaluator.rng
    for axis in rng.permutation(np.flatnonzero(upper > lower)):
        side, middle = upper[axis] - lower[axis], tunnel.centre[axis]
        even = lower[axis] + side * (np.arange(-1, _SCAN_POINTS + 1) + rng.random()) / _SCAN_POINTS
        near = side * _HOLE * 1.5 ** (np.arange(10) + rng.random())
        places = np.unique(
            np.concatenate([even, middle - near, [middle], middle + near]).clip(lower[axis], upper[axis])
        )
        points = np.tile(tunnel.centre, (len(places), 1))
        points[:, axis] = places
        values = evaluator.values(points)
        if tunnel.passed(evaluator) or _root_in_dips(evaluator, tunnel, points, values):
            return


def _root_in_dips(evaluator: Evaluator, tunnel: Tunnel, points: Array, values: Array) -> bool:
    """Follow the lowest dips of a scanned line down, since a root may lie between two of its points."""
    inner = np.flatnonzero((values[1:-1] < values[:-2]) & (values[1:-1] <= values[2:])) + 1
    inner = inner[(points[inner] != tunnel.centre).any(axis=1)]
    for dip in inner[values[inner].argsort()][:_DIPS]:
        left, middle, right = points[dip - 1 : dip + 2]
        at_left, least, at_right = values[dip - 1 : dip + 2].tolist()
        # Golden sections, for as long as a further fall as deep as the dip would reach the level.
        while (
            least - (max(at_left, at_right) - least) < tunnel.level
            and math.dist(left, right) > _NARROWEST_DIP * tunnel.d
        ):
            if math.dist(left, middle) > math.dist(middle, right):
                left, right, at_left, at_right = right, left, at_right, at_left
            trial = middle + _GOLDEN * (right - middle)
            if (trial == middle).all():
                break
            value = evaluator.value(trial)
            if tunnel.passed(evaluator):
                return True
            if value < least:
                left, middle, at_left, least = middle, trial, least, value
            else:
                right, at_right = trial, value
    return False


def _from_anywhere(evaluator: Evaluator, tunnel: Tunnel, draws: int) -> None:
    """Descend from the lowest of some uniform draws."""
    points = np.array([uniform_draw(evaluator) for _ in range(draws)])
    values = evaluator.values(points)
    _descend_to_surface(evaluator, tunnel, points[values.argmin()], float(values.min()))


def _from_nearby(evaluator: Evaluator, tunnel: Tunnel) -> None:
    """Descend from a random point at a random scale of distance: for minima that come in clusters."""
    lower, upper, rng = evaluator.problem.lower, evaluator.problem.upper, evaluator.rng
    direction = rng.standard_normal(len(lower))
    reach = 10 ** rng.uniform(*_NEARBY) / np.abs(direction).max()
    x = np.clip(tunnel.centre + reach * direction * (upper - lower), lower, upper)
    _descend_to_surface(evaluator, tunnel, x, evaluator.value(x))


def _down_the_trend(evaluator: Evaluator, tunnel: Tunnel, effort: int) -> None:
    """Contract a cloud of points onto its lowest quarter, which follows the trend under ripples."""
    lower, upper, rng = evaluator.problem.lower, evaluator.problem.upper, evaluator.rng
    n = len(lower)
    size = (16 + 4 * n) * max(1, min(effort, _LARGEST_CLOUD // (16 + 4 * n)))
    points = lower + (upper - lower) * rng.random((size, n))
    spread = (upper - lower) / 3
    for _ in range(30 + 5 * n):
        values = evaluator.values(points := points.clip(lower, upper))
        elite = points[values.argsort()[: size // 4]]
        best, least = points[values.argmin()], float(values.min())
        spread = np.sqrt(0.5 * spread**2 + 0.5 * elite.var(axis=0))
        if (spread <= _CONTRACTED * (upper - lower)).all():
            break
        points = elite.mean(axis=0) + spread * rng.standard_normal((size, n))
    _descend_to_surface(evaluator, tunnel, best, least)


def _descend_to_surface(evaluator: Evaluator, tunnel: Tunnel, x: Array, value: float) -> None:
    if value < math.inf and not tunnel.passed(evaluator):
        descend(evaluator, x, value, 50 + 20 * len(x), float(tunnel.surface(x)))
