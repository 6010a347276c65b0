"""The flows and maps as methods of `minimize`.

They move freely, so bounds and constraints enter through a sequence of shifted penalties.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import SOUND, Ending, Halt, Reason, Status
from dynopt.core.errors import InputError, listing
from dynopt.problems.landscapes.base import Landscape, as_landscape
from dynopt.problems.landscapes.coupling import parallel_space, symmetric
from dynopt.problems.landscapes.penalty import penalize
from dynopt.problems.problem import Problem
from dynopt.simulation.simulate import simulate
from dynopt.solve.local.scipy_solvers import nearest_feasible
from dynopt.solve.local.shifted import Shifted
from dynopt.solve.local.stationarity import is_on_a_slope
from dynopt.solve.method import Method, Situation
from dynopt.solve.restate import in_numbers, restated
from dynopt.solve.task import NO_PROOF, Solution, Task, ending_of
from dynopt.solve.units import natural_lengths, plain_lengths
from dynopt.systems.boxes import central_point
from dynopt.systems.results import Trajectory

_STAGES = 60
_GROWTH = 3  # of the weight, when the multipliers have not settled by this factor
# Shares of the problem's own lengths:
_NEARLY_FEASIBLE = 1e-3  # a penalty's end point that is this near is moved onto the constraints
_SETTLED = 1e-7  # the multipliers' last move, a little above the error of a run that has come to rest
_SETTLED_IN_MOTION = 1e-5  # the same, for a run that has not
_NEARLY_STATIONARY = 1e-2  # generous, since a run comes to rest well short of a flat minimum

_RESTS_ON_A_SLOPE = Ending(
    Reason.INCONCLUSIVE,
    "The method came to rest where the objective still has a slope.",
    "try other settings, such as a smaller step",
)


def by_dynamics(
    method: Method,
    problem: Problem,
    start: Any,
    task: Task,
    settings: Mapping[str, Any],
    until: Any = None,
    q: Any = None,
    max_steps: int | None = None,
    copies: int = 1,
) -> Solution:
    """A start of two or four rows moves that many points, coupled by `q`.

    `copies` is the number of points in a method that couples them itself.
    """
    points = _points(problem, start, copies)
    if q is not None and len(points) == copies:
        raise InputError("q couples several points, so start needs two or four rows.")
    runs: list[Trajectory] = []
    lengths = plain_lengths(problem, points[0])
    try:
        with halting_at(task.deadline):
            lengths = natural_lengths(problem, points[0])
        budgets = {"until": until, "max_steps": max_steps}
        ending = _solved(problem, points, _Runner(method, settings, task, budgets, q, copies, lengths, runs))
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    x = runs[-1].x if runs else points[0]
    lengths = np.maximum(lengths, np.abs(x - points[0]))
    x = _made_feasible(problem, x, lengths)
    if ending.status == Status.CONVERGED and is_on_a_slope(problem, x, lengths, _NEARLY_STATIONARY):
        ending = _RESTS_ON_A_SLOPE
    if ending.status == Status.CONVERGED:
        ending = ending.noting(f"{NO_PROOF}.")
    nfev, steps = sum(run.nfev for run in runs), sum(len(run.t) - 1 for run in runs)
    return Solution(x, problem.value(x), ending, nfev, steps)


@dataclass(frozen=True)
class _Runner:
    """Runs the method on one landscape after another, and keeps the runs."""

    method: Method
    settings: Mapping[str, Any]
    task: Task
    budgets: Mapping[str, Any]
    q: Any
    copies: int
    lengths: Array
    runs: list[Trajectory]

    def run_on(self, source: Problem | Landscape, points: Array) -> Trajectory:
        spring, rows = 1 if self.q is None else self.q, len(points) // self.copies
        if rows == 2:
            source = symmetric(as_landscape(source), spring)
        elif rows == 4:
            source = parallel_space(as_landscape(source), *[spring] * 4)
        with halting_at(self.task.deadline):
            situation = Situation(source, points[:rows], self.task, self.lengths)
            system = self.method.build(situation, self.settings)
        self.task.check_time()
        limit, seed = self.task.seconds_left, self.task.rng
        self.runs.append(simulate(system, points, seed=seed, time_limit=limit, **self.budgets))
        if self.runs[-1].reason == Reason.INTERRUPTED:
            raise Halt(self.runs[-1].ending)
        return self.runs[-1]


def _solved(problem: Problem, points: Array, runner: _Runner) -> Ending:
    """Bounds alone may turn out not to bind, so the method first runs without penalties for them."""
    declaration = runner.method.declaration
    unaided = declaration is not None and declaration.keeps_constraints
    if unaided or not problem.constraints:
        run = runner.run_on(problem, points)
        if unaided or not run.violation > runner.task.feasibility_tol:
            return run.ending.advising("raise max_steps") if run.reason == Reason.MAX_STEPS else run.ending
    return _penalised(problem, points, runner)


def _penalised(problem: Problem, points: Array, runner: _Runner) -> Ending:
    constraints, open_side = problem.constraints + problem.bound_constraints, np.full(points.shape[1], np.inf)
    unbounded = restated(problem, constraints=constraints, lower=-open_side, upper=open_side)
    with halting_at(runner.task.deadline):
        shifted = Shifted(in_numbers(unbounded), points[0], runner.lengths)
        # The objective keeps its own scale, which the user's settings are for, and the weight takes it on.
        weight, shifted.size = 1 / shifted.size, 1.0
        landscape, moved = penalize(shifted.problem, weight), math.inf
    for stage in range(1, _STAGES + 1):
        run = runner.run_on(landscape.with_params(shifted.params(), weight=weight), points)
        runner.task.check_time()
        if run.status not in SOUND:
            return run.ending.noting(f"That was under penalty {stage}.")
        points, before, moved = run.points, moved, shifted.update(run.x)
        at_rest = run.status == Status.CONVERGED
        if moved <= (_SETTLED if at_rest else _SETTLED_IN_MOTION):
            ending = Ending(run.reason, f"The multipliers settled after {stage} penalties.")
            return ending if at_rest else ending.noting("The last run had not come to rest.")
        if moved > before / _GROWTH:
            weight, shifted.shifts = _GROWTH * weight, shifted.shifts / _GROWTH
    return Ending(Reason.INCONCLUSIVE, f"The multipliers still move after {_STAGES} penalties.")


def _made_feasible(problem: Problem, x: Array, lengths: Array) -> Array:
    """The nearest feasible point, if it is so near that only the penalty kept `x` from it."""
    if not 0 < problem.violation(x) < math.inf:
        return x
    nearest = (
        nearest_feasible(problem, x) if problem.constraints else np.clip(x, problem.lower, problem.upper)
    )
    return nearest if (np.abs(nearest - x) <= _NEARLY_FEASIBLE * lengths).all() else x


def _points(problem: Problem, start: Any, copies: int) -> Array:
    n = len(problem.variables)
    points = central_point(problem) if start is None else checks.array("start", start)
    if points.size == n and points.shape in ((), (n,), (1, n)):
        return np.tile(points.ravel(), (copies, 1))
    rows = (2, 4) if copies == 1 else (copies,)
    if points.shape not in [(count, n) for count in rows]:
        raise InputError(
            f"start must have a value for each of {listing(problem.variables)}, or "
            f"{' or '.join(map(str, rows))} such rows, not the shape {points.shape}."
        )
    return points
