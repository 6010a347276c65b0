"""The words for each way in which a run of a flow or map can end."""

from dynopt.core.endings import Ending, Reason

RUNNING = Reason.INTERRUPTED.code  # a run that is handed back before its end was interrupted

_REASONS = tuple(Reason)
_WORDS = {
    Reason.INTERRUPTED: ("Interrupted at {when}.", ""),
    Reason.AT_REST: ("At rest at {when}.", ""),
    Reason.CAPTURED: ("Captured by an attractor at {when}.", ""),
    Reason.UNTIL: ("Still moving at {when}.", ""),
    Reason.MAX_STEPS: ("Still moving at {when}, where the budget ran out.", "raise max_steps"),
    Reason.MAX_NFEV: ("Still moving at {when}, where the budget ran out.", "raise max_nfev"),
    Reason.EVENT: ("Stopped at {when} by the event {detail}.", ""),
    Reason.PERIODIC: ("Periodic at {when}, with the period {detail}.", ""),
    Reason.STUCK: (
        "Stuck at {when}, away from any equilibrium: the step rounds to nothing.",
        "start elsewhere, or take a larger step",
    ),
    Reason.PILE_UP: (
        "The event {detail} piles up at {when}: it fires infinitely often in a finite time.",
        "add an event that stops the run or changes its equations before that",
    ),
    Reason.TIME_LIMIT: ("Still moving at {when}, where the time ran out.", "raise time_limit"),
    Reason.ESCAPED: ("The state outgrew its start by the factor `escape` at {when}.", ""),
    Reason.BLOW_UP: ("The state runs off to infinity just after {when}.", ""),
    Reason.BAD_START: ("The equations have no value at the start.", ""),
    Reason.DOMAIN_EDGE: ("Stopped at {when}, since the equations have no value where it goes next.", ""),
    Reason.SINGULARITY: ("Met a singularity at {when}, where the equations become infinite.", ""),
    Reason.STEP_VANISHED: ("The step size vanished at {when}.", "try looser tolerances or another method"),
}


def ending_at(code: int, t: float, *, continuous: bool, detail: str = "") -> Ending:
    """The ending of a run that stopped at the time or step `t`, from the code of its Reason."""
    reason = _REASONS[code]
    cause, advice = _WORDS[reason]
    when = f"t = {t + 0.0:.6g}" if continuous else f"step {t:,.0f}"
    return Ending(reason, cause.format(when=when, detail=detail), advice)
