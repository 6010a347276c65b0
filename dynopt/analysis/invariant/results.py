"""The results of `continuation`, and how they are made from a branch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from dynopt.analysis.invariant.curves.curve import End, Point
from dynopt.analysis.invariant.curves.detection import Crossing
from dynopt.analysis.invariant.curves.follower import Branch
from dynopt.analysis.invariant.curves.spectral_tests import critical, is_stable
from dynopt.analysis.invariant.cycles.cycle_curve import CycleCurve
from dynopt.analysis.invariant.cycles.orbit import PeriodicOrbit, orbit_of
from dynopt.analysis.invariant.equilibria.criticality import criticality
from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.core.report import Result, describe, text_table
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.spectrum import Complex, growth
from dynopt.systems.base import System, positions_in
from dynopt.systems.boxes import coordinate_names


@stored("bifurcation")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bifurcation(Result):
    """A place where a branch turns back, meets another, or changes its stability.

    Attributes:
        kind: "fold", "branch point" or "period doubling"; "hopf" for an equilibrium (of a map,
            Neimark-Sacker), and "torus" for a cycle. In two parameters, "cusp", "bogdanov-takens" or
            "generalized hopf".
        value: the parameter there, or the pair of them.
        params: the same by name.
        points, state: the positions and the whole state of the equilibrium, or of one point of the cycle.
        eigenvalue: the eigenvalue or multiplier that is critical. At a flow's Hopf point, its imaginary part
            is the frequency.
        period: that of the cycle, or of the cycles that are born at a flow's Hopf point. It is 1 for a fixed
            point of a map, and None for any other equilibrium.
        orbit: the cycle, if it is one that bifurcates.
        criticality: at a Hopf point, "supercritical" or "subcritical". None if it is degenerate.

    The kinds:
        - At a fold an eigenvalue is 0, or a multiplier is 1, and the branch turns back. At a branch point the
          same holds, and another branch crosses.
        - At a Hopf point or a torus a complex pair crosses the edge of stability. At a period doubling a
          multiplier crosses −1.
        - At a cusp two folds meet and vanish. At a Bogdanov–Takens point the critical eigenvalue is double,
          and at a generalized Hopf point the criticality changes.

    >>> import dynopt as dy
    >>> flow = dy.Flow({"x": "a*x - y - x^3", "y": "x"}, params={"a": -1})
    >>> (point,) = dy.continuation(flow, [0, 0], over={"a": (-1, 1)}).bifurcations
    >>> point.kind, point.criticality, round(point.period, 4)
    ('hopf', 'supercritical', 6.2832)
    """

    kind: str
    value: Any
    points: Array
    state: Array
    eigenvalue: complex
    params: Mapping[str, float] = field(default_factory=dict)
    period: float | None = None
    criticality: str | None = None
    orbit: PeriodicOrbit | None = None

    def summary(self) -> dict[str, Any]:
        names = ("kind", "value", "points", "eigenvalue", "period", "criticality")
        return {name: getattr(self, name) for name in names} | {"value": self.params or self.value}

    def table(self) -> dict[str, Any]:
        return bifurcation_table([self])


@stored("continuation")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Continuation(Result):
    """A branch of equilibria or cycles, or a curve of bifurcations, in order from one end to the other.

    Attributes:
        subject: "equilibria" or "cycles"; in two parameters, "fold", "hopf" or "period doubling".
        name, values: the parameter, and its value at each of M places. They turn back at a fold. With a
            `second_name`, the values are `(M, 2)`.
        states: at each place, `(M, size)`. Of a cycle, one of its points.
        eigenvalues: at each place, the one that is slowest to decay first. Of a cycle, its multipliers.
        stable: whether every eigenvalue clearly decays there.
        orbits: the cycle at each place, for a branch of cycles.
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
    eigenvalues: Complex
    stable: Mask
    bifurcations: tuple[Bifurcation, ...]
    message: str
    subject: str = "equilibria"
    second_name: str | None = None
    orbits: tuple[PeriodicOrbit, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        """The parameter, or the two of them."""
        return (self.name,) if self.second_name is None else (self.name, self.second_name)

    @property
    def periods(self) -> Array | None:
        """The period at each place, for a branch of cycles."""
        return np.array([orbit.period for orbit in self.orbits]) if self.orbits else None

    @property
    def lowest(self) -> Array:
        """The least value of each state at each place, `(M, size)`."""
        return np.array([orbit.extremes[0] for orbit in self.orbits]) if self.orbits else self.states

    @property
    def highest(self) -> Array:
        """The greatest value of each state at each place, `(M, size)`."""
        return np.array([orbit.extremes[1] for orbit in self.orbits]) if self.orbits else self.states

    @property
    def points(self) -> Array:
        """The positions, `(M, points, n)`."""
        return positions_in(self.system, self.states)

    @property
    def rate(self) -> Array:
        """The rate of convergence at each place, as in `stability`."""
        if self.orbits:
            return np.array([orbit.rate for orbit in self.orbits])
        return -growth(self.eigenvalues[:, 0], self.system.continuous)

    def summary(self) -> dict[str, Any]:
        return {"branch": self.caption(), "bifurcations": listed(self.bifurcations), "message": self.message}

    def caption(self) -> str:
        """What the branch holds, in one line."""
        columns = self._parameters()
        if self.orbits:
            columns["period"] = self.periods
        extents = (
            f"{name} from {describe(row.min())} to {describe(row.max())}" for name, row in columns.items()
        )
        noun = self.subject if self.second_name is None else f"{self.subject} points"
        return f"{len(self.values)} {noun}, {', '.join(extents)}"

    def table(self) -> dict[str, Any]:
        states = coordinate_names(self.system)
        figures: dict[str, Any] = {"stable": self.stable, "rate": self.rate}
        if self.orbits:
            figures["period"] = self.periods
            for word, rows in (("lowest", self.lowest), ("highest", self.highest)):
                figures |= {f"{word} {name}": row for name, row in zip(states, rows.T, strict=True)}
        columns = self._parameters() | dict(zip(states, self.states.T, strict=True))
        renamed = {f"{name} (value)" if name in figures else name: row for name, row in columns.items()}
        return renamed | figures

    def _parameters(self) -> dict[str, Any]:
        return dict(zip(self.names, self.values.reshape(len(self.values), -1).T, strict=True))


def bifurcation_table(found: Sequence[Bifurcation]) -> dict[str, Any]:
    """A row for each. A period that does not exist is NaN."""
    columns: dict[str, Any] = {"kind": np.array([item.kind for item in found], dtype=str)}
    values = np.array([item.value for item in found], dtype=float)
    if values.ndim == 1:
        columns["value"] = values
    else:
        columns |= {f"value of {name}": row for name, row in zip(found[0].params, values.T, strict=True)}
    columns["period"] = np.array([item.period or np.nan for item in found], dtype=float)
    columns["criticality"] = np.array([item.criticality or "" for item in found], dtype=str)
    return columns


def listed(found: Sequence[Bifurcation]) -> str:
    """Bifurcations as text, without the columns that say nothing."""
    if not found:
        return "none"
    keys = ("kind", "value", "period", "criticality", "points")
    columns = {key: [getattr(item, key) for item in found] for key in keys}
    columns["value"] = [np.array(value)[()] for value in columns["value"]]
    return text_table(
        {key: cells for key, cells in columns.items() if any(cell is not None for cell in cells)}
    )


def continuation_of(branch: Branch, known: Mapping[Crossing, Bifurcation] | None = None) -> Continuation:
    """`known` holds the bifurcations that were described before, so that branches can share them."""
    if branch.points[0].values[0] > branch.points[-1].values[0]:
        branch = branch.turned()
    points, curve = branch.points, branch.points[0].curve
    names, values = curve.family.names, np.array([point.values for point in points])
    special = {crossing.point for crossing in branch.crossings}
    return Continuation(
        system=curve.family.system,
        subject=curve.subject,
        name=names[0],
        second_name=names[1] if len(names) > 1 else None,
        values=values if len(names) > 1 else values[:, 0],
        states=np.array([point.curve.states(point.place)[-1] for point in points]),
        eigenvalues=np.array([point.tests.eigenvalues for point in points]),
        stable=np.array(
            [len(names) == 1 and point not in special and is_stable(point.tests) for point in points]
        ),
        orbits=tuple(orbit for point in points if (orbit := _orbit_at(point))),
        bifurcations=tuple((known or {}).get(item) or bifurcation_of(item) for item in branch.crossings),
        message=_message(branch),
    )


def bifurcation_of(crossing: Crossing) -> Bifurcation:
    kind, point = crossing
    curve, family, orbit = point.curve, point.curve.family, _orbit_at(point)
    state, values = curve.states(point.place)[-1], point.values.tolist()
    has_exponents = family.continuous and orbit is None
    period: float | None = None if family.continuous else 1
    if orbit:
        period = orbit.period
    if kind in ("hopf", "generalized hopf", "torus"):
        eigenvalue = critical(point.tests, has_exponents)
        if has_exponents:
            period = 2 * np.pi / abs(eigenvalue.imag)
    elif has_exponents:
        eigenvalue = 0j
    else:
        eigenvalue = complex(-1 if kind == "period doubling" else 1)
    word = criticality(family, point.place, eigenvalue, curve.state_scales) if kind == "hopf" else None
    return Bifurcation(
        kind=kind,
        value=values[0] if len(values) == 1 else tuple(values),
        params=dict(zip(family.names, values, strict=True)),
        points=positions_in(family.system, state),
        state=state,
        eigenvalue=eigenvalue,
        period=period,
        criticality=word,
        orbit=replace(orbit, stable=None) if orbit and orbit.stable else orbit,
    )


def _orbit_at(point: Point) -> PeriodicOrbit | None:
    return orbit_of(point.curve, point.place, point.tests) if isinstance(point.curve, CycleCurve) else None


def _message(branch: Branch) -> str:
    if branch.ending is End.CLOSED:
        return "The branch is a closed loop."
    first = _ending(branch.points[0], "the branch", branch.beginning)
    return f"{first} {_ending(branch.points[-1], 'it', branch.ending)}"


def _ending(point: Point, subject: str, end: End) -> str:
    """Cycles stop just short of the bifurcation at which they merge with another branch."""
    place = f"Near {where(point, 4)}" if end in (End.HOPF, End.DOUBLING) else f"At {where(point)}"
    return f"{place} {subject} {end.value}."


def where(point: Point, digits: int = 7) -> str:
    pairs = zip(point.curve.family.names, point.values, strict=True)
    return ", ".join(f"{name} = {value:.{digits}g}" for name, value in pairs)
