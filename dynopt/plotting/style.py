"""The colours, marks and labels that all plots share. Matplotlib's global settings are left alone."""

from collections.abc import Callable, Iterable
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.formula.interval_arithmetic import Mask
from dynopt.systems.base import System

Panel = Callable[[Axes], object]  # draws one part of a plot
Marks = dict[str, Any]  # keywords of Axes.plot

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#8C6D31")
INK, MUTED, FAINT = "#222222", "#777777", "#D9D9D9"
LOWEST = "#F28E2B"
SCALE = ListedColormap(colormaps["viridis"](np.linspace(0.22, 1, 256)))  # without its nearly black end
DEPTHS = ListedColormap(colormaps["GnBu_r"](np.linspace(0.05, 0.9, 256)))
STATUS_COLOURS = {
    Status.CONVERGED: COLOURS[0],
    Status.UNSETTLED: "#BDBDBD",
    Status.DIVERGED: "#000000",
    Status.LEFT_DOMAIN: "#6B6B6B",
    Status.FAILED: "#FF00FF",
}

START: Marks = {"marker": "o", "ls": "none", "ms": 6, "mfc": "white", "mew": 1.3, "zorder": 4}
END: Marks = {"marker": "o", "ls": "none", "ms": 7, "mec": "white", "mew": 0.8, "zorder": 5}
BEST: Marks = {"marker": "*", "ls": "none", "ms": 13, "mfc": "#F0E442", "mec": INK, "zorder": 6}
BEST |= {"clip_on": False, "in_layout": False}  # an optimum often lies on the frame
GUIDE: Marks = {"color": MUTED, "lw": 0.8, "ls": "--", "zorder": 1}
EQUILIBRIA: dict[str, Marks] = {
    "stable": {"marker": "o", "color": COLOURS[0]},
    "saddle": {"marker": "x", "color": INK},
    "unstable": {"marker": "o", "color": COLOURS[1], "mfc": "white"},
    "undecided": {"marker": "D", "color": COLOURS[3]},
}

# `plain` escapes for mathtext, so its labels are read that way whatever the global settings.
_AS_TEXT: dict[str, Any] = {"usetex": False, "parse_math": True}

HUGE = 1e100  # values are cut off here, since Matplotlib multiplies coordinates
_LEVEL = 1e-6  # values that agree this well differ by no more than the error of a run
_TINY = 1e-7  # of the largest number in a label: a smaller one is that error, and is written as 0
_LONGEST_LEGEND = 16
_PANEL_WIDTH, _HANDLE_WIDTH = 70, 7  # in letters of a legend
_LEGEND_PLACES: dict[str, dict[str, Any]] = {
    "inside": {"loc": "best"},
    "beside": {"loc": "upper left", "bbox_to_anchor": (1.01, 1)},
    "below": {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2},
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def dots(count: int) -> Marks:
    """Marks that are not joined, the smaller the more there are."""
    return {"ls": "none", "marker": ".", "mew": 0, "ms": float(np.clip(90 / np.sqrt(count + 1), 1.5, 10))}


def clock(system: System) -> str:
    return "time" if system.continuous else "step"


def is_3d(ax: Axes) -> bool:
    return ax.name == "3d"


def label_height(ax: Any, label: object) -> None:
    """Label the third axis of 3-D axes."""
    ax.set_zlabel(plain(label), **_AS_TEXT)


def plain(text: object) -> str:
    """A user's text as a label: a `$` starts no mathtext, and a leading `_` hides no legend entry."""
    label = str(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def frame(ax: Axes, xlabel: object = None, ylabel: object = None, title: object = None) -> None:
    """Open the frame at the top and right, and set those labels that are given, as plain text."""
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel is not None:
        ax.set_xlabel(plain(xlabel), **_AS_TEXT)
    if ylabel is not None:
        ax.set_ylabel(plain(ylabel), **_AS_TEXT)
    if title is not None:
        ax.set_title(plain(title), fontsize="medium", **_AS_TEXT)


def legend(ax: Axes, extra: Iterable[Artist] = (), *, place: str = "inside") -> None:
    """One entry for each label among the axes' artists and `extra`, unless there are too many to read."""
    entries = {str(handle.get_label()): handle for handle in [*ax.get_legend_handles_labels()[0], *extra]}
    if 0 < len(entries) <= _LONGEST_LEGEND:
        look: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
        look["ncols"] = _columns(list(entries)) if place == "below" else 1
        box = ax.legend(entries.values(), entries, **look, **_LEGEND_PLACES[place])
        for text, handle in zip(box.get_texts(), box.legend_handles, strict=True):
            text.set(**_AS_TEXT)
            if isinstance(handle, Line2D):  # the dots of a cloud are too small to tell apart
                handle.set_markersize(max(handle.get_markersize(), 7))
                handle.set_linewidth(max(handle.get_linewidth(), 1))


def _columns(labels: list[str]) -> int:
    """As many as fit under a panel."""
    widths = [len(label) + _HANDLE_WIDTH for label in labels]
    return len(labels) if sum(widths) <= _PANEL_WIDTH else max(2, _PANEL_WIDTH // max(widths))


def colour_bar(ax: Axes, shades: ScalarMappable, label: str, **options: Any) -> None:
    ax.figure.colorbar(shades, ax=ax, **options).set_label(plain(label), **_AS_TEXT)


def remark(ax: Axes, text: str) -> None:
    """Say why a panel is empty."""
    Axes.text(ax, 0.5, 0.5, plain(text), ha="center", va="center", transform=ax.transAxes, **_AS_TEXT)


def hide_rounding(ax: Axes) -> None:
    """Widen a vertical axis that would magnify rounding error into a picture."""
    low, high = ax.get_ylim()
    if high - low < _LEVEL * (size := max(1, abs(low))):
        ax.set_ylim(low - 0.1 * size, high + 0.1 * size)


def point_label(index: int, count: int) -> str | None:
    """The legend's entry for one of several coupled points, lettered as in the names of their states."""
    return f"point {ascii_lowercase[index]}" if 1 < count <= len(COLOURS) else None


def lowest(values: Array) -> Mask:
    """Which of these objectives are level with the least of them."""
    least = np.nanmin(values, initial=np.inf)
    return np.asarray(values <= least + _LEVEL * max(1, abs(least)))


def short(values: Any, scale: float = 0) -> str:
    """A number, or a few in brackets, to four digits. What is tiny beside the rest, or `scale`, is 0."""
    numbers = np.ravel(values).astype(float)
    largest = np.abs(numbers).max(where=np.isfinite(numbers), initial=scale)
    numbers = np.where(np.abs(numbers) <= _TINY * largest, 0.0, numbers)
    words = [f"{number:.4g}".replace("-", "−") for number in numbers[:4]] + ["…"] * (len(numbers) > 4)
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
