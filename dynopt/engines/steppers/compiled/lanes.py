"""The stepping loop. Each SIMD lane holds a run with its own step size, and then takes the next.

`cells` and `work` are the same memory: as numbers `(row, lane)`, and as packs.
"""

from typing import Any

import numpy as np

from dynopt.engines.steppers.compiled.attempts import (
    Layout,
    explicit_attempt,
    inlined,
    map_attempt,
    stiff_attempt,
)
from dynopt.engines.steppers.compiled.pack_type import pack_of, packs_at, run_routine
from dynopt.engines.steppers.compiled.packs import WIDTH
from dynopt.engines.steppers.schemes import EVALUATIONS, next_step, too_small
from dynopt.engines.steppers.segment import Runs, Scheme, StepResult

# The first rows of memory. RUN is the place of a lane's run among `rows`, or -1 when the lane is idle.
RUN, T, STOP, STEP, SHORTEST, LONGEST, ALLOWANCE, ESCAPE, CEILING, KEPT, OUTCOME = range(CONTROL_ROWS := 11)
_GOING = -1.0
_ARRIVED, _PAUSED, _STALLED, _ESCAPED = map(float, StepResult)
_EXPLICIT, _STIFF, _MAP = map(int, Scheme)


@inlined
def _load(cells: Any, at: Layout, lane: int, runs: Runs, run: int) -> None:
    cells[T, lane] = runs.t[run]
    cells[STOP, lane] = runs.stop[run]
    cells[STEP, lane] = runs.step[run]
    cells[SHORTEST, lane] = runs.shortest[run]
    cells[LONGEST, lane] = runs.longest[run]
    cells[ALLOWANCE, lane] = runs.allowance[run]
    cells[ESCAPE, lane] = runs.escape[run]
    cells[CEILING, lane] = 10.0
    for i in range(at.width):
        cells[at.y + i, lane] = runs.states[run, i]
        cells[at.atol + i, lane] = runs.atol[run, i]
        cells[at.rtol + i, lane] = runs.rtol[run, i]
        cells[at.origin + i, lane] = runs.origin[run, i]
        cells[at.travel + i, lane] = runs.travel[run, i]


@inlined
def _unload(cells: Any, at: Layout, lane: int, runs: Runs, run: int, scheme: int) -> None:
    runs.nfev[run] += 1 + EVALUATIONS[scheme] * (runs.allowance[run] - cells[ALLOWANCE, lane])
    runs.t[run] = cells[T, lane]
    runs.step[run] = cells[STEP, lane]
    runs.allowance[run] = cells[ALLOWANCE, lane]
    runs.outcome[run] = cells[OUTCOME, lane]
    for i in range(at.width):
        runs.states[run, i] = cells[at.y + i, lane]
        runs.travel[run, i] = cells[at.travel + i, lane]


@inlined
def _step(work: Any, at: Layout, scheme: int, matrix_cells: Any) -> None:
    """Attempt a step in every lane, keep the good ones, and note the outcome of each lane that is done."""
    t, stop = work[T], work[STOP]
    h = np.where(work[STEP] < work[LONGEST], work[STEP], work[LONGEST])
    arrives = h >= stop - t
    tried = np.where(arrives, stop - t, h)
    if scheme == _EXPLICIT:
        error = explicit_attempt(work, at, tried)
    elif scheme == _STIFF:
        error = stiff_attempt(work, at, tried, matrix_cells)
    else:
        error = map_attempt(work, at)
    poison = pack_of(0.0)
    for i in range(at.width):
        poison += 0.0 * work[at.k_new + i]  # NaN where the new state has no finite rate
    error += poison

    good, extent = (error <= 1.0) & (work[RUN] >= 0.0), pack_of(0.0)
    for i in range(at.width):
        work[at.y + i] = y = np.where(good, work[at.y_new + i], work[at.y + i])
        work[at.k + i] = np.where(good, work[at.k_new + i], work[at.k + i])
        distance = abs(y - work[at.origin + i])
        work[at.travel + i] = np.where(distance > work[at.travel + i], distance, work[at.travel + i])
        if i < at.size:
            extent = np.where(abs(y) > extent, abs(y), extent)
    work[KEPT] = np.where(good, 1.0, 0.0)
    arrives = arrives & good
    work[T] = t = np.where(arrives, stop, np.where(good, t + tried, t))
    stalled = ~good
    if scheme != _MAP:
        work[STEP] = h = np.where(arrives, h, next_step(tried, error, work[CEILING], scheme == _STIFF))
        work[CEILING], stalled = np.where(good, 10.0, 1.0), too_small(h, t, work[SHORTEST])
    work[ALLOWANCE] -= 1.0

    outcome = np.where(stalled, _STALLED, np.where(work[ALLOWANCE] <= 0.0, _PAUSED, _GOING))
    outcome = np.where(extent > work[ESCAPE], _ESCAPED, np.where(arrives, _ARRIVED, outcome))
    work[OUTCOME] = np.where(work[RUN] >= 0.0, outcome, _GOING)


@inlined
def _record(cells: Any, at: Layout, rows: Any, path: Any, recorded: int) -> int:
    for lane in range(min(WIDTH, len(rows))):
        if cells[KEPT, lane] > 0.0 and recorded < len(path):
            path[recorded, 0] = rows[int(cells[RUN, lane])]
            path[recorded, 1] = cells[T, lane]
            for i in range(at.width):
                path[recorded, 2 + i] = cells[at.y + i, lane]
            recorded += 1
    return recorded


@inlined
def step_all(
    cells: Any,
    at: Layout,
    runs: Runs,
    rows: Any,
    coefficients: Any,
    scheme: int,
    matrix_cells: Any,
    path: Any,
    cancel: Any,
) -> int:
    """Take each of `rows` through its segment. Steps go in `path` if it has room; return how many did."""
    work, taken, recorded = packs_at(cells.ctypes.data), 0, 0
    work[RUN], work[OUTCOME] = pack_of(-1.0), pack_of(_ARRIVED)
    while True:
        if np.any(work[OUTCOME] >= 0.0):
            for lane in range(WIDTH):
                if cells[OUTCOME, lane] < 0.0:
                    continue
                if cells[RUN, lane] >= 0.0:
                    _unload(cells, at, lane, runs, rows[int(cells[RUN, lane])], scheme)
                # An idle lane holds a copy of a real run, since made-up numbers could be slow ones.
                place = min(taken, len(rows) - 1)
                _load(cells, at, lane, runs, rows[place])
                if len(coefficients) > 1:
                    for i in range(coefficients.shape[1]):
                        cells[at.scratch + i, lane] = coefficients[place, i]
                cells[RUN, lane] = taken if taken < len(rows) else -1
                taken += 1
            if not np.any(work[RUN] >= 0.0):
                return recorded
            run_routine(at.rates, work, at.y, at.k, at.scratch)
        _step(work, at, scheme, matrix_cells)
        if len(path):
            recorded = _record(cells, at, rows, path, recorded)
        if cancel[0]:
            for lane in range(WIDTH):
                if cells[RUN, lane] >= 0.0:
                    cells[OUTCOME, lane] = _PAUSED if cells[OUTCOME, lane] < 0.0 else cells[OUTCOME, lane]
                    _unload(cells, at, lane, runs, rows[int(cells[RUN, lane])], scheme)
            return recorded
