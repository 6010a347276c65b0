"""Plots of one run of a search: what it did on the landscape, and its progress against evaluations."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.layers.landscape import draw_landscape, objective
from dynopt.plotting.layers.paths import thinned
from dynopt.problems.problem import Problem
from dynopt.systems.results import Trajectory
from dynopt.systems.search.marks import Mark

_MOST_RINGS = 150
_MOST_DOTS = 5_000
_FEW_DOTS = 200  # so many can be large, and still not cover each other
_MAIN, _SECOND = style.colour(0), style.colour(1)
_LOOKS: dict[str, style.Marks] = {
    "dots": {"marker": ".", "ls": "none", "ms": 5, "zorder": 3},
    "crosses": {"marker": "x", "ls": "none", "zorder": 4},
    "start": {**style.START, "clip_on": False},
    "end": {**style.END, "clip_on": False},
    "path": {"lw": 0.8, "marker": "o", "ms": 4},
    "line": {"lw": 1.3},
    "dashes": {"lw": 1.0, "ls": "--"},
    "floor": {"lw": 0.9},
}


def draw_search(run: Trajectory, ax: Axes) -> None:
    """The search's own marks over the objective's curve, or over its contours in the first two variables."""
    state, search = run.state, run.state.system
    draw_landscape(ax, search.problem, run.path, through=run.x)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    for mark in search.marks(run):
        if len(mark.points):
            _draw_mark(mark, search.problem, ax)
    if np.isfinite(state.fun):
        ax.plot(*_placed(search.problem, run.x, np.array([state.fun])).T, label="best", **style.BEST)
    title = f"{search.name}: {run.status} at {style.short(run.x, np.ptp(ax.get_xlim()))}"
    style.frame(ax, title=title if len(run.x) <= 2 else f"{title}\nslice through that point")
    style.legend(ax, place="below")


def draw_gap(run: Trajectory, ax: Axes) -> None:
    """The search's own measure of convergence, against evaluations."""
    curve = run.state.system.convergence(run.state)
    shown = np.isfinite(curve.values)
    if curve.log_values:
        shown &= curve.values > 0
    ax.plot(curve.counts[shown], curve.values[shown], color=_MAIN, drawstyle="steps-post")
    if curve.level:
        ax.axhline(curve.level[1], label=curve.level[0], **style.GUIDE)
    if curve.milestones:
        ax.plot(*curve.milestones[1].T, color=_MAIN, label=curve.milestones[0], **style.END)
    if curve.band:
        ax.axhspan(*curve.band[1:], color=_SECOND, alpha=0.2, lw=0, label=curve.band[0])
    if shown.any():
        ax.set(xscale="log" if curve.log_counts else "linear", yscale="log" if curve.log_values else "linear")
    noun = "evaluation" if run.nfev == 1 else "evaluations"
    style.frame(ax, "evaluations", curve.label, f"objective {style.short(run.fun)} after {run.nfev:,} {noun}")
    style.legend(ax)


def _draw_mark(mark: Mark, problem: Problem, ax: Axes) -> None:
    colour, label = _SECOND if mark.secondary else _MAIN, style.plain(mark.label)
    shown = thinned(len(mark.points), _MOST_RINGS if mark.kind == "rings" else _MOST_DOTS)
    points = np.asarray(mark.points)[shown]
    places = _placed(problem, points, None if mark.heights is None else np.asarray(mark.heights)[shown])
    if mark.kind == "rings":
        corners = places.reshape(len(points), -1, 2)
        edges = np.stack([corners, np.roll(corners, 1, axis=1)], axis=2).reshape(-1, 2, 2)
        ax.add_collection(LineCollection(list(edges), colors=colour, linewidths=0.8, label=label))
        return
    look = _LOOKS[checks.choice("kind of mark", mark.kind, _LOOKS)]
    if mark.kind == "dots" and len(places) > _FEW_DOTS:
        look = look | {"ms": 2.5, "alpha": 0.6}
    ax.plot(*places.T, color=colour, label=label, **look)
    if len(problem.variables) == 1 and mark.kind in ("floor", "crosses"):
        _make_room(places[:, 1], ax)


def _make_room(heights: Array, ax: Axes) -> None:
    """Extend the view downward, to marks that lie under the objective."""
    bottom, top = ax.get_ylim()
    lowest = heights.min(where=np.isfinite(heights), initial=top)
    ax.set_ylim(min(bottom, lowest - 0.05 * (top - lowest)), top)


def _placed(problem: Problem, points: Array, heights: Array | None = None) -> Array:
    """Where points lie in the picture, `(N, 2)`: on the curve, or in the plane of the first two variables."""
    points = np.reshape(points, (-1, len(problem.variables)))
    if points.shape[1] > 1:
        return points[:, :2]
    return np.column_stack([points, objective(problem, points) if heights is None else np.ravel(heights)])
