"""The hunt for a lower record, for problems whose boxes alone would take too long to find it."""

import math
from collections.abc import Iterator

import numpy as np

from dynopt.checks import Array
from dynopt.methods.tunneling import tunneling
from dynopt.problem import Problem
from dynopt.solve.record import MOST_DENSE, Record
from dynopt.systems.probe import Budget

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


def nearby(record: Record, number: int) -> Array:
    """The record with some of its coordinates moved, by distances of many scales."""
    rng, n = record.task.rng, len(record.x)
    moved = rng.random((number, n)) < n ** -rng.random((number, 1))
    moved[np.arange(number), rng.integers(n, size=number)] = True
    leaps = rng.standard_normal((number, n)) * 10 ** rng.uniform(-2.5, -0.3, (number, 1))
    with np.errstate(over="ignore"):
        return np.clip(record.x + moved * leaps * record.scale, record.problem.lower, record.problem.upper)


class Explorer:
    """Ensembles of descents take turns with tunneling."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.turns = 0
        self._tunnels = self._tunneling()

    def explore(self, hints: Array) -> None:
        """One turn, of some tens of milliseconds. `hints` are promising starts, the best first."""
        record, self.turns = self._record, self.turns + 1
        problem, n = record.problem, len(record.x)
        if problem.constraints or n > MOST_DENSE:
            for start in (*hints[:1], *scattered(problem, record.x, record.task.rng, 2), *nearby(record, 1)):
                record.descend_from(start)
        elif (
            self.turns % 4 == 0
            and record.value < math.inf
            and np.isfinite([problem.lower, problem.upper]).all()
        ):
            next(self._tunnels)
        else:
            lanes = int(np.clip(100_000 // (record.cost + 4 * n * n), 2, 48))
            samples = scattered(problem, record.x, record.task.rng, 8 * lanes)
            lowest = samples[record.values(samples).argsort()[: lanes // 2]]
            starts = np.vstack([hints[: lanes // 2], lowest, samples[:lanes], nearby(record, lanes)])
            if record.descend_all(starts, 100 + 6 * n, 1e-7):
                record.descend_from(record.x)

    def _tunneling(self) -> Iterator[None]:
        """Tunnel from the record, and begin again whenever something else has lowered it."""
        record = self._record
        search = tunneling(record.problem)
        budget = Budget(deadline=record.task.deadline)
        while True:
            state = search.init(record.x, seed=record.task.rng, budget=budget)
            level, counted = record.value, 0
            while record.value == level:
                for _ in range(_TUNNELING_STEPS):
                    state = search.step(state, budget)
                record.nfev, counted = record.nfev + state.nfev - counted, state.nfev
                record.offer_point(state.x)
                yield
