"""One start, run at every point of a grid of parameter values."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import rates_at, rest_near
from dynopt.analysis.local.stability import stability
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, STATUS_CODES, Reason, Status, statuses, tally
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.engines.diagnosis import largest
from dynopt.engines.dispatch import Workers
from dynopt.engines.endings import RUNNING
from dynopt.engines.many import run_many
from dynopt.engines.settings import ATOL, RTOL, RunOptions, Settings, settings_for
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.remarks import best_place, best_point
from dynopt.systems.dynamics.stepper import first_state
from dynopt.systems.ranges import parameter_rows, value_lists
from dynopt.systems.search.base import Search
from dynopt.systems.stepper import run_each

NEAR_REST = 0.05  # a run that ends this near to an equilibrium, relative to its size, is said to end there


@stored("sweep")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sweep(Result):
    """The end of a run for each combination of values. Entry `[i, j]` belongs to `grid[0][i]`, `grid[1][j]`.

    Attributes:
        names, grid: the parameters that vary, and their values.
        points: the final positions, `(*status.shape, points, n)`.
        status, t: how each run ended, and at which time or step.
        x, fun: the best final point, and the problem's objective there. `fun` is None without a problem.
        settling_time: from when on the positions stay in the band round their rest. NaN if they do not, or if
            Ctrl-C came while they were being timed.
        rate: the predicted rate of convergence to the equilibrium at the end. NaN where there is none.
        finished: False for a run that Ctrl-C cut short. Its figures are NaN, and it is "unsettled".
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

    @property
    def complete(self) -> bool:
        """Whether every run was finished."""
        return bool(self.finished.all())

    @property
    def spread(self) -> Array:
        """How far apart the final points of each run are, in the coordinate where they differ most."""
        return np.ptp(self.points, axis=-2).max(axis=-1)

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
    start: Any = None,
    over: Mapping[Any, Any] | None = None,
    until: float | None = None,
    *,
    band: float | None = 0.02,
    params: Mapping[Any, float] | None = None,
    velocity: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    seed: Any = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Sweep:
    """Run from `start` at every combination of the values in `over`. Ctrl-C keeps the runs that are finished.

    Args:
        over: name to values, for any parameters of the problem, the landscape or the method.
        band: a run has settled once it stays this near to its rest, as a share of its way from the start.
            Timing that takes a second pass over the runs, which None leaves out.

    The other options are those of `ensemble`.
    """
    system = as_system(system, params)
    band = None if band is None else checks.positive("band", band)
    system = _with_settings(system, over)
    grid = value_lists(system, over)
    shape = tuple(map(len, grid.values()))
    limits.enforce("Entries of the states", math.prod(shape + system.shape), limits.ARRAY_ENTRIES)
    if any(math.isnan(system.params[name]) for name in grid):
        system = system.with_params({name: values[0] for name, values in grid.items()})
    values = np.stack(np.meshgrid(*grid.values(), indexing="ij"), axis=-1).reshape(-1, len(grid))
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
    )
    workers = Workers(threads, executor, progress)

    found = {name: np.full(len(values), np.nan) for name in ("t", "fun", "settling_time", "rate")}
    found["points"] = np.full((len(values), *system.shape), np.nan)
    found["x"] = found["points"][:, 0].copy()
    found["status"] = statuses(np.full(len(values), Status.UNSETTLED.code))
    found["finished"] = np.zeros(len(values), dtype=bool)
    if not has_equations(system):
        cases = [(system.with_params(dict(zip(grid, row, strict=True))), start) for row in values]
        _fill_from_searches(found, run_each(cases, options, workers), band)
        engine = "search"
    else:
        settings = settings_for(system.core, options)
        (state, began), rows = first_state(system, start, velocity), parameter_rows(system, grid, values)
        if began and not system.core.autonomous:
            raise InputError(
                f"start cannot be a run, since {system.name} depends on time and a sweep begins at t = 0. "
                "Pass its points."
            )
        _fill_from_lanes(found, system, state, rows, settings, band, workers)
        engine = settings.engine
    figures: dict[str, Any] = {name: flat.reshape(shape + flat.shape[1:]) for name, flat in found.items()}
    figures["fun"] = None if system.problem is None else figures["fun"]
    return Sweep(system=system, names=tuple(grid), grid=tuple(grid.values()), engine=engine, **figures)


def _with_settings(system: System, over: Any) -> System:
    """A setting of a search that was left to its default becomes a parameter once it has a value."""
    if isinstance(system, Search) and isinstance(over, Mapping):
        for name in set(system.optional) & (over.keys() - system.params.keys()):
            for value in checks.array(f"over: {name}", over[name]).ravel()[:1]:
                system = replace(system, **{name: value})
    return system


