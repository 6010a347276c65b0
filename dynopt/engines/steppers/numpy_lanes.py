"""The NumPy engine: many runs side by side in arrays, each with its own step size."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers import schemes
from dynopt.engines.steppers.segment import Rows, Runs, Scheme, Segment, StepResult, rows_of
from dynopt.formula.evaluate.function import VectorFunction

_MATRIX_ENTRIES = 1 << 22

Tolerances = tuple[Array, Array]  # absolute and relative, each (width, runs)
# From the parameters, the states y and their rates k, both (width, runs), and the steps: the new states,
# their rates, and the errors.
Attempt = Callable[[VectorFunction, Array, Array, Array, Array, Tolerances], tuple[Array, Array, Array]]


def advance(segment: Segment, runs: Runs, rows: Rows) -> Array:
    width = runs.states.shape[1]
    count = max(1, _MATRIX_ENTRIES // width**2) if segment.scheme == Scheme.STIFF else len(rows)
    steps = [np.empty((0, 2 + width))]
    with np.errstate(all="ignore"):
        for first in range(0, len(rows), count):
            _advance_together(segment, runs, rows[first : first + count], steps)
    return np.concatenate(steps)


def _advance_together(segment: Segment, runs: Runs, rows: Rows, steps: list[Array]) -> None:
    attempt, params = _ATTEMPTS[segment.scheme], rows_of(segment.params, rows).T
    y, atol, rtol, origin, travel = (
        np.ascontiguousarray(a[rows].T) for a in (runs.states, runs.atol, runs.rtol, runs.origin, runs.travel)
    )
    k = segment.function.kernel.batch(y, params)
    t, h = runs.t[rows], runs.step[rows]
    limits = np.array(
        [a[rows] for a in (runs.stop, runs.shortest, runs.longest, runs.allowance, runs.escape)]
    )
    ceiling, attempts = np.full(len(rows), schemes.MOST_GROWTH), 0
    while len(rows):
        stop, shortest, longest, allowance, escape = limits
        h = np.minimum(h, longest)
        arrives = h >= stop - t
        tried = np.where(arrives, stop - t, h)
        y_new, k_new, error = attempt(segment.function, params, y, k, tried, (atol, rtol))
        if segment.scheme == Scheme.STIFF and (i := segment.ramp_state) >= 0:
            error += tried * np.abs(k_new[i] - k[i]) / (atol[i] + rtol[i] * np.abs(y[i]))
        good = (error <= 1) & np.isfinite(k_new.sum(axis=0))
        refused = np.flatnonzero(~good)
        y_new[:, refused], k_new[:, refused] = y[:, refused], k[:, refused]
        y, k, attempts = y_new, k_new, attempts + 1
        np.maximum(travel, np.abs(y - origin), out=travel)
        arrives &= good
        t = np.where(arrives, stop, np.where(good, t + tried, t))
        stalled = ~good
        if segment.scheme != Scheme.MAP:
            error[~good & (error <= 1)] = np.nan
            h = np.where(arrives, h, schemes.next_step(tried, error, ceiling, segment.scheme == Scheme.STIFF))
            ceiling, stalled = np.where(good, schemes.MOST_GROWTH, 1.0), schemes.too_small(h, t, shortest)
        if segment.records:
            steps.append(np.concatenate([rows[None], t[None], y]).T[good])

        escaped = np.abs(y[: segment.size]).max(axis=0) > escape
        done = arrives | stalled | escaped | (attempts >= allowance) | segment.cancel[0]
        if done.any():
            ended = rows[done]
            runs.states[ended], runs.travel[ended] = y[:, done].T, travel[:, done].T
            runs.t[ended], runs.step[ended] = t[done], h[done]
            runs.allowance[ended] -= attempts
            runs.nfev[ended] += 1 + attempts * schemes.EVALUATIONS[segment.scheme]
            reasons = {StepResult.ESCAPED: escaped, StepResult.ARRIVED: arrives, StepResult.STALLED: stalled}
            runs.outcome[ended] = np.select(
                [mask[done] for mask in reasons.values()], list(reasons), StepResult.PAUSED
            )
            left = np.flatnonzero(~done)
            rows = rows[left]
            y, k, t, h, ceiling, limits, atol, rtol, origin, travel = (
                a.take(left, axis=-1) for a in (y, k, t, h, ceiling, limits, atol, rtol, origin, travel)
            )
            params = params[:, left] if params.ndim == 2 else params


def _combination(weights: Array, stages: Array) -> Array:
    flat: Array = np.dot(weights, stages.reshape(len(stages), -1))
    return flat.reshape(*weights.shape[:-1], *stages.shape[1:])


def _scaled_squares(errors: Array, y: Array, y_new: Array, tolerances: Tolerances) -> Array:
    atol, rtol = tolerances
    squares: Array = np.square(errors / (atol + rtol * np.maximum(np.abs(y), np.abs(y_new))))
    total: Array = squares.sum(axis=-2)
    return total


def _explicit(
    function: VectorFunction, params: Array, y: Array, k: Array, h: Array, tolerances: Tolerances
) -> tuple[Array, Array, Array]:
    stages = np.empty((len(schemes.EXPLICIT), *y.shape))
    stages[0] = k
    for s in range(1, len(stages)):
        y_new = _combination(schemes.EXPLICIT[s, :s], stages[:s])
        y_new *= h
        y_new += y
        stages[s] = function.kernel.batch(y_new, params, quick=True)
    fifth, third = _scaled_squares(_combination(schemes.EXPLICIT_ERRORS, stages), y, y_new, tolerances)
    return y_new, stages[-1], schemes.explicit_error(h, fifth, third, len(y))


def _stiff(
    function: VectorFunction, params: Array, y: Array, k: Array, h: Array, tolerances: Tolerances
) -> tuple[Array, Array, Array]:
    matrices = -function.jacobian(y.T, params.T)
    np.einsum("nii->ni", matrices)[...] += 1 / (schemes.GAMMA * h[:, None])
    # Each state counts in its own tolerance, or pivoting would mix a large one's rounding into a small one.
    units = (tolerances[0] + tolerances[1] * np.abs(y)).T
    ratios = units[:, None, :] / units[:, :, None]
    inverses = np.ascontiguousarray((_inverses(matrices * ratios) / ratios).transpose(1, 2, 0))
    stages = np.empty((len(schemes.STIFF_MEMORY), *y.shape))
    for s in range(len(stages)):
        right = k + _combination(schemes.STIFF_MEMORY[s, :s], stages[:s]) / h if s else k
        stages[s] = np.einsum("ijn,jn->in", inverses, right)
        y_new = y + _combination(schemes.STIFF[s + 1, : s + 1], stages[: s + 1])
        k = function.kernel.batch(y_new, params)
    return y_new, k, np.sqrt(_scaled_squares(stages[-1], y, y_new, tolerances) / len(y))


def _inverses(matrices: Array) -> Any:
    try:
        return np.linalg.inv(matrices)
    except np.linalg.LinAlgError:  # one singular matrix must not fail the other runs
        return np.vstack([_inverses(m[None]) for m in matrices]) if len(matrices) > 1 else matrices * np.nan


def _map(
    function: VectorFunction, params: Array, y: Array, k: Array, h: Array, tolerances: Tolerances
) -> tuple[Array, Array, Array]:
    return k, function.kernel.batch(k, params), np.zeros_like(h)


_ATTEMPTS: dict[Scheme, Attempt] = {Scheme.EXPLICIT: _explicit, Scheme.STIFF: _stiff, Scheme.MAP: _map}
