"""The driver for searches: it steps one until its stopping rule or a budget ends the run."""

import math
import time
from contextlib import suppress
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.endings import Status
from dynopt.core.errors import InputError
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search, SearchState, entropy
from dynopt.systems.search.evaluator import OUT_OF_TIME, Budget, Ending

_RECORDED_ENTRIES = 10_000_000  # past this, the path keeps every second row, then every fourth, ...


def run_search(
    system: Search[Any],
    start: Any,
    until: Any,
    *,
    seed: Any = None,
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
) -> Trajectory:
    """Run for `until` steps, or until the stopping rule holds if that comes first.

    `start` may be an earlier run or state. One of this search is resumed, and the budgets then count from
    there. One of any other system gives its best point as the start.
    """
    allowed = min(_limit("until", until), _limit("max_steps", max_steps))
    evaluations = _limit("max_nfev", max_nfev)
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
            ending = Status.UNSETTLED, f"Still searching after {state.steps:,} steps; resume to go on."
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
    status, message = ending
    problem, fun = system.problem, state.fun
    if fun == math.inf:
        message += " No feasible point with a finite value was found."
        status = Status.FAILED if status == Status.CONVERGED else status
    elif problem.random:
        with suppress(InputError):  # where the expectation has no formula, the search's estimate stands
            fun = problem.value(state.x)
    if status == Status.UNSETTLED and state.begun:
        message = f"{message} {system.progress(state)}".rstrip()
    if state.undefined:
        message += f" The formula has no value at {state.undefined:,} of the points tried."
    return Trajectory(
        system=system,
        t=np.array([step for step, _ in rows], dtype=float),
        states=np.array([points for _, points in rows]).reshape(len(rows), -1),
        points=state.points,
        x=state.x,
        fun=fun,
        violation=problem.violation(state.x),
        nfev=state.nfev,
        status=status,
        message=message,
        engine="search",
        state=state,
    )
