"""The two-stage search of Koplyk, Polenitsa and Ostapova, for objectives that are simulations."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from dynopt import checks, limits
from dynopt.checks import Array
from dynopt.methods.parts.draws import draws_needed, log_ball_volume, probability, uniform_draw
from dynopt.methods.parts.persistent import Log
from dynopt.methods.parts.replication import Estimate, estimate, replications_needed
from dynopt.methods.parts.simplex import Coefficients, Move, moved, ranked, regular_simplex, spread
from dynopt.methods.parts.simplex_rates import simplex_linearization
from dynopt.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.probe import Ending, Halt, Probe
from dynopt.systems.search import Search, SearchState
from dynopt.systems.status import Status

__all__ = ["noisy_search", "replications_needed"]

_DRAWS_PER_VARIABLE = 50
_CHECK_SCALES = (1, 1 / 4, 1 / 16)  # of the ball's radius


def noisy_search(
    problem: Problem, delta: float, confidence: float = 0.95, *, radius: float | None = None, pilot: int = 30
) -> "NoisySearch":
    """Random search over the box, then the simplex method near its record, on means of replications.

    Args:
        problem: a noisy callable, a formula with random names, or an exact objective. It needs finite bounds.
        delta: the accuracy wanted in the objective. Each mean that is kept has an error under delta/2.
        confidence: the probability with which that error bound, and the first stage's hit, each hold.
        radius: the first stage draws until it has landed this near the minimiser, and the second keeps
            within this distance of the record. By default it is what 50 draws for each variable give.
        pilot: the fewest replications at a point. Raise it when the noise comes from rare events.
    """
    return NoisySearch(problem, delta, confidence, radius, pilot)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoisySearchState(SearchState):
    """`points` are the simplex, best first. During the first stage they all sit at the record.

    Attributes:
        draws: the first stage's points so far.
        values: the mean at each vertex. None during the first stage.
        centre: the centre of the ball barrier.
        moves: every Move of the simplex.
        result: at the end, a mean at `x` from fresh replications, which no selection has biased.
    """

    start: Array | None = None
    draws: int = 0
    values: Array | None = None
    centre: Array | None = None
    moves: Log[Move] = field(default_factory=Log)
    result: Estimate | None = None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The confidence interval for the objective's expectation at `x`, once the search has ended."""
        if self.result is None:
            return None
        return self.result.mean - self.result.error, self.result.mean + self.result.error

    def findings(self) -> dict[str, Any]:
        if self.result is None:
            return {"draws": self.draws}
        return {
            "draws": self.draws,
            "interval": np.array(self.interval),
            "replications": self.result.replications,
        }


