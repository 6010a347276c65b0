"""Lyapunov exponents: the mean rates at which neighbouring runs part or meet."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.attractors.capture import traps_around
from dynopt.analysis.attractors.paths import Path
from dynopt.analysis.attractors.rest_points import exponents_at
from dynopt.analysis.attractors.stretching import Stretching
from dynopt.analysis.local.resting import as_dynamics, rest_near
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Reason, Status
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Positions
from dynopt.engines.settings import ATOL, HORIZON, RTOL, RunOptions, settings_for
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.spectrum import growth
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import tangent_of
from dynopt.systems.results import Trajectory

CLEAR = 3  # errors by which an exponent must differ from zero to have a sign

# A default run is measured in the engine's steps, since no length of time suits all units.
_LEAST_STEPS = {True: 20_000, False: 50_000}  # for flows, and for maps
_MOST_WORK = 6e7  # steps times the square of the size, on the compiled engine: about ten seconds
_SLOWER = 20  # the other engines get this many times less
_PRECISION = 0.005  # the error that is aimed for, as a share of an exponent
_NEGLIGIBLE = 5e-5  # for each step: an error that is too small to be worth a longer run
_TRANSIENT = 0.1  # of the duration
_ALIGNING = 200  # the last steps of the transient, over which the frame lines up
_HELD_ENTRIES = 2_000_000  # of the states of one part of the run


@stored("lyapunov")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Lyapunov(Result):
    """The Lyapunov spectrum of one run.

    Attributes:
        exponents: the largest first, for each unit of time or each step. NaN if the run went wrong.
        errors: their standard errors, from the scatter between parts of the run, both long and short.
        t, history: the estimates `(T, size)` as they stood at the times `t`.
        status, message: how the run ended. One that is chaotic or periodic is "unsettled".

    >>> import dynopt as dy
    >>> found = dy.lyapunov(dy.Map({"x": "1 - 1.4*x^2 + y", "y": "0.3*x"}), [0, 0])
    >>> round(found.dimension, 1)
    1.3
    """

    system: System
    exponents: Array
    errors: Array
    t: Array
    history: Array
    status: Status
    message: str

    @property
    def dimension(self) -> float:
        """The dimension of the attractor by Kaplan and Yorke's formula."""
        if np.isnan(self.exponents).any():
            return np.nan
        # A flow's exponent along its own direction is 0, and must not count as a contraction.
        exponents = np.where(np.abs(self.exponents) < CLEAR * self.errors, 0, self.exponents)
        sums = np.append(0, np.cumsum(exponents))
        whole = int(np.count_nonzero(sums[1:] >= 0))
        return float(whole if whole == len(exponents) else whole - sums[whole] / exponents[whole])

    def summary(self) -> dict[str, Any]:
        names = ("exponents", "errors", "dimension", "status", "message")
        return {name: getattr(self, name) for name in names}

    def table(self) -> dict[str, Any]:
        return {"exponent": self.exponents, "error": self.errors}


def lyapunov(
    system: System,
    start: Positions | Trajectory,
    until: float | None = None,
    *,
    transient: float | None = None,
    params: ParameterValues | None = None,
    velocity: Positions | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
) -> Lyapunov:
    """All the exponents of a flow or map along the run from `start`, by repeated QR decomposition.

    Args:
        system: a flow or map. No event may reset or stop it, and a flow's equations must not jump.
        start: positions, or a run to go on from.
        until: how long to average for. By default the run goes on until the errors are about half a per cent
            of the exponents, within a budget of about ten seconds.
        transient: how long to run before that. By default a tenth as long.
        params, velocity, rtol, atol, engine: as for `simulate`.

    Returns:
        The exponents with their errors, and the dimension that they give.

    Notes:
        A run that comes to rest gets its exponents from the eigenvalues, and one that diverges gets NaN. In a
        stiff flow, the directions that decay within one step get their rates from the eigenvalues of the
        Jacobian along the run. Jumps and resets are refused because the Jacobian does not say what they do to
        a small offset. There may be up to 400 states.

    >>> import dynopt as dy
    >>> dy.lyapunov(dy.Map({"x": "4*x*(1 - x)"}), [0.3]).exponents.round(2)  # ln 2
    array([0.69])
    """
    system = as_dynamics(system, "lyapunov", params)
    limits.enforce("States of a system for lyapunov", system.size, LARGEST_DENSE)
    tangent_of(system, "lyapunov", vectors=1)  # refuses resets and jumps before any run
    if until is not None:
        checks.positive("until", until)
    settings = settings_for(system.core, RunOptions(until=until, rtol=rtol, atol=atol, engine=engine))

    def advance(start: Positions | Trajectory, until: float | None = None, **more: Any) -> Trajectory:
        return system.stepper(RunOptions(until=until, rtol=rtol, atol=atol, engine=engine, **more)).run(start)

    least = _LEAST_STEPS[system.continuous]

    # The transient goes unrecorded. With no `until`, it also shows how long the engine's steps are.
    if transient is None and until is None:
        run = advance(start, velocity=velocity, max_steps=int(_TRANSIENT * least))
    else:
        lead = _TRANSIENT * settings.until
        if transient is not None:
            lead = checks.nonnegative("transient", transient)
        if not system.continuous:
            lead = math.ceil(lead)
        if lead:
            run = advance(start, lead, velocity=velocity)
        else:
            run = advance(start, velocity=velocity, max_steps=1)
            run = dataclasses.replace(run, t=run.t[:1], states=run.states[:1])
    if (exact := _without_averaging(system, run)) is not None:
        return exact
    origin, begin = run.t[0], run.t[-1]
    duration = settings.until
    if until is None:
        pilot = run if transient is None else advance(run, max_steps=int(_TRANSIENT * least))
        duration = _default_duration(pilot, least)

    early = Path(run.t, run.states)
    stretching = Stretching(system, settings, early)
    stretching.align(early.last(_ALIGNING))
    budget = _MOST_WORK / max(system.size, 4) ** 2 / (1 if settings.engine == "compiled" else _SLOWER)
    while True:
        run, ended = _recorded(stretching, advance, run, begin + duration)
        if ended is not None:
            return ended
        since = max(begin, origin + _TRANSIENT * duration) if transient is None else begin
        exponents, errors, t, history = stretching.estimate(since)
        if abs(exponents[0]) < CLEAR * errors[0] and (exact := _if_trapped(system, run)) is not None:
            return exact
        precise = _is_precise(exponents, errors, stretching.steps / duration)
        if until is not None or precise or 2 * stretching.steps > budget or 4 * duration > HORIZON:
            break
        duration *= 2
    return Lyapunov(
        system=system,
        exponents=exponents,
        errors=errors,
        t=t,
        history=history,
        status=run.status,
        message=f"Averaged from {since:,.6g} to {t[-1]:,.6g}.",
    )


