"""The compiled engine's entry: lay out the memory for a segment, and hand it to the cached stepping loop."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.attempts import Layout
from dynopt.engines.steppers.compiled.lanes import CONTROL_ROWS, step_all
from dynopt.engines.steppers.compiled.packs import ALIGNMENT, WIDTH
from dynopt.engines.steppers.compiled.program import program_for
from dynopt.engines.steppers.segment import Runs, Scheme, Segment, rows_of

_NO_CELLS = np.empty(0, dtype=np.intp)
_STAGES = 13


def advance(segment: Segment, runs: Runs, rows: Any) -> None:
    function, width, stiff = segment.function, runs.states.shape[1], segment.scheme == Scheme.STIFF
    program = program_for(function, with_jacobian=stiff)
    matrix_cells = function.pattern.rows * width + function.pattern.columns if stiff else _NO_CELLS
    k = CONTROL_ROWS + 2 * width
    scratch = k + _STAGES * width
    entries = scratch + program.rows
    at = Layout(
        width=width,
        size=segment.size,
        rates=program.addresses[0],
        slopes=program.addresses[-1],
        y=CONTROL_ROWS,
        y_new=CONTROL_ROWS + width,
        k=k,
        k_new=scratch - width,
        scratch=scratch,
        entries=entries,
        matrix=entries + len(matrix_cells),
    )
    cells = aligned_rows(at.matrix + stiff * width**2)
    coefficients = program.coefficients(rows_of(segment.params, rows))
    cells[scratch : scratch + coefficients.shape[1]] = coefficients[0, :, None]
    path = np.empty((int(runs.allowance[0]) if segment.log else 0, 1 + width))
    tolerances = segment.rtol, segment.atol
    recorded = _loop()(
        cells,
        at,
        runs,
        rows,
        coefficients,
        int(segment.scheme),
        tolerances,
        matrix_cells,
        path,
        segment.cancel,
    )
    if segment.log:
        segment.log.extend(path[:recorded])


def aligned_rows(count: int) -> Array:
    """Memory for `count` packs."""
    memory = np.empty((count + 1) * WIDTH)
    skipped = -memory.ctypes.data % ALIGNMENT // memory.itemsize
    return memory[skipped : skipped + count * WIDTH].reshape(count, WIDTH)


@cache
def _loop() -> Any:
    """`step_all`, compiled once for a machine and then read from disk."""
    # Numba notices changes to this file alone, but its key includes a closure's values.
    here = Path(__file__).parent
    sources = [*sorted(here.glob("*.py")), here.parent / "schemes.py", here.parent / "segment.py"]
    version = hashlib.sha256(b"".join(source.read_bytes() for source in sources if source.exists())).digest()[
        0:7
    ]
    key = int.from_bytes(version)

    def loop(cells, at, runs, rows, coefficients, scheme, tolerances, matrix_cells, path, cancel):  # type: ignore[no-untyped-def]
        rtol, atol = tolerances
        return (
            step_all(cells, at, runs, rows, coefficients, scheme, rtol, atol, matrix_cells, path, cancel)
            + 0 * key
        )

    try:
        return njit(nogil=True, cache=True, _nrt=False)(loop)
    except RuntimeError:  # no directory can be written
        return njit(nogil=True, _nrt=False)(loop)
