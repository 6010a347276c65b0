"""The background of a plot: the objective as a curve or as contours, and the region that is feasible."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.problems.problem import Problem

View = tuple[Array, Array]

_SAMPLES = {1: 1201, 2: 241}  # along each axis, of a curve and of contours
_OPERATIONS = 3e8  # about a second
_ENTRIES = 2e7  # of the points of one grid
_QUICKEST_CALL = 2e-4  # seconds: a black box counts as this slow at least, and so gets up to 5,000 calls
_FACETS = 80  # along each side of a surface
_QUANTILES = np.linspace(0, 1, 15) ** 1.7  # of the contours, which are closer where the minima are
_SHADES = LinearSegmentedColormap.from_list("dynopt", ["#A9C4D9", "#DCE7EF", "#FFFFFF"])
_SURFACE = LinearSegmentedColormap.from_list("surface", ["#8F9DA8", "#CBD3D9", "#F1EBDD"])  # paths stand out
_FORBIDDEN = "#B2182B"


def window(region: Problem, points: Array | None = None) -> View:
    """The lower and upper corner of a view that holds the bounds and `points`, `(..., n)`."""
    n = len(region.variables)
    seen = np.vstack([region.lower, region.upper, np.reshape([] if points is None else points, (-1, n))])
    known = np.abs(seen) < style.HUGE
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
    ax: Axes,
    problem: Problem,
    points: Array | None = None,
    *,
    through: Array | None = None,
    view: View | None = None,
    sideways: bool = False,
) -> View:
    """Draw the objective over a view that holds `points`, label the axes, and return that view.

    One variable gives a curve, which `sideways` lays along the vertical axis, and two give contours. With
    more, the contours are those of the first two, on the slice through the point `through`. What the bounds
    and constraints forbid is shaded. On 3-D axes a surface takes the place of the contours.
    """
    view = window(problem, points) if view is None else view
    base = (view[0] + view[1]) / 2 if through is None else np.asarray(through, dtype=float)
    shown = min(len(problem.variables), 2)
    grid, places = section(view, base, samples(_cost(problem, base), shown), shown)
    heights = objective(problem, places)
    if style.is_3d(ax) and not any(constraint.equality for constraint in problem.constraints):
        heights[problem.violation(places) > 0] = np.nan
    draw_heights(ax, grid, heights.reshape([len(values) for values in grid]), sideways)
    draw_forbidden(ax, problem, view, base, sideways)
    labels = [*problem.variables, "objective"][:2]
    style.frame(ax, *(labels[::-1] if sideways else labels))
    return view


def section(view: View, base: Array, count: int, shown: int) -> tuple[list[Array], Array]:
    """A grid over the first `shown` coordinates, and its points `(N, n)`, with the others as in `base`."""
    count = min(count, int((_ENTRIES / len(base)) ** (1 / shown)))
    grid = [np.linspace(view[0][axis], view[1][axis], count) for axis in range(shown)]
    places = np.tile(base, (count**shown, 1))
    places[:, :shown] = np.stack(np.meshgrid(*grid, indexing="ij"), axis=-1).reshape(-1, shown)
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


def draw_heights(ax: Axes, grid: Sequence[Array], heights: Array, sideways: bool = False) -> None:
    """A curve over one axis, or contours over two, whose levels follow the quantiles whatever the scale."""
    heights = _finite(heights)
    finite = heights[np.isfinite(heights)]
    limits = ("ylim", "xlim") if sideways else ("xlim", "ylim")
    if len(grid) == 1:
        ax.plot(*((heights, grid[0]) if sideways else (grid[0], heights)), color=style.MUTED, lw=1.3)
        if len(finite) and (readable := _without_poles(finite)):
            ax.set(**{limits[1]: readable})
    elif style.is_3d(ax):
        _draw_surface(ax, grid, heights)
    elif len(finite) and len(levels := np.unique(np.quantile(finite, _QUANTILES))) > 1:
        ax.contourf(*grid, heights.T, levels, colors=_SHADES(np.linspace(0, 1, len(levels) - 1)), zorder=0)
        if len(levels) > 2:
            lines: dict[str, Any] = {"colors": "#7F9DB5", "linewidths": 0.4, "linestyles": "solid"}
            ax.contour(*grid, heights.T, levels[1:-1], zorder=0.1, **lines)
    for values, limit in zip(grid, limits, strict=False):
        ax.set(**{limit: (values[0], values[-1])})


def _draw_surface(ax: Any, grid: Sequence[Array], heights: Array) -> None:
    finite = heights[np.isfinite(heights)]
    if not len(finite):
        return
    if readable := _without_poles(finite):
        heights = np.where((readable[0] <= heights) & (heights <= readable[1]), heights, np.nan)
    ax.computed_zorder = False  # so that the surface hides no path that lies on it
    mesh = np.meshgrid(*grid, indexing="ij")
    ax.plot_surface(*mesh, heights, cmap=_SURFACE, rcount=_FACETS, ccount=_FACETS, lw=0, alpha=0.85, zorder=0)
    style.label_height(ax, "objective")


def draw_forbidden(ax: Axes, problem: Problem, view: View, base: Array, sideways: bool = False) -> None:
    """Shade what the inequalities and bounds forbid, and draw each equality as a line."""
    if style.is_3d(ax):  # a surface has a hole instead
        return
    shown = min(len(problem.variables), 2)
    size = problem.constraint_function.kernel.cost if problem.constraints else 1
    grid, places = section(view, base, samples(size, shown), shown)
    shape = [len(values) for values in grid]
    excess = np.maximum(problem.lower - places, places - problem.upper)[:, :shown].max(axis=1)
    if problem.constraints:
        levels = problem.constraint_function(places, problem.params.vector)
        equal = np.array([constraint.equality for constraint in problem.constraints])
        excess = np.maximum(excess, np.nan_to_num(levels[:, ~equal], nan=1).max(axis=1, initial=-np.inf))
        for level in levels.T[equal]:
            _draw_zeros(ax, grid, _finite(level).reshape(shape), sideways)
    excess = np.clip(excess, -style.HUGE, style.HUGE).reshape(shape)
    if not (excess > 0).any():
        return
    shade: dict[str, Any] = {"alpha": 0.11, "zorder": 0.5}
    if shown == 1:
        changes = np.flatnonzero(np.diff(np.r_[False, excess > 0, False]))
        for first, after in changes.reshape(-1, 2):
            span = ax.axhspan if sideways else ax.axvspan
            span(grid[0][first], grid[0][after - 1], color=_FORBIDDEN, lw=0, **shade)
    else:
        ax.contourf(*grid, excess.T, [1e-300, 2 * style.HUGE], colors=_FORBIDDEN, **shade)
        if (excess < 0).any():
            ax.contour(*grid, excess.T, [0], colors=_FORBIDDEN, linewidths=0.9, zorder=1)
    ax.fill([], [], color=_FORBIDDEN, lw=0, label="infeasible", **shade)


def samples(operations: float, shown: int) -> int:
    """How many samples along each axis a formula of this size can afford."""
    return int(np.clip((_OPERATIONS / max(operations, 1)) ** (1 / shown), 2, _SAMPLES[shown]))


def _draw_zeros(ax: Axes, grid: Sequence[Array], level: Array, sideways: bool) -> None:
    if not ((level <= 0).any() and (level > 0).any()):
        return
    if len(grid) == 1:
        for place in grid[0][:-1][np.sign(level[:-1]) * np.sign(level[1:]) <= 0]:
            (ax.axhline if sideways else ax.axvline)(place, color=style.INK, lw=1.1, ls="--")
    else:
        ax.contour(*grid, level.T, [0], colors=style.INK, linewidths=1.1, linestyles="--", zorder=1)
    ax.plot([], [], color=style.INK, lw=1.1, ls="--", label="equality")


def _without_poles(heights: Array) -> tuple[float, float] | None:
    """A range that leaves out the few huge values beside a pole or a barrier, if there are any."""
    bottom, top = np.quantile(heights, [0.03, 0.9])
    reach = 3 * (top - bottom)
    # A deep narrow well is what the reader is looking for, so the floor is cut far later than the top.
    low = max(heights.min(), bottom - 1e3 * reach)
    high = min(heights.max(), top + max(reach, top - heights.min()))
    cut = reach > 0 and (low > heights.min() or high < heights.max())
    return (low - 0.05 * (high - low), high) if cut else None


def _cost(problem: Problem, base: Array) -> float:
    """The operations that one value takes. A black box is timed."""
    if not problem.is_black_box:
        return float(problem.function.values.kernel.cost)
    began = time.perf_counter()
    objective(problem, base[None])
    return max(time.perf_counter() - began, _QUICKEST_CALL) * _OPERATIONS


def _finite(values: Array) -> Array:
    return np.where(np.abs(values) < 1e300, values, np.nan)
