"""First points on the curves that leave a bifurcation or an orbit, and on those with which a curve merges."""

import math

import numpy as np

from dynopt.analysis.invariant.curves.curve import Curve, End, Point
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.spectral_tests import FOLD, critical
from dynopt.analysis.invariant.cycles.collocation import cycle_curve
from dynopt.analysis.invariant.cycles.cycle_curve import CycleCurve
from dynopt.analysis.invariant.cycles.loops import FEWEST_PIECES, Loop
from dynopt.analysis.invariant.cycles.refinement import cycle_scales
from dynopt.analysis.invariant.equilibria.criticality import eigenvectors
from dynopt.analysis.invariant.equilibria.equilibrium_curve import EquilibriumCurve
from dynopt.core.checks import Array
from dynopt.core.errors import InputError

# The lengths of a first step off a bifurcation, of which the longest is taken that passes no other one.
_FIRST_STEPS = 2e-3 / 4.0 ** np.arange(8)
_STILL_CRITICAL = 5e-3  # a new cycle whose test for a fold is this small has passed nothing on its way
_SHORT_WAY = 3.0  # first steps: a correction that is longer has found some other curve
_CLEAR_PROJECTION = 0.1  # of a random vector's: a shorter one may have missed the null space
_ASIDE = 1e-6  # how far from a branch point the Jacobian is inverted, to bring out its null vector


@np.errstate(all="ignore")
def first_cycle(family: Family, loop: Loop) -> Point:
    """The point from which to follow the family of a cycle at the system's own parameter."""
    values = family.values
    curve, place = cycle_curve(family, cycle_scales(family, loop, values), loop, values)
    across = curve.along_parameter
    start = curve.point(place, across)
    if start is not None and abs(start.tests.values[FOLD]) > start.tests.noise:
        return start
    # At a fold the tangent is still right. At a branch point, any that was found leads to one of the curves.
    for heading in (across, *(() if start is None else (start.tangent,))):
        for side in (1, -1):
            beside = _stepped_off(curve, place, side * heading / curve.length(heading))
            if beside is not None and abs(beside.tests.values[FOLD]) > beside.tests.noise:
                return beside
    raise InputError("at lies on a continuum of periodic orbits, so there is no one branch to follow.")


@np.errstate(all="ignore")
def from_hopf(point: Point) -> Point | None:
    """A small cycle beside a flow's Hopf point, headed away from it."""
    family, scales = point.curve.family, point.curve.state_scales
    eigenvalue = critical(point.tests, True)
    square = family.slopes(point.place[None])[0, :, : family.size]
    mode = eigenvectors(square, eigenvalue, scales)[0]
    edges = np.linspace(0, 2 * math.pi / eigenvalue.imag, FEWEST_PIECES + 1)
    swing = Loop.through(lambda t: np.outer(np.exp(1j * eigenvalue.imag * t), mode).real, edges)

    def loop_with(amplitude: float) -> Loop:
        return Loop(swing.durations, point.place[: family.size] + amplitude * swing.stages)

    curve, small = cycle_curve(family, scales, loop_with(_FIRST_STEPS[0]), point.values)
    origin = curve.place_of(loop_with(0), point.values)
    return _stepped_off(curve, origin, (small - origin) / curve.length(small - origin))


@np.errstate(all="ignore")
def from_doubling(point: Point) -> Point | None:
    """A cycle of twice the period, headed away from the period doubling."""
    family, ahead = point.curve.family, point.place + _ASIDE * point.tangent
    loop = loop_at(point.curve, point.place).twice()
    curve, origin = cycle_curve(family, point.curve.state_scales, loop, point.values)
    # Twice round, the cycle has a branch point here.
    tangent = curve.place_of(loop_at(point.curve, ahead).twice(), ahead[-1:]) - origin
    return _stepped_off(curve, origin, _crossing_direction(curve, origin, tangent / curve.length(tangent)))


@np.errstate(all="ignore")
def from_branch_point(point: Point) -> list[Point | None]:
    """A point on each side, on the curve that crosses, headed away."""
    heading = _crossing_direction(point.curve, point.place, point.tangent)
    return [_stepped_off(point.curve, point.place, side * heading) for side in (1, -1)]


@np.errstate(all="ignore")
def merged_with(point: Point, end: End) -> Point | None:
    """A point of the equilibria, or of the cycles of half the period, that a family ends on."""
    family, scales = point.curve.family, point.curve.state_scales
    loop = loop_at(point.curve, point.place)
    curve: Curve
    if end is End.HOPF or (not family.continuous and family.system.core.autonomous and loop.period == 2):
        place = np.concatenate([loop.weights @ loop.states, point.values])
        curve = EquilibriumCurve(family, np.maximum(scales, family.scales(place)))
    else:
        curve, place = cycle_curve(family, scales, loop.part(2), point.values)
    return curve.corrected(place, curve.along_parameter)


def loop_at(curve: Curve, place: Array) -> Loop:
    """A map's fixed point is a cycle too."""
    return curve.loop(place) if isinstance(curve, CycleCurve) else Loop.of_steps(curve.states(place))


def _crossing_direction(curve: Curve, place: Array, tangent: Array) -> Array:
    """The other direction in which a branch point's equations do not change, by inverse iteration."""
    linear = curve.linearized(place + _ASIDE * tangent, curve.normal(tangent))
    right = np.random.default_rng(0).standard_normal(len(place)) * linear.row_sizes
    right[0, -1] = 0
    null: Array = linear.solve(right)[0]
    if isinstance(curve, EquilibriumCurve):
        # With several such directions, a symmetry's branches lie along the axes' projections on them.
        axis = np.eye(len(place))[[np.argmax(np.abs(null / curve.scales)[:-1])]]
        projection = linear.solve(axis * linear.row_sizes)[0]
        if curve.length(projection) > _CLEAR_PROJECTION * curve.length(null):
            null = projection
    return null / curve.length(null)


def _stepped_off(curve: Curve, origin: Array, heading: Array) -> Point | None:
    low, high = curve.bounds[0]
    for length in _FIRST_STEPS:
        point = curve.corrected(origin + length * heading, heading)
        if point is None or not low <= point.place[-1] <= high:
            continue
        if curve.length(point.place - origin) > _SHORT_WAY * _FIRST_STEPS[0]:
            continue
        if not isinstance(curve, CycleCurve) or abs(point.tests.values[FOLD]) < _STILL_CRITICAL:
            return point
    return None
