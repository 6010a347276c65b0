"""What a sweep keeps of each run: its end, its rate of convergence and its settling time."""

import dataclasses
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import rests_of_runs, verdicts_at, ways_of
from dynopt.analysis.local.stability import stability
from dynopt.analysis.local.stand_ins import long_run, without_roots
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, STATUS_CODES, Reason, Status, reasons, statuses
from dynopt.engines.dispatch import Workers
from dynopt.engines.driver import Job, drive
from dynopt.engines.endings import RUNNING
from dynopt.engines.many import run_many
from dynopt.engines.settings import HORIZON, RunOptions, Settings, settings_for
from dynopt.numerics.rest import NEAR
from dynopt.numerics.scales import rounding
from dynopt.numerics.spectrum import Verdicts
from dynopt.systems.base import positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.remarks import best_place, best_point
from dynopt.systems.results import Trajectory

_LOOKS = 0.02  # the share by which a run's time grows between two looks at whether it has settled
_FOR_GOOD = 1e-2  # with every state within this share of its band, a run is taken not to leave it again
_TOLERANCES = 100  # the narrowest band, beside the tolerance to which runs come to rest
ONWARD = 64  # the positions that show a cycle: enough for five doublings of a map's period
_EVALUATIONS_APART = 60  # a few steps of a flow lie between two of those positions
_GOLDEN = (math.sqrt(5) - 1) / 2
_STEADY = 0.5  # the share of its range that both halves of a motion cover, if that motion recurs


class Outcomes:
    """The figures of `Sweep`, with a row for each run. They begin as those of runs that were never made."""

    def __init__(self, count: int, shape: tuple[int, int]) -> None:
        self.points = np.full((count, *shape), np.nan)
        self.x = np.full((count, shape[1]), np.nan)
        self.t, self.fun, self.settling_time, self.rate = np.full((4, count), np.nan)
        self.status = statuses(np.full(count, Status.UNSETTLED.code))
        self.reason = reasons(np.full(count, Reason.INTERRUPTED.code))
        self.nfev = np.zeros(count, dtype=int)
        self.finished = np.zeros(count, dtype=bool)
        self.states: Array | None = None


def of_single_runs(runs: Sequence[Trajectory | None], shape: tuple[int, int], band: float | None) -> Outcomes:
    """From the runs of any system. One that Ctrl-C prevented is None."""
    found = Outcomes(len(runs), shape)
    done = {row: run for row, run in enumerate(runs) if run and run.reason != Reason.INTERRUPTED}
    for row, run in done.items():
        found.finished[row] = True
        found.t[row] = run.t[-1]
        found.points[row, : len(run.points)] = run.points[: shape[0]]
        for name in ("x", "fun", "status", "reason", "nfev"):
            getattr(found, name)[row] = getattr(run, name)
        if band is not None and run.status == Status.CONVERGED:
            distances = np.abs(run.path - run.path[-1])
            outside = np.flatnonzero((distances > band * distances.max(axis=(0, 1))).any(axis=(1, 2)))
            found.settling_time[row] = run.t[outside[-1] + 1 if len(outside) else 0]
    with suppress(KeyboardInterrupt):
        for row, run in done.items():
            if run.status in SOUND and not run.system.is_noisy:
                found.rate[row] = stability(run).rate  # None becomes NaN
    return found


def of_lanes(
    system: Dynamics, starts: Array, params: Array, settings: Settings, band: float | None, workers: Workers
) -> Outcomes:
    """From one ensemble, with a whole first state and a row of `params` for each run."""
    found = Outcomes(len(params), system.shape)
    ends, complete = run_many(system.core, starts, params, settings, workers)
    found.finished = ends.ending != RUNNING
    found.states = np.where(found.finished[:, None], ends.states, np.nan)
    found.t = np.where(found.finished, ends.t, np.nan)
    found.status = statuses(STATUS_CODES[ends.ending])
    found.reason = reasons(ends.ending)
    found.nfev = ends.nfev
    found.points = positions_in(system, found.states)

    with suppress(KeyboardInterrupt):  # the runs are finished, and only figures about them are lost
        done = found.finished
        found.x[done], found.fun[done] = _best_points(system, found.points[done], params[done])
        converged = (found.status == Status.CONVERGED)[:, None]
        sound = converged | (found.status == Status.UNSETTLED)[:, None]
        sound &= (found.reason != Reason.EVENT)[:, None]  # a run that was stopped converges to nothing
        rests, verdicts = _rests(system, starts, np.where(sound, found.states, np.nan), params)
        found.rate = verdicts.rate
        # A run that is only passing an equilibrium has not settled there.
        rests = np.where(verdicts.stable[:, None], rests, np.where(converged, found.states, np.nan))
        rows = np.flatnonzero(np.isfinite(rests).all(axis=1))
        if band is not None and complete and len(rows):
            found.settling_time[rows] = _settling_times(
                system, starts[rows], rests[rows], params[rows], settings, band, workers
            )
    return found


