"""The defining systems of folds, period doublings and Hopf points of equilibria, in two parameters.

A place is the state, a critical vector v, for a Hopf point a number κ, and then the two parameters. See
Kuznetsov, "Elements of Applied Bifurcation Theory", chapter 10.
"""

from abc import abstractmethod
from dataclasses import replace
from typing import Self

import numpy as np

from dynopt.analysis.invariant.curves.curve import (
    STATE_WEIGHT,
    DenseCurve,
    DenseLinearized,
    End,
    Point,
    Tests,
)
from dynopt.analysis.invariant.curves.detection import Crossing
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.follower import Branch, Budget, follow_both_ways
from dynopt.analysis.invariant.equilibria.criticality import lyapunov_terms
from dynopt.analysis.invariant.equilibria.equilibrium_curve import equilibrium_tests
from dynopt.core.checks import Array
from dynopt.core.errors import InputError

_NOISE = 1e-9  # of the tests, which have no units and are of the order of 1
_VECTOR_UNIT = 1e3  # scales: the critical vector is a tool, and its changes add nothing to a step's length
_ZERO = 1e-3  # a bounded test that is larger where it changes its sign has passed a pole, and no zero
_NEAR = 1e-2  # how far a given bifurcation may lie from its curve


class CriticalCurve(DenseCurve):
    """The equations are: the state is at rest, `operator` takes v to zero, and `frame` @ v is (1, 0, ...).

    Attributes:
        frame: rows that single out one of the critical vectors. They are chosen anew for each step.
    """

    frame: Array
    finest = 1e-5

    def __init__(self, family: Family, state_scales: Array) -> None:
        super().__init__(family, state_scales)
        self.set_lengths()

    def set_lengths(self) -> None:
        scales, widths = self.state_scales, self.family.widths
        self.scales = np.concatenate([scales, scales, widths])
        self.units = np.concatenate([scales / STATE_WEIGHT, scales * _VECTOR_UNIT, widths])

    @abstractmethod
    def operator(self, square: Array, place: Array) -> Array:
        """The matrix that is singular on this curve, from the Jacobian of the motion."""

    @abstractmethod
    def operator_slopes(self, square: Array, place: Array) -> Array:
        """The derivatives of its product with v by the state, by any κ, and by the parameters."""

    @abstractmethod
    def framed(self, place: Array) -> tuple[Self, Array]:
        """A copy with the frame that suits this place, and the place with the v that goes with it."""

    def equilibrium(self, place: Array) -> Array:
        """The state and the parameters."""
        return np.concatenate([place[: self.family.size], place[-2:]])

    def vector(self, place: Array) -> Array:
        return place[self.family.size : 2 * self.family.size]

    def square(self, place: Array) -> Array:
        return self.family.slopes(self.equilibrium(place)[None])[0, :, : self.family.size]

    def residual(self, place: Array) -> Array:
        motion, vector = self.family.motion(self.equilibrium(place)[None])[0], self.vector(place)
        conditions = self.frame @ vector
        conditions[0] -= 1
        return np.concatenate([motion, self.operator(self.square(place), place) @ vector, conditions])

    def jacobian(self, place: Array) -> Array:
        size = self.family.size
        slopes = self.family.slopes(self.equilibrium(place)[None])[0]
        square, matrix = slopes[:, :size], np.zeros((len(place) - 1, len(place)))
        matrix[:size, :size], matrix[:size, -2:] = square, slopes[:, size:]
        bending = self.operator_slopes(square, place)
        matrix[size : 2 * size] = np.hstack(
            [bending[:, :size], self.operator(square, place), bending[:, size:]]
        )
        matrix[2 * size :, size : 2 * size] = self.frame
        return matrix

    def adapted(self, point: Point) -> Point:
        curve, place = self.widened(point.place).framed(point.place)
        return curve.point(place, point.tangent) or point

    def balanced(self, matrix: Array) -> Array:
        """A matrix that acts on states, in units of their scales."""
        balanced: Array = matrix * self.state_scales / self.state_scales[:, None]
        return balanced

    def _tests(self, square: Array, values: list[float]) -> Tests:
        return Tests(equilibrium_tests(square, self.family.continuous).eigenvalues, np.array(values), _NOISE)


