"""Basins of attraction: which start leads where."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.attractors.capture import traps_around
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, Reason, Status, statuses, tally
from dynopt.core.errors import InputError, listing
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.engines.diagnosis import largest
from dynopt.engines.dispatch import Workers
from dynopt.engines.many import run_many
from dynopt.engines.settings import ATOL, RTOL, RunOptions, Settings, settings_for
from dynopt.numerics.clusters import gather
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.spectrum import growth
from dynopt.systems import boxes
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.search.base import Search
from dynopt.systems.stepper import run_each

NO_ATTRACTOR = -1
_SCOUTS = 1024
_MOST_TRAPS = 200
_STEPS_TO_SETTLE = 20_000


@stored("basins")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Basins(Result):
    """Where each start of a grid ends. Entry `[i, j]` belongs to the start at `grid[0][i]`, `grid[1][j]`.

    Attributes:
        axes, grid: the names of the states that vary, and their values.
        labels: the index of the attractor reached, or −1 where none was.
        status: how each run ended. A run that converged with the label −1 rests on no attractor.
        attractors: the positions of each attractor, `(K, points, n)`, the lowest objective first.
        values: the problem's objective at the best point of each. None without a problem.
        fractions: the share of all starts that reach each.
        origin: the whole first state, in which the grid replaces the axes.
    """

    system: System
    axes: tuple[str, ...]
    grid: tuple[Array, ...]
    labels: Any
    status: Any
    attractors: Array
    values: Array | None
    fractions: Array
    origin: Array
    engine: str

    @property
    def starts(self) -> Array:
        """The first positions, `(*labels.shape, points, n)`."""
        indices = [boxes.coordinate_names(self.system).index(name) for name in self.axes]
        states = _grid_states(self.origin, indices, self.grid)[:, : math.prod(self.system.shape)]
        return states.reshape(*self.labels.shape, *self.system.shape)

    @property
    def counts(self) -> dict[Status, int]:
        """How many runs ended with each status that occurs."""
        return tally(self.status)

    def summary(self) -> dict[str, Any]:
        columns = {"label": range(len(self.fractions)), "points": self.attractors, "fraction": self.fractions}
        table = text_table(columns | ({} if self.values is None else {"value": self.values}), most=12)
        size = " × ".join(f"{len(values)} {name}" for name, values in zip(self.axes, self.grid, strict=True))
        return {"grid": size, "counts": self.counts, "attractors": table, "engine": self.engine}

    def table(self) -> dict[str, Any]:
        mesh = np.meshgrid(*self.grid, indexing="ij")
        places = {f"start {name}": values.ravel() for name, values in zip(self.axes, mesh, strict=True)}
        return places | {"label": self.labels.ravel(), "status": self.status.ravel()}


def basins(
    system: System,
    box: Any = None,
    resolution: Any = None,
    *,
    axes: Any = None,
    start: Any = None,
    until: float | None = None,
    params: Mapping[Any, float] | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    max_steps: int | None = None,
    seed: Any = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Basins:
    """Run from a grid of starts over two coordinates, and find the equilibria that attract them.

    Args:
        box: ranges by name, or a pair for each variable. By default, the bounds.
        resolution: the starts along each axis, or a pair of counts. By default 200, or 25 for a search.
        axes: the two states to vary. By default those that `box` names, or else the first two positions.
        start: the positions from which the other coordinates come. By default, the middle of their ranges.
        until: the longest that a run may go on. One stops earlier where it is proved to be captured.

    The other options are those of `ensemble`.
    """
    system = as_system(system, params)
    given = boxes.ranges(system, box)
    indices = _axes(system, given, axes, named=isinstance(box, Mapping))
    counts = _counts(resolution, len(indices), 200 if isinstance(system, Dynamics) else 25)
    grid = tuple(
        np.linspace(*boxes.range_of(system, given, i), k) for i, k in zip(indices, counts, strict=True)
    )
    origin = _origin(system, given, start)
    limits.enforce("Entries of the states", math.prod(counts) * len(origin), limits.ARRAY_ENTRIES)
    states = _grid_states(origin, indices, grid)
    span = max(np.ptp(values) for values in grid) or 1.0
    workers = Workers(threads, executor, progress)

    if isinstance(system, Dynamics):
        steps = _STEPS_TO_SETTLE if max_steps is None and until is None and system.continuous else max_steps
        settings = settings_for(
            system.core, RunOptions(until=until, rtol=rtol, atol=atol, engine=engine, max_steps=steps)
        )
        labels, codes, places = _of_dynamics(system, states, settings, span, workers)
        engine = settings.engine
    else:
        assert isinstance(system, Search)
        labels, codes, places = _of_searches(
            system, states, RunOptions(until=until, seed=seed, max_steps=max_steps), span, workers
        )
        engine = "search"

    attractors = positions_in(system, places)
    shares = np.bincount(labels[labels >= 0], minlength=len(places)) / len(labels)
    values = _values(system, attractors)
    ties = np.round(places.T[::-1] / span, 6)
    order = np.lexsort(
        (*ties, -shares if values is None else np.round(values / (np.abs(values).max(initial=0) + 1), 12))
    )
    order = order[shares[order] > 0]
    renumbered = np.full(len(places) + 1, NO_ATTRACTOR)
    renumbered[order] = np.arange(len(order))
    return Basins(
        system=system,
        axes=tuple(boxes.coordinate_names(system)[index] for index in indices),
        grid=tuple(map(checks.frozen, grid)),
        labels=renumbered[labels].reshape(counts),
        status=statuses(codes).reshape(counts),
        attractors=attractors[order],
        values=None if values is None else values[order],
        fractions=shares[order],
        origin=origin,
        engine=engine,
    )


def _axes(system: System, given: Mapping[int, Any], axes: Any, *, named: bool) -> list[int]:
    positions = math.prod(system.shape) if isinstance(system, Dynamics) else system.shape[1]
    if axes is None:
        first = list(given) if named else []
        return list(dict.fromkeys([*first, *range(positions)]))[:2]
    names, chosen = boxes.coordinate_names(system), []
    for axis in [axes] if isinstance(axes, str) or not isinstance(axes, Iterable) else axes:
        is_index = isinstance(axis, int | np.integer) and 0 <= axis < len(names)
        chosen += [int(axis)] if is_index else boxes.coordinates(system, axis, "axes")
    if len(set(chosen)) != len(chosen) or len(chosen) not in (1, 2):
        raise InputError(f"axes must name one or two different states among {listing(names)}.")
    return chosen


def _counts(resolution: Any, dimension: int, default: int) -> tuple[int, ...]:
    several = isinstance(resolution, list | tuple) or (isinstance(resolution, np.ndarray) and resolution.ndim)
    asked = resolution if several else [default if resolution is None else resolution] * dimension
    if len(asked) != dimension:
        raise InputError(f"resolution must be one count, or one for each of the {dimension} axes.")
    counts = tuple(checks.count("resolution", count, 2) for count in asked)
    limits.enforce("Starts in a grid of this resolution", math.prod(counts), limits.RUNS)
    return counts


def _origin(system: System, given: Mapping[int, tuple[float, float]], start: Any) -> Array:
    if isinstance(system, Search):
        if start is not None:
            return system.start_point(start)
        return np.array([np.mean(boxes.range_of(system, given, i)) for i in range(system.shape[1])])
    assert isinstance(system, Dynamics)
    if start is not None:
        return system.states_from(system.positions(start)[None])[0]
    middle = boxes.central_point(system.region)
    origin = system.states_from(np.tile(middle, (1, system.shape[0], 1)))[0]
    origin[list(given)] = [np.mean(pair) for pair in given.values()]
    return origin


def _grid_states(origin: Array, indices: list[int], grid: tuple[Array, ...]) -> Array:
    states = np.tile(origin, (math.prod(map(len, grid)), 1))
    for index, values in zip(indices, np.meshgrid(*grid, indexing="ij"), strict=True):
        states[:, index] = values.ravel()
    return states


def _of_dynamics(
    system: Dynamics, states: Array, settings: Settings, span: float, workers: Workers
) -> tuple[Any, Any, Array]:
    """Scouts find the attractors. The other runs then stop as soon as they enter the trap around one."""
    labels, codes = np.full(len(states), NO_ATTRACTOR), np.zeros(len(states), dtype=np.int8)
    places, traps, visited = np.empty((0, system.size)), None, set[int]()
    scouts = np.zeros(len(states), dtype=bool)
    scouts[(np.arange(_SCOUTS) * (math.sqrt(5) - 1) / 2 % 1 * len(states)).astype(int)] = True
    for rows in map(np.flatnonzero, (scouts, ~scouts)):
        if not len(rows):
            break
        ends, complete = run_many(system.core, states[rows], system.params.vector, settings, workers, traps)
        if not complete:
            raise KeyboardInterrupt
        captured, settled = ends.ending == Reason.CAPTURED.code, ends.ending == Reason.AT_REST.code
        codes[rows], labels[rows[captured]] = STATUS_CODES[ends.ending], ends.marks[captured]
        extent = np.abs(ends.states[settled]).max(initial=0)
        tolerance = max(1e-5 * span, 100 * (settings.atol + settings.rtol * min(extent, 1e4 * span)))
        labels[rows[settled]], places = gather(ends.states[settled], places, tolerance)
        if traps is None and len(places) <= _MOST_TRAPS:
            traps = traps_around(system, places)
        arrived = (labels[rows] >= 0) & (largest(ends.states - states[rows]) > tolerance)
        visited.update(np.unique(labels[rows[arrived]]).tolist())
    # Only starts exactly on a separatrix rest on an unstable equilibrium, or a neutral one that none reach.
    signs = _growth_signs(system, places)
    attracts = (signs < 0) | ((signs == 0) & np.isin(np.arange(len(places)), list(visited)))
    labels[np.isin(labels, np.flatnonzero(~attracts))] = NO_ATTRACTOR
    return labels, codes, places


def _growth_signs(system: Dynamics, places: Array) -> Any:
    """1 for each equilibrium that is clearly unstable, −1 for each that is clearly stable, and else 0."""
    signs = np.zeros(len(places))
    if system.core.autonomous and system.size <= LARGEST_DENSE:
        matrices = system.function.jacobian(places, system.params.vector)
        sound = np.isfinite(matrices).all(axis=(1, 2))
        rates = growth(np.linalg.eigvals(matrices[sound]), system.continuous).max(axis=1)
        clear = np.abs(rates) > 1e-5 * np.abs(matrices[sound]).max(axis=(1, 2)) + 1e-12
        signs[sound] = np.sign(rates) * clear
    return signs


def _of_searches(
    system: Search[Any], states: Array, options: RunOptions, span: float, workers: Workers
) -> tuple[Any, Any, Array]:
    assert system.problem is not None
    labels, codes = np.full(len(states), NO_ATTRACTOR), np.full(len(states), Status.LEFT_DOMAIN.code)
    allowed = system.problem.violation(states) == 0
    if not system.problem.is_black_box and not system.problem.random:
        allowed &= np.isfinite(system.problem.value(states))
    runs = [run for run in run_each([(system, state) for state in states[allowed]], options, workers) if run]
    if len(runs) < np.count_nonzero(allowed):
        raise KeyboardInterrupt
    codes[allowed] = [run.status.code for run in runs]
    ends = np.array([run.x for run in runs if run.status == Status.CONVERGED]).reshape(-1, system.shape[1])
    labels[codes == Status.CONVERGED.code], places = gather(ends, ends[:0], 2e-3 * span)
    return labels, codes, np.tile(places, system.shape[0])


def _values(system: System, attractors: Array) -> Array | None:
    if system.problem is None or system.problem.noisy:
        return None
    return (
        system.problem.value(attractors.reshape(-1, system.shape[1]))
        .reshape(attractors.shape[:2])
        .min(axis=1)
    )
