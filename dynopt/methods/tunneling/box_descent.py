"""Local descent of a search's objective, through its Evaluator."""

import math
from functools import partial

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.report import describe
from dynopt.numerics.descent import Objective, descend_from
from dynopt.numerics.differences import forward_differences
from dynopt.systems.search.evaluator import Evaluator

_NUDGE = 1e-5  # of the box's sides
_SLANTING = 4  # random directions beside the axes, along which a saddle such as x·y is level
_POLE = 1e4  # how many times deeper than its neighbours a point must lie to count as a pole
_STEEPEST = 1e100  # a slope is cut off here, so that its square is finite


def slope_at(evaluator: Evaluator, x: Array, value: float) -> Array:
    """The gradient: exact for a formula, and by one-sided differences inside the box for a black box."""
    problem = evaluator.problem
    if not problem.is_black_box:
        slope = evaluator.gradient(x)
        if math.isfinite(sum(slope.tolist())):
            return slope.clip(-_STEEPEST, _STEEPEST)

    def values(points: Array) -> Array:
        return np.array([evaluator.value(point) for point in points])

    sides = problem.upper - problem.lower
    lengths = np.minimum(np.maximum(np.abs(x), 1), sides)
    slope = forward_differences(values, x, value, lengths, (problem.lower, problem.upper))
    return slope.clip(-_STEEPEST, _STEEPEST)


def descend(
    evaluator: Evaluator, x: Array, value: float, steps: int, target: float = -math.inf
) -> tuple[Array, float, bool]:
    """`numerics.descent.descend_from`, with every evaluation counted."""
    problem = evaluator.problem
    objective = Objective(evaluator.value, partial(slope_at, evaluator), problem.lower, problem.upper)
    return descend_from(objective, x, value, steps, target)


def look_around(evaluator: Evaluator) -> None:
    """Step out from the best point, where a descent has stopped, and follow any way that leads down.

    A saddle, a kink, a pole and the edge of the objective's domain all stop a descent as a minimum does.
    """
    lower, upper, x, value = evaluator.problem.lower, evaluator.problem.upper, evaluator.x, evaluator.fun
    slanting = evaluator.rng.uniform(-1, 1, (_SLANTING, len(x)))
    nudges = _NUDGE * (upper - lower) * np.vstack([np.eye(len(x)), slanting])
    nudges = np.vstack([-nudges, nudges])
    values = evaluator.values(np.clip(x + nudges, lower, upper))
    if value < min(-1, -_POLE * np.abs(values[-_SLANTING:]).max()):
        raise Halt(Ending(Reason.UNBOUNDED, f"The objective seems to fall without limit at {describe(x)}."))
    for nudge in nudges[values < value]:
        while (trial := np.clip(evaluator.x + nudge, lower, upper)).tolist() != evaluator.x.tolist():
            if evaluator.fun <= evaluator.value(trial):
                break
            nudge = 2 * nudge
