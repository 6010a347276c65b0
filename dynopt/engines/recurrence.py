"""Whether a run has become periodic, and with which period.

The run is seen through its returns: to a plane across its path, to one phase of its forcing, or after each
step of a map. It is periodic when those repeat to rounding, or close in on a limit that is near. Returns that
are merely close to each other prove nothing, since those of a slowly decaying spiral are close too.
"""

import dataclasses
import math
from fractions import Fraction

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.driver import Job, drive
from dynopt.engines.equations import Equations
from dynopt.engines.steppers.segment import Log
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node

_FIRST_LOOK = 400  # steps. Most runs that come to rest have done so by then, and pay nothing.
_NEXT_LOOK = 1.5  # looks grow rarer by this factor, so that together they cost a small part of the run
_NEAR = 3e-3  # of a state's extent: how close a return must seem. Cubics through the steps are that good.
_STEADY = 0.9  # a run whose extent shrinks by more than this factor is still on its way
_SETTLED = 1e-6  # of a state's extent: how close a periodic run is to its limit
_TOLERANCES = 30  # a run of a flow strays from its cycle by up to this many of its tolerances
_TIGHT = 1e-13  # the rtol at which a flow's returns are confirmed
_FLOW_NOISE = 30 * _TIGHT  # the relative error of such a return
_MAP_NOISE = 1e-14  # and of a map's, which is only rounded
_CLEAR = 10  # by this factor a distance must exceed an error to count
_RECENT = 8  # steps, of which one at least is no reset
_RETURNS = 3  # periods that must agree
_MULTIPLES = (1, 2, 4)  # after a doubling or two, returns that seem alike still differ
_LARGEST_DENOMINATOR = 1000  # of the ratio of two periods of forcing that have a common one
_ROUNDED = 1e-12  # slopes and periods of forcing that agree this well are equal

_PERIODS = {"sin": 2 * math.pi, "cos": 2 * math.pi, "tan": math.pi, "floor": 1.0}


