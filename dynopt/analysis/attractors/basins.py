"""Basins of attraction: which start leads where."""

import dataclasses
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.attractors.results import Attractor, Kind, slice_note
from dynopt.analysis.attractors.starts import is_invariant, origin_of
from dynopt.analysis.attractors.survey import survey
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Status, statuses, tally
from dynopt.core.errors import InputError, listing
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.core.types import Box, Name, ParameterValues, Pool, Positions, Seed
from dynopt.engines.dispatch import Workers
from dynopt.engines.settings import ATOL, RTOL, RunOptions
from dynopt.numerics.newton import Rows
from dynopt.numerics.scales import rounding
from dynopt.systems import boxes
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.dynamics.base import has_equations

_RESOLUTION = {True: 200, False: 25}  # with equations, whose runs go side by side, and without
_LEVEL = 1e-9  # of the spread of the objectives: attractors that differ by less are ordered by place
_PLACE_DIGITS = 6  # of a scale, so that rounding breaks no tie
_VALUED_STATES = 500  # of a cycle or chaotic set, for its mean objective


@stored("basins")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Basins(Result):
    """Where each start of a grid ends. Entry `[i, j]` belongs to the start at `grid[0][i]`, `grid[1][j]`.

    Attributes:
        axes, grid: the names of the states that vary, and their values.
        labels: the index of the attractor reached, or −1 where none was.
        status: how each run ended. A run that converged with the label −1 rests on no attractor. One
            that reached a cycle, a torus or chaos is "unsettled".
        attractors: the positions of each attractor, `(K, points, n)`, the lowest objective first. For one
            that is no point, they are those of one state on it.
        values: the problem's objective at the best point of each, or its mean over time. None without one.
        fractions: the share of all starts that reach each.
        origin: the whole first state, in which the grid replaces the axes.
        sets: each attractor that is no point as an `Attractor`, and None for a point. It is empty
            if all are points.
        invariant: whether runs never leave the slice that the grid lies in. None if that is the whole space.

    >>> import dynopt as dy
    >>> found = dy.basins(dy.Map({"x": "x - 1.1*(x^3 - x)"}), {"x": (-1.2, 1.2)}, 6)
    >>> found.kinds, found.fractions
    (('cycle', 'cycle'), array([0.5, 0.5]))
    """

    system: System
    axes: tuple[str, ...]
    grid: tuple[Array, ...]
    labels: Rows
    status: Any
    attractors: Array
    values: Array | None
    fractions: Array
    origin: Array
    engine: str
    sets: tuple[Attractor | None, ...] = ()
    invariant: bool | None = None

    @property
    def kinds(self) -> tuple[Kind, ...]:
        """Of each attractor: "point", "cycle", "torus" or "chaos"."""
        sets = self.sets or (None,) * len(self.fractions)
        return tuple("point" if item is None else item.kind for item in sets)

    @property
    def starts(self) -> Array:
        """The first positions, `(*labels.shape, points, n)`."""
        indices = [boxes.coordinate_names(self.system).index(name) for name in self.axes]
        shape = self.system.start_shape
        states = _grid_states(self.origin, indices, self.grid)[:, : math.prod(shape)]
        return states.reshape(*self.labels.shape, *shape)

    @property
    def counts(self) -> dict[Status, int]:
        """How many runs ended with each status that occurs."""
        return tally(self.status)

    def summary(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"label": range(len(self.fractions))}
        if self.sets:
            columns["kind"] = self.kinds
        columns |= {"points": self.attractors, "fraction": self.fractions}
        if self.values is not None:
            columns["value"] = self.values
        size = " × ".join(f"{len(values)} {name}" for name, values in zip(self.axes, self.grid, strict=True))
        return {
            "grid": size,
            "counts": self.counts,
            "attractors": text_table(columns, most=12),
            "engine": self.engine,
            "note": slice_note(self.invariant),
        }

    def table(self) -> dict[str, Any]:
        mesh = np.meshgrid(*self.grid, indexing="ij")
        places = {f"start {name}": values.ravel() for name, values in zip(self.axes, mesh, strict=True)}
        return places | {"label": self.labels.ravel(), "status": self.status.ravel()}


