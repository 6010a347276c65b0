"""Plots of a function by itself: a problem, a landscape, or a problem with its optimum."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.errors import InputError
from dynopt.plotting import style
from dynopt.plotting.layers.landscape import (
    View,
    draw_forbidden,
    draw_heights,
    draw_landscape,
    samples,
    section,
    window,
)
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.problem import Problem


def draw_problem(problem: Problem, ax: Axes) -> None:
    draw_landscape(ax, problem)
    style.frame(ax, title="slice through the middle of the box" if len(problem.variables) > 2 else None)
    if not ax.lines and not ax.collections:
        style.remark(ax, "The objective is constant here, or has no value.")
    style.legend(ax, place="below")


def draw_coupled(landscape: Landscape, ax: Axes) -> None:
    points, n = landscape.shape
    low, high = window(landscape.problem)
    draw_section(ax, landscape, (np.tile(low, points), np.tile(high, points)))
    if n > 1 or points == 1:
        draw_forbidden(ax, landscape.problem, (low, high), (low + high) / 2)
    style.frame(
        ax, title=landscape.name + (": slice through the middle of the box" if points * n > 2 else "")
    )
    style.legend(ax, place="below")


def draw_section(ax: Axes, landscape: Landscape, view: View) -> None:
    """A landscape over its first two coordinates, with the others in the middle of the view."""
    shown = min(len(landscape.variables), 2)
    count = samples(landscape.function.values.kernel.cost, shown)
    grid, places = section(view, (view[0] + view[1]) / 2, count, shown)
    draw_heights(ax, grid, landscape.value(places).reshape([len(values) for values in grid]))
    style.frame(ax, *[*landscape.variables, "landscape"][:2])


def draw_optimum(result: Any, ax: Axes) -> None:
    """The result of `minimize` or `maximize` on its problem, with the bound that was proved."""
    problem, x = getattr(result, "problem", None), np.asarray(result.x)
    if problem is None:
        raise InputError(
            "This OptimizeResult holds no problem to draw. Plot the result of dynopt's minimize."
        )
    side = "upper" if "upper_bound" in result else "lower"
    bound = result[f"{side}_bound"]
    draw_landscape(ax, problem, x, through=x)
    best = "certified optimum" if result.certified else "best point found"
    ax.plot(*[*x[:2], result.fun][: 3 if style.is_3d(ax) else 2], label=best, **style.BEST)
    if len(x) == 1 and math.isfinite(result.fun):  # a narrow peak may have been cut off like a pole
        bottom, top = ax.get_ylim()
        ax.set_ylim(min(bottom, result.fun), max(top, result.fun))
    title = f"objective {style.short(result.fun)} at {style.short(x, np.ptp(ax.get_xlim()))}"
    title = title if result.success else f"{result.status}: {title}"
    if math.isfinite(bound):
        title += f"; {side} bound {style.short(bound)}"
        if len(x) == 1:
            ax.axhline(bound, label=f"{side} bound", **style.GUIDE)
    style.frame(ax, title=title + ("\nslice through that point" if len(x) > 2 else ""))
    style.legend(ax, place="below")
