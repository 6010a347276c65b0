"""The minimum of a formula whose variables lack bounds.

A point below the incumbent often has to lie in a finite box, and then there can be a proof after all. It is
tried for as long as it makes progress. Otherwise the result is the best of many local searches.
"""

import dataclasses
import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Ending, Halt, Reason, Status
from dynopt.core.errors import listing
from dynopt.core.report import describe
from dynopt.problems.problem import Problem
from dynopt.solve.certified.exploration import Explorer
from dynopt.solve.certified.incumbent import MOST_DENSE, Incumbent, check_bounded
from dynopt.solve.certified.proof import Proof
from dynopt.solve.local.double_penalty import by_double_penalty, penalty_sequence
from dynopt.solve.local.settling import FAR
from dynopt.solve.local.stationarity import is_on_a_slope
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Solution, Task, ending_of
from dynopt.solve.units import natural_lengths

_IDLE_TURNS = 5  # in a row that find nothing lower, for each ten variables, after which the search ends
_MOST_TURNS = 60
_SOLVES_PER_TURN = 4  # where a turn of the explorer is one local solve
_PATIENCE = 2.0  # seconds for a proof with constraints, after which its gap must be closing
_FREE_PATIENCE = 0.05  # the same without constraints, where a proof is mostly quick or out of reach
_PROOF_SHARE = 0.9  # of the time. The rest is for finishing the incumbent.
_LEAPS = 3  # in a row that lead lower, after which the fall is taken to go on
_LEAP_DECADES = (1, 2)  # how much farther from 0 a leap lands, as powers of ten
_LEAP_POINTS = 32
_RESTARTS = 3  # of the last descent, each in the units of the point that it has reached
_DEPTH = 2  # times the incumbent: an enclosure that stays above this shows no fall
_NEAR = 1e-3  # of the natural lengths: a stationary point this near confirms a minimum
_NOT_ATTAINED = Ending(
    Reason.ESCAPED,
    "The objective is bounded, but it improves as the point runs away, so it may have no optimum.",
)
_ON_A_SLOPE = Ending(
    Reason.INCONCLUSIVE,
    "The best point found is no local minimum: the objective still falls there.",
    "give bounds or a nearer start, or rescale the variables",
)


def by_open_search(problem: Problem, start: Array | None, task: Task) -> Solution:
    """With constraints the proof goes first, since its relaxations also give the best starts."""
    if len(problem.variables) > MOST_DENSE:
        return _searched(problem, start, task)
    if problem.constraints:
        proof = _attempt(problem, start, task, _PATIENCE)
        first = proof.run()
        if first.ending.reason in (Reason.INFEASIBLE, Reason.INTERRUPTED) or _is_final(problem, first, task):
            return first
        has_point = math.isfinite(first.fun) and problem.violation(first.x) <= task.feasibility_tol
        explored = has_point and (proof.work > _PATIENCE or first.stopped_early)
        return _joined(_searched(problem, first.x if has_point else start, task, explored), first)
    first = _searched(problem, start, task)
    if first.ending.status == Status.DIVERGED or first.stopped_early or not math.isfinite(first.fun):
        return first
    second = _attempt(problem, first.x, task, _FREE_PATIENCE).run()
    if second.ending.reason == Reason.INTERRUPTED:
        return _joined(dataclasses.replace(first, ending=second.ending), second)
    if second.fun < first.fun - task.allowed_gap(first.fun):
        first = _joined(_searched(problem, second.x, task, explored=True), first)
    return _joined(first, second)


def _attempt(problem: Problem, start: Array | None, task: Task, patience: float) -> Proof:
    deadline = task.deadline - (1 - _PROOF_SHARE) * (task.seconds_left or 0)
    return Proof(problem, start, dataclasses.replace(task, deadline=deadline), patience)


def _is_final(problem: Problem, solution: Solution, task: Task) -> bool:
    """Whether a proof is complete, at a feasible point that is not running away."""
    if solution.ending.reason != Reason.PROVED or np.abs(solution.x).max() > FAR:
        return False
    return bool(problem.violation(solution.x) <= task.feasibility_tol)


def _joined(main: Solution, other: Solution) -> Solution:
    """The point and ending of `main`, with the better bound and the counts of both."""
    bound, ending = max(main.lower_bound, other.lower_bound), main.ending
    if ending.reason == Reason.STOPPING_RULE and math.isfinite(bound):
        cause = (
            f"The best of many local searches. The proof stopped at a gap of {describe(main.fun - bound)}."
        )
        ending = Ending(Reason.STOPPING_RULE, cause, "give finite bounds for it to go on")
    return dataclasses.replace(
        main,
        ending=ending,
        lower_bound=bound,
        nfev=main.nfev + other.nfev,
        nit=main.nit + other.nit,
        details={**other.details, **main.details},
    )


