"""What every goal of `tune` works with: the ranges as a unit cube, and a search of that cube."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.types import Seed
from dynopt.engines.dispatch import Workers
from dynopt.systems.base import System
from dynopt.systems.ranges import intervals, is_whole, parameter_rows, with_settings

_DECADES = (2, 8)  # a range that spans fewer is linear; one that spans more really begins at 0
_POPULATION = 20  # for each parameter
_GENERATIONS = 600
# Costs that agree this well end the search. At a smooth optimum that leaves half as many digits in a value.
_AGREED = 1e-11
_RECOMBINATION = 0.95  # nearly all parameters change at once, since the best values lie along slanted ridges
_AT_AN_END = 1e-6  # the share of a range within which its end is tried in place of the best value
_WORST = 1e150  # stands for a cost that is NaN, and has a finite square


class Space:
    """The ranges as a unit cube. One that spans many decades is taken on a logarithmic scale.

    Attributes:
        system: the one to tune, with a value for each parameter.
        names: the parameters that vary.
        has_noise: whether random draws move it anywhere in the ranges.
    """

    def __init__(self, system: System, over: Any) -> None:
        system = with_settings(system, over)
        ranges = intervals(system, over, noisy=True)
        self.has_noise = system.is_noisy_over(ranges)
        self.names = tuple(ranges)
        self._low, self._high = np.array(list(ranges.values())).T
        fewest, most = 10.0 ** np.array(_DECADES)
        self._logarithmic = (most * self._low > self._high) & (self._high > fewest * self._low)
        self._whole = np.array([is_whole(system, name, low) for name, (low, _) in ranges.items()])
        middle = self.named(np.full(len(ranges), 0.5))
        self.system = system.with_params({k: v for k, v in middle.items() if math.isnan(system.params[k])})

    def values(self, places: Array) -> Array:
        """The parameters that vary, at places in the cube."""
        with np.errstate(all="ignore"):
            geometric = self._low * (self._high / self._low) ** places
        values = np.where(self._logarithmic, geometric, self._low * (1 - places) + self._high * places)
        values = np.where(self._whole, values.round(), values)
        return np.asarray(np.where(places == 1, self._high, values.clip(self._low, self._high)))

    def named(self, place: Array) -> dict[str, float]:
        return dict(zip(self.names, self.values(place).tolist(), strict=True))

    def at(self, place: Array) -> System | None:
        """The system at one place. None if that breaks a joint rule, such as a definite Q."""
        try:
            return self.system.with_params(self.named(place))
        except InputError:
            return None

    def rows(self, places: Array) -> Array:
        """Every parameter at each place. A row is NaN if it breaks a joint rule."""
        rows = parameter_rows(self.system, self.names, self.values(places))
        if any(len(rule.names) > 1 and set(rule.names) & {*self.names} for rule in self.system.params.rules):
            for row, place in zip(rows, places, strict=True):
                try:
                    self.system.params.updated(self.named(place))
                except InputError:
                    row[:] = np.nan
        return rows

    def scan(self, samples: int | None, each: int) -> Array:
        """Places that fill the cube evenly: `samples` of them, or else `each` for every parameter."""
        count = each * len(self.names) if samples is None else checks.count("samples", samples, 8)
        limits.enforce("samples", count, limits.RUNS // 100)
        return spread_evenly(count, len(self.names))

    def fastest(
        self,
        rates: Callable[[Array], Array],
        scan: Array,
        scores: Array,
        *,
        population: int = _POPULATION,
        agreed: float = _AGREED,
    ) -> Array:
        """The place with the highest rate, by differential evolution from the leaders of a scan.

        A rate has cusps just where it is best, as eigenvalues meet, so the search uses no derivatives.
        """
        from scipy.optimize import differential_evolution

        def cost(places: Array) -> Array:
            # The spectral radius stays finite where a map's rate does not.
            found = rates(places.T)
            return np.array(np.fmin(-found if self.system.continuous else np.exp(-found), _WORST))

        leaders = np.argsort(-scores, kind="stable")[: population * len(self.names)]
        best: Array = differential_evolution(
            cost,
            [(0, 1)] * len(self.names),
            strategy="randtobest1bin",
            maxiter=_GENERATIONS,
            tol=agreed,
            recombination=_RECOMBINATION,
            seed=0,
            polish=False,
            init=scan[leaders],
            updating="deferred",
            vectorized=True,
        ).x
        snapped = np.where(np.abs(best - best.round()) < _AT_AN_END, best.round(), best)
        at_end, inside = cost(np.array([snapped, best]).T)
        return snapped if at_end <= inside + agreed * abs(inside) else best


class Request(NamedTuple):
    """The arguments of `tune`. A goal refuses those that mean nothing to it."""

    space: Space
    at: Any
    samples: int | None
    until: float | None
    seed: Seed
    workers: Workers
    mu: float | None
    L: float | None


class Best(NamedTuple):
    """What a goal found.

    Attributes:
        place, score: the best place in the cube, and how good it is. A higher score is better.
        scan, scores: the places that were tried first, and theirs.
        at: where to take the stability of the tuned system, or None.
        remark: what the user should know besides.
    """

    place: Array
    score: float
    scan: Array
    scores: Array
    at: Any = None
    remark: str = ""


def spread_evenly(count: int, dimension: int) -> Array:
    """Points of the unit cube, with no gaps and no clumps."""
    if dimension == 1:
        return np.linspace(0, 1, count)[:, None]
    from scipy.stats import qmc

    return np.asarray(qmc.Halton(dimension, seed=0).random(count))
