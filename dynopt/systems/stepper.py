"""What runs a system. `simulate`, `ensemble` and the analyses reach every system through its stepper."""

import dataclasses
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Interrupted, Reason, reasons, statuses
from dynopt.core.errors import InputError, listing
from dynopt.engines.dispatch import Workers, dispatch
from dynopt.engines.settings import RunOptions
from dynopt.systems.base import System, positions_in
from dynopt.systems.results import Ensemble, Trajectory

Stepped = TypeVar("Stepped", bound=System)

NO_TIME = 1e-9  # the time limit of a run that begins after its deadline, since a limit must be positive
_TOLERANCES = ("rtol", "atol", "escape")  # analyses pass them to every system, which may ignore them


class Stepper(ABC, Generic[Stepped]):
    """A system with the options of one call. A new kind of system writes `run`, and gets the rest.

    Attributes:
        system: what it runs.
        options: the options of `simulate`, as the user gave them.
        honours: the names of the options that `run` reads. Any other is refused. None refuses nothing.

    >>> import dynopt as dy
    >>> class Halving(dy.Stepper):
    ...     honours = ("until",)
    ...     def run(self, start):
    ...         states = [self.first_positions(start) / 2**k for k in range(self.options.until + 1)]
    ...         return self.trajectory(range(len(states)), states, dy.Ending("until", "The steps are done."))
    >>> class Halves(dy.System):
    ...     variables = ("x",)
    ...     def stepper(self, options):
    ...         return Halving(self, options)
    >>> dy.simulate(Halves(), [8], until=3).x
    array([1.])
    """

    honours: ClassVar[tuple[str, ...] | None] = None

    def __init__(self, system: Stepped, options: RunOptions) -> None:
        self.system = system
        self.options = options
        if self.honours is not None:
            if isinstance(options.until, str):
                raise InputError(f"until is a condition, and {system.name} has no equations to watch it on.")
            for name in _given(options):
                if name not in (*self.honours, *_TOLERANCES, "seed"):
                    raise InputError(
                        f"{name} is an option of flows and maps, and not of {system.name}.",
                        advice=f"Its options are: {listing(self.honours)}.",
                    )

    @abstractmethod
    def run(self, start: Any) -> Trajectory:
        """One run from `start`, as the user gave it.

        On Ctrl-C it may raise `Interrupted` with the run so far, which `simulate` returns.
        """

    def first_positions(self, start: Any) -> Array:
        """`start` as `(points, n)`. It may be given by name, or be an earlier run."""
        return self.system.positions(start.points if isinstance(start, Trajectory) else start)

    def trajectory(self, t: ArrayLike, states: ArrayLike, ending: Ending, nfev: int = 0) -> Trajectory:
        """The result of a run, from its times and the state at each. A state begins with its positions."""
        times, problem = np.array(t, dtype=float), self.system.problem
        rows = np.array(states, dtype=float).reshape(len(times), -1)
        points = positions_in(self.system, rows[-1])
        x, fun, violation = points[0], None, 0.0
        if problem is not None:
            values = problem.value(points)
            best = np.fmin(values, np.inf).argmin()
            x, fun, violation = points[best], float(values[best]), problem.violation(points[best])
        return Trajectory(
            system=self.system,
            t=times,
            states=rows,
            points=points,
            x=x,
            fun=fun,
            violation=violation,
            nfev=nfev,
            ending=ending,
        )

    def ensemble(self, starts: Any, workers: Workers) -> Ensemble:
        """A run from each start, one after another. `starts` may be a number of runs that need no start.

        The time limit is for all of them. A run that Ctrl-C prevented has no positions, which are NaN.
        """
        if np.isscalar(starts):
            limits.enforce("Runs", count := checks.count("starts", starts), limits.RUNS)
            given: Any = [None] * count
        else:
            given = checks.array("starts", starts)
        if not len(given):
            raise InputError("starts must hold at least one start.")
        limit = self.options.time_limit
        deadline = math.inf if limit is None else time.time() + checks.seconds("time_limit", limit)
        runs = run_each([(self.system, start) for start in given], self.options, workers, deadline)
        model = next((run for run in runs if run is not None), None)
        if model is None:
            raise KeyboardInterrupt
        no_points, no_state = np.full_like(model.points, np.nan), np.full_like(model.states[-1], np.nan)
        ends = [Reason.INTERRUPTED if run is None else run.reason for run in runs]
        return Ensemble(
            system=self.system,
            starts=np.array([no_points if run is None else run.path[0] for run in runs]),
            points=np.array([no_points if run is None else run.points for run in runs]),
            states=np.array([no_state if run is None else run.states[-1] for run in runs]),
            t=np.array([0.0 if run is None else run.t[-1] for run in runs]),
            status=statuses([reason.status.code for reason in ends]),
            reason=reasons([reason.code for reason in ends]),
            nfev=np.array([0 if run is None else run.nfev for run in runs]),
            engine=model.engine,
        )


def _given(options: RunOptions) -> list[str]:
    """The options that differ from their defaults."""
    usual = vars(RunOptions())
    return [name for name, value in vars(options).items() if not _same(value, usual[name])]


def _same(value: object, usual: object) -> bool:
    return not isinstance(value, np.ndarray) and bool(value == usual)


def run_each(
    cases: Sequence[tuple[System, Any]], options: RunOptions, workers: Workers, deadline: float = math.inf
) -> list[Trajectory | None]:
    """A run for each pair (system, start), with a seed of its own. One that Ctrl-C prevented is None.

    `deadline` is a reading of `time.time`, which other processes share.
    """
    root = checks.entropy(options.seed)
    runs: dict[int, Trajectory] = {}
    interrupted = False

    def submit(pool: Executor, part: range) -> Future[Trajectory]:
        if interrupted:  # the last run kept what it had, and the others are not to begin
            raise KeyboardInterrupt
        system, start = cases[part.start]
        seeded = dataclasses.replace(options, seed=[root, part.start])
        return pool.submit(_run, system, start, seeded, deadline)

    def collect(part: range, run: Trajectory) -> None:
        nonlocal interrupted
        runs[part.start] = run
        interrupted |= run.reason == Reason.INTERRUPTED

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


def _run(system: System, start: Any, options: RunOptions, deadline: float) -> Trajectory:
    if deadline < math.inf:
        options = dataclasses.replace(options, time_limit=max(deadline - time.time(), NO_TIME))
    return run_until_stopped(system, start, options)


def run_until_stopped(system: System, start: Any, options: RunOptions) -> Trajectory:
    """One run. If Ctrl-C cuts it short, it is what the stepper kept, with the reason "interrupted"."""
    try:
        return system.stepper(options).run(start)
    except Interrupted as stop:
        run: Trajectory = stop.result
        return run
