"""The parameters with the fastest local convergence, or with which most starts reach the best minimum."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import (
    as_dynamics,
    carried,
    equilibrium_at,
    rates_at,
    refuse_time,
    rest_near,
)
from dynopt.analysis.local.stability import Stability, stability
from dynopt.analysis.studies.sweep import NEAR_REST
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, Status
from dynopt.core.errors import InputError, listing
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.engines.dispatch import Workers
from dynopt.engines.many import run_many
from dynopt.engines.settings import RunOptions, settings_for
from dynopt.systems.base import System
from dynopt.systems.boxes import range_of
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.ranges import intervals, parameter_rows

_SAMPLES = 256
_STARTS = 128
_GENERATIONS = 600
_STEPS_TO_SETTLE = 20_000  # a wide range holds values at which most runs never do
_WORST = 1e150
_BEYOND_BOUNDS = 0.05
_SAME_VALUE = 1e-6  # relative: minima whose values differ by less are equally good


@stored("tuning")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Result):
    """The best parameters that a search of their ranges found. It does not prove that none is better.

    Attributes:
        system: the system with those parameters.
        params: their values, by name.
        goal: "rate" or "share".
        stability: of the equilibrium that was tuned for, or of the best minimum. None if no run reached one.
        share: for that goal, the share of the starts from which every point reaches the best minimum.
        tried, scores: the values in the first scan of the ranges, `(M, len(params))`, and the rate or share
            at each. A score is NaN where the values are not allowed, or the equilibrium is lost.
    """

    system: System
    params: Mapping[str, float]
    goal: str
    stability: Stability | None
    share: float | None = None
    tried: Array
    scores: Array
    message: str

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.params)

    @property
    def rate(self) -> float | None:
        """The rate of local convergence with these parameters."""
        return self.stability.rate if self.stability else None

    @property
    def spectral_radius(self) -> float | None:
        return self.stability.spectral_radius if self.stability else None

    def summary(self) -> dict[str, Any]:
        rows = {name: getattr(self, name) for name in ("params", "rate", "spectral_radius", "share")}
        return rows | {"points": self.stability and self.stability.points, "message": self.message or None}

    def table(self) -> dict[str, Any]:
        names = (f"{name} (parameter)" if name == self.goal else name for name in self.names)
        return dict(zip(names, self.tried.T, strict=True)) | {self.goal: self.scores}


def tune(
    system: System,
    at: Any = None,
    over: Mapping[Any, Any] | None = None,
    *,
    goal: str = "rate",
    until: float | None = None,
    samples: int | None = None,
    params: Mapping[Any, float] | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool | None = None,
) -> Tuning:
    """Search the ranges in `over`, `{name: (low, high)}`, for the best parameters of a flow or map.

    Args:
        at: for the rate, an equilibrium: a run, or positions. It is followed as the parameters move it.
            For the share, one start or many. By default 128 are spread over the bounds.
        goal: "rate" for the fastest local convergence. "share" for the most starts from which every point
            reaches the lowest minimum that any run finds.
        until, threads, executor, progress: as in `ensemble`, for the runs that measure a share.
        samples: how many values the first scan tries. By default 256 for each parameter.
    """
    system = as_dynamics(system, "tune", params)
    goal, space = checks.choice("goal", goal, ("rate", "share")), _Space(system, over)
    count = _SAMPLES * len(space.names) if samples is None else checks.count("samples", samples, 8)
    limits.enforce("samples", count, limits.RUNS // 100)
    scan = _spread_evenly(count, len(space.names))
    if goal == "share":
        workers = Workers(threads, executor, progress)
        return _for_share(space, scan, _starts(space.system, at), until, workers)
    if until is not None or executor is not None:
        raise InputError('until and executor go with goal="share". Tuning the rate makes no runs.')
    refuse_time(system, "Tuning the rate")
    return _for_rate(space, scan, equilibrium_at(space.system, at))


class _Space:
    """The ranges as a unit cube. One that spans many decades is taken on a logarithmic scale."""

    def __init__(self, system: Dynamics, over: Any) -> None:
        ranges = intervals(system, over)
        self.names, (self.low, self.high) = tuple(ranges), np.array(list(ranges.values())).T
        self.logarithmic = (self.low > 1e-8 * self.high) & (self.high > 100 * self.low)
        middle = self.named(np.full(len(ranges), 0.5))
        self.system = system.with_params({k: v for k, v in middle.items() if math.isnan(system.params[k])})

    def values(self, places: Array) -> Array:
        with np.errstate(all="ignore"):
            geometric = self.low * (self.high / self.low) ** places
        values = np.where(self.logarithmic, geometric, self.low * (1 - places) + self.high * places)
        return np.where(places == 1, self.high, values.clip(self.low, self.high))

    def named(self, place: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(place).tolist(), strict=True))

    def rows(self, places: Array) -> Array:
        """Every parameter at each place. A row is NaN if it breaks a joint rule, such as a definite Q."""
        rows = parameter_rows(self.system, self.names, self.values(places))
        if any(len(rule.names) > 1 and set(rule.names) & {*self.names} for rule in self.system.params.rules):
            for row, place in zip(rows, places, strict=True):
                try:
                    self.system.params.updated(self.named(place))
                except InputError:
                    row[:] = np.nan
        return rows

    def result(self, place: Array, state: Any, scan: Array, remark: str, **facts: Any) -> Tuning:
        tuned = self.system.with_params(params := self.named(place))
        if ends := [name for name, share in zip(self.names, place, strict=True) if share in (0, 1)]:
            remark += f" The best {listing(ends)} is at an end of its range, so a wider range may do better."
        local = None if state is None else stability(tuned, state)
        return Tuning(
            system=tuned,
            params=params,
            stability=local,
            tried=self.values(scan),
            message=remark.strip(),
            **facts,
        )


def _spread_evenly(count: int, dimension: int) -> Array:
    if dimension == 1:
        return np.linspace(0, 1, count)[:, None]
    from scipy.stats import qmc

    return qmc.Halton(dimension, seed=0).random(count)


def _for_rate(space: _Space, scan: Array, state: Array) -> Tuning:
    """The rate has cusps just where it is best, as eigenvalues meet, so the search uses no derivatives."""
    from scipy.optimize import differential_evolution
    from scipy.spatial import cKDTree

    system, rows = space.system, space.rows(scan)
    if (local := system.linearize(state)).obstacle:
        raise InputError(f"There is no rate to tune at this state. {local.obstacle}")
    states = carried(system, state, rows)
    scores = rates_at(system, states, rows)
    alive = np.flatnonzero(~np.isnan(scores))
    if not len(alive):
        raise InputError("over: the equilibrium at `at` does not exist anywhere in these ranges.")
    scanned = cKDTree(scan[alive])

    def rests(places: Array, rows: Array) -> Array:
        return rest_near(system, states[alive[scanned.query(places)[1]]], rows)

    def cost(places: Array) -> Array:
        rows = space.rows(places.T)
        rates = rates_at(system, rests(places.T, rows), rows)
        # The spectral radius stays finite where a map's rate does not.
        return np.fmin(-rates if system.continuous else np.exp(-rates), _WORST)

    leaders = np.argsort(-scores, kind="stable")[: 20 * len(space.names)]
    best = differential_evolution(
        cost,
        [(0, 1)] * len(space.names),
        strategy="randtobest1bin",
        maxiter=_GENERATIONS,
        tol=1e-11,
        recombination=0.95,
        seed=0,
        polish=False,
        init=scan[leaders],
        updating="deferred",
        vectorized=True,
    ).x
    snapped = np.where(np.abs(best - best.round()) < 1e-6, best.round(), best)
    costs = cost(np.array([snapped, best]).T)
    best = snapped if costs[0] <= costs[1] + 1e-12 * abs(costs[1]) else best
    rows = space.rows(best[None])
    state = rests(best[None], rows)
    remark = "" if rates_at(system, state, rows)[0] > 0 else "No values were found that make it stable."
    return space.result(best, state[0], scan, remark, goal="rate", scores=scores)


def _starts(system: Dynamics, at: Any) -> Array:
    width = math.prod(system.shape)
    if at is None:
        low, high = np.array([range_of(system, {}, index) for index in range(width)]).T
        return system.states_from(low + (high - low) * _spread_evenly(_STARTS, width))
    given = checks.array("at", at)
    if given.size > width and given.size == len(given) * width:
        return system.states_from(np.array([system.positions(start, "each start in at") for start in given]))
    return system.states_from(system.positions(given, "at")[None])


def _for_share(space: _Space, scan: Array, starts: Array, until: Any, workers: Workers) -> Tuning:
    from scipy.spatial import cKDTree

    system, problem = space.system, space.system.problem
    if problem is None:
        raise InputError(
            f'goal="share" needs a method on a problem, and this {system.name} has no objective.'
        )
    if own := set(space.names) & set(problem.params):
        raise InputError(
            f'goal="share" cannot tune {listing(own)}, which would move the best minimum itself.'
        )
    limits.enforce("Runs in this tuning", len(scan) * len(starts), limits.RUNS)
    candidates = space.rows(scan)
    rows, states = np.repeat(candidates, len(starts), axis=0), np.tile(starts, (len(scan), 1))
    settings = settings_for(
        system.core, RunOptions(until=until, max_steps=_STEPS_TO_SETTLE if until is None else None)
    )
    ends, complete = run_many(system.core, states, rows, settings, workers)
    if not complete:
        raise KeyboardInterrupt
    codes, rests = STATUS_CODES[ends.ending], ends.states.copy()
    moving = codes == Status.UNSETTLED.code
    rests[moving] = rest_near(system, rests[moving], rows[moving], NEAR_REST)
    rests[~moving & (codes != Status.CONVERGED.code)] = np.nan
    reached = _at_best_minimum(system, rests.reshape(len(scan), len(starts), -1), candidates)
    scores = np.where(np.isnan(candidates[:, 0]), np.nan, reached.mean(axis=1))
    if np.isnan(scores).all():
        raise InputError("over: no values in these ranges are allowed.")

    # Of equally good values, the furthest from any worse one is the safest.
    leading = scores == np.nanmax(scores)
    others = scan[~leading] if not leading.all() else np.array([[0], [1]]) * np.ones(scan.shape[1])
    best = np.flatnonzero(leading)[cKDTree(others).query(scan[leading])[0].argmax()]
    state, remark = None, "No run came to rest with all its points at one level."
    if reached.any():
        state = rests[best * len(starts) + reached[best].argmax()]
        value = problem.value(state[: system.shape[1]])
        remark = f"The best minimum that any run reached has the value {value:.7g}."
    return space.result(
        scan[best], state, scan, remark, goal="share", scores=scores, share=float(scores[best])
    )


def _at_best_minimum(system: Dynamics, rests: Array, candidates: Array) -> Any:
    """Which of the rests `(candidates, starts, size)` have every point at the lowest minimum among them."""
    problem, (count, starts, size) = system.problem, rests.shape
    assert problem is not None
    width, n = math.prod(system.shape), system.shape[1]
    points = rests[:, :, :width].reshape(-1, n)
    values = problem.value(points).reshape(count, starts, -1)
    highest, slack = values.max(axis=2), _SAME_VALUE * np.maximum(1, np.abs(values).max(axis=2))
    rates = rates_at(system, rests.reshape(-1, size), np.repeat(candidates, starts, axis=0))
    eligible = (np.ptp(values, axis=2) <= slack) & ~(rates < -1e-8).reshape(count, starts)
    if not eligible.any():
        return eligible
    # A flow moves freely, but a minimum well outside the bounds is no answer to the problem.
    margin = _BEYOND_BOUNDS * np.maximum(np.abs(points), 1)
    inside = (np.abs(points - points.clip(problem.lower, problem.upper)) <= margin).reshape(count, starts, -1)
    eligible &= inside.all(axis=2) | (not (eligible & inside.all(axis=2)).any())
    row, start = np.unravel_index(np.where(eligible, highest, np.inf).argmin(), highest.shape)
    # A penalty's weight moves the minimum, so each candidate is held to its own copy of it.
    finder = system.with_params(dict(zip(system.params, candidates[row], strict=True)))
    targets = problem.value(carried(finder, rests[row, start], candidates)[:, :n])
    return eligible & (highest <= np.where(np.isnan(targets), highest[row, start], targets)[:, None] + slack)
