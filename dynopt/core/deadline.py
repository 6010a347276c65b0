"""A deadline for set-up. Deriving and compiling a large formula can take longer than a whole time limit.

The work lies many calls below whoever knows the limit, so the deadline travels in a context variable, which
each thread has for itself.
"""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from dynopt.core.endings import OUT_OF_TIME, Halt

_DEADLINE = ContextVar("deadline", default=math.inf)


@contextmanager
def halting_at(deadline: float) -> Iterator[None]:
    """Inside this block, work on formulas raises Halt once `time.monotonic` has passed the deadline."""
    token = _DEADLINE.set(deadline)
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check_deadline() -> None:
    deadline = _DEADLINE.get()
    if deadline < math.inf and time.monotonic() > deadline:
        raise Halt(OUT_OF_TIME)
