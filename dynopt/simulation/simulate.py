"""One run of any system."""

from collections.abc import Mapping
from typing import Any

from dynopt.engines.settings import ATOL, ESCAPE, RTOL, RunOptions
from dynopt.systems.base import System, as_system
from dynopt.systems.results import Trajectory


def simulate(
    system: System,
    start: Any = None,
    until: float | None = None,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    seed: Any = None,
    params: Mapping[Any, float] | None = None,
    engine: str = "auto",
    method: Any = None,
    velocity: Any = None,
    t_eval: Any = None,
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    escape: float = ESCAPE,
) -> Trajectory:
    """Run a system from `start`. Bad input raises an InputError; a run that goes wrong returns its status.

    Args:
        start: positions `(points, n)`, or an earlier run to go on from. A search over a box needs none.
        until: how long to run, in time or steps. None runs until the system settles, within a budget.
        rtol, atol: the error allowed in each step of a flow. They also set how near to rest "converged" is.
        seed: fixes the random draws of a search.
        params: parameter values for this run.
        engine: "compiled", "numpy" or "scipy". "auto" takes the fastest that is installed.
        method: a method of `solve_ivp`. By default an explicit one runs, and a stiff one where it must.
        velocity: the first velocities, shaped like `start`. They are zero by default.
        t_eval: the times at which to report the state, in place of the engine's own steps.
        max_steps, max_nfev, time_limit: budgets, in steps, evaluations and seconds.
        escape: a run has diverged once it is this many times as large as its start, or as 1.
    """
    options = RunOptions(
        until=until,
        rtol=rtol,
        atol=atol,
        seed=seed,
        engine=engine,
        method=method,
        velocity=velocity,
        t_eval=t_eval,
        max_steps=max_steps,
        max_nfev=max_nfev,
        time_limit=time_limit,
        escape=escape,
    )
    return as_system(system, params).stepper(options).run(start)
