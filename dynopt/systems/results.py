"""The results of `simulate` and `ensemble`."""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Reason, Status, ending_from_words, tally
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import name_of
from dynopt.core.records import Fields, fields_of, stored
from dynopt.core.report import Result, describe
from dynopt.core.types import Name
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.systems.arrays import history
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names


class _UnknownName(InputError, KeyError):
    __str__ = InputError.__str__  # a KeyError would show its message in quotes


class _States(Result):
    """A result with a state for each of its times. `result[name]` picks a state or a defined name."""

    system: System
    t: Array
    states: Array

    __iter__ = None  # or Python would iterate by asking for the names 0, 1, ...

    def __getitem__(self, key: Name) -> Array:
        """One value for each time. A variable that several points have gives a column for each point."""
        system, scope = self.system, getattr(self.system, "scope", None)
        name = name_of(key) if scope is None else scope.name(key)
        names, defined = self._names(), getattr(system, "defined", {})
        if name in names:
            return self.states[:, names.index(name)]
        if name in system.variables:
            positions = self.states if scope is None else self.states[:, : np.prod(system.shape)]
            return positions[:, system.variables.index(name) :: len(system.variables)]
        if name == "t":
            return self.t
        if name in defined and (core := getattr(system, "core", None)):
            function = VectorFunction((*core.states, core.time), core.params, (defined[name],))
            return function(np.column_stack([self.states, self.t]), system.params.vector, limits=True)[:, 0]
        if scope is not None and (array := history(cast(Any, system), name, self.t, self.states)) is not None:
            return array
        known = [*names, *defined]
        raise _UnknownName(
            f"{name!r} is neither a state nor a defined name.{suggestion(name, known)} "
            f"Those are: {listing(known)}."
        )

    def _names(self) -> list[str]:
        """Those of the columns of `states`. A search may hold more points than it starts with."""
        names, variables = list(coordinate_names(self.system)), self.system.variables
        if len(names) == self.states.shape[1]:
            return names
        return [
            f"{name}[{point}]"
            for point in range(self.states.shape[1] // len(variables))
            for name in variables
        ]


@stored("occurrences")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Occurrences(_States):
    """Each time that one event fired. `occurrences[name]` is a state, or a defined name, at those times.

    Attributes:
        system: the flow or map.
        when: the event's condition.
        t: the times, `(K,)`.
        states: the whole state at each of them, before any reset, `(K, size)`.
        runs: the place in the ensemble of the run that each belongs to, in rising order. A single run is 0.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.Flow({"x": "-y", "y": "x"}), [1, 0], until=7, events="y == 0")
    >>> len(run.events[0]), run.events[0]["x"].round(6).tolist()
    (2, [-1.0, 1.0])
    """

    system: System
    when: str
    t: Array
    states: Array
    runs: NDArray[np.intp]

    def __len__(self) -> int:
        return len(self.t)

    def summary(self) -> dict[str, Any]:
        return {"when": self.when, "count": len(self), "t": self.t}

    def table(self) -> dict[str, Any]:
        first = {"run": self.runs, "t": self.t} if self.runs.any() else {"t": self.t}
        return _columns(first, self._names(), self.states)


def _with_words(run: Any) -> Fields:
    """Other programs read the status and the message from a file, so they are stored beside the ending."""
    return fields_of(run) | {"status": run.status, "message": run.message}


def _from_any_version(cls: type, fields: Fields) -> Any:
    status, message = fields.pop("status", None), fields.pop("message", None)
    if "ending" not in fields:  # version 1
        fields["ending"] = ending_from_words(status, message)
    return cls(**fields)


@stored("trajectory", split=_with_words, join=_from_any_version)
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Trajectory(_States):
    """One run. Pass it as the `start` of `simulate` to go on from its end.

    `run[name]` is the history of a state, or of a name in `define`.

    Attributes:
        system: what was run.
        t: the times, or the step numbers, `(T,)`.
        states: the state at each of them, `(T, size)`. Positions come first, point by point, and then
            any velocities or multipliers.
        points: the final positions, `(points, n)`.
        x, fun: the best final point, and the problem's own objective there. A system with no problem
            has `fun` None.
        violation: by how much `x` breaks the bounds or constraints; 0 when it is feasible.
        nfev: evaluations of the right-hand side, or of the objective for a search.
        ending: how the run ended and why, with any advice. `status`, `reason` and `message` come from it.
        engine: what ran it.
        resolution: the distance below which the states of a flow or map are integration or rounding error.
        state: a search's final state, with the records that are particular to the method.
        events: the Occurrences of each event: first the system's, and then those of the call.
        period: the period of a run that ended with the reason "periodic", and otherwise None.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.gradient_flow("(x - 3)^2"), [0])
    >>> run.status, run["x"][[0, -1]].round(6).tolist()
    ('converged', [0.0, 3.0])
    """

    system: System
    t: Array
    states: Array
    points: Array
    x: Array
    fun: float | None
    violation: float
    nfev: int
    ending: Ending
    engine: str = "python"
    resolution: float = 0.0
    state: Any = None
    events: tuple[Occurrences, ...] = ()
    period: float | None = None

    @property
    def status(self) -> Status:
        return self.ending.status

    @property
    def reason(self) -> Reason:
        return self.ending.reason

    @property
    def message(self) -> str:
        return self.ending.message

    @property
    def path(self) -> Array:
        """The positions along the run, `(T, points, n)`."""
        return self.states[:, : self.points.size].reshape(len(self.t), *self.points.shape)

    def summary(self) -> dict[str, Any]:
        rows = {"status": self.status, "message": self.message, "t": self.t[-1], "points": self.points}
        rows |= {"x": self.x, "fun": self.fun, "violation": self.violation, "nfev": self.nfev}
        rows |= {"period": self.period, "events": _counted(self.events)}
        return rows | (self.state.findings() if hasattr(self.state, "findings") else {})

    def table(self) -> dict[str, Any]:
        """The time, the states and, where the objective is a formula, its lowest value among the points."""
        table, problem = _columns({"t": self.t}, self._names(), self.states), self.system.problem
        if problem is not None and not problem.is_black_box:
            with suppress(InputError):  # an expectation may have no formula
                values = problem.value(self.path.reshape(-1, self.points.shape[1])).reshape(len(self.t), -1)
                table["fun (objective)" if "fun" in table else "fun"] = np.fmin.reduce(values, axis=1)
        return table


@stored("ensemble")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ensemble(_States):
    """The ends of N runs. `ends[name]` is the final value in each of a state, or of a name in `define`.

    Attributes:
        system: what was run.
        starts, points: the first and final positions, `(N, points, n)`.
        states: the whole final states, `(N, size)`.
        t: the time or step at which each run ended.
        status, reason: how each run ended, and why.
        nfev: the evaluations that each run took.
        engine: what ran them.
        events: the Occurrences of each event, in all the runs together.

    >>> import dynopt as dy
    >>> ends = dy.ensemble(dy.gradient_flow("(x^2 - 1)^2"), [-3, 0.5, 2])
    >>> ends.counts, ends["x"].round(6).tolist()
    ({'converged': 3}, [-1.0, 1.0, 1.0])
    """

    system: System
    starts: Array
    points: Array
    states: Array
    t: Array
    status: NDArray[Any]
    reason: Any = None
    nfev: NDArray[np.int64]
    engine: str
    events: tuple[Occurrences, ...] = ()

    def __len__(self) -> int:
        return len(self.points)

    @property
    def counts(self) -> dict[Status, int]:
        """How many runs ended with each status that occurs."""
        return tally(self.status)

    def summary(self) -> dict[str, Any]:
        counts = describe(self.counts)
        return {"runs": len(self), "counts": counts, "events": _counted(self.events), "engine": self.engine}

    def table(self) -> dict[str, Any]:
        return _columns(
            {"status": self.status, "t": self.t}, self._names(), self.points.reshape(len(self), -1)
        )


def _counted(events: tuple[Occurrences, ...]) -> str | None:
    return "\n".join(f"{event.when}: {len(event):,}" for event in events) or None


def _columns(first: dict[str, Any], names: Any, values: Array) -> dict[str, Any]:
    table = dict(first)
    for name, column in zip(names, values.T, strict=False):
        table[f"{name} (state)" if name in first else name] = column
    return table
