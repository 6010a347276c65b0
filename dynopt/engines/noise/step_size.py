"""The default step of a noisy flow, from the time scales that a short trial run meets."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.diagnosis import spectral_radius
from dynopt.engines.endings import RUNNING
from dynopt.engines.equations import Equations
from dynopt.engines.noise.driver import drive
from dynopt.engines.noise.equations import Noise
from dynopt.engines.noise.jobs import Ends, Job, Stream, Stretch
from dynopt.engines.triggers import Trigger
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite import switches
from dynopt.numerics.residual import Residual

# The step times a rate. A stationary variance is off by a quarter of its square, which is 1% at 0.2.
_TYPICAL = 0.2
_STEEPEST = 0.8  # the same at the steepest place that the trial met, well inside the stable limit of 2
_BIAS = 0.01
_FEWEST_STEPS = 100  # in a run, or on the way to a threshold
_MOST_REFINED = 30  # for a threshold's sake. A start may lie right beside one, and still be slow to pass.
_TRIAL_RUNS, _TRIAL_STEPS, _TRIALS = 32, 500, 40
_TRIAL_STATES = 4096  # of all the runs of a trial. Many states meet as many places as many runs do.
_LARGEST_CUT = 8  # of the step between trials, since one that is unstable meets rates that no true path does
_EXAMINED_ENTRIES = 1 << 15  # of the Jacobians along a trial
_LARGEST_DENSE = 32  # states. For more, power iteration stands in for the eigenvalues.
_NUDGE = 1e-6  # of a state's range, for that iteration's differences
_ROUND_STEPS = (1, 1.25, 2, 2.5, 4, 5, 8)  # these divide round times, and hide the engines' rounding


def default_step(core: Equations, noise: Noise, events: Sequence[Trigger], job: Job, t: float) -> float:
    """The step for the job's starts at the time `t`. It does not depend on the seed."""
    starts, duration = _varied(job.states), job.settings.until
    scales = _TimeScales(core, noise, job.params, duration, job.step.scheme == "Platen")
    settings = replace(job.settings, max_steps=math.inf, max_nfev=math.inf)
    ending = np.full(len(starts), RUNNING, dtype=np.int8)

    def trial(dt: float) -> Ends:
        stretch = Stretch(t, dt, int(min(_TRIAL_STEPS, duration / dt)), 1)
        ends = drive(Job(job.step, settings, [stretch], starts, job.params, Stream(0), ending, len(starts)))
        if (ends.ending == RUNNING).any():
            raise KeyboardInterrupt
        return ends

    with np.errstate(all="ignore"):
        places = np.column_stack([starts, np.full(len(starts), t)])
        passage = scales.to_thresholds(places, [event for event in events if event.acts]) / _FEWEST_STEPS
        dt = min(scales.longest_step(places), duration / _FEWEST_STEPS, job.settings.max_dt)
        dt = passage if dt == math.inf else min(dt, max(passage, dt / _MOST_REFINED))
        dt = dt if 0 < dt < math.inf else _step_to_arrive(trial)
        for _ in range(_TRIALS):
            ends = trial(dt := _rounded_down(dt))
            if (allowed := scales.along(ends.times, ends.samples)) >= dt:
                break
            dt = max(allowed, dt / _LARGEST_CUT)
    return _rounded_down(dt)


def _step_to_arrive(trial: Callable[[float], Ends]) -> float:
    """For starts that show no time scale, as at the centre of a disc: a step that gives runs enough steps."""
    dt = 1.0
    for _ in range(_TRIALS):
        steps = float(np.median(trial(dt).steps))
        if _FEWEST_STEPS <= steps < _TRIAL_STEPS:
            return dt
        dt *= _LARGEST_CUT if steps == _TRIAL_STEPS else max(steps, 1) / (2 * _FEWEST_STEPS)
    raise InputError("This flow shows no time scale, so it needs dt.", missing="dt")


def _rounded_down(dt: float) -> float:
    exponent = math.floor(math.log10(dt))
    steps = [float(f"{digits}e{power}") for power in (exponent - 1, exponent) for digits in _ROUND_STEPS]
    return max(step for step in steps if step <= dt * (1 + _NUDGE))


