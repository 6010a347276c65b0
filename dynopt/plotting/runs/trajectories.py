"""Plots of one run of a flow or map."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.plotting import style
from dynopt.plotting.layers.backdrop import draw_backdrop
from dynopt.plotting.layers.landscape import draw_forbidden, draw_landscape, objective
from dynopt.plotting.layers.paths import Curve, curve_of, path_in, thinned, turning_points, view_of
from dynopt.plotting.runs.sections import section_panels
from dynopt.problems.problem import Problem
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.results import Trajectory

_MOST_CURVES = 200
_MOST_DOTS = 300
_LONG_LINE = 3000  # points, beyond which a line is drawn thin
_DENSE = 50_000  # and beyond which it is translucent too
_MOST_TURNS = 120  # of a curve against time. More would merge into a block.
_CLOSE_UP = 20  # the turns at the end of such a run that get a panel of their own
_MOST_VALUES = 2000  # of the objective
_DECADES = 100  # an objective that falls by more than this factor gets a logarithmic axis


def run_panels(run: Trajectory) -> list[style.Panel]:
    curve = curve_of(run)
    path = path_in(run, curve)
    n, problem = path.shape[2], run.system.problem
    history = partial(_draw_history, run, curve, path)
    plane = partial(_draw_plane, run, curve, path)
    panels: list[style.Panel]
    if n == 1:
        panels = [history] if problem is None else [history, partial(_draw_profile, run, problem, path)]
    elif n == 2:
        panels = [plane, history]
    elif problem is None:
        panels = [history, plane]
    else:
        panels = [partial(_draw_descent, run, problem, curve), history]
    if n > 1:
        panels[0] = partial(_flat_or_in_space, panels[0], plane)
    turns = max((turning_points(values) for values in path.reshape(len(path), -1).T[:8]), key=len)
    sections = section_panels(run)
    if curve.joined and len(turns) > _MOST_TURNS and not (sections or run.system.is_noisy):
        panels.append(partial(_draw_close_up, run, curve, int(turns[-_CLOSE_UP])))
    return panels + sections


def headline(run: Trajectory) -> str:
    when = f"t = {run.t[-1]:.5g}" if run.system.continuous else f"step {run.t[-1]:,.0f}"
    finding = f"period {run.period:.5g}" if run.period else run.status
    return f"{run.system.name}: {finding} at {when}"


def stroke(system: System, length: int, *, joined: bool = True) -> style.Marks:
    """A line for a flow, joined dots for a short iteration, and a cloud for a long one that is no descent."""
    if not joined:
        return style.dots(length)
    if (system.continuous and length > 1) or (length > _MOST_DOTS and system.problem is not None):
        return {
            "lw": float(np.clip(np.sqrt(_LONG_LINE / length), 0.3, 1.4)),
            "alpha": 1 if length < _DENSE else 0.5,
        }
    return {"lw": 0.8, "marker": ".", "ms": 4} if length <= _MOST_DOTS else style.dots(length)


def _flat_or_in_space(flat: style.Panel, plane: style.Panel, ax: Axes) -> None:
    (plane if style.is_3d(ax) else flat)(ax)


def _draw_history(run: Trajectory, curve: Curve, path: Array, ax: Axes) -> None:
    """Every position against time."""
    system, n = run.system, path.shape[2]
    _draw_positions(ax, system, curve, path)
    for record in run.events:
        if 0 < len(record) <= _MOST_TURNS:  # a tick at the foot for each firing
            ticks: style.Marks = {"transform": ax.get_xaxis_transform(), "label": style.plain(record.when)}
            ax.plot(record.t, np.full(len(record), 0.02), "|", ms=8, **ticks)
    if n == 1 and system.problem is not None:
        view = view_of(run, path)
        draw_forbidden(ax, system.problem, view, run.x, sideways=True)
        ax.set_ylim(view[0][0], view[1][0])
    elif run.status == Status.DIVERGED:
        decades = np.log10(np.abs(path).max(where=np.isfinite(path), initial=1))
        ax.set_yscale("symlog", linscale=1 + decades / 6)  # room for the labels round zero
    is_main_panel = n == 1 or (n > 2 and system.problem is None)
    style.frame(ax, title=headline(run) if is_main_panel else None)
    style.legend(ax)


def _draw_close_up(run: Trajectory, curve: Curve, first: int, ax: Axes) -> None:
    end = Curve(curve.t[first:], curve.states[first:])
    _draw_positions(ax, run.system, end, path_in(run, curve)[first:])
    ax.locator_params(axis="x", nbins=5)
    style.frame(ax, title="the end of the run")


def _draw_positions(ax: Axes, system: System, curve: Curve, path: Array) -> None:
    points, n = path.shape[1:]
    names, columns = coordinate_names(system), path.reshape(len(path), -1)
    for index in range(points * n)[thinned(points * n, _MOST_CURVES)]:
        marks = stroke(system, len(path), joined=curve.joined)
        if "marker" not in marks:
            marks |= {"lw": max(marks["lw"], 0.8), "alpha": 1}
        if n == 1:
            marks |= {"color": style.colour(index), "label": style.point_label(index, points)}
        elif points * n <= len(style.COLOURS):
            marks["color"] = style.colour(index // n if points > 1 else index)
            marks["label"] = style.plain(names[index])
            if points > 1 and "ls" not in marks:
                marks["ls"] = ("-", "--", ":", "-.")[index % n]
        else:
            marks |= {"color": style.colour(index % n), "lw": 0.7}
        _draw_series(ax, system, curve.t, columns[:, index], marks)
    ax.margins(x=0.01)
    style.frame(ax, style.clock(system), system.variables[0] if n == 1 else "position")


def _draw_series(ax: Axes, system: System, t: Array, values: Array, marks: style.Marks) -> None:
    """One that turns too often for a line is drawn as dots: a flow's extremes, or a map's iterates."""
    if system.is_noisy:
        marks = marks | {"lw": 0.5}
    elif marks.get("ls") != "none" and len(turns := turning_points(values)) > _MOST_TURNS:
        marks = marks | style.dots(len(turns))
        if system.continuous:
            # Before the first turn and after the last it is an ordinary line.
            calm = values.copy()
            calm[turns[0] + 1 : turns[-1]] = np.nan
            ax.plot(t, calm, color=marks["color"], lw=0.8)
            t, values = t[turns], values[turns]
            ax.text(
                0.01, 0.01, "dots: peaks and troughs", transform=ax.transAxes, color=style.MUTED, size="small"
            )
    ax.plot(t, values, **marks)


def _draw_profile(run: Trajectory, problem: Problem, path: Array, ax: Axes) -> None:
    """The objective on its side, so that each well lies level with the curves that fall into it."""
    draw_landscape(ax, problem, view=view_of(run, path), sideways=True)
    ax.set_xlim(ax.get_xlim())
    _mark_ends(ax, np.stack([np.column_stack([objective(problem, at), at]) for at in path[[0, -1]]]))
    style.frame(ax, title=f"objective {style.short(run.fun)} at {style.short(run.x, np.ptp(ax.get_ylim()))}")
    style.legend(ax)


def _draw_plane(run: Trajectory, curve: Curve, path: Array, ax: Axes) -> None:
    """On 3-D axes the paths lie on the objective's surface, or else rise with the third variable."""
    system, (points, n) = run.system, path.shape[1:]
    draw_backdrop(ax, system, view_of(run, path), run.x)
    places = path[:, :, :2]
    if style.is_3d(ax):
        if system.problem is not None:
            heights = objective(system.problem, path.reshape(-1, n)).reshape(-1, points)
        else:
            heights = path[:, :, 2] if n > 2 else np.tile(curve.t[:, None], points)
            style.label_height(ax, system.variables[2] if n > 2 else style.clock(system))
        places = np.dstack([places, heights])
    marks = stroke(system, len(path), joined=curve.joined)
    if not system.continuous and len(turning_points(path[:, 0, 0])) > _MOST_DOTS:
        marks = style.dots(len(path))
    for index in range(points):
        ax.plot(*places[:, index].T, color=style.colour(index), zorder=3, **marks)
    _mark_ends(ax, places[[0, -1]])
    style.frame(ax, title=headline(run) if n == 2 or style.is_3d(ax) else None)
    style.legend(ax, place="below")


