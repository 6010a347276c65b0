"""The stepper of flows and maps with noise."""

from __future__ import annotations

import dataclasses
import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, STATUS_CODES, Ending, Interrupted, Reason, reasons, statuses
from dynopt.core.errors import InputError
from dynopt.engines.dispatch import Workers
from dynopt.engines.endings import RUNNING, ending_at
from dynopt.engines.noise.driver import drive, drive_in_pieces
from dynopt.engines.noise.equations import Noise
from dynopt.engines.noise.jobs import Ends, Job, Stream, Stretch, steps_in, stretches_through
from dynopt.engines.noise.step import step_of
from dynopt.engines.noise.step_size import default_step
from dynopt.engines.settings import RunOptions
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.systems.base import positions_in
from dynopt.systems.dynamics.noise.results import NoisyEnsemble, NoisyTrajectory
from dynopt.systems.dynamics.remarks import best_point, refuse_bad_start
from dynopt.systems.dynamics.stepper import EquationStepper, Plan, first_state, start_positions

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

_STEPS_TO_ARRIVE = 10_000_000  # the budget of a run that waits for a condition
_MOST_STEPS = 10**13  # days of work, and so a mistake in `until` or `dt`
_KEPT_ENTRIES = 1 << 21  # of the states along the way: sixteen megabytes
_KEPT_STEPS = 1 << 17  # of a single run
_KEPT_RUNS, _KEPT_TIMES = 1000, 100  # of an ensemble: enough for smooth bands of quantiles


