"""The path of a run, made fit to draw. No curve is drawn that the run did not follow."""

import dataclasses
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.numerics.newton import Rows
from dynopt.plotting.layers.landscape import View, window
from dynopt.problems.problem import Problem
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.results import Trajectory

_PIECES = 12  # into which a step is cut
_ENTRIES = 400_000  # of the states of one curve
_ESCAPE = 10  # a diverging run leaves the picture at this many times the size of its start
# These two are shares of a state's extent, that is, of the picture.
_FAITHFUL = 5e-3  # the defect of a cubic whose error cannot be seen
_STRAIGHT = 2e-2  # how far a run may stray from a chord that stands for it
_INSTANT = 1e-13  # of the time: a change of state that takes no longer is an event's reset
_MOST_FILLED = 40  # gaps between samples that are run again. More samples are drawn as dots.
_PROBES = 6  # gaps that are run again to tell a stiff solver's steps from samples
_STEPS_IN_A_GAP = 3000


class Curve(NamedTuple):
    """Times `(T,)` and whole states `(T, size)`, with a row of NaN at each break.

    `joined` is False for the samples of a flow that lie too far apart to be joined, as those of a section do.
    """

    t: Array
    states: Array
    joined: bool = True


def curve_of(run: Trajectory) -> Curve:
    """What the run did, also between the states that it recorded."""
    system = run.system
    is_smooth = system.continuous and not system.is_noisy
    if not (has_equations(system) and is_smooth and len(run.t) > 1 and np.isfinite(run.states).all()):
        return Curve(run.t, run.states)
    steps = _Steps(system, run.t, run.states)
    doubtful = np.flatnonzero(~steps.faithful & ~steps.resets)
    if len(doubtful) <= _MOST_FILLED:
        return steps.curve({step: _run_again(run, step) for step in doubtful.tolist()})
    # They are either a stiff solver's steps, over which the rates are mostly magnified error, or samples.
    probes = doubtful[np.linspace(0, len(doubtful) - 1, _PROBES).astype(int)]
    if all(steps.is_straight(step, _run_again(run, step)) for step in probes):
        return steps.curve({})
    return Curve(run.t, run.states, joined=False)


def smoothed(system: Dynamics, t: Array, states: Array) -> Curve:
    """The curve through the engine's own steps."""
    return _Steps(system, t, states).curve({}) if system.continuous and len(t) > 1 else Curve(t, states)


def _run_again(run: Trajectory, step: int) -> Trajectory:
    start = dataclasses.replace(run, t=run.t[step : step + 1], states=run.states[step : step + 1])
    return simulate(run.system, start, run.t[step + 1] - run.t[step], max_steps=_STEPS_IN_A_GAP)


