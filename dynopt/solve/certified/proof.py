"""The global minimum of a formula on a box: solve each part, and put their bounds together."""

import dataclasses
import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.report import describe
from dynopt.formula.interval.arithmetic import HUGE
from dynopt.problems.problem import Problem
from dynopt.solve.certified.branch_and_bound import BranchAndBound, row_limits
from dynopt.solve.certified.enclosures import value_program
from dynopt.solve.certified.incumbent import check_bounded
from dynopt.solve.certified.lifting import lifted
from dynopt.solve.certified.structure import Part, Structure
from dynopt.solve.restate import formulas_of, restated
from dynopt.solve.task import Solution, Task, ending_of
from dynopt.systems.boxes import central_point

_SHARE = 0.9  # of the allowed gap. The rest is room for rounding and for the final polish.
_LIFTING_ROUND = 6  # most proofs end sooner
_LIFTED_ROUNDS = 25
_SCALES = 2.0 ** np.arange(-1024, 1024, 32)
_FINE_SCALES = 2.0 ** np.arange(0, 32, 0.5)


def implied_box(problem: Problem) -> Problem:
    """The problem with the bounds that its constraints imply, where it has open sides."""
    box = np.array([problem.lower, problem.upper])[:, :, None]
    if np.isfinite(box).all() or not problem.constraints:
        return problem
    program = value_program(problem.symbols, formulas_of(problem)[1:])
    for _ in range(20):
        smaller, _, alive = program.contract(box, row_limits(problem, math.inf)[:, 1:])
        if not alive[0]:  # nothing is feasible, which any one point will show again
            return restated(problem, lower=central_point(problem), upper=central_point(problem))
        box = smaller
    return restated(problem, lower=box[0, :, 0], upper=box[1, :, 0]) if np.isfinite(box).all() else problem


