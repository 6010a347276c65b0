"""What the driver and the engines exchange: the runs in progress, and the orders for their next segment."""

from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction

Rows = NDArray[np.intp]
Flags = NDArray[np.bool_]

_RECORDED_ENTRIES = 20_000_000


class Scheme(IntEnum):
    EXPLICIT = 0
    STIFF = 1
    MAP = 2
    TAYLOR = 3  # what the compiled engine takes for EXPLICIT, where that is quicker


class StepResult(IntEnum):
    """Why an engine gave a run back. What that means for the run is for the driver to say."""

    ARRIVED = 0  # at its stop
    PAUSED = 1  # its allowance of steps is spent
    STALLED = 2  # no step, however small, was acceptable
    ESCAPED = 3


class Runs(NamedTuple):
    """Arrays with an entry for each run, which the engines change in place. Every state is finite."""

    states: Array
    t: Array
    stop: Array
    step: Array  # the size to try next
    shortest: Array  # a step has vanished when it is shorter than this, and too short for the time to resolve
    longest: Array
    allowance: Array  # the steps that may still be attempted on this segment
    escape: Array  # the size of state beyond which the run has diverged
    nfev: Array
    outcome: NDArray[np.int8]
    # These have a column for each state.
    atol: Array
    rtol: Array
    origin: Array
    travel: Array  # the furthest that the state has been from its origin

    def take(self, rows: Rows) -> "Runs":
        """A copy of some runs."""
        return Runs(*[column[rows] for column in self])  # type: ignore[arg-type]


class Log:
    """The times and states of one run. A very long one keeps every second row, then every fourth, ..."""

    def __init__(self, t: float, state: Array) -> None:
        self._blocks = [np.append(t, state)[None]]
        self._entries, self._stride = 0, 1

    def extend(self, rows: Array) -> None:
        """Add rows `(t, *state)`."""
        if len(rows):
            self._blocks.append(np.array(rows[:: -self._stride][::-1, : self._blocks[0].shape[1]]))
            self._entries += self._blocks[-1].size
        if self._entries > _RECORDED_ENTRIES:
            self._blocks[1:] = [self.rows()[:0:-2][::-1].copy()]
            self._entries, self._stride = self._entries // 2, 2 * self._stride

    def rows(self) -> Array:
        return np.concatenate(self._blocks)


@dataclass(frozen=True, kw_only=True, eq=False)
class Segment:
    """The orders for an engine's `advance(segment, runs, rows)`.

    If `records` is set, that returns a row `(run, t, *state)` for each step, in order of time within a run.

    Attributes:
        params: `(P,)` for all runs, or `(N, P)`.
        size: how many states are the system's own. The others, such as a clock, cannot escape.
        rtol: that of the settings, from which an engine may choose its order.
        ramp_state: the state whose rate changes at the edge of a ramp, or -1. The stiff scheme's own estimate
            is blind to what happens late in a step, so a change of this rate counts as an error too.
        method: the solve_ivp method that the user chose, if any.
        cancel: an array of one flag, which another thread sets to end the segment at once.
    """

    function: VectorFunction
    params: Array
    size: int
    scheme: Scheme
    rtol: float
    ramp_state: int
    method: Any
    records: bool
    cancel: Flags


def picked(values: Array, rows: Rows | Flags | slice | int) -> Array:
    """`values[rows]`, which for an array of row numbers is several times as slow as this."""
    if isinstance(rows, np.ndarray) and rows.dtype != bool:
        return values.take(rows, axis=0)
    return values[rows]


def rows_of(params: Array, rows: Rows | Flags | slice | int) -> Array:
    """The parameters of some runs."""
    return params if params.ndim == 1 else picked(params, rows)
