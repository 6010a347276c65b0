"""The results of `simulate` and `ensemble` under noise."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.core.records import stored
from dynopt.engines.noise.jobs import Stream
from dynopt.systems.results import Ensemble, Trajectory


@stored("noisy trajectory")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoisyTrajectory(Trajectory):
    """One run of a system with noise. It is a Trajectory, and its status is never "converged".

    Attributes:
        dt: the longest step that it took, which is 1 for a map.
        scheme: the name of the scheme.
        stream: where its draws ended. A run that goes on from it, with no seed, takes the next ones.

    Schemes:
        - `langevin` takes Leimkuhler and Matthews's scheme, or BAOAB with a mass. Their stationary law has
          the order 2, and that of the positions is exact on a quadratic.
        - Any other flow takes Platen's scheme, of weak order 2. So does `langevin` with events and no mass.
        - A map is iterated as it is written.

    The step:
        It is the same throughout a run, and `rtol` and `atol` play no part. By default it is about a fifth
        of the time scale that short trial runs from the starts meet, which keeps the bias of a stationary
        variance near 1%. It is also at most a hundredth of the duration. A stiff system, or a start where
        the equations are steep, makes it short. A step can leap over a singularity such as that of 1/x.

    Events:
        A crossing between the ends of a step fires with the chance that a Brownian bridge gives it. A run
        that waits for a condition has a budget of ten million steps.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.langevin("x^2/2", temperature=1), [0], until=50, seed=0)
    >>> run.status, run.dt, run.scheme
    ('unsettled', 0.2, 'Leimkuhler-Matthews')
    """

    dt: float
    scheme: str
    stream: Stream

    def summary(self) -> dict[str, Any]:
        return super().summary() | _stepping(self)


@stored("noisy ensemble")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class NoisyEnsemble(Ensemble):
    """The ends of N runs of a system with noise, each with its own draws. It is an Ensemble.

    Attributes:
        dt: the longest step that they took, which is 1 for a map.
        scheme: the name of the scheme.
        times: about a hundred times along the way, `(T,)`. Only the first if `until` is a condition.
        paths: the states of the first runs, up to a thousand, at those times, `(T, runs, size)`. They are NaN
            once a run has ended.

    >>> import dynopt as dy
    >>> walk = dy.Flow({"x": "1"}, noise={"x": 0.5})
    >>> dy.ensemble(walk, [0] * 4000, until="x > 2", seed=0).t.mean().round(1).item()
    2.0
    """

    dt: float
    scheme: str
    times: Array
    paths: Array

    def summary(self) -> dict[str, Any]:
        rows, stopped = super().summary() | _stepping(self), self.reason == Reason.EVENT
        if stopped.any():
            rows["arrived"] = f"{np.count_nonzero(stopped):,} of {len(self):,}"
            # The mean of those that arrived would be too short.
            known = "" if stopped.all() else "at least "
            rows["mean time"] = f"{known}{self.t.mean():.5g} ± {self.t.std() / np.sqrt(len(self)):.2g}"
        else:
            rows |= {"mean": self.states.mean(axis=0), "deviation": self.states.std(axis=0)}
        return rows


def _stepping(result: NoisyTrajectory | NoisyEnsemble) -> dict[str, Any]:
    return {"dt": result.dt, "scheme": result.scheme} if result.system.continuous else {}
