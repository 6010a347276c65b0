"""Least squares with unknowns that must not be negative."""

import numpy as np

from dynopt.core.checks import Array

_ITERATIONS = 50  # for each unknown. SciPy's default of 3 gives up on degenerate problems.


def nonnegative_least_squares(matrix: Array, target: Array) -> Array | None:
    """The x ≥ 0 that brings `matrix @ x` nearest to `target`. None if the entries are not all finite."""
    from scipy.optimize import lsq_linear, nnls

    size = np.abs(target).max() or 1.0  # the solvers' tolerances are absolute
    if not (np.isfinite(matrix).all() and np.isfinite(size)):
        return None
    try:
        solution: Array = nnls(matrix, target / size, maxiter=_ITERATIONS * matrix.shape[1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # SciPy 1.13 and 1.14 cannot take dependent columns
        solution = lsq_linear(matrix, target / size, bounds=(0, np.inf), method="bvls").x
    return solution * size
