"""Plots of how fast runs meet or part: comparisons of methods, and Lyapunov exponents."""

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.attractors.lyapunov import Lyapunov
from dynopt.analysis.studies.compare import Comparison
from dynopt.plotting import style
from dynopt.plotting.runs import clock


def draw_comparison(result: Comparison, ax: Axes) -> None:
    """The objective above the lowest that any run saw, which is a straight line at a steady rate."""
    # A penalised flow passes through infeasible points below the optimum, and those are no yardstick.
    feasible = [
        run.fun
        for run in result.runs
        if run.violation <= 1e-6 and run.fun is not None and np.isfinite(run.fun)
    ]
    best = min(feasible, default=result.best)
    floor, ceiling = 4 * np.finfo(float).eps * abs(best), 0.0
    ends: list[float] = []
    for index, (name, curve) in enumerate(zip(result.names, result.curves, strict=True)):
        with np.errstate(all="ignore"):
            gaps = np.abs(curve[:, 1] - best)
        shown = (gaps > floor) & (gaps < 1e100)
        rate = result.rates[index]
        label = name if np.isnan(rate) else f"{name}, rate {style.short(rate)}"
        ax.plot(curve[shown, 0], gaps[shown], color=style.colour(index), label=style.plain(label))
        if shown.any():
            ceiling, ends = max(ceiling, gaps[shown][0]), [*ends, curve[shown, 0][-1]]
    if ends:
        ax.set_yscale("log")
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, 1e-24 * ceiling), min(top, 1e4 * ceiling))
        if 0 < 50 * min(ends) < max(ends):
            ax.set_xscale("symlog", linthresh=1)
            ax.set_xlim(left=0)
    clocks = " or ".join(dict.fromkeys(clock(run.system) for run in result.runs))
    style.frame(ax, clocks, "|objective − best final objective|")
    style.legend(ax)


def _with_error(value: float, error: float) -> str:
    """A value to the first digit of its error."""
    if not 1e-9 < error < np.inf:
        return style.short(value)
    digits = max(0, -int(np.floor(np.log10(error))))
    return f"{value:z.{digits}f} ± {error:.{digits}f}".replace("-", "−")


def draw_exponents(result: Lyapunov, ax: Axes) -> None:
    """The running estimates, which level off once the run is long enough."""
    for index, (exponent, error) in enumerate(zip(result.exponents[:50], result.errors, strict=False)):
        label = _with_error(exponent, error) if len(result.exponents) <= len(style.COLOURS) else None
        ax.plot(result.t, result.history[:, index], color=style.colour(index), label=label)
    ax.axhline(0, **style.GUIDE)
    unknown = np.isnan(result.exponents).any()
    title = (
        f"{result.system.name}: {result.status if unknown else f'dimension {style.short(result.dimension)}'}"
    )
    style.frame(ax, clock(result.system), "Lyapunov exponent", title)
    style.legend(ax)
