"""The plot of all the equilibria in a box."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from dynopt.analysis.local.equilibria import Equilibria
from dynopt.analysis.local.stability import Stability
from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.layers.backdrop import draw_backdrop
from dynopt.plotting.layers.landscape import objective
from dynopt.plotting.optimization.functions import draw_section
from dynopt.systems.dynamics.linearize import motion_of

_OPEN = "#E69F00"


def draw_equilibria(result: Equilibria, ax: Axes) -> None:
    """Each equilibrium by its kind, and the regions on which nothing is proved."""
    system, (points, n) = result.system, result.system.shape
    low, high = result.box[: points * n].T
    room = np.where(high > low, 0, 1)
    view, places = (low - room, high + room), result.states[:, : min(points * n, 2)]
    if points > 1 and n == 1 and system.landscape:
        draw_section(ax, system.landscape, view)
    else:
        draw_backdrop(ax, system, (view[0][:n], view[1][:n]), (low + high)[:n] / 2)
    if points * n == 1:
        places = np.column_stack([places, _heights(result, ax)])
    _draw_open_regions(result.open_regions[:, : min(points * n, 2)], ax)

    kinds = np.array([_kind(item.stability) for item in result])
    size = float(np.clip(55 / math.sqrt(len(result) + 1), 2, 7))
    for kind, marks in style.EQUILIBRIA.items():
        if len(chosen := places[kinds == kind]):
            ax.plot(*chosen.T, ls="none", ms=size, label=f"{kind}: {len(chosen)}", zorder=4, **marks)
    count = f"{len(result)} equilibri{'um' if len(result) == 1 else 'a'}"
    style.frame(ax, title=f"{count}, {'proved complete' if result.complete else 'not proved complete'}")
    style.legend(ax, place="beside")


def _kind(stability: Stability) -> str:
    if stability.stable is None:
        return "undecided"
    if stability.stable:
        return "stable"
    return "saddle" if stability.kind == "saddle" else "unstable"


def _heights(result: Equilibria, ax: Axes) -> Array:
    """In one variable equilibria lie on the objective, or at the zeros of a user's own equation."""
    system = result.system
    if system.problem is not None:
        return objective(system.problem, result.states[:, :1])
    x = np.linspace(*ax.get_xlim(), 801)[:, None]
    change = motion_of(system)(system.with_clock(x, 0), system.params.vector)
    ax.plot(x, np.where(np.abs(change) < style.HUGE, change, np.nan), color=style.MUTED)
    ax.axhline(0, **style.GUIDE)
    style.frame(ax, ylabel="rate of change" if system.continuous else "change in one step")
    return np.zeros(len(result))


def _draw_open_regions(regions: Array, ax: Axes) -> None:
    if len(regions):
        across = regions[:, 0, [0, 1, 1, 0]]
        flat = regions.shape[1] == 1
        up = np.tile([0, 0, 1, 1], (len(regions), 1)) if flat else regions[:, 1, [0, 0, 1, 1]]
        transform = ax.get_xaxis_transform() if flat else ax.transData
        boxes = PolyCollection(list(np.dstack([across, up])), color=_OPEN, alpha=0.35, transform=transform)
        ax.add_collection(boxes, autolim=False)
        ax.fill([], [], color=_OPEN, alpha=0.35, label="left open")
