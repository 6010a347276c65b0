"""`minimize` and `maximize`: check the arguments, choose the route, and report what it established."""

import inspect
import math
import time
from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import Bounds

from dynopt.core import checks
from dynopt.core.checks import Array, entropy
from dynopt.core.endings import Ending, Reason, Status
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.interrupts import keeping_ctrl_c
from dynopt.core.types import Formula, Positions, Seed
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.problems.landscapes.double_penalty import double_penalty
from dynopt.problems.problem import Problem
from dynopt.solve.automatic import by_automatic
from dynopt.solve.heuristic.searches import by_search
from dynopt.solve.local import kkt
from dynopt.solve.local.double_penalty import by_double_penalty
from dynopt.solve.local.flows import by_dynamics
from dynopt.solve.method import Method, Situation
from dynopt.solve.optimum import Optimum
from dynopt.solve.restate import negated
from dynopt.solve.task import Solution, Task
from dynopt.systems.base import System
from dynopt.systems.boxes import central_point
from dynopt.systems.declaration import Constructor, also_for_scipy, built_in_methods
from dynopt.systems.dynamics.base import has_equations
from dynopt.systems.search.base import one_point

Objective: TypeAlias = Problem | Formula | Callable[..., float]
Route: TypeAlias = Callable[..., Solution]

_ROUTES: dict[str, Route] = {
    "auto": by_automatic,
    "double_penalty": by_double_penalty,
}  # these are no systems
_FORMULA_SECONDS = 10.0
_OPPOSITES = {"lower_bound": "upper_bound", "minima": "maxima"}
_OPPOSITES |= {key: key for key in ("fun", "sample_mean", "envelope_bound")}
_PROBLEM_OPTIONS = tuple(inspect.signature(Problem).parameters)[1:]
_SEARCH_OPTIONS = ("max_nfev", "max_steps")
_DYNAMICS_OPTIONS = ("until", "q", "max_steps")


@partial(also_for_scipy, name="auto")
def minimize(
    problem: Objective,
    start: Positions | None = None,
    *,
    method: str | Constructor = "auto",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: Seed = 0,
    feasibility_tol: float = 1e-8,
    **options: Any,
) -> Optimum:
    """The global minimum, with a proof when the objective is a formula and its variables have bounds.

    Args:
        problem: a Problem, or the objective alone, with `bounds=`, `constraints=` and so on as for Problem.
        start: a point to begin from. It may be infeasible.
        method: "auto", "double_penalty", or any flow, map or search: its name, its constructor, or a
            constructor or Search class of your own.
        tol: the gap to prove, relative to max(1, |fun|). By default 1e-6. A method with a setting `tol`
            gets it as that.
        time_limit: seconds, after which the best point and bound so far are returned, as they are on
            Ctrl-C. By default 10 for a formula and none for a black box. It may be `math.inf`.
        seed: it fixes every random choice. None takes one from the operating system.
        feasibility_tol: by how much the result may break a constraint.
        options: the method's own settings, such as `mass=2` for "heavy_ball".

    Returns:
        SciPy's result as an `Optimum`, with `x`, `fun`, `success`, `status`, `message`, `nfev` and `nit`. It
        also has `reason`, `lower_bound`, which is -inf when none is proved, `certified`, which is true when
        fun - lower_bound <= tol·max(1, |fun|), and `violation`. A formula with constraints adds
        `multipliers`, `bound_multipliers` and `kkt_residual`. The attribute `problem` is what was solved.

    The automatic method:
        A formula gets local solves, tunneling, and branch and bound. A black box gets tunneling and then
        Nelder–Mead, or SLSQP from twelve starts if it has constraints. A noisy black box gets `noisy_search`,
        which adds a confidence `interval`. A black box needs bounds or a start, and `max_nfev` limits its
        calls. If it raises an exception or returns NaN, the run fails and keeps its best point. It may return
        `inf` to bar a point.

        The constraints of a black box are still formulas, in x1, x2 and so on unless `variables` names them.
        A smooth formula in arrays that is plainly convex is proved by a tangent plane, at any size.
        A noisy search without bounds stays within 10·max(1, |start|) of the start.

    Constraints:
        `x` keeps to its bounds exactly, and to each constraint within the absolute `feasibility_tol`. A
        constraint is read as g ≤ 0 or g = 0, where g is the smaller side less the larger, or the left less
        the right. The multipliers satisfy ∇f + Σ λ∇g + `bound_multipliers` = 0. `kkt_residual` is the largest
        failure of that equation or of complementarity, relative to max(1, |∇f|).

    Named methods:
        A flow or map takes `until`, `max_steps` and the spring `q`, which couples a start of two or four
        rows. A step, mass or friction that is left out comes from the curvature near the start, and
        constraints are met through a sequence of penalties. A search takes `max_nfev` and `max_steps`. Only
        "piyavskii" gives a `lower_bound`, and only when it derives its own constant. With your own
        `lipschitz` or with `candidates`, the figure is called `envelope_bound` and certifies nothing.

        A constructor of your own is passed the options that it names, and a penalised landscape where there
        are constraints. A run that comes to rest where the objective still has a slope is not a success.

    Time:
        Reading the formula, evaluating the result and a call of a black box count towards `time_limit`, but
        are not cut short. To go on for longer, pass `x` as `start`. The proof then begins again.

    >>> import dynopt as dy
    >>> result = dy.minimize("0.2*(x - 4)^2 + 3 - 2*cos(2*pi*x)", bounds={"x": (-2, 10)})
    >>> result.x.round(6), result.certified
    (array([4.]), True)
    """
    return _optimum(1, problem, start, method, tol, time_limit, seed, feasibility_tol, options)


