"""Many runs of one flow or map, in pieces: what ensembles, basins and sweeps are built on."""

import math
from concurrent.futures import Future
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.core.interrupts import keeping_ctrl_c
from dynopt.engines.dispatch import Workers, dispatch, thread_count
from dynopt.engines.driver import Callback, Ends, Job, drive, not_begun
from dynopt.engines.equations import Equations
from dynopt.engines.settings import Settings, engine_named
from dynopt.engines.steppers.segment import rows_of

_PIECES_FOR_AN_EXECUTOR = 32
_MOST_PIECES = 1000  # each costs some time, even one that a time limit skips


@keeping_ctrl_c()
def run_many(
    core: Equations,
    states: Array,
    params: Array,
    settings: Settings,
    workers: Workers,
    callback: Callback | None = None,
    t: float = 0.0,
) -> tuple[Ends, bool]:
    """Run from `states` `(N, size)` at the time `t`, with `params` `(P,)`, or a row of them for each run.

    Returns the ends, and False if Ctrl-C came first; unfinished runs then have the ending RUNNING.
    """
    count, size = states.shape
    threads, executor = thread_count(workers.threads), workers.executor
    limits.enforce("Runs", count, limits.RUNS)
    ends = not_begun(states, t, Reason.INTERRUPTED)
    firings = {-1: ends.firings}
    cancel = np.zeros(1, dtype=bool)
    if executor is None:
        engine_named(settings.engine)  # imported here, where Ctrl-C can reach it

    def submit(pool: Any, part: range) -> Future[Ends]:
        rows = slice(part.start, part.stop)
        if settings.is_out_of_time():
            skipped: Future[Ends] = Future()
            skipped.set_result(not_begun(states[rows], t, Reason.TIME_LIMIT))
            return skipped
        job = Job(
            core, settings, states[rows], rows_of(params, rows), t, t + settings.until, callback, part.start
        )
        # Another process gets a copy of `cancel`, and runs its piece to the end.
        future: Future[Ends] = pool.submit(drive, job, None, cancel)
        return future

    def collect(part: range, found: Ends) -> None:
        for whole, piece in zip(ends[:-1], found[:-1], strict=True):
            whole[part.start : part.stop] = piece
        firings[part.start] = found.firings

    parts, first = [], 0
    while first < count:
        piece = _piece_size(settings.engine, count, first, size, threads if executor is None else None)
        # No run is left alone: one point is evaluated by Python's math, which may round differently.
        last = first + piece if first + piece < count - 1 else count
        parts.append(range(first, last))
        first = last
    threads = threads if settings.engine == "compiled" else 1  # the others hold the interpreter's lock
    complete = dispatch(
        parts, submit, collect, threads=threads, executor=executor, progress=workers.progress, cancel=cancel
    )
    return ends._replace(firings=np.concatenate([firings[first] for first in sorted(firings)])), complete


def _piece_size(engine: str, count: int, first: int, width: int, threads: int | None) -> int:
    """NumPy's rounding may depend on the size of a batch, so its pieces do not depend on who runs them."""
    if engine == "scipy":
        return max(8, count // _MOST_PIECES)
    if engine == "numpy":
        return max(16, min(max(1024, math.ceil(count / 4)), 16_384 // width))
    share = count / _PIECES_FOR_AN_EXECUTOR
    if threads is not None:
        # The pieces shrink as the work runs out, so that all threads finish together. They stay large, since
        # each costs two milliseconds of Python, in which a thread could take 400 short runs.
        share = max((count - first) / (1.4 * threads), min(count / (3 * threads), 16_384 / width))
    return 16 * math.ceil(min(max(share, 64 if width < 20 else 16), max(65_536 / width, 256)) / 16)