def _default_duration(pilot: Trajectory, steps: int) -> float:
    if not pilot.system.continuous:
        return steps
    elapsed = pilot.t[-1] - pilot.t[0]
    if pilot.status == Status.CONVERGED:  # its steps have grown without bound
        return float(min(elapsed / _TRANSIENT, HORIZON / 2))
    return float(min(elapsed * steps / len(pilot.t), HORIZON / 2))


def _recorded(
    stretching: Stretching, advance: Callable[..., Trajectory], run: Trajectory, end: float
) -> tuple[Trajectory, Lyapunov | None]:
    """Go on to the time `end`, a part at a time. With the run comes the result, if that needs no average."""
    system = stretching.system
    while True:
        left = end - run.t[-1]
        run = advance(run, left if system.continuous else int(left), max_steps=_HELD_ENTRIES // system.size)
        if (exact := _without_averaging(system, run)) is not None:
            return run, exact
        if not stretching.extend(Path(run.t, run.states)):
            message = "The run meets a point at which the equations have no derivative."
            return run, _constant(run, np.full(system.size, np.nan), message, Status.FAILED)
        if run.reason != Reason.MAX_STEPS:
            return run, None


def _is_precise(exponents: Array, errors: Array, steps_in_unit_time: float) -> bool:
    """An exponent near zero is measured against the least that is not, once the first has a sign.

    Until then the run may be weakly chaotic, however fast it contracts in other directions.
    """
    sizes = np.abs(exponents)
    has_sign = sizes > CLEAR * errors
    yardstick = sizes[has_sign].min() if has_sign[0] else 0
    return bool((errors <= _PRECISION * (sizes + yardstick) + _NEGLIGIBLE * steps_in_unit_time).all())


def _without_averaging(system: Dynamics, run: Trajectory) -> Lyapunov | None:
    """The result for a run that went wrong, or that stays at an equilibrium. One may only pass a saddle."""
    if run.status not in SOUND or run.reason == Reason.STUCK:
        return _constant(run, np.full(system.size, np.nan), run.message)
    if run.status != Status.CONVERGED or (local := system.linearize(run)).obstacle:
        return None
    rates = np.sort(growth(np.linalg.eigvals(local.matrix), system.continuous))[::-1]
    if rates[0] > 0 and not np.array_equal(run.states[0], run.states[-1]):
        return None
    return _constant(run, rates, f"{run.message} The exponents come from the eigenvalues there.")


def _if_trapped(system: Dynamics, run: Trajectory) -> Lyapunov | None:
    """The result for a run that is proved to be on its way to rest, however slowly."""
    extent = np.ptp(run.states, axis=0)
    if not system.core.autonomous or not extent.all():
        return None
    end = run.states[-1:]
    rest = rest_near(system, end, system.params.vector[None], 1.0, extent)
    traps = None if np.isnan(rest).any() else traps_around(system, rest, extent)
    if traps is None or not traps(end, run.t[-1:], np.arange(1), np.zeros(1))[0]:
        return None
    message = "The run is proved to tend to an equilibrium. The exponents come from the eigenvalues there."
    return _constant(run, exponents_at(system, rest[0]), message, Status.CONVERGED)


def _constant(run: Trajectory, exponents: Array, message: str, status: Status | None = None) -> Lyapunov:
    return Lyapunov(
        system=run.system,
        exponents=exponents,
        errors=np.where(np.isnan(exponents), np.nan, 0.0),
        t=run.t[-1:],
        history=exponents[None],
        status=status or run.status,
        message=message,
    )
