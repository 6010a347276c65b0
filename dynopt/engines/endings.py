"""Every way in which a run of a flow or map can end, with its status and its message."""

from enum import IntEnum

import numpy as np

from dynopt.core.endings import Status


class Ending(IntEnum):
    RUNNING = 0
    SETTLED = 1
    CAPTURED = 2
    STILL_MOVING = 3
    OUT_OF_STEPS = 4
    OUT_OF_TIME = 5
    ESCAPED = 6
    BLEW_UP = 7
    BAD_START = 8
    DOMAIN_EDGE = 9
    SINGULARITY = 10
    STALLED = 11


MEANINGS = {
    Ending.RUNNING: (Status.UNSETTLED, "Interrupted at {when}."),
    Ending.SETTLED: (Status.CONVERGED, "At rest at {when}."),
    Ending.CAPTURED: (Status.CONVERGED, "Captured by an attractor at {when}."),
    Ending.STILL_MOVING: (Status.UNSETTLED, "Still moving at {when}."),
    Ending.OUT_OF_STEPS: (
        Status.UNSETTLED,
        "Still moving at {when}, where the budget ran out; raise max_steps or max_nfev.",
    ),
    Ending.OUT_OF_TIME: (
        Status.UNSETTLED,
        "Still moving at {when}, where the time ran out; raise time_limit.",
    ),
    Ending.ESCAPED: (Status.DIVERGED, "The state outgrew its start by the factor `escape` at {when}."),
    Ending.BLEW_UP: (Status.DIVERGED, "The state runs off to infinity just after {when}."),
    Ending.BAD_START: (Status.LEFT_DOMAIN, "The equations have no value at the start."),
    Ending.DOMAIN_EDGE: (
        Status.LEFT_DOMAIN,
        "Stopped at {when}, since the equations have no value where it goes next.",
    ),
    Ending.SINGULARITY: (
        Status.LEFT_DOMAIN,
        "Met a singularity at {when}, where the equations become infinite.",
    ),
    Ending.STALLED: (
        Status.FAILED,
        "The step size vanished at {when}; try looser tolerances or another method.",
    ),
}
STATUS_CODES = np.array([MEANINGS[ending][0].code for ending in Ending], dtype=np.int8)
