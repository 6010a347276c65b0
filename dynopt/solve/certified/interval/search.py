"""Branch and bound on interval enclosures, over hundreds of boxes at a time."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.solve.certified.enclosures import derivative_program, row_limits, value_program
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.interval import pruning
from dynopt.solve.certified.interval.frontier import Boxes, Frontier
from dynopt.solve.certified.interval.pruning import Survey
from dynopt.solve.certified.interval.tightening import Tightener
from dynopt.solve.restate import formulas_of

_SMALL_BATCH = 40_000  # interval operations that take about as long as the calls that run them
_LARGE_BATCH = 600_000  # interval operations after which the clock is read again
_MOST_BOXES = 4096  # in a batch. More would spoil the order of the frontier, and gain no speed.
_FEWEST_BOXES = 256  # in a batch, unless they are costly or have one side only
_SECONDS_PER_OPERATION = 6e-8
_SECONDS_PER_CALL = 1e-4  # for one group of like operations, in all the tests of a round
_TIE_BREAK = 1e-6  # the weight of a box's central value in its rank
_LARGEST_TIE_BREAK = 1e-3  # relative to the bound


class IntervalSearch:
    """Proves that no feasible point of a finite `box` `(2, n)` lies below a cutoff.

    Attributes:
        bound: a proved lower bound on the objective, up to the cutoff.
        work: an estimate of the seconds spent, which does not depend on the machine.
        hints: the centres of the latest boxes, the most promising first.
    """

    def __init__(self, incumbent: Incumbent, box: Array, bound: float) -> None:
        self._incumbent, problem = incumbent, incumbent.problem
        self._rows = (*formulas_of(problem), *(-c.formula for c in problem.constraints if c.equality))
        self._derivatives = derivative_program(problem.symbols, self._rows)
        self._tightener: Tightener | None = None
        self._box_cost = self._derivatives.first.tape.size + 4 * len(self._rows) * len(problem.symbols)
        self.work, self.boxes = 0.0, 0
        self.hints = np.empty((0, len(problem.symbols)))
        self._root, self.bound, self._rounds = box[:, :, None], bound, 0
        cuttable = (self._root[1] > self._root[0]).astype(float)
        root = Boxes(self._root, np.array([bound]), np.zeros(1), cuttable)
        self._frontier = Frontier(root, self._batch(_LARGE_BATCH, _MOST_BOXES) // 2)

    @property
    def open_bound(self) -> float:
        """The least bound of a box that is still to be looked into."""
        return self._frontier.bound

    @property
    def floor(self) -> float:
        """The least bound of a box that was given up."""
        return self._frontier.floor

    @property
    def ran_out_of_room(self) -> bool:
        return self._frontier.was_full

    def step(self, cutoff: float, sharers: int) -> None:
        """Cut and test one batch of boxes. `sharers` counts the searches that divide the memory."""
        boxes = self._frontier.take(cutoff, sharers).halved()
        fewest = _FEWEST_BOXES if len(self._root[0]) > 1 else _FEWEST_BOXES // 4
        while 2 * boxes.size <= self._batch(_SMALL_BATCH, fewest):
            boxes = boxes.halved()
        self._rounds += 1
        self.boxes += boxes.size
        self.work += _SECONDS_PER_OPERATION * boxes.size * self._box_cost
        self.work += _SECONDS_PER_CALL * (len(self._derivatives.first.tape.groups) + 10)
        with np.errstate(all="ignore"):
            boxes = self._tested(boxes, cutoff)
        self._frontier.add(boxes)
        self.bound = max(self.bound, min(cutoff, self.open_bound, self.floor))
        self.hints = ia.midpoint(boxes.ends).T[boxes.ranks.argsort()]

    def _tested(self, boxes: Boxes, cutoff: float) -> Boxes:
        incumbent, problem = self._incumbent, self._incumbent.problem
        ends, values, alive = incumbent.program.contract(boxes.ends, row_limits(problem, cutoff))
        boxes = boxes._replace(ends=ends, bounds=np.maximum(boxes.bounds, values[0, 0])).where(alive)
        if not boxes.size:
            return boxes
        survey = pruning.surveyed(boxes, self._root, self._derivatives.slopes)
        if not survey.boxes.size:
            return survey.boxes
        centres = ia.midpoint(survey.boxes.ends)
        at_centres, _ = value_program(problem.symbols, self._rows)(np.array([centres, centres]))
        boxes = pruning.mean_value(survey, centres, at_centres, cutoff)
        self._sample(survey, centres, cutoff)
        stuck = pruning.stuck(survey, boxes, at_centres[:, 0], cutoff, incumbent.scale)
        self._frontier.give_up(boxes.bounds[stuck])
        boxes = boxes._replace(ranks=_ranks(boxes.bounds, at_centres[1, 0]))
        survey = survey._replace(boxes=boxes).where((boxes.bounds < cutoff) & ~stuck)
        if self._rounds > 1:  # many proofs end in the first round, without second derivatives
            survey = self._tightened(survey, cutoff)
        boxes = survey.boxes._replace(claims=pruning.claims(survey, self._root))
        cuttable = boxes.claims.max(axis=0) > 0
        self._frontier.give_up(boxes.bounds[~cuttable])
        return boxes.where(cuttable)

    def _tightened(self, survey: Survey, cutoff: float) -> Survey:
        if self._tightener is None:
            self._tightener = Tightener(self._incumbent, self._rows)
        before = self._tightener.work
        survey = self._tightener(survey, cutoff)
        self.work += self._tightener.work - before
        return survey

    def _sample(self, survey: Survey, centres: Array, cutoff: float) -> None:
        """Try the centres. Halving would take a thousand rounds to reach a cusp at 0, so try that too."""
        incumbent, ends = self._incumbent, survey.boxes.ends
        spans_zero = ia.holds_zero(ends) & ~np.isfinite(survey.slopes[:, 0]).all(axis=0)
        points = np.hstack([centres, np.where(spans_zero, 0, centres)[:, spans_zero.any(axis=0)]]).T
        gap = incumbent.value - cutoff
        if incumbent.offer(points, incumbent.values(points)) and not incumbent.value > cutoff - gap:
            incumbent.descend_from(incumbent.x)

    def _batch(self, operations: int, most: int) -> int:
        return max(2, min(operations // self._box_cost, most))


def _ranks(bounds: Array, at_centres: Array) -> Array:
    """The lowest bound goes first. Among equal bounds, even those of -inf, the lowest centre does."""
    nudge = np.fmin((at_centres - bounds) * _TIE_BREAK, _LARGEST_TIE_BREAK * (1 + np.abs(bounds)))
    # The inverse sinh of a double is within ±711, so these ranks are finite and below nearly all others.
    unbounded = 1e305 * (np.fmin(np.arcsinh(at_centres), 750) - 1000)
    ranks: Array = np.where(bounds > -np.inf, bounds + nudge, unbounded)
    return ranks
