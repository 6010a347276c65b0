"""Sequential descent through local minima, after Deyanov and Shchedrin."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.records import stored
from dynopt.methods.tunneling.box_descent import descend, look_around
from dynopt.methods.tunneling.chain_stability import chain_linearization
from dynopt.methods.tunneling.tunnels import Tunnel, box_roots, newton_roots
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.declaration import declared
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search
from dynopt.systems.search.draws import uniform_draw
from dynopt.systems.search.evaluator import Evaluator
from dynopt.systems.search.log import Log
from dynopt.systems.search.marks import CURVE_POINTS, Convergence, Mark, best_values
from dynopt.systems.search.state import SearchState

_START_DRAWS = 1_000  # for a first point with a finite value
_LEAST_FALL = 1e-12  # relative to the value: a smaller fall may be rounding


@declared("problem")
def tunneling(
    problem: Problem,
    *,
    optimum: float | None = None,
    tol: float = 1e-6,
    epsilon: float = 1e-6,
    attempts: int | None = None,
) -> "Tunneling":
    """Descend to a local minimum, find a root of the tunneling equation, which lies lower, and repeat.

    Args:
        problem: it needs finite bounds. A black box is differentiated by differences.
        optimum: the least value, if it is known. The search stops at a minimum within `tol` of it.
        tol: that distance, relative to max(1, |optimum|).
        epsilon: the paper's ε. A point that is this much lower than the last minimum always counts.
        attempts: how many root searches in a row may fail before the search stops. By default 3 in one
            variable and 60 in more, and ten times as many while a known optimum has not been reached.

    Returns:
        The search, for `simulate` and the analyses.

    Notes:
        Most evaluations go into the failed attempts at the last minimum. For a costly objective, give
        `optimum`, fewer `attempts`, or `max_nfev` to `simulate`. A run that misses a known `optimum` ends
        "unsettled". Constraints other than bounds are refused.

    >>> import dynopt as dy
    >>> wells = dy.Problem("0.2*(x - 4)^2 + 3 - 2*cos(2*pi*x)", bounds=[(-2, 10)])
    >>> dy.simulate(dy.tunneling(wells), [0], seed=0).x.round(6)
    array([4.])
    """
    return Tunneling(problem, optimum, tol, epsilon, attempts)


@stored("link")
class Link(NamedTuple):
    """A local minimum in the chain, the point from which the descent reached it, and the count by then."""

    x: Array
    fun: float
    entry: Array
    nfev: int


@stored("tunneling state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class TunnelingState(SearchState):
    """A step is one stretch of descent or one root search.

    Attributes:
        chain: the minima so far, each lower than the last.
        tunnels: the equation at each of them.
        entry: where the descent under way began. None while a root is being sought.
        failures: the root searches that have failed since the last minimum.
    """

    entry: Array | None = None
    chain: Log[Link] = field(default_factory=Log)
    tunnels: Log[Tunnel] = field(default_factory=Log)
    failures: int = 0
    first_value: float = math.inf

    def findings(self) -> dict[str, Any]:
        return {"minima": np.array([link.fun for link in self.chain])}


@stored("tunneling")
@dataclass(frozen=True, eq=False, repr=False)
class Tunneling(Search[TunnelingState]):
    optimum: float | None
    tol: float
    epsilon: float
    attempts: int | None

    numeric = {  # noqa: RUF012
        "optimum": checks.number,
        "tol": checks.positive,
        "epsilon": checks.probability,
        "attempts": checks.count,
    }
    stopping = ("optimum", "tol", "attempts")

    def __post_init__(self) -> None:
        super().__post_init__()
        self.refuse(inequalities=True, noise=True)
        self.require_box()
        limits.enforce("Entries of the inverse Hessian", len(self.variables) ** 2, limits.DERIVATIVE_ENTRIES)

    @property
    def default_steps(self) -> int:
        return 5_000

    def blank(self, start: Any) -> TunnelingState:
        entry = None if start is None else self.start_point(start)
        x = self.problem.lower if entry is None else entry
        return TunnelingState(system=self, points=x[None], x=x, entry=entry)

    def begin(self, state: TunnelingState, evaluator: Evaluator) -> TunnelingState:
        for _ in range(_START_DRAWS if state.entry is None else 1):
            if evaluator.value(uniform_draw(evaluator) if state.entry is None else state.entry) < math.inf:
                return state.changed(entry=evaluator.x, first_value=evaluator.fun)
        raise Halt(Ending(Reason.OBJECTIVE_FAILED, "The descent has no start with a finite value."))

    def advance(self, state: TunnelingState, evaluator: Evaluator) -> TunnelingState:
        if state.entry is not None:
            return self._descended(state, evaluator, state.entry)
        tunnel = state.tunnels[-1]
        seek_root = newton_roots if len(self.variables) == 1 else box_roots
        seek_root(evaluator, tunnel, state.failures)
        if tunnel.passed(evaluator):
            return state.changed(entry=evaluator.x, failures=0)
        return state.changed(failures=state.failures + 1)

    def verdict(self, state: TunnelingState) -> Ending | None:
        if state.entry is not None:
            return None
        chain = f"a chain of {len(state.chain)} {'minimum' if len(state.chain) == 1 else 'minima'}"
        attempts = 3 if len(self.variables) == 1 else 60
        slack = self.tol * max(1, abs(self.optimum or 0))
        if self.optimum is not None and state.fun >= self.optimum - slack:
            if state.fun <= self.optimum + slack:
                return Ending(Reason.STOPPING_RULE, f"Reached the known optimum through {chain}.")
            if state.failures < (self.attempts or 10 * attempts):
                return None
            return Ending(
                Reason.INCONCLUSIVE,
                f"After {chain}, no root was found in {state.failures} attempts, yet the known optimum is "
                f"{state.fun - self.optimum:.3g} lower.",
                "raise attempts",
            )
        if state.failures < (self.attempts or attempts):
            return None
        ending = Ending(
            Reason.STOPPING_RULE, f"After {chain}, no root was found in {state.failures} attempts."
        )
        below = "" if self.optimum is None else "It lies below the optimum that was given."
        return ending.noting("That does not prove the last one global.", below)

    def linearize(self, at: Any) -> Linearization:
        state = self.state_at(at)
        if state is None:
            return chain_linearization(self.problem, self.positions(getattr(at, "x", at), "at")[0], [])
        return chain_linearization(self.problem, state.x, state.tunnels)

    def marks(self, run: Trajectory) -> list[Mark]:
        chain, problem = run.state.chain, self.problem
        if not chain:
            return []
        minima, entries = np.array([link.x for link in chain]), np.array([link.entry for link in chain])
        if len(self.variables) == 1:
            x = np.linspace(problem.lower, problem.upper, CURVE_POINTS)
            marks = [Mark("R", x, "dashes", tunnel.surface(x), True) for tunnel in run.state.tunnels]
        else:
            tunnels, descents = np.stack([minima[:-1], entries[1:]], 1), np.stack([entries, minima], 1)
            marks = [Mark("tunnel", ends, "dashes", secondary=True) for ends in tunnels]
            marks += [Mark("descent", ends, "line") for ends in descents]
        return [
            *marks,
            Mark("start", entries[:1], "start"),
            Mark("point past a root", entries[1:], "crosses", secondary=True),
            Mark("minima", minima, "end", np.array([link.fun for link in chain])),
        ]

    def convergence(self, state: TunnelingState) -> Convergence:
        minima = np.array([(link.nfev, link.fun) for link in state.chain])
        return best_values(state)._replace(milestones=("minima", minima) if len(minima) else None)

    def _descended(self, state: TunnelingState, evaluator: Evaluator, entry: Array) -> TunnelingState:
        lower, upper, n = self.problem.lower, self.problem.upper, len(self.variables)
        _, value, at_rest = descend(evaluator, evaluator.x, evaluator.fun, 500 + 100 * n)
        floor = _LEAST_FALL * (abs(value) + min(1, state.first_value - value))
        if at_rest:
            look_around(evaluator)
        if not at_rest or evaluator.fun < value - floor:
            return state
        link = Link(checks.frozen(evaluator.x), evaluator.fun, entry, evaluator.nfev)
        tunnel = Tunnel.around(evaluator.x, evaluator.fun, lower, upper, self.epsilon, floor)
        return state.changed(entry=None, chain=state.chain.plus(link), tunnels=state.tunnels.plus(tunnel))
