"""The searches as methods of `minimize`, and the choice among them for a black box."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import INTERRUPTED, OUT_OF_EVALUATIONS, OUT_OF_TIME, Ending, Halt, Reason, Status
from dynopt.core.errors import InputError, listing
from dynopt.engines.settings import RunOptions
from dynopt.methods.simplex.nelder_mead import nelder_mead
from dynopt.methods.simplex.noisy_search import noisy_search
from dynopt.methods.tunneling.search import tunneling
from dynopt.numerics.differences import central_differences
from dynopt.problems.problem import Problem
from dynopt.solve.certified.exploration import scattered
from dynopt.solve.local.scipy_solvers import nearest_feasible, quasi_newton
from dynopt.solve.method import Method, Situation
from dynopt.solve.restate import restated
from dynopt.solve.task import NO_PROOF, Solution, Task, ending_of
from dynopt.solve.units import plain_lengths
from dynopt.systems.base import System
from dynopt.systems.boxes import central_point
from dynopt.systems.results import Trajectory
from dynopt.systems.search.state import SearchState
from dynopt.systems.search.stepper import NOTHING_FOUND
from dynopt.systems.stepper import run_until_stopped

_TRIAL_BOX = 10  # where a side is open, tunneling looks this many times max(1, |x|) around x
_MOST_SIMPLEX = 30  # variables for which a simplex still improves on a descent by differences
_CONSTRAINED_STARTS = 12
_ADVICE = {  # a result of `minimize` cannot be resumed, as a run can
    Reason.TIME_LIMIT: OUT_OF_TIME.advice,
    Reason.MAX_NFEV: OUT_OF_EVALUATIONS.advice,
    Reason.MAX_STEPS: "raise max_steps",
}


def by_search(
    method: Method,
    problem: Problem,
    start: Any,
    task: Task,
    settings: Mapping[str, Any],
    max_steps: int | None = None,
) -> Solution:
    """Run a search, or any other system without equations, through its own stepper."""
    situation = Situation(problem, central_point(problem)[None], task)
    try:
        system = method.build(situation, settings)
    except KeyboardInterrupt:
        return Solution(situation.points[0], math.inf, INTERRUPTED, situation.nfev, 0)
    options = RunOptions(
        seed=task.rng,
        max_steps=getattr(system, "default_steps", None) if max_steps is None else max_steps,
        max_nfev=None if task.max_nfev == math.inf else int(task.max_nfev - situation.nfev),
        time_limit=task.seconds_left,
    )
    run = _run(system, start, options, situation.points[0])
    ending = run.ending
    notes = tuple(note for note in ending.notes if note != NOTHING_FOUND)  # the result has its own words
    ending = Ending(ending.reason, ending.cause, _ADVICE.get(ending.reason, ending.advice), notes)
    bound, details = -math.inf, {}
    if isinstance(run.state, SearchState):
        bound = run.state.proved_bound
        details = {key: value for key, value in run.state.findings().items() if value is not None}
        if (claimed := details.pop("lower_bound", bound)) != bound:
            details["envelope_bound"] = claimed
    fun = math.inf if run.fun is None else run.fun
    return Solution(run.x, fun, ending, run.nfev + situation.nfev, int(run.t[-1]), bound, details)


def _run(system: System, start: Any, options: RunOptions, centre: Array) -> Trajectory:
    """A system that cannot do without a start gets the centre."""
    honoured = system.stepper(RunOptions()).honours
    if honoured is not None and "time_limit" not in honoured:  # `minimize` sets one unasked
        options = dataclasses.replace(options, time_limit=None)
    try:
        return run_until_stopped(system, start, options)
    except InputError as error:
        if start is not None or error.missing != "start":
            raise
    return run_until_stopped(system, np.tile(centre, (system.start_shape[0], 1)), options)


def for_black_box(problem: Problem, start: Array | None, task: Task) -> Solution:
    """Tunneling over the box, and then a simplex. Without a box, a simplex first finds where to look."""
    if problem.noisy:
        return _under_noise(problem, start, task)
    if problem.constraints:
        return _under_constraints(problem, start, task)
    boxed = bool(np.isfinite([problem.lower, problem.upper]).all())
    plan = [Method(tunneling)] if boxed else [Method(nelder_mead), Method(tunneling)]
    if not boxed or len(problem.variables) <= _MOST_SIMPLEX:
        plan.append(Method(nelder_mead))
    best = Solution(central_point(problem), math.inf, INTERRUPTED, 0, 0)
    for method in plan:
        if best.nfev >= task.max_nfev:
            return dataclasses.replace(best, ending=OUT_OF_EVALUATIONS)
        rest = dataclasses.replace(task, given_tol=None, max_nfev=task.max_nfev - best.nfev)
        region = _around(problem, best.x) if method.constructor is tunneling else problem
        found = by_search(method, region, start, rest, {})
        lowest = found if found.fun <= best.fun else best
        ending = found.ending.advising("") if found.ending.reason == Reason.MAX_STEPS else found.ending
        best = Solution(lowest.x, lowest.fun, ending, best.nfev + found.nfev, best.nit + found.nit)
        if ending.status != Status.CONVERGED and ending.reason != Reason.MAX_STEPS:
            return best
        start = best.x
    return dataclasses.replace(best, ending=best.ending.noting(f"{NO_PROOF} of a black box."))


def _under_noise(problem: Problem, start: Array | None, task: Task) -> Solution:
    """`noisy_search` draws from a box, so open sides are closed around the start."""
    boxed = _around(problem, central_point(problem) if start is None else start)
    found = by_search(Method(noisy_search), boxed, start, task, {})
    closed = [
        f"{x} in [{low:g}, {high:g}]"
        for x, (low, high) in boxed.bounds.items()
        if (low, high) != problem.bounds[x]
    ]
    note = f"For lack of bounds, the search kept {listing(closed)}." if closed else ""
    return dataclasses.replace(found, ending=found.ending.noting(note))


def _around(problem: Problem, x: Array) -> Problem:
    """The problem with each open side closed."""
    reach = _TRIAL_BOX * np.maximum(1, np.abs(x))
    lower = np.where(np.isfinite(problem.lower), problem.lower, x - reach)
    upper = np.where(np.isfinite(problem.upper), problem.upper, x + reach)
    return restated(problem, lower=lower, upper=upper)


def _under_constraints(problem: Problem, start: Array | None, task: Task) -> Solution:
    """SLSQP from several starts, with differences for the objective and exact slopes for the constraints."""
    x = central_point(problem) if start is None else start
    evaluator, best = task.evaluator(problem, x), (math.inf, math.inf, x)

    def value(point: Array) -> float:
        nonlocal best
        found = max(problem.violation(point), task.feasibility_tol), evaluator.observe(point), point.copy()
        best = min(best, found, key=lambda entry: entry[:2])
        return found[1]

    def objective(point: Array) -> tuple[float, Array]:
        level = value(point)
        lengths, box = plain_lengths(problem, point), (problem.lower, problem.upper)
        return level, central_differences(lambda rows: np.array([*map(value, rows)]), point, lengths, box)

    ending = Ending(
        Reason.STOPPING_RULE, f"The best of {_CONSTRAINED_STARTS} local searches. {NO_PROOF} of a black box."
    )
    searches = 0
    try:
        for first in (x, *scattered(_around(problem, x), x, task.rng, _CONSTRAINED_STARTS - 1)):
            value(nearest_feasible(problem, quasi_newton(problem, objective, first, task)))
            searches += 1
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return Solution(best[2], best[1], ending, evaluator.nfev, searches)
