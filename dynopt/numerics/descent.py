"""An ensemble of local descents: projected BFGS with a weak Wolfe line search, one lane for each start.

Every round evaluates one trial point for each lane in a single call. That line search also gets through
kinks and past points where the formula has no value (Lewis and Overton).
"""

import time
from collections.abc import Callable

import numpy as np

from dynopt.core.checks import Array

Sampler = Callable[[Array], tuple[Array, Array]]  # from points to values, infinite where barred, and slopes

_FIRST_STEP = 0.02
_PATIENCE = 8  # trials of one line search, after which any sufficient fall is taken
_MOST_TRIALS = 40


def descend(
    sample: Sampler,
    starts: Array,
    box: tuple[Array, Array],
    scale: Array,
    rounds: int,
    precision: float,
    deadline: float,
) -> tuple[Array, Array]:
    """The ends `(N, n)` and their values. `scale` is a typical length for each variable.

    A lane stops once two steps in a row gain less than `precision`, relative to its value.
    """
    (lower, upper), (count, n) = box, starts.shape
    ends, (least, slope) = starts.copy(), sample(starts)
    lanes, x, value = np.arange(count), starts.copy(), least.copy()
    with np.errstate(all="ignore"):
        slope = slope * scale
        inverse = np.eye(n) * (_FIRST_STEP / np.abs(slope).max(axis=1))[:, None, None]
        t, short, long, trials, idle = (np.full(count, fill) for fill in (1.0, 0.0, np.inf, 0.0, 0.0))
        for _ in range(rounds):
            free = ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)))
            aim = x - t[:, None] * (inverse @ (slope * free)[:, :, None])[:, :, 0] * free * scale
            trial = np.minimum(np.maximum(aim, lower), upper)
            step = (trial - x) / scale
            reached, new_slope = sample(trial)
            new_slope = new_slope * scale
            promised = (slope * step).sum(axis=1)
            fell = (reached < value) & (reached <= value + 1e-4 * promised)
            flatter = (new_slope * step).sum(axis=1) >= 0.9 * promised
            taken = fell & (flatter | (trials >= _PATIENCE) | (trial != aim).any(axis=1))
            better = reached < least[lanes]
            ends[lanes[better]], least[lanes[better]] = trial[better], reached[better]

            if taken.any():
                change = (new_slope - slope) * free
                inverse[taken] = _updated(inverse[taken], step[taken], change[taken], t[taken])
                idle = np.where(taken, (idle + 1) * (value - reached <= precision * np.abs(reached)), idle)
                x[taken], value[taken], slope[taken] = trial[taken], reached[taken], new_slope[taken]
            short, long = np.where(fell, t, short), np.where(fell, long, t)
            t = np.where(long == np.inf, 4 * t, np.where(short == 0, 0.3 * t, (short + long) / 2))
            t[taken], short[taken], long[taken], trials[taken] = 1, 0, np.inf, -1
            trials += 1

            going = (np.abs(promised) > 1e-16 * np.abs(value)) & (idle < 2) & (trials < _MOST_TRIALS)
            if not going.any() or time.monotonic() > deadline:
                break
            if not going.all():
                lanes, x, value, slope, inverse, t, short, long, trials, idle = (
                    array[going] for array in (lanes, x, value, slope, inverse, t, short, long, trials, idle)
                )
    return ends, least


def _updated(inverse: Array, step: Array, change: Array, t: Array) -> Array:
    """The BFGS update of each inverse Hessian. Without positive curvature, it keeps the step length."""
    curvature = (step * change).sum(axis=1, keepdims=True)
    image = (inverse @ change[:, :, None])[:, :, 0] / curvature
    weight = (1 + (change * image).sum(axis=1, keepdims=True)) / (2 * curvature)
    mixed = step[:, :, None] * (weight * step - image)[:, None, :]
    new = inverse + mixed + mixed.transpose(0, 2, 1)
    sound = (curvature[:, 0] > 0) & np.isfinite(new).all(axis=(1, 2))
    return np.where(sound[:, None, None], new, inverse * t[:, None, None])