@dataclass(frozen=True, eq=False)
class _Stopwatch:
    """Marks the time since which each run's positions have been within `bands` of its rest."""

    rests: Array
    bands: Array
    width: int

    def patience(self, elapsed: Array) -> Array:
        return 0.02 * elapsed

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        offsets, bands = states - self.rests[numbers], self.bands[numbers]
        marks[:] = np.where(largest(offsets[:, : self.width]) <= bands, np.fmin(marks, t), np.nan)
        return largest(offsets) <= 1e-3 * bands


def _fill_from_lanes(
    found: dict[str, Any],
    system: Dynamics,
    state: Array,
    params: Array,
    settings: Settings,
    band: float | None,
    workers: Workers,
) -> None:
    limits.enforce("Entries of the states", len(params) * system.size, limits.ARRAY_ENTRIES)
    starts, width = np.repeat(state, len(params), axis=0), math.prod(system.shape)
    ends, complete = run_many(system.core, starts, params, settings, workers)
    done = np.flatnonzero(ends.ending != RUNNING)
    status, states, params = statuses(STATUS_CODES[ends.ending[done]]), ends.states[done], params[done]
    found["finished"][done], found["status"][done], found["t"][done] = True, status, ends.t[done]
    found["points"][done] = points = positions_in(system, states)

    with suppress(KeyboardInterrupt):  # the runs are finished, and only figures about them are lost
        found["x"][done], found["fun"][done] = _best_points(system, points, params)
        converged = (status == Status.CONVERGED)[:, None]
        sound = converged | (status == Status.UNSETTLED)[:, None]
        rests = rest_near(system, np.where(sound, states, np.nan), params, NEAR_REST)
        found["rate"][done] = rates = rates_at(system, rests, params)
        # A run that is only passing an equilibrium has not settled there.
        rests = np.where(converged, states, np.where((rates > 0)[:, None], rests, np.nan))
        ways = largest((rests - state)[:, :width])
        if band is None or not complete or np.isnan(ways).all():
            return
        rows = np.flatnonzero(np.isfinite(ways))
        floor = 100 * (settings.atol + settings.rtol * largest(rests[rows]))
        callback = _Stopwatch(rests[rows], np.maximum(band * ways[rows], floor), width)
        again, _ = run_many(system.core, starts[rows], params[rows], settings, workers, callback)
        timed = np.isin(again.ending, (Reason.AT_REST.code, Reason.CAPTURED.code, Reason.UNTIL.code))
        times = np.where(largest(rests[rows] - state) <= floor, 0, again.marks)
        found["settling_time"][done[rows[timed]]] = times[timed]


def _best_points(system: Dynamics, points: Array, params: Array) -> tuple[Array, Any]:
    """As `best_point`, for each run with its own parameters."""
    problem, (count, each, n) = system.problem, points.shape
    if problem is None or not count:
        return points[:, 0], np.nan
    own = params[:, [list(system.params).index(name) for name in problem.params]]
    if problem.constraints and np.ptp(own, axis=0).any():
        systems = (system.with_params(dict(zip(problem.params, row, strict=True))) for row in own)
        best = [best_point(other, ends) for other, ends in zip(systems, points, strict=True)]
        return np.array([x for x, _, _ in best]), [fun for _, fun, _ in best]
    problem, flat = problem.with_params(dict(zip(problem.params, own[0], strict=True))), points.reshape(-1, n)
    values = problem.function.values(flat, np.repeat(own, each, axis=0), limits=True).reshape(count, each)
    chosen = np.arange(count), best_place(values, problem.violation(flat).reshape(count, each))
    return points[chosen], values[chosen]


def _fill_from_searches(found: dict[str, Any], runs: list[Any], band: float | None) -> None:
    done = {row: run for row, run in enumerate(runs) if run is not None}
    for row, run in done.items():
        found["finished"][row], found["t"][row] = True, run.t[-1]
        for name in ("points", "x", "fun", "status"):
            found[name][row] = getattr(run, name)
        if band is not None and run.status == Status.CONVERGED:
            distances = largest(run.states - run.states[-1])
            outside = np.flatnonzero(distances > band * distances[0])
            found["settling_time"][row] = run.t[outside[-1] + 1 if len(outside) else 0]
    with suppress(KeyboardInterrupt):
        for row, run in done.items():
            if run.status in SOUND:
                found["rate"][row] = stability(run).rate  # None becomes NaN
