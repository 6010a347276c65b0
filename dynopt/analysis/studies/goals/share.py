"""The goal of the most starts that reach the lowest minimum which any run finds."""

import math
from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.local.resting import carried, rates_at, rests_of_runs, verdicts_at
from dynopt.analysis.local.stand_ins import long_run
from dynopt.analysis.studies.goals.space import Best, Request, spread_evenly
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, STATUS_CODES, Reason, Status
from dynopt.core.errors import InputError, listing
from dynopt.engines.many import run_many
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.rest import NEAR
from dynopt.numerics.scales import rounding
from dynopt.problems.problem import Problem
from dynopt.systems.base import System, positions_in
from dynopt.systems.boxes import range_of
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.stepper import run_each

_STEPS_TO_SETTLE = 20_000  # a wide range holds values at which most runs never do
_FEASIBLE = 1e-6  # the violation that a run's own report lets pass
_ROUNDINGS = 16  # of the objective, by which two values of one minimum may differ
_BEYOND_BOUNDS = NEAR / 2  # the share of its range by which a minimum may lie outside the bounds


class _Effort(NamedTuple):
    """The default numbers of values and starts, and the share of its scale to which a run finds its end."""

    samples: int
    starts: int
    accuracy: float


_IN_LANES = _Effort(samples=256, starts=128, accuracy=1e-6)
_ONE_BY_ONE = _Effort(samples=16, starts=16, accuracy=1e-3)


class _Hits(NamedTuple):
    """For each candidate and start: whether the run reached the best minimum, its value, and its end."""

    reached: Mask
    values: Array
    ends: Any


def best_share(request: Request) -> Best:
    """Runs every start at every value of a scan."""
    space = request.space
    system, problem = space.system, space.system.problem
    if problem is None:
        raise InputError(
            f'goal="share" needs a method on a problem, and this {system.name} has no objective.'
        )
    if own := set(space.names) & set(problem.params):
        raise InputError(
            f'goal="share" cannot tune {listing(own)}, which would move the best minimum itself.'
        )
    effort = _IN_LANES if has_equations(system) else _ONE_BY_ONE
    scan, starts = space.scan(request.samples, effort.samples), _starts(system, request.at, effort.starts)
    limits.enforce("Runs in this tuning", len(scan) * len(starts), limits.RUNS)
    candidates = space.rows(scan)
    allowed = ~np.isnan(candidates[:, 0])
    if not allowed.any():
        raise InputError("over: no values in these ranges are allowed.")
    if has_equations(system):
        hits = _in_lanes(system, problem, candidates, starts, request)
    else:
        hits = _one_by_one(problem, scan, starts, request)
    scores = np.where(allowed, hits.reached.mean(axis=1), np.nan)
    best = _safest(scan, scores)
    at, remark = None, "No run came to rest with all its points at one level."
    if hits.reached.any():
        start = hits.reached[best].argmax()
        at = hits.ends[best][start]
        remark = f"The best minimum that any run reached has the value {hits.values[best, start]:.7g}."
    return Best(scan[best], float(scores[best]), scan, scores, at, remark)


def _starts(system: System, at: Any, count: int) -> Array:
    """As `(N, *start_shape)`."""
    width = math.prod(system.start_shape)
    if at is None:
        low, high = np.array([range_of(system, {}, index) for index in range(width)]).T
        return np.reshape(low + (high - low) * spread_evenly(count, width), (count, *system.start_shape))
    given = checks.array("at", at)
    several = given.size > width and given.size == len(given) * width
    if not has_equations(system):
        return given if several else given[None]
    if several:
        return np.array([system.positions(start, "each start in at") for start in given])
    return system.positions(given, "at")[None]


def _safest(scan: Array, scores: Array) -> int:
    """Of equally good values, the furthest from any worse one."""
    from scipy.spatial import cKDTree

    leading = scores == np.nanmax(scores)
    others = np.outer([0, 1], np.ones(scan.shape[1])) if leading.all() else scan[~leading]
    return int(np.flatnonzero(leading)[cKDTree(others).query(scan[leading])[0].argmax()])


