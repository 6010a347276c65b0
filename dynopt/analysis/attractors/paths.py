"""The steps of one long run from a whole state, and short runs from the states on it."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.driver import Job, drive
from dynopt.engines.recurrence import Recurrence, clear_of_resets
from dynopt.engines.settings import Settings
from dynopt.engines.steppers.segment import Log
from dynopt.systems.dynamics.base import Dynamics


@dataclass(frozen=True, eq=False)
class Path:
    """The times `(T,)` and states `(T, size)` of a run, why it ended, and its period if that is why."""

    t: Array
    states: Array
    reason: Reason = Reason.UNTIL
    period: float | None = None

    @property
    def pace(self) -> float:
        """The mean duration of a step."""
        return float(self.t[-1] - self.t[0]) / max(len(self.t) - 1, 1)

    def last(self, count: int) -> "Path":
        return dataclasses.replace(self, t=self.t[-count:], states=self.states[-count:])


def follow(
    system: Dynamics,
    settings: Settings,
    state: Array,
    t: float,
    *,
    steps: float = math.inf,
    duration: float = math.inf,
    turns: Array | float = 0.0,
) -> Path:
    """Run for `duration`, or else until it rests or is periodic, in at most `steps` steps."""
    engine = "scipy" if settings.engine == "numpy" else settings.engine  # the quicker for one run
    settings = dataclasses.replace(settings, until=duration, max_steps=steps, engine=engine)
    job = Job(system.core, settings, state[None], system.params.vector, t, t + duration)
    log, recurrence = Log(t, state), Recurrence(job, turns)
    ends = drive(dataclasses.replace(job, periodic=recurrence) if duration == math.inf else job, log)
    rows = log.rows()
    rows = rows[np.append(rows[1:, 0] > rows[:-1, 0], True)]  # a rejected step leaves a row twice
    times, states = rows[:, 0], rows[:, 1:]
    reason = tuple(Reason)[ends.ending[0]]
    if reason == Reason.MAX_STEPS and duration == math.inf:
        recurrence = Recurrence(job, turns)  # one last look, whether or not another is due
        reason = Reason.PERIODIC if recurrence(log, steps) else reason
    if reason == Reason.PERIODIC:
        times, states = clear_of_resets(job, times, states)
    return Path(times, states, reason, recurrence.period)


def advanced(
    system: Dynamics, settings: Settings, states: Array, begin: Array | float, end: Array | float
) -> Array:
    """The states at the times `end`, from those at `begin`. A run that falls short is NaN."""
    timed = dataclasses.replace(settings, until=float(np.max(end - begin)), max_steps=math.inf)
    ends = drive(Job(system.core, timed, states, system.params.vector, begin, end, states_only=True))
    return np.where((ends.t >= end)[:, None], ends.states, np.nan)


def states_at(system: Dynamics, settings: Settings, path: Path, times: Array) -> Array:
    """The states of a path at these times, each integrated from the step before it."""
    before = np.searchsorted(path.t, times, side="right") - 1
    states, short = path.states[before], path.t[before] < times
    if short.any():
        states[short] = advanced(system, settings, states[short], path.t[before[short]], times[short])
    return states
