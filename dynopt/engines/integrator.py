"""The runs of one job in progress, and the steps that the engines take for them. It passes no verdict."""

from dataclasses import dataclass

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines import tolerances
from dynopt.engines.diagnosis import largest
from dynopt.engines.equations import Equations
from dynopt.engines.settings import Settings, engine_named
from dynopt.engines.steppers.schemes import RESOLVED_SHARE
from dynopt.engines.steppers.segment import Flags, Rows, Runs, Scheme, Segment, StepResult, picked, rows_of
from dynopt.engines.timetable import Timetable
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.residual import Residual

_FIRST_SHARE = 0.1  # of the time scale at the start, for the first step
_PROBE_SHARE = 1e-5  # of the time in which a state doubles: far above rounding, and still linear
_RAMP_WIDTH = 10  # in tolerances: wide enough that error control does not let a step clear a ramp
_UNDERFLOW = 1e-290  # the absolute tolerance of a state whose relative error alone counts
_LARGEST_ESCAPE = 1e300
_STEPS_INSIDE_A_STEP = 200  # a part of a step that was accepted nearly always takes one


def extended(core: Equations, states: Array, t: Array | float) -> Array:
    """States `(N, size)` as `core.stepping` takes them: with the clock, and any further states at 1."""
    count, size = states.shape
    whole = np.ones((count, len(core.stepping.variables)))
    whole[:, :size] = states
    if not core.autonomous:
        whole[:, size] = t
    return whole


@dataclass(frozen=True, eq=False)
class _CompiledMotion(Residual):
    """The rates of a flow from the code that steps it. At one point, Python is quicker."""

    rtol: float

    def __call__(self, states: Array, params: Array) -> Array:
        if len(states) < 2:
            return super().__call__(states, params)
        rates: Array = engine_named("compiled").rates(self.function, self.rtol, states, params)
        return rates[:, : self.size]


