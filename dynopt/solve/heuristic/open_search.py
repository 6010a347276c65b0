"""The search for the minimum of a formula whose variables lack bounds. It proves nothing."""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason, Status
from dynopt.core.errors import listing
from dynopt.problems.problem import Problem
from dynopt.solve.certified.exploration import Explorer
from dynopt.solve.certified.incumbent import Incumbent, check_bounded
from dynopt.solve.local.double_penalty import penalty_sequence
from dynopt.solve.local.settling import FAR
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Solution, Task, ending_of

_PATIENCE = 5  # turns in a row that find nothing lower
_MOST_TURNS = 60


def by_open_search(problem: Problem, start: Array | None, task: Task) -> Solution:
    incumbent, turns = Incumbent(problem, task), 0
    first = incumbent.x if start is None else start
    unbounded = [name for name, ends in problem.bounds.items() if not np.isfinite(ends).all()]
    ending = Ending(
        Reason.STOPPING_RULE,
        f"The best of many local searches. {NO_PROOF}, for lack of bounds on {listing(unbounded)}.",
    )
    try:
        incumbent.offer_point(first)
        incumbent.descend_from(first)
        if problem.constraints:
            found = penalty_sequence(problem, incumbent.x, task)
            incumbent.nfev += found.nfev
            incumbent.offer_point(found.x)
            if found.ending.status == Status.DIVERGED or found.stopped_early:
                raise Halt(found.ending)
        explorer, idle = Explorer(incumbent), 0
        while idle < _PATIENCE * (1 + len(first) // 10) and turns < _MOST_TURNS:
            task.check_time()
            before = incumbent.value
            explorer.explore(incumbent.x[None])
            _check_stays(incumbent)
            idle = 0 if incumbent.value < before - task.allowed_gap(incumbent.value) else idle + 1
            turns += 1
        incumbent.polish()
        _check_stays(incumbent)
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    if ending == UNBOUNDED:
        ending = ending.noting(f"Bounds are missing on {listing(unbounded)}.")
    return Solution(incumbent.x, problem.value(incumbent.x), ending, incumbent.nfev, turns)


def _check_stays(incumbent: Incumbent) -> None:
    far = np.abs(incumbent.x) > FAR
    if far.any() and incumbent.value < math.inf:
        with np.errstate(over="ignore"):
            farther = np.clip(
                np.where(far, 2 * incumbent.x, incumbent.x), incumbent.problem.lower, incumbent.problem.upper
            )
        if (farther != incumbent.x).any() and not incumbent.problem.value(farther) > incumbent.value:
            raise Halt(UNBOUNDED)
    check_bounded(incumbent)