class Recurrence:
    """Watches the one run of a job. The driver calls it between segments, and `period` keeps the answer.

    With `turns`, as `angle_turns` gives them, a flow that returns after whole turns is periodic too.
    """

    def __init__(self, job: Job, turns: Array | float = 0.0) -> None:
        self.job = job
        self.turns = turns
        self.period: float | None = None
        self._due = float(_FIRST_LOOK)

    def __call__(self, log: Log, steps: float) -> bool:
        """Whether the run, whose `steps` so far are in the log, is periodic."""
        if steps < self._due:
            return False
        self._due = _NEXT_LOOK * steps
        rows = log.rows()
        later = rows[len(rows) // 4 :]
        states = later[:, 1 : 1 + len(self.job.core.states)]
        self.period = period_of(self.job, later[:, 0], states, self.turns)
        return self.period is not None


@np.errstate(all="ignore")
def period_of(job: Job, t: Array, states: Array, turns: Array | float = 0.0) -> float | None:
    """The least period at the end of a run of the job, from its steps. None unless it is established."""
    forcing = forcing_period(job.core, job.params)
    if forcing is None or len(t) <= _RETURNS or t[-1] <= t[0]:
        return None
    moved = np.append(t[1:] > t[:-1], True)  # a rejected step leaves a row twice
    t, states = clear_of_resets(job, t[moved], states[moved])
    earlier, extent = (np.ptp(np.asfortranarray(half), axis=0) for half in np.array_split(states, 2))
    if np.any(turns):
        earlier, extent = np.minimum([earlier, extent], np.where(turns, turns, np.inf))
        states = states - (
            states[-1] - wrapped(states[-1], turns)
        )  # a large angle would loosen the tolerance
    size = np.abs(states[-1]) + extent
    # A state that stays within the run's tolerance is still, and takes no part in the cycle.
    blur = _TOLERANCES * (job.settings.atol + job.settings.rtol * size)
    moving = extent > blur
    if not moving.any() or (moving & (extent < _STEADY * earlier)).any():
        return None
    near = np.where(moving, np.maximum(_NEAR * extent, blur), _CLEAR * blur)
    band = np.where(moving, np.clip(blur, _SETTLED * extent, _NEAR * extent), blur)
    if job.core.continuous:
        guess = _likely_period(job, t, states, forcing, near, turns)
        if guess is None:
            return None
        noise = np.minimum(_FLOW_NOISE * (size + extent.max() * ~moving), band / _CLEAR)
        atol = max(_TIGHT / _FLOW_NOISE * noise.min(), _TIGHT**2 * near.max())
        tight = dataclasses.replace(job.settings, until=guess, rtol=_TIGHT, atol=atol)
        exact = Job(job.core, tight, states[-1:], job.params, t[-1], t[-1] + guess)
        normal = None if forcing else _rates(job, t[-1:], states[-1:])[0] / near**2
        lags = [lag for lag in _MULTIPLES if lag * guess * _RETURNS <= t[-1] - t[0]]
        return _confirmed_period(exact, normal, lags, band, noise, turns)
    if t[-1] - t[0] >= len(t):  # the log has been thinned
        return None
    stride = int(forcing) or 1
    returns = states[::-stride]
    alike = 1 + np.flatnonzero((np.abs(returns[1:] - returns[0]) <= band).all(axis=1))
    if len(alike) and (forcing or alike[0] > 1) and _repeats(returns, alike[0], band, _MAP_NOISE * size):
        return int(alike[0]) * stride
    return None


def clear_of_resets(job: Job, t: Array, states: Array) -> tuple[Array, Array]:
    """The steps of a flow, cut within a long one near their end. A reset is no place for a section."""
    if not (job.core.continuous and any(event.resets for event in job.core.events)):
        return t, states
    step = len(t) - 2 - int(np.argmax(np.diff(t[-_RECENT:])[::-1]))
    middle = (t[step] + t[step + 1]) / 2
    settings = dataclasses.replace(job.settings, until=middle - t[step])
    ends = drive(
        Job(job.core, settings, states[step : step + 1], job.params, t[step], middle, states_only=True)
    )
    return np.append(t[: step + 1], ends.t), np.vstack([states[: step + 1], ends.states])


def _repeats(returns: Array, lag: int, band: Array, noise: Array) -> bool:
    """Whether returns, the latest first, have settled on a cycle of `lag` of them, and on no shorter one."""
    if len(returns) <= _RETURNS * lag:
        return False
    moves = np.diff(returns[: _RETURNS * lag + 1 : lag], axis=0)
    lengths = (np.maximum(np.abs(moves) - noise, 0) / band).max(axis=1)
    if lengths.max() > 1:
        return False
    left = 0.0
    if lengths[0] > 0:
        # Aitken's estimate of the way that is left: a move d, which is μ times the one before, leaves
        # about d/(1 − μ). For a spiral that is its whole radius.
        change = (np.maximum(np.abs(moves[1] - moves[0]) - 2 * noise, 0) / band).max()
        left = lengths[0] * lengths[1] / change
        if not (lengths[0] < lengths[1:].max() and left <= 1):
            return False
    # A run that alternates as it closes in on a cycle repeats best after two turns.
    gaps = (np.abs(returns[1:lag] - returns[0]) / (left * band + noise + 1e-300)).max(axis=1)
    return bool((gaps > _CLEAR).all())


def _confirmed_period(
    job: Job, normal: Array | None, lags: list[int], band: Array, noise: Array, turns: Array | float
) -> float | None:
    """Follow the returns of a flow at the job's tight tolerance. Its duration is the likely period."""
    returns = [job.states[0]]
    durations: list[float] = []

    def extend(count: int) -> Array:
        while len(durations) < count and np.isfinite(returns[-1]).all():
            guess = durations[-1] if durations else job.settings.until
            state, duration = _next_return(job, returns[-1], guess, normal, turns)
            returns.append(state)
            durations.append(duration)
        return np.array(returns[::-1])

    for lag in lags:
        latest = extend(lag)
        if len(latest) <= lag or not (np.abs(latest[0] - latest[lag]) <= _CLEAR * band).all():
            continue
        if _repeats(extend(_RETURNS * lag), lag, band, noise):
            return float(sum(durations[-lag:]))
    return None


def _likely_period(
    job: Job, t: Array, states: Array, forcing: float, near: Array, turns: Array | float
) -> float | None:
    """The shortest time ago at which the run was where it is now, and was there twice as long ago too."""
    offsets = wrapped(states - states[-1], turns) / near
    if forcing:
        times = t[-1] - forcing * np.arange(1, min((t[-1] - t[0]) // forcing, len(t)))
        steps = np.searchsorted(t, times, side="right") - 1
    else:
        normal = _rates(job, t[-1:], states[-1:])[0] / near
        heights = offsets @ normal
        steps = np.flatnonzero((heights[:-2] < 0) & (heights[1:-1] >= 0))[::-1]
    if len(steps) < _RETURNS:
        return None
    # Hermite's cubic over each of those steps, in the share s of the step.
    widths = t[steps + 1] - t[steps]
    first, last = (_rates(job, t[k], states[k]) * widths[:, None] / near for k in (steps, steps + 1))
    chord = (states[steps + 1] - states[steps]) / near
    cubic = np.array([first + last - 2 * chord, 3 * chord - 2 * first - last, first, offsets[steps]])
    if forcing:
        shares = (times - t[steps]) / widths
    else:
        a, b, c, d = cubic @ normal
        shares = -d / (a + b + c)
        for _ in range(3):  # Newton's method, from where the chord meets the plane
            height = ((a * shares + b) * shares + c) * shares + d
            shares = np.clip(shares - height / ((3 * a * shares + 2 * b) * shares + c), 0, 1)
    misses = np.abs(np.einsum("kni,kn->ni", cubic, shares ** np.arange(3, -1, -1)[:, None])).max(axis=1)
    is_reset = widths <= _ROUNDED * abs(t[-1])
    ago = (t[-1] - t[steps] - shares * widths)[(misses <= 1) & ~is_reset]
    if len(ago) < 2 or ago[1] > 2.5 * ago[0]:
        return None
    return forcing * round(ago[0] / forcing) if forcing else float(ago[0])


def _next_return(
    job: Job, state: Array, duration: float, normal: Array | None, turns: Array | float
) -> tuple[Array, float]:
    """The state after `duration`, or where it meets the plane through the job's state at about that time."""

    def after(start: Array, time: float) -> Array:
        ends = drive(dataclasses.replace(job, states=start[None], until=job.t + time, states_only=True))
        if ends.t[0] < job.t + time:
            return np.full_like(start, np.nan)
        return wrapped(ends.states[0], turns, job.states[0])

    if normal is None:
        return after(state, duration), duration
    job = dataclasses.replace(job, t=0.0)  # a late time would blur the period
    margin = _NEAR * duration
    before, rest = after(state, duration - margin), margin
    for _ in range(6):  # Newton's method for the rest of the time
        if not (0 < rest < duration and np.isfinite(before).all()):
            break
        reached = after(before, rest)
        rate = _rates(job, np.zeros(1), reached[None])[0]
        late = (reached - job.states[0]) @ normal / (rate @ normal)
        rest -= late
        if abs(late) <= 1e-9 * duration:  # so short a way is straight to rounding
            return reached - late * rate, duration - margin + rest
    return np.full_like(state, np.nan), duration


def _rates(job: Job, t: Array, states: Array) -> Array:
    points = states if job.core.autonomous else np.column_stack([states, t])
    return job.core.function(points, job.params)[:, : states.shape[1]]


def wrapped(states: Array, turns: Array | float, centre: Array | float = 0.0) -> Array:
    """The states with each angle moved by whole turns to within half a turn of the centre."""
    if not np.any(turns):
        return states
    moved: Array = states - turns * np.round((states - centre) / np.where(turns, turns, np.inf))
    return moved


def angle_turns(core: Equations, params: Array) -> Array:
    """For each state of a flow, the shift after which the equations repeat, or 0 if it is no angle."""
    turns = np.zeros(len(core.states))
    if core.continuous and any(node.op in _PERIODS for node in graph.walk(core.outputs)):
        turns[:] = [_period_in(state, core, params) or 0.0 for state in core.states]
    return turns


def forcing_period(core: Equations, params: Array) -> float | None:
    """A time after which the equations repeat: 0 if they do not depend on time, and None if none is found."""
    return 0.0 if core.autonomous else _period_in(core.time, core, params)


def _period_in(variable: Node, core: Equations, params: Array) -> float | None:
    """Each operation must be a slope times the variable, plus something periodic. A sine ends the slope."""
    varying = {*core.states, core.time, *graph.dependents(core.outputs, (*core.states, core.time))}
    timed = graph.dependents(core.outputs, [variable])
    fixed = tuple({arg: None for node in timed for arg in node.args if arg not in varying})
    numbers = VectorFunction(core.params, (), fixed)(params[None], np.empty(0))[0] if fixed else ()
    constants = dict(zip(fixed, map(float, numbers), strict=True))
    slopes: dict[Node, float] = {variable: 1.0}
    periods = [] if core.continuous else [1.0]
    for node in timed:
        inner = [slopes.get(arg, 0.0) for arg in node.args]
        if not any(inner):
            continue
        if node.op in _PERIODS:
            periods.append(_PERIODS[node.op] / abs(inner[0]))
        slopes[node] = _slope(node, inner, [constants.get(arg, math.nan) for arg in node.args])
        if not math.isfinite(slopes[node]):
            return None
    if not periods or any(slopes.get(output, 0.0) for output in core.outputs):
        return None
    return _common_multiple(periods)


def _slope(node: Node, inner: list[float], constants: list[float]) -> float:
    """How fast an operation grows with the variable, from its arguments' slopes. NaN if not steadily."""
    if node.op in _PERIODS:
        return inner[0] if node.op == "floor" else 0.0
    if node.op == "add":
        total = sum(inner)  # the terms of mod(t, m) = t − m·floor(t/m) cancel
        return 0.0 if abs(total) <= _ROUNDED * max(map(abs, inner)) else total
    if node.op == "neg":
        return -inner[0]
    if node.op == "mul":
        return inner[0] * constants[1] if inner[0] else inner[1] * constants[0]
    if node.op == "div" and constants[1]:
        return inner[0] / constants[1]
    return math.nan


def _common_multiple(periods: list[float]) -> float | None:
    common = periods[0]
    for period in periods[1:]:
        ratio = Fraction(period / common).limit_denominator(_LARGEST_DENOMINATOR)
        if abs(ratio - period / common) > _ROUNDED * period / common:
            return None
        common *= ratio.numerator
    return common
