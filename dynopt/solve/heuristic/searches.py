"""The searches as methods of `minimize`, and the choice among them for a black box."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import INTERRUPTED, Ending, Halt, Reason, Status
from dynopt.core.errors import listing
from dynopt.methods.piyavskii.search import piyavskii
from dynopt.methods.random_search import random_search
from dynopt.methods.simplex.nelder_mead import nelder_mead
from dynopt.methods.simplex.noisy_search import noisy_search
from dynopt.methods.tunneling.search import tunneling
from dynopt.problems.problem import Problem
from dynopt.solve.certified.exploration import scattered
from dynopt.solve.local.scipy_solvers import nearest_feasible, quasi_newton
from dynopt.solve.restate import restated
from dynopt.solve.task import NO_PROOF, Solution, Task, ending_of
from dynopt.systems.boxes import central_point
from dynopt.systems.search.base import Search
from dynopt.systems.search.evaluator import Budget
from dynopt.systems.search.state import SearchState

SEARCHES: dict[str, Callable[..., Search[Any]]] = {
    search.__name__: search for search in (nelder_mead, noisy_search, piyavskii, random_search, tunneling)
}
_PILOT = 20
_DELTA = 0.05  # for noisy_search on a formula
_TRIAL_BOX = 10  # where a side is open, tunneling looks this many times max(1, |x|) around x
_MOST_SIMPLEX = 30  # variables for which a simplex still improves on a descent by differences
_CONSTRAINED_STARTS = 12


class _Watch:
    """Turns Ctrl-C inside a black box into an ordinary failure, after which a search keeps its best point."""

    def __init__(self, problem: Problem) -> None:
        self._source, self.interrupted = problem._source, False
        self.problem = restated(problem, _source=self) if problem.is_black_box else problem

    def __call__(self, *args: Any) -> Any:
        try:
            return self._source(*args)
        except KeyboardInterrupt:
            self.interrupted = True
            raise InterruptedError from None


def by_search(
    name: str,
    problem: Problem,
    start: Array | None,
    task: Task,
    *,
    max_steps: int | None = None,
    **options: Any,
) -> Solution:
    watch, pilot = _Watch(problem), 0
    if name == "noisy_search" and "delta" not in options:
        options["delta"], pilot = _default_delta(watch.problem, task)
    if name == "piyavskii" or (name == "nelder_mead" and task.given_tol):
        options["tol"] = task.tol
    if name == "nelder_mead" and start is None:
        start = central_point(problem)
    search = SEARCHES[name](watch.problem, **options)
    steps = search.default_steps if max_steps is None else checks.count("max_steps", max_steps)
    budget, state = Budget(task.max_nfev - pilot, task.deadline), search.blank(start)
    try:
        state = search.init(start, seed=task.rng, budget=budget)
        while (ending := search.terminate(state)) is None and state.steps < steps:
            state = search.step(state, budget)
            if task.interrupted.is_set():
                raise KeyboardInterrupt
    except KeyboardInterrupt:
        ending = INTERRUPTED
    ending = INTERRUPTED if watch.interrupted else ending or _out_of_steps(state)
    details = {key: value for key, value in state.findings().items() if value is not None}
    fun = problem.value(state.x) if problem.random else state.fun
    bound = details.pop("lower_bound", -math.inf)
    if any(options.get(premise) is not None for premise in ("lipschitz", "candidates")):
        details["envelope_bound"], bound = bound, -math.inf  # it rests on the user's word, or on a few points
    if options.get("candidates") is not None:
        ending = ending.noting("Only the candidates were considered.")
    return Solution(state.x, fun, ending, state.nfev + pilot, state.steps, bound, details)


def for_black_box(problem: Problem, start: Array | None, task: Task) -> Solution:
    """Tunneling over the box, and then a simplex. Without a box, a simplex first finds where to look."""
    if problem.noisy:
        return _under_noise(problem, start, task)
    if problem.constraints:
        return _under_constraints(problem, start, task)
    boxed = bool(np.isfinite([problem.lower, problem.upper]).all())
    plan = ["nelder_mead"] * (not boxed) + ["tunneling"]
    plan += ["nelder_mead"] * (not boxed or len(problem.variables) <= _MOST_SIMPLEX)
    best = Solution(central_point(problem), math.inf, INTERRUPTED, 0, 0)
    for name in plan:
        rest = dataclasses.replace(task, given_tol=None, max_nfev=task.max_nfev - best.nfev)
        found = by_search(name, _around(problem, best.x) if name == "tunneling" else problem, start, rest)
        lowest = found if found.fun <= best.fun else best
        best = Solution(lowest.x, lowest.fun, found.ending, best.nfev + found.nfev, best.nit + found.nit)
        if found.ending.status != Status.CONVERGED and found.ending.reason != Reason.MAX_STEPS:
            return best
        start = best.x
    return dataclasses.replace(best, ending=best.ending.noting(f"{NO_PROOF} of a black box."))


def _under_noise(problem: Problem, start: Array | None, task: Task) -> Solution:
    """`noisy_search` draws from a box, so open sides are closed around the start."""
    boxed = _around(problem, central_point(problem) if start is None else start)
    found = by_search("noisy_search", boxed, start, task)
    closed = [
        f"{x} in [{low:g}, {high:g}]"
        for x, (low, high) in boxed.bounds.items()
        if (low, high) != problem.bounds[x]
    ]
    note = f"For lack of bounds, the search kept {listing(closed)}." if closed else ""
    return dataclasses.replace(found, ending=found.ending.noting(note))


def _out_of_steps(state: SearchState) -> Ending:
    return Ending(Reason.MAX_STEPS, f"Still searching after {state.steps:,} steps.")


def _around(problem: Problem, x: Array) -> Problem:
    reach = _TRIAL_BOX * np.maximum(1, np.abs(x))
    lower = np.where(np.isfinite(problem.lower), problem.lower, x - reach)
    return restated(
        problem, lower=lower, upper=np.where(np.isfinite(problem.upper), problem.upper, x + reach)
    )


def _default_delta(problem: Problem, task: Task) -> tuple[float, int]:
    """A quarter of the noise at the centre, or the tolerance if one was given; and the evaluations spent."""
    if not problem.noisy:
        return task.given_tol or _DELTA, 0
    x = central_point(problem)
    evaluator = task.evaluator(problem, x)
    try:
        values = np.array([evaluator.observe(x) for _ in range(_PILOT)])
    except Halt:  # the search will meet the same obstacle, and report it
        return 1.0, evaluator.nfev
    values = values if np.isfinite(values).all() else np.zeros(1)
    return max(task.allowed_gap(values.mean()), 0 if task.given_tol else values.std() / 4), evaluator.nfev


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
        steps = np.diag(1e-6 * np.minimum(np.maximum(1, np.abs(point)), problem.upper - problem.lower))
        ahead, behind = (np.clip(point + side * steps, problem.lower, problem.upper) for side in (1, -1))
        level, rises = value(point), [value(a) - value(b) for a, b in zip(ahead, behind, strict=True)]
        return level, np.array(rises) / np.maximum(np.diag(ahead - behind), 1e-300)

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
