"""The best point of a formula so far, and the local work that improves it."""

import math
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.methods.tunneling import box_descent
from dynopt.numerics.descent import descend
from dynopt.problems.problem import Problem
from dynopt.solve.certified.enclosures import value_program
from dynopt.solve.local import kkt
from dynopt.solve.local.double_penalty import penalty_sequence
from dynopt.solve.local.scipy_solvers import nearest_feasible, quasi_newton
from dynopt.solve.restate import formulas_of
from dynopt.solve.task import Task
from dynopt.systems.boxes import central_point
from dynopt.systems.search.evaluator import Evaluator

MOST_DENSE = 300  # variables for which n × n matrices are still cheap
_NO_PARAMS = np.empty(0)
_SCREENED = 4
_FARTHEST = 1e100


class _PlainProbe(Evaluator):
    """Takes no limits at 0/0, which cost seconds at the tip of a cone in thirty variables."""

    def value(self, x: Array) -> float:
        self.spend()
        return self.keep(x, self.problem.function.values.kernel.point(x.tolist(), [])[0])

    def gradient(self, x: Array) -> Array:
        return np.array(self.problem.function.slopes.kernel.point(x.tolist(), []), dtype=float)


class Incumbent:
    """`x` is feasible once `value` is finite.

    Points compete by `ceiling`, the upper end of the objective's enclosure there. A value that is low only
    through rounding, as (exp(x) - 1 - x)/x^2 can be near 0, therefore never becomes the incumbent.
    """

    def __init__(self, problem: Problem, task: Task) -> None:
        self.problem, self.task = problem, task
        self.program = value_program(problem.symbols, formulas_of(problem))
        self.x, self.value, self.ceiling = central_point(problem), math.inf, math.inf
        self.nfev = 0
        self.overflowed = False
        self._violation = math.inf
        with np.errstate(over="ignore"):
            sides = problem.upper - problem.lower
        self._boxed = bool(np.isfinite(sides).all())
        self.scale = np.where((sides > 0) & (sides < math.inf), sides, 1.0)

    @cached_property
    def _both(self) -> VectorFunction:
        problem = self.problem
        return VectorFunction(problem.symbols, (), (problem.formula, *problem.function.slopes.outputs))

    @property
    def cost(self) -> int:
        """The operations in one value and gradient."""
        return self._both.kernel.tape.size

    @property
    def _noise(self) -> float:
        return 2 * abs(self.ceiling - self.value) + 1e-300

    def values(self, points: Array) -> Array:
        """The objective at each row, infinite where it has no value or a constraint is broken at all."""
        self.nfev += len(points)
        values = self.problem.function.values(points, _NO_PARAMS)[:, 0]
        if self.problem.constraints:
            values[self.problem.violation(points) > 0] = math.inf
        return np.fmin(values, math.inf)

    def _sample(self, points: Array) -> tuple[Array, Array]:
        self.nfev += len(points)
        found = self._both(points, _NO_PARAMS)
        slopes = found[:, 1:]
        return np.fmin(found[:, 0], math.inf), np.where(np.isfinite(slopes), slopes, 0)

    def offer(self, points: Array, values: Array, slack: float = 0) -> bool:
        """Take the best of these feasible points, if it is less than `slack` above the incumbent."""
        hopeful = np.flatnonzero((values < self.value + slack) & (values > -math.inf))
        sunk = np.flatnonzero(values == -math.inf)[:_SCREENED]
        if len(sunk):
            self.overflowed |= bool((self._ceilings(points[sunk]) < -1e300).any())
        if not len(hopeful):
            return False
        hopeful = hopeful[values[hopeful].argsort(kind="stable")[:_SCREENED]]
        ceilings = self._ceilings(points[hopeful])
        best = ceilings.argmin()
        if not (ceilings[best] < self.ceiling + slack or self.value == math.inf):
            return False
        x, value = points[hopeful[best]].copy(), float(values[hopeful[best]])
        self.x, self.value, self.ceiling = x, value, float(ceilings[best])
        return True

    def _ceilings(self, points: Array) -> Array:
        return np.fmin(self.program(np.array([points.T, points.T]))[0][1, 0], math.inf)

    def offer_point(self, x: Array, slack: float = 0) -> bool:
        """As `offer`, within the feasibility tolerance. Until a point is feasible, the nearest is kept."""
        violation = self.problem.violation(x) if self.problem.constraints else 0
        if self.value == math.inf and violation < self._violation:
            self.x, self._violation = x, violation
        self.nfev += 1
        value = self.problem.function.values(x[None], _NO_PARAMS)[0]
        return violation <= self.task.feasibility_tol and self.offer(x[None], value, slack)

    def descend_from(self, start: Array) -> None:
        """One local solve. The start need not be feasible."""
        problem, n = self.problem, len(start)
        if problem.constraints:
            if n > MOST_DENSE:
                self.offer_point(penalty_sequence(problem, start, self.task, barrier=None).x)
            elif self.offer_point(
                nearest_feasible(problem, quasi_newton(problem, self._objective, start, self.task))
            ):
                self._refine()
        elif n > MOST_DENSE:
            self.offer_point(quasi_newton(problem, self._objective, start, self.task))
        elif not self._boxed:
            self.descend_all(start[None], 1000 + 50 * n, 1e-14)
        else:
            evaluator = self.task.evaluator(problem, start, _PlainProbe)
            try:
                if evaluator.value(start) < math.inf:
                    with np.errstate(all="ignore"):
                        box_descent.descend(evaluator, start, evaluator.fun, 200 + 20 * n)
            except Halt:  # at the deadline, or at a value of -inf that may be only an underflow
                self.task.check_time()
            finally:
                self.nfev += evaluator.nfev
                self.offer_point(evaluator.x)

    def _objective(self, x: Array) -> tuple[float, Array]:
        values, slopes = self._sample(x[None])
        return values.item(), slopes[0]

    def descend_all(self, starts: Array, rounds: int, precision: float) -> bool:
        """An ensemble of descents, which heed the bounds only."""
        lower, upper = self.problem.lower, self.problem.upper
        box = np.where(lower > -math.inf, lower, -_FARTHEST), np.where(upper < math.inf, upper, _FARTHEST)
        return self.offer(
            *descend(self._sample, starts, box, self.scale, rounds, precision, self.task.deadline)
        )

    def polish(self) -> None:
        """Take the incumbent to full precision, whether it is a smooth minimum or a kink."""
        problem = self.problem
        if self.value == math.inf or len(self.x) > MOST_DENSE:
            return
        self._refine()
        if not problem.constraints and kkt.conditions(problem, self.x).residual > 1e-9:
            self.descend_from(self.x)
            self._refine()
        # A descent only approaches a cusp, and a flat minimum stops it early. Fewer digits may hit either.
        with np.errstate(all="ignore"):
            shorter = np.array([self.x.round(digits) + 0.0 for digits in (3, 6, 9, 12)])
        shorter = np.clip(np.where(np.isfinite(shorter), shorter, self.x), problem.lower, problem.upper)
        self.offer(shorter, self.values(shorter))
        tidy = np.where(np.abs(self.x) < 1e-15 * np.minimum(self.scale, 1), 0, self.x)
        tidy = np.clip(tidy, problem.lower, problem.upper)[None]
        if (tidy != self.x).any():
            self.offer(tidy, self.values(tidy), self._noise)

    def _refine(self) -> None:
        """Newton's point is the more accurate, even when rounding makes it look higher."""
        if self.value < math.inf and len(self.x) <= MOST_DENSE:
            better = kkt.newton_point(self.problem, self.x)
            if (better != self.x).any():
                self.offer_point(better, self._noise)


