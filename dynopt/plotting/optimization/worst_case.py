"""The plot of a worst case: the proved rate under the rates on quadratics, and any cycle."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.certificates.worst_case.quadratics import Cycle
from dynopt.analysis.certificates.worst_case.worst_case import WorstCase
from dynopt.plotting import style
from dynopt.plotting.style import Panel

_LINEAR_SPAN = 20  # of L/mu, beyond which the curvature is drawn by its logarithm
_TALLEST = 5  # times the worst rate. A map's rate is infinite on a quadratic that it solves at once.
_ARROW = 0.35  # of the cycle's radius


def worst_case_panels(result: WorstCase) -> list[Panel]:
    rates = partial(draw_rates, result)
    return [rates] if result.cycle is None else [rates, partial(draw_cycle, result.cycle)]


def draw_rates(result: WorstCase, ax: Axes) -> None:
    ax.plot(result.curvatures, result.quadratic_rates, color=style.colour(0), label="on a quadratic")
    if result.rate is not None:
        ax.plot([result.mu, result.L], [result.rate] * 2, "--", color=style.colour(1), label="proved for all")
    ax.axhline(0, **style.GUIDE)
    if 0 < _TALLEST * result.quadratic_rate < result.quadratic_rates.max():
        ax.set_ylim(-0.1 * result.quadratic_rate, _TALLEST * result.quadratic_rate)
    if _LINEAR_SPAN * result.mu < result.L:
        ax.set_xscale("log")
    verdict = "no rate is proved" if result.rate is None else f"proved rate {style.short(result.rate)}"
    style.frame(ax, "curvature", "rate", f"{result.system.name}: {verdict}")
    style.legend(ax)


def draw_cycle(cycle: Cycle, ax: Axes) -> None:
    closed = np.vstack([cycle.points, cycle.points[:1]])
    ax.plot(*closed.T, "o-", color=style.colour(0), label="the cycle")
    downhill = -_ARROW * cycle.gradients / np.linalg.norm(cycle.gradients, axis=1).max()
    arrows: style.Marks = {"angles": "xy", "scale_units": "xy", "scale": 1, "zorder": 3}
    ax.quiver(*cycle.points.T, *downhill.T, color=style.colour(1), label="downhill", **arrows)
    ax.plot(0, 0, label="the minimiser", **style.BEST)
    ax.set_aspect("equal", adjustable="datalim")
    style.frame(ax, title=f"a cycle of period {len(cycle.points)}")
    style.legend(ax)
