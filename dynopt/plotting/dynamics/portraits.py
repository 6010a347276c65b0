"""Plots of a system by itself: a phase portrait, a phase line or a cobweb."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.attractors.attractors import attractors
from dynopt.analysis.attractors.paths import follow
from dynopt.analysis.attractors.results import Attractors
from dynopt.analysis.local.resting import rest_near, scales_of, verdicts_at
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.numerics.clusters import gather
from dynopt.numerics.spectrum import growth
from dynopt.plotting import style
from dynopt.plotting.dynamics.attractors import kind_label, outline
from dynopt.plotting.layers.field import draw_nullclines, draw_streamlines, is_planar_flow
from dynopt.plotting.layers.landscape import View
from dynopt.plotting.layers.paths import smoothed
from dynopt.systems.base import System
from dynopt.systems.boxes import central_point
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.dynamics.tangent import has_events, tangent_obstacle

_LARGEST = 50  # states. Two of more say little about the rest.
_GUESSES = 600  # for Newton's method
_REACHES = (3, 30, 1000)  # in the equations' own scales: how far out equilibria are sought for a view
_NEAREST = 5  # equilibria that a view holds, where they go on without end
_MOST_SADDLES = 12
_SAME = 1e-5  # of the view: equilibria that are closer are one
_MARGIN = 0.3  # of the view's contents
_SAMPLES, _STEPS = 48, 4000  # of the search for attractors
_OFFSET = 1e-5  # of the view: how far from a saddle its manifolds begin
_MANIFOLD_STEPS = 400
_COBWEB_STEPS = 60
_CURVE_SAMPLES = 1201
_BULK = 0.05, 0.95  # the quantiles of a graph that set its height, so that a pole does not
_ARROWS = 12
_LEAP = 0.1  # of the view: a graph that rises more between two samples jumps


def system_panels(system: System) -> list[style.Panel]:
    dynamics = with_equations(system, "A phase portrait")
    if dynamics.is_noisy:
        dynamics = dynamics.mean_field.replaced(name=f"mean field of {system.name}")
    if dynamics.size == 1 and not dynamics.core.autonomous:
        raise InputError("The equation of this one state depends on time, so it has no portrait. Plot a run.")
    if dynamics.size > _LARGEST:
        raise InputError(
            f"A phase portrait shows up to {_LARGEST} states, not {dynamics.size:,}. Plot a run."
        )
    dynamics.params.vector  # noqa: B018 (refuses a parameter with no value, before a figure is made)
    return [partial(_draw_portrait, dynamics)]


def _draw_portrait(system: Dynamics, ax: Axes) -> None:
    low, high, chosen = _first_view(system, ax)
    found = _attractors_in(system, (low, high))
    moving = [item for item in found if item.kind != "point"]
    for item in moving:  # the view grows to hold them, in the states for which none was chosen
        room = _MARGIN / 2 * np.ptp(item.states, axis=0)
        low = np.where(chosen, low, np.minimum(low, item.states.min(axis=0) - room))
        high = np.where(chosen, high, np.maximum(high, item.states.max(axis=0) + room))
    view = low, high
    points = _equilibria_in(system, view)
    points = points[((low <= points) & (points <= high)).all(axis=1)]
    if system.size == 1 and system.continuous:
        _draw_phase_line(ax, system, view, points)
    elif system.size == 1:
        _draw_cobweb(ax, system, view, points, found)
    else:
        shown = 3 if style.is_3d(ax) and system.size > 2 else 2
        if is_planar_flow(system) and not style.is_3d(ax):
            _draw_planar(ax, system, view, points)
        for index, item in enumerate(moving):
            states, marks = outline(item)
            ax.plot(
                *states[:, :shown].T, color=style.colour(index + 2), label=kind_label(item), zorder=3, **marks
            )
        _mark_equilibria(ax, system, points, points[:, :shown])
        ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        seen = "" if system.size == shown else f", seen in {shown} of {system.size} states"
        style.frame(ax, system.state_names[0], system.state_names[1], system.name + seen)
        if shown == 3:
            style.label_height(ax, system.state_names[2])
    style.legend(ax, place="below")


def _first_view(system: Dynamics, ax: Axes) -> tuple[Array, Array, Array]:
    """The corners of a box of states, and which states have a range from the axes or from the bounds."""
    low, high = np.full((2, system.size), np.nan)
    width, points = math.prod(system.shape), system.shape[0]
    low[:width], high[:width] = np.tile(system.region.lower, points), np.tile(system.region.upper, points)
    fixed = [(ax.get_autoscalex_on(), ax.get_xlim()), (ax.get_autoscaley_on(), ax.get_ylim())]
    for index, (free, limits) in enumerate(fixed[: system.size]):
        if not free:
            low[index], high[index] = sorted(limits)
    chosen = np.isfinite(low) & np.isfinite(high) & (low < high)
    centre = system.states_from(np.tile(central_point(system.region), (1, points, 1)))[0]
    centre[chosen] = (low[chosen] + high[chosen]) / 2
    spans = np.subtract(high, low, where=chosen, out=np.zeros(system.size))
    scale = _scale_near(system, centre, spans)
    found = np.empty((0, system.size))
    for reach in _REACHES if not chosen.all() else ():
        room = np.where(chosen, spans / 2, reach * scale)
        found = _equilibria_in(system, (centre - room, centre + room), found, _SAME * scale)
    found = found[np.argsort(np.abs((found - centre) / scale).max(axis=1))[:_NEAREST]]
    if not len(found):
        found = centre[None]
    spread = np.ptp(found, axis=0)
    spread[spread <= _SAME * scale] = 0
    scale = _scale_near(system, found.mean(axis=0), np.where(chosen, spans, spread))
    room = np.where(spread > 0, _MARGIN * spread, scale if (spread > 0).any() else 2 * scale)
    return (
        np.where(chosen, low, np.fmax(low, found.min(axis=0) - room)),
        np.where(chosen, high, np.fmin(high, found.max(axis=0) + room)),
        chosen,
    )


def _scale_near(system: Dynamics, state: Array, spans: Array) -> Array:
    """The equations' own scales. They shrink to nothing at a singular point, so a neighbour is asked too."""
    beside = state + 0.1 * np.maximum(np.abs(state), 1)
    return np.maximum(scales_of(system, state, spans=spans), scales_of(system, beside, spans=spans))


