"""How a run ended."""

from enum import StrEnum
from typing import Any

import numpy as np


class Status(StrEnum):
    """A status compares equal to its name as text."""

    CONVERGED = "converged"
    UNSETTLED = "unsettled"
    DIVERGED = "diverged"
    LEFT_DOMAIN = "left_domain"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def code(self) -> int:
        """The small integer that stands for this status inside the engines."""
        return _ORDER.index(self)


_ORDER = tuple(Status)
SOUND = (Status.CONVERGED, Status.UNSETTLED)  # with any other, the run went wrong


def statuses(codes: Any) -> Any:
    """An array of Status from an array of codes. `array == "converged"` works on it."""
    return np.array(_ORDER, dtype=object)[codes]


def tally(endings: Any) -> dict[Status, int]:
    """How often each status occurs in an array of them. Those that never do are left out."""
    return {status: total for status in Status if (total := int(np.count_nonzero(endings == status)))}
