"""The colours, marks and labels that all plots share. Matplotlib's global settings are left alone."""

from collections.abc import Callable, Iterable
from string import ascii_lowercase
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap

from dynopt.systems.status import Status

Panel = Callable[[Axes], object]  # draws one part of a plot
Marks = dict[str, Any]  # keywords of Axes.plot

# Okabe and Ito's colours, which stay apart for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#7A5195", "#8C6D31")
INK, MUTED, FAINT = "#222222", "#777777", "#D9D9D9"
SCALE = ListedColormap(
    colormaps["viridis"](np.linspace(0.22, 1, 256))
)  # without the end that is nearly black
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
GUIDE: Marks = {"color": MUTED, "lw": 0.8, "ls": "--", "zorder": 1}

_LONGEST_LEGEND = 16
_LEGEND_PLACES: dict[str, dict[str, Any]] = {
    "inside": {"loc": "best"},
    "beside": {"loc": "upper left", "bbox_to_anchor": (1.01, 1)},
    "below": {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.2, "ncols": 2},
}


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def plain(text: object) -> str:
    """A user's text as a label: a `$` starts no mathtext, and a leading `_` hides no legend entry."""
    label = str(text).replace("$", r"\$")
    return " " + label if label.startswith("_") else label


def frame(ax: Axes, xlabel: object = None, ylabel: object = None, title: object = None) -> None:
    """Open the frame at the top and right, and set those labels that are given, as plain text."""
    ax.spines[["top", "right"]].set_visible(False)
    if xlabel is not None:
        ax.set_xlabel(plain(xlabel))
    if ylabel is not None:
        ax.set_ylabel(plain(ylabel))
    if title is not None:
        ax.set_title(plain(title), fontsize="medium")


def legend(ax: Axes, extra: Iterable[Any] = (), *, place: str = "inside") -> None:
    """One entry for each label among the axes' artists and `extra`, unless there are too many to read."""
    entries = {str(handle.get_label()): handle for handle in [*ax.get_legend_handles_labels()[0], *extra]}
    if 0 < len(entries) <= _LONGEST_LEGEND:
        look: dict[str, Any] = {"fontsize": "small", "framealpha": 0.85, "edgecolor": "none"}
        ax.legend(entries.values(), entries, **look, **_LEGEND_PLACES[place])


def point_label(index: int, count: int) -> str | None:
    """The legend's entry for one of several coupled points, lettered as in the names of their states."""
    return f"point {ascii_lowercase[index]}" if 1 < count <= len(COLOURS) else None


def short(values: Any) -> str:
    """A number, or a few in brackets, to four digits."""
    numbers = np.ravel(values).astype(float)
    numbers = np.where(np.abs(numbers) < 1e-7 * np.abs(numbers).max(), 0.0, numbers)
    words = [f"{number:.4g}".replace("-", "−") for number in numbers[:4]] + ["…"] * (len(numbers) > 4)
    return words[0] if len(words) == 1 else f"({', '.join(words)})"
