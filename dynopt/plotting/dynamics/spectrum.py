"""The eigenvalues of a linearisation in the complex plane."""

import textwrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from dynopt.analysis.local.stability import Stability
from dynopt.numerics.spectrum import Complex
from dynopt.plotting import style

_STABLE_SHADE = "#EAF2F8"
_STIFF = 300  # a ratio of rates beyond which the slow modes would crowd onto the axis


def draw_spectrum(result: Stability, ax: Axes) -> None:
    """The stable region is shaded: the left half-plane of a flow, or the unit disc of a map."""
    values = np.asarray(result.eigenvalues, dtype=complex)
    rates = {"rate": result.rate, "measured": result.measured_rate}
    figures = [f"{name} {style.short(rate)}" for name, rate in rates.items() if rate is not None]
    style.frame(ax, "Re λ", "Im λ", ", ".join([result.kind, *figures]))
    if not len(values):
        style.remark(ax, textwrap.fill(result.reason, 45))
        ax.set_axis_off()
        return

    modes = np.array(result.modes or [""] * len(values))
    for index, mode in enumerate(dict.fromkeys(sorted(modes, reverse=True))):
        chosen, label = values[modes == mode], f"{mode} mode" if mode else None
        marks: style.Marks = {"marker": "x", "ms": 8, "mew": 1.6} if index else {"marker": "o", "ms": 6}
        ax.plot(
            chosen.real, chosen.imag, ls="none", color=style.colour(index), label=label, zorder=3, **marks
        )
    ax.axhline(0, color=style.FAINT, lw=0.8, zorder=1)
    if result.continuous:
        _shade_half_plane(ax, values)
    else:
        ax.add_patch(Circle((0, 0), 1, facecolor=_STABLE_SHADE, edgecolor=style.MUTED, lw=0.8, zorder=0))
        ax.autoscale_view()
        ax.set_aspect("equal", adjustable="datalim")
    style.legend(ax)


def _shade_half_plane(ax: Axes, values: Complex) -> None:
    low, high = min(values.real.min(), 0), max(values.real.max(), 0)
    reach = (high - low) or np.abs(values).max() or 1
    left, right = low - 0.3 * reach, high + 0.3 * reach
    sizes = np.abs(values.real[np.abs(values.real) > 1e-12 * reach])
    if len(sizes) and sizes.max() > _STIFF * sizes.min():
        slowest = 10 ** np.floor(np.log10(sizes.min()))
        ax.set_xscale("symlog", linthresh=slowest)
        left, right = min(3 * low, -slowest), max(3 * high, slowest)
    ax.axvspan(left, 0, color=_STABLE_SHADE, lw=0, zorder=0)
    ax.axvline(0, color=style.MUTED, lw=0.8, zorder=1)
    height = 1.25 * np.abs(values.imag).max()
    height = height if height > 1e-6 * reach else 1
    ax.set(xlim=(left, right), ylim=(-height, height))
