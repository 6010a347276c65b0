"""The plot of the sharpness along a run."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.local.sharpness import Sharpness
from dynopt.plotting import style


def sharpness_panels(result: Sharpness) -> list[style.Panel]:
    """The sharpness against its limit, and the landscape's value on the same clock."""
    return [partial(_draw_sharpness, result), partial(_draw_values, result)]


def _draw_sharpness(result: Sharpness, ax: Axes) -> None:
    ax.plot(result.t, result.values, color=style.colour(0), label="sharpness")
    if result.limit is not None and np.isfinite(result.limit).any():
        ax.plot(result.t, result.limit, "--", color=style.colour(1), label="limit of the step")
        style.legend(ax)
    style.frame(ax, style.clock(result.system), "largest eigenvalue of the Hessian")


def _draw_values(result: Sharpness, ax: Axes) -> None:
    ax.plot(result.t, result.fun, color=style.colour(0))
    if (result.fun > 0).all():
        ax.set_yscale("log")
    style.frame(ax, style.clock(result.system), "objective")
