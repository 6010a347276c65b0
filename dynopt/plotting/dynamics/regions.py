"""The plot of a proved region of attraction over the simulated basin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from dynopt.analysis.certificates.regions.result import RegionOfAttraction
from dynopt.analysis.certificates.regions.search import converging
from dynopt.core.checks import Array
from dynopt.formula.interval_arithmetic import Mask
from dynopt.plotting import style
from dynopt.plotting.layers.landscape import section

_SIMULATED, _TESTED = 90, 400  # starts along each axis: a run costs far more than `contains`
_BASIN, _PROVED = "#F3D9A4", "#7FB8D8"


def draw_region(result: RegionOfAttraction, ax: Axes) -> None:
    """The plane of the first two states through the equilibrium, or the line of the only one."""
    system, names = result.system, result.system.state_names
    title = f"{system.name}: region of attraction"
    if system.size > 2:
        title += "\nin the slice through the equilibrium"
    style.frame(ax, names[0], names[1] if system.size > 1 else None, title)
    if not result.proved:
        style.remark(ax, "Nothing is proved.")
        return
    with np.errstate(all="ignore"):
        axes, states = _grid(result, _SIMULATED if system.size > 1 else _TESTED)
        _fill(ax, axes, converging(system, result.state, result.box.T, states), _BASIN)
    axes, states = _grid(result, _TESTED)
    _fill(ax, axes, result.contains(states), _PROVED)
    height = result.state[1] if system.size > 1 else 0.5
    ax.plot(result.state[0], height, color=style.INK, clip_on=False, label="equilibrium", **style.END)
    if system.size == 1:
        ax.set_yticks([])
    share = "" if result.share is None else f": {result.share:.0%} of it"
    entries = [Patch(color=_BASIN, label="simulated basin"), Patch(color=_PROVED, label=f"proved{share}")]
    style.legend(ax, entries, place="below")


def _grid(result: RegionOfAttraction, count: int) -> tuple[list[Array], Array]:
    low, high = result.box.T
    return section((low, high), result.state, count, min(result.system.size, 2))


def _fill(ax: Axes, axes: list[Array], inside: Mask, colour: str) -> None:
    if len(axes) == 1:
        axes, inside = [axes[0], np.array([0.0, 1.0])], np.repeat(inside, 2)
    ax.contourf(*axes, inside.reshape(len(axes[0]), -1).T.astype(float), levels=[0.5, 1.5], colors=[colour])
