"""The results of `continuation`, and how they are made from a branch."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynopt.analysis.invariant.criticality import criticality
from dynopt.analysis.invariant.curve import End, Point
from dynopt.analysis.invariant.detection import Crossing
from dynopt.analysis.invariant.follower import Branch
from dynopt.analysis.invariant.spectral_tests import critical, is_stable
from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.core.report import Result, describe, text_table
from dynopt.numerics.spectrum import growth
from dynopt.systems.base import System, positions_in


@stored("bifurcation")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bifurcation(Result):
    """A place where a branch turns back, meets another, or changes its stability.

    Attributes:
        kind: "fold", "branch point", "hopf" (for a map, Neimark-Sacker) or "period doubling".
        value: the parameter there.
        params: the same by name.
        points, state: the positions, and the whole state.
        eigenvalue: the one that is critical. At a flow's Hopf point, its imaginary part is the frequency.
        period: at a flow's Hopf point, that of the cycles which are born. 1 for a fixed point of a map.
        criticality: at a Hopf point, "supercritical" or "subcritical". None if it is degenerate.

    >>> import dynopt as dy
    >>> flow = dy.Flow({"x": "a*x - y - x^3", "y": "x"}, params={"a": -1})
    >>> (point,) = dy.continuation(flow, [0, 0], over={"a": (-1, 1)}).bifurcations
    >>> point.kind, point.criticality, round(point.period, 4)
    ('hopf', 'supercritical', 6.2832)
    """

    kind: str
    value: float
    points: Array
    state: Array
    eigenvalue: complex
    params: Mapping[str, float] = field(default_factory=dict)
    period: float | None = None
    criticality: str | None = None

    def summary(self) -> dict[str, Any]:
        names = ("kind", "value", "points", "eigenvalue", "period", "criticality")
        return {name: getattr(self, name) for name in names}


@stored("continuation")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Continuation(Result):
    """A branch of equilibria, in order from one of its ends to the other.

    Attributes:
        name, values: the parameter, and its value at each of M places. They turn back at a fold.
        states, eigenvalues: at each place, `(M, size)`. The eigenvalue that is slowest to decay comes first.
        stable: whether every eigenvalue clearly decays there.
        bifurcations: in their order along the branch. Each is one of the places too.
        message: how the branch ends.

    >>> import dynopt as dy
    >>> flow = dy.Flow({"x": "a - x^2"}, params={"a": 1})
    >>> branch = dy.continuation(flow, [1], over={"a": (-1, 1)})
    >>> sorted(branch.states[[0, -1], 0].round(9).tolist())
    [-1.0, 1.0]
    """

    system: System
    name: str
    values: Array
    states: Array
    eigenvalues: Any
    stable: Any
    bifurcations: tuple[Bifurcation, ...]
    message: str

    @property
    def points(self) -> Array:
        """The positions, `(M, points, n)`."""
        return positions_in(self.system, self.states)

    @property
    def rate(self) -> Array:
        """The rate of convergence at each place, as in `stability`."""
        return -growth(self.eigenvalues[:, 0], self.system.continuous)

    def summary(self) -> dict[str, Any]:
        columns = {key: [getattr(b, key) for b in self.bifurcations] for key in ("kind", "value", "points")}
        extent = f"{self.name} from {describe(self.values.min())} to {describe(self.values.max())}"
        found = text_table(columns) if self.bifurcations else "none"
        return {
            "branch": f"{len(self.values)} places, {extent}",
            "bifurcations": found,
            "message": self.message,
        }

    def table(self) -> dict[str, Any]:
        figures = {"stable": self.stable, "rate": self.rate}
        names = (self.name, *getattr(self.system, "state_names", ()))
        labels = (f"{name} (value)" if name in figures else name for name in names)
        return dict(zip(labels, [self.values, *self.states.T], strict=True)) | figures


def continuation_of(branch: Branch) -> Continuation:
    if branch.points[0].values[0] > branch.points[-1].values[0]:
        branch = branch.turned()
    points, family = branch.points, branch.points[0].curve.family
    special = {crossing.point for crossing in branch.crossings}
    return Continuation(
        system=family.system,
        name=family.names[0],
        values=np.array([point.values[0] for point in points]),
        states=np.array([point.curve.states(point.place)[-1] for point in points]),
        eigenvalues=np.array([point.tests.eigenvalues for point in points]),
        stable=np.array([point not in special and is_stable(point.tests) for point in points]),
        bifurcations=tuple(map(bifurcation_of, branch.crossings)),
        message=_message(branch),
    )


def bifurcation_of(crossing: Crossing) -> Bifurcation:
    kind, point = crossing
    curve, family = point.curve, point.curve.family
    state = curve.states(point.place)[-1]
    eigenvalue = critical(point.tests, family.continuous)
    facts: dict[str, Any] = {"period": None if family.continuous else 1}
    if kind in ("fold", "branch point"):
        eigenvalue = 0j if family.continuous else 1 + 0j
    elif kind == "hopf":
        facts["criticality"] = criticality(family, point.place, eigenvalue, curve.state_scales)
        if family.continuous:
            facts["period"] = 2 * np.pi / abs(eigenvalue.imag)
    return Bifurcation(
        kind=kind,
        value=float(point.values[0]),
        params=dict(zip(family.names, point.values.tolist(), strict=True)),
        points=positions_in(family.system, state),
        state=state,
        eigenvalue=eigenvalue,
        **facts,
    )


def _message(branch: Branch) -> str:
    if branch.ending is End.CLOSED:
        return "The branch is a closed loop."
    first, last = (end.value if end else "begins" for end in (branch.beginning, branch.ending))
    return f"At {where(branch.points[0])} the branch {first}. At {where(branch.points[-1])} it {last}."


def where(point: Point) -> str:
    return ", ".join(
        f"{name} = {value:.7g}" for name, value in zip(point.curve.family.names, point.values, strict=True)
    )
