"""The methods of `minimize` in the form that `scipy.optimize.minimize` takes."""

import inspect
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.problems.problem import Problem
from dynopt.solve.heuristic.searches import SEARCHES
from dynopt.solve.minimize import METHODS, as_pairs, minimize

_RENAMED = {"maxfev": "max_nfev", "maxiter": "max_steps"}


def scipy_method(name: str = "auto", **options: Any) -> Callable[..., OptimizeResult]:
    """A `method` for `scipy.optimize.minimize`. `options` are those of `dynopt.minimize`.

    A callable objective is a black box, so it goes with "auto" and the searches, and `jac` and `hess` go
    unused. A formula in its place goes with every method. Constraints are text or a `LinearConstraint`.
    As in SciPy, `status` is a number, and 0 means success.
    """
    return partial(_run, checks.choice("method", getattr(name, "__name__", name), METHODS), **options)


def _run(
    method: str,
    fun: Any,
    x0: Array,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    if "maxiter" in options and method not in SEARCHES:
        raise InputError(f"maxiter counts the steps of one search. Limit {method!r} by time_limit or maxfev.")
    settings = {_RENAMED.get(key, key): value for key, value in options.items()}
    for unused in ("jac", "hess", "hessp", "disp"):
        settings.pop(unused, None)
    if callable(fun) and not hasattr(fun, "free_symbols"):
        fun = _observed(fun, args, callback)
        settings.setdefault("variables", [f"x{index + 1}" for index in range(len(x0))])
    elif callback is not None or args:
        raise InputError("callback and args go with a callable objective, and not with a formula.")
    if isinstance(bounds, Bounds):
        bounds = as_pairs(bounds, x0)
    if bounds is not None:
        settings["bounds"] = bounds
    relations = []
    for constraint in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if isinstance(constraint, LinearConstraint):
            names = (
                settings.get("variables")
                or getattr(fun, "variables", None)
                or Problem(fun, params=settings.get("params")).variables
            )
            relations += _as_text(constraint, names)
        elif isinstance(constraint, dict) or hasattr(constraint, "fun"):
            raise InputError('constraints must be text, such as "x1^2 + x2 <= 1", or a LinearConstraint.')
        elif constraint is not None:
            relations.append(constraint)
    if relations:
        settings["constraints"] = relations
    if bounds is not None and isinstance(bounds, list | tuple | np.ndarray) and len(bounds) == len(x0):
        x0 = np.array(
            [
                np.clip(x, *checks.interval("bounds", pair, open_ended=True))
                for x, pair in zip(x0, bounds, strict=True)
            ]
        )
    result = minimize(fun, x0, method=method, **settings)
    result["status"] = 0 if result.success else result.status.code
    return result


def _observed(
    fun: Callable[..., Any], args: tuple[Any, ...], callback: Callable[..., Any] | None
) -> Callable[..., Any]:
    """The objective, which calls `callback` at each lowest value so far. StopIteration there ends the run."""
    if callback is None:
        return lambda x, *rng: fun(x, *rng, *args)
    wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    least, stopped = math.inf, False

    def objective(x: Array, *rng: np.random.Generator) -> Any:
        nonlocal least, stopped
        if stopped:
            raise KeyboardInterrupt
        value = fun(x.copy(), *rng, *args)
        if value < least:
            least = value
            try:
                callback(intermediate_result=OptimizeResult(x=x, fun=value)) if wants_result else callback(x)
            except StopIteration:
                stopped = True
        return value

    return objective


def _as_text(constraint: LinearConstraint, names: Any) -> list[str]:
    matrix = np.atleast_2d(constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A)
    if matrix.shape[1] != len(names):
        raise InputError(f"constraints: the matrix has {matrix.shape[1]} columns for {len(names)} variables.")
    relations = []
    for row, low, high in zip(matrix.tolist(), constraint.lb.tolist(), constraint.ub.tolist(), strict=True):
        total = (
            " + ".join(f"({entry!r})*{name}" for entry, name in zip(row, names, strict=True) if entry) or "0"
        )
        sides = [("==", low)] if low == high else [(">=", low), ("<=", high)]
        relations += [f"{total} {relation} {limit!r}" for relation, limit in sides if math.isfinite(limit)]
    return relations
