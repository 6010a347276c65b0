"""How much a stable linear system can amplify a disturbance before it decays."""

import numpy as np

from dynopt.core.checks import Array

_FIRST_TIME = 0.02  # of the fastest mode's time scale
_SAMPLES_PER_DOUBLING = 8  # of the time step; a smooth peak is then missed by under 1%
_TERMS = 18  # of the series of exp at a norm of 1, after which they are below rounding
_DOUBLINGS = 64  # more than the ratio of two rates that doubles can tell apart


@np.errstate(all="ignore")
def peak_gain(matrix: Array, continuous: bool, fastest: float) -> float:
    """The largest 2-norm of exp(At), or of a power of A, at times that grow geometrically.

    `fastest` is the largest modulus of an eigenvalue. Since only some times are tried, this is a lower bound.
    """
    step = _exponential(matrix * _FIRST_TIME / fastest) if continuous else matrix
    propagator, peak = np.eye(len(matrix)), 1.0
    for _ in range(_DOUBLINGS):
        for _ in range(_SAMPLES_PER_DOUBLING):
            propagator = propagator @ step
            if not np.isfinite(propagator).all():
                return np.inf
            gain = float(np.linalg.norm(propagator, 2))
            if gain <= 1:  # every later propagator is an earlier one times a power of this
                return peak
            peak = max(peak, gain)
        step = step @ step
    return peak


def _exponential(matrix: Array) -> Array:
    """By its series where that is short, since to import SciPy takes longer than most runs."""
    if not np.abs(matrix).sum(axis=1).max() <= 1:
        from scipy.linalg import expm

        return np.asarray(expm(matrix))
    total = identity = np.eye(len(matrix))
    for k in range(_TERMS, 0, -1):
        total = identity + matrix @ total / k
    return total
