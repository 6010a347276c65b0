"""`minimize` and `maximize`: check the arguments, choose the route, and report what it established."""

import inspect
import math
import time
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, OptimizeResult

from dynopt.core import checks
from dynopt.core.checks import Array, entropy
from dynopt.core.endings import Ending, Reason, Status
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.problems.problem import Problem
from dynopt.solve.automatic import by_automatic
from dynopt.solve.certified.incumbent import MOST_DENSE
from dynopt.solve.heuristic.searches import SEARCHES, by_search
from dynopt.solve.local import kkt
from dynopt.solve.local.double_penalty import by_double_penalty
from dynopt.solve.local.flows import DYNAMICS, by_dynamics
from dynopt.solve.restate import negated
from dynopt.solve.task import Solution, Task
from dynopt.systems.declaration import also_for_scipy

METHODS = ("auto", "double_penalty", *DYNAMICS, *SEARCHES)
_FORMULA_SECONDS = 10.0
_OPPOSITES = {"lower_bound": "upper_bound", "minima": "maxima"}
_OPPOSITES |= {key: key for key in ("fun", "sample_mean", "envelope_bound")}
_PROBLEM_OPTIONS = tuple(inspect.signature(Problem).parameters)[1:]


@partial(also_for_scipy, name="auto")
def minimize(
    problem: Any,
    start: Any = None,
    *,
    method: str = "auto",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: Any = 0,
    feasibility_tol: float = 1e-8,
    **options: Any,
) -> OptimizeResult:
    """The global minimum, with a proof when the objective is a formula and its variables have bounds.

    Args:
        problem: a Problem, or the objective alone, with `bounds=`, `constraints=` and so on as for Problem.
        start: a point to begin from. It may be infeasible.
        method: "auto", "double_penalty", or the name of any flow, map or search.
        tol: the gap to prove, relative to max(1, |fun|). By default 1e-6.
        time_limit: seconds, after which the best point and bound so far are returned, as they are on
            Ctrl-C. By default 10 for a formula and none for a black box. It may be `math.inf`.
        seed: it fixes every random choice. None takes one from the operating system.
        feasibility_tol: by how much the result may break a constraint.
        options: the method's own settings, such as `mass=2` for "heavy_ball".

    Returns:
        SciPy's result, with `x`, `fun`, `success`, `status`, `message`, `nfev` and `nit`. It also has
        `lower_bound`, which is -inf when none is proved, `certified`, which is true when
        fun - lower_bound <= tol·max(1, |fun|), and `violation`. A formula with constraints adds
        `multipliers`, `bound_multipliers` and `kkt_residual`. The attribute `problem` is what was solved.
    """
    return _optimum(1, problem, start, method, tol, time_limit, seed, feasibility_tol, options)


def maximize(
    problem: Any,
    start: Any = None,
    *,
    method: str = "auto",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: Any = 0,
    feasibility_tol: float = 1e-8,
    **options: Any,
) -> OptimizeResult:
    """As `minimize`, for the maximum. The result has `upper_bound` in place of `lower_bound`."""
    if options.get("optimum") is not None:
        options["optimum"] = -checks.number("optimum", options["optimum"])
    return _optimum(-1, problem, start, method, tol, time_limit, seed, feasibility_tol, options)


def _optimum(
    sign: int,
    problem: Any,
    start: Any,
    method: Any,
    tol: Any,
    time_limit: Any,
    seed: Any,
    feasibility_tol: Any,
    options: dict[str, Any],
) -> OptimizeResult:
    began = time.monotonic()
    method = checks.choice("method", getattr(method, "__name__", method), METHODS)
    problem = _as_problem(problem, start, options)
    _check_options(method, problem, options)
    if isinstance(start, Mapping):
        start = checks.array("start", checks.by_name("start", start, problem.variables)).T
    if time_limit is None:
        time_limit = math.inf if problem.is_black_box else _FORMULA_SECONDS
    max_nfev = options.pop("max_nfev", None)
    task = Task(
        given_tol=None if tol is None else checks.positive("tol", tol),
        feasibility_tol=checks.nonnegative("feasibility_tol", feasibility_tol),
        deadline=began + checks.seconds("time_limit", time_limit),
        max_nfev=math.inf if max_nfev is None else checks.count("max_nfev", max_nfev),
        rng=np.random.default_rng(entropy(seed)),
    )
    posed = problem if sign > 0 else negated(problem)
    with task.heeding_ctrl_c():
        if method in SEARCHES:
            outcome = by_search(method, posed, start, task, **options)
        elif method in DYNAMICS:
            outcome = by_dynamics(method, posed, start, task, **options)
        else:
            route = by_double_penalty if method == "double_penalty" else by_automatic
            outcome = route(posed, None if start is None else _point(posed, start), task, **options)
    result = _result(posed, method, outcome, task)
    result = result if sign > 0 else _mirrored(result)
    vars(result)["problem"] = problem  # no key, so that the items stay plain data
    return result


