"""The parameters that are best for a goal: a local rate, a share of starts, or a proved rate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

from dynopt.analysis.local.stability import Place, Stability, stability
from dynopt.analysis.noise.fluctuations import Fluctuations, fluctuations
from dynopt.analysis.studies.goals.rate import best_rate
from dynopt.analysis.studies.goals.share import best_share
from dynopt.analysis.studies.goals.space import Best, Request, Space
from dynopt.analysis.studies.goals.worst_case import best_worst_case
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Pool, Range, Seed
from dynopt.engines.dispatch import Workers
from dynopt.systems.base import System, as_system, refuse_noise

GOALS: dict[str, Callable[[Request], Best]] = {
    "rate": best_rate,
    "share": best_share,
    "worst_case": best_worst_case,
}


@stored("tuning")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Tuning(Result):
    """The best parameters that a search of their ranges found. It does not prove that none is better.

    Attributes:
        system: the system with those parameters.
        params: their values, by name.
        goal: what was tuned for.
        stability: of the equilibrium that was tuned for, or of the best minimum. None if no run reached one.
        share: for that goal, the share of the starts from which every point reaches the best minimum.
        tried, scores: the values in the first scan of the ranges, `(M, len(params))`, and the rate or share
            at each. A score is NaN where the values are not allowed, or the equilibrium is lost.
        score: the rate or share with the best values.
        fluctuations: for a system with noise, those of the equilibrium. `stability` is then the mean field's.
        message: what else there is to know, such as that the best value is at an end of its range.

    >>> import dynopt as dy
    >>> tuned = dy.tune(dy.gradient_descent("x^2 + 4*y^2", 0.1), [0, 0], over={"step": (0, 1)})
    >>> round(tuned.system.params["step"], 6), round(tuned.spectral_radius, 6)
    (0.2, 0.6)
    """

    system: System
    params: Mapping[str, float]
    goal: str
    stability: Stability | None
    share: float | None = None
    tried: Array
    scores: Array
    message: str
    score: float | None = None
    fluctuations: Fluctuations | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.params)

    @property
    def rate(self) -> float | None:
        """The rate of local convergence with these parameters, or for the worst case the proved rate."""
        if self.goal == "worst_case":
            return self.score if self.score is not None and self.score > 0 else None
        local = self.fluctuations or self.stability
        return local.rate if local else None

    @property
    def spectral_radius(self) -> float | None:
        return None if self.rate is None or self.system.continuous else math.exp(-self.rate)

    def summary(self) -> dict[str, Any]:
        rows = {name: getattr(self, name) for name in ("params", "rate", "spectral_radius", "share")}
        return rows | {"points": self.stability and self.stability.points, "message": self.message or None}

    def table(self) -> dict[str, Any]:
        names = (f"{name} (parameter)" if name == self.goal else name for name in self.names)
        return dict(zip(names, self.tried.T, strict=True)) | {self.goal: self.scores}


def tune(
    system: System,
    at: Place | None = None,
    over: Mapping[Any, Range] | None = None,
    *,
    goal: Literal["rate", "share", "worst_case"] = "rate",
    until: float | None = None,
    samples: int | None = None,
    params: ParameterValues | None = None,
    threads: int | None = None,
    executor: Pool | None = None,
    progress: bool | None = None,
    seed: Seed = 0,
    mu: float | None = None,
    L: float | None = None,
) -> Tuning:
    """Search ranges of a system's parameters for the best values.

    Args:
        system: a flow or map. Any other system can be tuned for its share, and for its rate if it
            linearises at an equilibrium.
        at: for the rate, an equilibrium: a run, or positions. It is followed as the parameters move it.
            For the share, one start or many. By default 128 are spread over the bounds, or 16 for a search.
        over: name to `(low, high)`.
        goal: "rate" for the fastest local convergence, which under noise is the rate of `fluctuations`.
            "share" for the most starts from which every point reaches the lowest minimum that any run finds.
            "worst_case" for the best rate that `worst_case` proves, which needs no `at`.
        samples: how many values the first scan tries. By default 256 for each parameter, or 16 for the
            share of a search, or 64 for the worst case.
        params: values for the parameters that do not vary.
        until, threads, executor, progress, seed: as in `ensemble`, for the runs that measure a share.
        mu, L: the class of objectives, for the worst case.

    Returns:
        The best values, the system that has them, and the scores of the scan.

    How it works:
        For the rate no run is made. A scan of the ranges seeds differential evolution on the eigenvalues, and
        a schedule is taken in its limit. For the share, several values often score the same. The one that
        lies furthest from any lower score is then chosen, as it has the widest margin. A range may end at a
        value that is not allowed itself, such as the step 0.

    >>> import dynopt as dy
    >>> tuned = dy.tune(dy.heavy_ball("x^2/2", mass=1, friction=1), [0], over={"friction": (0.1, 10)})
    >>> round(tuned.params["friction"], 4), round(tuned.rate, 4)
    (2.0, 1.0)
    """
    system = as_system(system, params, noisy=True)
    search = GOALS[checks.choice("goal", goal, GOALS)]
    if search is not best_worst_case and (mu is not None or L is not None):
        raise InputError('mu and L go with goal="worst_case".')
    space = Space(system, over)
    if search is not best_rate:
        refuse_noise(space.system, space.names)
    best = search(Request(space, at, samples, until, seed, Workers(threads, executor, progress), mu, L))
    values = space.named(best.place)
    tuned = space.system.with_params(values)
    remark = best.remark
    if ends := [name for name, share in zip(space.names, best.place, strict=True) if share in (0, 1)]:
        remark += f" The best {listing(ends)} is at an end of its range, so a wider range may do better."
    return Tuning(
        system=tuned,
        params=values,
        goal=goal,
        stability=None if best.at is None else stability(tuned, best.at),
        fluctuations=fluctuations(tuned, best.at) if space.has_noise else None,
        score=best.score,
        share=best.score if goal == "share" else None,
        tried=space.values(best.scan),
        scores=best.scores,
        message=remark.strip(),
    )
