"""The vector field of a planar flow: its streamlines and its nullclines."""

from typing import TypeGuard

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.layers.landscape import View, section
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, has_equations

_FIELD_SAMPLES, _NULLCLINE_SAMPLES = 61, 240  # along each axis
_DASHES = (0, (4, 2))
_NULLCLINE_COLOURS = style.COLOURS[4], style.COLOURS[5]


def is_planar_flow(system: System) -> TypeGuard[Dynamics]:
    return has_equations(system) and system.continuous and system.size == 2 and system.core.autonomous


def draw_streamlines(ax: Axes, system: Dynamics, view: View, colour: str = style.FAINT) -> None:
    (x, y), rates = _field(system, view, _FIELD_SAMPLES)
    across, up = np.ma.masked_invalid(rates)
    if rates[np.isfinite(rates)].any():
        ax.streamplot(x, y, across.T, up.T, color=colour, linewidth=0.7, arrowsize=0.7, zorder=0)


def draw_nullclines(ax: Axes, system: Dynamics, view: View) -> None:
    """The curves on which one state stands still. A change of sign across a pole is left out."""
    grid, rates = _field(system, view, _NULLCLINE_SAMPLES)
    for name, rate, colour in zip(system.state_names, rates, _NULLCLINE_COLOURS, strict=True):
        rate = np.ma.masked_where(~np.isfinite(rate) | _beside_pole(rate) | _beside_pole(rate.T).T, rate)
        if (rate < 0).any() and (rate > 0).any():
            ax.contour(*grid, rate.T, [0], colors=colour, linewidths=1.2, linestyles=[_DASHES], zorder=1)
            ax.plot([], [], color=colour, lw=1.2, ls=_DASHES, label=style.plain(f"{name}′ = 0"))


def _field(system: Dynamics, view: View, count: int) -> tuple[list[Array], Array]:
    grid, places = section(view, view[0], count, 2)
    rates = system.function(places, system.params.vector).clip(-style.HUGE, style.HUGE)
    return grid, rates.T.reshape(2, count, count)


def _beside_pole(rate: Array) -> Array:
    """The samples before a change of sign down a column, where the size grows towards it from both sides."""
    size, found = np.abs(rate), np.zeros(rate.shape, dtype=bool)
    found[1:-2] = (rate[1:-2] * rate[2:-1] < 0) & (size[1:-2] > size[:-3]) & (size[2:-1] > size[3:])
    return found
