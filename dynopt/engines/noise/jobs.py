"""What the driver of noisy runs is given, and what it gives back."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.engines.noise.step import Step
from dynopt.engines.settings import Settings
from dynopt.engines.steppers.segment import Rows

_EQUAL = 1e-9  # relative: lengths of time that differ by less differ by rounding


class Stretch(NamedTuple):
    """`steps` of the length `dt` from the time `t`, with a sample after every `stride` of them."""

    t: float
    dt: float
    steps: float
    stride: int


@stored("stream")
class Stream(NamedTuple):
    """Where the draws of some runs begin.

    Attributes:
        root: the seed of them all.
        step: the number of the first step. By default, that which a run from the time 0 would have reached.
        memory: what the scheme of a single run remembers of the step before.
    """

    root: int
    step: int | None = None
    memory: tuple[float, ...] = ()


class Ends(NamedTuple):
    """Where and how each run ended, and the rows `(run, event, t, *state)` of the events that fired.

    `samples` `(T, size, runs)` are the states of the first runs at `times`, and NaN once a run has ended.
    """

    states: Array
    memory: Array
    t: Array
    ending: Any
    steps: Any
    firings: Array
    times: Array
    samples: Array


@dataclass(frozen=True, eq=False)
class Job:
    """Runs from `states` `(N, size)`, which are numbered from `first`.

    Attributes:
        ending: for each run RUNNING, or the code of the reason for which it need not begin.
        sampled: how many runs are sampled, counting from the number 0.
        most_samples: beyond these, every second sample is dropped.
    """

    step: Step
    settings: Settings
    stretches: Sequence[Stretch]
    states: Array
    params: Array
    stream: Stream
    ending: Any
    sampled: int
    most_samples: float = math.inf
    first: int = 0

    @property
    def first_step(self) -> int:
        """Runs from a later time get other draws, even with the same seed."""
        began = self.stretches[0]
        return round(began.t / began.dt) if self.stream.step is None else self.stream.step


def steps_in(duration: float, dt: float) -> int:
    """The fewest steps of at most `dt`, but for rounding, that fill the duration."""
    steps = round(duration / dt)
    return steps if steps >= duration / dt * (1 - _EQUAL) else steps + 1


def stretches_through(times: Array, dt: float) -> list[Stretch]:
    """Steps of at most `dt` that land on each of the rising `times`, and take a sample there."""
    gaps, found, first = np.diff(times).tolist(), [], 0
    for last in range(1, len(gaps) + 1):
        if last == len(gaps) or abs(gaps[last] - gaps[first]) > _EQUAL * gaps[first]:
            stride = steps_in(gaps[first], dt)
            steps = stride * (last - first)
            found.append(Stretch(times[first], (times[last] - times[first]) / steps, steps, stride))
            first = last
    return found


class Samples:
    """The states of the first `runs` along the way. Past the `most` samples, every second one is dropped."""

    def __init__(self, t: float, starts: Array, most: float) -> None:
        self.runs, self._most = len(starts), most
        self._blocks = [(np.array([t]), starts.T[None])]
        self._count, self._thinning = 1, 1

    def stride(self, stretch: Stretch) -> int:
        return stretch.stride * self._thinning

    def add(self, stretch: Stretch, done: int, live: Rows, states: Array) -> None:
        """`states` `(steps, size, live)` are those after the steps that follow the `done` ones."""
        stride, kept = self.stride(stretch), np.searchsorted(live, self.runs)
        rows = np.arange(stride - 1 - done % stride, len(states), stride)
        if not (kept and len(rows)):
            return
        block = np.full((len(rows), states.shape[1], self.runs), np.nan)
        block[..., slice(None) if kept == self.runs else live[:kept]] = states[rows, :, :kept]
        self._blocks.append((stretch.t + (done + 1 + rows) * stretch.dt, block))
        self._count += len(rows)
        while self._count > self._most:
            times, samples = self.joined()
            self._blocks = [(times[::2].copy(), samples[::2].copy())]
            self._count, self._thinning = len(times[::2]), 2 * self._thinning

    def joined(self) -> tuple[Array, Array]:
        times, samples = map(np.concatenate, zip(*self._blocks, strict=True))
        return times, samples
