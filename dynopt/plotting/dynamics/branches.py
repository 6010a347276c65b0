"""Plots of branches and bifurcation diagrams: solid where stable, and dashed where not."""

from collections.abc import Iterable
from functools import partial
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.invariant.diagram import BifurcationDiagram
from dynopt.analysis.invariant.results import Bifurcation, Continuation
from dynopt.core.checks import Array
from dynopt.formula.interval_arithmetic import Mask
from dynopt.plotting import style
from dynopt.plotting.layers.paths import thinned
from dynopt.plotting.style import Panel
from dynopt.systems.boxes import coordinate_names

_MARKERS = {
    "fold": "o",
    "branch point": "s",
    "hopf": "^",
    "period doubling": "D",
    "torus": "v",
    "cusp": "P",
    "bogdanov-takens": "X",
    "generalized hopf": "^",
}
_MOST_PANELS = 2  # of a diagram, each of which shows one state
_FLAT = 1e-9  # of its size: a state that changes less along all the branches shows nothing
_WIDE = 20  # periods that differ by more than this factor need a logarithmic axis
_CROWDED = 4  # of a map's cycle that is longer, a bifurcation is marked on the extremes only


def branch_panels(result: Continuation) -> list[Panel]:
    if result.second_name is not None:
        return [partial(_draw_curve, result)]
    has_periods = bool(result.orbits) and result.system.continuous
    return [partial(_draw_branch, result), *([partial(_draw_periods, result)] if has_periods else [])]


def diagram_panels(result: BifurcationDiagram) -> list[Panel]:
    ends = np.concatenate([rows for branch in result.branches for rows in (branch.lowest, branch.highest)])
    positions = ends[:, : result.branches[0].points[0].size]
    moving = np.flatnonzero(np.ptp(positions, axis=0) > _FLAT * np.abs(positions).max(axis=0)).tolist()
    return [partial(_draw_diagram, result, index) for index in moving[:_MOST_PANELS] or [0]]


def _draw_branch(result: Continuation, ax: Axes) -> None:
    """The positions against the parameter. A flow's cycles show their least and greatest values."""
    names, count = coordinate_names(result.system), result.points[0].size
    shown = range(count)[thinned(count, len(style.COLOURS))]
    for order, index in enumerate(shown):
        _draw_lines(ax, result, _heights(result, index), style.colour(order))
        _mark(ax, result.bifurcations, index)
        if len(shown) > 1:
            ax.plot([], [], color=style.colour(order), label=style.plain(names[index]))
    _explain(ax, [result], style.MUTED if len(shown) > 1 else style.colour(0))
    style.hide_rounding(ax)
    label = names[0] if len(shown) == 1 else "position"
    is_envelope = result.orbits and result.system.continuous
    style.frame(ax, result.name, f"least and greatest {label}" if is_envelope else label, result.system.name)
    style.legend(ax)


def _draw_periods(result: Continuation, ax: Axes) -> None:
    periods = np.array([orbit.period for orbit in result.orbits])
    _draw_lines(ax, result, periods[:, None], style.colour(0))
    for found in result.bifurcations:
        ax.plot([found.value], [found.period or np.nan], **_marks(found))
    if periods.max() > _WIDE * periods.min():
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * periods.max())
    style.frame(ax, result.name, "period")


def _draw_diagram(result: BifurcationDiagram, index: int, ax: Axes) -> None:
    for branch in result.branches:
        colour = style.colour(0) if branch.orbits else style.INK
        _draw_lines(ax, branch, _heights(branch, index), colour)
        cycles = "cycles, least and greatest" if result.system.continuous else "cycles"
        ax.plot([], [], color=colour, label=cycles if branch.orbits else "equilibria")
    _explain(ax, result.branches, style.MUTED)
    _mark(ax, result.bifurcations, index)
    style.hide_rounding(ax)
    style.frame(ax, result.name, coordinate_names(result.system)[index], result.system.name)
    style.legend(ax)


def _draw_curve(result: Continuation, ax: Axes) -> None:
    colour = style.colour(["fold", "hopf", "period doubling"].index(result.subject))
    ax.plot(*result.values.T, color=colour, label=_words(result.subject))
    for found in result.bifurcations:
        ax.plot(*found.value, **_marks(found))
    style.frame(ax, result.name, result.second_name, result.system.name)
    style.legend(ax)


def _heights(result: Continuation, index: int) -> Array:
    """A column for each line that shows one state along a branch."""
    if not result.orbits:
        return result.states[:, [index]]
    if result.system.continuous:
        return np.column_stack([result.lowest[:, index], result.highest[:, index]])
    return np.array([orbit.states[:, index] for orbit in result.orbits])


def _stable_steps(result: Continuation) -> Mask:
    """A bifurcation is not itself stable, and the stretch that leads up to it still is."""
    return result.stable[:-1] | result.stable[1:]


def _draw_lines(ax: Axes, result: Continuation, heights: Array, colour: str) -> None:
    stable = _stable_steps(result)
    cuts = [0, *(np.flatnonzero(np.diff(stable)) + 1), len(stable)]
    for first, last in pairwise(cuts) if len(stable) else ():
        part = slice(first, last + 1)
        look: style.Marks = {"ls": "-"} if stable[first] else {"ls": "--", "lw": 0.9}
        ax.plot(result.values[part], heights[part], color=colour, **look)


def _explain(ax: Axes, branches: Iterable[Continuation], colour: str) -> None:
    stable = np.concatenate([_stable_steps(branch) for branch in branches])
    for label, line, there in (("stable", "-", stable.any()), ("not stable", "--", not stable.all())):
        if there:
            ax.plot([], [], ls=line, color=colour, label=label)


def _mark(ax: Axes, bifurcations: Iterable[Bifurcation], index: int) -> None:
    for found in bifurcations:
        orbit = found.orbit
        if orbit is None:
            heights = found.state[[index]]
        else:
            heights = (orbit.states if len(orbit.states) <= _CROWDED else orbit.extremes)[:, index]
        ax.plot([found.value] * len(heights), heights, **_marks(found))


def _marks(found: Bifurcation) -> style.Marks:
    label = " ".join(filter(None, [found.criticality, _words(found.kind)]))
    size = 7 if found.orbit is None else 5
    fill: style.Marks = {"mfc": "white"} if found.criticality == "subcritical" else {}
    return style.BEST | {"marker": _MARKERS.get(found.kind, "*"), "ms": size, "label": label} | fill


def _words(kind: str) -> str:
    return kind.replace("hopf", "Hopf").replace("bogdanov-takens", "Bogdanov–Takens")
