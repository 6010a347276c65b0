"""Bringing a trial point back inside the bounds and inequalities, so that a search can slide along them."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.numerics.nonnegative import nonnegative_least_squares
from dynopt.numerics.scales import EPSILON
from dynopt.problems.problem import Problem

_ITERATIONS = 12
_REMOTE = 1e6  # a wall that is this many times farther than the deepest is left out
_INCOMPATIBLE = 1e-12  # a residual that is this near to 0 shows that no step meets all the walls
_MARGIN = 8 * EPSILON  # how far inside a wall the first step aims, relative to the terms of its level


def projected(problem: Problem, x: Array) -> Array:
    """`x` itself when it is feasible, and otherwise a feasible point near it, if one can be found.

    Only the constraints are evaluated, never the objective. The caller must still test the answer.
    """
    if not ((problem.lower <= x) & (x <= problem.upper)).all():
        x = np.clip(x, problem.lower, problem.upper)
    if not problem.constraints:
        return x
    function, params = problem.constraint_function, problem.params.vector
    for iteration in range(_ITERATIONS):
        levels = function(x[None], params)[0]
        if (levels <= 0).all():
            break
        slopes = function.jacobian(x[None], params)[0]
        with np.errstate(all="ignore"):
            # Newton's steps would approach a convex wall from outside for ever, so each aims a little inside.
            inside = _MARGIN * 4**iteration * (np.abs(slopes) @ np.abs(x) + np.abs(levels))
            step = _shortest_step(slopes, levels + inside, problem.lower - x, problem.upper - x)
        if step is None:
            break
        x = np.clip(x + step, problem.lower, problem.upper)
    return x


def _shortest_step(slopes: Array, levels: Array, lower: Array, upper: Array) -> Array | None:
    """The least d with levels + slopes·d ≤ 0 and lower ≤ d ≤ upper (Lawson and Hanson's least distance)."""
    axes, lengths = np.eye(len(lower)), np.linalg.norm(slopes, axis=1)
    normals = np.vstack([-slopes / lengths[:, None], axes, -axes])
    depths = np.concatenate([levels / lengths, lower, -upper])
    scale = depths.max()
    if not 0 < scale < np.inf:
        return None
    near = depths > -_REMOTE * scale
    system, target = np.vstack([normals[near].T, depths[near] / scale]), np.append(np.zeros(len(lower)), 1)
    weights = nonnegative_least_squares(system, target)
    if weights is None:
        return None
    residual = system @ weights - target
    return -scale * residual[:-1] / residual[-1] if residual[-1] < -_INCOMPATIBLE else None