@dataclass(frozen=True, eq=False, repr=False)
class NoisySearch(Search[NoisySearchState]):
    delta: float
    confidence: float
    radius: float | None
    pilot: int

    name = "noisy_search"
    numeric = {  # noqa: RUF012
        "delta": checks.positive,
        "confidence": probability,
        "radius": checks.positive,
        "pilot": partial(checks.count, least=2),
    }
    optional = ("radius",)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse()
        self.problem.box(self.name)
        limits.enforce("Entries of the simplex", math.prod(self.shape), limits.DERIVATIVE_ENTRIES)
        limits.enforce("Draws that this radius needs", self.draws, limits.RUNS)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variables) + 1, len(self.variables)

    @property
    def default_steps(self) -> int:
        return self.draws + 500 * len(self.variables)

    @cached_property
    def draws(self) -> int:
        """The length of the first stage."""
        if self.radius is None:
            return _DRAWS_PER_VARIABLE * len(self.variables)
        return draws_needed(self.problem, self.radius, self.confidence)

    @cached_property
    def semi_axes(self) -> Array:
        """The barrier's reach along each axis. By default it is a ball once the box is scaled to a cube."""
        sides = self.problem.upper - self.problem.lower
        if self.radius is not None:
            return np.full(len(sides), self.radius)
        n = max(1, np.count_nonzero(sides))
        chance = -math.expm1(math.log1p(-self.confidence) / self.draws)
        return np.where(sides > 0, sides, 1) * min(0.5, math.exp((math.log(chance) - log_ball_volume(n)) / n))

    def blank(self, start: Any) -> NoisySearchState:
        if start is not None and checks.array("start", start).shape == self.shape:
            start = self.positions(start)[0]
        given = None if start is None else self.start_point(start)
        x = self.problem.lower if given is None else given
        return NoisySearchState(system=self, points=np.tile(x, (len(x) + 1, 1)), x=x, start=given)

    def begin(self, state: NoisySearchState, probe: Probe) -> NoisySearchState:
        return self.advance(state, probe) if state.start is None else self._tried(state, probe, state.start)

    def advance(self, state: NoisySearchState, probe: Probe) -> NoisySearchState:
        if state.draws < self.draws:
            return self._tried(state, probe, uniform_draw(probe)).changed(draws=state.draws + 1)
        if state.fun == math.inf:
            raise Halt(Status.FAILED, "The first stage found nowhere to begin; give a feasible start.")
        if state.values is None:
            return self._rebuilt(state, probe, state.x)
        evaluate = partial(self._mean, probe, centre=state.centre, rival=state.values[-1])
        points, values, move = moved(state.points, state.values, evaluate, Coefficients())
        if move.name == "shrink":
            # A lucky low value would pin the simplex to its vertex, so that vertex is measured afresh.
            values[move.order.index(0)] = self._mean(probe, state.points[0])
            points, values, order = ranked(points, values)
            move = move._replace(order=tuple(move.order[place] for place in order))
        state = self._holding(state, probe, points, values, move)
        return self._checked(state, probe) if spread(values) <= self.delta else state

    def verdict(self, state: NoisySearchState) -> Ending | None:
        if state.interval is None:
            return None
        low, high = state.interval
        return Status.CONVERGED, (
            f"The simplex's values agree to delta, and no point tried nearby is clearly lower. At confidence "
            f"{self.confidence:g} the expectation at x lies in [{low:.7g}, {high:.7g}]."
        )

    def progress(self, state: NoisySearchState) -> str:
        return "fun is the lowest of many means, and so is biased low."

    def linearize(self, at: Any) -> Linearization:
        state = self.state_at(at)
        return (
            simplex_linearization(state.moves, state.points)
            if state
            else simplex_linearization((), np.empty(0))
        )

    def _mean(self, probe: Probe, x: Array, centre: Array | None = None, rival: float = math.inf) -> float:
        if not probe.allows(x) or (centre is not None and math.hypot(*(x - centre) / self.semi_axes) > 1):
            return math.inf
        return estimate(probe, x, self.delta / 2, self.confidence, self.pilot, rival).mean

    def _tried(self, state: NoisySearchState, probe: Probe, x: Array) -> NoisySearchState:
        probe.keep(x, self._mean(probe, x, rival=state.fun))
        return state.changed(points=np.tile(probe.x, (len(x) + 1, 1)))

    def _holding(
        self, state: NoisySearchState, probe: Probe, points: Array, values: Array, move: Move
    ) -> NoisySearchState:
        probe.x, probe.fun = points[0], float(values[0])
        return state.changed(points=points, values=values, moves=state.moves.plus(move), result=None)

    def _rebuilt(self, state: NoisySearchState, probe: Probe, centre: Array) -> NoisySearchState:
        points = regular_simplex(centre, self.semi_axes / 2, self.problem.lower, self.problem.upper)
        points, values, _ = ranked(points, np.array([self._mean(probe, vertex) for vertex in points]))
        return self._holding(state, probe, points, values, Move("restart")).changed(centre=centre)

    def _checked(self, state: NoisySearchState, probe: Probe) -> NoisySearchState:
        """Level values may only straddle a minimum, or lie along a wall. Look inside and around first."""
        best, lower, upper = state.points[0], self.problem.lower, self.problem.upper
        target = self._mean(probe, best) - self.delta / 2
        strides = [
            side * scale * step
            for scale in _CHECK_SCALES
            for step in np.diag(self.semi_axes)
            for side in (1, -1)
        ]
        for stride in [(state.points - best).mean(axis=0), *strides]:
            trial = np.clip(best + stride, lower, upper)
            # Twice, because among so many trials one is often low by luck.
            if (trial != best).any() and all(
                self._mean(probe, trial, rival=target) < target for _ in range(2)
            ):
                return self._rebuilt(state, probe, trial)
        result = estimate(probe, best, self.delta / 2, self.confidence, 4 * self.pilot)
        if result.mean == math.inf:
            raise Halt(Status.FAILED, "The best point gave an observation that is not finite.")
        probe.x, probe.fun = best, result.mean
        return state.changed(result=result)
