"""The driver for flows and maps. It owns the budgets and every verdict; an engine only takes steps.

Runs advance in segments. Between two, the driver sees which have come to rest, failed or turned stiff.
"""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Halt, Interrupted, Reason
from dynopt.engines import diagnosis
from dynopt.engines.endings import RUNNING
from dynopt.engines.equations import Equations
from dynopt.engines.events import EventHandler
from dynopt.engines.integrator import Integrator
from dynopt.engines.rest import RestTest
from dynopt.engines.settings import HORIZON, Settings
from dynopt.engines.steppers.segment import Flags, Log, Rows, StepResult, picked, rows_of
from dynopt.numerics.scales import rounding

_FIRST_SEGMENT = 400  # steps, which a stiff run wastes before it is noticed
_LONGEST_SEGMENT = {"compiled": 1000, "numpy": 400, "scipy": 400}
_SEGMENT_ENTRIES, _FEWEST_STEPS = 1 << 22, 10  # an engine holds the steps of a segment, some 32 MB of them
_LATE = 0.01  # seconds, so that the deadline has surely passed when a timer on another clock goes off
_FIRST_LOOK = {True: 8, False: 16}  # time scales of a flow, or steps of a map, before which few runs rest
_CLOSE_LOOKS = 0.4  # of the time so far. However often a callback looks, rest is sought about this far apart.
_BRIEFEST_SEGMENT = 1e-9  # of the time, so that a late one resolves it
_EXAMINED_ENTRIES = 1 << 19  # of the steps that are searched for events at once
_CRAWLING = 1e-4  # of the time so far: a whole segment that covers no more may be caught in rounding
_EVALUATIONS_PER_STEP = {True: 28, False: 2}  # twice the cost, since SciPy does not count a rejected step
# The step times the spectral radius. Near 6 it is stability that holds an explicit step down. A run goes back
# only well below that, so that it does not change at every segment.
_TURNS_STIFF, _STAYS_STIFF = 2.0, 0.1


class Callback(Protocol):
    """Looks at runs after each segment."""

    def patience(self, elapsed: Array) -> Array:
        """How long runs that have gone on for `elapsed` may go before the next look."""

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        """Which runs to stop as captured. `numbers` are their places in the ensemble.

        `marks` holds a number for each, at first NaN, that the callback may change and that is kept.
        """


class Ends(NamedTuple):
    """Where and how each run ended. `ending` holds codes of Reason, and `marks` what a Callback noted.

    `firings` has a row `(run, event, t, *state)` for each event that fired, if the settings keep those.
    """

    states: Array
    t: Array
    ending: Any
    nfev: Any
    marks: Array
    firings: Array


@dataclass(frozen=True, eq=False)
class Job:
    """Runs from `states` `(N, size)` at the times `t`, with `params` `(P,)` or `(N, P)`.

    `until` is the time at which each must stop, or infinite. `first` is the number of the first run.
    `periodic` says from the log of a single run, and its steps so far, whether it should end as periodic.
    With `states_only`, a run that reaches its time is not tested for rest, which may cost more than the run.
    """

    core: Equations
    settings: Settings
    states: Array
    params: Array
    t: Any
    until: Any
    callback: Callback | None = None
    first: int = 0
    periodic: Callable[[Log, float], bool] | None = None
    states_only: bool = False


def drive(job: Job, log: Log | None = None, cancel: Flags | None = None) -> Ends:
    """Run a job to its end, or until another thread sets `cancel[0]`.

    A single run may have a `log`. Ctrl-C raises Interrupted, with the Ends so far. It may have come in the
    middle of a change to those, but a log always holds where its run was.
    """
    cancel = np.zeros(1, dtype=bool) if cancel is None else cancel
    with np.errstate(all="ignore"), _alarm(job.settings.deadline, cancel):
        try:
            driver = _Driver(job, log, cancel)
        except Halt:
            if not job.settings.is_out_of_time():
                raise
            return not_begun(job.states, job.t, Reason.TIME_LIMIT)
        return driver.run()


def not_begun(states: Array, t: Array | float, reason: Reason) -> Ends:
    """The ends of runs that have taken no step."""
    count, size = states.shape
    ending, nfev = np.full(count, reason.code, dtype=np.int8), np.zeros(count, dtype=np.int64)
    return Ends(
        states.copy(), np.zeros(count) + t, ending, nfev, np.full(count, np.nan), np.empty((0, 3 + size))
    )


@contextmanager
def _alarm(deadline: float, cancel: Flags) -> Iterator[None]:
    """Set `cancel` at the deadline, and halt any derivation: either can outlast a time limit."""
    if deadline == math.inf:
        yield
        return
    timer = threading.Timer(min(deadline - time.time() + _LATE, threading.TIMEOUT_MAX), cancel.fill, [True])
    timer.daemon = True
    timer.start()
    try:
        with halting_at(time.monotonic() + deadline - time.time() + _LATE):
            yield
    finally:
        timer.cancel()


