"""The best point of a formula so far, and the local work that improves it."""

import math
import time
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.contraction import Contractor
from dynopt.formula.interval_arithmetic import TINY
from dynopt.methods.tunneling import box_descent
from dynopt.numerics.descent import descend
from dynopt.problems.problem import Problem
from dynopt.solve.certified.enclosures import value_program
from dynopt.solve.local import kkt
from dynopt.solve.local.double_penalty import penalty_sequence
from dynopt.solve.local.scipy_solvers import coarse_solve, nearest_feasible, quasi_newton
from dynopt.solve.restate import formulas_of
from dynopt.solve.task import Task
from dynopt.systems.boxes import central_point
from dynopt.systems.search.evaluator import Evaluator

MOST_DENSE = 300  # variables up to which a local solve, and a proof, can afford n × n matrices
_NO_PARAMS = np.empty(0)
_SCREENED = 4  # of the points in a batch, the lowest so many have their rounding enclosed
_FARTHEST = 1e100  # an open side ends here for a descent, so that squares stay finite
_OVERFLOW = -1e300  # a value that is proved to lie below this is no mere underflow of a logarithm
_FULL_PRECISION = 1e-14  # a relative fall that is rounding
_STATIONARY = 1e-9  # a residual of the first-order conditions above this points to a kink
_SHORTER_DIGITS = (3, 6, 9, 12)
_DUST = 1e-15  # a coordinate this small, relative to its side, is tried as zero
_POLE_REACH = 1e-9  # of each side: the box around the incumbent in which a pole is sought
_POLE_DISTANCES = (1e-6, 1e-3)  # of each side: where the rise away from a pole is measured
_POLE_RISE = 0.1  # the share of the farther rise that a pole has made at the nearer distance
_POLE_DEPTH = 1e-3  # the least such rise, relative to the value, that is not rounding
_SECONDS_PER_SOLVE = 5e-3
_SECONDS_PER_CALL = 1.5e-4
_SECONDS_PER_ENTRY = 3e-7  # of the constraints' Jacobian, in one call


class _PlainEvaluator(Evaluator):
    """Takes no limits at 0/0, which cost seconds at the tip of a cone in thirty variables."""

    def value(self, x: Array) -> float:
        self.spend()
        return self.keep(x, self.problem.function.values.kernel.point(x.tolist(), [])[0])

    def gradient(self, x: Array) -> Array:
        return np.array(self.problem.function.slopes.kernel.point(x.tolist(), []), dtype=float)


