"""Local descent in a box: projected BFGS with a weak Wolfe line search.

That line search gets through kinks, and past points where the function has no value (Lewis and Overton,
"Nonsmooth optimization via quasi-Newton methods"). SciPy's L-BFGS-B gives up at either, and its first step
can cross the whole box into another basin.

The method has two schedules, because evaluations have two prices. `descend` moves many starts in step, and
takes a value and a slope for each in one call, which is cheapest for a formula. `descend_from` moves one,
and asks for a slope only at a point that it may keep, since a black box's slope costs n values.
"""

import math
import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array

Sampler = Callable[[Array], tuple[Array, Array]]  # from points to values, infinite where barred, and slopes

Box = tuple[Array, Array]

SUFFICIENT_FALL = 1e-4  # Armijo's share of the fall that the slope promises
_UNSEEN = 1e-16  # a promised fall, relative to the value, that rounding would hide
_VAST = 1e150  # an entry past this could overflow in a product

# For many starts. Steps are shares of the scale.
_FIRST_STEP = 0.02
_FLATTER = 0.9  # Wolfe's share of the slope that may be left after a step
_PATIENCE = 8  # trials of one line search, after which any sufficient fall is taken
_MOST_TRIALS = 40

# For one start, which is to stay in its basin. Steps are shares of the box's sides.
_CAUTIOUS_STEP = 1e-3
_LONGEST_STEP = 0.1
_SHORTEST_STEP = 1e-17
_IDLE_STEP = 1e-14  # three steps in a row that are as short, or that gain as little as below, end it
_IDLE_FALL = 1e-15  # relative to the value
_HOPELESS_FALL = 1e-5  # relative to the height above a target
_MUCH_FLATTER = 0.7  # a stricter line search saves slopes
_NARROW_BRACKET = 1e-3
_LINE_TRIALS = 30


def descend(
    sample: Sampler,
    starts: Array,
    box: Box,
    scale: Array,
    rounds: int,
    precision: float,
    deadline: float,
) -> tuple[Array, Array]:
    """The ends `(N, n)` and their values. `scale` is a typical length for each variable.

    A lane stops once two steps in a row gain less than `precision`, relative to its value.
    """
    (lower, upper), (count, n) = box, starts.shape
    ends, (least, slope) = starts.copy(), sample(starts)
    lanes, x, value = np.arange(count), starts.copy(), least.copy()
    with np.errstate(all="ignore"):
        slope = slope * scale
        inverse = np.eye(n) * (_FIRST_STEP / np.abs(slope).max(axis=1))[:, None, None]
        # Each line search tries the step t, which lies between one that was too short and one too long.
        t, short, long, trials, idle = (np.full(count, fill) for fill in (1.0, 0.0, np.inf, 0.0, 0.0))
        for _ in range(rounds):
            free = ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)))
            aim = x - t[:, None] * (inverse @ (slope * free)[:, :, None])[:, :, 0] * free * scale
            trial = np.minimum(np.maximum(aim, lower), upper)
            step = (trial - x) / scale
            reached, new_slope = sample(trial)
            new_slope = new_slope * scale
            promised = (slope * step).sum(axis=1)
            fell = (reached < value) & (reached <= value + SUFFICIENT_FALL * promised)
            flatter = (new_slope * step).sum(axis=1) >= _FLATTER * promised
            taken = fell & (flatter | (trials >= _PATIENCE) | (trial != aim).any(axis=1))
            better = reached < least[lanes]
            ends[lanes[better]], least[lanes[better]] = trial[better], reached[better]

            if taken.any():
                change = (new_slope - slope) * free
                new, sound = _updated(inverse[taken], step[taken], change[taken])
                # Without positive curvature, a lane keeps the length of its step.
                inverse[taken] = np.where(sound[:, None, None], new, inverse[taken] * t[taken, None, None])
                slight = value - reached <= precision * np.abs(reached)
                idle = np.where(taken, np.where(slight, idle + 1, 0), idle)
                x[taken], value[taken], slope[taken] = trial[taken], reached[taken], new_slope[taken]
            short, long = np.where(fell, t, short), np.where(fell, long, t)
            # Lengthen a step until one is too long, shorten it until one falls, and then bisect.
            t = np.where(long == np.inf, 4 * t, np.where(short == 0, 0.3 * t, (short + long) / 2))
            t[taken], short[taken], long[taken], trials[taken] = 1, 0, np.inf, -1
            trials += 1

            going = (np.abs(promised) > _UNSEEN * np.abs(value)) & (idle < 2) & (trials < _MOST_TRIALS)
            if not going.any() or time.monotonic() > deadline:
                break
            if not going.all():
                lanes, x, value, slope, inverse, t, short, long, trials, idle = (
                    array[going] for array in (lanes, x, value, slope, inverse, t, short, long, trials, idle)
                )
    return ends, least


