"""Many runs of any system."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Status, statuses
from dynopt.core.errors import InputError
from dynopt.engines.dispatch import dispatch, thread_count
from dynopt.engines.endings import STATUS_CODES
from dynopt.engines.many import run_many
from dynopt.engines.settings import ATOL, ESCAPE, RTOL, settings_for
from dynopt.simulation.simulate import refuse_for_search
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.results import Ensemble, Trajectory
from dynopt.systems.search.base import Search, entropy
from dynopt.systems.search.stepper import run_search


def ensemble(
    system: System,
    starts: Any,
    until: float | None = None,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    threads: int | None = None,
    executor: Any = None,
    seed: Any = None,
    params: Mapping[Any, float] | None = None,
    engine: str = "auto",
    method: Any = None,
    velocity: Any = None,
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    escape: float = ESCAPE,
    progress: bool | None = None,
) -> Ensemble:
    """Run a system from each of `starts`, `(N, points, n)`. Each run has its own steps and its own status.

    A start at which the equations have no value gets the status "left_domain". For a search over a box,
    `starts` may be the number of runs. The options not listed here are those of `simulate`.

    Args:
        threads: how many the compiled engine uses; by default, one a core. Results do not depend on it.
        executor: a `concurrent.futures` executor or a Dask client, to run the pieces elsewhere.
        progress: whether to show a bar. By default one appears after two seconds.
    """
    system = as_system(system, params)
    budgets: dict[str, Any] = {"max_steps": max_steps, "max_nfev": max_nfev, "time_limit": time_limit}
    spread: dict[str, Any] = {"threads": threads, "executor": executor, "progress": progress}
    if isinstance(system, Search):
        refuse_for_search(system, engine, method=method, velocity=velocity)
        return _of_searches(system, starts, until, seed, budgets, spread)
    assert isinstance(system, Dynamics)

    positions = _positions(system, starts)
    settings = settings_for(
        system, until, rtol=rtol, atol=atol, engine=engine, method=method, escape=escape, **budgets
    )
    ends, complete = run_many(system, system.states_from(positions, velocity), settings, **spread)
    if not complete:
        raise KeyboardInterrupt
    return Ensemble(
        system=system,
        starts=positions,
        points=positions_in(system, ends.states),
        states=ends.states,
        t=ends.t,
        status=statuses(STATUS_CODES[ends.ending]),
        nfev=ends.nfev,
        engine=settings.engine,
    )


def run_searches(
    cases: Sequence[tuple[Search[Any], Any]],
    until: Any,
    *,
    seed: Any = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
    **budgets: Any,
) -> list[Trajectory | None]:
    """A run for each pair (search, start), with a seed of its own. One that Ctrl-C prevented is None."""
    thread_count(threads)
    root, runs = entropy(seed), dict[int, Trajectory]()

    def submit(pool: Any, part: range) -> Future[Trajectory]:
        return pool.submit(run_search, *cases[part.start], until, seed=[root, part.start], **budgets)

    def collect(part: range, run: Trajectory) -> None:
        runs[part.start] = run

    parts = [range(k, k + 1) for k in range(len(cases))]
    # No threads: a user's objective need not be safe in one, and Ctrl-C would not reach it there.
    dispatch(parts, submit, collect, threads=0, executor=executor, progress=progress, cancel=[False])
    return [runs.get(k) for k in range(len(cases))]


def _positions(system: System, starts: Any) -> Array:
    given, (points, n) = checks.array("starts", starts), system.shape
    flat = given.ndim in (1, 2) and 1 in system.shape and given.size == len(given) * points * n
    if not (flat or given.shape[1:] == system.shape):
        raise InputError(f"starts must have the shape (N, {points}, {n}), not {given.shape}.")
    limits.enforce("Runs", len(given), limits.RUNS)
    return given.reshape(len(given), points, n).copy()


def _of_searches(
    system: Search[Any], starts: Any, until: Any, seed: Any, budgets: dict[str, Any], spread: dict[str, Any]
) -> Ensemble:
    if np.isscalar(starts):
        limits.enforce("Runs", count := checks.count("starts", starts), limits.RUNS)
        given: Any = [None] * count
    else:
        given = checks.array("starts", starts)
    if not len(given):
        raise InputError("starts must hold at least one start.")
    runs = [
        run
        for run in run_searches([(system, start) for start in given], until, seed=seed, **budgets, **spread)
        if run
    ]
    if len(runs) < len(given):
        raise KeyboardInterrupt
    return Ensemble(
        system=system,
        starts=np.array([run.path[0] for run in runs]),
        points=np.array([run.points for run in runs]),
        states=np.array([run.states[-1] for run in runs]),
        t=np.array([run.t[-1] for run in runs]),
        status=statuses([Status(run.status).code for run in runs]),
        nfev=np.array([run.nfev for run in runs]),
        engine="search",
    )