class Proof:
    """The problem has finite bounds, and neither parameters nor random names."""

    def __init__(
        self, problem: Problem, start: Array | None, task: Task, most_rounds: float = math.inf
    ) -> None:
        self._problem, self._task, self._start = problem, task, start
        self._most_rounds = most_rounds
        self._searches: list[BranchAndBound] = []  # one for each part. Equal parts share theirs.
        self._parts: list[Part] = []

    def run(self) -> Solution:
        ending = None
        try:
            self._split(daring=True)
            self._prove()
            if self._strayed():
                self._split(daring=False)
                self._prove()
        except (Halt, KeyboardInterrupt) as stop:
            ending = ending_of(stop)
        x, searches = self._point(), dict.fromkeys(self._searches)
        fun, bound = self._problem.value(x), self._bound()
        return Solution(
            x,
            fun,
            ending or self._verdict(fun, bound),
            1 + sum(search.incumbent.nfev for search in searches),
            sum(search.rounds for search in searches),
            bound,
            {"boxes": sum(search.boxes for search in searches)},
        )

    def _split(self, daring: bool) -> None:
        self._searches = []
        self._structure = Structure(self._problem, daring)
        self._parts = self._structure.parts

    def _point(self) -> Array:
        """The records of the parts, side by side."""
        x = (central_point(self._problem) if self._start is None else self._start).copy()
        for part, search in zip(self._parts, self._searches, strict=False):
            if search.problem.formula.number is None or search.problem.constraints:
                x[part.places] = search.incumbent.x
        return x

    def _strayed(self) -> bool:
        return self._structure.dared and not math.isfinite(self._problem.value(self._point()))

    def _prove(self) -> None:
        known: dict[tuple[object, ...], BranchAndBound] = {}
        for part in self._parts:
            problem, start = part.problem, None if self._start is None else self._start[part.places]
            key = problem.formula, problem.constraints, problem.lower.tobytes(), problem.upper.tobytes()
            fresh = key not in known
            if fresh:
                known[key] = BranchAndBound(problem, self._task, start)
            self._searches.append(known[key])
            if fresh:
                known[key].begin()
                self._task.check_time()
        levels, gap = None, 0.0
        while all(search.bound < math.inf for search in known.values()):
            values = [search.incumbent.value for search in self._searches]
            if values != levels:
                if self._strayed():
                    return
                for search in known.values():
                    check_bounded(search.incumbent)
                levels, gap = values, self._gap(np.array(values))
            remaining = [
                search
                for search in known.values()
                if search.rounds < self._most_rounds and search.is_open(gap)
            ]
            if not remaining:
                break
            for search in remaining:
                self._task.check_time()
                search.step(gap, len(remaining))
                if search.rounds == _LIFTING_ROUND and search.is_open(gap):
                    self._lift(search, gap)
        for search in known.values():
            self._task.check_time()
            search.incumbent.polish()

    def _lift(self, search: BranchAndBound, gap: float) -> None:
        """Raise the part's bound to that of its lifted relaxation."""
        if relaxed := lifted(search.problem):
            level = abs(search.incumbent.value) if search.incumbent.value < math.inf else 1
            task = dataclasses.replace(self._task, given_tol=gap / max(1, level) / 2)
            outcome = Proof(relaxed, None, task, _LIFTED_ROUNDS).run()
            search.bound = max(search.bound, outcome.lower_bound)
            if outcome.stopped_early:
                raise Halt(outcome.ending)

    def _lowest(self, bounds: Array) -> Array:
        """The least value of the outer formula, for each column of lower bounds on the parts."""
        highest = np.array([search.highest for search in self._searches]).reshape(-1, 1)
        symbols = tuple(part.symbol for part in self._parts)
        outer = value_program(symbols, (self._structure.outer,))
        return outer(np.array(np.broadcast_arrays(np.minimum(bounds, highest), highest)))[0][0, 0]

    def _bound(self) -> float:
        bounds = np.array([search.bound for search in self._searches])
        if (bounds == math.inf).any():
            return math.inf
        if self._searches and len(bounds) == len(self._parts):
            lowest = self._lowest(bounds[:, None])[0]
        else:
            box = np.array([self._problem.lower, self._problem.upper])[:, :, None]
            lowest = value_program(self._problem.symbols, (self._problem.formula,))(box)[0][0, 0, 0]
        return float(np.fmax(lowest, -math.inf))

    def _gap(self, values: Array) -> float:
        """How far below its incumbent each part's bound may stay, for the whole to meet the tolerance."""
        if not np.isfinite(values).all():
            return self._task.tol / len(values)
        if self._structure.outer.op == "symbol" and len(values) == 1:
            return _SHARE * self._task.allowed_gap(values[0])
        bounds = np.array([search.bound for search in self._searches])[:, None]
        gap = 1.0
        for scales in (_SCALES, _FINE_SCALES):
            with np.errstate(all="ignore"):
                gaps = np.minimum(np.append(0, gap * scales), HUGE)
                lowest = self._lowest(np.maximum(values[:, None] - gaps, np.minimum(bounds, values[:, None])))
                gap = float(
                    gaps[lowest >= lowest[0] - _SHARE * self._task.allowed_gap(lowest[0])].max(initial=0)
                )
        return gap

    def _verdict(self, fun: float, bound: float) -> Ending:
        if bound == math.inf:
            cause = "meets the constraints and gives the objective a value"
            cause = cause if self._problem.constraints else "gives the objective a value"
            return Ending(Reason.INFEASIBLE, f"It is proved that no point within the bounds {cause}.")
        if any(search.ran_out_of_room for search in self._searches):
            return Ending(
                Reason.INCONCLUSIVE,
                f"The gap stays at {describe(fun - bound)}: a proof needs more boxes than it has memory for. "
                "Narrow the bounds or raise tol.",
            )
        if bound == -math.inf:
            return Ending(
                Reason.INCONCLUSIVE, "No bound could be proved: the formula is singular somewhere in the box."
            )
        return Ending(
            Reason.INCONCLUSIVE,
            f"The gap stays at {describe(fun - bound)}: rounding, a jump or a singular point keeps it open.",
        )