def _rests(system: Dynamics, starts: Array, ends: Array, params: Array) -> tuple[Array, Verdicts]:
    """The equilibrium beside each end, or NaN, and the verdict of `stability` on it."""
    limit = long_run(system, params) or system
    rests = rests_of_runs(limit, starts, ends, params)[0]
    verdicts = verdicts_at(limit, rests, params)
    left = np.flatnonzero(np.isfinite(ends).all(axis=1) & np.isnan(verdicts.rate))
    if len(left) and limit.core.autonomous:
        low, high = ends[left].min(axis=0), ends[left].max(axis=0)
        simpler = without_roots(limit, (low + high) / 2, (high - low) / NEAR)
        if simpler.roots:
            others = rests_of_runs(simpler.system, starts[left], ends[left], params[left])[0]
            holds = simpler.holds(others, params[left])
            rows = left[holds]
            rests[rows] = others[holds]
            for column, part in zip(
                verdicts, verdicts_at(simpler.system, rests[rows], params[rows]), strict=True
            ):
                column[rows] = part
    if limit is not system:  # a limit that is neutral says nothing of the rate
        verdicts.rate[~verdicts.stable & ~verdicts.unstable] = np.nan
    return rests, verdicts


@dataclass(frozen=True, eq=False)
class _Stopwatch:
    """Marks the time since which each run's positions have been within `bands` of its rest."""

    rests: Array
    bands: Array
    width: int

    def patience(self, elapsed: Array) -> Array:
        return _LOOKS * elapsed

    def __call__(self, states: Array, t: Array, numbers: Any, marks: Array) -> Any:
        shares = np.asfortranarray(np.abs(states - self.rests[numbers]) / self.bands[numbers])
        marks[:] = np.where(shares[:, : self.width].max(axis=1) <= 1, np.fmin(marks, t), np.nan)
        return shares.max(axis=1) <= _FOR_GOOD


def _settling_times(
    system: Dynamics,
    starts: Array,
    rests: Array,
    params: Array,
    settings: Settings,
    band: float,
    workers: Workers,
) -> Array:
    """A second pass over the runs, now that their rests are known."""
    ways = ways_of(system, starts, rests, params)
    floor = _TOLERANCES * (settings.atol + settings.rtol * ways + rounding(rests))
    stopwatch = _Stopwatch(rests, np.maximum(band * ways, floor), math.prod(system.shape))
    again, _ = run_many(system.core, starts, params, settings, workers, stopwatch)
    timed = np.isin(again.ending, (Reason.AT_REST.code, Reason.CAPTURED.code, Reason.UNTIL.code))
    times = np.where((ways <= floor).all(axis=1), 0, again.marks)
    return np.where(timed, times, np.nan)


def _best_points(system: Dynamics, points: Array, params: Array) -> tuple[Array, Any]:
    """As `best_point`, for each run with its own parameters."""
    problem, (count, each, n) = system.problem, points.shape
    if problem is None or not count:
        return points[:, 0], np.nan
    own = params[:, [list(system.params).index(name) for name in problem.params]]
    if problem.constraints and np.ptp(own, axis=0).any():
        systems = (system.with_params(dict(zip(problem.params, row, strict=True))) for row in own)
        best = [best_point(other, ends) for other, ends in zip(systems, points, strict=True)]
        return np.array([x for x, _, _ in best]), [fun for _, fun, _ in best]
    problem, flat = problem.with_params(dict(zip(problem.params, own[0], strict=True))), points.reshape(-1, n)
    values = problem.function.values(flat, np.repeat(own, each, axis=0), limits=True).reshape(count, each)
    chosen = np.arange(count), best_place(values, problem.violation(flat).reshape(count, each))
    return points[chosen], values[chosen]


@np.errstate(all="ignore")
def onward_positions(
    system: Dynamics, states: Array, params: Array, t: Array, nfev: Any, engine: str
) -> Array:
    """The positions `(N, ONWARD, points, n)` by which runs go on from their ends, if that motion recurs."""
    gaps, offsets = np.ones(len(t)), np.arange(ONWARD + 1.0)
    if system.continuous:
        offsets += offsets**2 * _GOLDEN % 1  # even gaps could be in step with the cycle
        gaps = np.abs(t) * np.minimum(_EVALUATIONS_APART / nfev, 1 / ONWARD)
    settings = settings_for(system.core, RunOptions(engine=engine))
    settings = dataclasses.replace(settings, until=HORIZON)
    visited = np.full((len(t), ONWARD, system.size), np.nan)
    rows = np.arange(len(t))
    for index in range(ONWARD):
        if not len(rows):
            break
        now, later = (t[rows] + offsets[k] * gaps[rows] for k in (index, index + 1))
        ends = drive(Job(system.core, settings, states, params[rows], now, later))
        going = ends.ending == Reason.UNTIL.code
        rows, states = rows[going], ends.states[going]
        visited[rows, index] = states
    halves = visited.reshape(len(t), 2, ONWARD // 2, system.size)
    shared = halves.max(axis=2).min(axis=1) - halves.min(axis=2).max(axis=1)
    recurs = (shared > _STEADY * np.ptp(visited, axis=1)).any(axis=1)
    return positions_in(system, np.where(recurs[:, None, None], visited, np.nan))
