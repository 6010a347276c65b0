"""The double penalty method: a sequence of two-point landscapes, each descended from the end of the last.

Shrinking barriers come first, when the inequalities have an inside. Growing exterior penalties with
multiplier estimates then finish the work, and they do all of it when there is no inside. A second
sequence, of exterior penalties alone and in rescaled variables, takes another path from the same start.
"""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason, Status
from dynopt.core.errors import InputError
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.double_penalty import double_penalty
from dynopt.problems.problem import Problem
from dynopt.solve.local import kkt
from dynopt.solve.local.settling import FAR, settle
from dynopt.solve.local.shifted import Shifted
from dynopt.solve.restate import in_numbers, rescaled
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Solution, Task, ending_of
from dynopt.systems.boxes import central_point

_WEIGHT, _BARRIER = 10.0, 0.1
_BARRIER_STAGES = 7
_PENALTY_STAGES = 60
_LARGEST_WEIGHT = 1e15
_ATTEMPTS = 4
_SECOND_EVALUATIONS = 10_000
_CLEARANCE = 0.01  # how far inside the bounds the points begin
_SEPARATION = 1e-3  # between the two points at first, which breaks any symmetry of the start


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
    x = _inside_bounds(problem, central_point(problem) if start is None else start)
    if start is not None and not (math.isfinite(problem.value(x)) and problem.violation(x) < math.inf):
        raise InputError(f"The objective or a constraint has no finite value at the start, {x.tolist()}.")
    first = penalty_sequence(problem, x, task, weight, barrier, q)
    if first.stopped_early or first.ending.status == Status.DIVERGED:
        return first
    units = 2.0 ** np.log2(_lengths(problem, x).clip(1e-100)).round()  # powers of 2 scale without rounding
    brief = dataclasses.replace(task, max_nfev=2 * first.nfev + _SECOND_EVALUATIONS)
    second = penalty_sequence(rescaled(problem, units), x / units, brief, weight, None, q)
    second = dataclasses.replace(second, x=second.x * units)
    best = second if _improves(problem, second, first, task) else first
    return dataclasses.replace(best, nfev=first.nfev + second.nfev, nit=first.nit + second.nit)


def _improves(problem: Problem, second: Solution, first: Solution, task: Task) -> bool:
    before, after = (max(problem.violation(end.x), task.feasibility_tol) for end in (first, second))
    if before != after:
        return after < before
    credit = (second.ending.status == Status.CONVERGED) - (first.ending.status == Status.CONVERGED)
    return second.fun < first.fun + (credit - 1e-3) * task.allowed_gap(first.fun)


def penalty_sequence(
    problem: Problem,
    start: Array,
    task: Task,
    weight: float = _WEIGHT,
    barrier: float | None = _BARRIER,
    q: float = 1,
) -> Solution:
    """The method itself, for a problem without parameters."""
    sequence = _Sequence(problem, start, task)
    try:
        ending = sequence.solve(weight, barrier, q)
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return Solution(sequence.x, problem.value(sequence.x), ending, sequence.nfev, sequence.stages)


class _Sequence:
    """`x` is the best end of a stage so far: the least infeasible, and then the nearest to stationary."""

    def __init__(self, problem: Problem, start: Array, task: Task) -> None:
        self._problem, self._task = problem, task
        self.x, self.nfev, self.stages = start, 0, 0
        self._faults = math.inf, math.inf

    def solve(self, weight: float, barrier: float | None, q: float) -> Ending:
        """A penalty can have a minimum that is not feasible, so a sequence that ends in one starts afresh."""
        task, first = self._task, self.x
        for attempt in range(_ATTEMPTS):
            leap = attempt * np.maximum(1, np.abs(first)) * task.rng.standard_normal(len(first))
            for x in self._stage_ends(_inside_bounds(self._problem, first + leap), weight, barrier, q):
                self._consider(x)
                if self._faults <= (task.feasibility_tol, task.tol):
                    self._consider(kkt.newton_point(self._problem, self.x))
                    return Ending(Reason.STOPPING_RULE, f"The first-order conditions hold. {NO_PROOF}.")
            if self._faults[0] <= task.feasibility_tol:
                break
        return Ending(
            Reason.INCONCLUSIVE,
            f"The first-order conditions fail by {self._faults[1]:.3g}. The point may be a kink, or a "
            "minimum that has no multipliers.",
        )

    def _consider(self, x: Array) -> None:
        problem = self._problem
        faults = max(problem.violation(x), self._task.feasibility_tol), kkt.conditions(problem, x).residual
        if faults <= self._faults and math.isfinite(problem.value(x)):
            self.x, self._faults = x, faults

    def _stage_ends(self, x: Array, weight: float, barrier: float | None, q: float) -> Iterator[Array]:
        shifted = Shifted(self._problem, x)
        nudge = _SEPARATION * _lengths(self._problem, x) * self._task.rng.uniform(-1, 1, len(x))
        points = np.array([x, x + nudge if math.isfinite(self._problem.value(x + nudge)) else x])
        penalty = double_penalty(shifted.problem, weight, q=q)
        if barrier is not None and (self._problem.bound_constraints or not shifted.equal.all()):
            walled = double_penalty(shifted.problem, weight, barrier, q)
            points, weight = self._barriers(shifted, walled, penalty, points)
        moved = math.inf
        for stage in range(_PENALTY_STAGES):
            landscape = penalty.with_params(shifted.params(), weight=weight)
            ends = self._settled(
                landscape, points, max(10.0 ** (-4 - 3 * stage), 1e-6 * self._task.tol * shifted.size)
            )
            runaway = np.abs(ends).max() > FAR or landscape.value(ends) < -(FAR**2)
            if runaway and (weight > _LARGEST_WEIGHT / 1e3 or self._problem.violation(ends[0]) == 0):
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
        for margin in (0.1, 1e-2, 1e-4, None):
            if math.isfinite(walled.value(inside)):
                break
            if margin is None:
                return points, weight
            # Without the objective, the penalty of tightened inequalities leads inside them.
            params = shifted.params(0, shifted.scales * walls, np.where(walls, margin, 0))
            inside = _inside_bounds(
                self._problem, self._settled(penalty.with_params(params), points, 1e-8), margin / 100
            )
        for _ in range(_BARRIER_STAGES):
            landscape = walled.with_params(
                shifted.params(shifts=shifted.shifts * ~walls), weight=weight, barrier=barrier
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


def _lengths(problem: Problem, x: Array) -> Array:
    return np.minimum(np.maximum(1, np.abs(x)), problem.upper / 2 - problem.lower / 2)


def _inside_bounds(problem: Problem, x: Array, clearance: float = _CLEARANCE) -> Array:
    x = np.clip(x, problem.lower, problem.upper)
    margin = clearance * _lengths(problem, x)
    return np.clip(x, problem.lower + margin, problem.upper - margin)
