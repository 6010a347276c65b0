"""A search's access to the objective during one step: counted, budgeted, and safe against failure."""

import math
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import OUT_OF_EVALUATIONS, OUT_OF_TIME, Ending, Halt, Reason
from dynopt.core.errors import InputError
from dynopt.core.report import describe
from dynopt.problems.problem import Problem
from dynopt.systems.search.log import Log
from dynopt.systems.search.state import SearchState


class Budget(NamedTuple):
    """The count of evaluations, and the reading of `time.monotonic`, at which a step breaks off."""

    nfev: float = math.inf
    deadline: float = math.inf


UNLIMITED = Budget()


class Evaluator:
    """Evaluates the objective, keeps the count and the best point, and holds the step's random numbers.

    Where a formula has no value the answer is +inf, which bars the point, and `undefined` counts it.
    A black box bars a point by returning +inf itself; its NaN or exception halts the run.

    Attributes:
        problem: what is being minimised.
        rng: the generator for this step. The run's seed and the step's number fix it.
        x, fun: the best point so far and its value.
        nfev: the evaluations so far.

    >>> import dynopt as dy
    >>> class Downhill(dy.Search):
    ...     def advance(self, state, evaluator):
    ...         evaluator.values(state.x + [[-1.0], [1.0]])  # the lower one becomes the best point
    ...         return state
    >>> run = dy.simulate(Downhill(dy.Problem("(x - 3)^2")), [0], until=4)
    >>> run.x, run.nfev
    (array([3.]), 9)
    """

    def __init__(self, problem: Problem, state: SearchState, budget: Budget = UNLIMITED) -> None:
        self.problem = problem
        self.x: Array = state.x
        self.fun: float = state.fun
        self.nfev: int = state.nfev
        self.undefined: int = state.undefined
        self.records: Log[tuple[int, float]] = state.records
        self._key = state.seed, state.steps + state.begun  # the step before the first has the number 0
        self._budget = budget

    @cached_property
    def rng(self) -> np.random.Generator:
        return np.random.default_rng(self._key)

    @property
    def deadline(self) -> float:
        """The reading of `time.monotonic` at which the run's time is up."""
        return self._budget.deadline

    def allows(self, x: Array) -> bool:
        """Whether `x` keeps to the bounds and constraints."""
        problem = self.problem
        if not ((problem.lower <= x) & (x <= problem.upper)).all():
            return False
        return not problem.constraints or problem.violation(x) == 0

    def value(self, x: Array) -> float:
        """The objective at one point."""
        if self.problem.is_black_box:
            return self.keep(x, self.observe(x))
        self.spend()
        function, params = self.problem.function, self.problem.params.vector
        (value,) = function.values.kernel.point(x.tolist(), params.tolist())
        return self.keep(x, function.value(x, params) if math.isnan(value) else value)

    def values(self, points: Array) -> Array:
        """The objective at each row, in one pass where it is a formula."""
        if self.problem.is_black_box or not 0 < len(points) <= self._budget.nfev - self.nfev:
            return np.array([self.value(point) for point in points])
        self.spend(len(points))
        values: Array = self.problem.value(points)
        undefined = np.isnan(values)
        self.undefined += int(undefined.sum())
        values[undefined] = math.inf
        self.keep(points[values.argmin()], float(values.min()))
        return values

    def gradient(self, x: Array) -> Array:
        """A formula's gradient at a point whose value has been counted."""
        function, params = self.problem.function, self.problem.params.vector
        slopes = function.slopes.kernel.point(x.tolist(), params.tolist())
        return function.gradient(x, params) if math.isnan(sum(slopes)) else np.array(slopes, dtype=float)

    def observe(self, x: Array) -> float:
        """One call of a black box. It does not compete for the best point."""
        self.spend()
        black_box: Callable[..., Any] = self.problem._source
        try:
            result = black_box(x.copy(), self.rng) if self.problem.noisy else black_box(x.copy())
        except Exception as error:
            raise self._fault(f"raised {type(error).__name__}: {error}", x) from error
        value = float(result) if isinstance(result, float) else self._number(result, x)
        if math.isnan(value):
            raise self._fault("returned NaN", x, "To bar a point and go on, return inf.")
        return value

    def spend(self, evaluations: int = 1) -> None:
        """Count evaluations that are about to be made, if the budget has room for them."""
        if self.nfev + evaluations > self._budget.nfev:
            raise Halt(OUT_OF_EVALUATIONS)
        if self.nfev and time.monotonic() > self._budget.deadline:
            raise Halt(OUT_OF_TIME)
        self.nfev += evaluations

    def keep(self, x: Array, value: float) -> float:
        """Let a value compete for the best point, and return it."""
        if value < self.fun:
            if value == -math.inf:
                raise Halt(Ending(Reason.UNBOUNDED, f"The objective falls to -inf at {describe(x)}."))
            self.hold(x.copy(), value)
        elif math.isnan(value):
            self.undefined += 1
            return math.inf
        return value

    def hold(self, x: Array, value: float) -> None:
        """Make this the best point, even if a lower value has been seen."""
        if value != self.fun:
            self.records = self.records.plus((self.nfev, value))
        self.x, self.fun = x, value

    def _number(self, result: Any, x: Array) -> float:
        try:
            return checks.array("result", result, finite=False).item()
        except ValueError:
            if self.nfev == 1:
                raise InputError(f"The objective must return one number, not {result!r:.60}.") from None
            raise self._fault(f"returned {result!r:.60}, which is not one number,", x) from None

    def _fault(self, event: str, x: Array, advice: str = "") -> Halt:
        kept = "The best point so far is kept." if self.fun < math.inf else ""
        cause = f"The objective {event} at evaluation {self.nfev}, x = {describe(x)}."
        return Halt(Ending(Reason.OBJECTIVE_FAILED, cause).noting(kept, advice))
