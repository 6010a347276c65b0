"""How a run ended: its status, the finer reason, and the words for the user."""

from enum import StrEnum
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Status(StrEnum):
    """How a run ended, in one of five words. It compares equal to that word.

    >>> import dynopt as dy
    >>> dy.simulate(dy.gradient_flow("x^2"), [1]).status == "converged"
    True
    """

    CONVERGED = "converged"
    UNSETTLED = "unsettled"
    DIVERGED = "diverged"
    LEFT_DOMAIN = "left_domain"
    FAILED = "failed"

    def __repr__(self) -> str:
        return repr(self.value)

    @property
    def code(self) -> int:
        """The small integer that stands for this status in arrays."""
        return _STATUSES.index(self)


class Reason(StrEnum):
    """Why a run ended. Each reason belongs to one `status`, and compares equal to its word.

    Attributes:
        status: the Status of a run that ends for this reason.
        code: the small integer that stands for it inside the engines.

    The reasons for each status:
        - A "converged" run is "at_rest" near an equilibrium, which may be a saddle. Or it is "captured" by an
          attractor, has met a search's "stopping_rule", or has been "proved" a minimum.
        - An "unsettled" run reached "until", "max_steps", "max_nfev" or "time_limit". Or it was stopped by an
          "event", is "periodic", or was "interrupted" by Ctrl-C. It is "stuck" if its step rounds to nothing
          away from any equilibrium, and "inconclusive" if a method can do no more.
        - A "diverged" run has "escaped" past `escape`, met a "blow_up" in finite time, or found the objective
          "unbounded".
        - A run has "left_domain" at a "bad_start", a "domain_edge" or a "singularity".
        - A run has "failed" if its "step_vanished", if events "pile_up", if a black box raised or gave NaN
          ("objective_failed"), if no point is feasible ("infeasible"), or if a premise of the method does not
          hold ("breakdown").

    >>> import dynopt as dy
    >>> reason = dy.simulate(dy.gradient_flow("x^2"), [1], until=1).reason
    >>> reason, reason.status
    ('until', 'unsettled')
    """

    status: Status
    code: int

    INTERRUPTED = "interrupted", Status.UNSETTLED  # first, so that a run which has not ended has the code 0
    UNTIL = "until", Status.UNSETTLED
    MAX_STEPS = "max_steps", Status.UNSETTLED
    MAX_NFEV = "max_nfev", Status.UNSETTLED
    TIME_LIMIT = "time_limit", Status.UNSETTLED
    EVENT = "event", Status.UNSETTLED
    PERIODIC = "periodic", Status.UNSETTLED
    STUCK = "stuck", Status.UNSETTLED  # not at rest, but its step rounds to nothing
    INCONCLUSIVE = "inconclusive", Status.UNSETTLED  # a method can do no more, and its test does not hold

    AT_REST = "at_rest", Status.CONVERGED
    CAPTURED = "captured", Status.CONVERGED  # inside a region that is proved to lead to an attractor
    STOPPING_RULE = "stopping_rule", Status.CONVERGED
    PROVED = "proved", Status.CONVERGED

    ESCAPED = "escaped", Status.DIVERGED
    BLOW_UP = "blow_up", Status.DIVERGED
    UNBOUNDED = "unbounded", Status.DIVERGED

    BAD_START = "bad_start", Status.LEFT_DOMAIN
    DOMAIN_EDGE = "domain_edge", Status.LEFT_DOMAIN
    SINGULARITY = "singularity", Status.LEFT_DOMAIN

    STEP_VANISHED = "step_vanished", Status.FAILED
    PILE_UP = "pile_up", Status.FAILED  # infinitely many events in a finite time
    OBJECTIVE_FAILED = "objective_failed", Status.FAILED
    INFEASIBLE = "infeasible", Status.FAILED
    BREAKDOWN = "breakdown", Status.FAILED  # a premise of the method does not hold

    def __new__(cls, word: str, status: Status = Status.UNSETTLED) -> Self:
        member = str.__new__(cls, word)
        member._value_ = word
        member.status = status
        member.code = len(cls.__members__)
        return member

    def __repr__(self) -> str:
        return repr(self.value)


