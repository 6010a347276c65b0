"""Regions from which a run is proved to reach a stable equilibrium, so that it need not be followed there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.spectrum import growth
from dynopt.checks import Array
from dynopt.formula.intervals import enclose
from dynopt.systems.dynamics import Dynamics

_LARGEST_SYSTEM = 60
_RADII = 2.0 ** -np.arange(0, 24, 0.5)


@dataclass(frozen=True, eq=False)
class Traps:
    """A Watch that stops a run inside an ellipsoid |Mₖ(y − cₖ)| ≤ 1, and marks it with that trap's label."""

    centres: Array
    metrics: Array
    labels: Any
    pace: float = 0.35

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        from scipy.spatial import cKDTree

        nearest = cKDTree(self.centres).query(states)[1]
        images = np.einsum("nij,nj->ni", self.metrics[nearest], states - self.centres[nearest])
        inside = np.einsum("ni,ni->n", images, images) <= 1
        marks[inside] = self.labels[nearest[inside]]
        return inside


def traps_around(system: Dynamics, centres: Array) -> Traps | None:
    """Traps for those of these stable equilibria that have one. A trap's label is its equilibrium's place."""
    if system.size > _LARGEST_SYSTEM or not system.core.autonomous or system.core.slides:
        return None
    found = {k: metric for k, centre in enumerate(centres) if (metric := _trap(system, centre)) is not None}
    return (
        Traps(centres[list(found)], np.array(list(found.values())), np.array(list(found))) if found else None
    )


def _trap(system: Dynamics, centre: Array) -> Array | None:
    """The largest of a ladder of ellipsoids on which the system contracts, in a norm fitted to its Jacobian.

    Interval bounds on the Jacobian over the ellipsoid prove that every run in it tends to the centre.
    """
    function, params, size = system.function, system.params.vector, system.size
    metric = _contracting_metric(function.jacobian(centre[None], params)[0], system.continuous)
    if metric is None:
        return None
    inverse = np.linalg.inv(metric)
    extents = np.linalg.norm(inverse, axis=1)
    radii = _RADII * max(1, np.abs(centre).max()) / extents.max()
    box = centre - radii[:, None] * extents, centre + radii[:, None] * extents
    slopes = enclose(function.derivative, *box, params)
    usable = enclose(function, *box, params).continuous.all(axis=1)
    usable &= np.isfinite(slopes.lower).all(axis=1) & np.isfinite(slopes.upper).all(axis=1)
    middles, spreads = np.zeros((2, np.count_nonzero(usable), size, size))
    cells = slice(None), function.pattern.rows, function.pattern.columns
    middles[cells] = (slopes.upper[usable] + slopes.lower[usable]) / 2
    spreads[cells] = (slopes.upper[usable] - slopes.lower[usable]) / 2

    middles = metric @ middles @ inverse
    slack = np.linalg.norm(np.abs(metric) @ spreads @ np.abs(inverse), 2, axis=(1, 2))
    if system.continuous:
        margins = -np.linalg.eigvalsh(middles + middles.transpose(0, 2, 1))[:, -1] / 2
    else:
        margins = 1 - np.linalg.norm(middles, 2, axis=(1, 2))
    contracts = 0.99 * margins > slack
    return metric / radii[usable][contracts][0] if contracts.any() else None


def _contracting_metric(jacobian: Array, continuous: bool) -> Array | None:
    """M such that the linear system shrinks |My|, from Lyapunov's equation."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    if not np.isfinite(jacobian).all():
        return None
    unit, eigenvalues = np.eye(len(jacobian)), np.linalg.eigvals(jacobian)
    if growth(eigenvalues, continuous).max() >= -1e-10 * np.abs(jacobian).max():
        return None
    # Solving for a system that decays more slowly gives a norm in which this one has a margin to spare.
    try:
        if continuous:
            form = solve_continuous_lyapunov((jacobian - 0.8 * eigenvalues.real.max() * unit).T, -unit)
        else:
            form = solve_discrete_lyapunov(jacobian.T / (0.2 + 0.8 * np.abs(eigenvalues).max()), unit)
        return np.linalg.cholesky((form + form.T) / 2).T
    except np.linalg.LinAlgError:
        return None
