"""The defining system of a family of cycles: what flows and maps share, and that of a map.

A place holds the stages of a `Loop`, any durations that are free, and then the parameter. With no free
parameter, the same equations define one cycle.
"""

import math
from abc import abstractmethod
from typing import Self

import numpy as np

from dynopt.analysis.invariant.curves.curve import STATE_WEIGHT, Curve, End, Point, Tests
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.spectral_tests import spectral_kind, spectral_tests
from dynopt.analysis.invariant.cycles.condensation import Condensed, Pieces
from dynopt.analysis.invariant.cycles.floquet import across_flow, log_multipliers
from dynopt.analysis.invariant.cycles.loops import Loop
from dynopt.core.checks import Array

_LARGEST_LOGARITHM = 700  # of a double
# A family ends where its cycles merge with an equilibrium or with shorter cycles, and turns singular. It is
# followed until their difference is this share of its largest, when the parameter is within its square.
_MERGED = 1e-3
_APPROACH = 0.6  # the share of that difference which one step may use up
_PROBE = 1e-6  # the length of the step over which its slope is taken
# A period is taken to grow without bound once its logarithm gains this much while the rest stands still.
_SLOWER = 0.2
_STILL_PARAMETER = 1e-7  # of its range
_STILL_SHAPE = 1e-2  # of the scales


class CycleCurve(Curve):
    """The cycles of a flow or map.

    Attributes:
        noise: the error of a multiplier near the unit circle.
    """

    subject = "cycles"
    noise: float

    def __init__(self, family: Family, state_scales: Array, loop: Loop, values: Array) -> None:
        super().__init__(family, state_scales)
        self._largest: dict[End, float] = {}
        self.take_mesh(loop, values)

    def take_mesh(self, loop: Loop, values: Array) -> None:
        self._shape = loop.stages.shape
        self._durations = loop.durations
        self.set_lengths()

    @abstractmethod
    def pieces(self, place: Array) -> Pieces:
        """The derivatives of `residual`, piece by piece."""

    def loop(self, place: Array) -> Loop:
        return Loop(self._durations, place[: math.prod(self._shape)].reshape(self._shape))

    def place_of(self, loop: Loop, values: Array) -> Array:
        return np.concatenate([loop.stages.ravel(), values])

    def values(self, place: Array) -> Array:
        return place[len(place) - len(self.family.names) :]

    def period(self, place: Array) -> float:
        """In the system's own time."""
        return self.loop(place).period * self.family.time_unit(self.values(place))

    def with_loop(self, loop: Loop, values: Array) -> tuple[Self, Array]:
        """The same defining system on the mesh of another loop, and that loop's place."""
        other = self.copy()
        other.take_mesh(loop, values)
        return other, other.place_of(loop, values)

    def set_lengths(self) -> None:
        nodes = self._shape[0] * self._shape[1]
        states = np.tile(self.state_scales, nodes)
        self.scales = np.concatenate([states, self.family.widths])
        self.units = np.concatenate([states * math.sqrt(nodes) / STATE_WEIGHT, self.family.widths])

    def states(self, place: Array) -> Array:
        return self.loop(place).states

    def outline(self, place: Array) -> Array:
        loop = self.loop(place)
        mean = loop.weights @ loop.states
        deviation = np.sqrt(loop.weights @ (loop.states - mean) ** 2)
        return np.concatenate([mean, deviation, [math.log(loop.period)], self.values(place)])

    def linearized(self, place: Array, border: Array) -> Condensed:
        return Condensed(self.pieces(place), self.family.size, self.scales, border)

    def tests(self, place: Array, linear: Condensed, least: float = 1.0) -> Tests:
        """The multipliers that exceed `least` are accurate relative to their own size."""
        pieces = linear.pieces
        if pieces.rates is None:
            logs, phases = log_multipliers(linear.transitions, least)
        elif self.family.size == 2:  # Liouville's formula, which is exact however stiff the cycle is
            logs, phases = np.array([pieces.divergence]), np.ones(1, dtype=complex)
        else:
            logs, phases = log_multipliers(across_flow(linear.transitions, pieces.rates), least)
        multipliers = np.exp(np.minimum(logs, _LARGEST_LOGARITHM)) * phases
        tests = spectral_tests(multipliers, False, self.noise)
        return tests._replace(growth=float(logs.max()) / self.period(place))

    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        return spectral_kind(index, point, ends, False, "torus")

    def differences(self, place: Array) -> dict[End, float]:
        """How far a cycle is from each of the simpler things with which it may merge."""
        loop = self.loop(place)
        if not self.may_halve(loop):
            return {}
        return {End.DOUBLING: self.root_mean_square(loop, loop.change_after(0.5))}

    def may_halve(self, loop: Loop) -> bool:
        return round(loop.period / self.family.steps_of_forcing) % 2 == 0

    def root_mean_square(self, loop: Loop, offsets: Array) -> float:
        """Over a loop, in units of the scales."""
        return math.sqrt(loop.weights @ ((offsets / self.state_scales) ** 2).sum(axis=1))

    def longest_step(self, point: Point) -> float:
        """A step through a merger would come back along the same cycles."""
        here = self.differences(point.place)
        ahead = self.differences(point.place + _PROBE * point.tangent)
        steps = [_PROBE * here[end] / (here[end] - ahead[end]) for end in here if ahead[end] < here[end]]
        return _APPROACH * min(steps, default=np.inf)

    def ending(self, points: list[Point]) -> End | None:
        for end, size in self.differences(points[-1].place).items():
            self._largest = self._largest | {end: max(size, self._largest.get(end, 0))}
            if size < _MERGED * self._largest[end]:
                return end
        return End.HOMOCLINIC if self._slows_down(points) else None

    def _slows_down(self, points: list[Point]) -> bool:
        last, period = points[-1], 2 * self.family.size  # the index of its logarithm in an outline
        for earlier in reversed(points):
            if np.abs(earlier.values - last.values) > _STILL_PARAMETER * self.family.widths:
                return False
            if earlier.outline[period] < last.outline[period] - _SLOWER:
                extents = [np.ptp(point.curve.states(point.place), axis=0) for point in (earlier, last)]
                return bool((np.abs(extents[1] - extents[0]) < _STILL_SHAPE * self.state_scales).all())
        return False


class MapCycleCurve(CycleCurve):
    """Each state is the image of the one before it, so that no error grows over more than one step."""

    noise = 1e-11

    def residual(self, place: Array) -> Array:
        loop = self.loop(place)
        images = self.family.function(
            *self.family.arguments(loop.starts, self.values(place), loop.edges[:-1])
        )
        return (loop.states - images).ravel()

    def pieces(self, place: Array) -> Pieces:
        loop, family = self.loop(place), self.family
        slopes = family.function.jacobian(*family.arguments(loop.starts, self.values(place), loop.edges[:-1]))
        responses = slopes * np.concatenate([self.state_scales, family.widths]) / self.state_scales[:, None]
        return Pieces(responses, None, 1 + np.abs(responses).sum(axis=2))
