"""`animate`: the points of a run move over their landscape."""

from typing import Any

import numpy as np
from matplotlib.animation import FuncAnimation, PillowWriter
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.files import as_path, atomic_path
from dynopt.core.types import FilePath
from dynopt.numerics.newton import Rows
from dynopt.plotting import style
from dynopt.plotting.layers.backdrop import draw_backdrop
from dynopt.plotting.layers.landscape import objective
from dynopt.plotting.layers.paths import curve_of, path_in, view_of
from dynopt.plotting.plot import axes_for
from dynopt.plotting.runs.trajectories import stroke
from dynopt.systems.results import Trajectory

_MOST_FRAMES = 2000  # a GIF is held in memory until it is written
_BALL: style.Marks = style.END | {"ms": 11}
_STILL = 1e-3  # the share of its way that a run has left when it looks at rest


def animate(
    run: Trajectory, path: FilePath | None = None, *, ax: Axes | None = None, frames: int = 100, fps: int = 20
) -> FuncAnimation:
    """Animate a run: on the objective's curve in one variable, and over the first two variables otherwise.

    Args:
        run: the result of `simulate`.
        path: a GIF file to write. The animation's own `save` and `to_jshtml` give other formats.
        ax: the axes to draw on. By default, those of a new figure.
        frames: the most frames to use. They are spread over the part of the run in which it visibly moves.
        fps: the frames in a second.

    Returns:
        A Matplotlib animation.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.heavy_ball("x^2", mass=1, friction=1), [2], until=5)
    >>> type(dy.animate(run, "run.gif", frames=3)).__name__
    'FuncAnimation'
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"animate takes a run, the result of simulate, not a {type(run).__name__}.")
    frames, fps = checks.count("frames", frames, 2), checks.count("fps", fps)
    limits.enforce("frames", frames, _MOST_FRAMES)
    if path is not None and as_path(path).suffix.lower() != ".gif":
        raise InputError(
            f"path must end in .gif, not {as_path(path).name!r:.60}. For a video, use the animation's save."
        )
    if path is None:
        return _animation(run, axes_for(ax, 1)[0], frames, fps, own_figure=ax is None)
    # A figure that pyplot does not know needs no display, and is drawn once for each frame and not twice.
    target = Figure(layout="constrained").subplots() if ax is None else axes_for(ax, 1)[0]
    with atomic_path(path) as temporary:
        animation = _animation(run, target, frames, fps, own_figure=ax is None)
        animation.save(temporary, writer=PillowWriter(fps=fps), dpi=80)
    return animation


def _animation(run: Trajectory, ax: Axes, frames: int, fps: int, *, own_figure: bool) -> FuncAnimation:
    system, curve = run.system, curve_of(run)
    t, path = curve.t, path_in(run, curve)
    rows = _frames(t, path, frames)
    times, places = t[rows], path[rows]
    points, n = path.shape[1:]
    _set_scene(ax, run, t, path)
    heads = _in_plane(run, times, places)
    tails = None if n == 1 and system.problem else _in_plane(run, t, path)
    (link,) = ax.plot([], [], color=style.INK, lw=0.9, zorder=4)
    marks: style.Marks = stroke(system, len(t), joined=curve.joined) | {"alpha": 0.7}
    trails = [ax.plot([], [], color=style.colour(k), **marks)[0] for k in range(points)]
    balls = [ax.plot([], [], color=style.colour(k), **_BALL)[0] for k in range(points)]
    ring = [*range(points), 0] if points == 2 or points == n + 1 else []  # a spring, or a simplex

    def show(frame: int) -> list[Artist]:
        link.set_data(*heads[frame, ring].T)
        for k, (trail, ball) in enumerate(zip(trails, balls, strict=True)):
            ball.set_data(*heads[frame, k, :, None])
            if tails is not None:
                trail.set_data(*tails[: rows[frame] + 1, k].T)
        now = f"{times[frame]:.4g}" if system.continuous else f"{times[frame]:.0f}"
        style.frame(ax, title=f"{system.name}, {style.clock(system)} {now}")
        return [link, *trails, *balls]

    show(0)
    figure: Any = ax.figure.figure
    if own_figure:  # one layout for all frames: it is slow, and would make them jitter
        figure.draw_without_rendering()
        figure.set_layout_engine(None)
    return FuncAnimation(figure, show, len(times), interval=1000 / fps)


def _frames(t: Array, path: Array, frames: int) -> Rows:
    """The rows to show, evenly spread in time. Each is a state of the run, and the last is its end."""
    rows = np.flatnonzero(~np.isnan(path).any(axis=(1, 2)))
    with np.errstate(all="ignore"):
        left = np.abs(path[rows] - path[rows[-1]]).max(axis=(1, 2))
    last = min(int(np.flatnonzero(left >= _STILL * left.max()).max(initial=0)) + 1, len(rows) - 1)
    elapsed = np.abs(t[rows] - t[0])
    nearest = np.interp(np.linspace(0, elapsed[last], frames - 1), elapsed, np.arange(len(rows))).round()
    return np.unique(np.append(rows[nearest.astype(int)], rows[-1]))


def _set_scene(ax: Axes, run: Trajectory, t: Array, path: Array) -> None:
    view = view_of(run, path)
    if run.system.problem is None and path.shape[2] == 1:
        ax.set(xlim=(t.min(), t.max() if np.ptp(t) else t[0] + 1), ylim=(view[0][0], view[1][0]))
        style.frame(ax, style.clock(run.system), run.system.variables[0])
    else:
        draw_backdrop(ax, run.system, view, run.x)


def _in_plane(run: Trajectory, t: Array, positions: Array) -> Array:
    """Where positions `(T, points, n)` lie in the picture, `(T, points, 2)`."""
    if positions.shape[2] > 1:
        return positions[:, :, :2]
    if run.system.problem is None:
        return np.dstack([t[:, None], positions])
    heights = objective(run.system.problem, positions.reshape(-1, 1))
    return np.dstack([positions, heights.reshape(positions.shape)])
