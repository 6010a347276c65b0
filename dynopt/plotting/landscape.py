"""The background of a plot: the objective as a curve or as contours, and the region that is feasible."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from dynopt.checks import Array
from dynopt.plotting import style
from dynopt.problem import Problem

View = tuple[Array, Array]

_SAMPLES = {1: 1201, 2: 241}  # along each axis, of a curve and of contours
_BLACK_BOX_SECONDS = 1.0
_FORMULA_OPERATIONS = 3e8
_SHADES = LinearSegmentedColormap.from_list("dynopt", ["#A9C4D9", "#DCE7EF", "#FFFFFF"])
_FORBIDDEN = "#B2182B"


def window(region: Problem, points: Any = None) -> View:
    """The lower and upper corner of a view that holds the bounds and `points`, `(..., n)`."""
    n = len(region.variables)
    seen = np.vstack([region.lower, region.upper, np.reshape([] if points is None else points, (-1, n))])
    known = np.abs(seen) < 1e150
    low = np.min(seen, axis=0, where=known, initial=np.inf)
    high = np.max(seen, axis=0, where=known, initial=-np.inf)
    low, high = np.where(known.any(axis=0), low, -2.5), np.where(known.any(axis=0), high, 2.5)
    spread = high - low > 1e-9 * np.maximum(np.abs(low), np.abs(high))
    room = np.where(spread, 0.2 * (high - low), np.maximum(2, 0.1 * np.abs(low)))
    # A side that ends at its bound needs no margin.
    return (
        low - np.where(spread & (low == region.lower), 0, room),
        high + np.where(spread & (high == region.upper), 0, room),
    )


def draw_landscape(
    ax: Axes, problem: Problem, points: Any = None, *, through: Any = None, view: View | None = None
) -> View:
    """Draw the objective over a view that holds `points`, label the axes, and return that view.

    One variable gives a curve and two give contours. With more, the contours are those of the first two,
    on the slice through the point `through`. What the bounds and constraints forbid is shaded.
    """
    view = window(problem, points) if view is None else view
    base = (view[0] + view[1]) / 2 if through is None else np.asarray(through, dtype=float)
    shown = min(len(problem.variables), 2)
    grid, places = section(view, base, [*range(shown)], _resolution(problem, base, shown))
    heights = objective(problem, places).reshape([len(values) for values in grid])
    draw_heights(ax, grid, heights)
    draw_forbidden(ax, problem, view, base)
    style.frame(ax, problem.variables[0], "objective" if shown == 1 else problem.variables[1])
    return view


def section(view: View, base: Array, axes: Sequence[int], count: int) -> tuple[list[Array], Array]:
    """A grid over some coordinates, and its points `(N, n)`, whose other coordinates are those of `base`."""
    count = min(count, int((2e7 / len(base)) ** (1 / len(axes))))
    grid = [np.linspace(view[0][axis], view[1][axis], count) for axis in axes]
    places = np.tile(base, (count ** len(axes), 1))
    for axis, values in zip(axes, np.meshgrid(*grid, indexing="ij"), strict=True):
        places[:, axis] = values.ravel()
    return grid, places


def objective(problem: Problem, points: Array) -> Array:
    """The objective at `(N, n)` points, and NaN where it has no finite value."""
    if not problem.is_black_box:
        return _finite(problem.value(points))
    values, rng = np.full(len(points), np.nan), np.random.default_rng(0)
    # A black box is never asked about a point that a search would not have tried.
    for row in np.flatnonzero(problem.violation(points) == 0):
        try:
            values[row] = problem.value(points[row], rng)
        except Exception:  # a user's callable may fail anywhere, and the plot then has a hole
            continue
    return _finite(values)


def draw_heights(ax: Axes, grid: Sequence[Array], heights: Array) -> None:
    """A curve over one axis, or contours over two, which share the area equally whatever the scale."""
    heights = _finite(heights)
    finite = heights[np.isfinite(heights)]
    if len(grid) == 1:
        ax.plot(grid[0], heights, color=style.MUTED, lw=1.3, zorder=2)
        if len(finite):
            _hide_poles(ax, finite)
    elif len(finite) and len(levels := np.unique(np.quantile(finite, np.linspace(0, 1, 15) ** 1.7))) > 1:
        ax.contourf(*grid, heights.T, levels, colors=_SHADES(np.linspace(0, 1, len(levels) - 1)), zorder=0)
        if len(levels) > 2:
            lines: dict[str, Any] = {"colors": "#7F9DB5", "linewidths": 0.4, "linestyles": "solid"}
            ax.contour(*grid, heights.T, levels[1:-1], zorder=0.1, **lines)
    for values, limit in zip(grid, (ax.set_xlim, ax.set_ylim), strict=False):
        limit(values[0], values[-1])


def draw_forbidden(ax: Axes, problem: Problem, view: View, base: Array) -> None:
    """Shade what the inequalities and bounds forbid, and draw each equality as a line."""
    shown = min(len(problem.variables), 2)
    size = problem.constraint_function.kernel.tape.size if problem.constraints else 1
    grid, places = section(view, base, [*range(shown)], _affordable(_FORMULA_OPERATIONS / size, shown))
    shape = [len(values) for values in grid]
    excess = np.maximum(problem.lower - places, places - problem.upper)[:, :shown].max(axis=1)
    if problem.constraints:
        levels = problem.constraint_function(places, problem.params.vector)
        equal = np.array([constraint.equality for constraint in problem.constraints])
        excess = np.maximum(excess, np.nan_to_num(levels[:, ~equal], nan=1).max(axis=1, initial=-np.inf))
        for level in levels.T[equal]:
            _draw_zeros(ax, grid, _finite(level).reshape(shape))
    excess = np.clip(excess, -1e100, 1e100).reshape(shape)
    if not (excess > 0).any():
        return
    shade: dict[str, Any] = {"alpha": 0.13, "zorder": 0.5}
    if shown == 1:
        across = ax.get_xaxis_transform()
        ax.fill_between(grid[0], 0, 1, where=excess > 0, transform=across, color=_FORBIDDEN, lw=0, **shade)
    else:
        ax.contourf(*grid, excess.T, [1e-300, 2e100], colors=_FORBIDDEN, **shade)
        if (excess < 0).any():
            ax.contour(*grid, excess.T, [0], colors=_FORBIDDEN, linewidths=0.9, zorder=1)
    ax.fill([], [], color=_FORBIDDEN, lw=0, label="infeasible", **shade)


def _draw_zeros(ax: Axes, grid: Sequence[Array], level: Array) -> None:
    if not ((level <= 0).any() and (level > 0).any()):
        return
    if len(grid) == 1:
        for place in grid[0][:-1][np.sign(level[:-1]) * np.sign(level[1:]) <= 0]:
            ax.axvline(place, color=style.INK, lw=1.1, ls="--")
    else:
        ax.contour(*grid, level.T, [0], colors=style.INK, linewidths=1.1, linestyles="--", zorder=1)
    ax.plot([], [], color=style.INK, lw=1.1, ls="--", label="equality")


def _hide_poles(ax: Axes, heights: Array) -> None:
    """Keep the few huge values beside a pole or a barrier from flattening the rest of a curve."""
    bottom, top = np.quantile(heights, [0.03, 0.97])
    reach = 3 * (top - bottom)
    low, high = max(heights.min(), bottom - reach), min(heights.max(), top + reach)
    if reach > 0 and (low > heights.min() or high < heights.max()):
        ax.set_ylim(low - 0.05 * (high - low), high)


def _resolution(problem: Problem, base: Array, shown: int) -> int:
    """As many samples along each axis as the objective's cost allows."""
    if not problem.is_black_box:
        return _affordable(_FORMULA_OPERATIONS / problem.function.values.kernel.tape.size, shown)
    began = time.perf_counter()
    objective(problem, base[None])
    seconds = max(time.perf_counter() - began, 1e-4)
    return _affordable(_BLACK_BOX_SECONDS / seconds, shown)


def _affordable(evaluations: float, shown: int) -> int:
    return int(np.clip(evaluations ** (1 / shown), 2, _SAMPLES[shown]))


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e300, values, np.nan)