def basins(
    system: System,
    box: Box | None = None,
    resolution: int | Sequence[int] | None = None,
    *,
    axes: Name | int | Sequence[Name | int] | None = None,
    start: Positions | None = None,
    until: float | None = None,
    params: ParameterValues | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    max_steps: int | None = None,
    seed: Seed = None,
    threads: int | None = None,
    executor: Pool | None = None,
    progress: bool | None = None,
) -> Basins:
    """Run from a grid of starts over two coordinates, and find what attracts them.

    Args:
        system: any system. For a flow or map the attractors are those of `attractors`, and else points.
        box: ranges by name, or a pair for each variable. By default, the bounds.
        resolution: the starts along each axis, or a pair of counts. By default 200, or 25 for a search.
        axes: the two states to vary. By default those that `box` names, or else the first two positions.
        start: the positions from which the other coordinates come. By default, the middle of their ranges.
        until: the longest that a run may go on. One stops earlier where an attractor captures it.
        params, rtol, atol, engine, max_steps, seed, threads, executor, progress: as for `ensemble`.

    Returns:
        The attractors, and the label of the one that each start reaches.

    Notes:
        States are named as in `system.state_names`, so `x_a` is a copy of x and `v_x_a` is its velocity. Each
        is measured by its own range in the box, so the labels do not depend on units or origin.

        If no run can leave the slice that the grid lies in, the picture may mislead. Attractors off the slice
        are not seen, and a set that attracts only within the slice gets the label −1. The result says so when
        it is printed or plotted.

    >>> import dynopt as dy
    >>> dy.basins(dy.gradient_flow("(x^2 - 1)^2"), {"x": (-2, 2)}, 5).labels
    array([ 0,  0, -1,  1,  1])
    """
    system = as_system(system, params)
    if until is not None:
        checks.positive("until", until)
    given = boxes.ranges(system, box)
    width = system.size if has_equations(system) else math.prod(system.start_shape)
    indices = _axes(system, given, axes, width, named=isinstance(box, Mapping))
    counts = _counts(resolution, len(indices), _RESOLUTION[has_equations(system)])
    grid = tuple(
        np.linspace(*boxes.range_of(system, given, i), k) for i, k in zip(indices, counts, strict=True)
    )
    origin = origin_of(system, given, start)
    limits.enforce("Entries of the states", math.prod(counts) * len(origin), limits.ARRAY_ENTRIES)
    states = _grid_states(origin, indices, grid)
    options = RunOptions(until=until, rtol=rtol, atol=atol, engine=engine, max_steps=max_steps, seed=seed)
    found = survey(system, states, options, Workers(threads, executor, progress))

    shares = found.shares
    places = np.vstack([found.points, *(item.states[:1] for item in found.sets)])
    values = _values(system, found.points, found.sets)
    ties = np.round(places / found.scale, _PLACE_DIGITS).T[::-1]
    order = np.lexsort((*ties, -shares if values is None else _ranks(values)))
    order = order[shares[order] > 0]
    sets = [None] * len(found.points) + [
        dataclasses.replace(item, fraction=float(share))
        for item, share in zip(found.sets, shares[len(found.points) :], strict=True)
    ]
    return Basins(
        system=system,
        axes=tuple(boxes.coordinate_names(system)[index] for index in indices),
        grid=tuple(map(checks.frozen, grid)),
        labels=found.relabelled(order).reshape(counts),
        status=statuses(found.codes).reshape(counts),
        attractors=positions_in(system, places[order]),
        values=None if values is None else values[order],
        fractions=shares[order],
        origin=origin,
        engine=found.engine,
        sets=tuple(sets[label] for label in order) if (order >= len(found.points)).any() else (),
        invariant=is_invariant(system, states, indices),
    )


def _axes(system: System, given: Iterable[int], axes: Any, width: int, *, named: bool) -> list[int]:
    if axes is None:
        first = [index for index in given if index < width] if named else []
        return list(dict.fromkeys([*first, *range(math.prod(system.start_shape))]))[:2]
    names = boxes.coordinate_names(system)
    chosen: list[int] = []
    for axis in [axes] if isinstance(axes, str) or not isinstance(axes, Iterable) else axes:
        is_index = isinstance(axis, int | np.integer) and 0 <= axis < len(names)
        chosen += [int(axis)] if is_index else boxes.coordinates(system, axis, "axes")
    chosen = [index for index in chosen if index < width]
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


def _grid_states(origin: Array, indices: list[int], grid: tuple[Array, ...]) -> Array:
    states = np.tile(origin, (math.prod(map(len, grid)), 1))
    for index, values in zip(indices, np.meshgrid(*grid, indexing="ij"), strict=True):
        states[:, index] = values.ravel()
    return states


def _values(system: System, points: Array, sets: Sequence[Attractor]) -> Array | None:
    problem = system.problem
    if problem is None or problem.noisy:
        return None

    def best(states: Array) -> Array:
        positions = positions_in(system, states)
        values: Array = problem.value(positions.reshape(-1, system.shape[1]))
        least: Array = values.reshape(positions.shape[:2]).min(axis=1)
        return least

    means = [best(item.states[:: 1 + len(item.states) // _VALUED_STATES]).mean() for item in sets]
    return np.append(best(points), means)


def _ranks(values: Array) -> Rows:
    """The rank of each objective. Those that differ by little more than rounding share one."""
    order = np.argsort(values)
    finite = values[np.isfinite(values)]
    slack = _LEVEL * np.ptp(finite) + rounding(finite).max() / np.sqrt(_LEVEL) if len(finite) else 0
    ranks = np.empty(len(values), dtype=int)
    ranks[order] = np.cumsum(np.diff(values[order], prepend=-np.inf) > slack)
    return ranks
