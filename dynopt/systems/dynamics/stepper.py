"""The stepper of flows and maps: it hands their equations to the engines, and reports in their terms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, Ending, Interrupted, Reason, reasons, statuses
from dynopt.core.errors import InputError
from dynopt.engines.dispatch import Workers
from dynopt.engines.driver import Ends, Job, drive
from dynopt.engines.endings import ending_at
from dynopt.engines.equations import Equations
from dynopt.engines.many import run_many
from dynopt.engines.recurrence import Recurrence
from dynopt.engines.settings import HORIZON, Settings, settings_for
from dynopt.engines.steppers.segment import Log
from dynopt.formula import graph
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.remarks import best_point, refuse_bad_start, remarks
from dynopt.systems.events import is_condition, read_events, read_goal
from dynopt.systems.results import Ensemble, Occurrences, Trajectory
from dynopt.systems.stepper import Stepper

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

_MAP_ROUNDING = 1e-14  # of a map's states: the error that its last few dozen steps leave
_LEAST_RESOLUTION = 1e-150
_GRACE = 0.5  # seconds past a time limit, in which the steps that were taken are turned into samples


class Plan(NamedTuple):
    """A call's options as the driver takes them. Its time is `direction` times ours, and runs forward."""

    core: Equations
    settings: Settings
    direction: float


class EquationStepper(Stepper["Dynamics"]):
    def run(self, start: Any) -> Trajectory:
        system, options = self.system, self.options
        state, t = first_state(system, start, options.velocity)
        t = self.first_time(t)
        times = None if options.t_eval is None else checks.array("t_eval", options.t_eval)
        core, settings, direction = plan = self.plan(t, times, alone=True)
        job = Job(core, settings, state, system.params.vector, direction * t, direction * t + settings.until)
        recurrence = None
        if settings.until == math.inf and not _has_timed_events(core):
            resetting = tuple(event for event in core.events if event.resets)
            recurrence = Recurrence(dataclasses.replace(job, core=core.with_events(resetting)))
            job = dataclasses.replace(job, periodic=recurrence)

        log = Log(job.t, state[0])
        try:
            ends = drive(job, log)
        except Interrupted as interruption:
            ends = interruption.result
            ends.ending[0] = Reason.INTERRUPTED.code
        if ends.ending[0] == Reason.BAD_START.code:
            refuse_bad_start(system, state)
        rows = log.rows()
        if not (later := rows[1:, 0] > rows[:-1, 0]).all():  # a late time cannot resolve the smallest steps
            rows = rows[np.append(later, True)]
        is_interrupted = ends.ending[0] == Reason.INTERRUPTED.code
        end = rows[-1, 1:] if is_interrupted else ends.states[0]
        path = rows[:, 1:]
        if times is not None:
            rows = _resampled(job, rows, direction * times)

        points, period = positions_in(system, end), recurrence.period if recurrence else None
        x, fun, violation = best_point(system, points)
        ending = _ending(plan, ends, rows[-1, 0], period)
        ending = ending.noting(*remarks(system, ending.status, end, path, x, violation, settings))
        extent = float(np.abs(end).max())
        resolution = settings.atol + settings.rtol * extent
        run = Trajectory(
            system=system,
            t=direction * rows[:, 0] + 0.0,
            states=rows[:, 1:],
            points=points,
            x=x,
            fun=fun,
            violation=violation,
            nfev=int(ends.nfev[0]),
            ending=ending,
            engine=settings.engine,
            resolution=resolution if system.continuous else _MAP_ROUNDING * extent + _LEAST_RESOLUTION,
            events=self.occurrences(plan, ends.firings),
            period=period,
        )
        if is_interrupted:
            raise Interrupted(run)
        return run

    def ensemble(self, starts: Any, workers: Workers) -> Ensemble:
        """All the runs at once, side by side in the engine's lanes."""
        system = self.system
        positions, t = start_positions(system, starts), self.first_time(0.0)
        core, settings, direction = plan = self.plan(t, None, alone=False)
        states = system.states_from(positions, self.options.velocity)
        ends, complete = run_many(core, states, system.params.vector, settings, workers, t=direction * t)
        result = Ensemble(
            system=system,
            starts=positions,
            points=positions_in(system, ends.states),
            states=ends.states,
            t=direction * ends.t + 0.0,
            status=statuses(STATUS_CODES[ends.ending]),
            reason=reasons(ends.ending),
            nfev=ends.nfev,
            engine=settings.engine,
            events=self.occurrences(plan, ends.firings),
        )
        if not complete:
            raise Interrupted(result)
        return result

    def first_time(self, default: float) -> float:
        if self.options.t0 is None:
            return default
        t0 = checks.number("t0", self.options.t0)
        if not (self.system.continuous or t0.is_integer()):
            raise InputError(f"t0 must be a whole number of steps for a map, not {t0:g}.")
        return t0

    def plan(self, t: float, times: Array | None, *, alone: bool) -> Plan:
        system, options = self.system, self.options
        core, until = system.core, options.until
        if options.dt is not None and not (system.continuous and getattr(system, "noise", None)):
            raise InputError(
                f"dt is the step of a flow with noise, and {system.name} is none.",
                advice="Use max_dt for the longest step of a flow, or t_eval for the times to report.",
            )
        events = () if options.events is None else read_events(options.events, system.scope)
        if is_condition(until):
            events, until = (*events, read_goal(until, system.scope)), None
        if until is None and times is not None and times.ndim == 1 and len(times):
            until = times[-1] - t
        direction = -1.0 if until is not None and checks.number("until", until) < 0 else 1.0
        if times is not None:
            _check_times(system, times, t, direction * math.inf if until is None else until)
        if direction < 0 and not system.continuous:
            raise InputError(f"until must be positive for a map, which cannot run backward, not {until:g}.")
        duration = options
        if direction < 0 or until is not options.until:
            duration = dataclasses.replace(options, until=until if direction > 0 else -until)
        settings = dataclasses.replace(settings_for(core, duration, alone=alone), keeps_events=True)
        core = core.with_events((*core.events, *events))
        return Plan(core if direction > 0 else core.backward, settings, direction)

    def occurrences(self, plan: Plan, firings: Array) -> tuple[Occurrences, ...]:
        found = []
        for number, event in enumerate(plan.core.events):
            rows = firings[firings[:, 1] == number]
            rows = rows[np.argsort(rows[:, 0], kind="stable")]
            if not event.goal:
                t, runs = plan.direction * rows[:, 2] + 0.0, rows[:, 0].astype(np.intp)
                found.append(
                    Occurrences(system=self.system, when=event.when, t=t, states=rows[:, 3:], runs=runs)
                )
        return tuple(found)


