"""The stepper of searches: it steps one until its stopping rule or a budget ends the run."""

from __future__ import annotations

import math
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import entropy
from dynopt.core.endings import OUT_OF_TIME, Ending, Reason, Status
from dynopt.core.errors import InputError
from dynopt.engines.settings import RunOptions
from dynopt.systems.results import Trajectory
from dynopt.systems.search.evaluator import Budget
from dynopt.systems.search.state import SearchState
from dynopt.systems.stepper import Stepper

if TYPE_CHECKING:
    from dynopt.systems.search.base import Search

_RECORDED_ENTRIES = 10_000_000  # past this, the path keeps every second row, then every fourth, ...


class SearchStepper(Stepper["Search[Any]"]):
    def __init__(self, system: Search[Any], options: RunOptions) -> None:
        super().__init__(system, options)
        for name in ("engine", "method", "velocity", "t_eval"):
            value = getattr(options, name)
            if value is not None and not (isinstance(value, str) and value == getattr(RunOptions, name)):
                raise InputError(f"{name} is an option of flows and maps, and {system.name} is a search.")

    def run(self, start: Any) -> Trajectory:
        return run_search(self.system, start, self.options)


def run_search(system: Search[Any], start: Any, options: RunOptions) -> Trajectory:
    """Run for `until` steps, or until the stopping rule holds if that comes first.

    `start` may be an earlier run or state. One of this search is resumed, and the budgets then count from
    there. One of any other system gives its best point as the start.
    """
    seed, time_limit = options.seed, options.time_limit
    allowed = min(_limit("until", options.until), _limit("max_steps", options.max_steps))
    evaluations = _limit("max_nfev", options.max_nfev)
    seconds = math.inf if time_limit is None else checks.positive("time_limit", time_limit)
    if allowed == evaluations == seconds == math.inf:
        allowed = system.default_steps

    earlier = start.state if isinstance(start, Trajectory) else start
    if isinstance(earlier, SearchState) and system.continues(earlier):
        budget = Budget(earlier.nfev + evaluations, time.monotonic() + seconds)
        state = earlier.changed(
            system=system, interruption=None, seed=earlier.seed if seed is None else entropy(seed)
        )
        state = state if state.begun else system.step(state, budget)
    else:
        budget = Budget(evaluations, time.monotonic() + seconds)
        start = start.x if isinstance(start, Trajectory | SearchState) else start
        state = system.init(start, seed=seed, budget=budget)

    first, stride = state.steps, 1
    rows = [(first, state.points)]
    while (ending := system.terminate(state)) is None:
        if state.steps - first >= allowed:
            reason = Reason.UNTIL if allowed == options.until else Reason.MAX_STEPS
            ending = Ending(reason, f"Still searching after {state.steps:,} steps.", "resume to go on")
            break
        if time.monotonic() > budget.deadline:
            ending = OUT_OF_TIME
            break
        state = system.step(state, budget)
        if (state.steps - first) % stride == 0 and state.interruption is None:
            rows.append((state.steps, state.points))
            if len(rows) * state.points.size > _RECORDED_ENTRIES:
                rows, stride = rows[::2], 2 * stride
    if rows[-1][0] == state.steps:
        rows.pop()
    return _trajectory(system, state, [*rows, (state.steps, state.points)], ending)


def _limit(name: str, value: Any) -> float:
    return math.inf if value is None else checks.count(name, value)


def _trajectory(system: Search[Any], state: SearchState, rows: list[Any], ending: Ending) -> Trajectory:
    if ending.reason in (Reason.TIME_LIMIT, Reason.MAX_NFEV):
        ending = ending.advising(f"{ending.advice}, or resume from this run")
    problem, fun = system.problem, state.fun
    if fun == math.inf:
        ending = ending.noting("No feasible point with a finite value was found.")
        if ending.status == Status.CONVERGED:
            ending = Ending(Reason.INFEASIBLE, ending.cause, ending.advice, ending.notes)
    elif problem.random:
        with suppress(InputError):  # where the expectation has no formula, the search's estimate stands
            fun = problem.value(state.x)
    if ending.status == Status.UNSETTLED and state.begun:
        ending = ending.noting(system.progress(state))
    if state.undefined:
        ending = ending.noting(f"The formula has no value at {state.undefined:,} of the points tried.")
    return Trajectory(
        system=system,
        t=np.array([step for step, _ in rows], dtype=float),
        states=np.array([points for _, points in rows]).reshape(len(rows), -1),
        points=state.points,
        x=state.x,
        fun=fun,
        violation=problem.violation(state.x),
        nfev=state.nfev,
        ending=ending,
        engine="search",
        state=state,
    )
