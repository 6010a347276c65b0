"""The global minimum of a formula on a box: solve each part, and put their bounds together."""

import dataclasses
import math
from contextlib import suppress

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.report import describe
from dynopt.formula.interval_arithmetic import HUGE
from dynopt.problems.problem import Problem
from dynopt.solve.certified.enclosures import row_limits, value_program
from dynopt.solve.certified.incumbent import check_bounded
from dynopt.solve.certified.lifting import lifted
from dynopt.solve.certified.portfolio import Portfolio
from dynopt.solve.certified.structure import Part, Structure
from dynopt.solve.restate import formulas_of, restated
from dynopt.solve.task import Solution, Task, ending_of
from dynopt.systems.boxes import central_point

_SHARE = 0.9  # of the allowed gap. The rest is room for rounding and for the final polish.
_SCALES = 2.0 ** np.arange(-1024, 1024, 32)  # the gaps that are tried for the parts: all sizes at first,
_FINE_SCALES = 2.0 ** np.arange(0, 32, 0.5)  # and then those up to the next size
_GRACE = 0.3  # seconds after the deadline in which the bounds of the parts may still be put together
_LIFTING_ROUND = 6  # most proofs end sooner
_LIFTED_ROUNDS = 25  # enough for a problem in one variable
_SWEEPS = 20  # of the constraints over the box
_PROGRESS = 0.8  # the share of the gap that may be left when the work has doubled
_FIRST_REVIEW = 1 / 8  # of the patience. A proof that has no bound by then will find none.


def implied_box(problem: Problem) -> Problem:
    """The problem with the bounds that its constraints and its domain imply, where it has open sides."""
    box = np.array([problem.lower, problem.upper])[:, :, None]
    if np.isfinite(box).all() or not problem.constraints:
        return problem
    program = value_program(problem.symbols, formulas_of(problem))
    for _ in range(_SWEEPS):
        smaller, _, alive = program.contract(box, row_limits(problem, math.inf))
        if not alive[0]:  # nothing is feasible, which any one point will show again
            return restated(problem, lower=central_point(problem), upper=central_point(problem))
        if (smaller == box).all():
            break
        box = smaller
    return restated(problem, lower=box[0, :, 0], upper=box[1, :, 0])


