"""The descent of a landscape to rest. It takes Newton steps, since penalties make the gradient flow stiff."""

import numpy as np
from scipy.optimize import Bounds, minimize

from dynopt.checks import Array
from dynopt.formula.interval_arithmetic import EPSILON
from dynopt.landscapes.base import Landscape
from dynopt.solve.task import Task

FAR = 1e20
_MOST_DENSE = 200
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
        options = {"gtol": tolerance, "ftol": 0, "maxiter": 2000, "maxcor": 20}
        found = minimize(
            value_and_slope, u, jac=True, method="L-BFGS-B", bounds=Bounds(lower, upper), options=options
        )
        return found.x.reshape(points.shape), found.nfev

    steepest = np.inf
    for _ in range(_NEWTON_STEPS):
        value, slope = value_and_slope(u)
        pressed = np.minimum(np.abs(slope), 1e-8)
        free = ~(((u - lower <= pressed) & (slope > 0)) | ((upper - u <= pressed) & (slope < 0)))
        slope = np.nan_to_num(slope, posinf=FAR, neginf=-FAR)
        before, steepest = steepest, np.abs(slope[free]).max(initial=0)
        if steepest <= tolerance or np.abs(u).max() > FAR or value < -(FAR**2):
            break
        hessian = function.slopes.jacobian(u[None], params)[0][np.ix_(free, free)]
        step = -np.sign(slope) * pressed
        step[free] = _newton_step(hessian, slope[free], max(1, np.abs(u).max()))
        trials = np.clip(u + _LENGTHS * step, lower, upper)
        values = function.values(trials[:1], params)[:, 0]
        promised = np.minimum((trials - u) @ slope, 0)
        # Once a fall is lost in rounding, full steps go on for as long as they reduce the slope.
        unseen = (
            -promised[0] <= 100 * EPSILON * abs(value) and steepest < before / 2 and np.isfinite(values[0])
        )
        if not (unseen or values[0] < value + 1e-4 * promised[0]):
            values = function.values(trials, params)[:, 0]
        evaluations += 1 + len(values)
        good = unseen | (values < value + 1e-4 * promised[: len(values)])
        if not good.any():
            break
        u = trials[good.argmax()]
    return u.reshape(points.shape), evaluations


def _newton_step(hessian: Array, slope: Array, reach: float) -> Array:
    """Downhill along every eigenvector, whatever its curvature, and by no more than `reach` along any."""
    hessian = np.where(np.isfinite(hessian), hessian, 0)
    eigenvalues, vectors = np.linalg.eigh(hessian)
    pull = -slope @ vectors
    least = np.maximum(np.abs(pull) / reach, 10 * EPSILON * np.abs(eigenvalues).max() / reach + 1e-300)
    return vectors @ (pull / np.maximum(np.abs(eigenvalues), least))
