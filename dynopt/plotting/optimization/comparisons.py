"""Plots of how fast the runs of a comparison converge."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.studies.compare import Comparison
from dynopt.plotting import style

_FEASIBLE = 1e-6  # the violation up to which a final objective may be the best
_DECADES_BELOW, _DECADES_ABOVE = 24, 4  # of the first gap, that the axis shows
_UNEQUAL = 50  # runs whose lengths differ by this factor get a logarithmic axis


def comparison_panels(result: Comparison) -> list[style.Panel]:
    """A panel for the flows, and another for the systems that count steps."""
    return [partial(_draw_comparison, result, clock) for clock in dict.fromkeys(result.clocks)]


def _draw_comparison(result: Comparison, clock: str, ax: Axes) -> None:
    """The objective above the lowest that any run saw, which is a straight line at a steady rate."""
    # A penalised flow passes through infeasible points below the optimum, and those are no yardstick.
    finals = [run.fun for run in result.runs if run.violation <= _FEASIBLE and run.fun is not None]
    best = min(filter(np.isfinite, finals), default=result.best)
    floor, ceiling = 4 * np.finfo(float).eps * abs(best), 0.0
    ends: list[float] = []
    for index, (name, curve) in enumerate(zip(result.names, result.curves, strict=True)):
        if result.clocks[index] != clock:
            continue
        with np.errstate(all="ignore"):
            gaps = np.abs(curve[:, 1] - best)
        shown = (gaps > floor) & (gaps < style.HUGE)
        rate = result.rates[index]
        label = name if np.isnan(rate) else f"{name}, rate {style.short(rate)}"
        ax.plot(curve[shown, 0], gaps[shown], color=style.colour(index), label=style.plain(label))
        if shown.any():
            ceiling, ends = max(ceiling, gaps[shown][0]), [*ends, curve[shown, 0][-1]]
    if ends:
        ax.set_yscale("log")
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, ceiling / 10.0**_DECADES_BELOW), min(top, ceiling * 10.0**_DECADES_ABOVE))
        if 0 < _UNEQUAL * min(ends) < max(ends):
            ax.set_xscale("symlog", linthresh=1)
            ax.set_xlim(left=0)
    style.frame(ax, clock, "|objective − best final objective|")
    style.legend(ax)
