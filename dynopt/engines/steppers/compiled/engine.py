"""The compiled engine's entry: lay out the memory for a segment, and hand it to the cached stepping loop."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numba import njit
from numba.core.caching import FunctionCache

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.attempts import MOST_INVERTED, Layout
from dynopt.engines.steppers.compiled.lanes import CONTROL_ROWS, step_all
from dynopt.engines.steppers.compiled.packs import ALIGNMENT, WIDTH
from dynopt.engines.steppers.compiled.program import program_for
from dynopt.engines.steppers.segment import Rows, Runs, Scheme, Segment, rows_of

_NO_CELLS = np.empty(0, dtype=np.intp)
_STAGES = 13


def advance(segment: Segment, runs: Runs, rows: Rows) -> Array:
    function, width, stiff = segment.function, runs.states.shape[1], segment.scheme == Scheme.STIFF
    program = program_for(function, with_jacobian=stiff)
    matrix_cells = function.pattern.rows * width + function.pattern.columns if stiff else _NO_CELLS
    k = CONTROL_ROWS + 6 * width
    scratch = k + _STAGES * width
    entries = scratch + program.rows
    at = Layout(
        width=width,
        size=segment.size,
        ramp_state=segment.ramp_state,
        rates=program.addresses[0],
        slopes=program.addresses[-1],
        y=CONTROL_ROWS,
        y_new=CONTROL_ROWS + width,
        atol=CONTROL_ROWS + 2 * width,
        rtol=CONTROL_ROWS + 3 * width,
        origin=CONTROL_ROWS + 4 * width,
        travel=CONTROL_ROWS + 5 * width,
        k=k,
        k_new=scratch - width,
        scratch=scratch,
        entries=entries,
        matrix=entries + len(matrix_cells),
    )
    matrices = 0
    if stiff:
        matrices = 2 if width <= MOST_INVERTED else 1
    cells = aligned_rows(at.matrix + matrices * width**2)
    coefficients = program.coefficients(rows_of(segment.params, rows))
    cells[scratch : scratch + coefficients.shape[1]] = coefficients[0, :, None]
    path = np.empty((int(runs.allowance[rows].sum()) if segment.records else 0, 2 + width))
    scheme = int(segment.scheme)
    return path[: _loop()(cells, at, runs, rows, coefficients, scheme, matrix_cells, path, segment.cancel)]


def aligned_rows(count: int) -> Array:
    """Memory for `count` packs."""
    memory = np.empty((count + 1) * WIDTH)
    skipped = -memory.ctypes.data % ALIGNMENT // memory.itemsize
    return memory[skipped : skipped + count * WIDTH].reshape(count, WIDTH)


def is_quick_to_load() -> bool:
    """Whether the stepping loop is in memory or on disk, so that a run need not wait for the compiler."""
    loop = _loop()
    folder = loop.stats.cache_path
    return bool(loop.signatures) or (
        folder is not None and any(Path(folder).glob(f"*loop_{_version()}*.nbc"))
    )


class _Cache(FunctionCache):
    """Numba's cache on disk. It only saves time, so no fault of its files may stop a run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file fails in whatever way its bytes lead pickle to
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)


@cache
def _version() -> str:
    """A digest of the loop's sources. Numba notices changes to this file alone."""
    here = Path(__file__).parent
    sources = [here / f"{name}.py" for name in ("attempts", "lanes", "pack_type", "packs")]
    sources += [here.parent / "schemes.py", here.parent / "segment.py"]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources if path.exists())).hexdigest()[:14]


@cache
def _loop() -> Any:
    """`step_all`, compiled once for a machine and then read from disk."""

    def loop(cells, at, runs, rows, coefficients, scheme, matrix_cells, path, cancel):  # type: ignore[no-untyped-def]
        return step_all(cells, at, runs, rows, coefficients, scheme, matrix_cells, path, cancel)

    loop.__qualname__ = f"loop_{_version()}"  # which names the files of the cache
    return cached(loop)


def cached(function: Callable[..., Any]) -> Any:
    """The function, compiled at its first call unless the disk holds it."""
    compiled = njit(nogil=True, _nrt=False)(function)
    with suppress(RuntimeError, OSError):  # no directory can be written
        compiled._cache = _Cache(function)
    return compiled
