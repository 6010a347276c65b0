"""The compiled engine's entry: lay out the memory for a segment, and hand it to the stepping loop."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.code import compiling
from dynopt.engines.steppers.compiled.lanes import loop_for
from dynopt.engines.steppers.compiled.packs import ALIGNMENT, WIDTH
from dynopt.engines.steppers.compiled.plans import Plan, plan_for
from dynopt.engines.steppers.compiled.workspace import BLOCKS, CONTROL_ROWS, Orders
from dynopt.engines.steppers.segment import Rows, Runs, Scheme, Segment, StepResult, rows_of


def advance(segment: Segment, runs: Runs, rows: Rows) -> Array:
    plan = plan_for(segment.function, segment.scheme, segment.rtol)
    steps = _step(plan, segment, runs, rows)
    if plan.scheme == Scheme.TAYLOR and len(stalled := rows[runs.outcome[rows] == StepResult.STALLED.value]):
        # A flow may go on where it has no series, as x^1.5 has none at 0.
        return np.vstack([steps, _step(plan_for(segment.function, segment.scheme), segment, runs, stalled)])
    return steps


def _step(plan: Plan, segment: Segment, runs: Runs, rows: Rows) -> Array:
    program, expansion, width = plan.program, plan.expansion, runs.states.shape[1]
    k_new = CONTROL_ROWS + (len(BLOCKS) - 1) * width + plan.stage_rows
    scratch = k_new + plan.output_rows
    extra = scratch + program.rows
    cells = aligned_rows(extra + plan.extra_rows, program.lanes)
    coefficients = program.coefficients(rows_of(segment.params, rows))
    cells[scratch : scratch + coefficients.shape[1]] = coefficients[0, :, None]
    path = np.empty((int(runs.allowance[rows].sum()) if segment.records else 0, 2 + width))
    rows = np.ascontiguousarray(rows, dtype=np.intp)
    orders = Orders(
        width=width,
        size=segment.size,
        ramp_state=segment.ramp_state,
        runs=len(rows),
        evaluations=plan.evaluations,
        entries=len(plan.table),
        block=expansion.block if expansion else 0,
        own_coefficients=coefficients.shape[1] if len(coefficients) > 1 else 0,
        room=len(path),
        k_new=k_new,
        scratch=scratch,
        extra=extra,
        work=cells.ctypes.data,
        rates=program.addresses[0],
        second_routine=expansion.address if expansion else program.addresses[-1],
        table=plan.table.ctypes.data,
        rows=rows.ctypes.data,
        coefficients=coefficients.ctypes.data,
        path=path.ctypes.data,
        cancel=segment.cancel.ctypes.data,
    )
    numbers = np.array([*orders, *(column.ctypes.data for column in runs)])
    with compiling:
        loop = loop_for(plan.scheme, program.lanes)
    return path[: loop(numbers.ctypes.data)]


def aligned_rows(count: int, lanes: int = WIDTH) -> Array:
    """Memory for `count` packs."""
    memory = np.empty(count * lanes + WIDTH)
    skipped = -memory.ctypes.data % ALIGNMENT // memory.itemsize
    return memory[skipped : skipped + count * lanes].reshape(count, lanes)
