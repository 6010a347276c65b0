"""What every route through `minimize` is given, and what it gives back."""

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynopt.core.checks import Array, entropy
from dynopt.core.endings import INTERRUPTED, OUT_OF_TIME, Ending, Halt, Reason
from dynopt.problems.problem import Problem
from dynopt.systems.search.evaluator import Budget, Evaluator
from dynopt.systems.search.state import SearchState
from dynopt.systems.stepper import NO_TIME

DEFAULT_TOL = 1e-6
UNBOUNDED = Ending(Reason.UNBOUNDED, "The objective may be unbounded: it improves as the point runs away.")
NO_PROOF = "Nothing is proved about the global optimum"


@dataclass(frozen=True)
class Task:
    """The settings of one call. `given_tol` is None when the user left it to the method."""

    given_tol: float | None
    feasibility_tol: float
    deadline: float
    max_nfev: float
    rng: np.random.Generator

    @property
    def tol(self) -> float:
        return self.given_tol or DEFAULT_TOL

    @property
    def seconds_left(self) -> float | None:
        return None if self.deadline == math.inf else max(self.deadline - time.monotonic(), NO_TIME)

    def allowed_gap(self, value: float) -> float:
        return self.tol * max(1, abs(value))

    def evaluator(self, problem: Problem, x: Array, kind: type[Evaluator] = Evaluator) -> Evaluator:
        """Counted access to the objective within the budgets, for work outside any search."""
        state = SearchState(system=None, points=x[None], x=x, seed=entropy(self.rng))  # type: ignore[arg-type]
        return kind(problem, state, Budget(self.max_nfev, self.deadline))

    def check_time(self) -> None:
        if time.monotonic() > self.deadline:
            raise Halt(OUT_OF_TIME)


@dataclass(frozen=True)
class Solution:
    """`details` become further keys of the result."""

    x: Array
    fun: float
    ending: Ending
    nfev: int
    nit: int
    lower_bound: float = -math.inf
    details: Mapping[str, Any] = field(default_factory=dict)

    @property
    def stopped_early(self) -> bool:
        return self.ending.reason in (Reason.TIME_LIMIT, Reason.INTERRUPTED)


def ending_of(stop: Halt | KeyboardInterrupt) -> Ending:
    return stop.ending if isinstance(stop, Halt) else INTERRUPTED
