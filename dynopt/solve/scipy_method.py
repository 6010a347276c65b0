"""The methods of `minimize` in the form that `scipy.optimize.minimize` takes."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.problems.problem import Problem
from dynopt.solve.method import Method
from dynopt.solve.minimize import as_pairs, chosen, minimize
from dynopt.systems.declaration import Constructor, Declaration

_RENAMED = {"maxfev": "max_nfev", "maxiter": "max_steps"}
_SETTINGS = {"xatol": "xtol", "fatol": "tol"}  # SciPy's names for the tolerances of a simplex
_STOPPED = 99  # SciPy's status for a run that its callback ended
_UNUSED = ("jac", "hess", "hessp", "disp")


def scipy_method(name: str | Constructor = "auto", **options: Any) -> Callable[..., OptimizeResult]:
    """A `method` for `scipy.optimize.minimize`.

    A callable objective is a black box, so it goes with "auto" and the searches, and `jac` and `hess` go
    unused. A formula in its place goes with every method. Constraints are text or a `LinearConstraint`.

    Args:
        name: any `method` of `dynopt.minimize`.
        options: further arguments of `dynopt.minimize`.

    Returns:
        The method. As in SciPy, the `status` of its result is a number, and 0 means success.

    Notes:
        `dynopt.minimize` and the constructor of each method also serve as SciPy's `method` as they are.

        - `args` and `bounds` work as in SciPy, and one pair of bounds serves every variable. A callable is
          never evaluated beyond its bounds.
        - `tol` sets both tolerances of `nelder_mead`, and the options `xatol` and `fatol` set one each.
          Unlike SciPy's, the simplex's size is relative to the point.
        - `callback` is called at each new lowest value of a callable. StopIteration from it ends the run with
          the status 99, and any other exception reaches you.
        - The option `maxfev` limits a search or a black box, and `maxiter` a named search, flow or map.
        - `nelder_mead`, `random_search` and `noisy_search` honour `keep_feasible`, and the others refuse it.

    >>> import dynopt as dy
    >>> from scipy import optimize
    >>> result = optimize.minimize(optimize.rosen, [0, 0], method=dy.scipy_method("nelder_mead"))
    >>> result.status, result.x.round(4)
    (0, array([1., 1.]))
    """
    return partial(_run, chosen(name), **options)


def _run(
    method: str | Method,
    fun: Any,
    x0: Array,
    args: tuple[Any, ...] = (),
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> OptimizeResult:
    settings = _translated(method, options)
    observed = None
    if callable(fun) and not hasattr(fun, "free_symbols"):
        fun = observed = _Observed(fun, args, callback)
        settings.setdefault("variables", [f"x{index + 1}" for index in range(len(x0))])
    elif callback is not None or args:
        raise InputError("callback and args go with a callable objective, and not with a formula.")
    if bounds is not None:
        settings["bounds"], x0 = _bounds_and_start(bounds, x0)
    if relations := _relations(method, constraints, fun, settings):
        settings["constraints"] = relations
    result = minimize(fun, x0, method=method if isinstance(method, str) else method.constructor, **settings)
    if observed is not None and observed.error is not None:
        raise observed.error
    result["status"] = 0 if result.success else result.status.code
    if observed is not None and observed.stopped:
        result.update(success=False, status=_STOPPED, message="`callback` raised `StopIteration`.")
    if observed is not None:
        observed.release()
    return result


def _translated(method: str | Method, options: dict[str, Any]) -> dict[str, Any]:
    """SciPy's options by our names. Its `tol` stands for every tolerance that a method has."""
    if "maxiter" in options and isinstance(method, str):
        raise InputError(
            "maxiter counts the steps of one search.", advice=f"Limit {method!r} by time_limit or maxfev."
        )
    own = [] if isinstance(method, str) else method.settings
    settings = {_RENAMED.get(key, key): value for key, value in options.items() if key not in _UNUSED}
    if "xtol" in own:
        if settings.get("tol") is not None:
            settings.setdefault("xtol", settings["tol"])
        settings |= {ours: settings.pop(theirs) for theirs, ours in _SETTINGS.items() if theirs in settings}
    return settings


def _bounds_and_start(bounds: Any, x0: Array) -> tuple[Any, Array]:
    """A single pair bounds every variable, and the start is moved inside."""
    if isinstance(bounds, Mapping):
        return bounds, x0
    pairs = list(as_pairs(bounds, x0) if isinstance(bounds, Bounds) else bounds)
    if len(pairs) == 1:
        pairs *= len(x0)
    if len(pairs) != len(x0):
        raise InputError(f"bounds has {len(pairs)} pairs, and the start has {len(x0)} values.")
    lower, upper = np.transpose([checks.interval("bounds", pair, open_ended=True) for pair in pairs])
    return pairs, np.clip(x0, lower, upper)


def _relations(method: str | Method, constraints: Any, fun: Any, settings: dict[str, Any]) -> list[Any]:
    """The constraints as formulas."""
    relations = []
    for constraint in constraints if isinstance(constraints, list | tuple) else [constraints]:
        if isinstance(constraint, LinearConstraint):
            if np.any(constraint.keep_feasible) and not _stays_feasible(method):
                raise InputError(
                    "keep_feasible cannot be kept, since this method evaluates beyond the constraints.",
                    advice="nelder_mead and random_search never do.",
                )
            names = settings.get("variables") or getattr(fun, "variables", None)
            relations += _as_text(constraint, names or Problem(fun, params=settings.get("params")).variables)
        elif isinstance(constraint, dict) or hasattr(constraint, "fun"):
            raise InputError('constraints must be text, such as "x1^2 + x2 <= 1", or a LinearConstraint.')
        elif constraint is not None:
            relations.append(constraint)
    return relations


def _stays_feasible(method: str | Method) -> bool:
    declaration = Declaration() if isinstance(method, str) else method.declaration or Declaration()
    return declaration.takes == "problem"  # our searches keep inside the constraints, or else refuse them


class _Observed:
    """The objective, which calls `callback` at each lowest value so far.

    StopIteration from the callback ends the run. So does any other exception from it, which is then kept in
    `error`, since a search would otherwise report it as the objective's failure.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], callback: Any) -> None:
        self._fun, self._args, self._callback = fun, args, callback
        self._least, self._wants_result = math.inf, False
        self.__name__ = getattr(fun, "__name__", "objective")
        self.stopped = False
        self.error: Exception | None = None
        with suppress(TypeError, ValueError):  # no callback, or a built-in one that has no signature
            self._wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def __call__(self, x: Array, *rng: np.random.Generator) -> Any:
        if self.stopped:
            raise KeyboardInterrupt
        if self._callback is None:
            return self._fun(x, *rng, *self._args)
        value = self._fun(x.copy(), *rng, *self._args)
        if value < self._least:
            self._least = value
            self._report(x, value)
        return value

    def release(self) -> None:
        """Become the plain objective, for whoever evaluates or plots the result's problem."""
        self._callback, self.stopped = None, False

    def _report(self, x: Array, value: float) -> None:
        try:
            if self._wants_result:
                self._callback(intermediate_result=OptimizeResult(x=x, fun=value))
            else:
                self._callback(x)
        except StopIteration:
            self.stopped = True
        except Exception as error:
            self.stopped, self.error = True, error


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
