"""Regions from which a run is proved to reach a stable equilibrium, so that it need not be followed there."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.interval.enclosure import enclose
from dynopt.numerics.contraction import contracting_metric
from dynopt.numerics.spectrum import growth
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import tangent_obstacle

_LARGEST_SYSTEM = 60
_HALVINGS, _BISECTIONS = 24, 6  # the radii tried go down to 2⁻²⁴ of the states' scales
# A look costs as much as several steps, so looks are rare: after this share of the time so far, or after
# this many delays, unless that is this many times the time so far.
_PATIENCE, _DELAYS, _LEAP = 0.7, 3, 30
_MARGIN = 0.99  # leaves room for the rounding of the matrix products, which are not enclosed


class Traps:
    """A Callback that stops a run inside an ellipsoid |Mₖ(y − cₖ)| ≤ 1, and marks it with that trap's label.

    `delay` is the time in which the quickest trap shrinks a distance by e. Looking more often gains nothing.
    """

    def __init__(self, centres: Array, metrics: Array, labels: Any, delay: float, scale: Array) -> None:
        from scipy.spatial import cKDTree

        self._centres = centres
        self._metrics = metrics
        self._labels = labels
        self._delay = delay
        self._scale = scale
        self._tree = cKDTree(centres / scale)
        extents = np.linalg.norm(np.linalg.inv(metrics), axis=2)
        self._hull = (centres - extents).min(axis=0), (centres + extents).max(axis=0)

    def patience(self, elapsed: Array) -> Array:
        return np.maximum(_PATIENCE * elapsed, np.minimum(_DELAYS * self._delay, _LEAP * elapsed))

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        columns, (low, high) = np.asfortranarray(states), self._hull
        inside = ((low <= columns) & (columns <= high)).all(axis=1)
        candidates = states[inside]
        nearest = self._tree.query(candidates / self._scale)[1]
        images = np.einsum("nij,nj->ni", self._metrics[nearest], candidates - self._centres[nearest])
        caught = np.einsum("ni,ni->n", images, images) <= 1
        inside[np.flatnonzero(inside)] = caught
        marks[inside] = self._labels[nearest[caught]]
        return inside


def traps_around(system: Dynamics, centres: Array, scale: Array) -> Traps | None:
    """Traps for those of these equilibria that have one. A trap's label is its equilibrium's place.

    Each is about the largest ellipsoid on which the system contracts, in a norm fitted to its Jacobian.
    """
    if system.size > _LARGEST_SYSTEM or not system.core.autonomous or tangent_obstacle(system):
        return None
    jacobians = system.function.jacobian(centres, system.params.vector) * scale / scale[:, None]
    fitted = [contracting_metric(jacobian, system.continuous) for jacobian in jacobians]
    labels = np.flatnonzero([metric is not None for metric in fitted])
    if not len(labels):
        return None
    centres, metrics = centres[labels], np.array([fitted[k] for k in labels])
    reach = np.linalg.norm(np.linalg.inv(metrics), axis=2).max(axis=1)
    metrics *= reach[:, None, None] / scale

    failed, proved = np.zeros(len(labels)), np.full(len(labels), float(_HALVINGS))
    for _ in range(_BISECTIONS):
        middle = (failed + proved) / 2
        contracts = _contracts(system, centres, metrics * 2 ** middle[:, None, None])
        failed, proved = np.where(contracts, failed, middle), np.where(contracts, middle, proved)
    kept = proved < _HALVINGS
    if not kept.any():
        return None
    rates = -growth(np.linalg.eigvals(jacobians[labels[kept]]), system.continuous).max(axis=1)
    metrics *= 2 ** proved[:, None, None]
    return Traps(centres[kept], metrics[kept], labels[kept], 1 / rates.max(), scale)


def _contracts(system: Dynamics, centres: Array, metrics: Array) -> Any:
    """Whether interval bounds on the Jacobian prove that every run in each ellipsoid tends to its centre."""
    function, params, size = system.function, system.params.vector, system.size
    inverses = np.linalg.inv(metrics)
    extents = np.linalg.norm(inverses, axis=2)
    slopes = enclose(function.derivative, centres - extents, centres + extents, params)
    usable: Any = enclose(function, centres - extents, centres + extents, params).continuous.all(axis=1)
    usable &= np.isfinite(slopes.lower).all(axis=1) & np.isfinite(slopes.upper).all(axis=1)
    metrics, inverses = metrics[usable], inverses[usable]
    middles, spreads = np.zeros((2, len(metrics), size, size))
    cells = slice(None), function.pattern.rows, function.pattern.columns
    middles[cells] = (slopes.upper[usable] + slopes.lower[usable]) / 2
    spreads[cells] = (slopes.upper[usable] - slopes.lower[usable]) / 2

    middles = metrics @ middles @ inverses
    slack = np.linalg.norm(np.abs(metrics) @ spreads @ np.abs(inverses), 2, axis=(1, 2))
    if system.continuous:
        margins = -np.linalg.eigvalsh(middles + middles.transpose(0, 2, 1))[:, -1] / 2
    else:
        margins = 1 - np.linalg.norm(middles, 2, axis=(1, 2))
    usable[np.flatnonzero(usable)] = _MARGIN * margins > slack
    return usable
