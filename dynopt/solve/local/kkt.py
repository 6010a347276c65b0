"""The first-order conditions at a point: its multipliers, their residual, and Newton's method on them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from dynopt.core.checks import Array
from dynopt.formula.interval.arithmetic import Mask
from dynopt.problems.problem import Problem

_ACTIVE = 1e-6  # the distance, relative to the point, within which an inequality may bind
_DIFFERENCE = 1e-7
_NEWTON_STEPS = 4


class Conditions(NamedTuple):
    """∇f + Σ λ∇g + `bound_multipliers` = 0, for constraints g ≤ 0 or g = 0, fails by `residual`.

    The residual is the largest failure of stationarity or complementarity, relative to max(1, |∇f|).
    """

    multipliers: Array
    bound_multipliers: Array
    residual: float


def equalities(problem: Problem) -> Mask:
    return np.array([constraint.equality for constraint in problem.constraints], dtype=bool)


def levels_and_normals(problem: Problem, points: Array) -> tuple[Array, Array]:
    """The values `(N, m)` and gradients `(N, m, n)` of the constraints."""
    if not problem.constraints:
        return np.empty((len(points), 0)), np.empty((len(points), 0, points.shape[1]))
    function, params = problem.constraint_function, problem.params.vector
    return function(points, params), function.jacobian(points, params)


@np.errstate(all="ignore")
def conditions(problem: Problem, x: Array) -> Conditions:
    """The multipliers of the right signs that come nearest to balancing the gradient."""
    slope = problem.function.slopes(x[None], problem.params.vector)[0]
    (levels,), (normals,) = levels_and_normals(problem, x[None])
    equal, reach = equalities(problem), _ACTIVE * np.maximum(1, np.abs(x))
    binding = np.flatnonzero(equal | (levels >= -(np.abs(normals) @ reach)))
    at_lower, at_upper = x - problem.lower <= reach, problem.upper - x <= reach
    multipliers = np.zeros(len(levels))
    if not (np.isfinite(slope).all() and np.isfinite(normals[binding]).all()):
        return Conditions(multipliers, np.zeros(len(x)), np.inf)
    if len(binding):
        axes = np.eye(len(x))
        columns = np.vstack([normals[binding], -normals[equal], -axes[at_lower], axes[at_upper]]).T
        lengths = np.abs(columns).max(axis=0).clip(1e-100)
        try:
            weights = nnls(columns / lengths, -slope, maxiter=50 * len(lengths))[0] / lengths
        except RuntimeError:
            weights = np.zeros(len(lengths))
        multipliers[binding] = weights[: len(binding)]
        multipliers[equal] -= weights[len(binding) : len(binding) + equal.sum()]
    rest = slope + multipliers[binding] @ normals[binding]
    held = -rest * ((at_lower & (rest > 0)) | (at_upper & (rest < 0)))
    clearance = np.where(held < 0, x - problem.lower, np.where(held > 0, problem.upper - x, 0))
    failures = np.concatenate([rest + held, (multipliers * levels)[binding], held * clearance])
    return Conditions(multipliers, held + 0.0, float(np.abs(failures).max() / max(1, np.abs(slope).max())))


@np.errstate(all="ignore")
def newton_point(problem: Problem, x: Array) -> Array:
    """Solve the conditions from a point that nearly meets them. The caller judges the result.

    A descent compares values, so it places a smooth minimum to only half the digits of a double.
    """
    multipliers, held, _ = conditions(problem, x)
    x = np.where(held < 0, problem.lower, np.where(held > 0, problem.upper, x))
    free, active = np.flatnonzero(held == 0), equalities(problem) | (multipliers > 0)
    multipliers, best, least = multipliers[active], x, np.inf
    for _ in range(_NEWTON_STEPS if len(free) else 0):
        steps = _DIFFERENCE * np.maximum(np.abs(x), np.minimum(1, problem.upper - problem.lower))[free]
        points = np.vstack([x, x + np.eye(len(x))[free] * steps[:, None]])
        levels, normals = levels_and_normals(problem, points)
        normals = normals[:, active][:, :, free]
        slopes = problem.function.slopes(points, problem.params.vector)[:, free] + multipliers @ normals
        errors = np.concatenate([slopes[0], levels[0, active]])
        if not np.abs(errors).max() < least:
            break
        best, least = x, np.abs(errors).max()
        matrix = np.zeros((len(errors), len(errors)))
        matrix[: len(free)] = np.hstack([(slopes[1:] - slopes[0]).T / steps, normals[0].T])
        matrix[len(free) :, : len(free)] = normals[0]
        if least == 0 or not np.isfinite(matrix).all():
            break
        change = np.linalg.lstsq(matrix, -errors)[0]
        x, multipliers = x.copy(), multipliers + change[len(free) :]
        x[free] += change[: len(free)]
        x = np.clip(x, problem.lower, problem.upper)
    return best