def _equilibria_in(
    system: Dynamics, view: View, known: Array | None = None, same: Array | None = None
) -> Array:
    """Those that Newton's method finds from guesses all over a view. Some may lie outside it."""
    low, high = view
    known = np.empty((0, system.size)) if known is None else known
    if not system.core.autonomous:
        return known
    guesses = low + (high - low) * np.random.default_rng(0).random((_GUESSES, system.size))
    ends = rest_near(system, guesses, np.tile(system.params.vector, (_GUESSES, 1)), 1.0, high - low)
    same = _SAME * (high - low) if same is None else same
    return gather(ends[np.isfinite(ends).all(axis=1)], known, same)[1]


def _attractors_in(system: Dynamics, view: View) -> Attractors:
    box = dict(zip(system.state_names, zip(*view, strict=True), strict=True))
    return attractors(system, box, _SAMPLES, seed=0, max_steps=_STEPS, progress=False)


def _reversed(system: Dynamics) -> Dynamics:
    """An autonomous flow with its arrows turned round."""
    core = system.core.with_events(()).backward
    region = system.region
    return type(system).assemble(
        system.name, system.params, core, problem=None, region=region, landscape=system.landscape
    )


def _draw_planar(ax: Axes, system: Dynamics, view: View, points: Array) -> None:
    """The field, the nullclines, the saddles' manifolds, and the cycles that repel."""
    draw_streamlines(ax, system, view, "#C4C4C4")
    draw_nullclines(ax, system, view)
    if has_events(system):  # which cannot be run backward
        return
    backward, width = _reversed(system), view[1] - view[0]
    for item in _attractors_in(backward, view):
        if item.kind == "cycle":
            ax.plot(*outline(item)[0].T, color=style.INK, lw=1.6, ls="--", label="unstable cycle", zorder=3)
    if tangent_obstacle(system):
        return
    settings = settings_for(system.core, RunOptions(atol=_OFFSET**2 * width.min()))
    for saddle in points[_kinds(system, points) == "saddle"][:_MOST_SADDLES]:
        values, vectors = np.linalg.eig(system.function.jacobian(saddle[None], system.params.vector)[0])
        for value, vector in zip(values.real, vectors.real.T, strict=True):
            flow, name, colour = (system, "unstable", 1) if value > 0 else (backward, "stable", 0)
            for side in (1, -1):
                start = saddle + side * _OFFSET * vector / np.abs(vector / width).max()
                path = follow(flow, settings, start, 0.0, steps=_MANIFOLD_STEPS)
                # Far outside the view the steps are long, and would swamp the measure of a cubic's error.
                far = np.flatnonzero((np.abs(path.states - saddle) > 3 * width).any(axis=1))
                part = slice(far[0] + 1 if len(far) else None)
                states = smoothed(flow, path.t[part], path.states[part]).states
                ax.plot(*states.T, color=style.colour(colour), lw=1.0, label=f"{name} manifold", zorder=2)


