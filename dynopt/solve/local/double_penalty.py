"""The double penalty method: a sequence of two-point landscapes, each descended from the end of the last.

Shrinking barriers come first, when the inequalities have an inside. Growing exterior penalties with
multiplier estimates then finish the work, and they do all of it when there is no inside. A second
sequence, of exterior penalties alone, takes another path from the same start. Each works in the problem's
natural units, so the constants here are free of the user's.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Ending, Halt, Reason, Status
from dynopt.core.errors import InputError
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.double_penalty import double_penalty
from dynopt.problems.problem import Problem
from dynopt.solve.local import kkt
from dynopt.solve.local.settling import FAR, settle
from dynopt.solve.local.shifted import Shifted
from dynopt.solve.restate import in_numbers, rescaled
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Solution, Task, ending_of
from dynopt.solve.units import natural_lengths
from dynopt.systems.boxes import central_point

_WEIGHT, _BARRIER = 10.0, 0.1
_BARRIER_STAGES = 7  # each has a tenth of the last one's barrier
_PENALTY_STAGES = 60
_LARGEST_WEIGHT = 1e15  # beside it the objective is lost in rounding
_RUNAWAY_WEIGHT = 1e12  # a point that escapes so heavy a penalty shows an unbounded problem
_ATTEMPTS = 4
_RESTARTS = 3  # from the end of a sequence, in the units that are natural there
_SECOND_EVALUATIONS = 10_000
_CLEARANCE = 0.01  # how far inside the bounds the points begin
_SEPARATION = 1e-3  # between the two points at first, which breaks any symmetry of the start
_MARGINS = (0.1, 1e-2, 1e-4)  # by which the inequalities are tightened, to lead the points inside
_INSIDE_SLOPE = 1e-8  # the slope at which that descent ends
_TIE = 1e-3  # of the tolerance: the first sequence wins unless the second is lower by this much


def by_double_penalty(
    problem: Problem,
    start: Array | None,
    task: Task,
    *,
    weight: float = _WEIGHT,
    barrier: float | None = _BARRIER,
    q: float = 1,
) -> Solution:
    """`weight` and `barrier` are the first of their sequences, for gradients that are scaled to at most 1."""
    weight, q = checks.positive("weight", weight), checks.positive("q", q)
    barrier = None if barrier is None else checks.positive("barrier", barrier)
    problem = in_numbers(problem)
    x = central_point(problem) if start is None else start
    try:
        with halting_at(task.deadline):
            units = natural_lengths(problem, x)
    except (Halt, KeyboardInterrupt) as stop:
        return Solution(x, problem.value(x), ending_of(stop), 1, 0)
    inside = _inside_bounds(problem, x, units)
    if start is not None and not (
        math.isfinite(problem.value(inside)) and problem.violation(inside) < math.inf
    ):
        raise InputError(f"The objective or a constraint has no finite value at the start, {x.tolist()}.")
    best = penalty_sequence(problem, inside, task, weight, barrier, q, units)
    if not (best.stopped_early or best.ending.status == Status.DIVERGED):
        brief = dataclasses.replace(task, max_nfev=2 * best.nfev + _SECOND_EVALUATIONS)
        best = _better(problem, best, penalty_sequence(problem, inside, brief, weight, None, q, units), task)
    for _ in range(_RESTARTS):
        if best.ending.reason != Reason.INCONCLUSIVE or problem.violation(best.x) > task.feasibility_tol:
            break
        before, best = (
            best,
            _better(problem, best, penalty_sequence(problem, best.x, task, weight, None, q), task),
        )
        if not best.fun < before.fun:
            break
    if len(x) > LARGEST_DENSE and best.stopped_early:
        return best  # the multipliers of so large a problem would overrun the time limit
    lengths = np.maximum(units, np.abs(best.x - x))
    return dataclasses.replace(best, details=kkt.conditions(problem, best.x, lengths).details())


def _better(problem: Problem, first: Solution, second: Solution, task: Task) -> Solution:
    """The more feasible, and then the lower. To within the tolerance, one that has converged is lower."""
    before, after = (max(problem.violation(end.x), task.feasibility_tol) for end in (first, second))
    gap = task.tol * abs(first.fun)
    converged = [end.ending.status == Status.CONVERGED for end in (first, second)]
    if before != after:
        improves = after < before
    elif converged[0] == converged[1]:
        improves = second.fun < first.fun - _TIE * gap
    else:
        improves = second.fun <= first.fun + gap if converged[1] else second.fun < first.fun - gap
    best = second if improves else first
    return dataclasses.replace(best, nfev=first.nfev + second.nfev, nit=first.nit + second.nit)


def penalty_sequence(
    problem: Problem,
    start: Array,
    task: Task,
    weight: float = _WEIGHT,
    barrier: float | None = _BARRIER,
    q: float = 1,
    units: Array | None = None,
) -> Solution:
    """The method itself, for a problem without parameters. `units` are powers of 2."""
    sequence = None
    try:
        with halting_at(task.deadline):
            units = natural_lengths(problem, start) if units is None else units
            sequence = _Sequence(rescaled(problem, units), start / units, task)
            ending = sequence.solve(weight, barrier, q)
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    if sequence is None or units is None:
        return Solution(start, problem.value(start), ending, 1, 0)
    x = sequence.x * units
    return Solution(x, problem.value(x), ending, sequence.nfev, sequence.stages)


class _Sequence:
    """`x` is the best end of a stage so far: the least infeasible, and then the lowest."""

    def __init__(self, problem: Problem, start: Array, task: Task) -> None:
        self._problem, self._task, self._start = problem, task, start
        self.x, self.nfev, self.stages = start, 0, 0
        self._faults = math.inf, math.inf
        self._ones = np.ones(len(start))

    def solve(self, weight: float, barrier: float | None, q: float) -> Ending:
        """A penalty can have a minimum that is not feasible, so a sequence that ends in one starts afresh."""
        task = self._task
        for attempt in range(_ATTEMPTS):
            leap = attempt * task.rng.standard_normal(len(self.x))
            first = _inside_bounds(self._problem, self._start + leap, self._ones)
            for x in self._stage_ends(first, weight, barrier, q):
                self._consider(x)
                task.check_time()
                if (solved := self._solution_near(x)) is not None:
                    self.x = solved
                    return Ending(Reason.STOPPING_RULE, "The first-order conditions hold.").noting(
                        f"{NO_PROOF}."
                    )
            if self._faults[0] <= task.feasibility_tol:
                break
        return Ending(Reason.INCONCLUSIVE, "The first-order conditions fail.").noting(
            "The point may be a kink, or a minimum that has no multipliers."
        )

    def _consider(self, x: Array) -> None:
        faults = max(self._problem.violation(x), self._task.feasibility_tol), self._problem.value(x)
        if faults <= self._faults and math.isfinite(faults[1]):
            self.x, self._faults = x, faults

    def _solution_near(self, x: Array) -> Array | None:
        """A feasible point at which the conditions hold, if `x` is within the tolerance of one."""
        problem, task = self._problem, self._task
        lengths = np.maximum(1, np.abs(x - self._start))
        if not kkt.is_stationary(problem, x, lengths, task.tol):
            return None
        candidates = [kkt.newton_point(problem, x, lengths), x] if len(x) <= LARGEST_DENSE else [x]
        for point in candidates:
            sound = problem.violation(point) <= task.feasibility_tol and math.isfinite(problem.value(point))
            if sound and (point is x or kkt.is_stationary(problem, point, lengths, task.tol)):
                return point
        return None

    def _stage_ends(self, x: Array, weight: float, barrier: float | None, q: float) -> Iterator[Array]:
        shifted = Shifted(self._problem, x, self._ones)
        nudge = _SEPARATION * _room(self._problem, self._ones) * self._task.rng.uniform(-1, 1, len(x))
        points = np.array([x, x + nudge if math.isfinite(self._problem.value(x + nudge)) else x])
        penalty = double_penalty(shifted.problem, weight, q=q)
        if barrier is not None and (self._problem.bound_constraints or not shifted.equal.all()):
            walled = double_penalty(shifted.problem, weight, barrier, q)
            points, weight = self._barriers(shifted, walled, penalty, points)
        moved = math.inf
        for stage in range(_PENALTY_STAGES):
            landscape = penalty.with_params(shifted.params(), weight=weight)
            ends = self._settled(landscape, points, 10.0 ** (-4 - 3 * stage))  # early stages need few digits
            runaway = np.abs(ends).max() > FAR or landscape.value(ends) < -(FAR**2)
            if runaway and (weight > _RUNAWAY_WEIGHT or self._problem.violation(ends[0]) == 0):
                self.x = ends[0]
                raise Halt(UNBOUNDED)
            if not runaway:
                points = ends
                yield points[0]
            before, moved = moved, math.inf if runaway else shifted.update(points[0])
            if runaway or moved > before / 10:
                weight, shifted.shifts = 10 * weight, shifted.shifts / 10
            if weight > _LARGEST_WEIGHT or (moved == before == 0 and stage > 5):
                return

    def _barriers(
        self, shifted: Shifted, walled: Landscape, penalty: Landscape, points: Array
    ) -> tuple[Array, float]:
        """Leaves multiplier estimates in `shifted`, and returns the points and the weight to go on from."""
        weight, barrier, walls = walled.params["weight"], walled.params["barrier"], ~shifted.equal
        inside = points
        for margin in (*_MARGINS, None):
            if math.isfinite(walled.value(inside)):
                break
            if margin is None:
                return points, weight
            # Without the objective, the penalty of tightened inequalities leads inside them.
            params = shifted.params(0, np.where(walls, shifted.scales, 0), np.where(walls, margin, 0))
            ends = self._settled(penalty.with_params(params), points, _INSIDE_SLOPE)
            inside = _inside_bounds(self._problem, ends, margin * self._ones)
        for _ in range(_BARRIER_STAGES):
            landscape = walled.with_params(
                shifted.params(shifts=np.where(walls, 0, shifted.shifts)), weight=weight, barrier=barrier
            )
            ends = self._settled(landscape, inside, barrier / 10)
            if np.abs(ends).max() > FAR or not landscape.value(ends) > -(FAR**2):
                break
            inside, weight = ends, 2 * weight
            levels = shifted.levels(inside[0])
            pressures = barrier / (2 * weight * np.where(walls, levels, 1) ** 2)
            shifted.shifts = np.where(walls, pressures, (shifted.shifts + levels) / 2)
            barrier /= 10
        return inside, weight

    def _settled(self, landscape: Landscape, points: Array, tolerance: float) -> Array:
        if self.nfev > self._task.max_nfev:
            raise Halt(Ending(Reason.MAX_NFEV, "The sequence ran out of evaluations."))
        ends, evaluations = settle(landscape, points, tolerance, self._task)
        self.nfev, self.stages = self.nfev + 2 * evaluations, self.stages + 1
        return ends


def _room(problem: Problem, lengths: Array) -> Array:
    return np.minimum(lengths, problem.upper / 2 - problem.lower / 2)


def _inside_bounds(problem: Problem, x: Array, lengths: Array) -> Array:
    margin = _CLEARANCE * _room(problem, lengths)
    return np.clip(x, problem.lower + margin, problem.upper - margin)