def check_bounded(incumbent: Incumbent) -> None:
    """Stop at an incumbent that overflows or sits at a pole, since no bound can be proved there."""
    if incumbent.overflowed or (incumbent.value < math.inf and _at_pole(incumbent)):
        raise Halt(
            Ending(
                Reason.UNBOUNDED, "The objective seems to be unbounded: it has a pole or overflows near x."
            )
        )


@np.errstate(all="ignore")
def _at_pole(incumbent: Incumbent) -> bool:
    """The enclosure around the incumbent has no lower end, and most of the fall comes at the last."""
    x, lower, upper = incumbent.x, incumbent.problem.lower, incumbent.problem.upper
    around = np.clip([x - 1e-9 * incumbent.scale, x + 1e-9 * incumbent.scale], lower, upper)
    if incumbent.program(around[:, :, None])[0][0, 0, 0] > -math.inf:
        return False
    for axis in range(len(x)):
        points = np.tile(x, (4, 1))
        points[:, axis] += incumbent.scale[axis] * np.array([1e-6, -1e-6, 1e-3, -1e-3])
        rises = incumbent.problem.function.values(points, _NO_PARAMS)[:, 0] - incumbent.value
        rises[((points < lower) | (points > upper)).any(axis=1)] = np.nan
        near, far = np.fmin.reduce(rises.reshape(2, 2), axis=1)
        if near > max(far / 10, 1e-3 * abs(incumbent.value)):
            return True
    return False
