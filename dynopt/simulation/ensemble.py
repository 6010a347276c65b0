"""Many runs of any system."""

from collections.abc import Mapping
from typing import Any

from dynopt.engines.dispatch import Workers
from dynopt.engines.settings import ATOL, ESCAPE, RTOL, RunOptions
from dynopt.systems.base import System, as_system
from dynopt.systems.results import Ensemble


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
    options = RunOptions(
        until=until,
        rtol=rtol,
        atol=atol,
        seed=seed,
        engine=engine,
        method=method,
        velocity=velocity,
        max_steps=max_steps,
        max_nfev=max_nfev,
        time_limit=time_limit,
        escape=escape,
    )
    return as_system(system, params).stepper(options).ensemble(starts, Workers(threads, executor, progress))