def _draw_descent(run: Trajectory, problem: Problem, curve: Curve, ax: Axes) -> None:
    t, path = curve.t, path_in(run, curve)
    points = path.shape[1]
    breaks = np.flatnonzero(np.isnan(path[:, 0, 0]))
    rows = np.unique([*np.arange(len(t))[thinned(len(t), _MOST_VALUES)], *breaks, len(t) - 1])
    values = np.array([objective(problem, path[rows, index]) for index in range(points)])
    for index, series in enumerate(values):
        marks = stroke(run.system, len(rows), joined=curve.joined)
        marks |= {"color": style.colour(index), "label": style.point_label(index, points)}
        _draw_series(ax, run.system, t[rows], series, marks)
    known = values[np.isfinite(values)]
    if len(known) and 0 < _DECADES * known.min() < known.max():
        ax.set_yscale("log")
    style.frame(ax, style.clock(run.system), "objective", headline(run))
    style.legend(ax)


def _mark_ends(ax: Axes, ends: Array) -> None:
    """`ends` is `(2, points, axes)`: where in the picture each point starts and ends."""
    limits = ax.get_xlim(), ax.get_ylim()
    for places, marks, label in zip(ends, (style.START, style.END), ("start", "end"), strict=True):
        for index, place in enumerate(places):
            # A mark on the frame is drawn whole.
            in_view = all(low <= at <= high for at, (low, high) in zip(place, limits, strict=False))
            ax.plot(*place, color=style.colour(index), clip_on=style.is_3d(ax) or not in_view, **marks)
        ax.plot([], [], color=style.MUTED, label=label, **marks)
