"""The tests that bound, shrink and discard boxes.

They keep this true: if the objective falls below the cutoff at feasible points, then the boxes that remain
hold a global minimiser or, where there is none, points whose values approach the infimum.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import Mask
from dynopt.solve.certified.interval.frontier import Boxes

_POINTLIKE = 1e-12  # a box this small, relative to its place, that has no bound lies at a singular point
_LENGTH_CLAIM = 1e-3  # the claim of sheer length, so that every side is cut in the end


class Survey(NamedTuple):
    """Boxes with what is known of the rows on them. Row 0 is the objective, and the others must be at most 0.

    Attributes:
        slopes: `(2, m, n, N)`, infinite where a row may jump or have no value.
        open_rows: `(m, N)`, false for a constraint that holds on the whole box.
        smooth: whether all the slopes are continuous.
    """

    boxes: Boxes
    slopes: Array
    open_rows: Mask
    smooth: Mask

    def where(self, chosen: Mask) -> "Survey":
        if chosen.all():
            return self
        return Survey(self.boxes.where(chosen), *(array.compress(chosen, axis=-1) for array in self[1:]))


def surveyed(
    boxes: Boxes, root: Array, enclose: Callable[[Array], tuple[Array, Mask, Array, Mask]]
) -> Survey:
    """Enclose the slopes, move each box to the face towards which it falls, and drop it if the fall goes on.

    The enclosure reaches just beyond the box. A kink or an edge of the domain on its border is then seen,
    and a strict fall shows that a lower point lies outside.
    """
    ends = boxes.ends
    wider = ia.pair(np.nextafter(ends[0], root[0]), np.nextafter(ends[1], root[1]))
    values, singular, slopes, kinked = enclose(wider)
    if singular.any():
        slopes[0] = np.where(singular[:, None], -np.inf, slopes[0])
        slopes[1] = np.where(singular[:, None], np.inf, slopes[1])
    open_rows = singular | (values[1] > 0)
    open_rows[0] = True
    idle = ~open_rows[:, None]
    # Along these axes, no row that matters rises on moving down, or up.
    down = ((slopes[0] >= 0) | idle).all(axis=0)
    up = ((slopes[1] <= 0) | idle).all(axis=0)
    lower_below = down & (slopes[0, 0] > 0) & (ends[0] > root[0])
    lower_above = up & (slopes[1, 0] < 0) & (ends[1] < root[1])
    high = np.where(down, ends[0], ends[1])
    boxes = boxes._replace(ends=ia.pair(np.where(up, high, ends[0]), high))
    smooth = ~(kinked | singular.any(axis=0))
    return Survey(boxes, slopes, open_rows, smooth).where(~(lower_below | lower_above).any(axis=0))


def mean_value(survey: Survey, centres: Array, at_centres: Array, cutoff: float) -> Boxes:
    """Bound each row by the mean value theorem, and trim the sides where that puts it over its limit."""
    boxes, slopes = survey.boxes, survey.slopes
    falls = ia.multiply(slopes, ia.outward(boxes.ends - centres)[:, None])[0]
    least = at_centres[0] + falls.sum(axis=1)
    least -= (np.abs(at_centres[0]) - falls.sum(axis=1)) * ((len(centres) + 4) * ia.EPSILON)
    least = np.fmax(least, -np.inf)
    room = -least
    room[0] += cutoff
    # What slope × offset may be at most on each side, when the other sides give all that they can.
    allowed = room[:, None] + falls
    allowed += (np.abs(room[:, None]) - falls) * (4 * ia.EPSILON)
    quotients = allowed / slopes
    reach = ia.outward(ia.pair(quotients.min(axis=0) - ia.TINY, quotients.max(axis=0) + ia.TINY), 2)
    low = np.fmax.reduce(np.where(slopes[1] < 0, reach[0], -np.inf))
    high = np.fmin.reduce(np.where(slopes[0] > 0, reach[1], np.inf))
    trimmed = ia.outward(centres + ia.pair(low, high))
    ends = ia.pair(np.fmax(boxes.ends[0], trimmed[0]), np.fmin(boxes.ends[1], trimmed[1]))
    empty = (room < 0).any(axis=0) | (ends[0] > ends[1]).any(axis=0)
    return boxes._replace(ends=ends, bounds=np.where(empty, np.inf, np.maximum(boxes.bounds, least[0])))


def stuck(survey: Survey, boxes: Boxes, at_centres: Array, cutoff: float, scale: Array) -> Mask:
    """The boxes whose bounds no cut could raise: those at a singular point, and those lost in rounding."""
    (low, high), bounds, ends = at_centres, boxes.bounds, boxes.ends
    # The bound is already as near to the central value as that value is known.
    blurred = (low - bounds <= high - low) & (low < cutoff) & (high - low < np.inf)
    tiny = ends[1] - ends[0] <= _POINTLIKE * np.maximum(np.abs(ends[0]), np.minimum(scale, 1)[:, None])
    feasible = ~survey.open_rows[1:].any(axis=0)
    hopeless: Mask = (blurred & feasible & (bounds < cutoff)) | ((bounds == -np.inf) & tiny.all(axis=0))
    return hopeless


def claims(survey: Survey, root: Array) -> Array:
    """How much cutting each side would help: its share of the change in each row that is still open.

    Where a slope is infinite the longest side has the claim. A side too short to cut has none.
    """
    ends = survey.boxes.ends
    middle, widths = ia.midpoint(ends), ends[1] / 2 - ends[0] / 2
    cuttable = (ends[0] < middle) & (middle < ends[1])
    lengths = np.where(cuttable, widths / (root[1] / 2 - root[0] / 2), 0)
    lengths = np.fmax(lengths / lengths.sum(axis=0), 0)
    changes = np.where(cuttable, ia.magnitude(survey.slopes) * widths, 0)
    totals = changes.sum(axis=1, keepdims=True)
    shares = np.where(np.isfinite(totals), np.fmax(changes / totals, 0), lengths)
    total: Array = (
        (shares * survey.open_rows[:, None]).sum(axis=0) + _LENGTH_CLAIM * lengths + ia.TINY * cuttable
    )
    return total
