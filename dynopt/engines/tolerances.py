"""The error allowed in each state of each run, fitted to that state's units and origin."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.diagnosis import largest, spectral_radius
from dynopt.engines.settings import ATOL, TIGHTEST_RTOL, Settings
from dynopt.engines.steppers.segment import Flags
from dynopt.numerics.linear import by_batch
from dynopt.numerics.residual import Residual, generic_direction
from dynopt.numerics.scales import EPSILON

# The default `atol` suits a state of this size or more. A smaller state gets a smaller one in proportion.
_ORDINARY_SIZE = 1e-2
_LEAST_SIZE = 1e-8  # a state that stays below this may be nothing but the rounding error of the others
_LEAST_FACTOR = 1e-4  # below it `atol` would ask for less than the rounding of ordinary rates
_OFFSET = 100.0  # a state that is this many times as large as its motion has its origin far away
_SIZE_PER_MOTION = 10.0  # `rtol` then applies to this multiple of the motion, in place of the size
_NOTICED = 100  # times a state's rounding, which a steep rate may pass on to another state
_PROBE = 30  # roundings: a move that is well resolved
_BENT = 0.1  # a rate whose changes to the two sides differ by more than this share is not linear there


def need_fitting(origin: Array, extent: Array) -> Flags:
    """Which runs have a state that is small, or far from zero. `fitted` leaves all others as they are."""
    distance = np.abs(origin)
    unusual = (np.maximum(distance, extent) < _ORDINARY_SIZE) | (distance > _OFFSET)
    return np.asarray(by_batch(unusual).any(axis=1))


def fitted(settings: Settings, origin: Array, extent: Array, moves: Flags) -> tuple[Array, Array]:
    """`atol` and `rtol` for states `(N, size)` that began at `origin` and move by about `extent`.

    Neither is ever looser than the settings'. An `atol` that the user chose has the user's units, and stays.
    """
    atol, rtol = np.full(origin.shape, settings.atol), np.full(origin.shape, settings.rtol)
    distance = np.abs(origin)
    size = np.maximum(distance, extent)
    if settings.atol == ATOL and size.min() < _ORDINARY_SIZE:
        size = np.where(size < _LEAST_SIZE, largest(size)[:, None], size)
        atol *= np.where(size > 0, np.clip(size / _ORDINARY_SIZE, _LEAST_FACTOR, 1), 1)
    if distance.max() > _OFFSET:
        # However little a state moves, it needs no smaller error than one of the size that `atol` suits.
        motion = np.maximum(extent, max(settings.atol / ATOL, 1))
        far = moves & (distance > _OFFSET * motion)
        rtol[far] *= _SIZE_PER_MOTION * motion[far] / distance[far]
        np.maximum(rtol, min(settings.rtol, 4 * TIGHTEST_RTOL), out=rtol)
    return atol, rtol


def are_coarse(settings: Settings, states: Array) -> Flags:
    """Which runs have a state so far from zero that its rounding is not small beside `atol`."""
    return largest(states) > max(_OFFSET, settings.atol / (_NOTICED * EPSILON))


def unavoidable(
    motion: Residual, states: Array, params: Array, moves: Flags, time_scale: Array, elapsed: Array
) -> Array:
    """The error that each state of a flow gets through its rate, from the rounding of the states.

    A ball that lies one rounding from a minimum at 1e9 swings with that amplitude, and so its velocity can be
    known no better. The error builds up for the time of the fastest mode, or for as long as the run has gone.
    """
    size, rates = motion.size, motion(states, params)
    rounding = EPSILON * np.abs(states[:, :size]) * moves
    noise = np.zeros_like(rounding)
    for phase in (1, 2):  # two moves in no special direction, since one might leave a rate as it is
        move = np.zeros_like(states)
        move[:, :size] = _PROBE * rounding * generic_direction(size, phase)
        rise, fall = motion(states + move, params) - rates, rates - motion(states - move, params)
        is_linear = np.abs(rise - fall) <= _BENT * np.abs(rise + fall)  # which it is not beside a pole
        noise = np.maximum(noise, np.where(is_linear, np.abs(rise) / _PROBE, 0))
    driven = np.where(np.abs(states[:, :size]) > _OFFSET, 0, noise * time_scale[:, None])
    lengths = _PROBE * (rounding + driven) + np.finfo(float).tiny
    duration = np.minimum(1 / spectral_radius(motion, states, params, lengths), elapsed)
    errors: Array = np.nan_to_num(noise * duration[:, None], posinf=0)
    return errors
