"""The search for the minimum of a formula whose variables lack bounds. It proves nothing."""

import math

import numpy as np

from dynopt.checks import Array
from dynopt.errors import listing
from dynopt.problem import Problem
from dynopt.solve.double_penalty import penalty_sequence
from dynopt.solve.exploration import Explorer
from dynopt.solve.record import Record, check_bounded
from dynopt.solve.settling import FAR
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Outcome, Task, ending_of
from dynopt.systems.probe import Halt
from dynopt.systems.status import Status

_PATIENCE = 5  # turns in a row that find nothing lower
_MOST_TURNS = 60


def by_open_search(problem: Problem, start: Array | None, task: Task) -> Outcome:
    record, turns = Record(problem, task), 0
    first = record.x if start is None else start
    unbounded = [name for name, ends in problem.bounds.items() if not np.isfinite(ends).all()]
    ending = (
        Status.CONVERGED,
        f"The best of many local searches. {NO_PROOF}, for lack of bounds on {listing(unbounded)}.",
    )
    try:
        record.offer_point(first)
        record.descend_from(first)
        if problem.constraints:
            found = penalty_sequence(problem, record.x, task)
            record.nfev += found.nfev
            record.offer_point(found.x)
            if found.ending[0] == Status.DIVERGED or found.stopped_early:
                raise Halt(*found.ending)
        explorer, idle = Explorer(record), 0
        while idle < _PATIENCE * (1 + len(first) // 10) and turns < _MOST_TURNS:
            task.check_time()
            before = record.value
            explorer.explore(record.x[None])
            _check_stays(record)
            idle = 0 if record.value < before - task.allowed_gap(record.value) else idle + 1
            turns += 1
        record.polish()
        _check_stays(record)
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    if ending == UNBOUNDED:
        ending = ending[0], f"{ending[1]} Bounds are missing on {listing(unbounded)}."
    return Outcome(record.x, problem.value(record.x), ending, record.nfev, turns)


def _check_stays(record: Record) -> None:
    far = np.abs(record.x) > FAR
    if far.any() and record.value < math.inf:
        with np.errstate(over="ignore"):
            farther = np.clip(
                np.where(far, 2 * record.x, record.x), record.problem.lower, record.problem.upper
            )
        if (farther != record.x).any() and not record.problem.value(farther) > record.value:
            raise Halt(*UNBOUNDED)
    check_bounded(record)
