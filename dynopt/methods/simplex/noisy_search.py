"""The two-stage search of Koplyk, Polenitsa and Ostapova, for objectives that are simulations."""

import math
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.records import stored
from dynopt.methods.simplex.marks import simplex_marks
from dynopt.methods.simplex.moves import Coefficients, Move, moved, ranked, regular_simplex, spread
from dynopt.methods.simplex.noisy_checks import hill_between, lower_nearby
from dynopt.methods.simplex.rates import simplex_linearization
from dynopt.methods.simplex.walls import projected
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.declaration import Situation, declared
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search
from dynopt.systems.search.draws import draws_needed, log_ball_volume, uniform_draw
from dynopt.systems.search.evaluator import Evaluator
from dynopt.systems.search.log import Log
from dynopt.systems.search.marks import Convergence, Mark, best_values
from dynopt.systems.search.replication import Averager, Estimate
from dynopt.systems.search.state import SearchState

_DRAWS_PER_VARIABLE = 50
_MOST_EXTRA = 8  # times that many draws, when they are cheap
_MEANS_PER_VARIABLE = 20  # the first stage draws on until it has cost as much as so many accurate means
_CHEAPEST_MEAN = 100  # evaluations that a mean counts for there, so that an exact objective draws on too
_RIVALS_PER_BASIN = 4
_FORMULA_DELTA = 0.05  # the accuracy that `minimize` asks for where it has no pilot sample
_FINEST_DELTA = 1e-6  # relative to the mean, for a black box whose pilot sample shows no noise


def _default_delta(situation: Situation) -> float:
    """The tolerance if one was given, and otherwise a quarter of the noise."""
    if not situation.problem.noisy:
        return situation.tol or _FORMULA_DELTA
    pilot = situation.pilot
    least = (situation.tol or _FINEST_DELTA) * max(1.0, abs(float(pilot.mean())))
    return least if situation.tol else max(least, float(pilot.std()) / 4)


@declared("problem", delta=_default_delta)
def noisy_search(
    problem: Problem,
    delta: float,
    confidence: float = 0.95,
    *,
    radius: float | None = None,
    basins: int = 5,
    pilot: int = 30,
) -> "NoisySearch":
    """Random search over the box, then the simplex method near its record, on means of replications.

    Args:
        problem: a noisy callable, a formula with random names, or an exact objective. It needs finite bounds.
        delta: the accuracy wanted in the objective. Each mean that is kept has an error under delta/2.
        confidence: the probability with which that error bound, and the first stage's hit, each hold.
        radius: the first stage draws until it has landed this near the minimiser, and a simplex keeps within
            this distance of its start. By default it is chosen so that the first stage needs 50 draws for
            each variable. While draws are cheap, that stage then makes up to 8 times as many.
        basins: the simplex also starts from low draws that lie behind a hill, in up to this many basins.
        pilot: the fewest replications in a mean that is kept. Raise it when the noise comes from rare events.

    Returns:
        The search, for `simulate` and the analyses.

    Notes:
        Halving `delta` costs four times as many replications. Give `radius` when basins are narrow. For a
        formula with random names, `run.fun` is the expectation itself, and `run.state.result` is the
        estimate. `stability` is that of the simplex that won.

    >>> import dynopt as dy
    >>> noisy = dy.Problem(lambda x, rng: x @ x + rng.normal(0, 0.1), bounds=[(-3, 4)], noisy=True)
    >>> run = dy.simulate(dy.noisy_search(noisy, delta=0.1), seed=0)
    >>> run.status, bool(abs(run.x[0]) < 0.3)
    ('converged', True)
    """
    return NoisySearch(problem, delta, confidence, radius, basins, pilot)


@stored("simplex stop")
class Stop(NamedTuple):
    """A simplex that has come to rest, with a fresh mean at its best vertex."""

    fun: float
    points: Array
    values: Array
    centre: Array
    moves: Log[Move]


