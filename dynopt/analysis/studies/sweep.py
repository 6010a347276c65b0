"""One start, run at every point of a grid of parameter values."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.analysis.studies import outcomes
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Reason, tally
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.core.types import ParameterValues, Pool, Positions, Seed
from dynopt.engines.dispatch import Workers
from dynopt.engines.settings import ATOL, RTOL, RunOptions
from dynopt.formula import graph
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.stepper import first_state
from dynopt.systems.ranges import parameter_rows, value_lists, with_settings
from dynopt.systems.results import Trajectory
from dynopt.systems.stepper import run_each

_STILL_MOVING = (Reason.UNTIL, Reason.MAX_STEPS, Reason.MAX_NFEV, Reason.TIME_LIMIT, Reason.PERIODIC)


@stored("sweep")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Result):
    """The end of a run for each combination of values. Entry `[i, j]` belongs to `grid[0][i]`, `grid[1][j]`.

    Attributes:
        system: what was run.
        names, grid: the parameters that vary, and their values.
        points: the final positions, `(*status.shape, points, n)`. A run with fewer points is padded with NaN.
        states: the whole final states of a flow or map without noise. None for any other system.
        status, reason, t, nfev: how each run ended and why, at which time or step, and at what cost.
        x, fun: the best final point, and the problem's objective there. `fun` is None without a problem.
        settling_time: from when on the positions stay in the band round their rest. NaN if they do not, or if
            Ctrl-C came while they were being timed.
        rate: the predicted rate of convergence to the equilibrium at the end. NaN where there is none.
        finished: False for a run that Ctrl-C cut short. Its figures are NaN, and it is "unsettled".
        engine: what ran them.

    >>> import dynopt as dy
    >>> logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": None})
    >>> swept = dy.sweep(logistic, [0.3], over={"r": [2.5, 3.2]}, until=500)
    >>> swept.points[0].round(3).tolist(), sorted(set(swept.recurring[1].ravel().round(3).tolist()))
    ([[0.6]], [0.513, 0.799])
    """

    system: System
    names: tuple[str, ...]
    grid: tuple[Array, ...]
    points: Array
    status: Any
    t: Array
    x: Array
    fun: Array | None
    settling_time: Array
    rate: Array
    finished: Any
    engine: str
    reason: Any = None
    nfev: Any = None
    states: Array | None = None

    @property
    def complete(self) -> bool:
        """Whether every run was finished."""
        return bool(self.finished.all())

    @property
    def spread(self) -> Array:
        """How far apart the final points of each run are, in the coordinate where they differ most."""
        widths = np.fmax.reduce(self.points, axis=-2) - np.fmin.reduce(self.points, axis=-2)
        return np.array(widths.max(axis=-1))

    @cached_property
    def recurring(self) -> Array:
        """Positions on the cycle or chaotic set of each run that has one, `(*status.shape, 64, points, n)`.

        The end of such a run is only one of its phases. These come from running on a little, and are NaN
        for a run that rests, drifts or fails.
        """
        found = np.full((self.status.size, outcomes.ONWARD, *self.points.shape[-2:]), np.nan)
        if has_equations(self.system) and self.states is not None:
            moving = np.isin(self.reason, _STILL_MOVING) & ~(self.rate > 0)
            params = parameter_rows(self.system, self.names, _combinations(self.grid)[moving.ravel()])
            found[moving.ravel()] = outcomes.onward_positions(
                self.system, self.states[moving], params, self.t[moving], self.nfev[moving], self.engine
            )
        return np.asarray(checks.frozen(found.reshape(self.status.shape + found.shape[1:])))

    def summary(self) -> dict[str, Any]:
        size = " × ".join(f"{len(values)} {name}" for name, values in zip(self.names, self.grid, strict=True))
        done = self.status[self.finished]
        counts = tally(done)
        cut = None if self.complete else f"after {done.size:,} of {self.status.size:,} runs"
        runs = text_table(self.table(), most=12)
        return {"grid": size, "counts": counts, "interrupted": cut, "runs": runs, "engine": self.engine}

    def table(self) -> dict[str, Any]:
        figures = {"status": self.status, "t": self.t, "fun": self.fun}
        figures |= {"settling_time": self.settling_time, "rate": self.rate}
        figures["finished"] = None if self.complete else self.finished
        columns = {}
        for name, values in zip(self.names, np.meshgrid(*self.grid, indexing="ij"), strict=True):
            columns[f"{name} (parameter)" if name in figures else name] = values.ravel()
        positions = self.points.reshape(self.status.size, -1).T
        for name, values in zip(coordinate_names(self.system), positions, strict=False):
            columns[f"{name} (state)" if name in figures or name in columns else name] = values
        return columns | {name: values.ravel() for name, values in figures.items() if values is not None}


def sweep(
    system: System,
    start: Positions | Trajectory | None = None,
    over: Mapping[Any, ArrayLike] | None = None,
    until: float | str | None = None,
    *,
    band: float | None = 0.02,
    params: ParameterValues | None = None,
    velocity: ArrayLike | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    executor: Pool | None = None,
    progress: bool | None = None,
    max_dt: float | None = None,
    dt: float | None = None,
) -> Sweep:
    """Run from `start` at every combination of the values in `over`. Ctrl-C keeps the runs that are finished.

    Args:
        system: any system. One with noise gets one run at each point, with draws of its own, and no rate.
        start: as in `simulate`, the same for every run.
        over: name to values, for any parameters of the problem, the landscape or the method.
        until: a duration, or a condition such as "x < 0". `t` is then each run's time of arrival.
        band: a run has settled once each position stays this near to its rest, as a share of its way from
            the start. Timing that takes a second pass over the runs, which None leaves out.
        params: values for the parameters that do not vary.
        velocity, rtol, atol, engine, max_steps, max_nfev, time_limit, seed: as in `ensemble`.
        threads, executor, progress, max_dt, dt: likewise.

    Returns:
        The end, the rate of convergence and the settling time of each run, with an axis for each parameter.

    Notes:
        For a flow or map the runs are one ensemble, and nothing is derived or compiled again. Each run is
        looked at whenever its time has grown by 2%, so a settling time may be that much late. It may be early
        if the looks miss a last brief swing out of the band.

    >>> import dynopt as dy
    >>> swept = dy.sweep(dy.gradient_descent("x^2", step=0.1), [1], over={"step": [0.25, 1.5]})
    >>> swept.status.tolist(), swept.rate.round(3).tolist()
    (['converged', 'diverged'], [0.693, nan])
    """
    system = as_system(system, params, noisy=True)
    band = None if band is None else checks.positive("band", band)
    system = with_settings(system, over)
    grid = value_lists(system, over, noisy=True)
    shape = tuple(map(len, grid.values()))
    limits.enforce("Entries of the states", math.prod(shape + system.shape), limits.ARRAY_ENTRIES)
    if any(math.isnan(system.params[name]) for name in grid):
        system = system.with_params({name: values[0] for name, values in grid.items()})
    values = _combinations(tuple(grid.values()))
    options = RunOptions(
        until=until,
        rtol=rtol,
        atol=atol,
        seed=seed,
        engine=engine,
        velocity=velocity,
        max_steps=max_steps,
        max_nfev=max_nfev,
        time_limit=time_limit,
        max_dt=max_dt,
        dt=dt,
    )
    workers = Workers(threads, executor, progress)

    if has_equations(system) and not system.is_noisy_over(grid):
        found, engine = _in_lanes(system, start, parameter_rows(system, grid, values), options, band, workers)
    else:
        systems = [system.with_params(dict(zip(grid, row, strict=True))) for row in values]
        widest = max(systems, key=lambda other: other.shape)  # a parameter may set the number of points
        system = system if widest.shape == system.shape else widest
        runs = run_each([(other, start) for other in systems], options, workers)
        found = outcomes.of_single_runs(runs, system.shape, band)
        engine = next((run.engine for run in runs if run and has_equations(system)), "search")
    figures: dict[str, Any] = {
        name: flat.reshape(shape + flat.shape[1:]) for name, flat in vars(found).items() if flat is not None
    }
    if system.problem is None:
        figures["fun"] = None
    return Sweep(system=system, names=tuple(grid), grid=tuple(grid.values()), engine=engine, **figures)


def _combinations(grid: tuple[Array, ...]) -> Array:
    """A row of values for each run, with the last parameter changing fastest."""
    return np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, len(grid))


def _in_lanes(
    system: Dynamics, start: Any, params: Array, options: RunOptions, band: float | None, workers: Workers
) -> tuple[outcomes.Outcomes, str]:
    """The runs of a flow or map as one ensemble, and the engine that made them."""
    plan = system.stepper(options).plan(0.0, None, alone=False)
    if plan.direction < 0:
        raise InputError("until must be positive: a sweep's rates and settling times speak of forward time.")
    state, began = first_state(system, start, options.velocity)
    if began and plan.core.time in graph.walk([*plan.core.outputs, *(e.condition for e in plan.core.events)]):
        raise InputError(
            f"start cannot be a run, since {system.name} depends on time and a sweep begins at t = 0.",
            advice="Pass its points.",
        )
    limits.enforce("Entries of the states", len(params) * system.size, limits.ARRAY_ENTRIES)
    starts = np.repeat(state, len(params), axis=0)
    if system.starts and options.velocity is None and not isinstance(start, Trajectory):
        starts = system.states_from(positions_in(system, starts), params=params)
    stopping = system.replaced(core=plan.core)  # with any condition that `until` holds
    settings = replace(plan.settings, keeps_events=False)
    return outcomes.of_lanes(stopping, starts, params, settings, band, workers), settings.engine
