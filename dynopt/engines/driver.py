"""The driver for flows and maps. It owns the budgets and every verdict; an engine only takes steps.

Runs advance in segments. Between two, the driver sees which have come to rest, failed or turned stiff.
"""

import math
import time
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines import diagnosis
from dynopt.engines.endings import RUNNING
from dynopt.engines.equations import Equations
from dynopt.engines.settings import HORIZON, Settings, engine_named
from dynopt.engines.steppers.segment import Log, Runs, Scheme, Segment, StepResult, rows_of
from dynopt.numerics.newton import LARGEST_DENSE, Residual

_FIRST_SEGMENT = 400  # steps, which a stiff run wastes before it is noticed
_LONGEST_SEGMENT = {"compiled": 1000, "numpy": 400, "scipy": 400}
_RAMP_WIDTH = 10  # in tolerances: wide enough that error control does not let a step clear a ramp


class Callback(Protocol):
    """Looks at runs after each segment."""

    def patience(self, elapsed: Array) -> Array:
        """How long runs that have gone on for `elapsed` may go before the next look."""

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        """Which runs to stop as captured. `numbers` are their places in the ensemble.

        `marks` holds a number for each, at first NaN, that the callback may change and that is kept.
        """


class Ends(NamedTuple):
    """Where and how each run ended. `ending` holds codes of Reason, and `marks` what a Callback noted."""

    states: Array
    t: Array
    ending: Any
    nfev: Any
    marks: Array


@dataclass(frozen=True, eq=False)
class Job:
    """Runs from `states` `(N, size)` at the times `t`, with `params` `(P,)` or `(N, P)`.

    `until` is the time at which each must stop, or infinite. `first` is the number of the first run.
    """

    core: Equations
    settings: Settings
    states: Array
    params: Array
    t: Any
    until: Any
    callback: Callback | None = None
    first: int = 0


def drive(job: Job, log: Log | None = None, cancel: Any = None) -> Ends:
    """Run a job to its end, or until another thread sets `cancel[0]`."""
    with np.errstate(all="ignore"):
        return _Driver(job, log, np.zeros(1, dtype=bool) if cancel is None else cancel).run()


def first_states(job: Job) -> Array:
    """The states as `core.stepping` takes them: with the clock, and the gauge at 1."""
    count, size = job.states.shape
    states = np.ones((count, len(job.core.stepping.variables)))
    states[:, :size] = job.states
    if not job.core.autonomous:
        states[:, size] = job.t
    return states


