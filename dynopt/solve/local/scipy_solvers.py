"""SciPy's local solvers, for what `numerics.descent` cannot do: constraints, and very many variables."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

from dynopt.core.checks import Array
from dynopt.numerics.scales import rounding
from dynopt.problems.problem import Problem
from dynopt.solve.local.kkt import equalities
from dynopt.solve.task import Task
from dynopt.solve.units import plain_lengths, slopes_of

_ITERATIONS = 200
_PROJECTIONS = 20  # Gauss-Newton steps; a regular constraint needs about five
_LEAST_FALL = 1e-14  # relative to the value. SLSQP, whose test is absolute, gets ten times that.
_COARSE = {"ftol": 1e-9, "maxiter": 100}  # enough for Newton's method to take over
_BARRED = 1e30  # SLSQP backs away from a large value, but not from NaN


# Before SciPy 1.16, SLSQP warns when rounding puts it beyond a bound. `catch_warnings` is not safe in
# threads, so this one notice is filtered for good.
warnings.filterwarnings("ignore", "Values in x were outside bounds", RuntimeWarning, r"scipy\.optimize")


def quasi_newton(
    problem: Problem, objective: Callable[[Array], tuple[float, Array]], start: Array, task: Task
) -> Array:
    """L-BFGS-B, or SLSQP when there are constraints. `objective` gives a value and a gradient."""
    if not problem.constraints:
        options = {"ftol": _LEAST_FALL, "gtol": 0, "maxiter": _ITERATIONS + 20 * len(start), "maxfun": 10**9}
        box = problem.lower, problem.upper
        return _solved(box, objective, start, task, method="L-BFGS-B", options=options)
    size = np.abs(objective(start)[1]).max()
    sizes = np.ones(1 + len(problem.constraints))
    sizes[0] = size if 1 < size < np.inf else 1
    options = {"ftol": 10 * _LEAST_FALL, "maxiter": _ITERATIONS}
    return _by_slsqp(problem, objective, start, task, np.ones(len(start)), sizes, options)


@np.errstate(all="ignore")
def coarse_solve(
    problem: Problem, objective: Callable[[Array], tuple[float, Array]], start: Array, task: Task
) -> Array:
    """SLSQP to half precision, with every variable and slope of size 1. It takes a fraction of the steps."""
    lengths = 2.0 ** np.log2(plain_lengths(problem, start)).round()
    sizes = np.abs(slopes_of(problem, start[None])[0] * lengths).max(axis=1)
    sizes = np.where((sizes > 0) & (sizes < np.inf), sizes, 1)
    return _by_slsqp(problem, objective, start, task, lengths, sizes, _COARSE)


def _by_slsqp(
    problem: Problem,
    objective: Callable[[Array], tuple[float, Array]],
    start: Array,
    task: Task,
    lengths: Array,
    sizes: Array,
    options: dict[str, float],
) -> Array:
    """In the variables z = x/lengths, with the objective and each constraint divided by its size."""
    function, params, equal = problem.constraint_function, problem.params.vector, equalities(problem)

    def scaled(z: Array) -> tuple[float, Array]:
        value, slope = objective(np.clip(z * lengths, problem.lower, problem.upper))
        slope = np.nan_to_num(slope * lengths / sizes[0], posinf=_BARRED, neginf=-_BARRED)
        return min(value / sizes[0], _BARRED), slope

    def margins(z: Array, rows: Array) -> Array:
        levels: Array = (function(z[None] * lengths, params)[0] / sizes[1:])[rows]
        return -np.fmin(levels, _BARRED)

    def normals(z: Array, rows: Array) -> Array:
        slopes: Array = (function.jacobian(z[None] * lengths, params)[0] * lengths / sizes[1:, None])[rows]
        return -np.fmax(np.fmin(slopes, _BARRED), -_BARRED)

    constraints = [
        {"type": kind, "fun": margins, "jac": normals, "args": (rows,)}
        for kind, rows in (("eq", equal), ("ineq", ~equal))
        if rows.any()
    ]
    box = problem.lower / lengths, problem.upper / lengths
    settings = {"method": "SLSQP", "constraints": constraints, "options": options}
    return _solved(box, scaled, start / lengths, task, **settings) * lengths


@np.errstate(all="ignore")
def nearest_feasible(problem: Problem, x: Array) -> Array:
    """Gauss-Newton steps onto the constraints that `x` breaks. They also serve where SLSQP gives up.

    This is no case for `numerics.newton`, since the constraints and the free variables change at each step.
    """
    function, params, equal = problem.constraint_function, problem.params.vector, equalities(problem)
    rows, free = equal.copy(), problem.lower < problem.upper
    x = np.clip(x, problem.lower, problem.upper)
    for _ in range(_PROJECTIONS):
        levels, normals = function(x[None], params)[0], function.jacobian(x[None], params)[0]
        rows |= levels > 0
        if not (np.isfinite(levels).all() and np.isfinite(normals[rows]).all() and rows.any()):
            break
        step = np.linalg.lstsq(normals[rows] * free, -levels[rows])[0]
        aim, x = x + step, np.clip(x + step, problem.lower, problem.upper)
        if (np.abs(step) <= 10 * rounding(x).max()).all():
            break
        free &= x == aim
    return x


def _solved(
    box: tuple[Array, Array], objective: Callable[..., Any], start: Array, task: Task, **settings: Any
) -> Array:
    def watch_clock(_: Array) -> None:
        if time.monotonic() > task.deadline:
            raise StopIteration

    with np.errstate(all="ignore"):
        bounds = Bounds(*box)
        try:
            end = minimize(objective, start, jac=True, bounds=bounds, callback=watch_clock, **settings).x
        except StopIteration:  # SLSQP lets it through before SciPy 1.16
            end = start
    return np.clip(end, *box) if np.isfinite(end).all() else start
