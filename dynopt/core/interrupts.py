"""Python drops a Ctrl-C that lands in a finalizer, as when it frees the nodes of old formulas."""

import _thread
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_DELAY = 0.01  # seconds. Raised at once, it would be dropped in the same place.


@contextmanager
def keeping_ctrl_c() -> Iterator[None]:
    """Inside this block, or a function that it decorates, a Ctrl-C that was dropped is raised again."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    usual = sys.unraisablehook

    def hook(dropped: Any) -> None:
        if issubclass(dropped.exc_type, KeyboardInterrupt):
            threading.Timer(_DELAY, _thread.interrupt_main).start()
        else:
            usual(dropped)

    sys.unraisablehook = hook
    try:
        yield
    finally:
        sys.unraisablehook = usual