def maximize(
    problem: Objective,
    start: Positions | None = None,
    *,
    method: str | Constructor = "auto",
    tol: float | None = None,
    time_limit: float | None = None,
    seed: Seed = 0,
    feasibility_tol: float = 1e-8,
    **options: Any,
) -> Optimum:
    """The global maximum, with a proof when the objective is a formula and its variables have bounds.

    Args:
        problem, start, method, tol, time_limit, seed, feasibility_tol, options: as for `minimize`.

    Returns:
        The result of `minimize`, with `upper_bound` in place of `lower_bound`.

    >>> import dynopt as dy
    >>> result = dy.maximize("x*exp(-x)", bounds={"x": (0, 5)})
    >>> result.x.round(6), result.certified
    (array([1.]), True)
    """
    if options.get("optimum") is not None:
        options["optimum"] = -checks.number("optimum", options["optimum"])
    return _optimum(-1, problem, start, method, tol, time_limit, seed, feasibility_tol, options)


def method_names() -> tuple[str, ...]:
    return *_ROUTES, *built_in_methods("landscape", "problem")


def chosen(method: Any) -> str | Method:
    """The name of a route, or else the method that a name or a constructor stands for."""
    if method is minimize:
        return "auto"
    if method is double_penalty:  # the landscape's constructor stands for the sequence of such landscapes
        return "double_penalty"
    if isinstance(method, System):
        raise InputError(
            f"method must make a system, and this {method.name} is made already.",
            advice="Pass its constructor or class, with its settings as options.",
        )
    if callable(method):
        return Method(method)
    if isinstance(method, str) and method in _ROUTES:
        return method
    name = checks.choice("method", method, method_names())
    return name if name in _ROUTES else Method(built_in_methods()[name])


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
) -> Optimum:
    began = time.monotonic()
    method = chosen(method)
    problem = _as_problem(problem, start, options)
    start = problem.by_entry(start, "start")
    if isinstance(start, Mapping):
        start = checks.array("start", checks.by_name("start", start, problem.variables)).T
    if time_limit is None:
        time_limit = math.inf if problem.is_black_box else _FORMULA_SECONDS
    max_nfev = options.get("max_nfev")
    task = Task(
        given_tol=None if tol is None else checks.positive("tol", tol),
        feasibility_tol=checks.nonnegative("feasibility_tol", feasibility_tol),
        deadline=began + checks.seconds("time_limit", time_limit),
        max_nfev=math.inf if max_nfev is None else checks.count("max_nfev", max_nfev),
        rng=np.random.default_rng(entropy(seed)),
    )
    posed = problem if sign > 0 else negated(problem)
    with keeping_ctrl_c():
        if isinstance(method, Method):
            solution = _by_method(method, posed, start, task, options)
        else:
            solution = _by_route(method, posed, start, task, options)
    name = method.name if isinstance(method, Method) else method
    result = _result(posed, name, solution, task, automatic=method == "auto")
    result = result if sign > 0 else _mirrored(result)
    object.__setattr__(result, "problem", problem)  # no key, so that the items stay plain data
    return result