class Proof:
    """The problem has neither parameters nor random names.

    After `patience` seconds of estimated work, the proof goes on only while its gap keeps closing. No
    part gets more than `most_rounds`.
    """

    def __init__(
        self,
        problem: Problem,
        start: Array | None,
        task: Task,
        patience: float = math.inf,
        most_rounds: float = math.inf,
    ) -> None:
        self._problem, self._task, self._start = problem, task, start
        self._patience, self._next_review, self._reviewed_gap = patience, _FIRST_REVIEW * patience, math.inf
        self._most_rounds = most_rounds
        self._searches: list[Portfolio] = []  # one for each part. Equal parts share theirs.
        self._parts: list[Part] = []

    @property
    def work(self) -> float:
        """The seconds spent, as estimated."""
        return sum(search.work + search.incumbent.work for search in dict.fromkeys(self._searches))

    def run(self) -> Solution:
        ending = None
        self._problem.value(self._point())  # the result needs this compiled, so it counts towards the time
        try:
            with halting_at(self._task.deadline):
                self._split(ignore_domains=True)
                self._prove()
                if self._strayed():
                    self._split(ignore_domains=False)
                    self._prove()
        except (Halt, KeyboardInterrupt) as stop:
            ending = ending_of(stop)
        x, searches = self._point(), dict.fromkeys(self._searches)
        bound = -math.inf
        with suppress(Halt), halting_at(self._task.deadline + _GRACE):
            bound = self._bound()
        fun = self._problem.value(x)
        return Solution(
            x,
            fun,
            ending or self._ending(fun, bound),
            1 + sum(search.incumbent.nfev for search in searches),
            sum(search.rounds for search in searches),
            bound,
            {"boxes": sum(search.boxes for search in searches)},
        )

    def _split(self, ignore_domains: bool) -> None:
        self._searches = []
        self._structure = Structure(self._problem, ignore_domains)
        self._parts = self._structure.parts

    def _point(self) -> Array:
        """The incumbents of the parts, side by side."""
        x = (central_point(self._problem) if self._start is None else self._start).copy()
        for part, search in zip(self._parts, self._searches, strict=False):
            if search.problem.formula.number is None or search.problem.constraints:
                x[part.places] = search.incumbent.x
        return x

    def _strayed(self) -> bool:
        """Whether the parts' minima lie outside the domain of the outer formula."""
        return self._structure.left_domain and not math.isfinite(self._problem.value(self._point()))

    def _begun(self) -> list[Portfolio]:
        """The distinct searches, each with a first incumbent."""
        known: dict[tuple[object, ...], Portfolio] = {}
        for part in self._parts:
            problem, start = part.problem, None if self._start is None else self._start[part.places]
            key = problem.formula, problem.constraints, problem.lower.tobytes(), problem.upper.tobytes()
            if key in known:
                self._searches.append(known[key])
                continue
            known[key] = Portfolio(problem, self._task, start)
            self._searches.append(known[key])
            known[key].begin()
            self._task.check_time()
        return list(known.values())

    def _prove(self) -> None:
        searches, levels, gap = self._begun(), None, 0.0
        while all(search.bound < math.inf for search in searches):
            values = [search.incumbent.value for search in self._searches]
            if values != levels:
                if self._strayed():
                    return
                for search in searches:
                    check_bounded(search.incumbent)
                levels, gap = values, self._gap(np.array(values))
            remaining = [
                search for search in searches if search.rounds < self._most_rounds and search.is_open(gap)
            ]
            if not remaining or self._has_stalled():
                break
            for search in remaining:
                self._task.check_time()
                search.step(gap, len(remaining))
                if search.rounds == _LIFTING_ROUND and search.is_open(gap):
                    self._lift(search, gap)
        for search in searches:
            self._task.check_time()
            search.incumbent.polish()

    def _lift(self, search: Portfolio, gap: float) -> None:
        """Raise the part's bound to that of its lifted relaxation."""
        if relaxed := lifted(search.problem):
            level = abs(search.incumbent.value) if search.incumbent.value < math.inf else 1
            task = dataclasses.replace(self._task, given_tol=gap / max(1, level) / 2)
            solution = Proof(relaxed, None, task, most_rounds=_LIFTED_ROUNDS).run()
            search.bound = max(search.bound, solution.lower_bound)
            if solution.stopped_early:
                raise Halt(solution.ending)

    def _has_stalled(self) -> bool:
        work = self.work
        if work < self._next_review:
            return False
        gap = sum(search.incumbent.value - search.bound for search in self._searches)
        closing = gap < _PROGRESS * self._reviewed_gap
        self._next_review, self._reviewed_gap = 2 * work, gap
        if any(search.bound == -math.inf for search in self._searches):
            return True
        return work >= self._patience and not closing

    def _lowest(self, bounds: Array) -> Array:
        """The least value of the outer formula, for each column of lower bounds on the parts."""
        highest = np.array([search.highest for search in self._searches]).reshape(-1, 1)
        symbols = tuple(part.symbol for part in self._parts)
        outer = value_program(symbols, (self._structure.outer,))
        lowest: Array = outer(np.array(np.broadcast_arrays(np.minimum(bounds, highest), highest)))[0][0, 0]
        return lowest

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

    def _ending(self, fun: float, bound: float) -> Ending:
        """Why a proof ended that nothing broke off."""
        if bound == math.inf:
            demand = "meets the constraints and gives" if self._problem.constraints else "gives"
            cause = f"It is proved that no point within the bounds {demand} the objective a value."
            return Ending(Reason.INFEASIBLE, cause)
        if math.isfinite(fun) and fun - bound <= self._task.allowed_gap(fun):
            return Ending(Reason.PROVED, f"Proved to be within {abs(fun - bound):.2g} of the global optimum.")
        gap = f"The gap stays at {describe(fun - bound)}"
        if any(search.ran_out_of_room for search in self._searches):
            cause = f"{gap}: a proof needs more boxes than it has memory for."
            return Ending(Reason.INCONCLUSIVE, cause, "narrow the bounds or raise tol")
        if bound == -math.inf:
            cause = "No bound could be proved: the formula is singular somewhere in the box."
            return Ending(Reason.INCONCLUSIVE, cause, "choose bounds that leave out its poles and 0/0 points")
        cause = f"{gap}: rounding, a jump or a singular point keeps it open."
        return Ending(Reason.INCONCLUSIVE, cause, "raise tol, or read the gap as the accuracy")