class FoldCurve(CriticalCurve):
    """A real eigenvalue is 0, or a multiplier is 1. The tests use its left eigenvector w.

    At a cusp the quadratic term w·B(v, v) vanishes. At a Bogdanov-Takens point the eigenvalue is double, and
    then w·v = 0.
    """

    subject = "fold"
    _left: Array | None = None

    def operator(self, square: Array, place: Array) -> Array:
        return square

    def operator_slopes(self, square: Array, place: Array) -> Array:
        return self.family.second(self.equilibrium(place), self.vector(place))

    def framed(self, place: Array) -> tuple[Self, Array]:
        size, other, place = self.family.size, self.copy(), place.copy()
        lefts, _, rights = np.linalg.svd(self.balanced(self.operator(self.square(place), place)))
        left, right = lefts[:, -1], rights[-1]
        if self._left is not None:  # the tests keep their signs from one step to the next
            left = left * np.copysign(1, left @ self._left)
            right = right * np.copysign(1, right @ (self.vector(place) / self.state_scales))
        other._left, other.frame = left, (right / self.state_scales)[None]
        place[size : 2 * size] = right * self.state_scales
        return other, place

    def tests(self, place: Array, linear: DenseLinearized) -> Tests:
        size, scales = self.family.size, self.state_scales
        square, vector = linear.matrix[:size, :size], self.vector(place)
        left = np.linalg.svd(self.balanced(square))[0][:, -1]
        left = left * np.copysign(1, left @ self._left) / scales
        quadratic = left @ linear.matrix[size : 2 * size, :size] @ vector
        forcing = np.abs(left @ linear.matrix[:size, -2:]) @ self.family.widths
        return self._tests(square, [quadratic / (forcing + abs(quadratic)), left @ vector])

    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        return None if index is None else ("cusp", "bogdanov-takens")[index]


class DoublingCurve(FoldCurve):
    """A multiplier of a map is −1."""

    subject = "period doubling"

    def operator(self, square: Array, place: Array) -> Array:
        return square + 2 * np.eye(len(square))

    def tests(self, place: Array, linear: DenseLinearized) -> Tests:
        return self._tests(linear.matrix[: self.family.size, : self.family.size], [])

    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        return None


