"""Counter-based random numbers: each is a hash of its run, its step and its row, and has no state.

The hash is the finaliser of Steele, Lea and Flood, "Fast splittable pseudorandom number generators". Normal
numbers come from Marsaglia and Tsang, "The ziggurat method for generating random variables". The small
functions here take arrays or single numbers, so that both engines share them.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array

Words = NDArray[np.uint64]

UNUSED, UNIFORM, NORMAL = range(3)  # what a row of draws is filled with

_GOLDEN, _SILVER = np.uint64(0x9E3779B97F4A7C15), np.uint64(0x6A09E667F3BCC909)  # odd, with no pattern
_MULTIPLIERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
_TABLE_BYTES = 1 << 22  # for the rows that batches have taken so far
_LAYERS = 1024  # so many that 99.6% of the tries need no exponential
_TAIL = 4.039644109486293  # where the tail begins, if layers of equal area are to end at the very top


def _layers() -> Array:
    """The half width of each layer, and the height of its floor. The lowest holds an exponential tail."""
    widths, heights = [_TAIL + 1 / _TAIL, _TAIL], [0.0, math.exp(-(_TAIL**2) / 2)]
    area = widths[0] * heights[1]
    for _ in range(_LAYERS - 2):
        heights.append(heights[-1] + area / widths[-1])
        widths.append(math.sqrt(-2 * math.log(heights[-1])))
    return np.array([[*widths, 0.0], [*heights, 1.0]])


WIDTHS, HEIGHTS = _layers()


def mixed(word: Any) -> Any:
    word = (word ^ (word >> np.uint64(30))) * _MULTIPLIERS[0]
    word = (word ^ (word >> np.uint64(27))) * _MULTIPLIERS[1]
    return word ^ (word >> np.uint64(31))


def following(word: Any) -> Any:
    """A further word, for a try that needs more bits."""
    return mixed(word + _GOLDEN)


def salt(step: Any, row: Any) -> Any:
    return mixed(step * _GOLDEN + row * _SILVER)


def uniform(word: Any) -> Any:
    """A number strictly between 0 and 1."""
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


def tried(word: Any) -> tuple[Any, Any]:
    """A layer from the lowest bits, and a place across it from the highest."""
    layer = word & np.uint64(_LAYERS - 1)
    return layer, (np.int64(word) >> 11) * 2.0**-52 * WIDTHS[layer]


def in_wedge(layer: Any, place: Any, word: Any) -> Any:
    """Whether a point at this place, and at a random height in the layer, lies under the bell curve."""
    low, high = HEIGHTS[layer], HEIGHTS[layer + np.uint64(1)]
    return low + uniform(word) * (high - low) < np.exp(-place * place / 2)


def in_tail(place: Any, word: Any) -> tuple[Any, Any]:
    """A place in the exponential tail on the same side, and whether the bell curve accepts it."""
    beyond = -np.log(uniform(word)) / _TAIL
    return np.sign(place) * (_TAIL + beyond), uniform(mixed(word)) < np.exp(-beyond * beyond / 2)


def keys_of(root: int, runs: range) -> Words:
    """The key of each run's stream."""
    keys: Words = mixed(np.arange(runs.start, runs.stop, dtype=np.uint64) * _GOLDEN + np.uint64(root))
    return keys


def fill(draws: Array, kinds: NDArray[np.int8], keys: Words, first: np.uint64) -> None:
    """Fill `draws` `(steps, rows, runs)`, from the step `first` on."""
    steps = np.arange(len(draws), dtype=np.uint64) + first
    for kind, law in ((UNIFORM, uniform), (NORMAL, _normals)):
        if len(rows := np.flatnonzero(kinds == kind)):
            words = mixed(salt(steps[:, None], rows.astype(np.uint64))[:, :, None] ^ keys)
            draws[:, rows] = law(words.ravel()).reshape(words.shape)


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


def _normals(words: Words) -> Array:
    layers, places = tried(words)
    outer = np.flatnonzero(np.abs(places) >= WIDTHS[1:][layers])
    if len(outer):
        layers, words = layers[outer], following(words[outer])
        far, is_under = in_tail(places[outer], words)
        accepted = np.where(layers == 0, is_under, in_wedge(layers, places[outer], words))
        places[outer] = np.where(layers == 0, far, places[outer])
        places[outer[~accepted]] = _normals(following(words[~accepted]))
    return np.asarray(places)
