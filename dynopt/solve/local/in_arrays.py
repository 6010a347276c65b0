"""The default route for a problem whose arrays are too large to write out for a proof: a few descents."""

import dataclasses
import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.formula import graph
from dynopt.formula.arrays import writing
from dynopt.problems.problem import Problem
from dynopt.solve.local.double_penalty import by_double_penalty
from dynopt.solve.local.scipy_solvers import quasi_newton
from dynopt.solve.local.settling import FAR
from dynopt.solve.restate import formulas_of, with_formulas
from dynopt.solve.task import NO_PROOF, UNBOUNDED, Solution, Task, ending_of
from dynopt.systems.boxes import central_point

_MOST_WRITTEN = 5000  # operations, which are derived in a second or two
# In a box a proof is in reach for more: a sum over few variables, or one that falls into small parts.
_MOST_IN_A_BOX, _FOR_EACH_VARIABLE, _LARGEST_PROVED = 50_000, 50, 20_000
_DESCENTS = 4  # at most; they end with the first that finds nothing lower
_NUDGE = 0.1  # of the size of the best point, for the next start
_FLAT = 1e-4  # of the steepest slope at a start, which a descent at rest has long since passed
_LOCAL = Ending(Reason.STOPPING_RULE, f"A local search. {NO_PROOF}, since the arrays are too large for that.")
_ON_A_SLOPE = Ending(
    Reason.INCONCLUSIVE,
    "The descent stalled where the slope is not small, at a kink or in a badly scaled valley.",
    "rescale the variables, or choose a method",
)


def for_a_proof(problem: Problem) -> Problem | None:
    """The problem with any arrays written out, or None if they are too large for a proof to gain by that."""
    formulas, size = formulas_of(problem), len(problem.variables)
    if not graph.holds_arrays(formulas):
        return problem
    has_box = np.isfinite([problem.lower, problem.upper]).all() and size <= _LARGEST_PROVED
    if writing.work(formulas) > (
        max(_MOST_IN_A_BOX, _FOR_EACH_VARIABLE * size) if has_box else _MOST_WRITTEN
    ):
        return None
    return with_formulas(problem, writing.written_out(formulas))


def by_descents(problem: Problem, start: Array | None, task: Task) -> Solution:
    """From the start, and then from random points near the best so far, which lead off a saddle."""
    if problem.constraints:
        return by_double_penalty(problem, start, task)
    best = _Best(problem, central_point(problem) if start is None else start, task)
    x, descents, ending = best.x, 0, _LOCAL
    try:
        while descents < _DESCENTS:
            before, descents = best.value, descents + 1
            best.is_at_start = True
            quasi_newton(problem, best, x, task)
            if descents > 1 and not best.value < before - task.allowed_gap(best.value):
                break
            spread = float(np.sqrt(np.mean(best.x**2))) or 1.0
            x = np.clip(
                best.x + _NUDGE * spread * task.rng.standard_normal(len(x)), problem.lower, problem.upper
            )
        task.check_time()
        if best.slope > _FLAT * best.steepest:
            ending = _ON_A_SLOPE
    except (Halt, KeyboardInterrupt) as stop:
        ending = ending_of(stop)
    return Solution(best.x, problem.value(best.x), ending, best.nfev, descents)


class _Best:
    """The objective with its gradient. It keeps the lowest point, and the slope there within the bounds."""

    def __init__(self, problem: Problem, x: Array, task: Task) -> None:
        function = problem.function
        self._both = dataclasses.replace(
            function.values, outputs=(function.formula, *function.slopes.outputs)
        )
        self._problem, self._task, self.is_at_start = problem, task, True
        self.x, self.value, self.slope, self.steepest, self.nfev = x, math.inf, math.inf, 0.0, 0

    def __call__(self, x: Array) -> tuple[float, Array]:
        problem = self._problem
        self._task.check_time()
        self.nfev += 1
        numbers = self._both(x[None], problem.params.vector)[0]
        value, slope = float(numbers[0]), numbers[1:]
        if not np.isfinite(numbers).all():  # the line search backs away from a high value only
            return (self.value + max(1, abs(self.value)) if self.value < math.inf else FAR), np.zeros(len(x))
        self.steepest = max(self.steepest, float(np.abs(slope).max()) if self.is_at_start else 0)
        self.is_at_start = False
        if value < self.value:
            held = ((x <= problem.lower) & (slope > 0)) | ((x >= problem.upper) & (slope < 0))
            self.x, self.value, self.slope = x.copy(), value, float(np.abs(slope[~held]).max(initial=0))
            if np.abs(x).max() > FAR:
                raise Halt(UNBOUNDED)
        return value, slope
