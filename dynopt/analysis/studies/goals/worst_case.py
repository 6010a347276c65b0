"""The goal of the best proved rate over a class of objectives."""

import heapq
import math

import numpy as np

from dynopt.analysis.certificates.worst_case.quadratics import worst_quadratic
from dynopt.analysis.certificates.worst_case.search import RateSearch, tractable
from dynopt.analysis.certificates.worst_case.worst_case import checked_class, setting_of, worst_case
from dynopt.analysis.studies.goals.space import Best, Request, Space
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.systems.dynamics.base import with_equations

_SAMPLES = 64  # for each parameter
_POPULATION = (
    8  # for each parameter. Each candidate costs semidefinite programs, so the search is a small one.
)
_AGREED = 2e-6  # which is about the precision of a rate


def best_worst_case(request: Request) -> Best:
    """No run is made, and the system's own objective plays no part."""
    if request.mu is None or request.L is None:
        raise InputError('goal="worst_case" needs the class of objectives: mu and L.', missing="mu")
    if request.at is not None or request.until is not None or request.workers.executor is not None:
        raise InputError('at, until and executor mean nothing to goal="worst_case", which makes no runs.')
    space = request.space
    mu, big = checked_class(request.mu, request.L)
    setting_of(with_equations(space.system, "Tuning the worst case"), mu, big)  # or it is refused
    scorer = _Scorer(space, mu, big)
    scan = space.scan(request.samples, _SAMPLES)
    scores = np.array([scorer.score(place, 0.0) for place in scan])
    best = space.fastest(scorer.contending, scan, scores, population=_POPULATION, agreed=_AGREED)
    found = worst_case(space.system, mu, big, params=space.named(best))
    remark = "" if found.proved else "No values were found for which a rate can be proved."
    return Best(best, found.rate or math.nan, scan, np.where(scores > 0, scores, np.nan), remark=remark)


class _Scorer:
    """The rate that the solver finds. Without one the score is negative, and leads to stable quadratics."""

    def __init__(self, space: Space, mu: float, big: float) -> None:
        self._space, self._class = space, (mu, big)
        self._scores: dict[bytes, float] = {}
        self._leaders = [0.0] * (_POPULATION * len(space.names))  # a heap of the best rates so far

    def contending(self, places: Array) -> Array:
        """One program shows whether a candidate would join the leaders, and only then is its rate sought."""
        return np.array([self.score(place, self._leaders[0]) for place in places])

    def score(self, place: Array, floor: float) -> float:
        key = place.round(12).tobytes()
        if key not in self._scores:
            self._scores[key] = self._rate(place, floor)
            if self._scores[key] > self._leaders[0]:
                heapq.heapreplace(self._leaders, self._scores[key])
        return self._scores[key]

    def _rate(self, place: Array, floor: float) -> float:
        if (system := self._space.at(place)) is None:
            return math.nan
        try:
            setting = setting_of(with_equations(system, "tune"), *self._class)
        except InputError:  # a coefficient has no value here
            return math.nan
        ceiling, _ = worst_quadratic(setting.form, setting.springs, *self._class)
        rate = RateSearch(tractable(setting), ceiling).fastest(floor) if ceiling > floor else None
        return min(ceiling, 0) - 1 if rate is None else rate