def _updated(inverse: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """The BFGS update of one inverse Hessian or of a stack, and whether it is sound."""
    curvature = (step * change).sum(axis=-1, keepdims=True)
    image = (inverse @ change[..., None])[..., 0] / curvature
    weight = (1 + (change * image).sum(axis=-1, keepdims=True)) / (2 * curvature)
    mixed = step[..., None] * (weight * step - image)[..., None, :]
    new = inverse + mixed + mixed.swapaxes(-1, -2)
    return new, (curvature[..., 0] > 0) & (np.abs(new).max(axis=(-1, -2)) < _VAST)


class Objective(NamedTuple):
    """A function on a finite box. `value` is infinite where it is barred, and `slope` is told the value."""

    value: Callable[[Array], float]
    slope: Callable[[Array, float], Array]
    lower: Array
    upper: Array


class _Iterate(NamedTuple):
    x: Array
    value: float
    slope: Array


@np.errstate(all="ignore")
def descend_from(
    objective: Objective, x: Array, value: float, steps: int, target: float = -math.inf
) -> tuple[Array, float, bool]:
    """Go downhill for at most `steps`. Returns the point, its value, and whether it has come to rest.

    With a `target`, the descent ends once it is below it, or falls too slowly to get there.
    """
    lower, upper = objective.lower, objective.upper
    sides = np.where(upper > lower, upper - lower, 1)
    slope, idle = objective.slope(x, value), 0
    inverse: Array | None = None
    for _ in range(steps):
        free = ~(((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0)))
        pull = -slope * sides * free
        steepest = np.abs(pull).max()
        if not steepest > 1 / _VAST:
            return x, value, True
        direction = pull * (_CAUTIOUS_STEP / steepest) if inverse is None else (inverse @ pull) * free
        found = _line_search(objective, x, value, slope, direction * sides, np.abs(direction).max())
        if found is None:
            if inverse is None:
                return x, value, True
            inverse, idle = None, idle + 1
            continue
        step = (found.x - x) / sides
        change = (found.slope - slope) * sides * free
        fall = value - found.value
        x, value, slope = found
        negligible = _IDLE_FALL * abs(value) if target == -math.inf else _HOPELESS_FALL * (value - target)
        idle = idle + 1 if fall <= negligible or np.abs(step).max() < _IDLE_STEP else 0
        if idle >= 3 or value < target:
            return x, value, idle >= 3
        if (curvature := step @ change) > 0:
            first = np.eye(len(x)) * (curvature / (change @ change)) if inverse is None else inverse
            new, sound = _updated(first, step, change)
            inverse = new if sound else None
    return x, value, False


def _line_search(
    objective: Objective, x: Array, value: float, slope: Array, direction: Array, length: float
) -> _Iterate | None:
    """A lower point on the ray bent to the box. The ray is `length` sides long."""
    if not length > _SHORTEST_STEP:
        return None
    longest = _LONGEST_STEP / length
    short, long, t = 0.0, math.inf, min(1.0, longest)
    found: _Iterate | None = None
    for _ in range(_LINE_TRIALS):
        trial = np.minimum(np.maximum(x + t * direction, objective.lower), objective.upper)
        step = trial - x
        promised = float(slope @ step)
        if found is None and -_UNSEEN * abs(value) <= promised <= 0:
            break
        reached = objective.value(trial) if promised < 0 else math.inf
        if reached < (value + SUFFICIENT_FALL * promised if found is None else found.value):
            found, short = _Iterate(trial, reached, objective.slope(trial, reached)), t
            if found.slope @ step >= _MUCH_FLATTER * promised or t >= longest:
                break
        elif found is None:  # to the least point of the parabola through what is known
            share = promised / (2 * (promised + value - reached) or -1)
            long, t = t, t * max(0.1, min(0.5, share))
            continue
        else:
            long = t
        if long - short < _NARROW_BRACKET * short:
            break
        t = min(3 * t, longest) if long == math.inf else (short + long) / 2
    return found
