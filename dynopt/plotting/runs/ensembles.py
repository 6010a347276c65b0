"""The plot of where the runs of an ensemble begin and end."""

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.endings import Status
from dynopt.plotting import style
from dynopt.plotting.layers.backdrop import draw_backdrop
from dynopt.plotting.layers.landscape import window
from dynopt.plotting.layers.paths import region_of, thinned
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.results import Ensemble

_MOST_RUNS = 5000


def draw_ensemble(result: Ensemble, ax: Axes) -> None:
    """The starts, coloured by how their runs ended, and the ends. In one coordinate: end against start."""
    system, chosen = result.system, thinned(len(result), _MOST_RUNS)
    starts, ends, status = result.starts[chosen], result.points[chosen], result.status[chosen]
    _, points, n = starts.shape
    staying = status != Status.DIVERGED
    if n > 1:
        view = window(region_of(system), np.concatenate([starts, ends[staying]]))
        draw_backdrop(ax, system, view, (view[0] + view[1]) / 2)
        starts, ends = starts[:, :, :2], ends[:, :, :2]
    elif points > 1:
        starts, ends = starts[:, None, :2, 0], ends[:, None, :2, 0]
        style.frame(ax, *coordinate_names(system)[:2])
    else:
        shown = ends[staying] if staying.any() else starts
        # An escaping run has no end, and is drawn above the rest.
        rim = shown.max() + 0.1 * (np.ptp(shown) or 1)
        starts = np.concatenate([starts, np.where(staying[:, None, None], ends, rim)], axis=2)
        style.frame(ax, f"start {system.variables[0]}", f"end {system.variables[0]}")
    size = float(np.clip(120 / np.sqrt(len(status) + 1), 2, 6))
    for kind, total in result.counts.items():
        marks: style.Marks = {
            "color": style.STATUS_COLOURS[kind],
            "ms": size,
            "mew": 0,
            "label": f"{kind}: {total:,}",
        }
        ax.plot(*starts[status == kind].reshape(-1, 2).T, "o", zorder=3, **marks)
    if points * n > 1:
        ax.plot(*ends[staying].reshape(-1, 2).T, "x", color=style.colour(1), ms=5, label="ends", zorder=4)
    else:
        style.hide_rounding(ax)
    style.frame(ax, title=f"{system.name}: {len(result):,} runs")
    style.legend(ax, place="beside")
