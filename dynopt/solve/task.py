"""What every route through `minimize` is given, and what it gives back."""

import math
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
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
    interrupted: threading.Event = field(default_factory=threading.Event)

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

    @contextmanager
    def heeding_ctrl_c(self) -> Iterator[None]:
        """Remember Ctrl-C for `check_time`, since Python drops one that lands in a finalizer."""
        on_main_thread = threading.current_thread() is threading.main_thread()
        if not on_main_thread or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def interrupt(*_: object) -> None:
            self.interrupted.set()
            raise KeyboardInterrupt

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def check_time(self) -> None:
        if self.interrupted.is_set():
            raise Halt(INTERRUPTED)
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
