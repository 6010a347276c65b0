"""Plots of equilibria: all those in a box, and the branch that one follows as a parameter changes."""

import math
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from dynopt.analysis.invariant.continuation import Continuation
from dynopt.analysis.local.equilibria import Equilibria
from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.functions import draw_section
from dynopt.plotting.landscape import objective
from dynopt.plotting.paths import thinned
from dynopt.plotting.runs import draw_backdrop
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.linearize import motion_of

_BIFURCATIONS = {"fold": "o", "branch point": "s", "hopf": "^", "period doubling": "D"}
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


def draw_branch(result: Continuation, ax: Axes) -> None:
    """The positions against the parameter: solid where the equilibrium is stable, and dashed elsewhere."""
    curves, names = result.points.reshape(len(result.values), -1), coordinate_names(result.system)
    shown = range(curves.shape[1])[thinned(curves.shape[1], len(style.COLOURS))]
    # A bifurcation is not itself stable, and the stretch that leads up to it still is.
    stable = result.stable[:-1] | result.stable[1:]
    cuts = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
    for order, index in enumerate(shown):
        for first, last in pairwise(cuts) if len(stable) else ():
            part = slice(first, last + 1)
            ax.plot(
                result.values[part],
                curves[part, index],
                ls="-" if stable[first] else "--",
                color=style.colour(order),
            )
        if len(shown) > 1:
            ax.plot([], [], color=style.colour(order), label=style.plain(names[index]))
    for label, line, there in (("stable", "-", stable.any()), ("not stable", "--", not stable.all())):
        if there:
            ax.plot([], [], ls=line, color=style.MUTED if len(shown) > 1 else style.colour(0), label=label)
    for found in result.bifurcations:
        marks: style.Marks = style.BEST | {"marker": _BIFURCATIONS.get(found.kind, "*"), "ms": 7}
        ax.plot(
            [found.value] * len(shown),
            found.points.ravel()[shown],
            label=found.kind.replace("hopf", "Hopf"),
            **marks,
        )
    style.hide_rounding(ax)
    style.frame(ax, result.name, names[0] if len(shown) == 1 else "position", result.system.name)
    style.legend(ax)


def _kind(stability: Any) -> str:
    if stability.stable is None:
        return "undecided"
    return "stable" if stability.stable else "saddle" if stability.kind == "saddle" else "unstable"


def _heights(result: Equilibria, ax: Axes) -> Array:
    """In one variable equilibria lie on the objective, or at the zeros of a user's own equation."""
    system = result.system
    if system.problem is not None:
        return objective(system.problem, result.states[:, :1])
    x = np.linspace(*ax.get_xlim(), 801)[:, None]
    change = motion_of(system)(system.with_clock(x, 0), system.params.vector)
    ax.plot(x, np.where(np.abs(change) < 1e100, change, np.nan), color=style.MUTED)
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
