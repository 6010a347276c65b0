"""Searches: methods that are an explicit state and a step rule."""

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Generic, Self, TypeVar

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt
from dynopt.core.errors import InputError
from dynopt.core.parameters import Parameters, Rule, fresh_name
from dynopt.engines.settings import RunOptions
from dynopt.problems.problem import Problem
from dynopt.systems.base import System
from dynopt.systems.results import Trajectory
from dynopt.systems.search.evaluator import UNLIMITED, Budget, Evaluator
from dynopt.systems.search.state import SearchState
from dynopt.systems.search.stepper import SearchStepper

_FARTHEST_BOUND = 1e100


State = TypeVar("State", bound=SearchState)


@dataclass(frozen=True, eq=False, repr=False)
class Search(System, Generic[State]):
    """A method with explicit state: `init` makes one, `step` the next, and `terminate` says when to stop.

    A method is a frozen dataclass whose fields are its settings. It writes `blank`, `begin`, `advance`,
    `verdict` and `linearize`, and reaches the objective and random numbers only through the Evaluator that
    it is handed. Counting, seeding, budgets and failures are then taken care of.
    """

    problem: Problem

    numeric: ClassVar[Mapping[str, Callable[[str, Any], Any]]] = {}  # each numeric setting, with its check
    optional: ClassVar[tuple[str, ...]] = ()  # the numeric settings that may be None
    stopping: ClassVar[tuple[str, ...]] = ()  # the settings that may change when a run is resumed

    def __post_init__(self) -> None:
        as_problem(self.problem)
        for name, check in self.numeric.items():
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
    def variables(self) -> tuple[str, ...]:
        return self.problem.variables

    @property
    def shape(self) -> tuple[int, int]:
        return 1, len(self.variables)

    @property
    def start_shape(self) -> tuple[int, int]:
        return 1, len(self.variables)

    @property
    def default_steps(self) -> int:
        """The budget of a run that was given none."""
        return 100_000

    @cached_property
    def params(self) -> Parameters:  # type: ignore[override]
        return self.problem.params.extended(
            {key: float(getattr(self, name)) for key, name in self._keys.items()},
            *(Rule(name, (key,), self.numeric[name]) for key, name in self._keys.items()),
        )

    def with_params(self, params: Mapping[Any, float] | None = None, /, **changes: float) -> Self:
        values = self.params.updated({} if params is None else params).updated(changes)
        problem = self.problem.with_params({name: values[name] for name in self.problem.params})
        settings: dict[str, Any] = {name: values[key] for key, name in self._keys.items()}
        return dataclasses.replace(self, problem=problem, **settings)

    def stepper(self, options: RunOptions) -> SearchStepper:
        return SearchStepper(self, options)

    def init(self, start: Any = None, *, seed: Any = None, budget: Budget = UNLIMITED) -> State:
        """The state before the first step. A search over a box needs no start."""
        if isinstance(start, Mapping):
            start = checks.by_name("start", start, self.variables)
        return self.step(self.blank(start).changed(seed=checks.entropy(seed)), budget)

    def step(self, state: State, budget: Budget = UNLIMITED) -> State:
        """The next state. A step that fails or outruns the budget keeps only its count and its best point."""
        if not isinstance(state, SearchState) or not (state.system is self or self.continues(state)):
            raise InputError(f"state must come from init or step of this same {self.name} system.")
        evaluator = Evaluator(self.problem, state, budget)
        outcome: dict[str, Any]
        try:
            with np.errstate(over="ignore", invalid="ignore"):  # each method judges its own infinities
                after = self.advance(state, evaluator) if state.begun else self.begin(state, evaluator)
            outcome = {"steps": state.steps + state.begun, "begun": True, "interruption": None}
        except Halt as halt:
            after, outcome = state, {"interruption": halt.ending}
        if len(after.points) == 1:
            outcome["points"] = evaluator.x[None]
        return after.changed(
            x=evaluator.x,
            fun=evaluator.fun,
            nfev=evaluator.nfev,
            undefined=evaluator.undefined,
            records=evaluator.records,
            **outcome,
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
    def blank(self, start: Any) -> State:
        """The state before any evaluation. It checks `start`, which may be None."""

    @abstractmethod
    def begin(self, state: State, evaluator: Evaluator) -> State:
        """Make the evaluations that the first step needs."""

    @abstractmethod
    def advance(self, state: State, evaluator: Evaluator) -> State:
        """The step rule."""

    @abstractmethod
    def verdict(self, state: State) -> Ending | None:
        """The stopping rule."""

    def progress(self, state: State) -> str:
        """A sentence on what an unfinished run has established, if anything."""
        return ""

    # What a method may use.

    def start_point(self, start: Any) -> Array:
        """One feasible point `(n,)`, at which a formula has a value."""
        n = len(self.variables)
        point = checks.array("start", start)
        if point.size != n or point.shape not in ((), (n,), (1, n)):
            raise InputError(f"start must have the shape ({n},) or {self.shape}, not {point.shape}.")
        point, problem = point.flatten(), self.problem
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

    @cached_property
    def _keys(self) -> dict[str, str]:
        """From the key in `params` to the name of each numeric setting that has a value."""
        given = (name for name in self.numeric if getattr(self, name) is not None)
        return {fresh_name(name, self.problem.params): name for name in given}


def as_problem(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a Problem, not a {type(problem).__name__}.")
    return problem


def _identity(problem: Problem) -> tuple[Any, ...]:
    objective = problem._source if problem.is_black_box else problem.integrand
    laws = [(name, law.dist.name, law.args, law.kwds) for name, law in problem.random.items()]
    constraints = [constraint.formula for constraint in problem.constraints]
    return objective, list(problem.bounds.items()), dict(problem.params), constraints, laws
