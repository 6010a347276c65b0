"""The stationary covariance near an equilibrium, and its stability in mean square."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import rest_near
from dynopt.analysis.local.stability import Place
from dynopt.analysis.noise.linearization import NoisyStep
from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.dynamics.linearize import AT_A_KINK
from dynopt.systems.dynamics.noise.stepper import refuse_sampled_flow
from dynopt.systems.results import Trajectory

_DOUBLINGS = 60  # of the system's own step, each way
_LOCATED = 1e-12  # relative: the accuracy of the largest step
_DISTINCT = 1e-13  # an excess that is nearer to 0 is rounding
_LARGEST_SHOWN = 4  # states, whose whole covariance is printed

_IN_THE_LIMIT = "The system depends on time, and this is its limit for late times."
_NO_LIMIT = "The system depends on time and has no known limit, so nothing about it is stationary."
_NO_BALANCE = "No state was found near here at which the step has a slope, and is still on average."
_ON_THE_EDGE = "The second moments neither grow nor decay, within their error, so higher-order terms decide."
_GROWING = "The second moments grow, so there is no stationary covariance. Most single runs may still shrink."
_APPROXIMATE = "The step is no polynomial in its draws, so its moments come from quadrature."


@stored("fluctuations")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fluctuations(Result):
    """What linearisation says of a system with noise, near one equilibrium.

    Attributes:
        system: what was linearised.
        state: the equilibrium, which is the stationary mean. `points` are its positions.
        covariance: the stationary covariance of the whole state. None unless it is stable.
        stable: whether disturbances decay in mean square. None where linearisation cannot tell.
        rate: the rate at which their root mean square decays. It is that of `stability`, unless the noise
            multiplies the state.
        max_step: for a map with a step, the largest at which this equilibrium is stable in mean square.
        reason: why there is no verdict or no covariance, or what was approximated.

    >>> import dynopt as dy
    >>> local = dy.fluctuations(dy.langevin("2*x^2", temperature=1, mass=9), [0])
    >>> local.stable, local.deviations.round(4).tolist()
    (True, [0.5, 0.3333])
    """

    system: System
    state: Array
    covariance: Array | None = None
    stable: bool | None = None
    rate: float | None = None
    max_step: float | None = None
    reason: str = ""

    @property
    def points(self) -> Array:
        return positions_in(self.system, self.state)

    @property
    def deviations(self) -> Array | None:
        """The stationary standard deviation of each state."""
        return None if self.covariance is None else np.sqrt(np.maximum(self.covariance.diagonal(), 0))

    def summary(self) -> dict[str, Any]:
        covariance = self.covariance if len(self.state) <= _LARGEST_SHOWN else None
        rows: dict[str, Any] = {
            "stable": str(self.stable),
            "points": self.points,
            "deviations": self.deviations,
        }
        rows |= {"covariance": covariance, "rate": self.rate, "max_step": self.max_step}
        return rows | {"reason": self.reason or None}

    def table(self) -> dict[str, Any]:
        """A row for each state, with its mean, its deviation, and its covariance with every state."""
        names = with_equations(self.system, "A table").state_names
        columns: dict[str, Any] = {"state": names, "mean": self.state}
        if self.covariance is None:
            return columns
        covariances = {f"with {name}": row for name, row in zip(names, self.covariance, strict=True)}
        return columns | {"deviation": self.deviations} | covariances


def fluctuations(
    system: System | Trajectory, at: Place | None = None, *, params: ParameterValues | None = None
) -> Fluctuations:
    """Predict what noise does near an equilibrium, from the linearisation and with no run.

    The figures are exact for a linear system, and otherwise hold while the fluctuations are small. They see
    what runs hide: where noise multiplies the state, almost every run can shrink while the mean square grows.

    The moments of a step are exact where it is a polynomial in the random names, or linear in a minibatch.
    For any other, such as Adam's, they come from quadrature, and `reason` says so. A schedule is taken in its
    limit. There is no verdict where no equilibrium is near, at a kink, or where an event resets the state.

    Args:
        system: a flow or map with noise, or a run, which stands for its system and its end.
        at: an equilibrium, a whole state, or positions shaped like a start. A run with noise stands for the
            place where the mean field comes to rest from its end.
        params: parameter values for this analysis.

    Returns:
        The stationary covariance; and the verdict, the rate and the largest step, in mean square.

    >>> import dynopt as dy
    >>> from scipy.stats import norm
    >>> problem = dy.Problem("h*x^2/2", random={"h": norm(2, 1)})
    >>> local = dy.fluctuations(dy.gradient_descent(dy.sampled(problem), step=0.9), [0])
    >>> local.stable, round(local.max_step, 6)
    (False, 0.8)
    """
    if isinstance(system, Trajectory) and at is None:
        return fluctuations(system.system, system, params=params)
    given = with_equations(as_system(system, params, noisy=True), "fluctuations")
    if at is None:
        raise InputError("fluctuations needs at: a run, or positions shaped like a start.", missing="at")
    refuse_sampled_flow(given)
    limits.enforce("States for fluctuations", given.size, 10 * LARGEST_DENSE)
    limit = given.limit()
    local = (limit or given).mean_field.linearize(at_rest(given, at))
    state = np.asarray(local.state)
    if limit is None:
        return Fluctuations(system=given, state=state, reason=_NO_LIMIT)

    def result(*reasons: str | None, **figures: Any) -> Fluctuations:
        sentences = (None if limit is given else _IN_THE_LIMIT, *reasons, local.note)
        return Fluctuations(system=given, state=state, reason=" ".join(filter(None, sentences)), **figures)

    if local.obstacle and local.kind != "kink":  # noise may keep a run away from the mean field's kink
        return result(local.obstacle)
    step = NoisyStep(limit, state)
    linear = step.about(state, limit.params.vector)
    if linear is None:
        return result(local.obstacle or _NO_BALANCE)
    if (local.obstacle and linear.state is state) or not step.is_smooth(linear.state, limit.params.vector):
        return result(AT_A_KINK)
    stable, rate = linear.moments.verdict(0.0 if local.obstacle else local.uncertainty)
    max_step = _largest_step(limit, step, state, stable)
    state = linear.state
    return result(
        {True: None, False: _GROWING, None: _ON_THE_EDGE}[stable],
        None if step.is_exact else _APPROXIMATE,
        covariance=linear.moments.stationary(linear.source) if stable else None,
        stable=stable,
        rate=rate,
        max_step=max_step,
    )


def at_rest(system: Dynamics, at: Place) -> Place:
    """The end of a run with noise is only a sample, so the mean field goes on from there."""
    if not (isinstance(at, Trajectory) and at.system.is_noisy and (limit := system.limit())):
        return at
    run = simulate(limit.mean_field, at)
    if run.reason == Reason.INTERRUPTED:
        raise KeyboardInterrupt
    return run


def _largest_step(system: Dynamics, step: NoisyStep, state: Array, stable: bool | None) -> float | None:
    """The upper end of the stable steps nearest to the system's own. It is 0 if no smaller step helps."""
    from scipy.optimize import brentq

    name = system.step_name or "step"  # a user's own Map declares none
    if system.continuous or not system.params.get(name, 0) > 0:
        return None

    def excess(length: float) -> float:
        params = system.params.updated({name: length}).vector
        (moved,) = rest_near(system, state[None], params[None])
        linear = step.about(moved if np.isfinite(moved).all() else state, params)
        return 1.0 if linear is None else linear.moments.excess()

    lengths = system.params[name] / 2.0 ** np.arange(_DOUBLINGS)
    low = lengths[0] if stable else next((length for length in lengths if excess(length) < -_DISTINCT), None)
    if low is None:
        return None if stable is None else 0.0
    for _ in range(_DOUBLINGS):
        if excess(2 * low) >= 0:
            return float(brentq(excess, low, 2 * low, xtol=_LOCATED * low, rtol=_LOCATED))
        low *= 2
    return math.inf