def _in_lanes(
    system: Dynamics, problem: Problem, candidates: Array, starts: Array, request: Request
) -> _Hits:
    grid, n = (len(candidates), len(starts)), system.shape[1]
    params = np.repeat(candidates, len(starts), axis=0)
    states = system.states_from(np.tile(starts, (len(candidates), 1, 1)), params=params)
    steps = _STEPS_TO_SETTLE if request.until is None else None
    settings = settings_for(system.core, RunOptions(until=request.until, max_steps=steps))
    ends, complete = run_many(system.core, states, params, settings, request.workers)
    if not complete:
        raise KeyboardInterrupt
    codes = STATUS_CODES[ends.ending][:, None]
    converged = codes == Status.CONVERGED.code
    sound = converged | (codes == Status.UNSETTLED.code)
    limit = long_run(system, candidates)
    if limit and verdicts_at(limit, ends.states[sound[:, 0]][:1], params[sound[:, 0]][:1]).rate.any():
        system = limit  # unless a step that dies away has left every state at rest
    rests, scales = rests_of_runs(system, states, np.where(sound, ends.states, np.nan), params)
    rests = np.where(np.isnan(rests) & converged, ends.states, rests)  # Newton's method fails at a kink
    suspects = np.flatnonzero(rates_at(system, rests, params) < 0)
    rests[suspects[verdicts_at(system, rests[suspects], params[suspects]).unstable]] = np.nan

    points, scales = positions_in(system, rests), positions_in(system, scales)
    values, slack = _levels(problem, points.reshape(-1, n), _IN_LANES.accuracy * scales.reshape(-1, n))
    values, slack = values.reshape(*grid, -1), slack.reshape(*grid, -1).max(axis=2)
    highest, eligible = values.max(axis=2), np.ptp(values, axis=2) <= slack
    rests = rests.reshape(*grid, -1)
    if not eligible.any():
        return _Hits(eligible, highest, rests)
    # A flow moves freely, but a minimum well outside the bounds is no answer to the problem.
    widths = problem.upper - problem.lower
    margins = _BEYOND_BOUNDS * np.where(np.isfinite(widths), widths, np.fmax.reduce(scales, axis=(0, 1)))
    inside = (np.abs(points - points.clip(problem.lower, problem.upper)) <= margins).reshape(*grid, -1)
    if (eligible & inside.all(axis=2)).any():
        eligible &= inside.all(axis=2)
    row, start = np.unravel_index(np.where(eligible, highest, np.inf).argmin(), grid)
    # A penalty's weight moves the minimum, so each candidate is held to its own copy of it.
    finder = system.with_params(dict(zip(system.params, candidates[row], strict=True)))
    targets = problem.value(carried(finder, rests[row, start], candidates)[:, :n])
    targets = np.where(np.isnan(targets), highest[row, start], targets)
    return _Hits(eligible & (highest <= targets[:, None] + slack), highest, rests)


def _one_by_one(problem: Problem, scan: Array, starts: Array, request: Request) -> _Hits:
    systems = {row: system for row, place in enumerate(scan) if (system := request.space.at(place))}
    cases = [(system, start) for system in systems.values() for start in starts]
    runs = run_each(cases, RunOptions(until=request.until, seed=request.seed), request.workers)
    ends: list[list[Any]] = [[None] * len(starts) for _ in scan]
    points = np.full((len(scan), len(starts), len(problem.variables)), np.nan)
    for (row, start), run in zip(
        ((row, k) for row in systems for k in range(len(starts))), runs, strict=True
    ):
        if run is None or run.reason == Reason.INTERRUPTED:
            raise KeyboardInterrupt
        if run.status in SOUND:
            ends[row][start], points[row, start] = run, run.x
    sound = np.isfinite(points).all(axis=2)
    values = np.full(sound.shape, np.nan)
    if not sound.any():
        return _Hits(sound, values, ends)
    spans = np.ptp(np.vstack([points[sound], starts.reshape(-1, points.shape[2])]), axis=0)
    values[sound] = problem.value(points[sound], np.random.default_rng(0))
    feasible = sound.copy()
    feasible[sound] = problem.violation(points[sound]) <= _FEASIBLE
    eligible = feasible if feasible.any() else sound
    best = np.unravel_index(np.where(eligible & ~np.isnan(values), values, np.inf).argmin(), values.shape)
    slack = _levels(problem, points[best][None], _ONE_BY_ONE.accuracy * spans)[1]
    return _Hits(eligible & (values <= values[best] + slack), values, ends)


def _levels(problem: Problem, points: Array, errors: Array) -> tuple[Array, Array]:
    """The objective at points `(N, n)`, and how much of it is owed to their errors and to rounding.

    That slack is a difference of values, so a constant added to the objective leaves it as it is.
    """

    def value(points: Array) -> Array:
        return np.asarray(problem.value(points, np.random.default_rng(0)))

    values = value(points)
    alternating = (-1.0) ** np.arange(points.shape[1])
    moves = (sign * pattern * errors for sign in (1, -1) for pattern in (1, alternating))
    changes = np.fmax.reduce([np.abs(value(points + move) - values) for move in moves], initial=0)
    return values, changes + _ROUNDINGS * rounding(values)
