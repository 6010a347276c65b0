"""A curve as the solutions of a defining system: equations with one unknown more than their number.

Equilibria, cycles, folds and Hopf points each have their defining system. `follower` steps along any of them,
and `detection` finds the bifurcations within a step.
"""

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg.lapack import dgetrf, dgetrs

from dynopt.analysis.invariant.curves.family import Family, equilibrated
from dynopt.core.checks import Array
from dynopt.numerics.linear import Factors, Solver
from dynopt.numerics.newton import newton
from dynopt.numerics.spectrum import Complex

# A state's scale counts as this share of a parameter's range. A step of 1% of the range may then move a
# state by 5% of its scale, and a branch that runs off to infinity does so in a few hundred steps.
STATE_WEIGHT = 0.2
_PLAIN_STEPS = 6  # a corrector that needs more was given too long a step, or meets rounding or a singularity
_WITHIN_REACH = 1e-4  # of the scales: after a correction this small, it is one of the latter
_SINGULAR = 1e-12  # of the largest singular value: what is below it is rounding error


class End(Enum):
    """Why a curve goes no further, as the rest of a sentence about it."""

    RANGE = "reaches the end of the range"
    CLOSED = "is a closed loop"
    INFINITY = "runs off to infinity"
    STUCK = "stops at a singularity, a jump or the edge of the domain"
    MAX_STEPS = "goes on beyond max_steps"
    TIME_LIMIT = "goes on beyond time_limit"
    BRANCH_POINT = "ends at a branch point"
    HOPF = "shrinks to a Hopf point"
    DOUBLING = "meets the cycles of half its period"
    HOMOCLINIC = "has a period that grows without bound, as near a homoclinic orbit"
    UNRESOLVED = "has cycles that no mesh within the limit resolves"
    RESONANCE = "ends where its pair of eigenvalues turns real"


class Linearized(Solver):
    """The Jacobian of a defining system at one place, factored, with a border as its last row."""

    @abstractmethod
    def determinant(self) -> tuple[float, float]:
        """Its sign, and the logarithm of its size."""


class Tests(NamedTuple):
    """Continuous functions along a curve, one of which changes its sign at each bifurcation.

    Attributes:
        eigenvalues: those of the equilibrium, or the multipliers of the cycle, the leading one first.
        noise: the error of the values.
        thresholds: a value counts as positive when it is above its threshold.
        growth: of a cycle, the largest Floquet exponent. Its multiplier may be too small for a double.
    """

    eigenvalues: Complex
    values: Array
    noise: float
    thresholds: Array | float = 0.0
    growth: float = np.nan


@dataclass(frozen=True, eq=False)
class Point:
    """A place on a curve.

    Attributes:
        tangent: the direction there, with the length 1.
        orientation: the `determinant` of the bordered Jacobian. Its sign changes where two curves cross.
    """

    curve: "Curve"
    place: Array
    tangent: Array
    orientation: tuple[float, float]
    tests: Tests

    @property
    def values(self) -> Array:
        """The free parameters."""
        return self.place[len(self.place) - len(self.curve.family.names) :]

    @cached_property
    def outline(self) -> Array:
        return self.curve.outline(self.place)

    def turned(self) -> "Point":
        sign, logarithm = self.orientation
        return replace(self, tangent=-self.tangent, orientation=(-sign, logarithm))

    def on(self, curve: "Curve") -> "Point":
        """The same point of a curve that differs only in its lengths."""
        return replace(self, curve=curve, tangent=self.tangent / curve.length(self.tangent))


