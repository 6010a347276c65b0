"""The proof of one part: two searches for the bound and one for the incumbent, which share the work.

Work is counted in estimated seconds and never read from a clock, so that a seed fixes the result.
"""

import math

import numpy as np

from dynopt.core.checks import Array
from dynopt.problems.problem import Problem
from dynopt.solve.certified.exploration import Explorer
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.interval.search import IntervalSearch
from dynopt.solve.certified.linear.search import LinearSearch
from dynopt.solve.task import Task

LARGEST_RELAXED = 5000  # operations in the formulas, beyond which one linear program takes too long
_FEW = 5  # variables, up to which boxes are cheap enough to beat linear programs
# The linear search's work for each second of the interval search:
_WITH_MANY = 4  # with constraints
_WITH_FEW = 1 / 3  # with constraints on few variables, or with none while it is ahead
_ON_TRIAL = 1 / 25  # without constraints, where it seldom wins
_HEAD_START = 0.08  # seconds within which the search that goes first mostly ends alone
_QUIET = 0.03  # seconds within which most proofs without constraints end, and need no exploration
_EXPLORATION = 0.1  # seconds. Exploration gets the geometric mean of this and the work on the bound.
_PATIENCE = 30  # steps without a lower incumbent, after which a search that gave up a box stops

Search = IntervalSearch | LinearSearch


class Portfolio:
    """`bound` is at every moment a proved lower bound on the objective, so a step may be broken off.

    Neither search wins everywhere, and their early bounds do not tell which one will. So both run, in fixed
    shares. With constraints the linear search goes first, and hands a smaller box to the interval search.
    """

    def __init__(self, problem: Problem, task: Task, start: Array | None) -> None:
        self.problem, self.incumbent = problem, Incumbent(problem, task)
        self.rounds = 0
        self._start, self._explorer = start, Explorer(self.incumbent)
        self._box = np.array([problem.lower, problem.upper])
        low, high = self.incumbent.program(self._box[:, :, None])[0][:, 0, 0].tolist()
        self.bound: float = math.inf if math.isnan(low) else low
        self.highest: float = high
        self._interval: IntervalSearch | None = None
        self._linear: LinearSearch | None = None
        self._can_relax = self.incumbent.program.tape.size <= LARGEST_RELAXED
        self._cutoff = math.inf
        self._idle = {IntervalSearch: 0, LinearSearch: 0}  # steps since each could hope to reach the cutoff
        self._spent, self._tested = 0.0, 0  # the work and the boxes of searches that were dropped

    def begin(self) -> None:
        """Find a first incumbent."""
        self._explorer.begin(self._start)

    @property
    def boxes(self) -> int:
        return self._tested + sum(search.boxes for search in self._searches)

    @property
    def work(self) -> float:
        """The seconds spent on the bound, as estimated."""
        return self._spent + sum(search.work for search in self._searches)

    @property
    def ran_out_of_room(self) -> bool:
        return any(search.ran_out_of_room for search in self._searches)

    def is_open(self, gap: float) -> bool:
        """Whether a step could help to prove the incumbent within `gap` of the minimum."""
        cutoff, interval, linear = self.incumbent.value - gap, self._interval, self._linear
        if self.bound >= cutoff:
            return False
        if self._cutoff < cutoff:
            return True
        if interval:
            # What stops this search, rounding or a singular point, stops the other too unless it is ahead.
            linear_may_finish = linear and linear.bound > interval.floor and self._can_go_on(linear, cutoff)
            return self._can_go_on(interval, cutoff) or bool(linear_may_finish)
        if np.isfinite(self._root).all():
            return True
        return self._can_go_on(linear, cutoff) if linear else self._can_relax

    def step(self, gap: float, sharers: int = 1) -> None:
        """One step of one search. `sharers` counts the parts that are still open."""
        cutoff = self.incumbent.value - gap
        may_close = cutoff < self._cutoff == math.inf and not self._interval
        if self._cutoff < cutoff or may_close:  # what was discarded is now needed, or open sides can close
            self._spent, self._tested = self.work, self.boxes
            self._interval = self._linear = None
        if not self._searches or cutoff < self._cutoff - gap:
            self._idle = dict.fromkeys(self._idle, 0)
        self._cutoff = cutoff
        search = self._next_search(cutoff)
        if search is None:
            return
        self.rounds += 1
        search.step(cutoff, sharers * len(self._searches))
        if search.floor < cutoff:
            self._idle[type(search)] += 1
        self.bound = max(self.bound, search.bound)
        if self.bound < self.incumbent.value - gap:
            self._explore(search, gap)

    @property
    def _searches(self) -> list[Search]:
        return [search for search in (self._interval, self._linear) if search]

    @property
    def _root(self) -> Array:
        """A box that holds every feasible point below the cutoff."""
        return self._linear.root if self._linear else self._box

    def _can_go_on(self, search: Search, cutoff: float) -> bool:
        # Once a box below the cutoff has been given up, only a lower incumbent can come of going on.
        hopeless = search.floor < cutoff and self._idle[type(search)] > _PATIENCE
        return search.open_bound < cutoff and not hopeless

    def _next_search(self, cutoff: float) -> Search | None:
        if self._is_linear_turn(cutoff):
            try:
                self._linear = self._linear or LinearSearch(self.incumbent, self._box, self.bound)
            except OverflowError:
                self._can_relax = False
            return self._linear
        if self._interval is None and np.isfinite(self._root).all():
            self._interval = IntervalSearch(self.incumbent, self._root, self.bound)
        return self._interval

    def _is_linear_turn(self, cutoff: float) -> bool:
        interval, linear = self._interval, self._linear
        if not self._can_relax or (linear and not self._can_go_on(linear, cutoff)):
            return False
        if not np.isfinite(self._root).all() or (interval and not self._can_go_on(interval, cutoff)):
            return True
        interval_work = interval.work if interval else 0
        linear_work = linear.work if linear else 0
        if self.problem.constraints:
            share = _WITH_FEW if len(self.problem.variables) <= _FEW else _WITH_MANY
            return linear_work - _HEAD_START < share * interval_work
        share = _WITH_FEW if linear and interval and linear.bound > interval.bound else _ON_TRIAL
        return linear_work < share * (interval_work - _HEAD_START)

    def _explore(self, search: Search, gap: float) -> None:
        """Look for a lower incumbent outside the proof, ever more rarely while none turns up."""
        incumbent, work = self.incumbent, self.work
        if not self.problem.constraints:
            work = max(work - _QUIET, 0)
        allowance = math.sqrt(_EXPLORATION * work)
        if incumbent.value == math.inf:
            allowance += work
        last_chance = not self._can_go_on(search, self._cutoff)
        if self._explorer.wasted < allowance or last_chance:
            self._explorer.explore(search.hints, gap, self._root)
