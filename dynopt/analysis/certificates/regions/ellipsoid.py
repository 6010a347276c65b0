"""The ellipsoid about an equilibrium on which a system contracts. Every proof of a region ends in it."""

from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.analysis.certificates.regions.polynomials import Polynomial
from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.contraction import contracting_ellipsoids, contracting_metric, roundoff

_LARGEST = 64.0  # extent, in scales, so that even a thin ellipsoid can cover the box
_HALVINGS = 46  # of the radius. A smaller ellipsoid is lost in the rounding of the states.
_BISECTIONS = 12  # find the radius to about 1%


class Ellipsoid(NamedTuple):
    """The points with |metric·z| ≤ 1. None has a |z| above `extents`."""

    metric: Array
    extents: Array

    def holds(self, centres: Array, radii: Array) -> Mask:
        """Whether each box lies inside."""
        slack = roundoff(len(centres))
        reach = np.abs(self.metric @ centres) + np.abs(self.metric) @ (radii + slack * np.abs(centres))
        return np.asarray((reach**2).sum(axis=0) <= 1 - 4 * slack)

    def contains(self, points: Array) -> Mask:
        return self.holds(points, np.zeros_like(points))

    def as_sublevel_set(self) -> tuple[Polynomial, float]:
        """A quadratic, and a level below which a point within the `extents` is inside."""
        error = roundoff(len(self.metric)) * ((np.abs(self.metric) @ self.extents) ** 2).sum()
        return Polynomial.quadratic(self.metric.T @ self.metric), float(1 - 2 * error)


def contracting_ellipsoid(motion: ScaledMotion) -> Ellipsoid | None:
    """About the largest that can be proved, if any can."""
    metric = contracting_metric(motion.jacobian, motion.continuous)
    if metric is None:
        return None
    (metric,), (extents,) = contracting_ellipsoids(
        metric[None] / _LARGEST,
        ia.magnitude(motion.values(np.zeros((2, motion.size, 1)))).T,
        lambda widths: motion.slopes(ia.pair(-widths[0], widths[0]))[:, None],
        continuous=motion.continuous,
        halvings=_HALVINGS,
        bisections=_BISECTIONS,
    )
    return None if np.isnan(extents).any() else Ellipsoid(metric, extents)