class _Driver:
    def __init__(self, job: Job, log: Log | None, cancel: Any) -> None:
        core, settings, (count, size) = job.core, job.settings, job.states.shape
        self.job, self.settings, self.log, self.cancel, self.size = job, settings, log, cancel, size
        self.motion = Residual(core.stepping, core.continuous, size)
        ramp = _RAMP_WIDTH * settings.atol, _RAMP_WIDTH * settings.rtol
        self.params = core.stepping_params(job.params, ramp)
        self.settles = settings.until == math.inf
        # A stiff step costs more than an explicit one, and more so as the system grows.
        self.worth_a_switch = 300 * min(1 + size**2 / 500, 3 if settings.engine == "scipy" else 30)

        states = first_states(job)
        self.first_speed = diagnosis.largest(self.motion(states, self.params))
        self.speed = self.first_speed.copy()
        extent = diagnosis.largest(job.states)
        t, stop, allowance, nfev, self.until, self.steps, self.marks = np.zeros((7, count))
        t[:], self.until[:], self.marks[:] = job.t, np.minimum(job.until, HORIZON), np.nan
        step = np.fmin(0.01, 0.01 * (extent + 1e-3) / self.speed) if core.continuous else np.ones(count)
        escape = np.minimum(settings.escape * np.maximum(extent, 1), 1e300)
        self.runs = Runs(states, t, stop, step, allowance, escape, nfev, np.zeros(count, dtype=np.int8))
        self.opening = 100 * step if core.continuous else 16 * step
        self.began = t.copy()
        self.stiff = np.zeros(count, dtype=bool)
        self.ending = np.where(np.isfinite(self.speed), RUNNING, Reason.BAD_START.code).astype(np.int8)

    def run(self) -> Ends:
        while len(rows := np.flatnonzero(self.ending == RUNNING)) and not self.cancel[0]:
            self._advance(rows)
            self._judge(rows)
        runs = self.runs
        return Ends(runs.states[:, : self.size], runs.t, self.ending, runs.nfev.astype(np.int64), self.marks)

    def _advance(self, rows: Any) -> None:
        runs, settings, callback = self.runs, self.settings, self.job.callback
        stop = self.until[rows]
        if self.settles or callback:
            t = runs.t[rows]
            elapsed = np.maximum(t - self.began[rows], self.opening[rows])
            length = callback.patience(elapsed) if callback else elapsed
            length = np.maximum(length, 1e-9 * t) if self.motion.continuous else np.ceil(length)
            stop = np.minimum(stop, t + length)
        longest = np.where(
            self.steps[rows] < _FIRST_SEGMENT, _FIRST_SEGMENT, _LONGEST_SEGMENT[settings.engine]
        )
        allowance = np.maximum(np.minimum(self._steps_left(rows), longest), 1)
        runs.stop[rows], runs.allowance[rows] = stop, allowance
        stiff = self.stiff[rows]
        if stiff.any():
            self._step(rows[stiff], Scheme.STIFF)
        if not stiff.all():
            self._step(rows[~stiff], Scheme.EXPLICIT if self.motion.continuous else Scheme.MAP)
        self.steps[rows] += allowance - runs.allowance[rows]

    def _steps_left(self, rows: Any) -> Array:
        settings, left = self.settings, self.settings.max_steps - self.steps[rows]
        if settings.max_nfev == math.inf:
            return left
        # A rejected step of SciPy's is not counted, so the budget is approached by halves.
        return np.minimum(
            left, (settings.max_nfev - self.runs.nfev[rows]) // (28 if self.motion.continuous else 2)
        )

    def _step(self, rows: Any, scheme: Scheme) -> None:
        settings = self.settings
        segment = Segment(
            function=self.motion.function,
            params=self.params,
            size=self.size,
            scheme=scheme,
            rtol=settings.rtol,
            atol=settings.atol,
            slides=self.job.core.slides,
            method=settings.method,
            log=self.log,
            cancel=self.cancel,
        )
        sparse = scheme == Scheme.STIFF and self.size > LARGEST_DENSE
        engine_named("scipy" if sparse else settings.engine)(segment, self.runs, rows)

    def _judge(self, rows: Any) -> None:
        runs, ending = self.runs, self.ending
        outcome = runs.outcome[rows]
        if outcome.max() > StepResult.PAUSED.value:
            ending[rows[outcome == StepResult.ESCAPED.value]] = Reason.ESCAPED.code
            self._explain(rows[outcome == StepResult.STALLED.value])
            rows = rows[outcome <= StepResult.PAUSED.value]
        if self.job.callback and len(rows):
            marks = self.marks[rows]
            captured = self.job.callback(
                runs.states[rows, : self.size], runs.t[rows], self.job.first + rows, marks
            )
            self.marks[rows], ending[rows[captured]] = marks, Reason.CAPTURED.code
            rows = rows[~captured]

        if self.settings.method and (paused := runs.outcome[rows] == StepResult.PAUSED.value).any():
            # An implicit solver can crawl for ever beside an equilibrium on the edge of the domain.
            at = self.motion, runs.states[rows], rows_of(self.params, rows)
            cornered = rows[paused & diagnosis.undefined_ahead(*at, self._tolerance(rows))]
            ending[self._resting(cornered, stalled=True)] = Reason.AT_REST.code
        finished = runs.t[rows] >= self.until[rows]
        ending[rows[finished]] = Reason.UNTIL.code
        if self.settles or finished.any():
            ending[self._resting(rows if self.settles else rows[finished])] = Reason.AT_REST.code
        rows = rows[ending[rows] == RUNNING]
        if len(rows):
            ending[rows[self._steps_left(rows) < 1]] = Reason.MAX_STEPS.code
            if time.time() > self.settings.deadline:
                ending[rows] = Reason.TIME_LIMIT.code
            elif self.motion.continuous and (self.settings.method is None or self.job.core.slides):
                self._choose_schemes(rows)

    def _tolerance(self, rows: Any) -> Array:
        return self.settings.atol + self.settings.rtol * np.abs(self.runs.states[rows, : self.size])

    def _resting(self, rows: Any, *, stalled: bool = False) -> Any:
        """Those of the runs that are within a few tolerances of an equilibrium."""
        motion, rtol, atol = self.motion, self.settings.rtol, self.settings.atol
        now = motion(self.runs.states[rows], rows_of(self.params, rows))
        speed, first_speed = diagnosis.largest(now), self.first_speed[rows]
        # Newton's step is short beside a pole too, so the speed must also be low.
        slow = speed <= max(1e-4, 100 * rtol) * (np.minimum if stalled else np.maximum)(first_speed, 1)
        if self.settles and not stalled:
            slow &= speed <= self.speed[rows]  # or the run is leaving an unstable equilibrium
            self.speed[rows] = speed
        if not slow.any():
            return rows[:0]
        rows, now = rows[slow], now[slow]
        states, params = self.runs.states[rows], rows_of(self.params, rows)
        own = states[:, : self.size]
        scale = np.maximum(
            np.abs(own), np.minimum(diagnosis.largest(own - self.job.states[rows]), 1)[:, None]
        )
        band = 10 * atol + max(10 * rtol, 0 if self.settles else 1e-6) * scale
        resting = diagnosis.near_equilibrium(motion, states, params, now, band)
        if not self.job.core.autonomous:
            resting &= diagnosis.stays_at_rest(motion, states, params, band)
        return rows[resting]

    def _explain(self, rows: Any) -> None:
        if not len(rows):
            return
        at = self.motion, self.runs.states[rows], rows_of(self.params, rows)
        if self.motion.continuous:
            self.ending[rows] = diagnosis.why_flow_stalled(*at, self._tolerance(rows), self.first_speed[rows])
            self.ending[self._resting(rows, stalled=True)] = Reason.AT_REST.code
        else:
            self.ending[rows] = diagnosis.why_map_stalled(*at, self.runs.escape[rows])

    def _choose_schemes(self, rows: Any) -> None:
        """Use the stiff scheme where stability, and not accuracy, holds the explicit step down."""
        runs = self.runs
        ahead = self.steps[rows] if self.settles else (self.until[rows] - runs.t[rows]) / runs.step[rows]
        laboured = (runs.outcome[rows] == StepResult.PAUSED.value) | (
            self.settles or self.job.callback is not None
        )
        rows = rows[laboured & (self.stiff[rows] | (ahead > self.worth_a_switch))]
        if len(rows):
            at = self.motion, runs.states[rows], rows_of(self.params, rows)
            reach = runs.step[rows] * diagnosis.spectral_radius(*at, self._tolerance(rows))
            self.stiff[rows] = reach > np.where(self.stiff[rows], 0.1, 2.0)
