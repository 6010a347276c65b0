"""The defining system of a branch of equilibria. A place is the state, and then the parameter."""

import numpy as np
from scipy.linalg.lapack import dgeev

from dynopt.analysis.invariant.curves.curve import STATE_WEIGHT, DenseCurve, DenseLinearized, Point, Tests
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.spectral_tests import spectral_kind, spectral_tests
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.numerics.scales import EPSILON

_EIGENVALUE_ERROR = 64 * EPSILON  # as a share of the size of the balanced Jacobian
_ASIDE = 1e-4  # the length of a step off a start that is singular
_NO_DIRECTION = "at is a kink or an edge of the domain, where the branch has no direction."


class EquilibriumCurve(DenseCurve):
    subject = "equilibria"

    def __init__(self, family: Family, state_scales: Array) -> None:
        super().__init__(family, state_scales)
        self.set_lengths()

    def set_lengths(self) -> None:
        self.scales = np.concatenate([self.state_scales, self.family.widths])
        self.units = np.concatenate([self.state_scales / STATE_WEIGHT, self.family.widths])

    def residual(self, place: Array) -> Array:
        motion: Array = self.family.motion(place[None])[0]
        return motion

    def jacobian(self, place: Array) -> Array:
        slopes: Array = self.family.slopes(place[None])[0]
        return slopes

    def tests(self, place: Array, linear: DenseLinearized) -> Tests:
        return equilibrium_tests(linear.matrix[:-1, :-1], self.family.continuous)

    def kind(self, index: int | None, point: Point, ends: tuple[Point, Point]) -> str | None:
        kind = spectral_kind(index, point, ends, self.family.continuous, "hopf")
        # A gain or a step of 0 makes every state an equilibrium. A range may well end there.
        on_edge = np.abs(self.bounds - point.place[-1]).min() <= self.cubic_tolerance * self.family.widths[0]
        return None if on_edge and kind in ("fold", "branch point") else kind


def equilibrium_tests(square: Array, continuous: bool) -> Tests:
    """From the Jacobian of a flow's rate, or of a map's displacement."""
    real, imaginary, *_ = dgeev(square, compute_vl=False, compute_vr=False)
    eigenvalues = real + 1j * imaginary
    # No choice of units changes the eigenvalues, or the products of opposite entries.
    size = max(np.abs(eigenvalues).max(), np.sqrt(np.abs(square * square.T).max()))
    if continuous:
        return spectral_tests(eigenvalues, True, _EIGENVALUE_ERROR * size)
    return spectral_tests(eigenvalues + 1, False, _EIGENVALUE_ERROR * (size + 1))


@np.errstate(all="ignore")
def first_equilibrium(family: Family, place: Array) -> Point:
    """The point from which to follow the branch through an equilibrium: itself, unless it is singular."""
    curve = EquilibriumCurve(family, family.scales(place))
    directions = curve.directions(place)
    if not len(directions):
        raise InputError(_NO_DIRECTION)
    start = curve.point(place, directions[0]) if len(directions) == 1 else None
    if start and _beside(curve, place, start.tangent):
        return start
    # At a branch point there is a plane of directions. The one that is nearest to the parameter's is taken.
    for heading in (directions[:, -1] @ directions, curve.along_parameter, *directions):
        has_slope = heading.any() and curve.point(place, heading)
        if has_slope and (beside := _beside(curve, place, heading / curve.length(heading))):
            return beside
    if len(directions) > 1:
        raise InputError("at lies on a continuum of equilibria, so there is no one branch to follow.")
    if start is None:
        raise InputError(_NO_DIRECTION)
    return start


def _beside(curve: EquilibriumCurve, start: Array, heading: Array) -> Point | None:
    """A regular point of a branch that leaves the start in about that direction, or the opposite one."""
    low, high = curve.bounds[0]
    for side in (_ASIDE, -_ASIDE):
        guess = start + side * heading
        point = curve.corrected(guess, heading)
        if point is None or curve.length(point.place - guess) > _ASIDE or not low <= point.place[-1] <= high:
            continue
        if len(curve.directions(point.place)) == 1:
            return point
    return None
