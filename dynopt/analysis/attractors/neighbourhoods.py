"""The surroundings of a cycle, a torus or a chaotic set, as a cloud of states with a radius."""

import math
from collections.abc import Sequence

import numpy as np

from dynopt.analysis.attractors.capture import Traps
from dynopt.core.checks import Array
from dynopt.engines.recurrence import wrapped
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import Rows

_MOST_AXES = 6  # a search for neighbours slows down steeply beyond; sets that are apart stay so in this many
_STREAK = 8  # looks in a row at which a run must be near one set. Passing by takes fewer.
_STEPS_BETWEEN_LOOKS = 25  # about one oscillation
_PATIENCE = 0.1  # of the time that a run has taken, so that a slow one is not looked at without end


class Neighbourhood:
    """The states within `radius` of a cloud, where each state is measured by the cloud's extent in it.

    An angle and the phase of the forcing are each placed on a circle, so that whole turns make no difference.

    Attributes:
        extent: the cloud's range in each state, or `floor` if that is more.
        pace: the mean duration of the engine's steps on the set.
    """

    def __init__(
        self, t: Array, states: Array, floor: Array, turns: Array, forcing: float, pace: float
    ) -> None:
        from scipy.spatial import cKDTree

        self.pace = pace
        self.radius = 0.0
        self._turns = turns
        self._forcing = forcing
        self.extent = np.maximum(np.minimum(np.ptp(states, axis=0), np.where(turns, turns, np.inf)), floor)
        self._centre = states.mean(axis=0)
        cloud = self._coordinates(t, states)
        self._low, self._high = cloud.min(axis=0), cloud.max(axis=0)
        self._axes = np.eye(cloud.shape[1])
        if cloud.shape[1] > _MOST_AXES:
            self._axes = np.linalg.eigh(np.cov(cloud.T))[1][:, -_MOST_AXES:]
        self._tree = cKDTree(cloud @ self._axes, balanced_tree=False)

    def distances(self, t: Array, states: Array, limit: float = math.inf) -> Array:
        """From each state to the cloud. It is infinite beyond `limit`, and for a state that is NaN."""
        places = self._coordinates(t, states)
        outside = np.maximum(self._low - places, places - self._high).max(axis=1)
        close = outside < limit
        distances = np.full(len(states), np.inf)
        nearest = self._tree.query(places[close] @ self._axes, distance_upper_bound=limit)[0]
        distances[close] = np.maximum(nearest, outside[close])
        return distances

    def _coordinates(self, t: Array, states: Array) -> Array:
        angles = self._turns > 0
        plain: Array = (states - self._centre)[:, ~angles] / self.extent[~angles]
        if not angles.any() and not self._forcing:
            return plain
        phases = wrapped(states, self._turns)[:, angles] / self._turns[angles]
        lengths = self._turns[angles] / self.extent[angles]
        if self._forcing:
            phases = np.column_stack([phases, t / self._forcing % 1])
            lengths = np.append(lengths, 1)
        circles = np.exp(2j * np.pi * phases) * lengths / (2 * np.pi)
        return np.hstack([plain, circles.real, circles.imag])


def nearest_of(sets: Sequence[Neighbourhood], t: Array, states: Array) -> Rows:
    """The index of the neighbourhood that holds each state, or −1. The narrowest one wins."""
    found = np.full(len(states), -1)
    for index in np.argsort([near.radius for near in sets], kind="stable"):
        rows = np.flatnonzero(found < 0)
        found[rows[np.isfinite(sets[index].distances(t[rows], states[rows], sets[index].radius))]] = index
    return found


class Capture:
    """A Callback that stops a run in a trap, or once it has stayed in a neighbourhood for several looks.

    A run has one number as its mark. A trap leaves its label there. The neighbourhood k leaves a negative
    number, whose whole part is k + 1 and whose fraction counts the looks in a row that found the run in it.
    """

    def __init__(self, traps: Traps | None, sets: Sequence[Neighbourhood]) -> None:
        self._traps = traps
        self._sets = tuple(sets)
        self._interval = _STEPS_BETWEEN_LOOKS * min(near.pace for near in sets)

    def patience(self, elapsed: Array) -> Array:
        return np.maximum(_PATIENCE * elapsed, self._interval)

    def __call__(self, states: Array, t: Array, numbers: Rows, marks: Array) -> Mask:
        index = nearest_of(self._sets, t, states)
        fraction, whole = np.modf(-marks)
        streak = np.where(whole == index + 1, fraction * 2 * _STREAK + 1, 1)
        marks[:] = np.where(index < 0, np.nan, -(index + 1 + streak / (2 * _STREAK)))
        captured = (index >= 0) & (streak >= _STREAK)
        if self._traps:
            captured |= self._traps(states, t, numbers, marks)
        return np.asarray(captured)

    @staticmethod
    def set_of(marks: Array) -> Rows:
        """The neighbourhood that captured each run whose mark is negative."""
        return np.asarray(-marks, dtype=np.intp) - 1