class _Driver:
    def __init__(self, job: Job, log: Log | None, cancel: Flags) -> None:
        core, settings, (count, size) = job.core, job.settings, job.states.shape
        self.job, self.settings, self.log, self.cancel, self.size = job, settings, log, cancel, size
        self.continuous, self.settles = core.continuous, settings.until == math.inf
        # A stiff step costs more than an explicit one, and more so as the system grows.
        self.worth_a_switch = 300 * min(1 + size**2 / 500, 3 if settings.engine == "scipy" else 30)

        self.began, self.until, self.steps, self.marks, self.progress = np.zeros((5, count))
        self.began[:], self.until[:], self.marks[:] = job.t, np.minimum(job.until, HORIZON), np.nan
        self.looks, self.looks_apart = 0, np.ones(count)
        self.integrator = Integrator(core, settings, job.states, job.params, self.began, self.until)
        self.runs = self.integrator.runs
        self.opening = _FIRST_LOOK[core.continuous] * self.integrator.time_scale
        self.rest = RestTest(self.integrator, settles=self.settles)
        has_value = np.isfinite(diagnosis.largest(self.integrator.first_motion))
        self.ending = np.where(has_value, RUNNING, Reason.BAD_START.code).astype(np.int8)
        self.events = EventHandler(self.integrator, self.ending) if core.events else None

    def run(self) -> Ends:
        try:
            while len(rows := np.flatnonzero(self.ending == RUNNING)) and not self.cancel[0]:
                self._advance(rows)
                self._judge(rows[self.ending[rows] == RUNNING])
        except Halt:
            if not self.settings.is_out_of_time():  # it is the deadline of some outer work
                raise
            rows = np.flatnonzero(self.ending == RUNNING)
        except KeyboardInterrupt:
            raise Interrupted(self._ends()) from None
        if self.settings.is_out_of_time():
            self.ending[rows] = Reason.TIME_LIMIT.code
        return self._ends()

    def _ends(self) -> Ends:
        runs = self.runs
        firings = np.concatenate(self.events.firings) if self.events else np.empty((0, 3 + self.size))
        firings[:, 0] += self.job.first
        nfev = runs.nfev.astype(np.int64)
        return Ends(runs.states[:, : self.size], runs.t, self.ending, nfev, self.marks, firings)

    def _advance(self, rows: Rows) -> None:
        runs, callback, t = self.runs, self.job.callback, self.runs.t[rows]
        stop = self.until[rows]
        if self.settles or callback:
            elapsed = np.maximum(t - self.began[rows], self.opening[rows])
            length = callback.patience(elapsed) if callback else elapsed
            length = np.maximum(length, _BRIEFEST_SEGMENT * np.abs(t)) if self.continuous else np.ceil(length)
            stop = np.minimum(stop, t + length)
            if callback:
                self.looks_apart[rows] = 2 ** np.floor(
                    np.log2(np.maximum(_CLOSE_LOOKS * elapsed / length, 1))
                )
        self.looks += 1
        runs.stop[rows] = self.integrator.within_windows(rows, stop)
        is_new = (self.steps[rows] < _FIRST_SEGMENT) & (self.log is None)  # a lone run has few steps to waste
        allowance = np.where(is_new, _FIRST_SEGMENT, _LONGEST_SEGMENT[self.settings.engine])
        allowance = np.minimum(allowance, np.minimum(*self._steps_left(rows)))
        allowance = np.minimum(allowance, max(_FEWEST_STEPS, _SEGMENT_ENTRIES // self.size))
        if self.events:
            allowance = np.minimum(allowance, self.events.allowance[rows])
        runs.allowance[rows] = allowance = np.maximum(allowance, 1)

        if self.events:
            entries = np.cumsum(allowance) * (self.size + 1) // _EXAMINED_ENTRIES
            for part in np.split(rows, 1 + np.flatnonzero(np.diff(entries))):
                steps = self.events.advance(part, self.cancel)
        else:
            steps = self.integrator.advance(rows, self.cancel, records=self.log is not None)
        if self.log:
            self.log.extend(steps[:, 1:])
        self.steps[rows] += allowance - runs.allowance[rows]
        self.progress[rows] = np.where(allowance >= _FIRST_SEGMENT, runs.t[rows] - t, np.inf)

    def _steps_left(self, rows: Rows) -> tuple[Array, Array | float]:
        """Those that `max_steps` allows, and those that `max_nfev` does."""
        settings, by_steps = self.settings, self.settings.max_steps - self.steps[rows]
        if settings.max_nfev == math.inf:
            return by_steps, math.inf
        return by_steps, (settings.max_nfev - self.runs.nfev[rows]) // _EVALUATIONS_PER_STEP[self.continuous]

    def _judge(self, rows: Rows) -> None:
        if not len(rows):
            return
        runs, ending, job = self.runs, self.ending, self.job
        if job.states_only:
            arrived = (runs.t[rows] >= self.until[rows]) & (runs.outcome[rows] == StepResult.ARRIVED.value)
            ending[rows[arrived]] = Reason.UNTIL.code
            if not len(rows := rows[~arrived]):
                return
        self.integrator.fit_tolerances(rows)
        outcome = runs.outcome[rows]
        if outcome.max() > StepResult.PAUSED.value:
            ending[rows[outcome == StepResult.ESCAPED.value]] = Reason.ESCAPED.code
            self._explain(rows[outcome == StepResult.STALLED.value])
            rows = rows[outcome <= StepResult.PAUSED.value]
        if job.callback and len(rows):
            marks = self.marks[rows]
            captured = job.callback(
                picked(runs.states, rows)[:, : self.size], runs.t[rows], job.first + rows, marks
            )
            self.marks[rows], ending[rows[captured]] = marks, Reason.CAPTURED.code
            rows = rows[~captured]

        if self.settings.method and len(paused := rows[runs.outcome[rows] == StepResult.PAUSED.value]):
            # An implicit solver can crawl for ever beside an equilibrium on the edge of the domain.
            self._test_rest(paused[diagnosis.undefined_ahead(*self._surroundings(paused))], stalled=True)
        finished = rows[runs.t[rows] >= self.until[rows]]
        ending[finished] = Reason.UNTIL.code
        self._test_rest(self._due(rows) if self.settles else finished)
        if not len(rows := rows[ending[rows] == RUNNING]):
            return
        if job.periodic and self.log and job.periodic(self.log, self.steps[0]):
            ending[rows] = Reason.PERIODIC.code
            return
        by_steps, by_evaluations = self._steps_left(rows)
        ending[rows[np.minimum(by_steps, by_evaluations) < 1]] = Reason.MAX_NFEV.code
        ending[rows[by_steps < 1]] = Reason.MAX_STEPS.code
        if self.settings.is_out_of_time():
            ending[rows] = Reason.TIME_LIMIT.code
        elif self.continuous:
            self._review_schemes(self._due(rows))

    def _due(self, rows: Rows) -> Rows:
        """The runs whose turn it is for the costly tests. Those of a callback may be many segments apart."""
        if self.job.callback is None:
            return rows
        due: Flags = self.looks % self.looks_apart[rows] == 0
        due |= self.runs.outcome[rows] == StepResult.PAUSED.value
        due |= np.minimum(*self._steps_left(rows)) < 1
        return rows[due]

    def _surroundings(self, rows: Rows) -> tuple[Any, Array, Array, Array]:
        """What the functions of `diagnosis` take first."""
        integrator = self.integrator
        params = rows_of(integrator.params, rows)
        return integrator.motion, self.runs.states[rows], params, integrator.tolerance(rows)

    def _test_rest(self, rows: Rows, *, stalled: bool = False) -> None:
        if len(rows):
            resting, stuck = self.rest(rows, stalled=stalled)
            self.ending[resting] = Reason.AT_REST.code
            self.ending[stuck] = Reason.STUCK.code

    def _explain(self, rows: Rows) -> None:
        """End runs that can take no further step."""
        if not len(rows):
            return
        runs, at = self.runs, self._surroundings(rows)
        if self.continuous:
            elapsed = np.maximum(runs.t[rows] - self.began[rows], self.opening[rows])
            self.ending[rows] = diagnosis.why_flow_stalled(*at, runs.travel[rows, : self.size], elapsed)
            self._test_rest(rows, stalled=True)
        else:
            function = self.job.core.stepping
            self.ending[rows] = diagnosis.why_map_stalled(function, self.size, *at[1:3], runs.escape[rows])

    def _review_schemes(self, rows: Rows) -> None:
        """Use the stiff scheme where stability, and not accuracy, holds the explicit step down."""
        if not len(rows):
            return
        runs, stiff = self.runs, self.integrator.stiff
        paused = runs.outcome[rows] == StepResult.PAUSED.value
        elapsed = runs.t[rows] - self.began[rows]
        if len(crawling := rows[paused & (self.progress[rows] <= _CRAWLING * elapsed)]):
            # On the very edge of the domain, the only steps that succeed are too short to change the state.
            motion, states, params, _ = self._surroundings(crawling)
            last_digits = rounding(states[:, : self.size])
            self._explain(crawling[diagnosis.undefined_ahead(motion, states, params, last_digits, (1,))])
        if self.settings.method is None or self.job.core.slides:
            ahead = self.steps[rows] if self.settles else (self.until[rows] - runs.t[rows]) / runs.step[rows]
            laboured = paused | (self.settles or self.job.callback is not None)
            if len(rows := rows[laboured & (stiff[rows] | (ahead > self.worth_a_switch))]):
                reach = runs.step[rows] * diagnosis.spectral_radius(*self._surroundings(rows))
                wants = reach > np.where(stiff[rows], _STAYS_STIFF, _TURNS_STIFF)
                stiff[rows] = wants.any() and wants & (not self.job.core.stepping.is_matrix_free)
