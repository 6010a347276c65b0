"""Uniform random search."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.endings import Ending, Reason
from dynopt.core.records import stored
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.declaration import declared
from dynopt.systems.search.base import Search
from dynopt.systems.search.draws import (
    box_sides,
    draws_needed,
    hit_probability,
    mean_wait,
    uniform_draw,
)
from dynopt.systems.search.evaluator import Evaluator
from dynopt.systems.search.state import SearchState

_DEFAULT_RADIUS = 0.05  # of the box's typical side


@declared("problem")
def random_search(
    problem: Problem, *, radius: float | None = None, confidence: float = 0.95
) -> "RandomSearch":
    """Draw one point a step, uniformly over the box, and keep the best.

    Args:
        problem: it needs finite bounds. A draw that breaks an inequality is not evaluated.
        radius: stop once, with probability `confidence`, some draw has landed this near the minimiser.
            Without it the search runs for as many steps as it is given.
        confidence: that probability.

    Returns:
        The search, for `simulate` and the analyses.

    Notes:
        With probability `confidence`, some draw lies within `radius` of the minimiser, provided that this
        whole ball is feasible. The best draw may be another one, in a different basin. Without `radius` a run
        takes 10,000 steps by default, and `stability` takes a ball whose radius is a twentieth of the box's
        side.

    >>> import dynopt as dy
    >>> search = dy.random_search(dy.Problem("(x - 1)^2", bounds=[(-2, 2)]), radius=0.01)
    >>> run = dy.simulate(search, seed=0)
    >>> run.status, run.x.round(1)
    ('converged', array([1.]))
    """
    return RandomSearch(problem, radius, confidence)


@stored("random search state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomSearchState(SearchState):
    """`draws` counts the random points."""

    draws: int = 0


@stored("random search")
@dataclass(frozen=True, eq=False, repr=False)
class RandomSearch(Search[RandomSearchState]):
    radius: float | None
    confidence: float

    numeric = {"radius": checks.positive, "confidence": checks.probability}  # noqa: RUF012
    stopping = ("radius", "confidence")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse()
        self.require_box()
        _ = self._draws_needed  # a radius that does not fit the box is refused here

    @cached_property
    def _draws_needed(self) -> float:
        return math.inf if self.radius is None else draws_needed(self.problem, self.radius, self.confidence)

    @property
    def default_steps(self) -> int:
        return 10_000 if self.radius is None else 1_000_000

    def begin(self, state: RandomSearchState, evaluator: Evaluator) -> RandomSearchState:
        if state.start is None:
            return self.advance(state, evaluator)
        evaluator.value(state.start)
        return state

    def advance(self, state: RandomSearchState, evaluator: Evaluator) -> RandomSearchState:
        x = uniform_draw(evaluator)
        if not self.problem.constraints or evaluator.allows(x):
            evaluator.value(x)
        return state.changed(draws=state.draws + 1)

    def verdict(self, state: RandomSearchState) -> Ending | None:
        if state.draws < self._draws_needed:
            return None
        cause = (
            f"With probability {self.confidence:g}, one of the {state.draws:,} draws lies within "
            f"{self.radius:g} of the minimiser, if that ball is feasible."
        )
        return Ending(Reason.STOPPING_RULE, cause).noting(
            "The best draw may be another.", self.progress(state)
        )

    def progress(self, state: RandomSearchState) -> str:
        return "fun is the luckiest single observation; noisy_search averages." if self.problem.noisy else ""

    def linearize(self, at: Any) -> Linearization:
        self.state_at(at)
        sides = box_sides(self.problem)
        typical = float(np.exp(np.log(sides).mean())) if len(sides) else 1.0
        radius = self.radius or min(_DEFAULT_RADIUS * typical, sides.min(initial=math.inf) / 2)
        chance = hit_probability(self.problem, radius)
        return Linearization(
            continuous=False,
            matrix=np.array([[1 - chance, chance], [0, 1]]),
            neutral=1,
            kind="absorbing chain",
            note=f"The Markov chain on whether a draw has yet landed within {radius:g} of the minimiser.",
            details={
                "radius": radius,
                "hit_probability": chance,
                "mean_wait": mean_wait(self.problem, radius),
            },
        )