@stored("noisy search state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoisySearchState(SearchState):
    """`points` are the simplex, best first. During the first stage they all sit at the record.

    Attributes:
        draws: `(x, mean)` for each point of the first stage. The mean is coarse unless it was a rival.
        record: the first stage's best mean.
        rivals: the low draws from which no simplex has started yet, lowest first.
        values: the mean at each vertex. Empty during the first stage.
        centre: the centre of the ball barrier.
        moves: every Move of the simplex in its present basin.
        stops: the simplex's end in each basin so far.
        result: at the end, a mean at `x` from fresh replications, which no selection has biased.
    """

    centre: Array
    draws: Log[tuple[Array, float]] = field(default_factory=Log)
    record: Estimate = Estimate(math.inf, 0.0, 0, math.inf)  # noqa: RUF009
    rivals: tuple[tuple[Array, float], ...] = ()
    values: Array = field(default_factory=lambda: np.empty(0))
    moves: Log[Move] = field(default_factory=Log)
    stops: tuple[Stop, ...] = ()
    result: Estimate | None = None

    @property
    def interval(self) -> tuple[float, float] | None:
        """The confidence interval for the objective's expectation at `x`, once the search has ended."""
        if self.result is None:
            return None
        return self.result.mean - self.result.error, self.result.mean + self.result.error

    def findings(self) -> dict[str, Any]:
        found: dict[str, Any] = {"draws": len(self.draws), "basins": len(self.stops)}
        if self.result is not None:
            found |= {"interval": np.array(self.interval), "replications": self.result.replications}
        return found


@stored("noisy search")
@dataclass(frozen=True, eq=False, repr=False)
class NoisySearch(Search[NoisySearchState]):
    delta: float
    confidence: float
    radius: float | None
    basins: int
    pilot: int

    numeric = {  # noqa: RUF012
        "delta": checks.positive,
        "confidence": checks.probability,
        "radius": checks.positive,
        "basins": checks.count,
        "pilot": partial(checks.count, least=2),
    }

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse()
        self.require_box()
        limits.enforce("Entries of the simplex", math.prod(self.shape), limits.DERIVATIVE_ENTRIES)
        limits.enforce("Draws that this radius needs", self.draws, limits.RUNS)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variables) + 1, len(self.variables)

    @property
    def default_steps(self) -> int:
        return _MOST_EXTRA * self.draws + 500 * self.basins * len(self.variables)

    @cached_property
    def draws(self) -> int:
        """The draws that the first stage needs. Without a `radius` it makes more where they are cheap."""
        if self.radius is None:
            return _DRAWS_PER_VARIABLE * len(self.variables)
        return draws_needed(self.problem, self.radius, self.confidence)

    @cached_property
    def semi_axes(self) -> Array:
        """The barrier's reach along each axis. By default it is a ball once the box is scaled to a cube."""
        sides = self.problem.upper - self.problem.lower
        if self.radius is not None:
            return np.full(len(sides), self.radius)
        n = max(1, int(np.count_nonzero(sides)))
        # The ball whose share of the cube is the chance that each draw needs, for one of them to hit.
        chance = -math.expm1(math.log1p(-self.confidence) / self.draws)
        return np.where(sides > 0, sides, 1) * min(0.5, math.exp((math.log(chance) - log_ball_volume(n)) / n))

    def blank(self, start: Any) -> NoisySearchState:
        if start is not None and checks.array("start", start).shape == self.shape:
            start = self.positions(start)[0]
        given = None if start is None else self.start_point(start)
        x = self.problem.lower if given is None else given
        return NoisySearchState(system=self, points=np.tile(x, (len(x) + 1, 1)), x=x, centre=x, start=given)

    def begin(self, state: NoisySearchState, evaluator: Evaluator) -> NoisySearchState:
        return self._drawn(state, evaluator, uniform_draw(evaluator) if state.start is None else state.start)

    def advance(self, state: NoisySearchState, evaluator: Evaluator) -> NoisySearchState:
        means = self._means(state, evaluator)
        if len(state.values):
            state = self._moved(state, means)
            return self._checked(state, means) if spread(state.values) <= self.delta else state
        if self._drawing(state):
            return self._drawn(state, evaluator, uniform_draw(evaluator))
        if state.fun == math.inf:
            raise Halt(
                Ending(Reason.INFEASIBLE, "The first stage found nowhere to begin.", "give a feasible start")
            )
        lowest = sorted((draw for draw in state.draws if draw[1] < math.inf), key=lambda draw: draw[1])
        rivals = tuple(lowest[1 : 1 + _RIVALS_PER_BASIN * (self.basins - 1)])
        return self._rebuilt(state.changed(rivals=rivals), means, state.x)

    def verdict(self, state: NoisySearchState) -> Ending | None:
        if state.interval is None:
            return None
        low, high = state.interval
        return Ending(
            Reason.STOPPING_RULE,
            f"The simplex's values agree to delta, and no point tried nearby is clearly lower. At confidence "
            f"{self.confidence:g} the expectation at x lies in [{low:.7g}, {high:.7g}].",
        )

    def progress(self, state: NoisySearchState) -> str:
        return "fun is the lowest of many means, and so is biased low."

    def linearize(self, at: Any) -> Linearization:
        return simplex_linearization(self.state_at(at))

    def marks(self, run: Trajectory) -> list[Mark]:
        if not run.state.draws:
            return simplex_marks(run)
        points, means = map(np.array, zip(*run.state.draws, strict=True))
        return [Mark("first stage", points, heights=means), *simplex_marks(run)]

    def convergence(self, state: NoisySearchState) -> Convergence:
        band = None if state.interval is None else ("confidence interval", *state.interval)
        return best_values(state)._replace(band=band)

    def _means(self, state: NoisySearchState, evaluator: Evaluator) -> Averager:
        return Averager(evaluator, self.delta / 2, self.confidence, self.pilot, state.record.sigma)

    def _drawing(self, state: NoisySearchState) -> bool:
        made = len(state.draws) if state.start is None else len(state.draws) - 1
        affordable = (
            _MEANS_PER_VARIABLE * len(self.variables) * max(state.record.replications, _CHEAPEST_MEAN)
        )
        extra = self.radius is None and state.nfev < affordable
        return made < self.draws * (_MOST_EXTRA if extra else 1)

    def _drawn(self, state: NoisySearchState, evaluator: Evaluator, x: Array) -> NoisySearchState:
        found = self._means(state, evaluator).at(x, rival=state.fun)
        state = state.changed(draws=state.draws.plus((x, evaluator.keep(x, found.mean))))
        if found.mean < state.record.mean:
            return state.changed(record=found, points=np.tile(x, (len(x) + 1, 1)))
        return state

    def _moved(self, state: NoisySearchState, means: Averager) -> NoisySearchState:
        worst = float(state.values[-1])

        def evaluate(x: Array) -> float:
            is_outside = math.hypot(*(x - state.centre) / self.semi_axes) > 1
            return math.inf if is_outside else means.at(x, worst).mean

        rule = Coefficients.suiting(len(self.variables))
        points, values, move = moved(self.problem, state.points, state.values, evaluate, rule)
        if move.name == "shrink":
            # A lucky low value would pin the simplex to its vertex, so that vertex is measured afresh.
            values[move.order.index(0)] = means.at(state.points[0]).mean
            points, values, order = ranked(points, values)
            move = move._replace(order=tuple(move.order[place] for place in order))
        return _holding(state, means.evaluator, points, values, move)

    def _rebuilt(self, state: NoisySearchState, means: Averager, centre: Array) -> NoisySearchState:
        vertices = regular_simplex(centre, self.semi_axes / 2, self.problem.lower, self.problem.upper)
        points = np.array([projected(self.problem, vertex) for vertex in vertices])
        points, values, _ = ranked(points, np.array([means.at(vertex).mean for vertex in points]))
        return _holding(state, means.evaluator, points, values, Move("restart")).changed(centre=centre)

    def _checked(self, state: NoisySearchState, means: Averager) -> NoisySearchState:
        """Go on from a lower point nearby, or else in the next basin, or else measure the best stop."""
        value = means.at(state.points[0]).mean
        if (lower := lower_nearby(means, state.points, value, self.semi_axes)) is not None:
            return self._rebuilt(state, means, lower)
        stops = (*state.stops, Stop(value, state.points, state.values, state.centre, state.moves))
        for place, (x, mean) in enumerate(state.rivals if len(stops) < self.basins else ()):
            if all(hill_between(means, x, stop.points[0], max(mean, stop.fun)) for stop in stops):
                state = state.changed(stops=stops, rivals=state.rivals[place + 1 :], moves=Log())
                return self._rebuilt(state, means, x)
        _, points, values, centre, moves = min(stops, key=lambda stop: stop.fun)
        result = means._replace(least=4 * self.pilot).at(points[0])
        if result.mean == math.inf:
            raise Halt(
                Ending(Reason.OBJECTIVE_FAILED, "The best point gave an observation that is not finite.")
            )
        means.evaluator.hold(points[0], result.mean)
        return state.changed(
            points=points, values=values, centre=centre, moves=moves, stops=stops, result=result
        )


def _holding(
    state: NoisySearchState, evaluator: Evaluator, points: Array, values: Array, move: Move
) -> NoisySearchState:
    """The state with a new simplex. Means are measured again, so the best value may rise."""
    contenders = [(points[0], float(values[0])), *((stop.points[0], stop.fun) for stop in state.stops)]
    evaluator.hold(*min(contenders, key=lambda contender: contender[1]))
    return state.changed(points=points, values=values, moves=state.moves.plus(move), result=None)
