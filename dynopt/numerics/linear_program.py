"""Linear programs on HiGHS, with conclusions that do not rest on the solver's word.

HiGHS only proposes multipliers for the rows. The sum of the rows with those multipliers is formed with
outward rounding, and every feasible point satisfies it, however poor the multipliers are (Neumaier and
Shcherbina, "Safe bounds in linear and mixed-integer linear programming"). A bound on the objective, the
bounds that reduced costs give and Farkas's proof of infeasibility are then all the same thing: what that one
inequality implies for the box.

Call these with NumPy's floating-point warnings switched off.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia

Indices = NDArray[np.intp]

_NEGLIGIBLE = 1e-12  # a multiplier of a scaled row that is smaller than this is the solver's rounding
_NARROWEST = 1e-9  # the least unit of a column, relative to its size, in which it still has seven digits
_WIDEST = 1e4  # the largest unit of a column, relative to its distance from zero, or to 1
_PIVOTS_PER_ROW = 10  # the simplex method needs about one, so beyond this it is cycling
_LARGEST_LEAK = 0.25  # see `closed`, which needs less than 1/2 and some room for rounding
_LARGEST_LIMIT = 1e15  # of a scaled row. HiGHS refuses a model with a limit near its own infinity.
_SECONDS_PER_LOAD = 3e-4
_SECONDS_PER_SOLVE = 2e-4
_SECONDS_PER_ROW = 7e-8  # in one pivot. Setting out costs about as much as _OPENING_PIVOTS.
_OPENING_PIVOTS = 10
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",  # it costs more than these small programs, and loses the basis
    "solver": "simplex",
    "simplex_strategy": 0,  # dual after a change of rows, and primal after a change of cost
    "simplex_scale_strategy": 0,  # `load` scales
    "simplex_dual_edge_weight_strategy": 1,  # Devex weights need no set-up for each new basis
    "small_matrix_value": 1e-12,
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
}


class Pattern:
    """Where a sparse matrix has entries. They are listed row by row, and no row is empty."""

    def __init__(self, rows: Indices, columns: Indices, width: int) -> None:
        self.rows, self.columns, self.width = rows, columns, width
        self.starts: Indices = np.flatnonzero(np.diff(rows, prepend=-1))
        self.height = len(self.starts)


class Inequality(NamedTuple):
    """g·x ≥ `level`, for some g between the ends of `slopes`, which are `(2, n)`."""

    slopes: Array
    level: float


class Vertex(NamedTuple):
    """The end of one solve. Only `inequality` is proved. `point` is None if no optimum was found."""

    inequality: Inequality
    point: Array | None
    duals: Array


class LinearProgram:
    """Polytopes `limits[0] ≤ Ax ≤ limits[1]` in a box, one after another, whose matrices share a pattern.

    An entry of A may be off by one rounding. `work` is an estimate of the seconds spent, which does not
    depend on the machine.
    """

    def __init__(self, pattern: Pattern) -> None:
        import highspy

        self.pattern, self.work = pattern, 0.0
        self._highs = highspy.Highs()
        self._statuses, self._valid = highspy.HighsModelStatus, highspy.HighsStatus.kOk
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        most_pivots = _PIVOTS_PER_ROW * (pattern.height + pattern.width)
        self._highs.setOptionValue("simplex_iteration_limit", most_pivots)
        self._layout = pattern.starts.astype(np.int32), pattern.columns.astype(np.int32)

    def load(self, entries: Array, limits: Array, box: Array, basis: Any = None) -> None:
        """Take a polytope. `basis`, from a polytope like it, spares most of the pivots.

        HiGHS's tolerances are absolute. So it is given each column in units of its side of the box, and each
        row with its largest entry at 1, and stays as accurate however small the box becomes.
        """
        pattern, (low, high) = self.pattern, box
        self._entries, self._limits, self._target = entries, limits, 0
        self._origin = np.clip(0, low, high)
        size = np.abs(self._origin)
        units = np.where(high - low < np.inf, high - low, np.maximum(size, 1))
        self._units = np.clip(units, _NARROWEST * size + ia.TINY, _WIDEST * np.maximum(size, 1))
        scaled = entries * self._units[pattern.columns]
        self._weights = 1 / (np.maximum.reduceat(np.abs(scaled), pattern.starts) + ia.TINY)
        shifts = np.add.reduceat(entries * self._origin[pattern.columns], pattern.starts)
        row_low, row_high = (limits - shifts) * self._weights
        self._highs.passModel(
            *(pattern.width, pattern.height, len(entries), 2, 1, 0.0),  # by rows, minimised, with no offset
            np.zeros(pattern.width),
            *((box - self._origin) / self._units),
            np.fmax(row_low, -np.inf).clip(max=_LARGEST_LIMIT),
            np.fmin(row_high, np.inf).clip(min=-_LARGEST_LIMIT),
            *self._layout,
            np.nan_to_num(scaled * self._weights[pattern.rows]),
            np.zeros(pattern.width, dtype=np.int32),  # no column is an integer
        )
        if basis is not None:
            self._highs.setBasis(basis)
        self.work += _SECONDS_PER_LOAD

    @property
    def basis(self) -> Any:
        return self._highs.getBasis()

    def minimize(self, column: int, sign: int = 1, seconds: float | None = None) -> Vertex:
        """Make one column small, or large if `sign` is -1. After `seconds`, the solver gives up."""
        highs = self._highs
        highs.setOptionValue("time_limit", np.inf if seconds is None else highs.getRunTime() + seconds)
        highs.changeColCost(self._target, 0)
        highs.changeColCost(column, sign)
        self._target = column
        highs.run()
        validity, pivots = highs.getInfoValue("simplex_iteration_count")
        if validity != self._valid:
            pivots = 0
        self.work += _SECONDS_PER_SOLVE + _SECONDS_PER_ROW * self.pattern.height * (_OPENING_PIVOTS + pivots)
        status, point, duals = highs.getModelStatus(), None, np.zeros(self.pattern.height)
        if status == self._statuses.kOptimal:
            solution = highs.getSolution()
            point = self._origin + self._units * np.array(solution.col_value)
            duals = np.array(solution.row_dual)
        elif status == self._statuses.kInfeasible:
            _, exists, ray = highs.getDualRay()
            if exists:
                duals = ray / np.abs(ray).max()
        duals = np.where(np.abs(duals) > _NEGLIGIBLE, duals * self._weights, 0)
        return Vertex(combined(self.pattern, self._entries, self._limits, duals), point, duals)


def combined(pattern: Pattern, entries: Array, limits: Array, multipliers: Array) -> Inequality:
    """The sum of the rows. A positive multiplier takes a lower limit, and a negative one an upper."""
    levels = multipliers * np.where(multipliers > 0, limits[0], limits[1])
    usable = np.isfinite(levels) & (multipliers != 0)
    levels = levels[usable]
    chosen = np.flatnonzero(usable[pattern.rows] & (entries != 0))
    terms, columns = multipliers[pattern.rows[chosen]] * entries[chosen], pattern.columns[chosen]
    # A sum of k products errs by less than k roundings of the sum of their sizes.
    rounding = (len(levels) + 4) * ia.EPSILON
    slopes = np.bincount(columns, terms, pattern.width)
    errors = np.bincount(columns, np.abs(terms) * rounding + ia.TINY, pattern.width)
    level = float(levels.sum() - np.abs(levels).sum() * rounding - ia.TINY)
    if not np.isfinite(errors.sum() + level):
        return Inequality(np.zeros((2, pattern.width)), -1.0)
    return Inequality(np.array([slopes - errors, slopes + errors]), level)


def implied(pattern: Pattern, slopes: Array, levels: Array, sides: Array) -> Array:
    """What rows Σ g·x ≥ level leave of each variable in them, when the others give all that they can.

    `slopes` and `sides` are the intervals of g and x, `(2, entries, N)`, and so is the result. `levels` is
    `(rows, 1)`. In a row that cannot be met, the lower ends are +inf.
    """
    rows, starts = pattern.rows, pattern.starts
    most = ia.multiply(slopes, sides)[1]
    endless = most == np.inf
    most[endless] = 0
    rounding = (np.diff(starts, append=len(rows))[:, None] + 4) * ia.EPSILON
    error = (np.add.reduceat(np.abs(most), starts) + np.abs(levels)) * rounding
    shortfall = levels - np.add.reduceat(most, starts) - error
    open_terms = np.add.reduceat(endless, starts, dtype=np.intp)
    needed = np.where(open_terms[rows] > endless, -np.inf, shortfall[rows] + most)
    quotients = needed / slopes
    ends = ia.outward(ia.pair(np.minimum(*quotients) - ia.TINY, np.maximum(*quotients) + ia.TINY))
    low = np.fmax(np.where(slopes[0] > 0, ends[0], -np.inf), sides[0])
    high = np.fmin(np.where(slopes[1] < 0, ends[1], np.inf), sides[1])
    low[((shortfall > 0) & (open_terms == 0))[rows]] = np.inf
    return ia.pair(low, high)


def narrowed(box: Array, inequalities: list[Inequality]) -> Array | None:
    """A box `(2, n)` around the points of `box` that meet the inequalities, or None if there are none."""
    count, n = len(inequalities), box.shape[1]
    if not count:
        return box
    pattern = Pattern(np.repeat(np.arange(count), n), np.tile(np.arange(n), count), n)
    slopes = np.hstack([inequality.slopes for inequality in inequalities])
    levels = np.array([[inequality.level] for inequality in inequalities])
    ends = implied(pattern, slopes[:, :, None], levels, box[:, pattern.columns, None])
    low, high = ends.reshape(2, count, n)
    smaller = ia.pair(low.max(axis=0), high.min(axis=0))
    return smaller if ((smaller[0] <= smaller[1]) & (smaller[0] < np.inf)).all() else None


def closed(box: Array, proofs: dict[tuple[int, int], Inequality]) -> Array:
    """The box with finite ends on the open sides that the inequalities close together.

    `proofs[end, column]` comes from pushing that column towards that end, 0 or 1. Rounding leaves a trace of
    the other open columns in it, so alone it proves nothing. Let tᵢ be how far a point lies beyond an anchor
    on open side i. Then tᵢ ≤ reachᵢ + Σ leakᵢⱼ·tⱼ. Where the leaks sum to less than 1/2, max t ≤ 2·max reach.
    """
    open_sides = np.isinf(box)
    sides = [side for side in proofs if open_sides[side]]
    if not sides:
        return box
    ends, columns = np.array(sides).T
    anchors = np.where(open_sides, np.clip(0, *box), box)
    slopes = np.stack([proofs[side].slopes for side in sides], axis=2)
    # How fast g·x can rise on going out through each side: `(2, n, proofs)`.
    rises = np.array([-slopes[0], slopes[1]])
    own = -rises[ends, columns, np.arange(len(sides))]
    leaks = np.where(open_sides[:, :, None], np.maximum(rises, 0), 0)
    leaks[:, columns, np.arange(len(sides))] = 0  # a point is beyond one end of a column at most
    most = ia.total(ia.multiply(slopes, anchors[:, :, None]))[1]
    reach = (most - np.array([proofs[side].level for side in sides])) / own
    sound = (own > 0) & (leaks.sum(axis=(0, 1)) <= _LARGEST_LEAK * own) & (reach < np.inf)
    for _ in sides:
        still_open = open_sides.copy()
        still_open[ends[sound], columns[sound]] = False
        sound &= ~leaks[still_open].any(axis=0)
    distance = 2 * reach[sound].max(initial=0) + ia.TINY
    wider = ia.outward(anchors + np.array([[-distance], [distance]]))
    result = box.copy()
    result[ends[sound], columns[sound]] = wider[ends[sound], columns[sound]]
    return result
