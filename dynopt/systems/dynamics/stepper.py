"""The stepper of flows and maps: it hands their equations to the engines, and reports in their terms."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, reasons, statuses
from dynopt.core.errors import InputError
from dynopt.engines.dispatch import Workers
from dynopt.engines.driver import Job, drive, first_states
from dynopt.engines.endings import ending_at
from dynopt.engines.many import run_many
from dynopt.engines.settings import settings_for
from dynopt.engines.steppers.segment import Log
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.remarks import best_point, refuse_bad_start, remarks
from dynopt.systems.results import Ensemble, Trajectory
from dynopt.systems.stepper import Stepper

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics


class EquationStepper(Stepper["Dynamics"]):
    def run(self, start: Any) -> Trajectory:
        system, options = self.system, self.options
        until, t_eval = options.until, options.t_eval
        state, t = first_state(system, start, options.velocity)
        times = None if t_eval is None else _times(system, t_eval, t, until)
        until = times[-1] - t if until is None and times is not None else until
        refuse_bad_start(system, state, t)
        settings = settings_for(system.core, dataclasses.replace(options, until=until), alone=True)
        job = Job(system.core, settings, state, system.params.vector, t, t + settings.until)
        log = Log(t, first_states(job)[0])
        ends = drive(job, log)
        rows = log.rows()[:, : 1 + system.size]
        rows = rows[
            np.append(rows[1:, 0] > rows[:-1, 0], True)
        ]  # a late time cannot resolve the smallest steps
        rows = rows if times is None else _resampled(job, rows, times)

        points = positions_in(system, ends.states[0])
        x, fun, violation = best_point(system, points)
        ending = ending_at(ends.ending[0], ends.t[0], continuous=system.continuous)
        ending = ending.noting(*remarks(system, ending.status, points, x, violation))
        extent = float(np.abs(ends.states).max())
        return Trajectory(
            system=system,
            t=rows[:, 0],
            states=rows[:, 1:],
            points=points,
            x=x,
            fun=fun,
            violation=violation,
            nfev=int(ends.nfev[0]),
            ending=ending,
            engine=settings.engine,
            resolution=settings.atol + settings.rtol * extent
            if system.continuous
            else 1e-14 * extent + 1e-150,
        )

    def ensemble(self, starts: Any, workers: Workers) -> Ensemble:
        """All the runs at once, side by side in the engine's lanes."""
        system = self.system
        positions = _positions(system, starts)
        settings = settings_for(system.core, self.options)
        states = system.states_from(positions, self.options.velocity)
        ends, complete = run_many(system.core, states, system.params.vector, settings, workers)
        if not complete:
            raise KeyboardInterrupt
        return Ensemble(
            system=system,
            starts=positions,
            points=positions_in(system, ends.states),
            states=ends.states,
            t=ends.t,
            status=statuses(STATUS_CODES[ends.ending]),
            reason=reasons(ends.ending),
            nfev=ends.nfev,
            engine=settings.engine,
        )


def _positions(system: System, starts: Any) -> Array:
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
        values = checks.by_name("start", start, system.state_names[: math.prod(system.shape)])
        start = checks.array("start", values).reshape(system.shape)
    return system.states_from(system.positions(start)[None], velocity), 0.0


def _times(system: Dynamics, t_eval: Any, first: float, until: Any) -> Array:
    times = checks.array("t_eval", t_eval)
    last = math.inf if until is None else first + checks.positive("until", until)
    if (
        times.ndim != 1
        or not len(times)
        or (np.diff(times) <= 0).any()
        or times[0] < first
        or times[-1] > last
    ):
        raise InputError(f"t_eval must be a list of increasing times from {first:g} to {last:g}.")
    if not system.continuous and (times % 1).any():
        raise InputError("t_eval must hold whole numbers of steps for a map.")
    return times


def _resampled(job: Job, rows: Array, times: Array) -> Array:
    """The states at `times`, each integrated from the step before it, and the last state of the run."""
    times = times[times < rows[-1, 0]]
    chosen = rows[np.searchsorted(rows[:, 0], times, side="right") - 1]
    short = chosen[:, 0] < times
    if short.any():
        remainder = Job(job.core, job.settings, chosen[short, 1:], job.params, chosen[short, 0], times[short])
        ends = drive(remainder)
        chosen[short] = np.column_stack([ends.t, ends.states])
    return np.vstack([chosen, rows[-1]])
