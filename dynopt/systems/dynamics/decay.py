"""The rate at which a run was seen to approach its equilibrium."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.systems.results import Trajectory

_FEWEST_STATES = 3
_WORST_CONDITION = 1e5  # of the eigenvectors; beyond it their coordinates magnify the run's own error
_NOISE = 30  # resolutions, below which a distance is the integrator's error
_HOVERING = 1e4  # resolutions, which a run that has arrived never exceeds again


def measured_rate(run: Trajectory, equilibrium: Array, matrix: Any) -> float | None:
    """Minus the slope of log distance against time, over the later half of the decay that stands above noise.

    Distance is taken in the eigenvectors' coordinates where they are sound, since a spiral does not wobble
    there. The eigenvalues play no part. None when the run shows too little of its approach.
    """
    offsets = run.states - equilibrium
    distances = np.maximum(offsets.max(axis=1), -offsets.min(axis=1))  # with no copy of a large run
    # A run that has arrived may hover well above its tolerance, so the window closes on its first arrival.
    ceiling = np.maximum.accumulate(distances[::-1])[::-1]
    arrived = np.flatnonzero((distances <= _NOISE * run.resolution) & (ceiling <= _HOVERING * run.resolution))
    kept = slice(arrived[0] if len(arrived) else None)
    if len(run.t[kept]) < _FEWEST_STATES or run.status == Status.DIVERGED:
        return None
    t, offsets = run.t[kept], offsets[kept]
    if isinstance(matrix, np.ndarray):
        vectors = np.linalg.eig(matrix).eigenvectors
        units = np.abs(vectors).max(axis=1, keepdims=True)
        if units.all() and np.linalg.cond(vectors / units) < _WORST_CONDITION:
            offsets = np.abs(np.linalg.solve(vectors, offsets.T).T)
    lengths = np.sqrt(np.einsum("ti,ti->t", offsets, offsets))
    logs = np.log(np.maximum(lengths, np.finfo(float).tiny))
    above_half_way = np.flatnonzero(logs > (logs.max() + logs[-1]) / 2)
    if not len(above_half_way):
        return None
    # A fast mode can take most of the fall in a moment, and the rate that counts is the one that lasts.
    first = max(above_half_way[-1], int(np.searchsorted(t, (t[0] + t[-1]) / 2)) - 1)
    tail = slice(min(first, len(t) - _FEWEST_STATES), None)
    centred = t[tail] - t[tail].mean()
    return float(-(centred @ logs[tail]) / (centred @ centred)) if centred.any() else None
