"""The basin by simulation. It guides the search for a function, and no proof rests on it."""

import math
import time
from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.regions.ellipsoid import Ellipsoid
from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.dispatch import Workers
from dynopt.engines.many import run_many
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import Rows

_RTOL = 1e-4  # a label needs no more
_FAR = 20.0  # in scales, or sizes of its start: a run that goes this far is taken to be lost
_STEPS = 300  # that a run may take, beside those that the equilibrium's slowest mode needs
_DECAYS = 30.0  # by a factor e each, which bring a run from afar into the ellipsoid
_STEPS_PER_RADIAN = 2.0  # of an oscillation, at this tolerance
_MOST_STEPS = {True: 3000, False: 50_000}  # for flows, and for maps
_FIRST_LOOK = 0.1  # of the time in which a typical start moves by one scale
_LOOK_GROWTH = 0.25  # the time between looks, as a share of the time so far
_HORIZON = 500.0  # in decay times of the equilibrium, since runs may be much slower far from it
_FOLLOWED = 16  # one run in this many leaves its path


class Runs(NamedTuple):
    """States are rows, in the system's own coordinates.

    Attributes:
        converges: whether the run from each start reached the ellipsoid.
        fails: whether it ended otherwise. A run that ran out of time does neither.
        hulls: the lowest and highest states seen on each run, `(N, 2, n)`.
        visited: states on some of the runs that converge. They find the slow manifold of a stiff system.
    """

    starts: Array
    converges: Mask
    fails: Mask
    hulls: Array
    visited: Array

    def joined(self, other: "Runs") -> "Runs":
        return Runs._make(map(np.concatenate, zip(self, other, strict=True)))


def spread_over(box: Array, count: int, first: int = 0) -> Array:
    """Rows that fill a box `(2, n)` evenly: multiples of the powers of a generalised golden ratio."""
    size, ratio = box.shape[1], 2.0
    for _ in range(50):
        ratio = (1 + ratio) ** (1 / (size + 1))
    shares = (0.5 + np.outer(np.arange(first + 1, first + count + 1), ratio ** -np.arange(1.0, size + 1))) % 1
    return np.asarray(box[0] + shares * (box[1] - box[0]))


def simulated(motion: ScaledMotion, ellipsoid: Ellipsoid, starts: Array, deadline: float) -> Runs:
    """Follow each start until it is in the ellipsoid, at rest, far away, or out of steps or time."""
    seconds = deadline - time.monotonic()
    recorder = _Recorder(motion, ellipsoid, starts)
    ended = np.zeros(len(starts), dtype=bool)
    if seconds > 0 and len(starts):
        options = RunOptions(
            until=recorder.horizon,
            rtol=_RTOL,
            atol=_RTOL * float(ellipsoid.extents.min()),
            max_steps=_steps(motion),
            escape=_FAR,
            time_limit=seconds if seconds < math.inf else None,
        )
        core, points = motion.equations, motion.scaled(starts).T
        settings, workers = settings_for(core, options), Workers(1, None, False)
        ends, whole = run_many(core, points, np.empty(0), settings, workers, recorder)
        if not whole:
            raise KeyboardInterrupt
        recorder(ends.states, ends.t, np.arange(len(starts)), ends.marks)
        ended = ends.ending != Reason.TIME_LIMIT.code
    numbers, points = (np.concatenate(arrays) for arrays in zip(*recorder.visited, strict=True))
    hulls = motion.centre + motion.scale * recorder.hulls
    visited = motion.centre + motion.scale * points[recorder.arrived[numbers]]
    return Runs(starts, recorder.arrived, ended & ~recorder.arrived, hulls.swapaxes(0, 1), visited)


def _steps(motion: ScaledMotion) -> int:
    values = np.linalg.eigvals(motion.jacobian)
    if motion.continuous:
        steps = _STEPS_PER_RADIAN * np.abs(values.imag / values.real).max()
    else:
        steps = 1 / (1 - np.abs(1 + values).max())
    return int(min(_STEPS + _DECAYS * steps, _MOST_STEPS[motion.continuous]))


class _Recorder:
    """A Callback that notes where runs go, and stops those that have arrived."""

    def __init__(self, motion: ScaledMotion, ellipsoid: Ellipsoid, starts: Array) -> None:
        points = motion.scaled(starts)
        speeds = np.abs(motion(points)).max(axis=0)
        speeds = speeds[np.isfinite(speeds) & (speeds > 0)]
        self._delay = _FIRST_LOOK / np.median(speeds) if len(speeds) else 1.0
        # A flow with a known end takes the stiff scheme at once if it needs it. A map runs until it rests.
        slowest = np.abs(np.linalg.eigvals(motion.jacobian).real).min()
        self.horizon = _HORIZON * max(self._delay, 1 / slowest) if motion.continuous else None
        self._ellipsoid = ellipsoid
        self.arrived = np.zeros(len(starts), dtype=bool)
        self.hulls = np.array([points.T, points.T])
        self.visited = [(np.arange(0), points.T[:0])]

    def patience(self, elapsed: Array) -> Array:
        return np.maximum(_LOOK_GROWTH * elapsed, self._delay)

    def __call__(self, states: Array, t: Array, numbers: Rows, marks: Array) -> Mask:
        self.hulls[0, numbers] = np.fmin(self.hulls[0, numbers], states)
        self.hulls[1, numbers] = np.fmax(self.hulls[1, numbers], states)
        inside = self._ellipsoid.contains(states.T)
        self.arrived[numbers] |= inside
        followed = (numbers % _FOLLOWED == 0) & ~inside
        self.visited.append((numbers[followed], states[followed]))
        return inside