class Ending(tuple[Status, str]):
    """The end of a run as data. It unpacks as `status, message`, and the message is made from its parts.

    Args:
        reason: why the run ended, which fixes the status.
        cause: a sentence that says what happened.
        advice: what the user can do about it, as a clause.
        notes: further sentences.

    >>> import dynopt as dy
    >>> ending = dy.Ending(dy.Reason.TIME_LIMIT, "The time ran out.", "raise time_limit")
    >>> ending.status, ending.message
    ('unsettled', 'The time ran out; raise time_limit.')
    """

    reason: Reason
    cause: str
    advice: str
    notes: tuple[str, ...]

    def __new__(cls, reason: Reason, cause: str, advice: str = "", notes: tuple[str, ...] = ()) -> Self:
        reason = Reason(reason)
        opening = f"{cause.removesuffix('.')}; {advice}." if advice else cause
        ending = super().__new__(cls, (reason.status, " ".join([opening, *notes])))
        vars(ending).update(reason=reason, cause=cause, advice=advice, notes=notes)
        return ending

    def __getnewargs__(self) -> tuple[Any, ...]:
        return self.reason, self.cause, self.advice, self.notes

    @property
    def status(self) -> Status:
        return self[0]

    @property
    def message(self) -> str:
        return self[1]

    def noting(self, *sentences: str) -> "Ending":
        """The same ending with more notes. Empty ones are left out."""
        return Ending(self.reason, self.cause, self.advice, (*self.notes, *filter(None, sentences)))

    def advising(self, advice: str) -> "Ending":
        """The same ending with other advice, for a caller whose user has other options."""
        return Ending(self.reason, self.cause, advice, self.notes)


class Halt(Exception):
    """Breaks off the work of a method. Whatever drives the method catches it, and reports its `ending`."""

    def __init__(self, ending: Ending) -> None:
        super().__init__(ending)
        self.ending = ending


class Interrupted(KeyboardInterrupt):
    """Ctrl-C, on its way up from work that it cut short. `result` holds what was done until then."""

    def __init__(self, result: Any) -> None:
        super().__init__()
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return Interrupted, (self.result,)


OUT_OF_TIME = Ending(Reason.TIME_LIMIT, "The time ran out.", "raise time_limit")
OUT_OF_EVALUATIONS = Ending(Reason.MAX_NFEV, "The evaluations ran out.", "raise max_nfev")
INTERRUPTED = Ending(Reason.INTERRUPTED, "Interrupted.")

_STATUSES = tuple(Status)
SOUND = (Status.CONVERGED, Status.UNSETTLED)  # with any other, the run went wrong
STATUS_CODES = np.array([reason.status.code for reason in Reason], dtype=np.int8)  # by the reason's code


def ending_from_words(status: Status, message: str) -> Ending:
    """An ending from a file of version 1, which holds no reason. It gets the broadest one of its status."""
    broadest = {
        Status.CONVERGED: Reason.STOPPING_RULE,
        Status.UNSETTLED: Reason.INCONCLUSIVE,
        Status.DIVERGED: Reason.UNBOUNDED,
        Status.LEFT_DOMAIN: Reason.DOMAIN_EDGE,
        Status.FAILED: Reason.BREAKDOWN,
    }
    return Ending(broadest[status], message)


def statuses(codes: ArrayLike) -> NDArray[Any]:
    """An array of Status from an array of their codes. `array == "converged"` works on it."""
    return np.array(_STATUSES, dtype=object)[np.asarray(codes, dtype=np.intp)]


def reasons(codes: ArrayLike) -> NDArray[Any]:
    """An array of Reason from an array of their codes."""
    return np.array(tuple(Reason), dtype=object)[np.asarray(codes, dtype=np.intp)]


def tally(endings: NDArray[Any]) -> dict[Status, int]:
    """How often each status occurs in an array of them. Those that never do are left out."""
    return {status: total for status in Status if (total := int(np.count_nonzero(endings == status)))}
