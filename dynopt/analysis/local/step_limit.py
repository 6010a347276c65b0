"""The largest step at which a discretised flow keeps an equilibrium stable."""

from typing import Any

import numpy as np

from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.systems.dynamics.base import Dynamics


def largest_stable_step(system: Dynamics, state: Any) -> float | None:
    """The first step at which the spectral radius reaches 1. It is 0 when even small steps are unstable.

    None for a system with no step, and for one so large that this would take many sparse eigenproblems.
    """
    if system.step_name is None or system.size > LARGEST_DENSE:
        return None
    from scipy.optimize import brentq

    place, params = list(system.params).index(system.step_name), system.params.vector.copy()

    def excess(step: float) -> float:
        params[place] = step
        matrix = system.function.jacobian(state[None], params)[0]
        return float(np.abs(np.linalg.eigvals(matrix)).max() - 1) if np.isfinite(matrix).all() else 1.0

    # From the system's own step, which may lie on either side of the limit, to a pair that brackets it.
    step = system.params[system.step_name]
    rising = excess(step) < -1e-14
    for _ in range(100 if rising else 50):
        other = step * (2 if rising else 0.5)
        if (excess(other) < -1e-14) != rising:
            low, high = sorted((step, other))
            return float(brentq(excess, low, high, xtol=1e-300, rtol=1e-13)) if excess(high) > 0 else high
        step = other
    return np.inf if rising else 0.0
