"""Local descent inside a box: projected BFGS with a weak Wolfe line search.

SciPy's L-BFGS-B will not serve here. Its first step can cross the whole box into another basin, and it
gives up at an infinite value or a kink, where this line search goes on (Lewis and Overton).
"""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.report import describe
from dynopt.systems.search.evaluator import Evaluator

_FIRST_STEP = 1e-3  # steps are measured in sides of the box
_LONGEST_STEP = 0.1
_NUDGE = 1e-5
_POLE = 1e4  # how many times deeper than its neighbours a point must lie to count as a pole
_LINE_TRIALS = 30
_DIFFERENCE = 1.5e-8


def slope_at(evaluator: Evaluator, x: Array, value: float) -> Array:
    """The gradient: exact for a formula, and by one-sided differences inside the box for a black box."""
    lower, upper = evaluator.problem.lower, evaluator.problem.upper
    if not evaluator.problem.is_black_box:
        slope = evaluator.gradient(x)
        if math.isfinite(sum(slope.tolist())):
            return slope.clip(-1e100, 1e100)
    slope = np.zeros(len(x))
    steps = np.minimum(_DIFFERENCE * np.maximum(np.abs(x), np.minimum(1, upper - lower)), (upper - lower) / 2)
    for axis in np.flatnonzero(steps):
        for step in (steps.item(axis), -steps.item(axis)):
            beside = x.copy()
            beside[axis] += step
            if lower[axis] <= beside[axis] <= upper[axis] and (found := evaluator.value(beside)) < math.inf:
                slope[axis] = (found - value) / step
                break
    return slope.clip(-1e100, 1e100)


def descend(
    evaluator: Evaluator, x: Array, value: float, steps: int, target: float = -math.inf
) -> tuple[Array, float, bool]:
    """Go downhill for at most `steps`. Returns the point, its value, and whether it has come to rest.

    With a `target`, the descent ends once it is below it, or falls too slowly to get there.
    """
    lower, upper = evaluator.problem.lower, evaluator.problem.upper
    sides = np.where(upper > lower, upper - lower, 1)
    slope, inverse, idle = slope_at(evaluator, x, value), None, 0
    for _ in range(steps):
        free = ~(((x <= lower) & (slope >= 0)) | ((x >= upper) & (slope <= 0)))
        pull = -slope * sides * free
        if not np.abs(pull).max() > 1e-150:
            return x, value, True
        direction = pull * (_FIRST_STEP / np.abs(pull).max()) if inverse is None else (inverse @ pull) * free
        found = _line_search(evaluator, x, value, slope, direction * sides, np.abs(direction).max())
        if found is None:
            if inverse is None:
                return x, value, True
            inverse, idle = None, idle + 1
            continue
        step, change, fall = (found[0] - x) / sides, (found[2] - slope) * sides * free, value - found[1]
        x, value, slope = found
        negligible = 1e-15 * abs(value) if target == -math.inf else 1e-5 * (value - target)
        idle = idle + 1 if fall <= negligible or np.abs(step).max() < 1e-14 else 0
        if idle >= 3 or value < target:
            return x, value, idle >= 3
        inverse = _updated(inverse, step, change)
    return x, value, False


def look_around(evaluator: Evaluator) -> None:
    """Step out from the best point, where a descent has stopped, and follow any way that leads down.

    A saddle, a kink, a pole and the edge of the objective's domain all stop a descent as a minimum does.
    """
    lower, upper, x, value = evaluator.problem.lower, evaluator.problem.upper, evaluator.x, evaluator.fun
    nudges = _NUDGE * (upper - lower) * np.vstack([np.eye(len(x)), evaluator.rng.uniform(-1, 1, (4, len(x)))])
    nudges = np.vstack([-nudges, nudges])
    values = evaluator.values(np.clip(x + nudges, lower, upper))
    if value < min(-1, -_POLE * np.abs(values[-4:]).max()):
        raise Halt(Ending(Reason.UNBOUNDED, f"The objective seems to fall without limit at {describe(x)}."))
    for nudge in nudges[values < value]:
        while (trial := np.clip(evaluator.x + nudge, lower, upper)).tolist() != evaluator.x.tolist():
            if evaluator.fun <= evaluator.value(trial):
                break
            nudge = 2 * nudge


def _updated(inverse: Array | None, step: Array, change: Array) -> Array | None:
    """The BFGS update of the inverse Hessian, skipped where the curvature is not positive."""
    with np.errstate(all="ignore"):
        curvature = step @ change
        if not curvature > 0:
            return inverse
        old = np.eye(len(step)) * (curvature / (change @ change)) if inverse is None else inverse
        image = old @ change / curvature
        mixed = step[:, None] * ((1 + change @ image) / (2 * curvature) * step - image)
        new = old + mixed + mixed.T
    return new if np.abs(new).max() < 1e150 else None


def _line_search(
    evaluator: Evaluator, x: Array, value: float, slope: Array, direction: Array, length: float
) -> tuple[Array, float, Array] | None:
    """A lower point, with its value and slope, on the ray bent to the box. The ray is `length` sides long."""
    if not length > 1e-17:
        return None
    longest = _LONGEST_STEP / length
    short, long, t = 0.0, math.inf, min(1.0, longest)
    found = None
    for _ in range(_LINE_TRIALS):
        trial = np.minimum(np.maximum(x + t * direction, evaluator.problem.lower), evaluator.problem.upper)
        step = trial - x
        promised = float(slope @ step)
        if found is None and -1e-16 * abs(value) <= promised <= 0:
            break
        reached = evaluator.value(trial) if promised < 0 else math.inf
        if reached < (value + 1e-4 * promised if found is None else found[1]):
            found, short = (trial, reached, slope_at(evaluator, trial, reached)), t
            if found[2] @ step >= 0.7 * promised or t >= longest:
                break
        elif found is None:  # to the least point of the parabola through what is known
            long, t = t, t * max(0.1, min(0.5, promised / (2 * (promised + value - reached) or -1)))
            continue
        else:
            long = t
        if long - short < 1e-3 * short:
            break
        t = min(3 * t, longest) if long == math.inf else (short + long) / 2
    return found
