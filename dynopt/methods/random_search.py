"""Uniform random search, and the chance that it lands near the minimiser."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynopt import checks
from dynopt.checks import Array
from dynopt.errors import InputError
from dynopt.methods.persistent import Log
from dynopt.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.probe import Ending, Probe
from dynopt.systems.search import Search, SearchState
from dynopt.systems.status import Status

_DEFAULT_RADIUS = 0.05  # of the box's typical side


def random_search(problem: Problem, *, radius: float | None = None, confidence: float = 0.95) -> "RandomSearch":
    """Draw one point a step, uniformly over the box, and keep the best.

    Args:
        problem: it needs finite bounds. A draw that breaks an inequality is not evaluated.
        radius: stop once, with probability `confidence`, some draw has landed this near the minimiser.
            Without it the search runs for as many steps as it is given.
    """
    return RandomSearch(problem, radius, confidence)


def hit_probability(region: Any, radius: float) -> float:
    """The chance that one uniform draw lands within `radius` of a point whose ball lies inside the box.

    `region` is a Problem or a list of bounds. Nearer the boundary the chance is smaller.
    """
    sides, radius = _sides(region), checks.positive("radius", radius)
    if len(sides) > 1 and 2 * radius > sides.min():
        raise InputError(f"radius must be at most {sides.min() / 2:g}, for its ball to fit inside the box.")
    return math.exp(min(0.0, log_ball_volume(len(sides)) + float(np.log(radius / sides).sum())))


def mean_wait(region: Any, radius: float) -> float:
    """The mean number of draws until the first lands within `radius` of the minimiser."""
    chance = hit_probability(region, radius)
    return 1 / chance if chance else math.inf


def draws_needed(region: Any, radius: float, confidence: float = 0.95) -> int:
    """The fewest draws of which one lands within `radius` of the minimiser with probability `confidence`."""
    chance, confidence = hit_probability(region, radius), probability("confidence", confidence)
    if chance < 1e-300:
        raise InputError(f"radius {radius:g} needs more than 1e300 draws in this box.")
    return 1 if chance == 1 else math.ceil(math.log1p(-confidence) / math.log1p(-chance))


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    result = checks.number(name, value)
    if not 0 < result < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {result:g}.")
    return result


def log_ball_volume(n: int) -> float:
    return n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)


def uniform_draw(probe: Probe) -> Array:
    lower, upper = probe.problem.lower, probe.problem.upper
    return np.minimum(lower + (upper - lower) * probe.rng.random(len(lower)), upper)


def _sides(region: Any) -> Array:
    """The lengths of the box's sides. A variable that its bounds fix has none."""
    if not isinstance(region, Problem):
        region = Problem(sum, bounds=region)
    lower, upper = region.box("A uniform draw")
    return (upper - lower)[upper > lower]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RandomSearchState(SearchState):
    """`draws` counts the random points, and `records` holds `(nfev, value)` for each new best."""

    start: Array | None = None
    draws: int = 0
    records: Log[tuple[int, float]] = field(default_factory=Log)


@dataclass(frozen=True, eq=False, repr=False)
class RandomSearch(Search[RandomSearchState]):
    radius: float | None
    confidence: float

    name = "random_search"
    numeric = {"radius": checks.positive, "confidence": probability}  # noqa: RUF012
    optional = ("radius",)
    stopping = ("radius", "confidence")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse()
        self.problem.box(self.name)
        needed = math.inf if self.radius is None else draws_needed(self.problem, self.radius, self.confidence)
        self.__dict__["_needed"] = needed

    @property
    def default_steps(self) -> int:
        return 10_000 if self.radius is None else 1_000_000

    def blank(self, start: Any) -> RandomSearchState:
        given = None if start is None else self.start_point(start)
        x = self.problem.lower if given is None else given
        return RandomSearchState(system=self, points=x[None], x=x, start=given)

    def begin(self, state: RandomSearchState, probe: Probe) -> RandomSearchState:
        if state.start is None:
            return self.advance(state, probe)
        value = probe.value(state.start)
        return state.changed(records=state.records.plus((probe.nfev, value)))

    def advance(self, state: RandomSearchState, probe: Probe) -> RandomSearchState:
        x, records = uniform_draw(probe), state.records
        if (not self.problem.constraints or probe.allows(x)) and probe.value(x) < state.fun:
            records = records.plus((probe.nfev, probe.fun))
        return state.changed(draws=state.draws + 1, records=records)

    def verdict(self, state: RandomSearchState) -> Ending | None:
        if state.draws < self.__dict__["_needed"]:
            return None
        return Status.CONVERGED, (
            f"With probability {self.confidence:g}, one of the {state.draws:,} draws lies within "
            f"{self.radius:g} of the minimiser, if that ball is feasible. The best draw may be another. "
            + self.progress(state)
        ).rstrip()

    def progress(self, state: RandomSearchState) -> str:
        return "fun is the luckiest single observation; noisy_search averages." if self.problem.noisy else ""

    def linearize(self, at: Any) -> Linearization:
        self.state_at(at)
        sides = _sides(self.problem)
        typical = float(np.exp(np.log(sides).mean())) if len(sides) else 1.0
        radius = self.radius or min(_DEFAULT_RADIUS * typical, sides.min(initial=math.inf) / 2)
        chance = hit_probability(self.problem, radius)
        return Linearization(
            continuous=False,
            matrix=np.array([[1 - chance, chance], [0, 1]]),
            neutral=1,
            kind="absorbing chain",
            note=f"The Markov chain on whether a draw has yet landed within {radius:g} of the minimiser.",
            details={"radius": radius, "hit_probability": chance, "mean_wait": mean_wait(self.problem, radius)},
        )
