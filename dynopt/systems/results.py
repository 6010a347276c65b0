"""The results of `simulate` and `ensemble`."""

from dataclasses import dataclass
from typing import Any

from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Reason, Status, ending_from_words, tally
from dynopt.core.records import Fields, fields_of, stored
from dynopt.core.report import Result, describe
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names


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
class Trajectory(Result):
    """One run. Pass it as the `start` of `simulate` to go on from its end.

    Attributes:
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
        return rows | (self.state.findings() if hasattr(self.state, "findings") else {})

    def table(self) -> dict[str, Any]:
        names = _column_names(self.system, self.points.shape[0])
        return _columns({"t": self.t}, names, self.states)


@stored("ensemble")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Ensemble(Result):
    """The ends of N runs.

    Attributes:
        starts, points: the first and final positions, `(N, points, n)`.
        states: the whole final states, `(N, size)`.
        t: the time or step at which each run ended.
        status, reason: how each run ended, and why.
        nfev: the evaluations that each run took.
        engine: what ran them.
    """

    system: System
    starts: Array
    points: Array
    states: Array
    t: Array
    status: Any
    reason: Any = None
    nfev: Any
    engine: str

    def __len__(self) -> int:
        return len(self.points)

    @property
    def counts(self) -> dict[Status, int]:
        """How many runs ended with each status that occurs."""
        return tally(self.status)

    def summary(self) -> dict[str, Any]:
        return {"runs": len(self), "counts": describe(self.counts), "engine": self.engine}

    def table(self) -> dict[str, Any]:
        names = _column_names(self.system, self.points.shape[1])
        return _columns({"status": self.status, "t": self.t}, names, self.points.reshape(len(self), -1))


def _column_names(system: System, points: int) -> list[str]:
    if points == system.shape[0]:
        return list(coordinate_names(system))
    return [f"{name}[{point}]" for point in range(points) for name in system.variables]


def _columns(first: dict[str, Any], names: Any, values: Array) -> dict[str, Any]:
    table = dict(first)
    for name, column in zip(names, values.T, strict=False):
        table[f"{name} (state)" if name in first else name] = column
    return table
