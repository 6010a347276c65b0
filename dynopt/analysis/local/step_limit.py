"""The largest step at which a discretised flow keeps an equilibrium stable."""

import numpy as np

from dynopt.analysis.local.resting import verdicts_at
from dynopt.core.checks import Array
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.spectrum import eigenvalues
from dynopt.systems.dynamics.base import Dynamics

_DOUBLINGS = 100  # of the system's own step, each way: further than any choice of units takes the limit
_INSIDE = 1e-14  # a spectral radius nearer to 1 than this is 1, rounded
_HOPELESS = 2  # a spectral radius that no longer step brings back below 1
_LOCATED = 1e-13  # relative: the accuracy of the limit
_BATCH_ENTRIES = 2000  # of the Jacobians that are tried together


def largest_stable_step(system: Dynamics, state: Array, stable: bool | None) -> float | None:
    """The upper end of the stable steps that lie nearest to the system's own, whose verdict is `stable`.

    It is 0 where the equilibrium is unstable and no smaller step helps. It is None where no step has a
    verdict of stable and the system's own has none at all, for a system with no step, and for one so large
    that this would take many sparse eigenproblems.
    """
    if system.step_name is None or system.size > LARGEST_DENSE:
        return None
    from scipy.optimize import brentq

    steps = _Steps(system, state, system.step_name)
    low: float | None = system.params[system.step_name]
    if not stable:
        low = steps.first_stable(0.5)
    if low is None and stable is None:
        low = steps.first_stable(2)  # the system's own step may be too short to move anything
    if low is None:
        return None if stable is None else 0.0
    for _ in range(2 * _DOUBLINGS):
        high = 2 * low
        if (excess := steps.excess(high)) > 0:
            return float(brentq(steps.excess, low, high, xtol=_LOCATED * low, rtol=_LOCATED))
        if excess == 0:
            return high
        low = high
    return np.inf


class _Steps:
    """One equilibrium of a map, at other steps than the map's own."""

    def __init__(self, system: Dynamics, state: Array, name: str) -> None:
        self.system = system
        self.state = state
        self.column = list(system.params).index(name)

    def excess(self, step: float) -> float:
        """By how much the spectral radius is above 1."""
        return float(self._radii(np.array([step]))[0] - 1)

    def first_stable(self, factor: float) -> float | None:
        """The first step with a verdict of stable, as the system's own is multiplied again and again."""
        steps = self.system.params.vector[self.column] * factor ** np.arange(1.0, _DOUBLINGS)
        batch = max(1, _BATCH_ENTRIES // self.system.size**2)
        for first in range(0, len(steps), batch):
            tried = steps[first : first + batch]
            radii = self._radii(tried)
            if len(hopeful := tried[radii < 1 - _INSIDE]):
                stable = verdicts_at(self.system, *self._cases(hopeful)).stable
                if stable.any():
                    return float(hopeful[stable][0])
            if factor < 1 and abs(radii[-1] - 1) <= _INSIDE:  # shorter steps are lost in rounding
                break
            if factor > 1 and radii[-1] > _HOPELESS:
                break
        return None

    def _cases(self, steps: Array) -> tuple[Array, Array]:
        params = np.tile(self.system.params.vector, (len(steps), 1))
        params[:, self.column] = steps
        return np.tile(self.state, (len(steps), 1)), params

    def _radii(self, steps: Array) -> Array:
        values = eigenvalues(self.system.function.jacobian(*self._cases(steps), limits=True))
        return np.asarray(np.nan_to_num(np.abs(values).max(axis=1), nan=np.finfo(float).max ** 0.5))
