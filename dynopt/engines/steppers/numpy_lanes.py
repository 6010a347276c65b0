"""The NumPy engine: many runs side by side in arrays, each with its own step size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers import schemes
from dynopt.engines.steppers.segment import Runs, Scheme, Segment, StepResult, rows_of

_MATRIX_ENTRIES = 1 << 22

# From the states y and their rates k, both (width, runs): the new states, their rates, and the errors.
Attempt = Callable[[Segment, Array, Array, Array, Array], tuple[Array, Array, Array]]


def advance(segment: Segment, runs: Runs, rows: Any) -> None:
    width = runs.states.shape[1]
    count = max(1, _MATRIX_ENTRIES // width**2) if segment.scheme == Scheme.STIFF else len(rows)
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), count):
            _advance_together(segment, runs, rows[first : first + count])


def _advance_together(segment: Segment, runs: Runs, rows: Any) -> None:
    attempt, params = _ATTEMPTS[segment.scheme], rows_of(segment.params, rows).T
    y = np.ascontiguousarray(runs.states[rows].T)
    k = segment.function.kernel.batch(y, params)
    t, stop, h, allowance, escape = (
        a[rows] for a in (runs.t, runs.stop, runs.step, runs.allowance, runs.escape)
    )
    ceiling, attempts, path = np.full(len(rows), 10.0), 0, []
    while len(rows):
        arrives = h >= stop - t
        tried = np.where(arrives, stop - t, h)
        y_new, k_new, error = attempt(segment, params, y, k, tried)
        good = (error <= 1) & np.isfinite(k_new.sum(axis=0))
        refused = np.flatnonzero(~good)
        y_new[:, refused], k_new[:, refused] = y[:, refused], k[:, refused]
        y, k, attempts = y_new, k_new, attempts + 1
        arrives &= good
        t = np.where(arrives, stop, np.where(good, t + tried, t))
        stalled = ~good
        if segment.scheme != Scheme.MAP:
            error[~good & (error <= 1)] = np.nan
            h = np.where(arrives, h, schemes.next_step(tried, error, ceiling, segment.scheme == Scheme.STIFF))
            ceiling, stalled = np.where(good, 10.0, 1.0), schemes.too_small(h, t)
        if segment.log and good[0]:
            path.append(np.append(t, y))

        escaped = np.abs(y[: segment.size]).max(axis=0) > escape
        done = arrives | stalled | escaped | (attempts >= allowance) | segment.cancel[0]
        if done.any():
            ended = rows[done]
            runs.states[ended], runs.t[ended], runs.step[ended] = y[:, done].T, t[done], h[done]
            runs.allowance[ended] -= attempts
            runs.nfev[ended] += 1 + attempts * schemes.EVALUATIONS[segment.scheme]
            reasons = {StepResult.ESCAPED: escaped, StepResult.ARRIVED: arrives, StepResult.STALLED: stalled}
            runs.outcome[ended] = np.select(
                [mask[done] for mask in reasons.values()], list(reasons), StepResult.PAUSED
            )
            left = np.flatnonzero(~done)
            rows, y, k, t, stop, h, allowance, escape, ceiling = (
                a.take(left, axis=-1) for a in (rows, y, k, t, stop, h, allowance, escape, ceiling)
            )
            params = params[:, left] if params.ndim == 2 else params
    if segment.log:
        segment.log.extend(path)


def _combination(weights: Array, stages: Array) -> Array:
    return np.dot(weights, stages.reshape(len(stages), -1)).reshape(*weights.shape[:-1], *stages.shape[1:])


def _scaled_squares(segment: Segment, errors: Array, y: Array, y_new: Array) -> Array:
    return np.square(errors / (segment.atol + segment.rtol * np.maximum(np.abs(y), np.abs(y_new)))).sum(
        axis=-2
    )


def _explicit(segment: Segment, params: Array, y: Array, k: Array, h: Array) -> tuple[Array, Array, Array]:
    stages = np.empty((len(schemes.EXPLICIT), *y.shape))
    stages[0] = k
    for s in range(1, len(stages)):
        y_new = _combination(schemes.EXPLICIT[s, :s], stages[:s])
        y_new *= h
        y_new += y
        stages[s] = segment.function.kernel.batch(y_new, params, quick=True)
    fifth, third = _scaled_squares(segment, _combination(schemes.EXPLICIT_ERRORS, stages), y, y_new)
    return y_new, stages[-1], schemes.explicit_error(h, fifth, third, len(y))


def _stiff(segment: Segment, params: Array, y: Array, k: Array, h: Array) -> tuple[Array, Array, Array]:
    matrices = -segment.function.jacobian(y.T, params.T)
    np.einsum("nii->ni", matrices)[...] += 1 / (schemes.GAMMA * h[:, None])
    inverses = np.ascontiguousarray(_inverses(matrices).transpose(1, 2, 0))
    stages = np.empty((len(schemes.STIFF_MEMORY), *y.shape))
    for s in range(len(stages)):
        right = k + _combination(schemes.STIFF_MEMORY[s, :s], stages[:s]) / h if s else k
        stages[s] = np.einsum("ijn,jn->in", inverses, right)
        y_new = y + _combination(schemes.STIFF[s + 1, : s + 1], stages[: s + 1])
        k = segment.function.kernel.batch(y_new, params)
    return y_new, k, np.sqrt(_scaled_squares(segment, stages[-1], y, y_new) / len(y))


def _inverses(matrices: Array) -> Any:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # one singular matrix must not fail the other runs
        return np.vstack([_inverses(m[None]) for m in matrices]) if len(matrices) > 1 else matrices * np.nan


def _map(segment: Segment, params: Array, y: Array, k: Array, h: Array) -> tuple[Array, Array, Array]:
    return k, segment.function.kernel.batch(k, params), np.zeros_like(h)


_ATTEMPTS: dict[Scheme, Attempt] = {Scheme.EXPLICIT: _explicit, Scheme.STIFF: _stiff, Scheme.MAP: _map}
