"""The driver's own checks on runs: whether they rest, whether they are stiff, and why they stalled.

States come in batches `(N, width)`.
"""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.numerics.newton import Residual

_POWER_ITERATIONS = 6
_LATER = (1.37, 2.71, 9.13, 101.3)


def largest(values: Array) -> Array:
    """The largest magnitude in each row. It is NaN where the row has one."""
    return np.abs(np.asfortranarray(values)).max(axis=1)


def near_equilibrium(motion: Residual, states: Array, params: Array, now: Array, band: Array) -> Any:
    """Whether Newton's step from each state, whose motion is `now`, lies inside the band.

    A small speed alone would not do: it is small on a plateau and along a slow valley too.
    """
    return (np.abs(motion.newton_steps(states, params, now)) <= band).all(axis=1)


def stays_at_rest(motion: Residual, states: Array, params: Array, band: Array) -> Any:
    """Whether states of a system that depends on time would still be at rest at several later times."""
    resting, later = np.ones(len(states), dtype=bool), states.copy()
    for factor in _LATER:
        times = factor * (states[:, motion.size] + 1)
        later[:, motion.size] = times if motion.continuous else np.floor(times)
        resting &= near_equilibrium(motion, later, params, motion(later, params), band)
    return resting


def spectral_radius(motion: Residual, states: Array, params: Array, tolerance: Array) -> Array:
    """An estimate for each state's Jacobian, by power iteration on differences as small as `tolerance`."""
    base, moved = motion(states, params), states.copy()
    direction = np.broadcast_to(np.cos(1 + 2.4 * np.arange(motion.size) ** 1.3), base.shape)
    logs = []
    for _ in range(_POWER_ITERATIONS):
        offset = direction / (largest(direction / tolerance)[:, None] + 1e-300)
        moved[:, : motion.size] = states[:, : motion.size] + offset
        direction = motion(moved, params) - base
        logs.append(np.log(largest(direction) / largest(offset)))
    # Growth alternates when the leading eigenvalues are a complex pair, so an even number is averaged.
    return np.nan_to_num(np.exp(np.mean(logs[2:], axis=0)))


def undefined_ahead(motion: Residual, states: Array, params: Array, tolerance: Array) -> Any:
    """Whether the rates of a flow have no value a few tolerances further on, or a moment later."""
    ahead = 1e-12 * (1 + np.abs(states))
    ahead[:, : motion.size] = np.sign(motion(states, params)) * tolerance
    return np.any([np.isnan(largest(motion(states + k * ahead, params))) for k in (1, 1e2, 1e4)], axis=0)


def why_flow_stalled(
    motion: Residual, states: Array, params: Array, tolerance: Array, first_speed: Array
) -> Any:
    """The code of a Reason for each run, from the rates just ahead of it."""
    now, own = motion(states, params), states[:, : motion.size]
    speed, extent = largest(now), largest(own)

    def speed_at(offset: Array) -> Array:
        return largest(motion(np.hstack([own + offset, states[:, motion.size :]]), params))

    heading = now / speed[:, None] * extent[:, None]
    further = np.array([speed, *(speed_at(k * heading) for k in (1e-4, 1e-2, 1))])
    further[np.isnan(further)] = np.inf  # overflow
    quickens = (further[1:] >= further[:-1]).all(axis=0) & (largest(own + heading) > extent)
    racing = speed > 1e3 * first_speed
    causes = {
        Reason.DOMAIN_EDGE.code: undefined_ahead(motion, states, params, tolerance) & (speed < 1e150),
        Reason.BLOW_UP.code: racing & quickens,
        Reason.SINGULARITY.code: racing,
    }
    return np.select(list(causes.values()), list(causes), Reason.STEP_VANISHED.code)


def why_map_stalled(motion: Residual, states: Array, params: Array, escape: Array) -> Any:
    """The code of a Reason for each run whose next state has no finite successor."""
    following = motion.function(states, params)
    overflows = np.isinf(motion.function(following, params)).any(axis=1)
    size, grown = largest(states[:, : motion.size]), largest(following[:, : motion.size])
    return np.where(
        (grown > escape) | (overflows & (grown > size)), Reason.BLOW_UP.code, Reason.DOMAIN_EDGE.code
    )