class HopfCurve(CriticalCurve):
    """A flow has (J² + κ)v = 0 with κ = ω², and a map (J² − 2κJ + 1)v = 0 with κ = cos θ.

    These stay regular where the pair turns real, at the end of κ's range. The test is the first Lyapunov
    coefficient, which vanishes at a generalized Hopf point.
    """

    subject = "hopf"

    def __init__(self, family: Family, state_scales: Array, kappa: float) -> None:
        self._kappa_scale = kappa if family.continuous else 1.0
        super().__init__(family, state_scales)
        self.bounds = np.vstack([(0, np.inf) if family.continuous else (-1, 1), family.bounds])

    def set_lengths(self) -> None:
        super().set_lengths()
        self.scales = np.insert(self.scales, -2, self._kappa_scale)
        self.units = np.insert(self.units, -2, self._kappa_scale / STATE_WEIGHT)

    def eigenvalue(self, place: Array) -> complex:
        kappa = complex(place[-3])
        return 1j * kappa**0.5 if self.family.continuous else kappa + 1j * (1 - kappa**2) ** 0.5

    def operator(self, square: Array, place: Array) -> Array:
        linear, constant = self._coefficients(place)
        operator: Array = square @ square + linear * square + constant * np.eye(len(square))
        return operator

    def operator_slopes(self, square: Array, place: Array) -> Array:
        equilibrium, vector = self.equilibrium(place), self.vector(place)
        image, inner = square @ vector, self.family.second(equilibrium, vector)
        outer, linear = self.family.second(equilibrium, image), self._coefficients(place)[0]
        slopes = outer + square @ inner + linear * inner
        return np.insert(slopes, -2, vector if self.family.continuous else -2 * (image + vector), axis=1)

    def _coefficients(self, place: Array) -> tuple[float, float]:
        """Those of A and 1 in the operator, where A is J for a flow and J − 1 for a map."""
        kappa = place[-3]
        return (0.0, kappa) if self.family.continuous else (2 - 2 * kappa, 2 - 2 * kappa)

    def framed(self, place: Array) -> tuple[Self, Array]:
        size, other, place = self.family.size, self.copy(), place.copy()
        square = self.square(place)
        plane = np.linalg.svd(self.balanced(self.operator(square, place)))[2][-2:]
        # The equations are regular if J turns v off its own line, so v is the vector that it turns most.
        turning = np.array([[0, 1], [-1, 0]]) @ plane @ self.balanced(square) @ plane.T
        amounts, axes = np.linalg.eigh(turning + turning.T)
        frame = axes.T[np.argsort(-np.abs(amounts))] @ plane
        other.frame = frame / self.state_scales
        other._kappa_scale = max(self._kappa_scale, place[-3])
        other.set_lengths()
        place[size : 2 * size] = frame[0] * self.state_scales
        return other, place

    def tests(self, place: Array, linear: DenseLinearized) -> Tests:
        coefficient = np.nan
        if self.bounds[0, 0] < place[-3] < self.bounds[0, 1]:
            equilibrium, eigenvalue = self.equilibrium(place), self.eigenvalue(place)
            total = lyapunov_terms(self.family, equilibrium, eigenvalue, self.state_scales).sum()
            coefficient = total / (1 + abs(total))  # bounded, since it has poles
        return self._tests(linear.matrix[: self.family.size, : self.family.size], [coefficient])

    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        return "generalized hopf" if index is not None and abs(point.tests.values[0]) < _ZERO else None

    def ending(self, points: list[Point]) -> End | None:
        return End.RESONANCE if points[-1].place[-3] in self.bounds[0] else None


@np.errstate(all="ignore")
def follow_bifurcation(
    family: Family, kind: str, place: Array, eigenvalue: complex, budget: Budget
) -> Branch:
    """The curve of a bifurcation of the equilibrium at `place`, which holds the state and two parameters."""
    scales, size = family.scales(place), family.size
    curve: CriticalCurve
    if kind == "hopf":
        kappa = eigenvalue.imag**2 if family.continuous else eigenvalue.real
        curve, extras = HopfCurve(family, scales, kappa), [*scales, kappa]
    else:
        curve, extras = (FoldCurve if kind == "fold" else DoublingCurve)(family, scales), [*scales]
    curve, place = curve.framed(np.insert(place, size, extras))
    directions = curve.directions(place)
    start = curve.corrected(place, directions[0]) if len(directions) else None
    if start is None or curve.length(start.place - place) > _NEAR:
        raise InputError(
            f"at is no {kind} point of {family.system.name} with the parameters {family.system.params}.",
            advice="Pass the system and the params with which it was found.",
        )
    if len(directions) > 1:
        raise InputError(f"at is a degenerate {kind} point, through which no one curve passes.")
    start.place[-2:] = np.clip(start.place[-2:], *family.bounds.T)
    branch = follow_both_ways(start, budget)
    first, last = (_double_zero(branch.points[index]) for index in (0, -1))
    return replace(branch, crossings=[*first, *branch.crossings, *last])


def _double_zero(point: Point) -> list[Crossing]:
    """The Bogdanov-Takens point, if a curve of Hopf points ends on one."""
    curve = point.curve
    if isinstance(curve, HopfCurve) and point.place[-3] == (0 if curve.family.continuous else 1):
        return [Crossing("bogdanov-takens", point)]
    return []
