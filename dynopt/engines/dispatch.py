"""Spread pieces of work over threads or an executor, with progress and a prompt answer to Ctrl-C."""

import math
import os
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    wait,
)
from dataclasses import dataclass
from typing import Any

from dynopt.core import checks
from dynopt.core.errors import InputError

_QUIET_SECONDS = 2.0
_MOST_THREADS = 1024
_IN_FLIGHT = 256  # pieces that an executor holds at once, to bound memory


@dataclass(frozen=True)
class Workers:
    """Who does many runs, and whether a bar shows their progress. See `ensemble`."""

    threads: int | None = None
    executor: Any = None
    progress: bool | None = None

    def __post_init__(self) -> None:
        thread_count(self.threads)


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
    threads hand back. With no threads and no executor, it does the work itself. So it does too, with a
    warning, when the executor breaks, as a process pool does for good once it loses a worker.
    """
    left, bar = dict.fromkeys(parts), _Progress(sum(map(len, parts)), progress)

    def finish(part: range, result: Any) -> None:
        collect(part, result)
        if part in left:
            del left[part]
            bar.advance(len(part))

    try:
        if executor is not None:
            try:
                return _feed(_Remote(executor), _IN_FLIGHT, parts, submit, finish, bar, cancel)
            except BrokenExecutor as error:
                warnings.warn(f"The executor broke, so this process does the rest. {error}", stacklevel=2)
                cancel[0] = False
        with ThreadPoolExecutor(threads) if threads else _Inline() as pool:
            return _feed(pool, max(1, 2 * threads), list(left), submit, finish, bar, cancel)
    finally:
        bar.close()


def _feed(
    pool: Executor,
    in_flight: int,
    parts: Sequence[range],
    submit: Callable[[Any, range], Future[Any]],
    finish: Callable[[range, Any], None],
    bar: "_Progress",
    cancel: Any,
) -> bool:
    pending: dict[Future[Any], range] = {}
    waiting = list(parts)[::-1]
    try:
        while waiting or pending:
            while waiting and len(pending) < in_flight:
                part = waiting.pop()
                pending[submit(pool, part)] = part
            for future in wait(pending, timeout=0.1, return_when=FIRST_COMPLETED).done:
                finish(pending[future], future.result())
                del pending[future]
            bar.advance(0)
    except BaseException as error:
        cancel[0] = True
        started = [future for future in pending if not future.cancel()]
        if not isinstance(error, KeyboardInterrupt | BrokenExecutor):
            raise
        for future in wait(started, timeout=0 if isinstance(pool, _Remote) else None).done:
            if future.exception() is None:  # a worker process gets the terminal's Ctrl-C too
                finish(pending[future], future.result())
        if isinstance(error, BrokenExecutor):
            raise
        return False
    return True


class _Remote(Executor):
    """A user's executor or Dask client. It stays open afterwards."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not hasattr(executor, "submit"):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, not {executor!r:.60}."
            )
        if getattr(executor, "status", None) in ("closing", "closed"):
            raise InputError("executor is a Dask client that has been closed.")
        # A Dask client has futures of its own, which `wait` does not take.
        self._pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
        self._unchecked = isinstance(executor, ProcessPoolExecutor)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        if self._unchecked:
            self._unchecked = False
            try:
                pickle.dumps((fn, args, kwargs))
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"executor: a process pool cannot be sent this objective ({error}). Define it at the top "
                    "of a module, or use a thread pool or a Dask client."
                ) from error
        try:
            future: Future[Any] = self._pool.submit(fn, *args, **kwargs)
        except BrokenExecutor:
            raise
        except RuntimeError as error:
            raise InputError(f"executor takes no work: {error}") from error
        return future


class _Inline(Executor):
    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(fn(*args, **kwargs))
        return future


def _is_watched() -> bool:
    """Whether standard error is a terminal or a notebook."""
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


class _Progress:
    """A bar on standard error: at once if `shown` is True, and by default once the work has proved long.

    By default there is none in a pipe or a log file, where nobody watches it.
    """

    def __init__(self, total: int, shown: bool | None) -> None:
        self._total, self._done = total, 0
        self._due = math.inf
        if shown:
            self._due = time.monotonic()
        elif shown is None and _is_watched():
            self._due = time.monotonic() + _QUIET_SECONDS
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
