"""What runs a system. `simulate`, `ensemble` and the analyses reach every system through its stepper."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import Any, Generic, TypeVar

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.endings import reasons, statuses
from dynopt.core.errors import InputError
from dynopt.engines.dispatch import Workers, dispatch
from dynopt.engines.settings import RunOptions
from dynopt.systems.base import System
from dynopt.systems.results import Ensemble, Trajectory

Stepped = TypeVar("Stepped", bound=System)


class Stepper(ABC, Generic[Stepped]):
    """A system with the options of one call. A new kind of system writes `run`, and gets the rest."""

    def __init__(self, system: Stepped, options: RunOptions) -> None:
        self.system = system
        self.options = options

    @abstractmethod
    def run(self, start: Any) -> Trajectory:
        """One run from `start`, as the user gave it."""

    def ensemble(self, starts: Any, workers: Workers) -> Ensemble:
        """A run from each start, one after another. `starts` may be a number of runs that need no start."""
        if np.isscalar(starts):
            limits.enforce("Runs", count := checks.count("starts", starts), limits.RUNS)
            given: Any = [None] * count
        else:
            given = checks.array("starts", starts)
        if not len(given):
            raise InputError("starts must hold at least one start.")
        cases = [(self.system, start) for start in given]
        runs = [run for run in run_each(cases, self.options, workers) if run is not None]
        if len(runs) < len(given):
            raise KeyboardInterrupt
        return Ensemble(
            system=self.system,
            starts=np.array([run.path[0] for run in runs]),
            points=np.array([run.points for run in runs]),
            states=np.array([run.states[-1] for run in runs]),
            t=np.array([run.t[-1] for run in runs]),
            status=statuses([run.status.code for run in runs]),
            reason=reasons([run.reason.code for run in runs]),
            nfev=np.array([run.nfev for run in runs]),
            engine=runs[0].engine,
        )


def run_each(
    cases: Sequence[tuple[System, Any]], options: RunOptions, workers: Workers
) -> list[Trajectory | None]:
    """A run for each pair (system, start), with a seed of its own. One that Ctrl-C prevented is None."""
    root = checks.entropy(options.seed)
    runs: dict[int, Trajectory] = {}

    def submit(pool: Executor, part: range) -> Future[Trajectory]:
        system, start = cases[part.start]
        stepper = system.stepper(dataclasses.replace(options, seed=[root, part.start]))
        return pool.submit(stepper.run, start)

    def collect(part: range, run: Trajectory) -> None:
        runs[part.start] = run

    parts = [range(k, k + 1) for k in range(len(cases))]
    # No threads: a user's objective need not be safe in one, and Ctrl-C would not reach it there.
    dispatch(
        parts,
        submit,
        collect,
        threads=0,
        executor=workers.executor,
        progress=workers.progress,
        cancel=[False],
    )
    return [runs.get(k) for k in range(len(cases))]
