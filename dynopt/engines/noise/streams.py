"""Counter-based random numbers: each is a hash of its run, its step and its row, and has no state.

The hash is the finaliser of Steele, Lea and Flood, "Fast splittable pseudorandom number generators". A normal
number comes from one word by Box and Muller's formula, which has no branch and so suits SIMD lanes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array

Words = NDArray[np.uint64]

UNIFORM, NORMAL = range(2)  # what a row of draws is filled with

_GOLDEN, _SILVER = 0x9E3779B97F4A7C15, 0x6A09E667F3BCC909  # odd, with no pattern
_MULTIPLIERS = 0xBF58476D1CE4E5B9, 0x94D049BB133111EB
_BITS_OF_ONE = 0x3FF0000000000000
_ANGLE_BITS = 22  # the other 42 give the radius, which reaches 7.7 standard deviations
_TABLE_BYTES = 1 << 22  # for the rows that batches have taken so far


# These four take arrays of words, or the compiled engine's packs of them.


def mixed(word: Any) -> Any:
    word = (word ^ (word >> 30)) * _MULTIPLIERS[0]
    word = (word ^ (word >> 27)) * _MULTIPLIERS[1]
    return word ^ (word >> 31)


def salt(step: Any, row: Any) -> Any:
    """A run's word is this mixed with its key."""
    return mixed(step * _GOLDEN + row * _SILVER)


def uniform(word: Any, bits: int = 52) -> Any:
    """The middle of one of 2^bits parts of the way from 0 to 1, chosen by the highest bits."""
    return ((word >> (64 - bits) << (52 - bits)) | _BITS_OF_ONE).view(float) - (1 - 0.5 ** (bits + 1))


def normal(word: Any) -> Any:
    radius = np.sqrt(-2.0 * np.log(uniform(word, 64 - _ANGLE_BITS)))
    return radius * np.sin((uniform(word << (64 - _ANGLE_BITS), _ANGLE_BITS) - 0.5) * np.pi)


LAWS = {UNIFORM: uniform, NORMAL: normal}


def keys_of(root: int, runs: range) -> Words:
    """The key of each run's stream."""
    keys: Words = mixed(np.arange(runs.start, runs.stop, dtype=np.uint64) * _GOLDEN + root)
    return keys


def fill(draws: Array, kinds: NDArray[np.int8], keys: Words, first: int) -> None:
    """Fill `draws` `(steps, rows, runs)`, from the step `first` on."""
    steps = np.arange(len(draws), dtype=np.uint64) + first
    for kind, law in LAWS.items():
        if len(rows := np.flatnonzero(kinds == kind)):
            draws[:, rows] = law(mixed(salt(steps[:, None], rows.astype(np.uint64))[:, :, None] ^ keys))


def distinct(rows: int, levels: Array) -> Array:
    """Numbers below `rows` that differ along the middle axis, from uniform `levels` `(steps, batch, runs)`.

    This is Floyd's algorithm: see Bentley and Floyd, "A sample of brilliance".
    """
    size = levels.shape[1]
    highest = np.arange(rows - size, rows)
    picks = (levels * (highest[:, None] + 1)).astype(np.intp).transpose(1, 0, 2).reshape(size, -1)
    width = min(max(_TABLE_BYTES // rows, 1), picks.shape[1])
    taken = np.zeros(width * rows, dtype=bool)
    for first in range(0, picks.shape[1], width):
        part = picks[:, first : first + width]
        origins = rows * np.arange(part.shape[1])
        for pick, fresh in zip(part, highest, strict=True):
            pick[taken[origins + pick]] = fresh
            taken[origins + pick] = True
        taken[origins + part] = False
    return np.asarray(picks.reshape(size, len(levels), -1).transpose(1, 0, 2), dtype=float)
