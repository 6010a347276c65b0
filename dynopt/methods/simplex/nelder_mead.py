"""The simplex method of Nelder and Mead, with a check on the point at which it stops."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.formula.interval_arithmetic import TINY
from dynopt.methods.simplex.marks import simplex_marks
from dynopt.methods.simplex.moves import (
    COEFFICIENT_CHECKS,
    Coefficients,
    Move,
    moved,
    ranked,
    regular_simplex,
    spread,
)
from dynopt.methods.simplex.rates import simplex_linearization
from dynopt.methods.simplex.walls import projected
from dynopt.numerics.scales import EPSILON
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.declaration import declared
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search, as_problem
from dynopt.systems.search.evaluator import Evaluator
from dynopt.systems.search.log import Log
from dynopt.systems.search.marks import Convergence, Mark, best_values
from dynopt.systems.search.state import SearchState

_FAR = 1e100  # a simplex that is this far out has run away, and its squares are still doubles
_ON_BARRIER = 0.999  # of the radius
_CHECK_REACH = 1e3  # in units of xtol: far enough for a slope to show above tol
_LONGEST_CHECK = 0.1  # of a coordinate's scale, so that the check stays local however large xtol is
_SETTLING = 3  # steps for each vertex before a new simplex may be flattened onto a bound


@declared("problem")
def nelder_mead(
    problem: Problem,
    *,
    size: float | None = None,
    reflection: float = 1.0,
    expansion: float | None = None,
    contraction: float | None = None,
    shrink: float | None = None,
    tol: float = 1e-10,
    xtol: float = 1e-8,
    radius: float | None = None,
    restart: bool | None = None,
) -> "NelderMead":
    """Move a simplex of n + 1 points downhill. Start it from one point, or from a whole simplex.

    Args:
        problem: it is never evaluated beyond its bounds and inequalities. The simplex slides along them.
        size: the edge of the regular start simplex. By default it suits the start and the bounds.
        reflection, expansion, contraction, shrink: the coefficients of the moves. By default 1, 2, ½ and ½,
            and from 8 variables on Gao and Han's, which depend on n.
        tol, xtol: stop when the values agree to `tol` (root mean square), the vertices agree to `xtol`
            (relative), and no step along an axis finds a lower value.
        radius: an infinite barrier surrounds the ball of this radius around the start.
        restart: whether to build a new simplex when the old one has shrunk onto a point that is no
            minimum, or to report failure. By default only a whole simplex given as the start, and which no
            wall has flattened, is left to fail.

    Returns:
        The search, for `simulate` and the analyses.

    Notes:
        From 8 variables on, the default coefficients are 1, 1 + 2/n, ¾ − 1/(2n) and 1 − 1/n. Equality
        constraints are refused. A simplex that leans on a bound is laid flat on it, and is rebuilt if the
        minimum is not there. `run.state.moves` lists the moves, each with its `name` and its `matrix()`.

        `stability` gives no verdict for the kinds "collapsing simplex", "too few moves" and "against a wall".
        Its `details` hold the `product` of the last moves, the number of `moves` in it, and the simplex's
        `flatness`.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.nelder_mead(dy.Problem("(x - 1)^2 + (y - 2)^2")), [0, 0])
    >>> run.status, run.x.round(6)
    ('converged', array([1., 2.]))
    """
    usual = Coefficients.suiting(len(as_problem(problem).variables))
    given = reflection, expansion, contraction, shrink
    reflection, expansion, contraction, shrink = (
        u if g is None else g for g, u in zip(given, usual, strict=True)
    )
    return NelderMead(problem, size, reflection, expansion, contraction, shrink, tol, xtol, radius, restart)


@stored("nelder-mead state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SimplexState(SearchState):
    """`points` are the vertices, best first.

    Attributes:
        values: the objective at each vertex, infinite beyond a barrier.
        moves: every Move so far.
        centre: the start, which is the centre of the ball barrier.
        restarting: whether a stalled simplex is rebuilt.
        rebuilt_at: the step at which the simplex was last restarted or flattened.
        last_stop: the best value at the last restart.
        outcome: "minimum" or "stalled" once the shrunken simplex has been checked.
    """

    values: Array
    centre: Array
    restarting: bool
    moves: Log[Move] = field(default_factory=Log)
    rebuilt_at: int = 0
    last_stop: float = math.inf
    outcome: str | None = None

    def findings(self) -> dict[str, Any]:
        return {"restarts": sum(move.name == "restart" for move in self.moves)}


@stored("nelder-mead")
@dataclass(frozen=True, eq=False, repr=False)
class NelderMead(Search[SimplexState]):
    size: float | None
    reflection: float
    expansion: float
    contraction: float
    shrink: float
    tol: float
    xtol: float
    radius: float | None
    restart: bool | None

    numeric = COEFFICIENT_CHECKS | dict.fromkeys(("size", "tol", "xtol", "radius"), checks.positive)
    stopping = ("tol", "xtol")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse()
        limits.enforce("Entries of the simplex", math.prod(self.shape), limits.DERIVATIVE_ENTRIES)
        if self.restart not in (None, True, False):
            raise InputError(f"restart must be True, False or None, not {self.restart!r:.60}.")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.variables) + 1, len(self.variables)

    @property
    def default_steps(self) -> int:
        return min(5_000 * len(self.variables), 200_000)

    def blank(self, start: Any) -> SimplexState:
        if start is None:
            try:
                lower, upper = self.problem.box("nelder_mead without a start")
            except InputError as error:
                raise InputError(error.cause, advice=error.advice, missing="start") from None
            start = lower / 2 + upper / 2
        whole = checks.array("start", start).size == math.prod(self.shape)
        if whole:
            points = np.array([self.start_point(vertex) for vertex in self.positions(start)])
            edges = points[1:] - points[0]
            rank = np.linalg.matrix_rank(edges / np.maximum(np.abs(edges).max(axis=0), TINY))
            if rank < np.count_nonzero(self.problem.upper > self.problem.lower):
                raise InputError("start is a flat simplex: its vertices must span every direction.")
        else:
            points = self._simplex_at(self.start_point(start))
        return SimplexState(
            system=self,
            points=points,
            x=points[0],
            centre=points[0],
            values=np.full(len(points), math.inf),
            restarting=not whole if self.restart is None else self.restart,
        )

    def begin(self, state: SimplexState, evaluator: Evaluator) -> SimplexState:
        values = np.array([self._value(state, evaluator, vertex) for vertex in state.points])
        if values.min() == math.inf:
            raise Halt(
                Ending(Reason.OBJECTIVE_FAILED, "The objective is infinite on the whole start simplex.")
            )
        points, values, _ = ranked(state.points, values)
        return state.changed(points=points, values=values)

    def advance(self, state: SimplexState, evaluator: Evaluator) -> SimplexState:
        rule = Coefficients(self.reflection, self.expansion, self.contraction, self.shrink)
        evaluate = partial(self._value, state, evaluator)
        points, values, move = moved(self.problem, state.points, state.values, evaluate, rule)
        if move.name == "expand" and np.abs(points[0]).max() > _FAR:
            raise Halt(
                Ending(Reason.UNBOUNDED, "The simplex runs off to infinity.", "the objective may need bounds")
            )
        state = state.changed(points=points, values=values, moves=state.moves.plus(move), outcome=None)
        if move.walled and self.restart is None:
            state = state.changed(restarting=True)
        if move.walled and state.restarting and state.steps - state.rebuilt_at > _SETTLING * len(points):
            state = self._flattened(state, evaluator)
        return self._checked(state, evaluator) if self._shrunk(state) else state

    def verdict(self, state: SimplexState) -> Ending | None:
        if state.outcome is None or not self._shrunk(state):
            return None
        if self.problem.noisy:
            return Ending(
                Reason.BREAKDOWN, "The simplex has shrunk onto one lucky observation.", "use noisy_search"
            )
        if state.outcome == "stalled":
            return Ending(
                Reason.BREAKDOWN,
                "The simplex has collapsed onto a point that is no minimum: lower values lie beside it.",
                "pass restart=True to go on from there",
            )
        ending = Ending(
            Reason.STOPPING_RULE,
            "The simplex has shrunk to a point, and no step along an axis finds a lower value.",
        )
        if self.radius and math.dist(state.x, state.centre) > _ON_BARRIER * self.radius:
            return ending.noting(
                "The point is on the ball barrier, so the objective may fall further outside it."
            )
        return ending

    def linearize(self, at: Any) -> Linearization:
        state = self.state_at(at)
        return simplex_linearization(state, state is not None and state.outcome == "stalled")

    def marks(self, run: Trajectory) -> list[Mark]:
        return simplex_marks(run)

    def convergence(self, state: SimplexState) -> Convergence:
        """A simplex converges linearly, so the excess over its last value is a line on a logarithmic axis."""
        curve = best_values(state)._replace(log_counts=False)
        if math.isfinite(state.fun) and (curve.values > state.fun).any():
            excess = curve.values - state.fun
            return curve._replace(label="best value − final value", values=excess, log_values=True)
        return curve

    def _value(self, state: SimplexState, evaluator: Evaluator, x: Array) -> float:
        return evaluator.value(x) if self._inside(state, evaluator, x) else math.inf

    def _inside(self, state: SimplexState, evaluator: Evaluator, x: Array) -> bool:
        return evaluator.allows(x) and (self.radius is None or math.dist(x, state.centre) <= self.radius)

    def _unconstrained(self, x: Array) -> bool:
        """Whether the problem has only bounds, along which the axes run, or else `x` is feasible."""
        return not self.problem.constraints or self.problem.violation(x) == 0

    def _simplex_at(self, corner: Array, side: Array | float = 1.0) -> Array:
        """A regular simplex. `side` is -1 for each axis along which it should rather point down."""
        lower, upper = np.clip([self.problem.lower, self.problem.upper], -1e300, 1e300)
        edge = self.size or np.minimum(max(1, np.abs(corner).max()), upper - lower) / 4
        edge = edge if self.radius is None else np.minimum(edge, self.radius / 2)
        lower, upper = np.sort([side * lower, side * upper], axis=0)
        vertices = side * regular_simplex(side * corner, edge, lower, upper)
        return np.array([projected(self.problem, vertex) for vertex in vertices])

    def _units(self, x: Array) -> Array:
        """The scale of each coordinate, against which xtol is measured."""
        half_sides = self.problem.upper / 2 - self.problem.lower / 2
        units: Array = np.maximum(np.abs(x), half_sides.clip(max=min(self.size or 1, 1)))
        return units

    def _slack(self, value: float) -> float:
        return self.tol + 8 * EPSILON * abs(value)

    def _shrunk(self, state: SimplexState) -> bool:
        """Whether the simplex is small and level, or so small that rounding leaves it no move."""
        level = spread(state.values) <= self._slack(state.values[0])
        if not level and state.moves[-1].name != "shrink":
            return False
        reach = max(self.xtol if level else 0.0, 4 * EPSILON) * self._units(state.points[0])
        return bool((np.abs(state.points - state.points[0]) <= reach).all())

    def _flattened(self, state: SimplexState, evaluator: Evaluator) -> SimplexState:
        """Lay the simplex on the bounds that hold its best vertex. Leaning on them, it would only crawl."""
        best = state.points[0]
        points = np.where((best == self.problem.lower) | (best == self.problem.upper), best, state.points)
        shifted = (points != state.points).any(axis=1)
        if not shifted.any():
            return state
        values = state.values.copy()
        values[shifted] = [self._value(state, evaluator, vertex) for vertex in points[shifted]]
        return self._rebuilt(state, points, values, Move("flatten", walled=True))

    def _rebuilt(self, state: SimplexState, points: Array, values: Array, move: Move) -> SimplexState:
        points, values, _ = ranked(points, values)
        return state.changed(
            points=points, values=values, moves=state.moves.plus(move), rebuilt_at=state.steps
        )

    def _along_axes(self, state: SimplexState, evaluator: Evaluator) -> tuple[Array, float, bool]:
        """The lowest point that steps along the axes find, its value, and whether any step met a wall."""
        best, value = state.points[0], float(state.values[0])
        walled = False
        for step in np.diag(min(_CHECK_REACH * self.xtol, _LONGEST_CHECK) * self._units(best)):
            for stride in (step, -step):
                while True:
                    trial = projected(self.problem, best + stride)
                    found = value if (trial == best).all() else self._value(state, evaluator, trial)
                    walled |= found == math.inf or not self._unconstrained(best + stride)
                    if found >= value or np.abs(trial).max() > _FAR:
                        break
                    best, value, stride = trial, found, 2 * stride
                    if not state.restarting:  # one lower point is evidence enough
                        break
        return best, value, walled

    def _checked(self, state: SimplexState, evaluator: Evaluator) -> SimplexState:
        """Look along each axis from the shrunken simplex, and rebuild it unless it sits at a minimum."""
        best, value, walled = self._along_axes(state, evaluator)
        slack = self._slack(value)
        lower_beside = value < state.values[0] - slack
        # Along a slanting wall every axis may lead up or out, so there a fresh simplex has to confirm.
        doubtful = lower_beside or (walled and value < state.last_stop - slack)
        if not (doubtful and state.restarting) or self.problem.noisy:
            if lower_beside:  # the result is where the simplex collapsed, and not the point that exposed it
                evaluator.hold(state.points[0], float(state.values[0]))
            return state.changed(outcome="stalled" if lower_beside else "minimum")
        points = self._simplex_at(best, np.where(state.centre < best, -1.0, 1.0))
        values = np.array([value, *(self._value(state, evaluator, vertex) for vertex in points[1:])])
        return self._rebuilt(state, points, values, Move("restart")).changed(last_stop=value)