class Incumbent:
    """`x` is feasible once `value` is finite.

    Points compete by `ceiling`, the upper end of the objective's enclosure there. A value that is low only
    through rounding, as (exp(x) - 1 - x)/x^2 can be near 0, therefore never becomes the incumbent. `work` is
    an estimate of the seconds spent on single local solves, which does not depend on the machine.
    """

    def __init__(self, problem: Problem, task: Task) -> None:
        self.problem, self.task = problem, task
        self.x, self.value, self.ceiling = central_point(problem), math.inf, math.inf
        self.nfev, self.work = 0, 0.0
        self.overflowed = False
        self._violation = math.inf
        with np.errstate(over="ignore"):
            sides = problem.upper - problem.lower
        self._boxed = bool(np.isfinite(sides).all())
        self.scale = np.where((sides > 0) & (sides < math.inf), sides, 1.0)

    @cached_property
    def program(self) -> Contractor:
        """It encloses the objective and the constraints."""
        return value_program(self.problem.symbols, formulas_of(self.problem))

    @cached_property
    def _both(self) -> VectorFunction:
        problem = self.problem
        return VectorFunction(problem.symbols, (), (problem.formula, *problem.function.slopes.outputs))

    @property
    def cost(self) -> int:
        """The operations in one value and gradient."""
        return int(self._both.kernel.cost)

    @property
    def _noise(self) -> float:
        return 2 * abs(self.ceiling - self.value) + TINY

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
            self.overflowed |= bool((self._ceilings(points[sunk]) < _OVERFLOW).any())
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
        highest: Array = np.fmin(self.program(np.array([points.T, points.T]))[0][1, 0], math.inf)
        return highest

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
        self.work += _SECONDS_PER_SOLVE
        if n > MOST_DENSE and problem.constraints:
            self.offer_point(penalty_sequence(problem, start, self.task, barrier=None).x)
        elif n > MOST_DENSE:
            self.offer_point(quasi_newton(problem, self._objective, start, self.task))
        elif problem.constraints:
            self._solve_constrained(start)
        elif self._boxed:
            self._descend_in_box(start)
        else:
            self.descend_all(start[None], 1000 + 50 * n, _FULL_PRECISION)

    def _solve_constrained(self, start: Array) -> None:
        problem = self.problem
        if self._objective(start)[0] == math.inf:  # no slope leads into the domain, but the constraints may
            start = nearest_feasible(problem, start)
            if self._objective(start)[0] == math.inf:
                self.offer_point(start)
                return
        end = coarse_solve(problem, self._objective, start, self.task)
        if time.monotonic() < self.task.deadline:
            end = nearest_feasible(problem, end)
        if self.offer_point(end):
            self.task.check_time()
            self._refine()

    def _descend_in_box(self, start: Array) -> None:
        evaluator = self.task.evaluator(self.problem, start, _PlainEvaluator)
        try:
            if evaluator.value(start) < math.inf:
                with np.errstate(all="ignore"):
                    box_descent.descend(evaluator, start, evaluator.fun, 200 + 20 * len(start))
        except Halt:  # at the deadline, or at a value of -inf that may be only an underflow
            self.task.check_time()
        finally:
            self.nfev += evaluator.nfev
            self.offer_point(evaluator.x)

    def _objective(self, x: Array) -> tuple[float, Array]:
        values, slopes = self._sample(x[None])
        self.work += _SECONDS_PER_CALL + _SECONDS_PER_ENTRY * len(x) * len(self.problem.constraints)
        return values.item(), slopes[0]

    def descend_all(self, starts: Array, rounds: int, precision: float) -> bool:
        """An ensemble of descents, which heed the bounds only."""
        lower, upper = self.problem.lower, self.problem.upper
        box = np.where(lower > -math.inf, lower, -_FARTHEST), np.where(upper < math.inf, upper, _FARTHEST)
        ends, values = descend(self._sample, starts, box, self.scale, rounds, precision, self.task.deadline)
        return self.offer(ends, values)

    def polish(self) -> None:
        """Take the incumbent to full precision, whether it is a smooth minimum or a kink."""
        problem = self.problem
        if self.value == math.inf or len(self.x) > MOST_DENSE:
            return
        self._refine()
        if kkt.conditions(problem, self.x).residual > _STATIONARY:
            if problem.constraints:
                end = quasi_newton(problem, self._objective, self.x, self.task)
                self.offer_point(nearest_feasible(problem, end))
            else:
                self.descend_from(self.x)
            self._refine()
        # A descent only approaches a cusp, and a flat minimum stops it early. Fewer digits may hit either.
        with np.errstate(all="ignore"):
            shorter = np.array([self.x.round(digits) + 0.0 for digits in _SHORTER_DIGITS])
        shorter = np.clip(np.where(np.isfinite(shorter), shorter, self.x), problem.lower, problem.upper)
        self.offer(shorter, self.values(shorter))
        tidy = np.where(np.abs(self.x) < _DUST * np.minimum(self.scale, 1), 0, self.x)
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
        cause = "The objective seems to be unbounded: it has a pole or overflows near x."
        raise Halt(Ending(Reason.UNBOUNDED, cause, "add bounds or constraints that keep away from there"))


@np.errstate(all="ignore")
def _at_pole(incumbent: Incumbent) -> bool:
    """The enclosure around the incumbent has no lower end, and most of the fall comes at the last."""
    x, lower, upper = incumbent.x, incumbent.problem.lower, incumbent.problem.upper
    reach = _POLE_REACH * incumbent.scale
    around = np.clip([x - reach, x + reach], lower, upper)
    if incumbent.program(around[:, :, None])[0][0, 0, 0] > -math.inf:
        return False
    for axis in range(len(x)):
        points = np.tile(x, (4, 1))
        points[:, axis] += incumbent.scale[axis] * np.outer(_POLE_DISTANCES, [1, -1]).ravel()
        rises = incumbent.problem.function.values(points, _NO_PARAMS)[:, 0] - incumbent.value
        rises[((points < lower) | (points > upper)).any(axis=1)] = np.nan
        near, far = np.fmin.reduce(rises.reshape(2, 2), axis=1)
        if near > max(_POLE_RISE * far, _POLE_DEPTH * abs(incumbent.value)):
            return True
    return False
