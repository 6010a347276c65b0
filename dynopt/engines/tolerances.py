"""The error allowed in each state of each run, fitted to that state's units and origin."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.diagnosis import largest
from dynopt.engines.settings import ATOL, TIGHTEST_RTOL, Settings
from dynopt.engines.steppers.segment import Flags

# The default `atol` suits a state of this size or more. A smaller state gets a smaller one in proportion.
_ORDINARY_SIZE = 1e-2
_LEAST_SIZE = 1e-8  # a state that stays below this may be nothing but the rounding error of the others
_LEAST_FACTOR = 1e-4  # below it `atol` would ask for less than the rounding of ordinary rates
_OFFSET = 100.0  # a state that is this many times as large as its motion has its origin far away
_SIZE_PER_MOTION = 10.0  # `rtol` then applies to this multiple of the motion, in place of the size


def need_fitting(origin: Array, extent: Array) -> Flags:
    """Which runs have a state that is small, or far from zero. `fitted` leaves all others as they are."""
    distance = np.abs(origin)
    unusual = (np.maximum(distance, extent) < _ORDINARY_SIZE) | (distance > _OFFSET)
    return np.asarray(np.asfortranarray(unusual).any(axis=1))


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
