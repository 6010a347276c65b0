"""Poincaré sections: the states at which an event fired."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.plotting import style
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.results import Occurrences, Trajectory

_FEWEST = 10  # firings that make a section
_MOST_SECTIONS = 2
# A state that varies by less than this share of its size, or its square of the widest range, is held fixed.
_FIXED = 3e-5


def section_panels(run: Trajectory) -> list[style.Panel]:
    """One for each event that fired often."""
    often = [record for record in run.events if len(record) >= _FEWEST]
    return [partial(draw_section, record) for record in often[:_MOST_SECTIONS]]


def draw_section(record: Occurrences, ax: Axes) -> None:
    """The first two states that the condition leaves free. If it leaves one, each value against the last."""
    names, states, when = coordinate_names(record.system), record.states, record.when
    if not len(record):
        style.remark(ax, f"The event {when} never fired.")
        return
    # An event is located to the run's tolerance, so a state that it holds still varies a little.
    ranges = np.ptp(states, axis=0)
    free = np.flatnonzero(ranges > _FIXED * np.maximum(np.abs(states).max(axis=0), _FIXED * ranges.max()))
    marks: style.Marks = style.dots(len(states)) | {"color": style.colour(0)}
    if len(free) > 1:
        ax.plot(*states[:, free[:2]].T, **marks)
        style.frame(ax, names[free[0]], names[free[1]], f"section at {when}")
        return
    index = free[0] if len(free) else -1
    values, same_run = states[:, index], np.diff(record.runs) == 0
    ax.plot(values[:-1][same_run], values[1:][same_run], **marks)
    ax.axline((values[0], values[0]), slope=1, **style.GUIDE)
    style.frame(ax, names[index], f"next {names[index]}", f"return map at {when}")
