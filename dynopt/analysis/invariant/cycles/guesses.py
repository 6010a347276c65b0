"""First guesses of a periodic orbit, made from runs."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from dynopt.analysis.invariant.cycles.loops import DEGREE, FEWEST_PIECES, Loop
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.settings import RunOptions
from dynopt.problems.problem import Problem
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.results import Trajectory

PERIOD_ERROR = 0.3  # the share by which a guess of the period may be wrong
_RTOL, _ATOL = 1e-9, 1e-14  # tight, so that a run shows a cycle also in small units, or far from the origin
_MOST_STEPS = 20_000  # of one run
_STEPS_PER_PIECE = 3  # a run's steps show where a cycle is hard, and a piece can do the work of several
_MOST_PIECES = 120  # of a guess whose run took many short steps of a low order, for each turn
_LONGEST_MOVE = 0.4  # of a state's extent, in one piece of a guess
_SETTLING = 8  # periods, after which a stable orbit is near
_CUTS = (0.5, 0.3, 0.15)  # the shares of a period for which runs that leave an unstable orbit are trusted
_NEAR = 0.03  # of each state's extent: a return that is worth a try
_TRUST = 10  # a return that is 10% off the guess of the period must be twice as close, to be preferred
_RETURN_TIMES = 400  # at which a run is sampled for its closest return: 0.15% of the period apart
_RETURNS = 4  # how many are tried in one run
_STILL = 1e-7  # of a state's size: a smaller extent may be the run's own error


class Path(NamedTuple):
    """The steps of a run, in the order of their times."""

    t: Array
    states: Array

    @property
    def extents(self) -> Array:
        extents: Array = np.ptp(self.states, axis=0) + _STILL * np.abs(self.states).max(axis=0) + _ATOL**2
        return extents

    def curve(self) -> Callable[[Array], Array]:
        spline: Callable[[Array], Array] = CubicSpline(self.t, self.states)
        return spline


class Runner:
    """Runs a system from whole states, and cuts loops from its runs.

    Attributes:
        forcing: the period of the equations in time, which every orbit's period is a multiple of. It is 0
            for an autonomous flow, and 1 for an autonomous map.
    """

    def __init__(self, system: Dynamics, forcing: float) -> None:
        region = Problem(0, variables=system.state_names)
        self.system = type(system).assemble(
            system.name, system.params, system.core, problem=None, region=region
        )
        self.continuous = system.continuous
        self.forcing = forcing if system.continuous else max(forcing, 1)

    def run(self, state: Array, t: float, until: float | None, steps: int = _MOST_STEPS) -> Trajectory:
        options = RunOptions(until=until, t0=t, rtol=_RTOL, atol=_ATOL, max_steps=steps)
        return self.system.stepper(options).run(state)

    def path(self, state: Array, duration: float) -> Path:
        """From the time 0, forward or backward."""
        run = self.run(state, 0, duration)
        order = slice(None, None, 1 if duration > 0 else -1)
        return Path(run.t[order], run.states[order])

    def in_phase(self, state: Array, t: float) -> Array:
        """The state at the next time at which the equations are as they are at 0."""
        wait = -t % self.forcing if self.forcing else 0
        later: Array = self.run(state, t, wait).states[-1] if wait > _RTOL * self.forcing else state
        return later

    def loop(self, path: Path, begin: float, end: float) -> Loop:
        if not self.continuous:
            return Loop.of_steps(path.states[(begin <= path.t) & (path.t < end)])
        times = np.concatenate([[begin], path.t[(begin < path.t) & (path.t < end)], [end]])
        curve = path.curve()
        moves = np.abs(np.diff(curve(times), axis=0)) / path.extents
        turns = max(1, round(moves.sum(axis=0).max() / 2))
        by_steps = min(1 / _STEPS_PER_PIECE, _MOST_PIECES * turns / len(times))
        # A jump may take few of a stiff run's steps, but needs pieces for its length and change of pace.
        speeds = np.linalg.norm(moves, axis=1) / np.diff(times)
        paces = np.log(speeds + _STILL / (end - begin))
        by_shape = np.maximum(moves.max(axis=1) / _LONGEST_MOVE, np.abs(np.diff(paces, append=paces[-1])))
        needed = np.concatenate([[0], np.cumsum(np.fmax(by_steps, np.minimum(by_shape, 1)))])
        count = max(FEWEST_PIECES, int(needed[-1]))
        loop = Loop.through(curve, np.interp(np.linspace(0, needed[-1], count + 1), needed, times))
        return Loop(loop.durations / (self.forcing or 1), loop.stages)

    def guesses(self, state: Array, period: float) -> Iterator[Loop]:
        """Loops of about this period that pass near a state, the likeliest first."""
        longest = period if self.forcing else (1 + PERIOD_ERROR) * period
        ahead = self.path(state, longest)
        yield from self._closed(ahead, state, period)
        if self.continuous:
            behind = self.path(state, -longest)
            yield from self._closed(behind, state, -period)
            yield from self._spliced(ahead, behind, period)
            yield from self._ellipse(state, period)
        for sign in (1, -1) if self.continuous else (1,):
            run = self.run(state, 0, sign * _SETTLING * period)
            if run.reason == Reason.UNTIL and np.isfinite(end := run.states[-1]).all():
                yield from self._closed(self.path(end, sign * longest), end, sign * period)

    def returns(self, run: Trajectory) -> Iterator[tuple[Loop, float]]:
        """Loops that end where a run does, each closer than those before it, and how far they are open."""
        later = slice(len(run.t) // 4, None)
        path = Path(run.t[later], run.states[later])
        if len(path.t) <= DEGREE:
            return
        extents = Path(run.t, run.states).extents
        times, gaps = self._phase_returns(path, extents) if self.forcing else _plane_returns(path, extents)
        best, tried = _NEAR, 0
        for time, gap in zip(times[1:], gaps[1:], strict=True):
            if gap < best and tried < _RETURNS:
                best, tried = gap / 2, tried + 1
                yield self.loop(path, time, times[0]), gap

    def _phase_returns(self, path: Path, extents: Array) -> tuple[Array, Array]:
        """The times at which the forcing begins anew, the latest first, and the distances from that one."""
        last, first = math.floor(path.t[-1] / self.forcing), math.ceil(path.t[0] / self.forcing)
        times = self.forcing * np.arange(last, max(first, last - len(path.t)) - 1, -1)
        states = path.curve()(times) if self.continuous else path.states[np.searchsorted(path.t, times)]
        return times, (np.abs(states - states[:1]) / extents).max(axis=1)

    def _closed(self, path: Path, state: Array, period: float) -> Iterator[Loop]:
        """The run from a state up to its closest return, at about the period. That is negative backward."""
        reached = np.abs(path.t).max() / abs(period)
        if reached < (1 if self.forcing else 1 - PERIOD_ERROR) - _RTOL or not np.isfinite(path.states).all():
            return
        if not self.forcing:
            steps = path.t[np.abs(path.t) >= (1 - PERIOD_ERROR) * abs(period)]
            times = np.concatenate([steps, period * np.linspace(1 - PERIOD_ERROR, reached, _RETURN_TIMES)])
            offsets = np.abs(path.curve()(times) - state) / path.extents
            # A state that only decays is far off at all these times, and must not drown the others.
            gaps = np.linalg.norm(offsets - offsets.min(axis=0), axis=1)
            # Of returns that are about as close, the one nearest to the guess is meant.
            period = times[np.argmin(gaps * (1 + _TRUST * np.abs(times / period - 1)))]
        loop = self.loop(path, *sorted((0, period)))
        loop.stages[-1, -1] = state
        yield loop

    def _spliced(self, ahead: Path, behind: Path, period: float) -> Iterator[Loop]:
        """Runs leave a saddle orbit both ways. Their first stretches are kept, and a cubic joins those."""
        reached = min(ahead.t[-1], -behind.t[0]) / period
        for cut in _CUTS:
            early, late = ahead.t < cut * period, behind.t > -cut * period
            if cut < reached and min(early.sum(), late.sum()) > 2:
                t = np.concatenate([ahead.t[early], behind.t[late] + period])
                path = Path(t, np.concatenate([ahead.states[early], behind.states[late]]))
                even = np.linspace(0, period, 2 * _STEPS_PER_PIECE * FEWEST_PIECES)
                filled = np.sort(np.concatenate([t, even[np.abs(even / period - 0.5) < 0.5 - cut]]))
                yield self.loop(Path(filled, path.curve()(filled)), 0, period)

    def _ellipse(self, state: Array, period: float) -> Iterator[Loop]:
        """The one that has the flow's velocity and acceleration at the state."""
        system, frequency = self.system, 2 * math.pi / period
        clocked = system.with_clock(state[None], 0.0)
        velocity = system.function(clocked, system.params.vector)[0]
        acceleration = system.function.jacobian(clocked, system.params.vector)[0] @ velocity
        phases = np.linspace(0, 2 * math.pi, 2 * _STEPS_PER_PIECE * FEWEST_PIECES)[:, None]
        offsets = velocity * np.sin(phases) + acceleration / frequency * (1 - np.cos(phases))
        if np.isfinite(offsets).all():
            states = state + offsets[:, : len(state)] / frequency
            yield self.loop(Path(phases[:, 0] / frequency, states), 0, period)


def _plane_returns(path: Path, extents: Array) -> tuple[Array, Array]:
    """The times at which a run met the plane across its end, the latest first, and how far from that end."""
    curve = path.curve()
    # Four samples in each step, which stop just short of the end: the last one gives the direction there.
    times = np.interp(np.arange(0, len(path.t) - 1.1, 0.25), np.arange(len(path.t)), path.t)
    offsets = (curve(times) - path.states[-1]) / extents
    heights = offsets @ -offsets[-1]
    before = np.flatnonzero((heights[:-1] < 0) & (heights[1:] >= 0))[::-1]
    shares = heights[before] / (heights[before] - heights[before + 1])
    met = np.concatenate([path.t[-1:], times[before] + shares * (times[before + 1] - times[before])])
    return met, (np.abs(curve(met) - path.states[-1]) / extents).max(axis=1)