def _varied(starts: Array) -> Array:
    """Some starts for the trial: the most extreme, and others from all through the list."""
    count = int(np.clip(_TRIAL_STATES // starts.shape[1], 2, _TRIAL_RUNS))
    extremes = np.unique([starts.argmin(axis=0), starts.argmax(axis=0)])[: count // 2]
    spaced = np.linspace(0, len(starts) - 1, count - len(extremes)).astype(int)
    return np.asarray(starts[np.append(extremes, spaced)])


class _TimeScales:
    """The steps that places allow. A place is a state with its time. No ratio here has any units."""

    def __init__(self, core: Equations, noise: Noise, params: Array, duration: float, is_heun: bool) -> None:
        self.core, self.noise, self.params = core, noise, params
        self.duration, self.is_heun = duration, is_heun
        self.drift = self._function(core.outputs)
        # The rate at which noise that grows with a state changes that state's size.
        entries = [(row, amplitude) for column in noise.columns.values() for row, amplitude in column.items()]
        slopes = derivatives.jacobian(tuple(amplitude for _, amplitude in entries), core.states)
        squares: list[list[Node]] = [[] for _ in core.states]
        for place, column, slope in zip(slopes.rows, slopes.columns, slopes.entries, strict=True):
            if entries[place][0] == column:
                squares[column].append(slope**2)
        self.growth = self._function([graph.add(each) for each in squares])
        timed = set(graph.dependents(core.outputs, [core.time]))
        self.is_driven = np.array([output in timed for output in core.outputs])
        self.is_driven[[row for row, _ in entries]] = True

    def _function(self, outputs: Sequence[Node]) -> Callable[[Array], Array]:
        function = VectorFunction((*self.core.states, self.core.time), self.core.params, tuple(outputs))
        return lambda places: function(places, self.params)

    def longest_step(self, places: Array, steepest: Array | None = None) -> float:
        """From the eigenvalues at typical places, and at some that may be far steeper."""
        values = self._eigenvalues(places if steepest is None else np.vstack([places, steepest]))
        rates = np.abs(values).max(axis=1)
        growth = np.median(np.nan_to_num(self.growth(places)).max(axis=1))
        typical = np.sqrt(np.mean(rates[: len(places)] ** 2)) + 2 * growth
        limits = [_TYPICAL / typical, _STEEPEST / rates.max()]
        if self.is_heun:
            # Heun's step feeds an oscillation at the rate ω⁴dt³/8, which damping must outweigh.
            values = values[: len(places)]
            damping = np.maximum(np.abs(values.real), 1 / self.duration)
            damping = np.maximum(damping, _BIAS**2 * np.abs(values))
            limits.append(np.median(np.fmin.reduce(np.cbrt(8 * _BIAS * damping / values.imag**4), axis=1)))
        return float(np.fmin.reduce(limits))

    def _eigenvalues(self, places: Array) -> NDArray[Any]:
        core, size = self.core, len(self.core.states)
        points = places[:, :size] if core.autonomous else places
        if size <= _LARGEST_DENSE:
            matrices = core.function.jacobian(points, self.params)[:, :size, :size]
            return np.linalg.eigvals(np.nan_to_num(matrices, posinf=0, neginf=0))
        scale = np.ptp(places[:, :size], axis=0) + np.abs(places[:, :size])
        nudges = _NUDGE * np.where(scale > 0, scale, scale.max() or 1)
        return spectral_radius(Residual(core.function, True, size), points, self.params, nudges)[:, None]

    def along(self, times: Array, samples: Array) -> float:
        """The step that the paths `(T, size, runs)` of a trial allow."""
        size, runs = samples.shape[1:]
        clock = np.broadcast_to(times[:, None, None], (len(times), 1, runs))
        places = np.concatenate([samples, clock], axis=1).transpose(0, 2, 1)
        is_alive = np.isfinite(places).all(axis=2)
        moments, owners = np.nonzero(is_alive[1:])
        if not len(moments):
            return math.inf
        count = min(
            len(moments), max(_EXAMINED_ENTRIES // size**2, _TRIAL_RUNS), _TRIAL_RUNS * _TRIAL_STEPS // 8
        )
        chosen = np.random.default_rng(0).choice(len(moments), count, replace=False)
        before, after = (places[moments[chosen] + k, owners[chosen]] for k in (0, 1))
        # The change of the drift over a step sees jumps and forcing too, which no Jacobian does.
        change = np.nansum((self.drift(after) - self.drift(before)) ** 2, axis=0)
        rates = np.nan_to_num(np.sqrt(change / np.sum((after - before)[:, :size] ** 2, axis=0)), posinf=0)
        farthest = np.nan_to_num(np.abs(places - places[0]))[..., :size].reshape(-1, size).argmax(axis=0)
        extremes = places.reshape(-1, size + 1)[np.unique(farthest)[:_TRIAL_RUNS]]
        return min(self.longest_step(after, extremes), float(_TYPICAL / rates[self.is_driven].max()))

    def to_thresholds(self, places: Array, events: Sequence[Trigger]) -> float:
        """The time in which drift or noise takes a typical start to the nearest surface of an event."""
        core, soonest = self.core, np.full(len(places), np.inf)
        conditions = [event.condition for event in events]
        for level, is_periodic in switches.levels(conditions, (*core.states, core.time)).items():
            *slopes, pace = derivatives.gradient(level, (*core.states, core.time))
            speed = pace + graph.add(slope * rate for slope, rate in zip(slopes, core.outputs, strict=True))
            columns = self.noise.columns.values()
            variance = graph.add(
                graph.add(slopes[row] * b for row, b in each.items()) ** 2 for each in columns
            )
            distance = graph.ONE if is_periodic else level
            times = np.abs(self._function([distance / speed, distance**2 / variance])(places))
            soonest = np.minimum(soonest, np.where(times > 0, times, np.inf).min(axis=1))
        return float(np.median(soonest))
