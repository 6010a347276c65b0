"""The highest level below which a polynomial V is proved to be a Lyapunov function on a box, the domain.

The domain is cut into boxes. On each, V is above the level; or the box lies in the contracting ellipsoid; or
V decreases there and no run leaves the domain from it. A run that starts at or below the level then stays
there, and V falls at a least rate until the run is in the ellipsoid. This covers every component of the
sublevel set in the domain. The lowest boxes come first, so the work may stop at any time with a true level.

Call these with NumPy's floating-point warnings switched off.
"""

import time

import numpy as np

from dynopt.analysis.certificates.regions.ellipsoid import Ellipsoid
from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.analysis.certificates.regions.polynomials import Monomials, Polynomial
from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval.planes import Planes
from dynopt.formula.interval_arithmetic import EPSILON, Mask
from dynopt.numerics.contraction import middle_and_radius

_BACK_OFF = 0.998  # of the level at a counterexample. The last thousandths would cost the most boxes.
_NARROWEST = 2.0**-14  # of the ellipsoid's extents: a box this small that fails is a counterexample
_TAKEN = 0.25  # the share of the waiting boxes that one round takes, so that sorting them costs little


class Proof:
    """The search for a level of at most `level`. It can be taken up again, with more boxes to spend."""

    def __init__(
        self, motion: ScaledMotion, ellipsoid: Ellipsoid, domain: Array, function: Polynomial, level: float
    ) -> None:
        self.function = function
        self.examined = 0
        self._motion, self._ellipsoid, self._domain = motion, ellipsoid, domain[:, :, None]
        self._target = level * _BACK_OFF
        self._boxes, self._floors = self._domain, np.array([-np.inf])

    @property
    def level(self) -> float:
        """What is proved so far."""
        return float(np.nextafter(self._floors.min(initial=self._target), -np.inf))

    @property
    def finished(self) -> bool:
        return not len(self._floors) or self._target <= 0

    def advance(self, boxes: float, deadline: float) -> None:
        """Go on until this many boxes have been examined in all, or `time.monotonic` is at the deadline."""
        batch = self.function.batch
        while not self.finished and self.examined < boxes and time.monotonic() < deadline:
            order = np.argsort(self._floors, kind="stable")
            count = min(len(order), batch * max(1, int(_TAKEN * len(order) / batch)))
            done, parts = 0, []
            while done < count and time.monotonic() < deadline:
                taken = order[done : done + batch]
                parts.append(self._halves_left(self._boxes[:, :, taken], self._floors[taken]))
                done += len(taken)
            parts.append((self._boxes[:, :, order[done:]], self._floors[order[done:]]))
            waiting, floors = (np.concatenate(arrays, axis=-1) for arrays in zip(*parts, strict=True))
            below = floors <= self._target
            self._boxes, self._floors = waiting[:, :, below], floors[below]
            self.examined += done

    def _halves_left(self, boxes: Array, floors: Array) -> tuple[Array, Array]:
        """The halves of those boxes that are not settled, and lower bounds on V there."""
        centres, radii = middle_and_radius(boxes)
        powers = self.function.terms(radii)
        here = self.function.expanded(centres) * powers
        lowest = -_highest(self.function.terms, -here) - self.function.rounding(np.abs(centres) + radii)
        floors = np.fmax(floors, lowest)
        kept = (floors <= self._target) & ~self._ellipsoid.holds(centres, radii)
        if kept.any():
            planes = self._motion.planes(boxes[:, :, kept], centres[:, kept], radii[:, kept])
            columns = (array[:, kept] for array in (centres, radii, here, powers))
            decreases = _change(self.function, self._motion, planes, *columns) < 0
            kept[kept] = ~(decreases & self._stays(boxes[:, :, kept], planes))
        boxes, floors, centres, radii = boxes[:, :, kept], floors[kept], centres[:, kept], radii[:, kept]
        if not kept.any():
            return boxes, floors

        # No level at or above a counterexample can be proved, so the target falls to below the lowest one.
        failing = _fails_at(self.function, self._motion, self._domain[:, :, 0], centres)
        failing &= ~self._ellipsoid.contains(centres)
        tiny = (radii < _NARROWEST * self._ellipsoid.extents[:, None]).all(axis=0)
        lowest = np.concatenate([here[0, kept][failing], floors[tiny]])
        self._target = min(self._target, _BACK_OFF * lowest.min(initial=np.inf))

        widest, each = radii.argmax(axis=0), np.arange(len(floors))
        left, right = boxes, boxes.copy()
        left[1, widest, each] = right[0, widest, each] = centres[widest, each]
        return np.concatenate([left, right], axis=2), np.tile(floors, 2)

    def _stays(self, boxes: Array, planes: Planes) -> Mask:
        """Whether no run leaves the domain from each box. A flow must point inward where it meets a face."""
        low, high = self._domain
        if self._motion.continuous:
            inward = ((boxes[0] > low) | (planes.ends[0] > 0)) & ((boxes[1] < high) | (planes.ends[1] < 0))
            return np.asarray(inward.all(axis=0))
        images = ia.add(boxes, planes.ends)
        return np.asarray(((images[0] >= low) & (images[1] <= high)).all(axis=0))


