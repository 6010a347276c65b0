"""Regions from which a run is proved to reach a stable equilibrium, so that it need not be followed there."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.contraction import contracting_ellipsoids, contracting_metric
from dynopt.numerics.newton import Rows
from dynopt.numerics.spectrum import growth
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import tangent_obstacle

_LARGEST_SYSTEM = 60  # states. The work for a trap grows as their third power.
_HALVINGS, _BISECTIONS = 24, 6  # the radii tried go down to 2⁻²⁴ of the states' scales
# A test of all runs costs as much as several steps, so tests are rare.
_PATIENCE = 0.7  # the least time between two, as a share of the time so far
_DELAYS = 3  # and in units of the traps' `delay`,
_LEAP = 30  # unless that is more than this many times the time so far


class Traps:
    """A Callback that stops a run inside an ellipsoid |Mₖ(y − cₖ)| ≤ 1, and marks it with that trap's label.

    `delay` is the time in which the quickest trap shrinks a distance by e. Looking more often gains nothing.
    """

    def __init__(
        self, centres: Array, metrics: Array, extents: Array, labels: Rows, delay: float, scale: Array
    ) -> None:
        from scipy.spatial import cKDTree

        self._centres = centres
        self._metrics = metrics
        self._labels = labels
        self._delay = delay
        self._scale = scale
        self._tree = cKDTree(centres / scale)
        self._hull = (centres - extents).min(axis=0), (centres + extents).max(axis=0)

    def patience(self, elapsed: Array) -> Array:
        return np.maximum(_PATIENCE * elapsed, np.minimum(_DELAYS * self._delay, _LEAP * elapsed))

    def __call__(self, states: Array, t: Array, numbers: Rows, marks: Array) -> Mask:
        columns, (low, high) = np.asfortranarray(states), self._hull
        inside = np.asarray(((low <= columns) & (columns <= high)).all(axis=1))
        candidates = states[inside]
        nearest = self._tree.query(candidates / self._scale)[1]
        images = np.einsum("nij,nj->ni", self._metrics[nearest], candidates - self._centres[nearest])
        caught = np.einsum("ni,ni->n", images, images) <= 1
        inside[np.flatnonzero(inside)] = caught
        marks[inside] = self._labels[nearest[caught]]
        return inside


@np.errstate(all="ignore")
def traps_around(system: Dynamics, centres: Array, scale: Array) -> Traps | None:
    """Traps for those of these equilibria that have one. A trap's label is its equilibrium's place.

    Each is about the largest ellipsoid on which the system contracts, in a norm fitted to its Jacobian.
    """
    if system.size > _LARGEST_SYSTEM or not system.core.autonomous or tangent_obstacle(system):
        return None
    function, params, size = system.function, system.params.vector, system.size
    jacobians = function.jacobian(centres, params) * scale / scale[:, None]
    standstill = 0 if system.continuous else np.eye(size)
    fitted = [contracting_metric(jacobian - standstill, system.continuous) for jacobian in jacobians]
    labels = np.flatnonzero([metric is not None for metric in fitted])
    if not len(labels):
        return None
    centres = centres[labels]
    points = ia.pair(centres, centres)

    def slopes(widths: Array) -> Array:
        low, high = ia.add(points, ia.pair(-widths, widths))
        entries = enclose(function.derivative, low, high, params)
        found = np.zeros((2, len(centres), size, size))
        found[:, :, function.pattern.rows, function.pattern.columns] = entries.lower, entries.upper
        found[:, ~enclose(function, low, high, params).continuous.all(axis=1)] = np.nan
        return found if system.continuous else ia.subtract(found, np.array([[standstill]] * 2))

    values = enclose(function, centres, centres, params)
    motions = ia.pair(values.lower, values.upper)
    metrics, extents = contracting_ellipsoids(
        np.array([fitted[label] for label in labels]) / scale,
        ia.magnitude(motions if system.continuous else ia.subtract(motions, points)),
        slopes,
        continuous=system.continuous,
        halvings=_HALVINGS,
        bisections=_BISECTIONS,
    )
    kept = np.isfinite(extents).all(axis=1)
    if not kept.any():
        return None
    rates = -growth(np.linalg.eigvals(jacobians[labels[kept]]), system.continuous).max(axis=1)
    return Traps(centres[kept], metrics[kept], extents[kept], labels[kept], 1 / rates.max(), scale)
