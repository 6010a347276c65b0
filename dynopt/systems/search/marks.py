"""What a search shows of itself in a plot. It is plain data, so a search needs no Matplotlib."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from dynopt.core.checks import Array
from dynopt.systems.search.state import SearchState

MarkKind: TypeAlias = Literal["dots", "crosses", "start", "end", "path", "line", "dashes", "rings", "floor"]

CURVE_POINTS = 1_500  # more than a panel has pixels across
_WIDE_RANGE = 100  # values that span this factor are shown on a logarithmic axis


class Mark(NamedTuple):
    """Something that `plot` draws over the objective, for a run of a search.

    Attributes:
        label: its entry in the legend.
        points: where it lies, `(N, n)`. For "rings" it is `(N, corners, n)`.
        kind: "dots", "crosses", "start" or "end" mark each point. "line" and "dashes" join the points, and
            "path" does both. "rings" are closed outlines, and "floor" is a curve under the objective.
        heights: in one variable, the value at each point. By default it is the objective's.
        secondary: whether it takes the second colour.

    >>> import dynopt as dy
    >>> search = dy.random_search(dy.Problem("x^2", bounds=[(-1, 1)]))
    >>> [(mark.label, mark.kind) for mark in search.marks(dy.simulate(search, until=9, seed=0))]
    [('records', 'path')]
    """

    label: str
    points: Array
    kind: MarkKind = "dots"
    heights: Array | None = None
    secondary: bool = False


class Convergence(NamedTuple):
    """A figure that falls as a search goes on, against the count of evaluations.

    `level` is a labelled horizontal line, `band` a labelled range of values, and `milestones` are labelled
    rows of (count, value).
    """

    label: str
    counts: Array
    values: Array
    log_counts: bool = True
    log_values: bool = True
    level: tuple[str, float] | None = None
    band: tuple[str, float, float] | None = None
    milestones: tuple[str, Array] | None = None


def best_values(state: SearchState) -> Convergence:
    """The best value so far."""
    counts, values = np.reshape([*state.records, (state.nfev, state.fun)], (-1, 2)).T
    wide = bool(0 < _WIDE_RANGE * values.min() < values.max() < np.inf)
    return Convergence("best value", counts, values, log_values=wide)
