"""Branch and bound for one problem, over hundreds of boxes at a time."""

import math
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.interval import arithmetic as ia
from dynopt.problems.problem import Problem
from dynopt.solve.certified import pruning
from dynopt.solve.certified.enclosures import DerivativeProgram, derivative_program, value_program
from dynopt.solve.certified.exploration import Explorer, scattered
from dynopt.solve.certified.frontier import Boxes, Frontier
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.pruning import Survey
from dynopt.solve.certified.tightening import Tightener
from dynopt.solve.local.kkt import equalities
from dynopt.solve.restate import formulas_of
from dynopt.solve.task import Task

_SMALL_BATCH = 40_000  # interval operations that take about as long as the calls that run them
_LARGE_BATCH = 600_000
_PATIENCE = 30
_QUIET_ROUNDS = 10  # most proofs end within these, and need no exploration
_QUIET_WORK = 500_000  # interval operations, which take about as long as one exploration


def row_limits(problem: Problem, cutoff: float) -> Array:
    """The limits `(2, rows)` on the objective and on each constraint."""
    equal = equalities(problem)
    return np.array([[-np.inf, *np.where(equal, 0, -np.inf)], [cutoff, *np.zeros(len(equal))]])


class BranchAndBound:
    """`bound` is at every moment a proved lower bound on the objective, so a step may be broken off."""

    def __init__(self, problem: Problem, task: Task, start: Array | None) -> None:
        self.problem, self.incumbent = problem, Incumbent(problem, task)
        self.rounds = self.boxes = self._hopeful_round = 0
        self._start, self._explorer = start, Explorer(self.incumbent)
        self._root = np.array([problem.lower, problem.upper])[:, :, None]
        formulas = formulas_of(problem)
        self._rows = (*formulas, *(-c.formula for c in problem.constraints if c.equality))
        low, high = self.incumbent.program(self._root)[0][:, 0, 0].tolist()
        self.bound: float = math.inf if math.isnan(low) else low
        self.highest: float = high
        self._next_hunt = _QUIET_ROUNDS
        self._frontier: Frontier | None = None
        self._cutoff = math.inf

    def begin(self) -> None:
        """Find a first incumbent."""
        incumbent = self.incumbent
        if self._start is not None:
            incumbent.offer_point(self._start)
            incumbent.descend_from(self._start)
        number = int(np.clip(_SMALL_BATCH // incumbent.program.tape.size, 4, 256))
        samples = scattered(self.problem, incumbent.x, incumbent.task.rng, number)
        values = incumbent.values(samples)
        if incumbent.offer(samples, values) or incumbent.value == math.inf:
            incumbent.task.check_time()
            incumbent.descend_from(samples[values.argmin()])

    def is_open(self, gap: float) -> bool:
        """Whether a step could help to prove the incumbent within `gap` of the minimum."""
        cutoff = self.incumbent.value - gap
        if self.bound >= cutoff:
            return False
        if self._frontier is None or self._cutoff < cutoff:
            return True
        # Once a box below the cutoff has been given up, only a lower incumbent can come of going on.
        hopeless = self._frontier.floor < cutoff and self.rounds > self._hopeful_round + _PATIENCE
        return self._frontier.bound < cutoff and not hopeless

    @property
    def ran_out_of_room(self) -> bool:
        return self._frontier is not None and self._frontier.was_full

    def step(self, gap: float, sharers: int = 1) -> None:
        """Cut and test one batch of boxes. `sharers` counts the searches that are still open."""
        cutoff = self.incumbent.value - gap
        if self._frontier is None or self._cutoff < cutoff:  # what was discarded would now be needed
            root = Boxes(
                self._root, np.array([self.bound]), np.zeros(1), 1.0 * (self._root[1] > self._root[0])
            )
            self._frontier = Frontier(root, self._batch(_LARGE_BATCH, 4096) // 2)
        frontier = self._frontier
        if frontier.floor >= cutoff or cutoff < self._cutoff - gap:
            self._hopeful_round = self.rounds
        self._cutoff = cutoff
        boxes = frontier.take(cutoff, sharers).halved()
        while 2 * boxes.size <= self._batch(_SMALL_BATCH, 256 if len(self._root[0]) > 1 else 64):
            boxes = boxes.halved()
        self.rounds, self.boxes = self.rounds + 1, self.boxes + boxes.size
        with np.errstate(all="ignore"):
            boxes = self._tested(boxes, cutoff, frontier)
        frontier.add(boxes)
        self.bound = max(self.bound, min(cutoff, frontier.bound, frontier.floor))
        if boxes.size:
            self._hunt(boxes, gap)

    def _tested(self, boxes: Boxes, cutoff: float, frontier: Frontier) -> Boxes:
        ends, values, alive = self.incumbent.program.contract(boxes.ends, row_limits(self.problem, cutoff))
        boxes = boxes._replace(ends=ends, bounds=np.maximum(boxes.bounds, values[0, 0])).where(alive)
        if not boxes.size:
            return boxes
        survey = pruning.surveyed(boxes, self._root, self._derivatives.slopes)
        if not survey.boxes.size:
            return survey.boxes
        centres = ia.midpoint(survey.boxes.ends)
        at_centres, _ = value_program(self.problem.symbols, self._rows)(np.array([centres, centres]))
        boxes = pruning.mean_value(survey, centres, at_centres, cutoff)
        self._sample(survey, centres)
        stuck = pruning.stuck(survey, boxes, at_centres[:, 0], cutoff, self.incumbent.scale)
        frontier.give_up(boxes.bounds[stuck])
        boxes = boxes._replace(ranks=_ranks(boxes.bounds, at_centres[1, 0]))
        survey = survey._replace(boxes=boxes).where((boxes.bounds < cutoff) & ~stuck)
        if self.rounds > 1:
            survey = self._tightener(survey, cutoff)
        boxes = survey.boxes._replace(claims=pruning.claims(survey, self._root))
        cuttable = boxes.claims.any(axis=0)
        frontier.give_up(boxes.bounds[~cuttable])
        return boxes.where(cuttable)

    def _sample(self, survey: Survey, centres: Array) -> None:
        """Try the centres. Halving would take a thousand rounds to reach a cusp at 0, so try that too."""
        incumbent, ends = self.incumbent, survey.boxes.ends
        spans_zero = ia.holds_zero(ends) & ~np.isfinite(survey.slopes[:, 0]).all(axis=0)
        points = np.hstack([centres, np.where(spans_zero, 0, centres)[:, spans_zero.any(axis=0)]]).T
        gap = incumbent.value - self._cutoff
        if incumbent.offer(points, incumbent.values(points)) and not incumbent.value > self._cutoff - gap:
            incumbent.descend_from(incumbent.x)

    def _hunt(self, boxes: Boxes, gap: float) -> None:
        """Look for a lower incumbent outside the proof, ever more rarely while none turns up."""
        incumbent = self.incumbent
        early = self.problem.constraints and self.rounds < _QUIET_ROUNDS
        overdue = not self._explorer.turns and self.boxes * self._box_cost > _QUIET_WORK
        if not (early or overdue or self.rounds >= self._next_hunt) or not self.is_open(gap):
            return
        hints, before = ia.midpoint(boxes.ends).T[boxes.ranks.argsort()], incumbent.value
        if early:
            incumbent.descend_from(hints[0])
            return
        self._explorer.explore(hints)
        self._next_hunt = self.rounds + (1 if incumbent.value < before - gap else 3 + self.rounds // 16)

    def _batch(self, operations: int, most: int) -> int:
        return max(2, min(operations // self._box_cost, most))

    @property
    def _box_cost(self) -> int:
        return self._derivatives.first.tape.size + len(self._rows) * len(self._root[0]) * 4

    @cached_property
    def _derivatives(self) -> DerivativeProgram:
        return derivative_program(self.problem.symbols, self._rows)

    @cached_property
    def _tightener(self) -> Tightener:
        return Tightener(self.incumbent, self._rows)


def _ranks(bounds: Array, at_centres: Array) -> Array:
    """The lowest bound goes first. Among equal bounds, even those of -inf, the lowest centre does."""
    finite = bounds + np.fmin((at_centres - bounds) * 1e-6, 1e-3 * (1 + np.abs(bounds)))
    return np.where(bounds > -np.inf, finite, 1e305 * (np.fmin(np.arcsinh(at_centres), 750) - 1000))
