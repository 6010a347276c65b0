"""The hunt for a lower incumbent, for problems whose boxes alone would take too long to find it."""

import math
from collections.abc import Iterator

import numpy as np

from dynopt.core.checks import Array
from dynopt.methods.tunneling.search import tunneling
from dynopt.problems.problem import Problem
from dynopt.solve.certified.incumbent import MOST_DENSE, Incumbent
from dynopt.systems.search.evaluator import Budget

_TUNNELING_STEPS = 12


def scattered(problem: Problem, x: Array, rng: np.random.Generator, number: int) -> Array:
    """Points spread evenly over the box. Along an open side they lie at many scales around `x`."""
    lower, upper = problem.lower, problem.upper
    finite = np.isfinite(lower) & np.isfinite(upper)
    shares = rng.random((number, len(lower)))
    even = np.where(finite, lower, 0) * (1 - shares) + np.where(finite, upper, 0) * shares
    if finite.all():
        return np.clip(even, lower, upper)
    leaps = rng.standard_normal(shares.shape) * 10 ** rng.uniform(-1, 3, (number, 1))
    beyond = (x + leaps < lower) | (x + leaps > upper)
    return np.clip(np.where(finite, even, x + np.where(beyond, -leaps, leaps)), lower, upper)


def nearby(incumbent: Incumbent, number: int) -> Array:
    """The incumbent with some of its coordinates moved, by distances of many scales."""
    rng, n = incumbent.task.rng, len(incumbent.x)
    moved = rng.random((number, n)) < n ** -rng.random((number, 1))
    moved[np.arange(number), rng.integers(n, size=number)] = True
    leaps = rng.standard_normal((number, n)) * 10 ** rng.uniform(-2.5, -0.3, (number, 1))
    with np.errstate(over="ignore"):
        return np.clip(
            incumbent.x + moved * leaps * incumbent.scale, incumbent.problem.lower, incumbent.problem.upper
        )


class Explorer:
    """Ensembles of descents take turns with tunneling."""

    def __init__(self, incumbent: Incumbent) -> None:
        self._record = incumbent
        self.turns = 0
        self._tunnels = self._tunneling()

    def explore(self, hints: Array) -> None:
        """One turn, of some tens of milliseconds. `hints` are promising starts, the best first."""
        incumbent, self.turns = self._record, self.turns + 1
        problem, n = incumbent.problem, len(incumbent.x)
        if problem.constraints or n > MOST_DENSE:
            for start in (
                *hints[:1],
                *scattered(problem, incumbent.x, incumbent.task.rng, 2),
                *nearby(incumbent, 1),
            ):
                incumbent.descend_from(start)
        elif (
            self.turns % 4 == 0
            and incumbent.value < math.inf
            and np.isfinite([problem.lower, problem.upper]).all()
        ):
            next(self._tunnels)
        else:
            lanes = int(np.clip(100_000 // (incumbent.cost + 4 * n * n), 2, 48))
            samples = scattered(problem, incumbent.x, incumbent.task.rng, 8 * lanes)
            lowest = samples[incumbent.values(samples).argsort()[: lanes // 2]]
            starts = np.vstack([hints[: lanes // 2], lowest, samples[:lanes], nearby(incumbent, lanes)])
            if incumbent.descend_all(starts, 100 + 6 * n, 1e-7):
                incumbent.descend_from(incumbent.x)

    def _tunneling(self) -> Iterator[None]:
        """Tunnel from the incumbent, and begin again whenever something else has lowered it."""
        incumbent = self._record
        search = tunneling(incumbent.problem)
        budget = Budget(deadline=incumbent.task.deadline)
        while True:
            state = search.init(incumbent.x, seed=incumbent.task.rng, budget=budget)
            level, counted = incumbent.value, 0
            while incumbent.value == level:
                for _ in range(_TUNNELING_STEPS):
                    state = search.step(state, budget)
                incumbent.nfev, counted = incumbent.nfev + state.nfev - counted, state.nfev
                incumbent.offer_point(state.x)
                yield