class NoisyStepper(EquationStepper):
    def __init__(self, system: Dynamics, noise: Noise, options: RunOptions) -> None:
        super().__init__(system, options)
        self.noise = noise
        refuse_sampled_flow(system)
        if options.method is not None or options.engine in ("scipy", "solve_ivp"):
            raise InputError(
                f"{system.name} has noise, which no solver of solve_ivp takes.",
                advice='Leave out method, and use the engine "compiled" or "numpy".',
            )

    def run(self, start: Any) -> NoisyTrajectory:
        system, options = self.system, self.options
        state, t = first_state(system, start, options.velocity)
        t = self.first_time(t)
        times = None if options.t_eval is None else checks.array("t_eval", options.t_eval)
        plan = self.plan(t, times, alone=not system.core.slides)
        job = self._job(plan, state, t, times, max(min(_KEPT_STEPS, _KEPT_ENTRIES // system.size), 2))
        if isinstance(start, NoisyTrajectory):
            stream = start.stream if options.seed is None else start.stream._replace(root=job.stream.root)
            job = dataclasses.replace(job, stream=stream)
        ends = self._completed(plan, job, drive(job))
        if ends.ending[0] == Reason.BAD_START.code:
            refuse_bad_start(system, state)

        moments, states = ends.times, ends.samples[..., 0]
        kept = np.isfinite(states).all(axis=1) & (moments < ends.t[0])
        if times is not None:
            moments = _with_ends(times, t, plan.settings.until)[: len(moments)]
            kept &= np.isin(moments, times) & (moments < ends.t[0])
        points = positions_in(system, ends.states[0])
        x, fun, violation = best_point(system, points)
        ending = self._ending(plan, ends)
        stride = steps_in(moments[1] - t, job.stretches[0].dt) if len(moments) > 1 else 1
        if times is None and stride > 1:
            ending = ending.noting(f"One step in {stride:,} is kept; t_eval chooses others.")
        run = NoisyTrajectory(
            t=np.append(moments[kept], ends.t),
            states=np.vstack([states[kept], ends.states]),
            points=points,
            x=x,
            fun=fun,
            violation=violation,
            nfev=int(ends.steps[0]) * job.step.evaluations,
            ending=ending,
            stream=Stream(
                job.stream.root, job.first_step + int(ends.steps[0]), tuple(ends.memory[0].tolist())
            ),
            **self._facts(plan, job, ends),
        )
        if ends.ending[0] == RUNNING:
            raise Interrupted(run)
        return run

    def ensemble(self, starts: Any, workers: Workers) -> NoisyEnsemble:
        system = self.system
        positions, t = start_positions(system, starts), self.first_time(0.0)
        if not len(positions):
            raise InputError("starts must hold at least one start.")
        plan = self.plan(t, None, alone=False)
        job = self._job(plan, system.states_from(positions, self.options.velocity), t, None, _KEPT_TIMES + 1)
        sampled = min(_KEPT_RUNS, max(_KEPT_ENTRIES // (_KEPT_TIMES * system.size), 1))
        job = dataclasses.replace(job, sampled=sampled if plan.settings.until < math.inf else 0)
        ends = self._completed(plan, job, drive_in_pieces(job, workers))
        result = NoisyEnsemble(
            starts=positions,
            points=positions_in(system, ends.states),
            states=ends.states,
            t=ends.t,
            status=statuses(STATUS_CODES[ends.ending]),
            reason=reasons(ends.ending),
            nfev=ends.steps * job.step.evaluations,
            times=ends.times,
            paths=ends.samples.transpose(0, 2, 1),
            **self._facts(plan, job, ends),
        )
        if (ends.ending == RUNNING).any():
            raise Interrupted(result)
        return result

    def _job(self, plan: Plan, states: Array, t: float, times: Array | None, most_samples: int) -> Job:
        system, options, (core, settings, direction) = self.system, self.options, plan
        duration = settings.until
        if direction < 0:
            raise InputError(
                f"until must be positive, since {system.name} has noise and cannot run backward."
            )
        if duration == math.inf and not any(event.stop for event in core.events):
            raise InputError(
                f"{system.name} has noise and never settles, so it needs until.",
                advice='Give a duration, or a condition such as "x > 1".',
                missing="until",
            )
        if options.max_steps is None:
            budget = _STEPS_TO_ARRIVE if duration == math.inf else math.inf
            settings = dataclasses.replace(settings, max_steps=budget)
        step = step_of(system.core, self.noise, core.events[len(system.core.events) :])
        if settings.engine == "scipy" or (options.engine == "auto" and step.function.holds_arrays):
            settings = dataclasses.replace(settings, engine="numpy")
        stream, ending = Stream(checks.entropy(options.seed)), self._first_endings(plan, states, t)
        job = Job(step, settings, (), states, system.params.vector, stream, ending, 1)

        if not system.continuous:
            dt = 1.0
        elif options.dt is None:
            dt = default_step(system.core, self.noise, core.events, job, t)
        else:
            dt = min(checks.positive("dt", options.dt), settings.max_dt)
        if duration == math.inf:
            return dataclasses.replace(
                job, stretches=[Stretch(t, dt, math.inf, 1)], most_samples=most_samples
            )
        limits.enforce("Steps of a run", min(duration / dt, settings.max_steps), _MOST_STEPS)
        if times is not None:
            return dataclasses.replace(job, stretches=stretches_through(_with_ends(times, t, duration), dt))
        steps = steps_in(duration, dt)
        stride = math.ceil(min(steps, settings.max_steps) / (most_samples - 1))
        return dataclasses.replace(job, stretches=[Stretch(t, duration / steps, steps, stride)])

    def _first_endings(self, plan: Plan, states: Array, t: float) -> Any:
        """A start may have no value, or be at its goal already."""
        core, params = plan.core, self.system.params.vector
        goals = tuple(event.condition for event in core.events if event.goal and not event.has_equality)
        function = VectorFunction((*core.states, core.time), core.params, (*core.outputs, *goals))
        values = function(np.column_stack([states, np.full(len(states), t)]), params)
        ending = np.full(len(states), RUNNING, dtype=np.int8)
        ending[(values[:, self.system.size :] > 0).any(axis=1)] = Reason.EVENT.code
        ending[~np.isfinite(values).all(axis=1)] = Reason.BAD_START.code
        return ending

    def _completed(self, plan: Plan, job: Job, ends: Ends) -> Ends:
        """The ends, with the last time free of rounding."""
        ends.t[ends.ending == Reason.UNTIL.code] = job.stretches[0].t + plan.settings.until
        return ends

    def _facts(self, plan: Plan, job: Job, ends: Ends) -> dict[str, Any]:
        return {
            "system": self.system,
            "engine": job.settings.engine,
            "events": self.occurrences(plan, ends.firings),
            "dt": float(max(stretch.dt for stretch in job.stretches)),
            "scheme": job.step.scheme,
        }

    def _ending(self, plan: Plan, ends: Ends) -> Ending:
        events, code, continuous = plan.core.events, ends.ending[0], self.system.continuous
        stops = [events[int(number)] for number in ends.firings[:, 1] if events[int(number)].stop]
        cause = repr((stops or events)[-1].when) if code == Reason.EVENT.code else ""
        ending = ending_at(code, ends.t[0], continuous=continuous, detail=cause)
        if continuous and ending.status not in SOUND:
            return ending.noting("A step of noise can overshoot, so see whether a smaller dt does the same.")
        if events and events[-1].goal and code != Reason.EVENT.code:
            return ending.noting(f"It has not reached {events[-1].when!r}.")
        return ending.noting(
            "A run with noise is never taken to be at rest." if code == Reason.UNTIL.code else ""
        )


def refuse_sampled_flow(system: Dynamics) -> None:
    if system.continuous and system.noise and any(draw.law is not None for draw in system.noise.draws):
        raise InputError(
            f"{system.name} is a flow, so it has no steps at which to sample its landscape.",
            advice='Use a map such as gradient_descent, or discretize(flow, "euler", step).',
        )


def _with_ends(times: Array, t: float, duration: float) -> Array:
    """The times of `t_eval`, with the first and the last of the run."""
    return np.unique([t, *times[times < t + duration], t + duration])