def leaves(motion: ScaledMotion, domain: Array, points: Array, moves: Array) -> Mask:
    """Whether runs leave the domain at these points, or have no motion there. This proves nothing."""
    low, high = domain[:, :, None]
    if motion.continuous:
        inward = ((points > low) | (moves > 0)) & ((points < high) | (moves < 0))
    else:
        inward = (points + moves >= low) & (points + moves <= high)
    return np.asarray(~(inward & np.isfinite(moves)).all(axis=0))


def change_at(function: Polynomial, continuous: bool, points: Array, moves: Array) -> Array:
    """V′ or V⁺ − V at points, in plain floating point."""
    if continuous:
        return np.asarray((function.slopes(points) * moves).sum(axis=0))
    return function(points + moves) - function(points)


def _fails_at(function: Polynomial, motion: ScaledMotion, domain: Array, points: Array) -> Mask:
    """Whether each point seems to be a counterexample."""
    moves = motion(points)
    falls = change_at(function, motion.continuous, points, moves) < 0
    return leaves(motion, domain, points, moves) | ~falls


def _change(
    function: Polynomial,
    motion: ScaledMotion,
    planes: Planes,
    centres: Array,
    radii: Array,
    here: Array,
    powers: Array,
) -> Array:
    """An upper bound on V′, or on V⁺ − V, over each box. `here` is V as a polynomial in the unit cube's u.

    The motion is a constant drift, and a remainder γ = tilt·u ± error. The drift's effect on V is a
    polynomial in u. That of γ is kept exactly to the second order, and bounded by absolute values beyond.
    Every term shrinks with the motion, so a map with short steps is no harder than a flow.
    """
    terms, n = function.terms, function.size
    drift, tilt, error = planes.terms[0], planes.terms[1:] / radii, planes.error / radii
    cubic = slice(terms.starts[3], None)
    if motion.continuous:
        there, change = here, terms.along(here, drift / radii)
        reach = np.abs(tilt).sum(axis=0) + error
        beyond = ((terms.exponents[:, cubic] @ np.abs(there[cubic])) * reach).sum(axis=0)
        rounding = (function.slope_rounding(np.abs(centres) + radii) * planes.size).sum(axis=0)
    else:
        images = centres + drift
        error = error + EPSILON * np.abs(images) / radii
        there = function.expanded(images) * powers
        change = there - here
        reach = np.abs(tilt).sum(axis=0) + error
        beyond = (np.abs(there[cubic]) * (terms(1 + reach)[cubic] - 1)).sum(axis=0)
        rounding = 2 * function.rounding(np.maximum(np.abs(centres), np.abs(images)) + radii * (1 + reach))

    slope = there[1 : n + 1]
    hessian = there[terms.raised[:, 1 : n + 1]] * (1 + np.eye(n))[:, :, None]
    form = np.einsum("kib,jib->kjb", hessian, tilt)
    sensitivity = np.abs(slope) + np.abs(hessian).sum(axis=0)
    if not motion.continuous:
        form += np.einsum("kib,ijb->kjb", tilt, form) / 2
        sensitivity += np.einsum("kib,kb->ib", np.abs(hessian), reach)
    change[1 : n + 1] += np.einsum("jib,ib->jb", tilt, slope)
    for i in range(n):
        change[terms.raised[i, 1 : n + 1]] += form[i]
    return np.asarray(_highest(terms, change) + (sensitivity * error).sum(axis=0) + beyond + rounding)


def _highest(terms: Monomials, coefficients: Array) -> Array:
    """An upper bound on each polynomial over the unit cube, but for rounding."""
    n = terms.size
    squares = np.diagonal(terms.raised[:, 1 : n + 1])
    slope, bend = np.abs(coefficients[1 : n + 1]), coefficients[squares]
    # The parabola in each variable may peak inside the cube.
    parabolas = np.where(slope < -2 * bend, slope * (slope / (-4 * bend)), slope + bend)
    others = np.ones(len(terms))
    others[: n + 1] = others[squares] = 0
    return np.asarray(coefficients[0] + parabolas.sum(axis=0) + others @ np.abs(coefficients))
