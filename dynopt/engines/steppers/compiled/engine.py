"""The compiled engine's entry: lay out the memory for a segment, and hand it to the stepping loop."""

import struct
from collections.abc import Callable

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.packs import ALIGNMENT, WIDTH
from dynopt.engines.steppers.compiled.plans import Plan, plan_for
from dynopt.engines.steppers.compiled.workspace import Orders
from dynopt.engines.steppers.segment import Rows, Runs, Scheme, Segment, StepResult, rows_of
from dynopt.formula.evaluate.function import VectorFunction

_STALLED = StepResult.STALLED.value


def advance(segment: Segment, runs: Runs, rows: Rows) -> Array:
    plan = plan_for(segment.function, segment.scheme, segment.rtol)
    steps = _step(plan, segment, runs, rows)
    if plan.scheme == Scheme.TAYLOR and len(stalled := rows[runs.outcome[rows] == _STALLED]):
        # A flow may go on where it has no series, as x^1.5 has none at 0.
        return np.vstack([steps, _step(plan_for(segment.function, segment.scheme), segment, runs, stalled)])
    return steps


def rates(function: VectorFunction, rtol: float, states: Array, params: Array) -> Array:
    """Those of a flow at `states` `(N, width)`, from the code that steps it at this tolerance."""
    plan, found = plan_for(function, Scheme.EXPLICIT, rtol), np.empty(states.shape)
    work, coefficients, own = _workspace(plan, params)
    orders = Orders(size=0, ramp_state=-1, runs=len(states), own_coefficients=own, room=0)
    arrays = work, None, None, coefficients, found, None, np.ascontiguousarray(states, dtype=float)
    _call(plan.loops.evaluate_all, plan, orders, arrays)
    return found


def _step(plan: Plan, segment: Segment, runs: Runs, rows: Rows) -> Array:
    work, coefficients, own = _workspace(plan, rows_of(segment.params, rows))
    path = np.empty((int(runs.allowance[rows].sum()) if segment.records else 0, 2 + plan.layout.width))
    orders = Orders(segment.size, segment.ramp_state, len(rows), own, len(path))
    rows = np.ascontiguousarray(rows, dtype=np.intp)
    arrays = work, plan.table, rows, coefficients, path, segment.cancel, *runs
    return path[: _call(plan.loops.step_all, plan, orders, arrays)]


def _workspace(plan: Plan, params: Array) -> tuple[Array, Array, int]:
    """The rows of packs, the coefficients, and how many of those each run has of its own."""
    work, coefficients = aligned_rows(plan.rows, plan.program.lanes), plan.program.coefficients(params)
    count, scratch = coefficients.shape[1], plan.layout.scratch
    work[scratch : scratch + count] = coefficients[0, :, None]
    return work, coefficients, count if len(coefficients) > 1 else 0


def _call(loop: Callable[[bytes], int], plan: Plan, orders: Orders[int], arrays: tuple[object, ...]) -> int:
    numbers = *plan.layout, *orders, *map(id, arrays)
    return loop(struct.pack(f"{len(numbers)}q", *numbers))


def aligned_rows(count: int, lanes: int = WIDTH) -> Array:
    """Memory for `count` packs."""
    memory = np.empty(count * lanes + WIDTH)
    skipped = -memory.ctypes.data % ALIGNMENT // memory.itemsize
    return memory[skipped : skipped + count * lanes].reshape(count, lanes)
