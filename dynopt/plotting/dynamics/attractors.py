"""Plots of what runs do in the long term: attractors, orbit diagrams and Lyapunov exponents."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.attractors.lyapunov import Lyapunov
from dynopt.analysis.attractors.orbit_diagram import OrbitDiagram
from dynopt.analysis.attractors.paths import follow
from dynopt.analysis.attractors.results import Attractor, Attractors
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND
from dynopt.engines.recurrence import angle_turns, wrapped
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.plotting import style
from dynopt.plotting.layers.paths import smoothed, thinned
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.base import has_equations

_MOST_DRAWN = 200  # attractors
_MOST_STARTS = 5000
_MOST_EXPONENTS = 50
_TRACED_STEPS = 3000  # of a flow's torus or chaos: enough to show its shape, and few enough to see through


def attractors_panels(result: Attractors) -> list[style.Panel]:
    return [partial(_draw_attractors, result), partial(_draw_starts, result)]


def kind_label(item: Attractor) -> str:
    return f"cycle of period {style.short(item.period)}" if item.period else item.kind


def outline(item: Attractor) -> tuple[Array, style.Marks]:
    """States along an attractor, and their marks. A flow is run again, as its samples lie far apart."""
    system = item.system
    if item.kind == "point":
        return item.states, {name: value for name, value in style.END.items() if name != "zorder"}
    if not (has_equations(system) and system.continuous):
        return item.states, style.dots(len(item.states))
    settings = settings_for(system.core, RunOptions())
    duration = item.period or float(item.t[-1] - item.t[0])
    steps = np.inf if item.period else _TRACED_STEPS
    path = follow(system, settings, item.states[0], item.t[0], duration=duration, steps=steps)
    states = smoothed(system, path.t, path.states).states
    # An angle is kept to the turn in which the attractor's states lie, with a break where it leaves that.
    middle = (item.states.min(axis=0) + item.states.max(axis=0)) / 2
    kept = wrapped(states, angle_turns(system.core, system.params.vector), middle)
    changes_turn = np.abs(np.diff(kept - states, axis=0)) > np.ptp(item.states, axis=0) / 2
    leaps = np.flatnonzero(changes_turn.any(axis=1))
    return np.insert(kept, leaps + 1, np.nan, axis=0), {"lw": 1.8 if item.period else 0.3}


def draw_attractor(item: Attractor, ax: Axes) -> None:
    _draw_states(ax, item, 0, None)
    style.frame(ax, title=f"{item.system.name}: {kind_label(item)}")


def _draw_attractors(result: Attractors, ax: Axes) -> None:
    for index, item in enumerate(result.items[:_MOST_DRAWN]):
        _draw_states(ax, item, index, f"{kind_label(item)}: {item.fraction:.1%}")
    if not len(result):
        style.remark(ax, "No attractor was found.")
    style.frame(ax, title=f"{result.system.name}: {len(result)} attractor{'s' * (len(result) != 1)}")
    style.legend(ax, place="below")


def _draw_states(ax: Axes, item: Attractor, index: int, label: str | None) -> None:
    """In the first two or three states. A system of one state has a row for each attractor."""
    names, (states, marks) = coordinate_names(item.system), outline(item)
    shown = states[:, : 3 if style.is_3d(ax) else 2]
    if len(names) == 1:
        shown = np.column_stack([shown, np.full(len(shown), index)])
        ax.set_yticks([])
    depth = {"point": 5, "cycle": 4}.get(item.kind, 3)
    ax.plot(*shown.T, color=style.colour(index), label=label, zorder=depth, **marks)
    style.frame(ax, *names[:2])
    if shown.shape[1] == 3:
        style.label_height(ax, names[2])


def _draw_starts(result: Attractors, ax: Axes) -> None:
    """The starts in the colours of their attractors."""
    chosen = thinned(len(result.starts), _MOST_STARTS)
    indices = [coordinate_names(result.system).index(name) for name in result.axes[:2]]
    places, labels = result.starts[chosen][:, indices], result.labels[chosen]
    if len(indices) == 1:
        places = np.column_stack([places, labels])
        ax.set_yticks([])
    for label in np.unique(labels):
        colour, name = (style.colour(label), None) if label >= 0 else (style.FAINT, "no attractor")
        ax.plot(*places[labels == label].T, ".", ms=4, color=colour, label=name)
    across, *up = (f"start {name}" for name in result.axes[:2])
    style.frame(ax, across, up[0] if up else None, "where the starts lead")
    style.legend(ax, place="below")


def draw_orbit_diagram(result: OrbitDiagram, ax: Axes) -> None:
    values = np.repeat(result.values, result.counts)
    regular = np.repeat((result.periods > 0) | (result.counts == 1), result.counts)
    size = float(np.clip(40 / np.sqrt(len(result.values)), 1.5, 6))
    dots: style.Marks = {"color": style.colour(0), "mew": 0, "ms": 1.3 * size}
    ax.plot(values[regular], result.visited[regular], ".", label="at rest or periodic", **dots)
    if not regular.all():
        dots |= {"color": style.INK, "ms": size / 1.5, "alpha": 0.45, "rasterized": True}
        ax.plot(values[~regular], result.visited[~regular], ".", label="no period", **dots)
    failed = result.values[[status not in SOUND for status in result.status]]
    if len(failed):
        marks: style.Marks = {"color": style.colour(1), "transform": ax.get_xaxis_transform()}
        ax.plot(failed, np.full(len(failed), 0.01), "|", label="diverged or failed", **marks)
    style.hide_rounding(ax)
    what = f"local maxima of {result.state}" if result.system.continuous else result.state
    style.frame(ax, result.name, what, result.system.name)
    style.legend(ax, place="below")


def draw_exponents(result: Lyapunov, ax: Axes) -> None:
    """The running estimates, which level off once the run is long enough."""
    for index, exponent in enumerate(result.exponents[:_MOST_EXPONENTS]):
        error = result.errors[index]
        label = _with_error(exponent, error) if len(result.exponents) <= len(style.COLOURS) else None
        marker = "o" if len(result.t) == 1 else None
        ax.plot(result.t, result.history[:, index], color=style.colour(index), marker=marker, label=label)
    ax.axhline(0, **style.GUIDE)
    unknown = np.isnan(result.exponents).any()
    finding = result.status if unknown else f"dimension {style.short(result.dimension)}"
    style.frame(ax, style.clock(result.system), "Lyapunov exponent", f"{result.system.name}: {finding}")
    style.legend(ax)


def _with_error(value: float, error: float) -> str:
    """A value to the first digit of its error."""
    if not 1e-9 < error < np.inf:
        return style.short(value)
    digits = max(0, -int(np.floor(np.log10(error))))
    return f"{value:z.{digits}f} ± {error:.{digits}f}".replace("-", "−")