def _searched(problem: Problem, start: Array | None, task: Task, explored: bool = False) -> Solution:
    """The best of many local searches. If the start is already that, it is only finished and judged."""
    incumbent, turns = Incumbent(problem, task), 0
    if start is not None:
        incumbent.x = start
    problem.value(incumbent.x)  # the result needs this compiled, so it counts towards the time
    unbounded = listing([name for name, ends in problem.bounds.items() if not np.isfinite(ends).all()])
    cause = f"The best of many local searches. {NO_PROOF}, for lack of bounds on {unbounded}."
    ending = Ending(Reason.STOPPING_RULE, cause)
    try:
        with halting_at(task.deadline):
            first = incumbent.x
            incumbent.offer_point(first)
            incumbent.descend_from(first)
            if problem.constraints and not explored and not _is_local_minimum(incumbent):
                _by_penalties(incumbent)
            explorer, idle = Explorer(incumbent), 0
            while not explored and idle < _IDLE_TURNS * (1 + len(first) // 10) and turns < _MOST_TURNS:
                idle = 0 if _lowered(incumbent, explorer) else idle + 1
                turns += 1
                if turns == _IDLE_TURNS and not idle:  # steady gains suggest descents that creep
                    _settled(incumbent)
            _look_farther(incumbent)
            if not _settled(incumbent):
                ending = _ON_A_SLOPE
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    if ending == UNBOUNDED:
        box = np.array([problem.lower, problem.upper])[:, :, None]
        if incumbent.program(box)[0][0, 0, 0] > -math.inf:
            ending = _NOT_ATTAINED
        ending = ending.noting(f"Bounds are missing on {unbounded}.")
    return Solution(incumbent.x, problem.value(incumbent.x), ending, incumbent.nfev, turns)


def _look_farther(incumbent: Incumbent) -> None:
    """Stop if there are lower points ever farther out, as there are among the minima of x·sin(x)."""
    problem, task = incumbent.problem, incumbent.task
    for _ in range(_LEAPS):
        factors = 10 ** task.rng.uniform(*_LEAP_DECADES, (_LEAP_POINTS, 1))
        with np.errstate(over="ignore"):
            points = np.clip(incumbent.x * factors, problem.lower, problem.upper)
        values = incumbent.values(points)
        values[~(values < incumbent.value - task.allowed_gap(incumbent.value))] = math.inf
        if not incumbent.offer(points, values):
            return
        incumbent.descend_from(incumbent.x)
    raise Halt(UNBOUNDED)


def _settled(incumbent: Incumbent) -> bool:
    """Polish the incumbent, and tell whether it is then a local minimum.

    A descent stalls on a slope where the variables differ greatly in size. In their own units it goes on.
    """
    problem, task = incumbent.problem, incumbent.task
    for restarts in range(_RESTARTS + 1):
        incumbent.polish()
        _check_stays(incumbent)
        if incumbent.value == math.inf or _is_local_minimum(incumbent):
            return True
        if restarts < _RESTARTS:
            found = by_double_penalty(problem, incumbent.x, task)
            incumbent.nfev += found.nfev
            improved = incumbent.offer_point(found.x)
            if found.stopped_early:
                raise Halt(found.ending)
            if not improved:
                break
    return False


def _is_local_minimum(incumbent: Incumbent) -> bool:
    problem, x = incumbent.problem, incumbent.x
    return incumbent.value < math.inf and not is_on_a_slope(problem, x, natural_lengths(problem, x), _NEAR)


def _by_penalties(incumbent: Incumbent) -> None:
    """The penalty sequence reaches the constraints from afar, and notices an objective that is unbounded."""
    found = penalty_sequence(incumbent.problem, incumbent.x, incumbent.task)
    incumbent.nfev += found.nfev
    incumbent.offer_point(found.x)
    if found.ending.status == Status.DIVERGED or found.stopped_early:
        raise Halt(found.ending)


def _lowered(incumbent: Incumbent, explorer: Explorer) -> bool:
    """Whether one turn of exploration gains more than the tolerance."""
    problem, task, before = incumbent.problem, incumbent.task, incumbent.value
    box = np.array([problem.lower, problem.upper])
    for _ in range(_SOLVES_PER_TURN if explorer.is_serial else 1):
        task.check_time()
        explorer.explore(incumbent.x[None], 0, box)
    _check_stays(incumbent)
    return incumbent.value < before - task.allowed_gap(incumbent.value)


def _is_no_worse(incumbent: Incumbent, x: Array) -> bool:
    """A point where the formula overflows counts, unless the enclosure there shows that it stays bounded."""
    value = incumbent.problem.value(x)
    if math.isnan(value):
        return not incumbent.program(np.array([x, x])[:, :, None])[0][0, 0, 0] > _DEPTH * min(
            incumbent.value, -1
        )
    return bool(value <= incumbent.value)


def _check_stays(incumbent: Incumbent) -> None:
    """Stop if the incumbent is far out, and it is no worse farther out."""
    problem, x = incumbent.problem, incumbent.x
    far = np.abs(x) > FAR
    if far.any() and incumbent.value < math.inf:
        with np.errstate(over="ignore"):
            farther = np.clip(np.where(far, 2 * x, x), problem.lower, problem.upper)
        if (farther != x).any() and _is_no_worse(incumbent, farther):
            raise Halt(UNBOUNDED)
    check_bounded(incumbent)
