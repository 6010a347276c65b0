"""Searches: methods that are an explicit state and a step rule."""

import dataclasses
import inspect
import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar, get_args

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import INTERRUPTED, Ending, Halt
from dynopt.core.errors import InputError, listing
from dynopt.core.types import Positions, Seed
from dynopt.engines.settings import RunOptions
from dynopt.problems.problem import Problem
from dynopt.systems.base import FORGOTTEN_PARAMETER, System, numeric_settings
from dynopt.systems.boxes import central_point
from dynopt.systems.results import Trajectory
from dynopt.systems.search.evaluator import UNLIMITED, Budget, Evaluator
from dynopt.systems.search.marks import Convergence, Mark, best_values
from dynopt.systems.search.state import SearchState
from dynopt.systems.search.stepper import SearchStepper

_FARTHEST_BOUND = 1e100  # its square is still a double

State = TypeVar("State", bound=SearchState)


@dataclass(frozen=True, eq=False, repr=False)
class Search(System, Generic[State]):
    """A method with explicit state: `init` makes one, `step` the next, and `terminate` says when to stop.

    A method is a frozen dataclass whose fields are its settings. It must write `advance`, and may write
    `begin`, `verdict`, `shape`, `marks` and `linearize`. It reaches the objective and random numbers only
    through the Evaluator that it is handed. Counting, seeding, budgets and failures are then taken care of.
    A method that remembers more than its points derives from `Search[ItsState]`; see `SearchState`.

    Attributes:
        problem: what it minimises.
        stopping: the settings that may change when a run is resumed.

    Rules:
        The seed and the step number fix every draw, so a run that is resumed or stepped by hand repeats one
        made in a single call. For that to hold, draw only from `evaluator.rng`, keep all memory in the state,
        and never change a state in place. The Evaluator does not enforce bounds or constraints, so ask its
        `allows`.

        A search that reaches `max_nfev` or `time_limit` ends "unsettled", and one whose black box raises an
        exception or returns NaN ends "failed". Both keep the best point so far. A value of −∞ ends it
        "diverged".

    >>> import dynopt as dy
    >>> from dataclasses import dataclass
    >>> @dataclass(frozen=True)
    ... class RandomWalk(dy.Search):
    ...     reach: float = 0.1
    ...     def advance(self, state, evaluator):
    ...         evaluator.value(state.x + evaluator.rng.normal(0, self.reach, state.x.shape))
    ...         return state
    >>> dy.minimize("(x - 1)^2", [0], method=RandomWalk, max_steps=500).x.round(2)
    array([1.])
    """

    problem: Problem

    stopping: ClassVar[tuple[str, ...]] = ()
    state_type: ClassVar[type[Any]] = SearchState

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for base in vars(cls).get("__orig_bases__", ()):
            for argument in get_args(base):
                if isinstance(argument, type) and issubclass(argument, SearchState):
                    cls.state_type = argument

    def __post_init__(self) -> None:
        as_problem(self.problem)
        for kind in (type(self), self.state_type):
            if inspect.get_annotations(kind) and "__dataclass_fields__" not in vars(kind):
                raise TypeError(f"{kind.__name__} declares fields, so it needs @dataclass(frozen=True).")
        for name, check in numeric_settings(type(self)).items():
            if getattr(self, name) is not None or name not in self.optional:
                object.__setattr__(self, name, check(name, getattr(self, name)))

    def __repr__(self) -> str:
        shown = (
            f", {name}={value!r}"
            for name, value in self._settings().items()
            if isinstance(value, int | float | str)
        )
        return f"{self.name}({self.problem!r}{''.join(shown)})"

    @property
    def start_shape(self) -> tuple[int, int]:
        return 1, len(self.variables)

    def stepper(self, options: RunOptions) -> SearchStepper:
        return SearchStepper(self, options)

    def init(self, start: Positions | None = None, *, seed: Seed = None, budget: Budget = UNLIMITED) -> State:
        """The state before the first step. A search over a box needs no start."""
        return self.step(self.seeded(start, seed), budget)

    def seeded(self, start: Positions | None, seed: Seed) -> State:
        """The state before any evaluation, with its seed."""
        start = self.problem.by_entry(start, "start")
        if isinstance(start, Mapping):
            start = checks.array("start", checks.by_name("start", start, self.variables)).T
        return self.blank(start).changed(seed=checks.entropy(seed))

    def step(self, state: State, budget: Budget = UNLIMITED) -> State:
        """The next state. A step that fails or outruns the budget keeps only its count and its best point."""
        if not isinstance(state, SearchState) or not (state.system is self or self.continues(state)):
            raise InputError(f"state must come from init or step of this same {self.name} system.")
        state = self.attempt(state, budget)
        if state.interruption is INTERRUPTED:
            raise KeyboardInterrupt
        return state

    def attempt(self, state: State, budget: Budget) -> State:
        """As `step`, but Ctrl-C too becomes the state's `interruption`, for a caller that stops at one."""
        evaluator = Evaluator(self.problem, state, budget)
        rule = self.advance if state.begun else self.begin
        changes: dict[str, Any] = {"steps": state.steps + state.begun, "begun": True, "interruption": None}
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # each method judges its own infinities
                after = rule(state, evaluator)
        except Halt as halt:
            after, changes = state, {"interruption": halt.ending}
        except KeyboardInterrupt:
            after, changes = state, {"interruption": INTERRUPTED}
        if not isinstance(after, SearchState):
            raise TypeError(f"{rule.__qualname__} must return the next state, not {after!r:.60}.")
        if after.points.shape != state.points.shape:
            raise TypeError(
                f"{rule.__qualname__} gave points of the shape {after.points.shape}, so the search must "
                f"define that as its shape, which is {self.shape}."
            )
        if len(after.points) == 1:
            changes["points"] = evaluator.x[None]
        return after.changed(
            x=evaluator.x,
            fun=evaluator.fun,
            nfev=evaluator.nfev,
            undefined=evaluator.undefined,
            records=evaluator.records,
            **changes,
        )

    def terminate(self, state: State) -> Ending | None:
        """`(status, message)` when the search is over, and None while it should go on."""
        return state.interruption or (self.verdict(state) if state.begun else None)

    def continues(self, state: SearchState) -> bool:
        """Whether `state` was built on the same objective and settings, apart from the stopping rule."""
        other = state.system
        if type(other) is not type(self) or _identity(other.problem) != _identity(self.problem):
            return False
        return all(
            name in self.stopping or np.array_equal(value, getattr(other, name))
            for name, value in self._settings().items()
        )

    # What a method writes.

    @abstractmethod
    def advance(self, state: State, evaluator: Evaluator) -> State:
        """The step rule."""

    def begin(self, state: State, evaluator: Evaluator) -> State:
        """Make the evaluations that the first step needs. By default, one at the start."""
        evaluator.value(state.x)
        return state

    def verdict(self, state: State) -> Ending | None:
        """The stopping rule. Without one, a run goes on until its budget ends."""
        return None

    def blank(self, start: Any) -> State:
        """The state before any evaluation. Every point lies at `start`, or else in the middle of the box."""
        given = None if start is None else self.start_point(start)
        x = central_point(self.problem) if given is None else given
        state: State = self.state_type(system=self, points=np.tile(x, (self.shape[0], 1)), x=x, start=given)
        return state

    @property
    def default_steps(self) -> int:
        """The budget of a run that was given none."""
        return 100_000

    def progress(self, state: State) -> str:
        """A sentence on what an unfinished run has established, if anything."""
        return ""

    def marks(self, run: Trajectory) -> Sequence[Mark]:
        """What `plot` draws over the objective: the records of one point, or else the ends of several."""
        path = run.path
        if path.shape[1] > 1:
            return [Mark("first points", path[0], "start"), Mark("last points", path[-1], "end")]
        moved = np.append(True, np.diff(path[:, 0], axis=0).any(axis=1))
        return [Mark("records", path[moved, 0], "path")]

    def convergence(self, state: State) -> Convergence:
        """What `plot` draws against the evaluations. By default, the best value so far."""
        return best_values(state)

    # What a method may use.

    def start_point(self, start: Any) -> Array:
        """One feasible point `(n,)`, at which a formula has a value."""
        point, problem = one_point(self.problem, start), self.problem
        for name, value, low, high in zip(self.variables, point, problem.lower, problem.upper, strict=True):
            if not low <= value <= high:
                raise InputError(f"start has {name} = {value:g}, outside its bounds [{low:g}, {high:g}].")
        if problem.constraints:
            levels = problem.constraint_function(point[None], problem.params.vector)[0]
            for constraint, level in zip(problem.constraints, levels, strict=True):
                if not level <= 0:
                    raise InputError(f"start breaks the constraint {constraint.text}.")
        if not (problem.is_black_box or problem.random or math.isfinite(problem.value(point))):
            raise InputError(f"The objective has no finite value at the start, {point.tolist()}.")
        return point

    def require_box(self) -> None:
        """Raise an error unless the bounds are finite, and near enough for squared distances to be."""
        if np.abs(self.problem.box(self.name)).max() > _FARTHEST_BOUND:
            raise InputError(
                f"{self.name} needs bounds between -{_FARTHEST_BOUND:g} and {_FARTHEST_BOUND:g}."
            )

    def refuse(self, *, inequalities: bool = False, noise: bool = False) -> None:
        """Raise an error for what the method cannot honour. No search can keep to an equality."""
        for constraint in self.problem.constraints:
            if constraint.equality or inequalities:
                raise InputError(
                    f"{self.name} cannot keep to the constraint {constraint.text}. Use minimize, or a flow "
                    "on penalize(problem, weight). nelder_mead and random_search keep to inequalities."
                )
        if noise and self.problem.noisy:
            raise InputError(f"{self.name} needs exact values, and the objective is noisy. Use noisy_search.")

    def state_at(self, at: Any) -> State | None:
        """The final state of a run of this search, or None when `at` is valid positions."""
        state = at.state if isinstance(at, Trajectory) else at
        if isinstance(state, SearchState) and self.continues(state):
            return state  # type: ignore[return-value]
        if not isinstance(at, Trajectory | SearchState) and checks.array("at", at).size != self.shape[1]:
            self.positions(at, "at")
        return None

    def _settings(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)[1:]}


def as_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not a {type(problem).__name__}.")
    return problem


def one_point(problem: Problem, start: Any) -> Array:
    """`start` as `(n,)`, or an error that names the variables."""
    point, n = checks.array("start", start), len(problem.variables)
    if point.size != n or point.shape not in ((), (n,), (1, n)):
        raise InputError(
            f"start must have a value for each of {listing(problem.variables)}, not the shape {point.shape}.",
            advice=FORGOTTEN_PARAMETER if point.size < n and not problem.is_black_box else "",
        )
    return point.flatten()


def _law_identity(law: Any) -> tuple[Any, ...]:
    """Tables of values all have one family name, so their entries must tell them apart."""
    table = [np.asarray(getattr(law.dist, column, ())).tolist() for column in ("xk", "pk")]
    return law.dist.name, law.args, law.kwds, table


def _identity(problem: Problem) -> tuple[Any, ...]:
    objective = problem._source if problem.is_black_box else problem.integrand
    laws = [(name, _law_identity(law)) for name, law in problem.random.items()]
    constraints = [constraint.formula for constraint in problem.constraints]
    return objective, list(problem.bounds.items()), dict(problem.params), constraints, laws
