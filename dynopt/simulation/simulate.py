"""One run of any system."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.driver import Job, drive, first_states
from dynopt.engines.endings import MEANINGS, Ending
from dynopt.engines.settings import ATOL, ESCAPE, RTOL, settings_for
from dynopt.engines.steppers.segment import Log
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.remarks import best_point, refuse_bad_start, remarks
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search
from dynopt.systems.search.stepper import run_search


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
    system = as_system(system, params)
    budgets: dict[str, Any] = {"max_steps": max_steps, "max_nfev": max_nfev, "time_limit": time_limit}
    if isinstance(system, Search):
        refuse_for_search(system, engine, method=method, velocity=velocity, t_eval=t_eval)
        return run_search(system, start, until, seed=seed, **budgets)
    assert isinstance(system, Dynamics)

    state, t = first_state(system, start, velocity)
    times = None if t_eval is None else _times(system, t_eval, t, until)
    until = times[-1] - t if until is None and times is not None else until
    refuse_bad_start(system, state, t)
    settings = settings_for(
        system,
        until,
        alone=True,
        rtol=rtol,
        atol=atol,
        engine=engine,
        method=method,
        escape=escape,
        **budgets,
    )
    job = Job(system.core, settings, state, system.params.vector, t, t + settings.until)
    log = Log(t, first_states(job)[0])
    ends = drive(job, log)
    rows = log.rows()[:, : 1 + system.size]
    rows = rows[np.append(rows[1:, 0] > rows[:-1, 0], True)]  # a late time cannot resolve the smallest steps
    rows = rows if times is None else _resampled(job, rows, times)

    points = positions_in(system, ends.states[0])
    x, fun, violation = best_point(system, points)
    status, message = MEANINGS[Ending(ends.ending[0])]
    message = message.format(when=f"t = {ends.t[0]:.6g}" if system.continuous else f"step {ends.t[0]:,.0f}")
    extent = float(np.abs(ends.states).max())
    return Trajectory(
        system=system,
        t=rows[:, 0],
        states=rows[:, 1:],
        points=points,
        x=x,
        fun=fun,
        violation=violation,
        nfev=int(ends.nfev[0]),
        status=status,
        message=" ".join([message, *remarks(system, status, points, x, violation)]),
        engine=settings.engine,
        resolution=settings.atol + settings.rtol * extent if system.continuous else 1e-14 * extent + 1e-150,
    )


def refuse_for_search(system: System, engine: str, **options: Any) -> None:
    for name, value in {"engine": None if engine == "auto" else engine, **options}.items():
        if value is not None:
            raise InputError(f"{name} is an option of flows and maps, and {system.name} is a search.")


def first_state(system: Dynamics, start: Any, velocity: Any) -> tuple[Array, float]:
    if isinstance(start, Trajectory):
        resumes = (
            type(start.system) is type(system)
            and getattr(start.system, "state_names", ()) == system.state_names
        )
        if resumes and velocity is None:
            return start.states[-1:].copy(), float(start.t[-1])
        start = start.points if start.points.shape == system.shape else np.tile(start.x, (system.shape[0], 1))
    if isinstance(start, Mapping):
        values = checks.by_name("start", start, system.state_names[: math.prod(system.shape)])
        start = checks.array("start", values).reshape(system.shape)
    return system.states_from(system.positions(start)[None], velocity), 0.0


def _times(system: Dynamics, t_eval: Any, first: float, until: Any) -> Array:
    times = checks.array("t_eval", t_eval)
    last = math.inf if until is None else first + checks.positive("until", until)
    if (
        times.ndim != 1
        or not len(times)
        or (np.diff(times) <= 0).any()
        or times[0] < first
        or times[-1] > last
    ):
        raise InputError(f"t_eval must be a list of increasing times from {first:g} to {last:g}.")
    if not system.continuous and (times % 1).any():
        raise InputError("t_eval must hold whole numbers of steps for a map.")
    return times


def _resampled(job: Job, rows: Array, times: Array) -> Array:
    """The states at `times`, each integrated from the step before it, and the last state of the run."""
    times = times[times < rows[-1, 0]]
    chosen = rows[np.searchsorted(rows[:, 0], times, side="right") - 1]
    short = chosen[:, 0] < times
    if short.any():
        remainder = Job(job.core, job.settings, chosen[short, 1:], job.params, chosen[short, 0], times[short])
        ends = drive(remainder)
        chosen[short] = np.column_stack([ends.t, ends.states])
    return np.vstack([chosen, rows[-1]])
