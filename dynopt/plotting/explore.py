"""`explore`: sliders for parameters and a click for the start, with the path and the eigenvalues redrawn."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import Event, MouseButton, MouseEvent
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Circle
from matplotlib.widgets import Slider

from dynopt.analysis.local.stability import Stability, stability
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND
from dynopt.core.errors import InputError
from dynopt.core.types import Positions, Range
from dynopt.plotting import style
from dynopt.plotting.layers.landscape import draw_landscape
from dynopt.plotting.layers.paths import curve_of, path_in, thinned, view_of
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System, as_system, refuse_noise
from dynopt.systems.results import Trajectory

_MOST_STEPS = 4000  # of one run, so that a run which never settles does not hold up the hand on the slider
_MOST_DRAWN = 3000  # points of a path
_ROOM = 0.25  # of its width, that a view gains when it has to grow, so that it need not grow at each move
_SLIDER_HEIGHT = 0.35  # inches


def explore(
    system: System,
    start: Positions | None = None,
    over: Mapping[Any, Range] | None = None,
    until: float | None = None,
) -> "Explorer":
    """A figure with a slider for each parameter. A click in its left panel moves the nearest start there.

    Show it with `matplotlib.pyplot.show()`, or in Jupyter after `%matplotlib widget`.

    Args:
        system: any flow, map or search.
        start: the first positions.
        over: the range of each parameter that gets a slider.
        until: how long each run is. By default it runs until it settles, for at most 4,000 steps.

    Returns:
        The figure with its sliders, and the run and the stability that it now shows.

    Notes:
        Jupyter needs the package `ipympl`. A script can move the figure too, by `view.sliders[name].set_val`
        or `view.move`. A move redraws only the path and the eigenvalues, and the contours follow when the
        slider is let go.

    >>> import dynopt as dy
    >>> view = dy.explore(dy.heavy_ball("x^2/2", mass=1, friction=1), [1], over={"friction": (0, 4)})
    >>> view.sliders["friction"].set_val(2.5)
    >>> round(view.stability.rate, 6)
    0.5
    """
    system = as_system(system)
    if not isinstance(over, Mapping | None):
        raise InputError(f"over must give a range (low, high) to each parameter's name, not {over!r:.60}.")
    ranges = {
        system.params.resolve(key): checks.interval(f"over: {key}", pair)
        for key, pair in (over or {}).items()
    }
    refuse_noise(system, ranges)
    for name, (low, high) in ranges.items():
        if low == high:
            raise InputError(f"over: the range of {name} has no width.")
        value = system.params[name]
        if not low <= value <= high:
            system = system.with_params({name: (low + high) / 2})
    return Explorer(_run(system, start, until), ranges, until)


def _run(system: System, start: Positions | None, until: float | None) -> Trajectory:
    return simulate(system, start, until, seed=0, max_steps=None if until else _MOST_STEPS)


class Explorer:
    """What `explore` returns.

    Attributes:
        figure: the Matplotlib figure.
        sliders: Matplotlib's slider for each parameter.
        run, stability: what is shown now. `stability` is None where the run went wrong.

    >>> import dynopt as dy
    >>> view = dy.explore(dy.gradient_flow("(x^2 - 1)^2"), [2])
    >>> view.move([-2])
    >>> view.run.x.round(6).tolist()
    [-1.0]
    """

    def __init__(
        self, run: Trajectory, ranges: Mapping[str, tuple[float, float]], until: float | None
    ) -> None:
        self.run, self._until = run, until
        self.stability: Stability | None = None
        self._start: Array = run.path[0, : run.system.start_shape[0]].copy()
        self._is_plane = len(run.system.variables) > 1
        self._background: Any = None

        heights = [4.2, *[_SLIDER_HEIGHT] * len(ranges)]
        self.figure = pyplot.figure(
            figsize=(10, sum(heights) + 0.6), layout=ConstrainedLayoutEngine(rect=(0, 0, 0.95, 1))
        )
        grid = self.figure.add_gridspec(len(heights), 2, height_ratios=heights)
        self._paths, self._spectrum = self.figure.add_subplot(grid[0, 0]), self.figure.add_subplot(grid[0, 1])
        self.sliders = {}
        for row, (name, (low, high)) in enumerate(ranges.items(), 1):
            track = self.figure.add_subplot(grid[row, :])
            slider = Slider(
                track, style.plain(name), low, high, valinit=run.system.params[name], valfmt="%.4g"
            )
            slider.drawon = False  # it would redraw the whole figure
            slider.on_changed(partial(self._set, name))
            self.sliders[name] = slider
        self._draw_backdrop()
        self._moving = self._artists()
        self._show(run)
        self.figure.draw_without_rendering()
        self.figure.set_layout_engine("none")  # a layout that shifts would spoil the saved background

        # The canvas holds a method only weakly. These closures keep us alive while the figure is open.
        canvas = self.figure.canvas
        canvas.mpl_connect("draw_event", lambda event: self._after_a_draw(event))
        canvas.mpl_connect("button_press_event", lambda event: self._click(event))
        canvas.mpl_connect("button_release_event", lambda event: self._release(event))
        for artist in self._moving:
            artist.set_animated(canvas.supports_blit)

    def move(self, start: Positions) -> None:
        """Run from another start."""
        self._rerun(self.run.system, start)

    def _set(self, name: str, value: float) -> None:
        try:
            system = self.run.system.with_params({name: value})
        except InputError as error:  # such as a mass of 0, at the end of its slider
            self._complain(error)
        else:
            self._rerun(system, self._start)

    def _click(self, event: Event) -> None:
        if not isinstance(event, MouseEvent) or self.figure.canvas.widgetlock.locked():  # as while zooming
            return
        if event.inaxes is not self._paths or event.button != MouseButton.LEFT:
            return
        place = np.array([event.xdata, event.ydata] if self._is_plane else [event.ydata], dtype=float)
        start = self._start.copy()
        start[np.linalg.norm(start[:, : len(place)] - place, axis=1).argmin(), : len(place)] = place
        self.move(start)

    def _release(self, _: Event) -> None:
        """Contours take too long to follow a slider, so they catch up when it is let go."""
        problem = self.run.system.problem
        if self._is_plane and problem is not None and problem.params != self._backdrop_params:
            for artist in self._backdrop:
                artist.remove()
            self._draw_backdrop()
            self.figure.canvas.draw_idle()

    def _rerun(self, system: System, start: Positions) -> None:
        try:
            run = _run(system, start, self._until)
        except InputError as error:  # such as a start beyond a barrier
            self._complain(error)
            return
        self._start = run.path[0, : len(self._start)].copy()
        self._refresh(in_full=self._show(run))

    def _complain(self, error: InputError) -> None:
        self._captions[0].set_text(style.plain(error.cause[:70]))
        self._refresh(in_full=False)

    def _draw_backdrop(self) -> None:
        system, ax = self.run.system, self._paths
        before = set(ax.get_children())
        low, high = view = view_of(self.run, self.run.path)
        if not self._is_plane:
            ax.set(xlim=(self.run.t.min(), self.run.t.max() or 1), ylim=(low[0], high[0]))
            style.frame(ax, style.clock(system), system.variables[0])
            return
        if system.problem is not None:
            draw_landscape(ax, system.problem, view=view, through=self.run.x)
            self._backdrop_params = system.problem.params
        self._backdrop = set(ax.get_children()) - before
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        style.frame(ax, *system.variables[:2])

    def _artists(self) -> list[Artist]:
        """Everything that a move changes."""
        paths, spectrum, system = self._paths, self._spectrum, self.run.system
        stroke: style.Marks = {"lw": 1.4} if system.continuous else {"lw": 0.8, "marker": ".", "ms": 4}
        self._lines = [paths.plot([], [], color=style.colour(k), **stroke)[0] for k in range(system.shape[0])]
        (self._starts,) = paths.plot([], [], color=style.INK, clip_on=False, **style.START)
        (self._eigenvalues,) = spectrum.plot([], [], "o", color=style.colour(0), zorder=3)
        spectrum.axhline(0, color=style.FAINT, lw=0.8)
        if system.continuous:
            spectrum.axvline(0, color=style.MUTED, lw=0.8)
            spectrum.set(xlim=(-1e-300, 1e-300), ylim=(-1e-300, 1e-300))
        else:
            spectrum.add_patch(Circle((0, 0), 1, fill=False, edgecolor=style.MUTED, lw=0.8))
            spectrum.set(xlim=(-1.2, 1.2), ylim=(-1.2, 1.2), aspect="equal")
        style.frame(spectrum, "Re λ", "Im λ")
        look: style.Marks = {"ha": "center", "va": "bottom", "parse_math": True}
        self._captions = [ax.text(0.5, 1.02, " ", transform=ax.transAxes, **look) for ax in (paths, spectrum)]
        tracks = [slider.ax for slider in self.sliders.values()]
        return [*self._lines, self._starts, self._eigenvalues, *self._captions, *tracks]

    def _show(self, run: Trajectory) -> bool:
        """Give the artists their data. Returns whether a view had to change."""
        verdict = stability(run) if run.status in SOUND else None
        self.run, self.stability = run, verdict
        curve = curve_of(run)
        t, path = curve.t, path_in(run, curve)
        rows = thinned(len(t), _MOST_DRAWN)
        t, path = t[rows], path[rows]
        across = path[:, :, 0] if self._is_plane else np.repeat(t[:, None], path.shape[1], axis=1)
        up = path[:, :, int(self._is_plane)]
        for line, x, y in zip(self._lines, across.T, up.T, strict=False):
            line.set_data(x, y)
        self._starts.set_data(across[0, : len(self._start)], up[0, : len(self._start)])
        self._captions[0].set_text(style.plain(f"{run.status} at {style.short(run.x)}"))

        values = np.asarray([] if verdict is None else verdict.eigenvalues, dtype=complex)
        self._eigenvalues.set_data(values.real, values.imag)
        caption = "no eigenvalues" if verdict is None else verdict.kind
        if verdict is not None and verdict.rate is not None:
            caption += f", rate {style.short(verdict.rate)}"
        self._captions[1].set_text(style.plain(caption))

        reach = np.abs(values).max(initial=0)
        corners = np.append(values, reach * np.array([-0.5, 0.1, 0.3j, -0.3j]))
        spectrum_grew = _take_in(self._spectrum, corners.real, corners.imag)
        return (run.status in SOUND and _take_in(self._paths, across, up)) or spectrum_grew

    def _refresh(self, *, in_full: bool) -> None:
        canvas: Any = self.figure.canvas
        if in_full or self._background is None:
            self._background = None
            canvas.draw_idle()
            return
        canvas.restore_region(self._background)
        self._draw_moving()
        canvas.blit(self.figure.bbox)

    def _after_a_draw(self, event: Any) -> None:
        canvas: Any = self.figure.canvas
        if canvas.supports_blit and not canvas.is_saving():
            self._background = canvas.copy_from_bbox(self.figure.bbox)
            self._draw_moving()
        elif canvas.supports_blit:  # a saved figure leaves out the axes that are animated
            for slider in self.sliders.values():
                slider.ax.draw(event.renderer)

    def _draw_moving(self) -> None:
        for artist in self._moving:
            self.figure.draw_artist(artist)


def _take_in(ax: Axes, x: Array, y: Array) -> bool:
    """Widen the view if some of these points lie outside it. Returns whether it changed."""
    changed = False
    for values, limits, set_limits in ((x, ax.get_xlim(), ax.set_xlim), (y, ax.get_ylim(), ax.set_ylim)):
        low, high = float(np.nanmin(values, initial=limits[0])), float(np.nanmax(values, initial=limits[1]))
        room = _ROOM * (high - low)
        if (low, high) != limits:
            set_limits(low - room if low < limits[0] else low, high + room if high > limits[1] else high)
            changed = True
    return changed
