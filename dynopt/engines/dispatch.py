"""Spread pieces of work over threads or an executor, with progress and a prompt answer to Ctrl-C."""

import math
import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from typing import Any

from dynopt import checks
from dynopt.errors import InputError

_QUIET_SECONDS = 2.0
_MOST_THREADS = 1024
_IN_FLIGHT = 256  # pieces that an executor holds at once, to bound memory


def thread_count(threads: Any) -> int:
    """`threads`, or by default the cores that this process may use."""
    if threads is None:
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(checks.count("threads", threads), _MOST_THREADS)


def dispatch(
    parts: Sequence[range],
    submit: Callable[[Any, range], Future[Any]],
    collect: Callable[[range, Any], None],
    *,
    threads: int,
    executor: Any,
    progress: bool | None,
    cancel: Any,
) -> bool:
    """`collect` the result of `submit(pool, part)` for each part. Return False if Ctrl-C cut that short.

    The main thread only waits, so it sees Ctrl-C at once. It then sets `cancel[0]`, and collects what the
    threads hand back. With no threads and no executor, it does the work itself.
    """
    pending: dict[Future[Any], range] = {}
    waiting, bar = list(parts)[::-1], _Progress(sum(map(len, parts)), progress)
    with ExitStack() as stack:
        stack.callback(bar.close)
        if executor is not None:
            pool, in_flight = _as_executor(executor), _IN_FLIGHT
        else:
            pool = stack.enter_context(ThreadPoolExecutor(threads) if threads else _Inline())
            in_flight = max(1, 2 * threads)
        try:
            while waiting or pending:
                while waiting and len(pending) < in_flight:
                    part = waiting.pop()
                    pending[submit(pool, part)] = part
                for future in wait(pending, timeout=0.1, return_when=FIRST_COMPLETED).done:
                    collect(pending[future], future.result())
                    bar.advance(len(pending.pop(future)))
                bar.advance(0)
        except BaseException as error:
            cancel[0] = True
            started = [future for future in pending if not future.cancel()]
            if not isinstance(error, KeyboardInterrupt):
                raise
            for future in wait(started, timeout=None if executor is None else 0).done:
                collect(pending[future], future.result())
            return False
    return True


def _as_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)  # a Dask client, whose own futures `wait` does not take
    if not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r:.60}."
        )
    return executor


class _Inline(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


class _Progress:
    """A bar on standard error: at once if `shown` is True, and by default once the work has proved long."""

    def __init__(self, total: int, shown: bool | None) -> None:
        self._total, self._done = total, 0
        self._due = time.monotonic() + (_QUIET_SECONDS if shown is None else 0 if shown else math.inf)
        self._bar: Any = None

    def advance(self, count: int) -> None:
        if self._bar is None and time.monotonic() >= self._due:
            from tqdm import tqdm

            self._bar = tqdm(
                total=self._total, initial=self._done, unit=" runs", leave=False, mininterval=0.5
            )
        self._done += count
        if self._bar is not None:
            self._bar.update(count)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