class Curve(ABC):
    """A defining system. Its unknowns form a *place*, which ends with the free parameters.

    Attributes:
        subject: what its points are, such as "equilibria".
        bounds: the ranges of the last unknowns.
        state_scales: a length for each state: its own scale, or its extent along the curve if that is more.
        scales: a length for each unknown, against which its error is judged.
        units: what counts as 1 for each unknown in the length of a step.
        tolerance: the last correction to a place, as a share of the scales. The error is about its square.
        cubic_tolerance: how well a cubic must follow the curve, for a bifurcation to be located on it.
        finest: the length below which the tests are taken to hide nothing.
    """

    subject: str
    state_scales: Array
    scales: Array
    units: Array
    tolerance = 1e-9
    cubic_tolerance = 1e-11
    finest = 1e-7

    def __init__(self, family: Family, state_scales: Array) -> None:
        self.family = family
        self.bounds = family.bounds
        self.state_scales = state_scales
        self._lowest = np.full(family.size, np.inf)
        self._highest = np.full(family.size, -np.inf)

    @abstractmethod
    def residual(self, place: Array) -> Array:
        """The equations' values, which are NaN outside their domain."""

    @abstractmethod
    def linearized(self, place: Array, border: Array) -> Linearized:
        """The Jacobian of `residual`, with `border` as one more row."""

    @abstractmethod
    def tests(self, place: Array, linear: Any) -> Tests:
        """The tests at a place, given what `linearized` gave there."""

    @abstractmethod
    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        """The bifurcation, if any, at a zero between `ends` of that test, or of the orientation for None."""

    @abstractmethod
    def set_lengths(self) -> None:
        """Set `scales` and `units` from `state_scales`."""

    def states(self, place: Array) -> Array:
        """The states that a place holds, a row for each."""
        return place[None, : self.family.size]

    def outline(self, place: Array) -> Array:
        """Numbers that tell this place from others, whatever its mesh or phase.

        They are the mean of each state, its standard deviation, the logarithm of the period, and the
        parameters. An equilibrium has zeros for the deviations and the period.
        """
        size, count = self.family.size, len(self.family.names)
        return np.concatenate([place[:size], np.zeros(size + 1), place[len(place) - count :]])

    @property
    def outline_units(self) -> Array:
        """What counts as 1 for each number of `outline`."""
        own = np.concatenate([self.state_scales, self.state_scales, [1]]) / STATE_WEIGHT
        return np.concatenate([own, self.family.widths])

    def adapted(self, point: Point) -> Point:
        """The same point, in the form that suits a step from it."""
        return point.on(self.widened(point.place))

    def longest_step(self, point: Point) -> float:
        """A limit on the next step that is particular to this kind of curve."""
        return np.inf

    def ending(self, points: list[Point]) -> End | None:
        """An end at the last of these points that is particular to this kind of curve."""
        return None

    def copy(self) -> Self:
        return copy.copy(self)

    def widened(self, place: Array) -> Self:
        """A copy whose scales cover the states of this place too."""
        other, states = self.copy(), self.states(place)
        other._lowest = np.minimum(self._lowest, states.min(axis=0))
        other._highest = np.maximum(self._highest, states.max(axis=0))
        other.state_scales = np.maximum(self.state_scales, other._highest - other._lowest)
        other.set_lengths()
        return other

    def length(self, move: Array) -> float:
        scaled = move / self.units
        return float(np.sqrt(scaled @ scaled))

    @property
    def along_parameter(self) -> Array:
        """The direction in which the last parameter alone changes."""
        return np.eye(1, len(self.units), len(self.units) - 1).ravel()

    def normal(self, heading: Array) -> Array:
        """The linear form that gives the length of a move along `heading`."""
        normal: Array = heading / self.units**2 / self.length(heading)
        return normal

    def corrected(self, guess: Array, heading: Array, normal: Array | None = None) -> Point | None:
        """The point of the curve in the plane through `guess` that is square to `heading`, or to `normal`."""
        border = self.normal(heading) if normal is None else normal

        def residual(place: Array) -> Array:
            return np.concatenate([self.residual(place), [0.0]])  # each correction stays in the plane

        def jacobian(place: Array) -> Linearized:
            return self.linearized(place, border)

        # Nearly every guess needs one or two full steps. They are taken here, since the bookkeeping of
        # `newton` would double the time of a branch, and the last Jacobian gives the tangent too.
        place, last = guess, np.inf
        for _ in range(_PLAIN_STEPS):
            values, linear = residual(place), jacobian(place)
            correction = linear.solve(-values[None])[0]
            size = np.abs(correction / self.scales).max()
            if size <= self.tolerance and (np.abs(values) <= self.tolerance * linear.row_sizes).all():
                place = place + correction
                return self._point(place, linear) if normal is None else self.point(place, heading)
            if not size < last / 2:
                break
            place, last = place + correction, size
        if not size <= _WITHIN_REACH:
            return None
        root = newton(residual, jacobian, place, self.scales, tolerance=self.tolerance, damped=False)
        return self.point(root.x, heading) if root.converged else None

    def point(self, place: Array, heading: Array) -> Point | None:
        """A place on the curve, with the tangent on the side of `heading`. None where it has no slope."""
        return self._point(place, self.linearized(place, self.normal(heading)))

    def _point(self, place: Array, linear: Linearized) -> Point | None:
        along_border = np.zeros((1, len(place)))
        along_border[0, -1] = 1
        tangent = linear.solve(along_border)[0]
        length = self.length(tangent)
        if not 0 < length < np.inf:
            return None
        tests = self.tests(place, linear)
        return Point(self, place, tangent / length, linear.determinant(), tests)