class _Steps:
    """Hermite's cubic over each step of a flow, and whether it meets the equations between its ends."""

    @np.errstate(all="ignore")
    def __init__(self, system: Dynamics, t: Array, states: Array) -> None:
        self.system = system
        self.t = t
        self.states = states
        self.widths = np.diff(t)[:, None]
        self.chords = np.diff(states, axis=0)
        self.extent = np.ptp(states, axis=0) + _INSTANT / _FAITHFUL**2 * np.abs(states).max(axis=0) + 1e-300
        rates = self._rates(t, states)
        self.first, self.last = rates[:-1] * self.widths, rates[1:] * self.widths
        instant = np.abs(self.widths[:, 0]) <= _INSTANT * np.abs(t).max()
        unexplained = np.abs(self.chords) - 4 * (np.abs(self.first) + np.abs(self.last))
        self.resets = instant & (unexplained > _FAITHFUL * self.extent).any(axis=1)
        # The slope's error vanishes in the middle of a step, and is largest near a quarter of it.
        slope = (3 * self.first - 5 * self.last + 18 * self.chords) / 16
        inside = self._rates(t[:-1] + self.widths[:, 0] / 4, self._cubic(np.array([0.25]))[:, 0])
        self.faithful = (np.abs(inside * self.widths - slope) <= _FAITHFUL * self.extent).all(axis=1)
        self.faithful = (self.faithful | instant) & ~self.resets

    def is_straight(self, step: int, again: Trajectory) -> bool:
        low, high = np.sort(self.states[step : step + 2], axis=0)
        strays = np.maximum(low - again.states, again.states - high)
        return bool((strays <= _STRAIGHT * self.extent).all())

    @np.errstate(all="ignore")
    def curve(self, filled: dict[int, Trajectory]) -> Curve:
        """The cubics where they are faithful, these runs over their own steps, and chords elsewhere."""
        pieces = int(np.clip(_ENTRIES // self.states.size, 1, _PIECES))
        shares = np.arange(pieces) / pieces
        times, states = self.t[:-1, None] + self.widths * shares, self._cubic(shares)
        states[:, 0] = self.states[:-1]
        kept = (self.faithful[:, None] & np.isfinite(states).all(axis=2)) | (shares == 0)
        rows = np.column_stack([times[kept], states[kept]])
        rows = np.vstack([rows, np.append(self.t[-1], self.states[-1])])
        insertions = {step: self._break(step) for step in np.flatnonzero(self.resets).tolist()}
        insertions |= {step: self._filling(step, again) for step, again in filled.items()}
        if insertions:
            ends_of_steps = np.cumsum(kept.sum(axis=1))
            places = np.repeat(ends_of_steps[list(insertions)], [*map(len, insertions.values())])
            rows = np.insert(rows, places, np.vstack(list(insertions.values())), axis=0)
        return Curve(rows[:, 0], rows[:, 1:])

    def _filling(self, step: int, again: Trajectory) -> Array:
        """The rows inside a step. If they do not lead to its end, the run had events of its own."""
        extent = np.maximum(self.extent, np.ptp(again.states, axis=0))
        if not (np.abs(again.states[-1] - self.states[step + 1]) <= _STRAIGHT * extent).all():
            return self._break(step)
        t, states, _ = smoothed(self.system, again.t, again.states)
        return np.column_stack([t, states])[1:-1]

    def _break(self, step: int) -> Array:
        return np.append(self.t[step], np.full(self.system.size, np.nan))[None]

    def _cubic(self, shares: Array) -> Array:
        """The states `(steps, shares, size)`."""
        s = shares[:, None]
        bend = (1 - s) * (self.first - self.chords)[:, None] - s * (self.last - self.chords)[:, None]
        return self.states[:-1, None] + s * self.chords[:, None] + s * (1 - s) * bend

    def _rates(self, t: Array, states: Array) -> Array:
        system = self.system
        return system.function(system.with_clock(states, t), system.params.vector)[:, : system.size]


def path_in(run: Trajectory, curve: Curve) -> Array:
    """The positions `(T, points, n)` along a curve."""
    if run.points.shape == run.system.shape:
        return positions_in(run.system, curve.states)
    return run.path


def region_of(system: System) -> Problem:
    """What holds the system's bounds. A user's own flow or map has them without an objective."""
    if has_equations(system):
        return system.region
    return system.problem or Problem(0, variables=list(system.variables))


def view_of(run: Trajectory, path: Array) -> View:
    """A view that holds the bounds and the path, or the beginning of a path that escapes."""
    if run.status == Status.DIVERGED:
        sizes = np.abs(path).max(axis=(1, 2))
        path = path[sizes <= _ESCAPE * max(1, sizes[0])]
    return window(region_of(run.system), path)


def turning_points(values: Array) -> Rows:
    """The indices at which a series turns, leaving out ripples too small to see."""
    rows = np.flatnonzero(np.isfinite(values))
    changes = np.diff(values[rows])
    rows, changes = rows[1:][changes != 0], changes[changes != 0]
    turns: Rows = rows[:-1][np.diff(np.sign(changes)) != 0]
    if len(turns) < 2:
        return turns
    visible = np.abs(np.diff(values[turns])) > _STRAIGHT * np.ptp(values[rows])
    return np.asarray(turns[1:][visible])


def thinned(count: int, most: int) -> slice:
    """Evenly spaced items, where there are too many to draw."""
    return slice(None, None, max(1, -(-count // most)))