def _kinds(system: Dynamics, points: Array) -> Array:
    """The key in `style.EQUILIBRIA` for each equilibrium."""
    if not len(points):
        return np.empty(0, dtype=str)
    stable, unstable, _ = verdicts_at(system, points)
    matrices = np.nan_to_num(system.function.jacobian(points, system.params.vector), posinf=0, neginf=0)
    shrinks = (growth(np.linalg.eigvals(matrices), system.continuous) < 0).any(axis=1)
    return np.select([stable, unstable & shrinks, unstable], ["stable", "saddle", "unstable"], "undecided")


def _mark_equilibria(ax: Axes, system: Dynamics, points: Array, places: Array) -> None:
    kinds = _kinds(system, points)
    for kind, marks in style.EQUILIBRIA.items():
        if len(chosen := places[kinds == kind]):
            ax.plot(*chosen.T, ls="none", ms=7 if len(points) < 50 else 2, label=kind, zorder=5, **marks)


def _graph(system: Dynamics, view: View) -> tuple[Array, Array]:
    """The right-hand side against the one state."""
    x = np.linspace(view[0][0], view[1][0], _CURVE_SAMPLES)
    return x, system.function(x[:, None], system.params.vector)[:, 0].clip(-style.HUGE, style.HUGE)


def _draw_graph(ax: Axes, x: Array, y: Array, height: float) -> None:
    """The line breaks where it jumps, in a view of this height."""
    leaps = 1 + np.flatnonzero(np.abs(np.diff(y)) > _LEAP * height)
    ax.plot(np.insert(x, leaps, np.nan), np.insert(y, leaps, np.nan), color=style.INK, lw=1.4, zorder=3)
    ax.set_xlim(x[0], x[-1])


def _draw_phase_line(ax: Axes, system: Dynamics, view: View, points: Array) -> None:
    (name,), (x, y) = system.state_names, _graph(system, view)
    bottom, top = np.nanquantile(y, _BULK) if np.isfinite(y).any() else (0, 0)
    _draw_graph(ax, x, y, top - bottom)
    ax.axhline(0, **style.GUIDE)
    some = slice(_CURVE_SAMPLES // (2 * _ARROWS), None, _CURVE_SAMPLES // _ARROWS)
    for marker, going in ((">", y[some] > 0), ("<", y[some] < 0)):
        ax.plot(x[some][going], np.zeros(going.sum()), marker, color=style.MUTED, ms=5)
    room = 2 * (top - bottom or 1)
    ax.set_ylim(*np.clip(ax.get_ylim(), min(bottom - room, 0), max(top + room, 0)))
    _mark_equilibria(ax, system, points, np.column_stack([points, np.zeros(len(points))]))
    style.frame(ax, name, f"{name}′", system.name)


def _draw_cobweb(ax: Axes, system: Dynamics, view: View, points: Array, found: Attractors) -> None:
    (name,), (low,), (high,) = system.state_names, *view
    _draw_graph(ax, *_graph(system, view), high - low)
    ax.axline((low, low), slope=1, **style.GUIDE)
    ax.set_ylim(low, high)
    # A cobweb for each attractor, from a start that leads to it.
    firsts = [int(np.argmax(found.labels == label)) for label in range(len(found))] or [0]
    settings = settings_for(system.core, RunOptions())
    for index, first in enumerate(firsts[: len(style.COLOURS)]):
        iterates = follow(system, settings, found.starts[first], 0.0, duration=_COBWEB_STEPS).states[:, 0]
        corners = np.repeat(iterates, 2)
        label = f"run to: {kind_label(found[index])}" if len(found) else None
        ax.plot(corners[:-1], corners[1:], color=style.colour(index + 2), lw=0.7, label=label)
        ax.plot(iterates[0], iterates[0], color=style.colour(index + 2), **style.START)
    _mark_equilibria(ax, system, points, np.tile(points, 2))
    style.frame(ax, name, f"next {name}", system.name)
