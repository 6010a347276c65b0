"""Plots of one run of a flow or map."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.plotting import style
from dynopt.plotting.landscape import View, draw_forbidden, draw_landscape, objective, section
from dynopt.plotting.paths import smooth_path, thinned, view_of
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.results import Trajectory

_MOST_CURVES = 200
_MOST_DOTS = 300


def run_panels(run: Trajectory) -> list[style.Panel]:
    t, path = smooth_path(run)
    n, problem = path.shape[2], run.system.problem
    history = partial(draw_history, run, t, path)
    if n == 1:
        return [history] if problem is None else [history, partial(_draw_profile, run, path)]
    plane = partial(_draw_plane, run, path)
    if n == 2:
        return [plane, history]
    return [history, plane] if problem is None else [partial(_draw_descent, run, t, path), history]


def headline(run: Trajectory) -> str:
    when = f"t = {run.t[-1]:.5g}" if isinstance(run.system, Flow) else f"step {run.t[-1]:,.0f}"
    return f"{run.system.name}: {run.status} at {when}"


def clock(system: System) -> str:
    return "time" if isinstance(system, Flow) else "step"


def draw_backdrop(ax: Axes, system: System, view: View, through: Array) -> None:
    """The objective, or for a user's own planar flow its streamlines."""
    if system.problem is not None:
        draw_landscape(ax, system.problem, view=view, through=through)
        return
    if isinstance(system, Flow) and system.size == 2 and system.core.autonomous:
        (x, y), places = section(view, through, 41, 2)
        rates = np.ma.masked_invalid(system.function(places, system.params.vector).clip(-1e100, 1e100))
        across, up = rates.T.reshape(2, 41, 41)
        ax.streamplot(x, y, across.T, up.T, color=style.FAINT, linewidth=0.7, arrowsize=0.7, zorder=0)
    ax.set_xlim(view[0][0], view[1][0])
    if len(system.variables) > 1:
        ax.set_ylim(view[0][1], view[1][1])
    style.frame(ax, *system.variables[:2])


def stroke(system: System, length: int) -> style.Marks:
    """A line for a flow, joined dots for a short iteration, and a cloud for a long one that is no descent."""
    if (isinstance(system, Flow) and length > 1) or (length > _MOST_DOTS and system.problem is not None):
        return {"lw": 1.4 if length < 5000 else 0.6}
    return (
        {"lw": 0.8, "marker": ".", "ms": 4}
        if length <= _MOST_DOTS
        else {"ls": "none", "marker": ".", "ms": 1.5}
    )


def draw_history(run: Trajectory, t: Array, path: Array, ax: Axes) -> None:
    """Every position against time."""
    system, (_, points, n) = run.system, path.shape
    names, curves = coordinate_names(system), path.reshape(len(t), -1)
    for index in range(points * n)[thinned(points * n, _MOST_CURVES)]:
        marks = stroke(system, len(t))
        if n == 1:
            marks |= {"color": style.colour(index), "label": style.point_label(index, points)}
        elif points * n <= len(style.COLOURS):
            marks |= {
                "color": style.colour(index // n if points > 1 else index),
                "label": style.plain(names[index]),
            }
            if points > 1 and "ls" not in marks:
                marks["ls"] = ("-", "--", ":", "-.")[index % n]
        else:
            marks |= {"color": style.colour(index % n), "lw": 0.7}
        ax.plot(t, curves[:, index], **marks)
    ax.margins(x=0.01)
    if n == 1 and system.problem is not None:
        view = view_of(run, path)
        draw_forbidden(ax, system.problem, view, run.x, sideways=True)
        ax.set_ylim(view[0][0], view[1][0])
    elif run.status == Status.DIVERGED:
        decades = np.log10(np.abs(curves).max(where=np.isfinite(curves), initial=1))
        ax.set_yscale("symlog", linscale=1 + decades / 6)  # room for the labels round zero
    title = None if n > 1 and (n == 2 or system.problem) else headline(run)
    style.frame(ax, clock(system), system.variables[0] if n == 1 else "position", title)
    style.legend(ax)


def _draw_profile(run: Trajectory, path: Array, ax: Axes) -> None:
    """The objective on its side, so that each well lies level with the curves that fall into it."""
    problem = run.system.problem
    assert problem is not None
    draw_landscape(ax, problem, view=view_of(run, path), sideways=True)
    ax.set_xlim(ax.get_xlim())
    _mark_ends(ax, np.stack([np.column_stack([objective(problem, at), at]) for at in path[[0, -1]]]))
    style.frame(ax, title=f"objective {style.short(run.fun)} at {style.short(run.x, np.ptp(ax.get_ylim()))}")
    style.legend(ax)


def _draw_plane(run: Trajectory, path: Array, ax: Axes) -> None:
    points, n = path.shape[1:]
    draw_backdrop(ax, run.system, view_of(run, path), run.x)
    for index in range(points):
        ax.plot(*path[:, index, :2].T, color=style.colour(index), zorder=3, **stroke(run.system, len(path)))
    _mark_ends(ax, path[[0, -1], :, :2])
    style.frame(ax, title=headline(run) if n == 2 else None)
    style.legend(ax, place="below")


def _draw_descent(run: Trajectory, t: Array, path: Array, ax: Axes) -> None:
    problem, points = run.system.problem, path.shape[1]
    assert problem is not None
    rows = np.unique(np.append(np.arange(len(t))[thinned(len(t), 2000)], len(t) - 1))
    values = np.array([objective(problem, path[rows, index]) for index in range(points)])
    for index, curve in enumerate(values):
        label = style.point_label(index, points)
        ax.plot(t[rows], curve, color=style.colour(index), label=label, **stroke(run.system, len(rows)))
    known = values[np.isfinite(values)]
    if len(known) and 0 < 100 * known.min() < known.max():
        ax.set_yscale("log")
    style.frame(ax, clock(run.system), "objective", headline(run))
    style.legend(ax)


def _mark_ends(ax: Axes, ends: Array) -> None:
    """`ends` is `(2, points, 2)`: where in the plane each point starts and ends."""
    limits = ax.get_xlim(), ax.get_ylim()
    for places, marks, label in zip(ends, (style.START, style.END), ("start", "end"), strict=True):
        for index, place in enumerate(places):
            # A mark on the frame is drawn whole.
            in_view = all(low <= at <= high for at, (low, high) in zip(place, limits, strict=True))
            ax.plot(*place, color=style.colour(index), clip_on=not in_view, **marks)
        ax.plot([], [], color=style.MUTED, label=label, **marks)