def _mirrored(result: OptimizeResult) -> OptimizeResult:
    """The result for a maximum, from that for the minimum of the negated objective."""
    mirrored = OptimizeResult(
        {_OPPOSITES.get(key, key): 0.0 - v if key in _OPPOSITES else v for key, v in result.items()}
    )
    if "interval" in mirrored:
        mirrored["interval"] = -mirrored["interval"][::-1]
    return mirrored


def _result(problem: Problem, method: str, outcome: Solution, task: Task) -> OptimizeResult:
    x, fun, ending = np.array(outcome.x), float(outcome.fun), outcome.ending
    violation, bound = problem.violation(x) + 0.0, float(outcome.lower_bound)
    found = violation <= task.feasibility_tol and math.isfinite(fun)
    bound = min(bound, fun) if found else bound
    certified = found and ending.status != Status.DIVERGED and fun - bound <= task.allowed_gap(fun)
    if certified and method == "auto":
        ending = Ending(Reason.PROVED, f"Proved to be within {abs(fun - bound):.2g} of the global optimum.")
    elif not found and bound < math.inf and ending.status != Status.DIVERGED:
        stopped = ending.status == Status.FAILED or outcome.stopped_early
        lack = "No finite mean was completed." if problem.noisy else "No point with a finite value was found."
        if violation > task.feasibility_tol:
            lack = f"No feasible point was found; x breaks the constraints by {violation:.3g}."
        ending = ending.noting(lack) if stopped else Ending(Reason.INFEASIBLE, lack)
    if found and problem.constraints:
        ending = ending.noting(f"The constraints hold to within {task.feasibility_tol:g}.")
    status, message = ending
    result = OptimizeResult(x=x, fun=fun, lower_bound=bound, certified=bool(certified), violation=violation)
    result.update(
        success=status == Status.CONVERGED,
        status=status,
        reason=ending.reason,
        message=message,
        method=method,
    )
    result.update(
        outcome.details, nfev=int(outcome.nfev), nit=int(outcome.nit), variables=list(problem.variables)
    )
    if not problem.is_black_box and (
        method == "double_penalty" or (problem.constraints and len(x) <= MOST_DENSE)
    ):
        result.update(
            zip(("multipliers", "bound_multipliers", "kkt_residual"), kkt.conditions(problem, x), strict=True)
        )
    return result


def _as_problem(problem: Any, start: Any, options: dict[str, Any]) -> Problem:
    """Takes the arguments of Problem out of `options`."""
    given = {name: options.pop(name) for name in _PROBLEM_OPTIONS if name in options}
    if isinstance(problem, Problem):
        params = given.pop("params", None)
        if given:
            raise InputError(
                f"{listing(given)} cannot be added to a Problem. Pass it when you make the Problem."
            )
        return problem.with_params(params) if params else problem
    if isinstance(bounds := given.get("bounds"), Bounds):
        given["bounds"] = as_pairs(
            bounds, 0 if start is None or isinstance(start, Mapping) else checks.array("start", start)
        )
    black_box = callable(problem) and not hasattr(problem, "free_symbols")
    if black_box and start is not None and given.get("bounds") is None and "variables" not in given:
        if isinstance(start, Mapping):
            given["variables"] = list(start)
        else:
            given["bounds"] = [None] * np.atleast_1d(checks.array("start", start)).shape[-1]
    return Problem(problem, **given)


def as_pairs(bounds: Bounds, point: Any) -> Array:
    """SciPy's Bounds as a row for each coordinate of `point`."""
    try:
        return np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub, point)[:2])
    except ValueError:
        raise InputError(f"bounds has {len(bounds.lb)} pairs, which does not fit the start.") from None


def _check_options(method: str, problem: Problem, options: Mapping[str, Any]) -> None:
    makers: dict[str, Callable[..., Any]] = {"double_penalty": by_double_penalty, **DYNAMICS, **SEARCHES}
    known = set(inspect.signature(makers[method]).parameters if method in makers else ())
    known -= {"problem", "landscape", "start", "task"}
    if method in SEARCHES:
        known |= {"max_nfev", "max_steps"}
    elif method in DYNAMICS:
        known |= {"until", "q"}
    elif method == "auto" and problem.is_black_box:
        known |= {"max_nfev"}
    for name in sorted(set(options) - known):
        hint = suggestion(name, [*known, *_PROBLEM_OPTIONS, *inspect.signature(minimize).parameters])
        hint = " Did you mean 'start'?" if name == "x0" else hint
        offer = f" Its own options are: {listing(sorted(known))}." if known else ""
        raise InputError(f"method {method!r} has no option {name!r}.{hint}{offer}")


def _point(problem: Problem, start: Any) -> Array:
    """The start as `(n,)`, moved inside the bounds."""
    point, n = checks.array("start", start), len(problem.variables)
    if point.size != n or point.shape not in ((), (n,), (1, n)):
        raise InputError(
            f"start must have a value for each of {listing(problem.variables)}, not the shape {point.shape}."
        )
    return np.clip(point.ravel(), problem.lower, problem.upper)
