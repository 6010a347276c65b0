"""The stepper of searches: it steps one until its stopping rule or a budget ends the run."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks
from dynopt.core.endings import INTERRUPTED, OUT_OF_TIME, Ending, Interrupted, Reason, Status
from dynopt.core.errors import InputError
from dynopt.systems.results import Trajectory
from dynopt.systems.search.evaluator import Budget
from dynopt.systems.search.state import SearchState
from dynopt.systems.stepper import Stepper

if TYPE_CHECKING:
    from dynopt.systems.search.base import Search

_RECORDED_ENTRIES = 10_000_000  # past this, the path keeps every second row, then every fourth, ...
NOTHING_FOUND = "No feasible point with a finite value was found."


class SearchStepper(Stepper["Search[Any]"]):
    """The one loop that drives a search. `simulate`, `minimize` and the analyses all come through it."""

    honours = ("until", "seed", "max_steps", "max_nfev", "time_limit")

    def run(self, start: Any) -> Trajectory:
        """Run for `until` steps, or until the stopping rule holds if that comes first.

        `start` may be an earlier run or state. One of this search is resumed, and the budgets then count
        from there. One of any other system gives its best point as the start.
        """
        system, options = self.system, self.options
        allowed = min(_limit("until", options.until), _limit("max_steps", options.max_steps))
        evaluations = _limit("max_nfev", options.max_nfev)
        seconds = _limit("time_limit", options.time_limit, checks.seconds)
        if allowed == evaluations == seconds == math.inf:
            allowed = system.default_steps
        deadline = time.monotonic() + seconds
        state = self._first_state(start)
        budget = Budget(state.nfev + evaluations, deadline)
        if not state.begun:
            state = system.attempt(state, budget)

        first, stride = state.steps, 1
        rows = [(first, state.points)]
        try:
            while (ending := system.terminate(state)) is None:
                if state.steps - first >= allowed:
                    reason = Reason.UNTIL if allowed == options.until else Reason.MAX_STEPS
                    cause = f"Still searching after {state.steps:,} steps."
                    ending = Ending(reason, cause, "resume to go on")
                    break
                if time.monotonic() > deadline:
                    ending = OUT_OF_TIME
                    break
                state = system.attempt(state, budget)
                if (state.steps - first) % stride == 0 and state.interruption is None:
                    rows.append((state.steps, state.points))
                    if len(rows) * state.points.size > _RECORDED_ENTRIES:
                        rows, stride = rows[::2], 2 * stride
        except KeyboardInterrupt:  # between two steps
            ending = INTERRUPTED
        if rows[-1][0] == state.steps:
            rows.pop()
        run = _trajectory(system, state, [*rows, (state.steps, state.points)], ending)
        if run.reason == Reason.INTERRUPTED:
            raise Interrupted(run)
        return run

    def _first_state(self, start: Any) -> SearchState:
        system, seed = self.system, self.options.seed
        earlier = start.state if isinstance(start, Trajectory) else start
        if isinstance(earlier, SearchState) and system.continues(earlier):
            seed = earlier.seed if seed is None else checks.entropy(seed)
            return earlier.changed(system=system, interruption=None, seed=seed)
        if isinstance(start, Trajectory | SearchState):
            start = start.x
        state: SearchState = system.seeded(start, seed)
        return state


def _limit(name: str, value: float | None, check: Callable[[str, float], float] = checks.count) -> float:
    return math.inf if value is None else check(name, value)


def _trajectory(system: Search[Any], state: SearchState, rows: list[Any], ending: Ending) -> Trajectory:
    if not isinstance(ending, Ending):
        raise TypeError(f"{type(system).__name__}.verdict must return an Ending or None, not {ending!r:.60}.")
    if ending.reason in (Reason.TIME_LIMIT, Reason.MAX_NFEV):
        ending = ending.advising(f"{ending.advice}, or resume from this run")
    problem, fun = system.problem, state.fun
    if fun == math.inf:
        ending = ending.noting(NOTHING_FOUND)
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
