"""The map of the basins of attraction."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import PowerNorm, hsv_to_rgb, to_rgb, to_rgba_array
from matplotlib.patches import Patch

from dynopt.analysis.attractors.basins import Basins
from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.plotting import style
from dynopt.plotting.dynamics.attractors import outline
from dynopt.plotting.layers.paths import thinned
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.base import has_equations
from dynopt.systems.dynamics.linearize import given_state

_GOLDEN = 0.618033988749895  # of a turn between hues, so that no two of them are near
_MOST_COMPLETED = 1000  # points whose further states are worked out, at about a millisecond each


def draw_basins(result: Basins, ax: Axes) -> None:
    """A colour for each attractor, and black, grey or magenta for each way of reaching none."""
    palette, entries = _palette(result, ax)
    image = np.vstack([palette, np.ones(3)])[result.labels]
    for status in Status:
        lost = (result.labels < 0) & (result.status == status)
        if lost.any():
            resting = status == Status.CONVERGED
            image[lost] = to_rgb("white" if resting else style.STATUS_COLOURS[status])
            entries.append(_entry(image[lost][0], "unstable equilibrium" if resting else status, lost.mean()))

    edges = [edge for values in result.grid for edge in _edges(values)]
    pixels = image[None] if len(result.grid) == 1 else image.transpose(1, 0, 2)
    extent: Any = (*edges, 0, 1)[:4]
    ax.imshow(pixels, origin="lower", extent=extent, aspect="auto", interpolation="none")
    if len(result.grid) == 1:
        ax.set_yticks([])
    _mark_attractors(result, ax)
    ax.set(xlim=extent[:2], ylim=extent[2:])
    count = len(result.attractors)
    title = f"{result.system.name}: {count} attractor{'s' * (count != 1)}"
    title += "\nin an invariant slice" if result.invariant else ""
    across, *up = (f"start {name}" for name in result.axes)
    style.frame(ax, across, up[0] if up else None, title)
    ax.spines[:].set_visible(True)
    style.legend(ax, entries, place="below")


def _palette(result: Basins, ax: Axes) -> tuple[Array, list[Patch]]:
    """A few attractors are named in the legend. Many are shaded by objective, with the lowest set apart."""
    count, values = len(result.attractors), result.values
    if count <= len(style.COLOURS):
        palette = to_rgba_array(style.COLOURS)[:count, :3]
        # A search's points, such as the vertices of a simplex, have all met.
        places = result.attractors[:, : result.system.start_shape[0]]
        names = [f"at {style.short(place, 10 * np.ptp(result.grid[0]))}" for place in places]
        for index, item in enumerate(result.sets):
            if item is not None:  # the mean tells mirror images apart
                names[index] = f"{item.kind} about {style.short(item.rounded_mean[:2])}"
        return palette, list(map(_entry, palette, names, result.fractions))
    turns = np.arange(count) * _GOLDEN % 1
    if values is None or not np.isfinite(values).all() or style.lowest(values).all():
        saturations = 0.3 + 0.1 * (np.arange(count) % 3)
        return hsv_to_rgb(np.column_stack([turns, saturations, np.full(count, 0.9)])), []
    scale = ScalarMappable(PowerNorm(0.6, values.min(), values.max()), style.DEPTHS)
    style.colour_bar(ax, scale, "objective at the attractor")
    # A slight change of brightness keeps neighbours of equal value apart.
    palette = scale.to_rgba(values)[:, :3] * (1 - 0.16 * turns[:, None])
    lowest = style.lowest(values)
    palette[lowest] = to_rgb(style.LOWEST) * (1 - 0.25 * turns[lowest, None])
    name = f"lowest objective ({style.short(values.min(), np.ptp(values))})"
    return palette, [_entry(style.LOWEST, name, result.fractions[lowest].sum())]


def _entry(colour: Any, name: str, share: float) -> Patch:
    percent = f"{100 * share:.3g}%" if share >= 1e-4 else "under 0.01%"
    return Patch(facecolor=colour, edgecolor=style.MUTED, lw=0.4, label=f"{name}: {percent}")


def _edges(values: Array) -> tuple[float, float]:
    half = (values[1] - values[0]) / 2 or 0.5
    return values[0] - half, values[-1] + half


def _mark_attractors(result: Basins, ax: Axes) -> None:
    indices = [coordinate_names(result.system).index(name) for name in result.axes]
    for item in result.sets[: len(style.COLOURS)]:
        if item is not None and len(indices) == 2:
            states, marks = outline(item)
            ax.plot(*states[:, indices].T, color=style.INK, **marks)
    points = result.attractors[np.array(result.kinds, dtype=str) == "point"]
    if len(points):
        states = points.reshape(len(points), -1)
        if has_equations(system := result.system) and max(indices) >= states.shape[1]:
            # The result keeps the positions alone. The further states are those that are at rest there.
            points = points[thinned(len(points), _MOST_COMPLETED)]
            states = np.array([given_state(system, place)[0] for place in points])
        places = states[:, indices].T
        across, up = places if len(indices) == 2 else (places[0], np.full(places.shape[1], 0.5))
        size = 6 if len(across) <= len(style.COLOURS) else 2.5
        ax.plot(across, up, "o", color=style.INK, mec="white", mew=size / 7, ms=size)