class Integrator:
    """Attributes:
    params: those of `core.stepping`, for each run's present tolerances and window of time.
    motion: the rates of a flow, or the displacement of a map, from the engines' states and `params`.
    first_motion: its values at the starts.
    time_scale: the time in which each run first changes markedly. It is one step for a map.
    stiff: which runs take the stiff scheme.
    """

    def __init__(
        self, core: Equations, settings: Settings, states: Array, params: Array, t: Array, until: Array
    ) -> None:
        self.core, self.settings, self.given_params = core, settings, params
        count, self.size = states.shape
        if core.continuous and settings.engine == "compiled":
            self.motion: Residual = _CompiledMotion(core.motion, True, self.size, settings.rtol)
        else:
            self.motion = Residual(core.motion, True, self.size)
        self.stiff = np.zeros(count, dtype=bool)
        self.timetable = Timetable(core, params, until) if core.has_timetable else None
        whole = extended(core, states, t)
        stop, step, shortest, longest, allowance, nfev = np.zeros((6, count))
        atol, rtol, travel = np.zeros((3, *whole.shape))
        atol[:], rtol[:], longest[:] = settings.atol, settings.rtol, settings.max_dt
        escape = np.minimum(settings.escape * np.maximum(largest(states), 1), _LARGEST_ESCAPE)
        outcome = np.zeros(count, dtype=np.int8)
        self.runs = Runs(
            whole, t.copy(), stop, step, shortest, longest, allowance, escape, nfev, outcome, atol, rtol,
            whole.copy(), travel,
        )  # fmt: skip
        self.atol = atol[:, : self.size].copy()  # the engines' own is nil for a state that may recover
        self._recovering = core.signs.recovering(params)
        self._refitted = np.zeros(count, dtype=bool)
        self._unfitted = np.ones(count, dtype=bool)
        self._began = t
        self.time_scale = np.ones(count)

        everyone = np.arange(count)
        if self.timetable:
            self._renew_windows(self.timetable, everyone)
        self.params = self._stepping_params(everyone)
        self.first_motion = self.motion(whole, self.params)
        reach = np.zeros_like(states)
        if core.continuous:
            self.time_scale, reach = self._first_scales(until - t)
        step[:] = _FIRST_SHARE * self.time_scale if core.continuous else 1
        shortest[:] = RESOLVED_SHARE * self.time_scale
        self._heed_signs(everyone)
        self._fit(everyone, reach)

    def _first_scales(self, duration: Array) -> tuple[Array, Array]:
        """The time in which the state, or else its rate, changes by its own size. And how far it goes."""
        states, rates = self.runs.states, self.first_motion
        speed = largest(rates)
        doubling = largest(states[:, : self.size]) / speed
        doubling = np.fmin(np.where(doubling > 0, doubling, np.inf), duration)
        moment = _PROBE_SHARE * np.fmin(doubling, np.maximum(largest(states), 1) / speed)[:, None]
        ahead = states.copy()
        ahead[:, : self.size] += moment * rates
        accelerations = (self.motion(ahead, self.params) - rates) / moment
        scale = np.fmin(doubling, speed / largest(accelerations))
        # Where neither says anything, as for x′ = 1 from 0, any step will do to begin with.
        scale[~(scale > 0) | (speed == 0) | (scale >= duration)] = 1
        scale = np.minimum(scale, duration)
        reach = np.abs(accelerations, out=accelerations)  # in place, since a large system has many
        reach *= scale[:, None] / 2
        np.fmax(reach, np.abs(rates), out=reach)
        reach *= scale[:, None]
        return scale, reach

    def fit_tolerances(self, rows: Rows) -> None:
        """Fit the tolerances to how far the states have moved."""
        if self.core.events:
            self._heed_signs(rows)  # a reset may have given life to a population
        if len(unfitted := rows[self._unfitted[rows]]):
            self._fit(unfitted, picked(self.runs.travel, unfitted)[:, : self.size])
            self._unfitted[unfitted] = self._refitted[unfitted]  # a state that has proved ordinary stays so
        if self.core.continuous and not self.core.slides:
            states = picked(self.runs.states, rows)[:, : self.size]
            if len(coarse := rows[tolerances.are_coarse(self.settings, states)]):
                self._heed_rounding(coarse)

    def _heed_rounding(self, rows: Rows) -> None:
        """Ask for no smaller error than the rounding of large states causes in the states that they drive."""
        runs, size = self.runs, self.size
        at = self.motion, runs.states[rows], rows_of(self.params, rows)
        least = tolerances.unavoidable(
            *at, self.core.moves, self.time_scale[rows], runs.t[rows] - self._began[rows]
        )
        self.atol[rows] = runs.atol[rows, :size] = np.fmax(self.atol[rows], least)
        self._heed_signs(rows)
        self._unfitted[rows] = self._refitted[rows] = True

    def _fit(self, rows: Rows, extent: Array) -> None:
        runs, size = self.runs, self.size
        origin = picked(runs.origin, rows)[:, :size]
        unusual = tolerances.need_fitting(origin, extent)
        if len(chosen := np.flatnonzero(unusual | self._refitted[rows])):
            which = rows[chosen]
            atol, rtol = tolerances.fitted(self.settings, origin[chosen], extent[chosen], self.core.moves)
            self.atol[which] = runs.atol[which, :size] = atol
            runs.rtol[which, :size] = rtol
            self._heed_signs(which)
        self._refitted[rows] = unusual
        if self.core.slides:
            self.params[rows] = self._stepping_params(rows)

    def _heed_signs(self, rows: Rows) -> None:
        if len(self._recovering):
            cells = rows[:, None], self._recovering
            self.runs.atol[cells] = np.where(self.runs.states[cells] == 0, self.atol[cells], _UNDERFLOW)

    def tolerance(self, rows: Rows) -> Array:
        """The error that each state may have."""
        relative = picked(self.runs.rtol, rows) * np.abs(picked(self.runs.states, rows))
        return picked(self.atol, rows) + relative[:, : self.size]

    def ramp(self, rows: Rows) -> tuple[Array, Array]:
        return _RAMP_WIDTH * self.atol[rows], _RAMP_WIDTH * self.runs.rtol[rows, : self.size]

    def _stepping_params(self, rows: Rows) -> Array:
        """A row for each run if it has ramps or windows of its own."""
        params, table = rows_of(self.given_params, rows), self.timetable
        ramp = self.ramp(rows) if self.core.slides else (0, 0)
        window = (table.first[rows], table.last[rows]) if table else (-np.inf, np.inf)
        return self.core.stepping_params(params, ramp, window, self.time_scale[rows])

    def _renew_windows(self, table: Timetable, rows: Rows) -> None:
        runs = self.runs
        table.renew(rows, runs.t[rows], runs.states[rows, : self.size])
        runs.longest[rows] = np.minimum(table.longest[rows], self.settings.max_dt)
        runs.states[rows, self.size] = np.maximum(runs.t[rows], table.first[rows])

    def within_windows(self, rows: Rows, stop: Array) -> Array:
        """The stops of the next segment, which must pass no switch."""
        if (table := self.timetable) is None:
            return stop
        if len(expired := rows[self.runs.t[rows] >= table.end[rows]]):
            self._renew_windows(table, expired)
            if len(self.core.time_switches):
                self.params[expired] = self._stepping_params(expired)
        return np.asarray(np.minimum(stop, table.end[rows]))

    def place(self, rows: Rows, t: Array, states: Array) -> None:
        """Put runs at other times and states, within their windows."""
        self.runs.t[rows] = t
        self.runs.states[rows] = self.extended(rows, states, t)

    def extended(self, rows: Rows, states: Array, t: Array) -> Array:
        clock = np.maximum(t, self.timetable.first[rows]) if self.timetable else t
        return extended(self.core, states, clock)

    def advance(self, rows: Rows, cancel: Flags, *, records: bool) -> Array:
        """Take rising `rows` to their stops. With `records`, return `(run, t, *state)` for each step."""
        self.runs.outcome[rows] = StepResult.PAUSED  # that of a run which `cancel` keeps from starting
        return self._stepped(self.runs, rows, self.params, self.stiff[rows], cancel, records)

    def followed(self, rows: Rows, states: Array, t: Array, later: Array) -> Array:
        """The states that runs reach from others at the times `t`, inside a step that they have taken."""
        parts = self.runs.take(rows)
        parts.states[:] = self.extended(rows, states, t)
        parts.t[:], parts.nfev[:], parts.escape[:] = 0, 0, np.inf
        parts.stop[:] = parts.step[:] = later - t
        parts.longest[:], parts.allowance[:] = np.inf, _STEPS_INSIDE_A_STEP
        moving = np.flatnonzero(later > t)
        params, stiff = rows_of(self.params, rows), self.stiff[rows[moving]]
        self._stepped(parts, moving, params, stiff, np.zeros(1, dtype=bool), False)
        np.add.at(self.runs.nfev, rows, parts.nfev)
        return parts.states[:, : self.size]

    def _stepped(
        self, runs: Runs, rows: Rows, params: Array, stiff: Flags, cancel: Flags, records: bool
    ) -> Array:
        core, settings, kept = self.core, self.settings, self.core.signs.states
        signs = np.sign(picked(runs.states, rows).take(kept, axis=1)) if len(kept) else None
        mild = Scheme.EXPLICIT if core.continuous else Scheme.MAP
        groups = {Scheme.STIFF: rows[stiff], mild: rows[~stiff]} if stiff.any() else {mild: rows}
        recorded = [np.empty((0, 2 + runs.states.shape[1]))]
        for scheme, group in groups.items():
            if not len(group):
                continue
            segment = Segment(
                function=core.stepping,
                params=params,
                size=self.size,
                scheme=scheme,
                rtol=settings.rtol,
                ramp_state=len(core.function.variables) if core.slides else -1,
                method=settings.method,
                records=records,
                cancel=cancel,
            )
            sparse = scheme == Scheme.STIFF and self.size > LARGEST_DENSE
            engine = engine_named("scipy" if sparse else settings.engine)
            recorded.append(engine.advance(segment, runs, group))
        steps = np.concatenate(recorded)[:, : 2 + self.size]
        if signs is not None:
            # Within its tolerance of zero, a state may get the wrong sign. The right one is no further off.
            reached = picked(runs.states, rows).take(kept, axis=1)
            wrong, columns = np.nonzero(np.sign(reached) != signs)
            runs.states[rows[wrong], kept[columns]] = signs[wrong, columns] * np.abs(reached[wrong, columns])
            if records:
                steps[:, 2 + kept] = signs[np.searchsorted(rows, steps[:, 0])] * np.abs(steps[:, 2 + kept])
        return steps
