"""The ellipsoid about an equilibrium on which a system contracts. Every proof of a region ends in it.

If the motion shrinks every distance |M(y − z)| in the ellipsoid at the rate μ, and moves its centre by less
than μ times its radius, then no run leaves it. It holds one equilibrium, to which they all converge. So the
centre need not be that equilibrium exactly. Unlike the traps of `basins`, this allows for all rounding.
"""

from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.regions.motion import ScaledMotion, middle_and_radius
from dynopt.analysis.certificates.regions.polynomials import Polynomial
from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import EPSILON, TINY, Mask
from dynopt.numerics.contraction import contracting_metric

_LARGEST = 64.0  # extent, in scales, so that even a thin ellipsoid can cover the box
_HALVINGS = 46  # of the radius. A smaller ellipsoid is lost in the rounding of the states.
_BISECTIONS = 6  # find the radius to about 1%
_RATE_KEPT = 0.99  # the share of the computed rate of contraction that is then proved
_WORST_INVERSE = 1e-3  # the largest |M·T − I| for the computed inverse T
_ROUNDED_UP = 1.01  # covers 1/(1 − _WORST_INVERSE), and the rounding of sums of positive terms


class Ellipsoid(NamedTuple):
    """The points with |metric·z| ≤ 1. None has a |z| above `extents`."""

    metric: Array
    extents: Array

    def holds(self, centres: Array, radii: Array) -> Mask:
        """Whether each box lies inside."""
        slack = _roundoff(len(centres))
        reach = np.abs(self.metric @ centres) + np.abs(self.metric) @ (radii + slack * np.abs(centres))
        return np.asarray((reach**2).sum(axis=0) <= 1 - 4 * slack)

    def as_sublevel_set(self) -> tuple[Polynomial, float]:
        """A quadratic, and a level below which a point within the `extents` is inside."""
        error = _roundoff(len(self.metric)) * ((np.abs(self.metric) @ self.extents) ** 2).sum()
        return Polynomial.quadratic(self.metric.T @ self.metric), float(1 - 2 * error)


def contracting_ellipsoid(motion: ScaledMotion) -> Ellipsoid | None:
    """About the largest that can be proved, if any can."""
    unit = np.eye(motion.size)
    if motion.continuous:
        metric = contracting_metric(motion.jacobian / np.abs(motion.jacobian).max(), True)
    else:
        metric = contracting_metric(motion.jacobian + unit, False)
    if metric is None:
        return None
    metric = metric * np.linalg.norm(np.linalg.inv(metric), axis=1).max() / _LARGEST
    for halvings in range(_HALVINGS):
        if found := _proved(motion, metric * 2.0**halvings):
            break
    else:
        return None
    proved, failed = float(halvings), max(halvings - 1.0, 0)
    for _ in range(_BISECTIONS if halvings else 0):
        middle = (proved + failed) / 2
        if larger := _proved(motion, metric * 2**middle):
            found, proved = larger, middle
        else:
            failed = middle
    return found


def _proved(motion: ScaledMotion, metric: Array) -> Ellipsoid | None:
    size, roundoff = motion.size, _roundoff(motion.size)
    inverse = np.linalg.inv(metric)
    defect = norm_bound(np.abs(metric @ inverse - np.eye(size)) + roundoff * np.abs(metric) @ np.abs(inverse))
    extents = _ROUNDED_UP * np.linalg.norm(inverse, axis=1)
    middle, spread = middle_and_radius(motion.slopes(ia.pair(-extents, extents)))
    if not (defect < _WORST_INVERSE and np.isfinite(spread).all()):
        return None
    # In the coordinates w = Mz, every Jacobian on the ellipsoid is within `slack` of `matrix`.
    matrix = metric @ middle @ inverse
    slack = norm_bound(np.abs(metric) @ (spread + roundoff * np.abs(middle)) @ np.abs(inverse))
    slack = _ROUNDED_UP * (slack + defect * norm_bound(np.abs(matrix)))
    drift = np.abs(metric) @ ia.magnitude(motion.values(np.zeros((2, size, 1))))
    if contraction_rate(matrix, motion.continuous) > _ROUNDED_UP * (slack + drift.sum()) + TINY:
        return Ellipsoid(metric, extents)
    return None


def contraction_rate(matrix: Array, continuous: bool) -> float:
    """A lower bound on how fast w′ = Aw, or w⁺ = w + Aw, shrinks |w|. It is 0 if none is proved."""
    form, sizes = -(matrix + matrix.T) / 2, (np.abs(matrix) + np.abs(matrix.T)) / 2
    if not continuous:  # |w⁺|² = |w|² − 2·wᵀ·form·w, and √(1 − 2μ) ≤ 1 − μ
        form, sizes = form - matrix.T @ matrix / 2, sizes + np.abs(matrix.T) @ np.abs(matrix) / 2
    if not np.isfinite(form).all():
        return 0.0
    rate = _RATE_KEPT * float(np.linalg.eigvalsh(form)[0])
    if rate <= 0:
        return 0.0
    # Where Cholesky's method ends, it has factored a matrix within (n + 1)ε times the trace of the given one.
    error = 2 * _roundoff(len(form)) * (norm_bound(sizes) + np.trace(sizes))
    try:
        np.linalg.cholesky(form - (rate + error) * np.eye(len(form)))
    except np.linalg.LinAlgError:
        return 0.0
    return rate


def norm_bound(sizes: Array) -> float:
    """A bound on the spectral norm of any matrix whose entries are no larger than these."""
    return float(_ROUNDED_UP * np.sqrt(sizes.sum(axis=0).max()) * np.sqrt(sizes.sum(axis=1).max()))


def _roundoff(size: int) -> float:
    """The relative error of a product of three matrices, with room to spare."""
    return (2 * size + 8) * EPSILON
