"""Many runs of any system."""

from numpy.typing import ArrayLike

from dynopt.core.interrupts import keeping_ctrl_c
from dynopt.core.types import ParameterValues, Pool, Seed
from dynopt.engines.dispatch import Workers
from dynopt.engines.settings import ATOL, ESCAPE, RTOL, RunOptions, Solver
from dynopt.simulation.spelling import refusing_max_step
from dynopt.systems.base import System, as_system
from dynopt.systems.events import Condition, Events
from dynopt.systems.results import Ensemble


@refusing_max_step
@keeping_ctrl_c()
def ensemble(
    system: System,
    starts: ArrayLike,
    until: float | Condition | None = None,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    threads: int | None = None,
    executor: Pool | None = None,
    seed: Seed = None,
    params: ParameterValues | None = None,
    engine: str = "auto",
    method: Solver = None,
    velocity: ArrayLike | None = None,
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    escape: float = ESCAPE,
    progress: bool | None = None,
    events: Events | None = None,
    t0: float | None = None,
    max_dt: float | None = None,
    dt: float | None = None,
) -> Ensemble:
    """Run a system from each of `starts`, `(N, points, n)`. Each run has its own steps and its own status.

    A start at which the equations have no value gets the status "left_domain". Ctrl-C stops all the runs at
    once. For a flow or map, the KeyboardInterrupt then has the Ensemble so far as its `result`.

    Args:
        system: a flow, a map or a search.
        starts: the first positions. For a search over a box it may be the number of runs.
        until: a duration, a condition such as "x < 0" at which each run stops, or None for runs that settle.
        threads: how many the compiled engine uses; by default, one a core. Results do not depend on it.
        executor: a `concurrent.futures` executor or a Dask client, to run the pieces elsewhere.
        progress: whether to show a bar. By default one appears after two seconds, in a terminal or notebook.
        rtol, atol, seed, params, engine, method, velocity: as for `simulate`.
        max_steps, max_nfev, escape, events, t0, max_dt, dt: likewise, for each run.
        time_limit: the budget in seconds of all the runs of a flow or map together, or of each of a search.

    Returns:
        The Ensemble, which holds the end of each run. With noise it is a NoisyEnsemble.

    >>> import dynopt as dy
    >>> falls = dy.ensemble(dy.Flow({"x": "v", "v": "-2"}), [[1, 0], [4, 0], [9, 0]], until="x < 0")
    >>> falls.t.round(6).tolist()
    [1.0, 2.0, 3.0]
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
        events=events,
        t0=t0,
        max_dt=max_dt,
        dt=dt,
    )
    stepper = as_system(system, params, noisy=True).stepper(options)
    return stepper.ensemble(starts, Workers(threads, executor, progress))
