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

_ITERATIONS = 200
_PROJECTIONS = 20  # Gauss-Newton steps; a regular constraint needs about five
_LEAST_FALL = 1e-14  # relative to the value. SLSQP, whose test is absolute, gets ten times that.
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
        return _solved(problem, objective, start, task, method="L-BFGS-B", options=options)
    size = np.abs(objective(start)[1]).max()
    size = size if 1 < size < np.inf else 1

    def scaled(x: Array) -> tuple[float, Array]:
        value, slope = objective(np.clip(x, problem.lower, problem.upper))
        return min(value / size, _BARRED), np.nan_to_num(slope / size, posinf=_BARRED, neginf=-_BARRED)

    equal = equalities(problem)
    constraints = [
        _constraint(problem, kind, rows) for kind, rows in (("eq", equal), ("ineq", ~equal)) if rows.any()
    ]
    options = {"ftol": 10 * _LEAST_FALL, "maxiter": _ITERATIONS}
    return _solved(problem, scaled, start, task, method="SLSQP", constraints=constraints, options=options)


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


def _constraint(problem: Problem, kind: str, rows: Any) -> dict[str, Any]:
    function, params = problem.constraint_function, problem.params.vector

    def margins(x: Array) -> Array:
        return -np.fmin(function(x[None], params)[0, rows], _BARRED)

    def normals(x: Array) -> Array:
        return -np.fmax(np.fmin(function.jacobian(x[None], params)[0, rows], _BARRED), -_BARRED)

    return {"type": kind, "fun": margins, "jac": normals}


def _solved(
    problem: Problem, objective: Callable[..., Any], start: Array, task: Task, **settings: Any
) -> Array:
    def watch_clock(_: Array) -> None:
        if time.monotonic() > task.deadline:
            raise StopIteration

    with np.errstate(all="ignore"):
        bounds = Bounds(problem.lower, problem.upper)
        try:
            end = minimize(objective, start, jac=True, bounds=bounds, callback=watch_clock, **settings).x
        except StopIteration:  # SLSQP lets it through before SciPy 1.16
            end = start
    return np.clip(end, problem.lower, problem.upper) if np.isfinite(end).all() else start
