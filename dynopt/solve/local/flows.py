"""The flows and maps as methods of `minimize`.

They move freely, so bounds and constraints enter through a sequence of shifted penalties.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Ending, Halt, Reason, Status
from dynopt.core.errors import InputError
from dynopt.methods.gradient_descent import gradient_descent
from dynopt.methods.gradient_flow import gradient_flow
from dynopt.methods.heavy_ball import heavy_ball
from dynopt.methods.momentum import momentum
from dynopt.methods.nesterov import nesterov
from dynopt.methods.nesterov_flow import nesterov_flow
from dynopt.methods.newton_flow import newton_flow
from dynopt.methods.saddle_flow import saddle_flow
from dynopt.problems.landscapes.base import Landscape, as_landscape
from dynopt.problems.landscapes.coupling import parallel_space, symmetric
from dynopt.problems.landscapes.penalty import penalize
from dynopt.problems.problem import Problem
from dynopt.simulation.simulate import simulate
from dynopt.solve.local.scipy_solvers import nearest_feasible
from dynopt.solve.local.shifted import Shifted
from dynopt.solve.restate import in_numbers, restated
from dynopt.solve.task import NO_PROOF, Solution, Task, ending_of
from dynopt.systems.base import System
from dynopt.systems.boxes import central_point
from dynopt.systems.results import Trajectory

DYNAMICS: dict[str, Callable[..., System]] = {
    method.__name__: method
    for method in (
        gradient_flow,
        heavy_ball,
        nesterov_flow,
        newton_flow,
        saddle_flow,
        gradient_descent,
        momentum,
        nesterov,
    )
}
_STAGES = 60
_NEARLY_FEASIBLE = 1e-3  # a penalty's end point that is this near is moved onto the constraints


def by_dynamics(
    name: str, problem: Problem, start: Any, task: Task, *, until: Any = None, q: Any = None, **options: Any
) -> Solution:
    """A start of two or four rows moves that many points, coupled by `q`."""
    points = _points(problem, start)
    if q is not None and len(points) == 1:
        raise InputError("q couples several points, so start needs two or four rows.")
    runs: list[Trajectory] = []

    def run_on(source: Problem | Landscape, points: Array) -> Trajectory:
        landscape, spring = as_landscape(source), 1 if q is None else q
        if len(points) > 1:
            landscape = (
                symmetric(landscape, spring) if len(points) == 2 else parallel_space(landscape, *[spring] * 4)
            )
        system = DYNAMICS[name](landscape, **_defaults(name, landscape, points, options), **options)
        runs.append(simulate(system, points, until, time_limit=task.seconds_left))
        return runs[-1]

    try:
        if name == "saddle_flow" or not problem.constraints:
            run = run_on(problem, points)
            ending = run.ending.advising("") if run.reason == Reason.MAX_STEPS else run.ending
        if not runs or (name != "saddle_flow" and runs[0].violation > task.feasibility_tol):
            ending = _penalised(problem, points, task, run_on)
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    x = runs[-1].x if runs else points[0]
    if 0 < problem.violation(x) < _NEARLY_FEASIBLE * max(1, np.abs(x).max()):
        x = nearest_feasible(problem, x) if problem.constraints else np.clip(x, problem.lower, problem.upper)
    if ending.status == Status.CONVERGED:
        ending = ending.noting(f"{NO_PROOF}.")
    return Solution(
        x, problem.value(x), ending, sum(run.nfev for run in runs), sum(len(run.t) - 1 for run in runs)
    )


def _penalised(
    problem: Problem, points: Array, task: Task, run_on: Callable[[Landscape, Array], Trajectory]
) -> Ending:
    constraints, open_side = problem.constraints + problem.bound_constraints, np.full(points.shape[1], np.inf)
    shifted = Shifted(
        in_numbers(restated(problem, constraints=constraints, lower=-open_side, upper=open_side)), points[0]
    )
    weight, shifted.size = (
        1 / shifted.size,
        1.0,
    )  # the objective keeps its scale, which the user's settings are for
    landscape, moved = penalize(shifted.problem, weight), math.inf
    for stage in range(1, _STAGES + 1):
        run = run_on(landscape.with_params(shifted.params(), weight=weight), points)
        task.check_time()
        if run.status not in SOUND:
            return run.ending.noting(f"That was under penalty {stage}.")
        points, before, moved = run.points, moved, shifted.update(run.x)
        if moved <= (1e-7 if run.status == Status.CONVERGED else 1e-5) * max(1, np.abs(run.x).max()):
            moving = " The last run had not come to rest." * (run.status != Status.CONVERGED)
            return Ending(run.reason, f"The multipliers settled after {stage} penalties.{moving}")
        if moved > before / 3:
            weight, shifted.shifts = 3 * weight, shifted.shifts / 3
    return Ending(Reason.INCONCLUSIVE, f"The multipliers still move after {_STAGES} penalties.")


def _points(problem: Problem, start: Any) -> Array:
    n = len(problem.variables)
    points = central_point(problem) if start is None else checks.array("start", start)
    if points.shape not in [(n,), (1, n), (2, n), (4, n)] + [()] * (n == 1):
        raise InputError(f"start must have the shape ({n},), or two or four such rows, not {points.shape}.")
    return points.reshape(-1, n)


def _defaults(name: str, landscape: Landscape, points: Array, given: dict[str, Any]) -> dict[str, float]:
    """The settings that the method needs and the user left out, from the curvature near the start."""
    settings = list(inspect.signature(DYNAMICS[name]).parameters.values())[1:]
    missing = [s.name for s in settings if s.default is s.empty and s.name not in given]
    missing += ["beta"] * (name == "nesterov" and "beta" not in given)  # its schedule never comes to rest
    if not missing:
        return {}
    u = points.ravel()
    reach = np.outer([0, 0.1, -0.1], np.maximum(1, np.abs(u)))
    pattern = landscape.function.slopes.pattern
    entries = np.abs(landscape.function.slopes.derivative(u + reach, landscape.params.vector))
    largest = np.where(np.isfinite(entries), entries, 0).max(axis=0)
    curvature = np.bincount(pattern.rows, largest, 1).max() + 2 * landscape.params.get("weight", 0) * len(u)
    curvature = curvature or 1.0
    values = {"step": 0.5 / curvature, "beta": 0.8, "mass": 1.0, "friction": math.sqrt(curvature) / 4}
    return {setting: values[setting] for setting in missing}
