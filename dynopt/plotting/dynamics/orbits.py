"""Plots of a periodic orbit: its shape, one period of it, and its multipliers."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from dynopt.analysis.invariant.cycles.orbit import PeriodicOrbit
from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.layers.paths import thinned
from dynopt.plotting.style import Panel
from dynopt.systems.boxes import coordinate_names

_BETWEEN = 4  # points that are drawn for each of the orbit's own
_FURTHEST = 2.0  # a multiplier beyond this modulus is drawn there, with its value beside it


def orbit_panels(orbit: PeriodicOrbit) -> list[Panel]:
    drawings = [_draw_shape] if orbit.states.shape[1] > 1 else []
    return [partial(draw, orbit) for draw in (*drawings, _draw_period, _draw_multipliers)]


def _draw_shape(orbit: PeriodicOrbit, ax: Axes) -> None:
    states, names = _samples(orbit)[1], coordinate_names(orbit.system)
    ax.plot(*states[:, :2].T, color=style.colour(0), **_look(orbit))
    style.frame(ax, names[0], names[1], _title(orbit))


def _draw_period(orbit: PeriodicOrbit, ax: Axes) -> None:
    (t, states), names = _samples(orbit), coordinate_names(orbit.system)
    shown = range(len(names))[thinned(len(names), len(style.COLOURS))]
    look: style.Marks = {} if orbit.system.continuous else {"marker": "o", "ms": 4, "lw": 0.6}
    for order, index in enumerate(shown):
        ax.plot(t, states[:, index], color=style.colour(order), label=style.plain(names[index]), **look)
    if not orbit.system.continuous:
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.frame(ax, style.clock(orbit.system), "state", None if len(names) > 1 else _title(orbit))
    style.legend(ax)


def _draw_multipliers(orbit: PeriodicOrbit, ax: Axes) -> None:
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 200))
    ax.plot(circle.real, circle.imag, **style.GUIDE)
    sizes = np.abs(orbit.multipliers)
    drawn = orbit.multipliers * (_FURTHEST / np.maximum(sizes, _FURTHEST))
    for chosen, colour in ((sizes <= 1, style.colour(0)), (sizes > 1, style.colour(1))):
        ax.plot(drawn[chosen].real, drawn[chosen].imag, color=colour, **style.END)
    for place, size in zip(drawn[sizes > _FURTHEST], sizes[sizes > _FURTHEST], strict=True):
        text = f"modulus\n{style.short(size)}"
        ax.annotate(
            text, (place.real, place.imag), (0, 7), textcoords="offset points", ha="center", size="small"
        )
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.12)
    style.frame(ax, "real part", "imaginary part", "Floquet multipliers")


def _samples(orbit: PeriodicOrbit) -> tuple[Array, Array]:
    """One period, with both of its ends."""
    if orbit.system.continuous:
        count = len(orbit.t)
        t = np.interp(np.linspace(0, count - 1, _BETWEEN * count), np.arange(count), orbit.t)
    else:
        t = np.arange(orbit.period + 1.0)
    return t, orbit.at(t)


def _look(orbit: PeriodicOrbit) -> style.Marks:
    if orbit.system.continuous:
        return {"ls": "-" if orbit.stable else "--"}
    return {"ls": "none", "marker": "o"} | ({} if orbit.stable else {"mfc": "white"})


def _title(orbit: PeriodicOrbit) -> str:
    verdict = {True: "stable", False: "unstable", None: "neutral"}[orbit.stable]
    return f"{verdict} orbit of period {orbit.period:.6g}"