class DenseLinearized(Linearized):
    """A Jacobian that is held whole, as `matrix`. One LU decomposition gives solutions and determinant."""

    def __init__(self, matrix: Array, scales: Array) -> None:
        self.matrix = matrix
        self._scales = scales
        scaled = matrix * scales
        self.row_sizes = np.abs(scaled).sum(axis=1)[None]
        self._lu, self._pivots, _ = dgetrf(scaled / self.row_sizes.T)
        self._is_regular = np.abs(self._lu.diagonal()).min() > _SINGULAR

    def solve(self, right: Array, which: Any = slice(None)) -> Array:
        if not self._is_regular:
            return Factors(self.matrix[None], self._scales[None]).solve(right)
        solved: Array = dgetrs(self._lu, self._pivots, (right / self.row_sizes)[0])[0]
        return (self._scales * solved)[None]

    def determinant(self) -> tuple[float, float]:
        diagonal = self._lu.diagonal() * self.row_sizes[0]
        logarithm = float(np.log(np.abs(diagonal)).sum())
        if not np.isfinite(logarithm):
            return 0.0, -np.inf
        flips = np.count_nonzero((diagonal < 0) != (self._pivots != np.arange(len(diagonal))))
        return (-1.0) ** flips, logarithm


class DenseCurve(Curve):
    """A curve with so few unknowns that its Jacobian is held whole."""

    @abstractmethod
    def jacobian(self, place: Array) -> Array:
        """That of `residual`."""

    def linearized(self, place: Array, border: Array) -> DenseLinearized:
        return DenseLinearized(np.concatenate([self.jacobian(place), border[None]]), self.scales)

    def directions(self, place: Array) -> Array:
        """Rows that span the tangents at a place: one, more at a branch point, and none at a kink."""
        scaled = self.jacobian(place) * self.units
        if not np.isfinite(scaled).all():
            return np.empty((0, len(place)))
        _, sizes, vectors = np.linalg.svd(equilibrated(scaled))
        null: Array = vectors[np.append(sizes, 0) <= _SINGULAR * sizes[0]] * self.units
        return null


def between(first: Point, second: Point, share: float) -> tuple[Array, Array]:
    """A place and a direction on the cubic that joins two points of one curve."""
    chord = second.place - first.place
    length = first.curve.length(chord)
    early = length * first.tangent - chord
    late = length * second.tangent - chord
    bend = (1 - share) * early - share * late
    place = first.place + (share * chord + share * (1 - share) * bend)
    return place, chord + (1 - 2 * share) * bend - share * (1 - share) * (early + late)


def separation(first: Point, second: Point) -> float:
    """The distance between the outlines of two points, which may lie on different curves."""
    gap = first.outline - second.outline
    return float(np.linalg.norm(gap / np.maximum(first.curve.outline_units, second.curve.outline_units)))
