"""Plots over parameter values: sweeps and tuning."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, ListedColormap, LogNorm, Normalize
from matplotlib.patches import Patch

from dynopt.analysis.studies.sweep import Sweep
from dynopt.analysis.studies.tune import Tuning
from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.formula.interval_arithmetic import Mask
from dynopt.plotting import style
from dynopt.plotting.layers.paths import thinned
from dynopt.systems.boxes import coordinate_names

_OBJECTIVE = "final objective"
_WRONG = {Status.DIVERGED: "^", Status.LEFT_DOMAIN: "s", Status.FAILED: "X"}


def sweep_panels(result: Sweep) -> list[style.Panel]:
    """Where the runs end, and then those of the settling time and the rate that are known."""
    sound = ~np.isin(result.status, list(_WRONG)) & result.finished
    varying = [axis for axis, values in enumerate(result.grid) if len(np.unique(values)) > 1] or [0]
    figures = {"settling time": result.settling_time, "rate": result.rate}
    figures = {name: values for name, values in figures.items() if np.isfinite(values).any()}
    if len(varying) == 2 and result.status.size == np.prod([len(result.grid[axis]) for axis in varying]):
        first = result.system.variables[0]
        outcome = {f"final {first}": result.x[..., 0]} if result.fun is None else {_OBJECTIVE: result.fun}
        definite = sound & ~_recurs(result)  # the end of a cycle is only one of its phases
        return [
            partial(_draw_map, result, varying, name, np.where(definite, values, np.nan))
            for name, values in (outcome | figures).items()
        ]
    curves = [partial(_draw_figure, result, varying[0], name, values) for name, values in figures.items()]
    return [partial(_draw_ends, result, varying[0], sound), *curves]


def draw_tuning(result: Tuning, ax: Axes) -> None:
    """The scores of the first scan, and the best values found."""
    best, names = list(result.params.values()), result.names
    score = result.rate if result.goal == "rate" else result.share or result.score
    scores = np.where(np.isfinite(result.scores), result.scores, np.nan)
    _scale(ax.set_xscale, result.tried[:, 0])
    if len(names) == 1:
        order = np.argsort(result.tried[:, 0])
        ax.plot(result.tried[order, 0], scores[order], color=style.colour(0))
        top = score if score is not None and np.isfinite(score) else np.nanmax(scores, initial=0)
        ax.plot(best[0], top, label="best", **style.BEST)
    else:
        order = np.argsort(np.nan_to_num(scores, nan=-np.inf))
        stable = result.goal == "rate" and (scores > 0).any()
        shades, (across, up) = style.SCALE.with_extremes(under=style.FAINT), result.tried[order, :2].T
        dots = ax.scatter(across, up, c=scores[order], s=22, lw=0, cmap=shades, vmin=0 if stable else None)
        has_grey = stable and (scores < 0).any()
        style.colour_bar(ax, dots, f"{result.goal} (grey: unstable)" if has_grey else result.goal)
        ax.plot(*best[:2], label="best", **style.BEST)
        _scale(ax.set_yscale, result.tried[:, 1])
    found = ", ".join(f"{name} = {style.short(value)}" for name, value in result.params.items())
    title = found if score is None else f"{result.goal} {style.short(score)} at {found}"
    style.frame(ax, names[0], [*names, result.goal][1], title)


def _draw_ends(result: Sweep, axis: int, sound: Mask, ax: Axes) -> None:
    values, (points, n) = _values_of(result, axis), result.points.shape[-2:]
    ends, names = result.points.reshape(len(values), -1), coordinate_names(result.system)
    resting, recurs = (result.status == Status.CONVERGED).ravel(), _recurs(result).ravel()
    passing = sound.ravel() & ~resting & ~recurs
    visited = result.recurring.reshape(len(values), -1, points * n)[recurs]
    for index in range(points * n)[thinned(points * n, 50)]:
        # Later points are smaller, so that points which coincide all stay in sight.
        size = (6.5 if len(values) <= 200 else 3) * (1 - 0.6 * (index // n) / max(points - 1, 1))
        marks: style.Marks = {"color": style.colour(index), "ms": size, "mew": 0.9}
        is_named = 1 < points * n <= len(style.COLOURS) and index < len(names)
        label = style.plain(names[index]) if is_named else None
        ax.plot(values[resting], ends[resting, index], "o", label=label, **marks)
        ax.plot(values[passing], ends[passing, index], "o", mfc="none", **marks)
        if recurs.any():
            across = np.repeat(values[recurs], visited.shape[1])
            ax.plot(across, visited[:, :, index].ravel(), ".", color=style.colour(index), ms=2.5, mew=0)
    if recurs.any():
        ax.plot([], [], ".", color=style.MUTED, label="visited again and again")
    if passing.any():
        ax.plot([], [], "o", mfc="none", color=style.MUTED, label=str(Status.UNSETTLED))
    upright: style.Marks = {"transform": ax.get_xaxis_transform()}  # with heights from 0 to 1
    for status, marker in _WRONG.items():
        if len(wrong := values[(result.status == status).ravel()]):
            marks = upright | {"color": style.STATUS_COLOURS[status], "clip_on": False, "ms": 5}
            ax.plot(wrong, np.ones(len(wrong)), marker, label=str(status), **marks)
    definite = sound & ~_recurs(result)
    lowest = _lowest(result, definite).ravel()
    if lowest.any() and not lowest.all():
        band: style.Marks = upright | {"lw": 3, "alpha": 0.35, "zorder": 0}
        ax.vlines(values[lowest], 0, 1, style.LOWEST, label=_lowest_label(result, definite), **band)
    _span(ax, values)
    subject = result.system.variables[0] if n == 1 else "position"
    style.frame(ax, result.names[axis], f"final {subject}", result.system.name)
    style.legend(ax)


def _recurs(result: Sweep) -> Mask:
    """The runs that go on along a cycle or a chaotic set."""
    return np.isfinite(result.recurring[..., 0, 0, 0])


def _draw_figure(result: Sweep, axis: int, name: str, figures: Array, ax: Axes) -> None:
    values = _values_of(result, axis)
    ax.plot(values, figures.ravel(), "o", color=style.colour(2), ms=3.5)
    _span(ax, values)
    style.frame(ax, result.names[axis], name)


def _draw_map(result: Sweep, varying: list[int], name: str, figures: Array, ax: Axes) -> None:
    (across, columns), (up, rows) = (np.unique(result.grid[axis], return_index=True) for axis in varying)

    def cells(values: Any) -> Any:
        return values.squeeze()[np.ix_(columns, rows)].T

    _scale(ax.set_xscale, across)
    _scale(ax.set_yscale, up)
    edges = _edges(across), _edges(up)
    flat = {
        str(status): (style.STATUS_COLOURS[status], (result.status == status) & np.isnan(figures))
        for status in (Status.UNSETTLED, *_WRONG)
    }
    shaded, shades = np.isfinite(figures), style.SCALE
    if name == _OBJECTIVE and (lowest := _lowest(result, shaded)).any():
        flat[_lowest_label(result, shaded)] = style.LOWEST, lowest
        shaded, shades = shaded & ~lowest, style.DEPTHS
    if shaded.any():
        _shade(ax, edges, cells(np.where(shaded, figures, np.nan)), shades, name)
    entries = []
    for label, (colour, where) in flat.items():
        if where.any():
            ax.pcolormesh(
                *edges, np.ma.masked_equal(cells(where), 0), cmap=ListedColormap([colour]), rasterized=True
            )
            entries.append(Patch(color=colour, label=label))
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])
    style.frame(ax, *(result.names[axis] for axis in varying))
    style.legend(ax, entries, place="below")


def _lowest(result: Sweep, sound: Mask) -> Mask:
    """The runs that reach the lowest objective, which are set apart since the runner-up may be very close."""
    problem = result.system.problem
    if problem is None or result.fun is None:
        return np.zeros_like(sound)
    # Objectives are no ranking when they may be infeasible, or belong to different problems.
    if problem.constraints or set(result.names) & set(problem.params):
        return np.zeros_like(sound)
    return style.lowest(np.where(sound, result.fun, np.nan))


def _lowest_label(result: Sweep, sound: Mask) -> str:
    return f"lowest objective ({style.short(np.nanmin(np.asarray(result.fun)[sound]), scale=1)})"


def _shade(ax: Axes, edges: tuple[Array, Array], figures: Array, shades: Colormap, name: str) -> None:
    known = figures[np.isfinite(figures)]
    # A few runs that are about to diverge must not take the whole scale.
    typical = np.quantile(known, 0.95)
    cut = known.max() - typical > 3 * (typical - known.min()) > 0
    top = typical if cut else known.max()
    norm = (LogNorm if name != "rate" and 0 < 100 * known.min() < top else Normalize)(known.min(), top)
    mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(figures), cmap=shades, norm=norm, rasterized=True)
    style.colour_bar(ax, mesh, name, extend="max" if cut else "neither")


def _values_of(result: Sweep, axis: int) -> Array:
    """One parameter's value in each run."""
    return np.meshgrid(*result.grid, indexing="ij")[axis].ravel()


def _span(ax: Axes, values: Array) -> None:
    """Show every value that was swept, whether or not its run left a mark."""
    _scale(ax.set_xscale, values)
    ax.update_datalim(np.column_stack([values, values]), updatey=False)
    ax.autoscale_view()
    style.hide_rounding(ax)


def _is_geometric(values: Array) -> bool:
    """Whether positive values span decades and crowd at the low end, and so need a logarithmic axis."""
    return bool(0 < 50 * values.min() < values.max() and np.median(values) < 0.2 * values.max())


def _scale(set_scale: Callable[[str], object], values: Array) -> None:
    if _is_geometric(values):
        set_scale("log")


def _edges(values: Array) -> Array:
    places = np.log(values) if _is_geometric(values) else values
    padded = np.pad(places, 1, "reflect", reflect_type="odd")
    middles = (padded[1:] + padded[:-1]) / 2
    return np.exp(middles) if _is_geometric(values) else middles