def _has_timed_events(core: Equations) -> bool:
    """Whether an event that depends on the time could break a cycle."""
    acting = [event for event in core.events if event.acts]
    formulas = [formula for event in acting for formula in (event.condition, *dict(event.resets).values())]
    return core.time in graph.walk(formulas)


def _ending(plan: Plan, ends: Ends, t: float, period: float | None) -> Ending:
    code, events, detail = ends.ending[0], plan.core.events, ""
    if code in (Reason.EVENT.code, Reason.PILE_UP.code):
        latest = (events[int(number)] for number in ends.firings[::-1, 1])
        cause = next(event for event in latest if (event.stop if code == Reason.EVENT.code else event.resets))
        detail = repr(cause.when)
    elif period is not None:
        detail = f"{period:.7g}"
    ending = ending_at(code, plan.direction * t, continuous=plan.core.continuous, detail=detail)
    if events and events[-1].goal and code != Reason.EVENT.code:
        return ending.noting(f"It has not reached {events[-1].when!r}.")
    return ending


def start_positions(system: System, starts: Any) -> Array:
    given, (points, n) = checks.array("starts", starts), system.shape
    flat = given.ndim in (1, 2) and 1 in system.shape and given.size == len(given) * points * n
    if not (flat or given.shape[1:] == system.shape):
        raise InputError(f"starts must have the shape (N, {points}, {n}), not {given.shape}.")
    limits.enforce("Runs", len(given), limits.RUNS)
    return given.reshape(len(given), points, n).copy()


def first_state(system: Dynamics, start: Any, velocity: Any) -> tuple[Array, float]:
    if isinstance(start, Trajectory):
        resumes = (
            type(start.system) is type(system)
            and getattr(start.system, "state_names", ()) == system.state_names
        )
        if resumes and velocity is None:
            return start.states[-1:].copy(), float(start.t[-1])
        start = start.points if start.points.shape == system.shape else np.tile(start.x, (system.shape[0], 1))
    if isinstance(start, Mapping):
        start = system.region.by_entry(start, "start")
        named, width = (
            {system.scope.name(key): value for key, value in start.items()},
            math.prod(system.shape),
        )
        if velocity is None and system.size > width and set(named) == set(system.state_names):
            return checks.array("start", [named[name] for name in system.state_names]).reshape(1, -1), 0.0
        values = checks.by_name("start", named, system.state_names[:width])
        start = checks.array("start", values).reshape(system.shape)
    return system.states_from(system.positions(start)[None], velocity), 0.0


def _check_times(system: Dynamics, times: Array, first: float, duration: float) -> None:
    direction = -1 if duration < 0 else 1
    if times.ndim == 1 and len(times):
        elapsed = direction * (times - first)
        in_range = elapsed[0] >= 0 and (
            elapsed[-1] <= abs(duration) or direction * (times[-1] - (first + duration)) <= 0
        )
        if in_range and (np.diff(elapsed) > 0).all():
            if not system.continuous and (times % 1).any():
                raise InputError("t_eval must hold whole numbers of steps for a map.")
            return
    order = "increasing" if direction > 0 else "decreasing"
    raise InputError(f"t_eval must be a list of {order} times from {first:g} to {first + duration:g}.")


def _resampled(job: Job, rows: Array, times: Array) -> Array:
    """The states at `times`, each integrated from the step before it, and the last state of the run."""
    times = times[times < rows[-1, 0]]
    chosen = rows[np.searchsorted(rows[:, 0], times, side="right") - 1]
    short = chosen[:, 0] < times
    if short.any():
        settings = dataclasses.replace(job.settings, until=HORIZON, deadline=job.settings.deadline + _GRACE)
        core = job.core.with_events(())
        remainder = Job(core, settings, chosen[short, 1:], job.params, chosen[short, 0], times[short])
        ends = drive(dataclasses.replace(remainder, states_only=True))
        chosen[short] = np.column_stack([ends.t, ends.states])
        chosen = chosen[chosen[:, 0] == times]  # all of them, unless the time ran out
    return np.vstack([chosen, rows[-1]])
