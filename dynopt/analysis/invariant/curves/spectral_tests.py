"""The tests for a change of stability, which equilibria and cycles share."""

import numpy as np

from dynopt.analysis.invariant.curves.curve import Point, Tests
from dynopt.core.checks import Array
from dynopt.numerics.spectrum import Complex

FOLD, FLIP, GROWTH = range(3)  # the order of the tests. One of growth follows for each eigenvalue.
_TURNING = 1e3  # an imaginary part that is this many times the noise is no split double eigenvalue


def _margins(eigenvalues: Complex, continuous: bool) -> Array:
    """How far each eigenvalue is beyond the edge of stability. For a multiplier this lies in [−1, 1]."""
    beyond: Array = eigenvalues.real if continuous else 1 - 2 / (np.abs(eigenvalues) + 1)
    return beyond


def spectral_tests(eigenvalues: Complex, continuous: bool, noise: float) -> Tests:
    """Tests for a real eigenvalue at 0 (a multiplier at 1), for a multiplier at −1, and for any growth."""
    growth = _margins(eigenvalues, continuous)
    order = np.lexsort((-eigenvalues.imag, -(growth if continuous else np.abs(eigenvalues))))
    values = np.empty(GROWTH + len(eigenvalues))
    values[GROWTH:] = growth[order]
    if continuous:
        values[FOLD] = _signed_least(eigenvalues)
        values[FLIP] = 1
    else:
        sizes = np.abs(eigenvalues) + 1
        values[FOLD] = _signed_least((eigenvalues - 1) / sizes)
        values[FLIP] = _signed_least((eigenvalues + 1) / sizes)
    # Modes that are neutral all along a curve, as without friction, must not pass for growing.
    thresholds = np.full(len(values), noise)
    thresholds[:GROWTH] = 0
    return Tests(eigenvalues[order], values, noise, thresholds)


def _signed_least(factors: Complex) -> float:
    """The size of the least factor, with the sign of their product. Complex ones come in conjugate pairs."""
    least = float(np.abs(factors).min())
    return -least if np.count_nonzero(factors.real < 0) % 2 else least


def is_stable(tests: Tests) -> bool:
    """Whether every mode clearly decays."""
    return bool(tests.values[GROWTH] < -tests.noise)


def critical(tests: Tests, continuous: bool) -> complex:
    """The eigenvalue that is nearest to the edge of stability, and of a pair the upper one."""
    return complex(tests.eigenvalues[np.argmin(np.abs(_margins(tests.eigenvalues, continuous)))])


def spectral_kind(
    index: int | None, point: Point, ends: tuple[Point, Point], continuous: bool, pair: str
) -> str | None:
    """The bifurcation at the zero of a test. `pair` is its name when a complex pair crosses."""
    if index is None:
        return "branch point"
    if index < GROWTH:
        return "fold" if index == FOLD else "period doubling"
    eigenvalue, noise = point.tests.eigenvalues[index - GROWTH], point.tests.noise
    if abs(eigenvalue.imag) > _TURNING * noise:
        return pair
    # Real eigenvalues that cross in an even number leave both of the first tests unchanged.
    before, after = (end.tests.values[GROWTH:] > 0 for end in ends)
    clearly_decayed = min(end.tests.values[index] for end in ends) <= -noise
    if np.count_nonzero(before != after) < 2 or not clearly_decayed:
        return None
    return "period doubling" if not continuous and eigenvalue.real < 0 else "branch point"
