"""A periodic orbit as a result, and its way to and from the form in which it is computed."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.analysis.invariant.curves.curve import Tests
from dynopt.analysis.invariant.curves.spectral_tests import GROWTH
from dynopt.analysis.invariant.cycles.cycle_curve import CycleCurve
from dynopt.analysis.invariant.cycles.loops import DEGREE, Loop
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.numerics.spectrum import Complex
from dynopt.systems.base import System, positions_in
from dynopt.systems.boxes import coordinate_names


@stored("periodic orbit")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PeriodicOrbit(Result):
    """A cycle of a flow or a map.

    Attributes:
        period: the least one. That of a map is a whole number of steps.
        t, states: one turn from the time 0, `(T,)` and `(T, size)`. A flow's last state repeats its first,
            and its times are denser where it is fast. A map has a row for each step.
        multipliers: Floquet's, the largest in modulus first. The trivial 1 of an autonomous flow is left out.
        stable: True, False, or None where the leading multiplier is on the unit circle, within its error.
        rate: the rate at which nearby runs converge to the orbit: −ln|multiplier| / period.

    >>> import dynopt as dy
    >>> orbit = dy.periodic_orbit(dy.Map({"x": "3.2*x*(1 - x)"}), [0.5])
    >>> orbit.period, orbit.stable, orbit.multipliers.real.round(6).tolist()
    (2, True, [0.16])
    """

    system: System
    period: float
    t: Array
    states: Array
    multipliers: Complex
    stable: bool | None
    rate: float

    @property
    def state(self) -> Array:
        """The state at the time 0."""
        state: Array = self.states[0]
        return state

    @property
    def points(self) -> Array:
        """The positions at the time 0, `(points, n)`."""
        return positions_in(self.system, self.state)

    @property
    def path(self) -> Array:
        """The positions along the orbit, `(T, points, n)`."""
        return positions_in(self.system, self.states)

    @cached_property
    def extremes(self) -> Array:
        """The least and the greatest value of each state, `(2, size)`, also between the times `t`."""
        return np.asarray(checks.frozen(self.loop().extremes()))

    def at(self, t: ArrayLike) -> Array:
        """The states at any time or times, as accurate as `states`."""
        times = checks.array("t", t)
        if not self.system.continuous and (times % 1).any():
            raise InputError("t must hold whole numbers of steps for a map.")
        return self.loop().at(times.ravel()).reshape(*times.shape, self.states.shape[1])

    def loop(self, time_unit: float = 1.0) -> Loop:
        """The polynomial pieces of a flow's orbit, or the steps of a map's."""
        if not self.system.continuous:
            return Loop.of_steps(self.states)
        stages = self.states[1:].reshape(-1, DEGREE, self.states.shape[1])
        return Loop(np.diff(self.t[::DEGREE]) / time_unit, stages)

    def summary(self) -> dict[str, Any]:
        extents = zip(coordinate_names(self.system)[:4], self.extremes.T, strict=False)
        ranges = ", ".join(f"{name} from {row.min():.4g} to {row.max():.4g}" for name, row in extents)
        rows = {"period": self.period, "stable": str(self.stable), "multipliers": self.multipliers}
        return rows | {"rate": self.rate, "points": self.points, "extent": ranges}

    def table(self) -> dict[str, Any]:
        names = (f"{name} (state)" if name == "t" else name for name in coordinate_names(self.system))
        return {"t": self.t} | dict(zip(names, self.states.T, strict=True))


def orbit_of(curve: CycleCurve, place: Array, tests: Tests) -> PeriodicOrbit:
    family = curve.family
    loop, values = curve.loop(place), curve.values(place)
    if family.continuous:
        t = np.concatenate([[0], loop.times]) * family.time_unit(values)
        states, period = np.concatenate([loop.states[-1:], loop.states]), float(t[-1])
    else:
        t, states, period = loop.edges[:-1], loop.starts, len(loop.starts)
    margin = float(tests.values[GROWTH])
    return PeriodicOrbit(
        system=family.member(values),
        period=period,
        t=t,
        states=states,
        multipliers=tests.eigenvalues,
        stable=None if abs(margin) <= tests.noise else margin < 0,
        rate=-tests.growth + 0.0,
    )
