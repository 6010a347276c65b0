"""The driver's own checks on runs: whether they are stiff, and why they stalled.

States come in batches `(N, width)`.
"""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.numerics.linear import by_batch
from dynopt.numerics.residual import Residual, generic_direction

_POWER_ITERATIONS = 6
_FURTHER_ON = (1, 1e2, 1e4)  # in tolerances
_MOMENT = 1e-12  # of the time: a little more than a step that has vanished
_RACING = 1e3  # times a run's mean speed
_OVERFLOWING = 1e150  # a rate whose square is no longer finite


def largest(values: Array) -> Array:
    """The largest magnitude in each row. It is NaN where the row has one."""
    sizes: Array = np.maximum.reduce(np.abs(by_batch(values)), axis=1)
    return sizes


def spectral_radius(motion: Residual, states: Array, params: Array, tolerance: Array) -> Array:
    """An estimate for each state's Jacobian, by power iteration on differences as small as `tolerance`."""
    base, moved = motion(states, params), states.copy()
    direction = tolerance * generic_direction(motion.size)
    logs = []
    for _ in range(_POWER_ITERATIONS):
        offset = direction / (largest(direction / tolerance)[:, None] + 1e-300)
        moved[:, : motion.size] = states[:, : motion.size] + offset
        direction = motion(moved, params) - base
        logs.append(np.log(largest(direction / tolerance) / largest(offset / tolerance)))
    # Growth alternates when the leading eigenvalues are a complex pair, so an even number is averaged.
    radii: Array = np.nan_to_num(np.exp(np.mean(logs[2:], axis=0)))
    return radii


def undefined_ahead(
    motion: Residual,
    states: Array,
    params: Array,
    tolerance: Array,
    multiples: tuple[float, ...] = _FURTHER_ON,
) -> Any:
    """Whether the rates of a flow have no value a few tolerances further on, or a moment later."""
    ahead = _MOMENT * np.abs(states)
    ahead[:, : motion.size] = np.sign(motion(states, params)) * tolerance
    return np.any([np.isnan(largest(motion(states + k * ahead, params))) for k in multiples], axis=0)


def why_flow_stalled(
    motion: Residual, states: Array, params: Array, tolerance: Array, travel: Array, elapsed: Array
) -> Any:
    """The code of a Reason for each run, from the rates just ahead of it.

    Speeds count in each state's own `travel`, the distance that it has covered in the time `elapsed`.
    """
    now, lengths = motion(states, params), np.maximum(travel, tolerance)
    speed = largest(now / lengths)

    def speed_at(share: float) -> Array:
        moved = states.copy()
        moved[:, : motion.size] += share * now / speed[:, None]
        return largest(motion(moved, params) / lengths)

    further = np.array([speed, *map(speed_at, (1e-4, 1e-2, 1))])
    further[np.isnan(further)] = np.inf  # overflow
    quickens = (further[1:] >= further[:-1]).all(axis=0)
    racing = speed * elapsed > _RACING
    causes = {
        Reason.DOMAIN_EDGE.code: undefined_ahead(motion, states, params, tolerance)
        & (largest(now) < _OVERFLOWING),
        Reason.BLOW_UP.code: racing & quickens,
        Reason.SINGULARITY.code: racing,
    }
    return np.select(list(causes.values()), list(causes), Reason.STEP_VANISHED.code)


def why_map_stalled(function: VectorFunction, size: int, states: Array, params: Array, escape: Array) -> Any:
    """The code of a Reason for each run whose next state has no finite successor."""
    following = function(states, params)
    overflows = np.isinf(function(following, params)).any(axis=1)
    extent, grown = largest(states[:, :size]), largest(following[:, :size])
    return np.where(
        (grown > escape) | (overflows & (grown > extent)), Reason.BLOW_UP.code, Reason.DOMAIN_EDGE.code
    )
