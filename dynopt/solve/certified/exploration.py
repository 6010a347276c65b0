"""The search for a lower incumbent, for problems whose boxes alone would take too long to find it."""

import math
from collections.abc import Iterator

import numpy as np

from dynopt.core.checks import Array
from dynopt.methods.tunneling.search import tunneling
from dynopt.problems.problem import Problem
from dynopt.solve.certified.incumbent import MOST_DENSE, Incumbent
from dynopt.solve.restate import restated
from dynopt.systems.search.evaluator import Budget

_FIRST_OPERATIONS = 40_000  # for the first sample, which then takes about as long as the call that runs it
_FIRST_POINTS = (4, 256)  # the fewest and the most in that sample
_TURN_OPERATIONS = 100_000  # in one round of an ensemble of descents
_LANES = (2, 48)  # the fewest and the most starts of each kind in an ensemble
_SCREENED_PER_LANE = 8  # random points, of which the lowest become starts
_ENSEMBLE_PRECISION = 1e-7  # enough to tell the minima apart. Only the best is polished.
_TUNNELING_TURN = 4  # one turn in so many
_TUNNELING_STEPS = 12  # in one turn
_SECONDS_PER_TURN = 0.05  # of an ensemble or of tunneling
_OPEN_DECADES = (-1, 3)  # the distances at which an open side is sampled, as powers of ten
_NEARBY_DECADES = (-2.5, -0.3)  # the moves from the incumbent, as powers of ten of each side


def scattered(problem: Problem, x: Array, rng: np.random.Generator, number: int) -> Array:
    """Points spread evenly over the box. Along an open side they lie at many scales around `x`."""
    lower, upper = problem.lower, problem.upper
    finite = np.isfinite(lower) & np.isfinite(upper)
    shares = rng.random((number, len(lower)))
    even = np.where(finite, lower, 0) * (1 - shares) + np.where(finite, upper, 0) * shares
    if finite.all():
        return np.clip(even, lower, upper)
    leaps = rng.standard_normal(shares.shape) * 10 ** rng.uniform(*_OPEN_DECADES, (number, 1))
    beyond = (x + leaps < lower) | (x + leaps > upper)
    return np.clip(np.where(finite, even, x + np.where(beyond, -leaps, leaps)), lower, upper)


def nearby(incumbent: Incumbent, number: int) -> Array:
    """The incumbent with some of its coordinates moved, by distances of many scales."""
    problem, rng, n = incumbent.problem, incumbent.task.rng, len(incumbent.x)
    moved = rng.random((number, n)) < n ** -rng.random((number, 1))
    moved[np.arange(number), rng.integers(n, size=number)] = True
    leaps = rng.standard_normal((number, n)) * 10 ** rng.uniform(*_NEARBY_DECADES, (number, 1))
    with np.errstate(over="ignore"):
        return np.clip(incumbent.x + moved * leaps * incumbent.scale, problem.lower, problem.upper)


class Explorer:
    """Local solves from many starts. Without constraints, ensembles of descents take turns with tunneling.

    Attributes:
        is_serial: a turn is one local solve, and no ensemble.
        wasted: the estimated seconds of the turns that found nothing lower.
    """

    def __init__(self, incumbent: Incumbent) -> None:
        self._incumbent = incumbent
        self._turns, self.wasted = 0, 0.0
        self.is_serial = bool(incumbent.problem.constraints) or len(incumbent.x) > MOST_DENSE
        self._tunnels = self._tunneling()

    def begin(self, start: Array | None) -> None:
        """Descend from the user's start, and from the best of a sample if that is lower still."""
        incumbent = self._incumbent
        if start is not None:
            incumbent.offer_point(start)
            incumbent.descend_from(start)
        number = int(np.clip(_FIRST_OPERATIONS // incumbent.program.tape.size, *_FIRST_POINTS))
        samples = scattered(incumbent.problem, incumbent.x, incumbent.task.rng, number)
        values = incumbent.values(samples)
        if incumbent.offer(samples, values) or incumbent.value == math.inf:
            incumbent.task.check_time()
            incumbent.descend_from(samples[values.argmin()])

    def explore(self, hints: Array, gap: float, box: Array) -> None:
        """One turn, of some tens of milliseconds.

        `hints` are promising starts, the best first. The `box` holds all points more than `gap` lower.
        """
        incumbent, problem = self._incumbent, self._incumbent.problem
        value, work = incumbent.value, incumbent.work
        region = restated(problem, lower=box[0], upper=box[1])
        self._turns += 1
        if self.is_serial:
            incumbent.descend_from(self._next_start(hints, region))
            seconds = incumbent.work - work
        else:
            boxed = np.isfinite([problem.lower, problem.upper]).all()
            if self._turns % _TUNNELING_TURN == 0 and boxed and value < math.inf:
                next(self._tunnels)
            else:
                self._descend_together(hints, region)
            seconds = _SECONDS_PER_TURN
        if not incumbent.value < value - gap:
            self.wasted += seconds

    def _next_start(self, hints: Array, region: Problem) -> Array:
        """Every other start is a hint, and the rest are near the incumbent or anywhere."""
        incumbent = self._incumbent
        if self._turns % 2 and len(hints):
            starts = hints
        elif self._turns % 4 == 0:
            starts = nearby(incumbent, 1)
        else:
            starts = scattered(region, incumbent.x, incumbent.task.rng, 1)
        return np.array(starts[0])

    def _descend_together(self, hints: Array, region: Problem) -> None:
        incumbent, n = self._incumbent, len(self._incumbent.x)
        lanes = int(np.clip(_TURN_OPERATIONS // (incumbent.cost + 4 * n * n), *_LANES))
        samples = scattered(region, incumbent.x, incumbent.task.rng, _SCREENED_PER_LANE * lanes)
        lowest = samples[incumbent.values(samples).argsort()[: lanes // 2]]
        starts = np.vstack([hints[: lanes // 2], lowest, samples[:lanes], nearby(incumbent, lanes)])
        if incumbent.descend_all(starts, 100 + 6 * n, _ENSEMBLE_PRECISION):
            incumbent.descend_from(incumbent.x)

    def _tunneling(self) -> Iterator[None]:
        """Tunnel from the incumbent, and begin again whenever something else has lowered it."""
        incumbent = self._incumbent
        search = tunneling(incumbent.problem)
        budget = Budget(deadline=incumbent.task.deadline)
        while True:
            state = search.init(incumbent.x, seed=incumbent.task.rng, budget=budget)
            level, counted = incumbent.value, 0
            while incumbent.value == level:
                for _ in range(_TUNNELING_STEPS):
                    state = search.step(state, budget)
                incumbent.nfev += state.nfev - counted
                counted = state.nfev
                incumbent.offer_point(state.x)
                yield
