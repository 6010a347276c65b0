"""A norm in which a stable linear system shrinks every distance."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.numerics.spectrum import growth

_NEUTRAL = 1e-10  # of the Jacobian's size: a slower decay gives too thin an ellipsoid to be of use
_SLOWER = 0.8  # solving for a system that decays more slowly gives a norm with a margin to spare


def contracting_metric(jacobian: Array, continuous: bool) -> Array | None:
    """M such that the linear system shrinks |My|, from Lyapunov's equation."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    if not np.isfinite(jacobian).all():
        return None
    unit, eigenvalues = np.eye(len(jacobian)), np.linalg.eigvals(jacobian)
    if growth(eigenvalues, continuous).max() >= -_NEUTRAL * np.abs(jacobian).max():
        return None
    try:
        if continuous:
            form = solve_continuous_lyapunov((jacobian - _SLOWER * eigenvalues.real.max() * unit).T, -unit)
        else:
            form = solve_discrete_lyapunov(
                jacobian.T / (1 - _SLOWER + _SLOWER * np.abs(eigenvalues).max()), unit
            )
        return np.linalg.cholesky((form + form.T) / 2).T
    except np.linalg.LinAlgError:
        return None
