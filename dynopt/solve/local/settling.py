"""The descent of a landscape to rest, in units in which its lengths and slopes are about 1.

Penalties make it too stiff for `numerics.descent`, so it takes Newton steps. `numerics.newton` will not
serve either: it seeks any root of the gradient, whereas these steps go downhill and keep to the bounds.
"""

from collections.abc import Callable

import numpy as np
from scipy.optimize import Bounds, minimize

from dynopt.core.checks import Array
from dynopt.numerics.descent import SUFFICIENT_FALL
from dynopt.numerics.differences import forward_differences
from dynopt.numerics.scales import EPSILON
from dynopt.problems.landscapes.base import Landscape
from dynopt.solve.task import Task

FAR = 1e20  # a point that is this far out has run away
_MOST_DENSE = 200  # unknowns, past which L-BFGS-B goes first
_MOST_FACTORED = 1000  # up to here, Newton steps finish what L-BFGS-B cannot
_MOST_DERIVED = 60  # unknowns, past which the Hessian is taken by differences
_TOUCHING = 1e-8  # a variable that is this near to a bound, and is pushed against it, is held there
_LEAST_LENGTH = 1e-3  # for a difference at a variable that is near 0
_LIMITED_MEMORY = {"ftol": 0, "maxiter": 2000, "maxcor": 20}
_NEWTON_STEPS = 200
_LENGTHS = 0.5 ** np.arange(48)[:, None]


@np.errstate(all="ignore")
def settle(landscape: Landscape, points: Array, tolerance: float, task: Task) -> tuple[Array, int]:
    """The points, inside the bounds, where the slope is within `tolerance`; and the evaluations made."""
    function, params = landscape.function, landscape.params.vector
    lower, upper = (np.tile(end, len(points)) for end in (landscape.problem.lower, landscape.problem.upper))
    u, evaluations = points.ravel(), 0

    def value_and_slope(u: Array) -> tuple[float, Array]:
        task.check_time()
        return np.fmin(function.values(u[None], params).item(), np.inf), function.slopes(u[None], params)[0]

    if len(u) > _MOST_DENSE:
        u, evaluations, settled = _by_limited_memory(value_and_slope, u, Bounds(lower, upper), tolerance)
        if settled or len(u) > _MOST_FACTORED:
            return u.reshape(points.shape), evaluations

    steepest = np.inf
    for _ in range(_NEWTON_STEPS):
        value, slope = value_and_slope(u)
        pressed = np.minimum(np.abs(slope), _TOUCHING)
        free = ~(((u - lower <= pressed) & (slope > 0)) | ((upper - u <= pressed) & (slope < 0)))
        slope = np.nan_to_num(slope, posinf=FAR, neginf=-FAR)
        before, steepest = steepest, np.abs(slope[free]).max(initial=0)
        if steepest <= tolerance or np.abs(u).max() > FAR or value < -(FAR**2):
            break
        hessian = _hessian(landscape, u, slope)[np.ix_(free, free)]
        step = -np.sign(slope) * pressed
        step[free] = _newton_step(hessian, slope[free], max(1, np.abs(u).max()))
        trials = np.clip(u + _LENGTHS * step, lower, upper)
        values = function.values(trials[:1], params)[:, 0]
        promised = np.minimum((trials - u) @ slope, 0)
        # Once a fall is lost in rounding, full steps go on for as long as they reduce the slope.
        unseen = (
            -promised[0] <= 100 * EPSILON * abs(value) and steepest < before / 2 and np.isfinite(values[0])
        )
        if not (unseen or values[0] < value + SUFFICIENT_FALL * promised[0]):
            values = function.values(trials, params)[:, 0]
        evaluations += 1 + len(values)
        good = unseen | (values < value + SUFFICIENT_FALL * promised[: len(values)])
        if not good.any():
            break
        u = trials[good.argmax()]
    return u.reshape(points.shape), evaluations


def _by_limited_memory(
    value_and_slope: Callable[[Array], tuple[float, Array]], u: Array, bounds: Bounds, tolerance: float
) -> tuple[Array, int, bool]:
    """L-BFGS-B's end, its evaluations, and whether it came to rest."""
    first = value_and_slope(u)[0]

    def finite(u: Array) -> tuple[float, Array]:
        """Its line search backs away from a high value, but gives up at an infinite one."""
        value, slope = value_and_slope(u)
        if value < np.inf and np.isfinite(slope).all():
            return value, slope
        return first + max(1, abs(first)), np.zeros(len(u))

    options = {"gtol": tolerance, **_LIMITED_MEMORY}
    found = minimize(finite, u, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    pull = np.clip(found.x - found.jac, bounds.lb, bounds.ub) - found.x
    return found.x, found.nfev, np.abs(pull).max() <= tolerance


def _hessian(landscape: Landscape, u: Array, slope: Array) -> Array:
    """Exact for few variables. For many, a penalty makes it dense, and deriving it would take seconds."""
    slopes, params = landscape.function.slopes, landscape.params.vector
    if len(u) <= _MOST_DERIVED:
        exact: Array = slopes.jacobian(u[None], params)[0]
        return exact
    changes = forward_differences(lambda rows: slopes(rows, params), u, slope, np.abs(u).clip(_LEAST_LENGTH))
    hessian: Array = (changes + changes.T) / 2
    return hessian


def _newton_step(hessian: Array, slope: Array, reach: float) -> Array:
    """Downhill along every eigenvector, whatever its curvature, and by no more than `reach` along any."""
    hessian = np.where(np.isfinite(hessian), hessian, 0)
    eigenvalues, vectors = np.linalg.eigh(hessian)
    pull = -slope @ vectors
    least = np.maximum(np.abs(pull) / reach, 10 * EPSILON * np.abs(eigenvalues).max() / reach + 1e-300)
    step: Array = vectors @ (pull / np.maximum(np.abs(eigenvalues), least))
    return step