def _by_route(name: str, problem: Problem, start: Any, task: Task, options: dict[str, Any]) -> Solution:
    route = _ROUTES[name]
    settings = list(inspect.signature(route).parameters)[3:]
    _check_options(name, options, [*settings, "max_nfev"] if problem.is_black_box else settings)
    point = None if start is None else np.clip(one_point(problem, start), problem.lower, problem.upper)
    return route(problem, point, task, **{key: options[key] for key in settings if key in options})


def _by_method(method: Method, problem: Problem, start: Any, task: Task, options: dict[str, Any]) -> Solution:
    """A method that declares nothing is built once, to see whether it has equations."""
    ours = {*_SEARCH_OPTIONS, *_DYNAMICS_OPTIONS} - set(method.settings)
    settings = {key: value for key, value in options.items() if key not in ours}
    known = list(settings) if method.takes_any_setting else method.settings
    if method.declaration is None:
        _check_options(method.name, settings, known)
        system = method.build(Situation(problem, central_point(problem)[None], task), settings)
        dynamics, copies = has_equations(system), system.shape[0]
    elif method.declaration.takes == "flow":
        raise InputError(f"method must take a problem, and {method.name} takes a flow.")
    else:
        dynamics, copies = method.declaration.takes == "landscape", 1
    _check_options(method.name, options, [*known, *(_DYNAMICS_OPTIONS if dynamics else _SEARCH_OPTIONS)])
    budgets = {key: value for key, value in options.items() if key in ours and key != "max_nfev"}
    if dynamics:
        return by_dynamics(method, problem, start, task, settings, copies=copies, **budgets)
    return by_search(method, problem, start, task, settings, **budgets)


def _mirrored(result: Optimum) -> Optimum:
    """The result for a maximum, from that for the minimum of the negated objective."""
    mirrored = Optimum(
        {_OPPOSITES.get(key, key): 0.0 - v if key in _OPPOSITES else v for key, v in result.items()}
    )
    if "interval" in mirrored:
        mirrored["interval"] = -mirrored["interval"][::-1]
    return mirrored


def _result(problem: Problem, method: str, solution: Solution, task: Task, automatic: bool) -> Optimum:
    x, fun, ending = np.array(solution.x), float(solution.fun), solution.ending
    violation, bound = problem.violation(x) + 0.0, float(solution.lower_bound)
    found = violation <= task.feasibility_tol and math.isfinite(fun)
    bound = min(bound, fun) if found else bound
    certified = found and ending.status != Status.DIVERGED and fun - bound <= task.allowed_gap(fun)
    if certified and automatic:
        ending = Ending(Reason.PROVED, f"Proved to be within {abs(fun - bound):.2g} of the global optimum.")
    elif not found and bound < math.inf and ending.status != Status.DIVERGED:
        stopped = ending.status == Status.FAILED or solution.stopped_early
        lack = "No finite mean was completed." if problem.noisy else "No point with a finite value was found."
        if violation > task.feasibility_tol:
            lack = f"No feasible point was found; x breaks the constraints by {violation:.3g}."
        ending = ending.noting(lack) if stopped else Ending(Reason.INFEASIBLE, lack)
    if found and problem.constraints:
        ending = ending.noting(f"The constraints hold to within {task.feasibility_tol:g}.")
    result = Optimum(
        x=x,
        fun=fun,
        lower_bound=bound,
        certified=bool(certified),
        violation=violation,
        success=ending.status == Status.CONVERGED,
        status=ending.status,
        reason=ending.reason,
        message=ending.message,
        method=method,
    )
    result.update(solution.details, nfev=int(solution.nfev), nit=int(solution.nit))
    result.update(variables=list(problem.variables))
    has_slopes = not problem.is_black_box and len(x) <= LARGEST_DENSE
    if problem.constraints and has_slopes and "multipliers" not in result:
        result.update(kkt.conditions(problem, x).details())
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


def _check_options(method: str, options: Collection[str], known: Collection[str]) -> None:
    for name in sorted(set(options) - set(known)):
        hint = suggestion(name, [*known, *_PROBLEM_OPTIONS, *inspect.signature(minimize).parameters])
        hint = " Did you mean 'start'?" if name == "x0" else hint
        offer = f" Its own options are: {listing(sorted(set(known)))}." if known else ""
        raise InputError(f"method {method!r} has no option {name!r}.{hint}{offer}")
