"""How an equilibrium moves with one parameter, and where it bifurcates."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.invariant.branch import Curve, Knot
from dynopt.analysis.local.resting import as_dynamics, carried, equilibrium_at, refuse_time
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, describe, text_table
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.spectrum import growth, leading_first
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.ranges import intervals, parameter_rows

_HALVINGS = 7  # after which a cubic follows the curve to within rounding error
_ZERO = "zero eigenvalue"  # with no other sign, an even number of them cross together at a branch point
_STEADY = ("branch point", "fold", _ZERO)  # the surest test first
_NEUTRAL = 1e-13  # relative to the Jacobian: a rate of growth below this is rounding error


@stored("bifurcation")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Bifurcation(Result):
    """A place where a branch turns back, meets another, or changes its stability.

    Attributes:
        kind: "fold", "branch point", "hopf" (for a map, Neimark-Sacker) or "period doubling".
        value: the parameter there.
        eigenvalue: the one that is critical. At a flow's Hopf point, its imaginary part is the frequency.
    """

    kind: str
    value: float
    points: Array
    state: Array
    eigenvalue: complex

    def summary(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("kind", "value", "points", "eigenvalue")}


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
        return -growth(self.eigenvalues[:, 0], getattr(self.system, "continuous", True))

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


def continuation(
    system: System,
    at: Any,
    over: Mapping[Any, Any],
    *,
    params: Mapping[Any, float] | None = None,
    step: float = 0.01,
    max_steps: int = 5_000,
) -> Continuation:
    """Follow an equilibrium both ways and round folds, until the parameter leaves its range.

    Args:
        at: an equilibrium at the system's own parameters: a run, positions, or one of `equilibria`.
        over: `{name: (low, high)}` for one parameter.
        step: the longest step, as a share of the range. Bifurcations that undo each other within one step
            may be missed.
        max_steps: the budget for each direction.
    """
    system = as_dynamics(system, "continuation", params)
    refuse_time(system, "continuation")
    limits.enforce("States of a system for continuation", system.size, LARGEST_DENSE)
    step, max_steps = checks.positive("step", step), checks.count("max_steps", max_steps)
    ranges = intervals(system, over)
    if len(ranges) > 1:
        raise InputError("over must name one parameter for continuation. For several, use sweep.")
    ((name, (low, high)),) = ranges.items()
    system, state = _first_place(system, at, name, low, high)
    curve = Curve(system, name, low, high)
    with np.errstate(all="ignore"):
        start = curve.knot(np.append(state, system.params[name]), curve.across)
        if start is None:
            raise InputError("at is a kink or an edge of the domain, where the branch has no direction.")
        ahead, ending = curve.traced(start, step, max_steps)
        behind, beginning = ([], "") if ending == "closed" else curve.traced(start.turned(), step, max_steps)
        knots = [*(knot.turned() for knot in reversed(behind)), start, *ahead]
        if all(curve.is_singular(knots[share * len(knots) // 3]) for share in (1, 2)) and len(knots) > 2:
            raise InputError("at lies on a continuum of equilibria, so there is no one branch to follow.")
        if knots[0].place[-1] > knots[-1].place[-1]:
            knots, beginning, ending = [knot.turned() for knot in reversed(knots)], ending, beginning
        rows = _with_bifurcations(curve, [_probed(curve, knot) for knot in knots])

    places = np.array([probe.knot.place for probe, _ in rows])
    ends = f"At {name} = {places[0, -1]:.7g} the branch {beginning}."
    ends += f" At {name} = {places[-1, -1]:.7g} it {ending}."
    return Continuation(
        system=system,
        name=name,
        values=places[:, -1],
        states=places[:, :-1],
        eigenvalues=np.array([probe.eigenvalues for probe, _ in rows]),
        stable=np.array([not kind and probe.excess[0] < -2 * probe.noise for probe, kind in rows]),
        bifurcations=tuple(_bifurcation(system, probe, kind) for probe, kind in rows if kind),
        message="The branch is a closed loop." if ending == "closed" else ends,
    )


def _first_place(system: Dynamics, at: Any, name: str, low: float, high: float) -> tuple[Dynamics, Array]:
    """The system with its parameter inside the range, and the equilibrium there."""
    own = system.params[name]
    if low <= own <= high:
        return system, equilibrium_at(system, at)
    inside = system.with_params({name: high if own > high else low})
    with suppress(InputError):
        row = parameter_rows(system, [name], np.array([[inside.params[name]]]))
        state = carried(system, equilibrium_at(system, at), row)[0]
        if np.isfinite(state).all():
            return inside, state
    return inside, equilibrium_at(inside, at)


class _Probe(NamedTuple):
    """The tests for a bifurcation at one knot. One lies between two knots where a sign differs.

    Attributes:
        excess: each eigenvalue's rate of growth, less `noise`, the largest first.
        crossing: the determinant of the Jacobian with the tangent as a last row, to the power 1/size.
    """

    knot: Knot
    eigenvalues: Any
    excess: Array
    noise: float
    crossing: float

    @property
    def signs(self) -> tuple[bool, bool, int]:
        return self.crossing > 0, self.knot.tangent[-1] > 0, int(np.count_nonzero(self.excess > 0))


def _probed(curve: Curve, knot: Knot) -> _Probe:
    square = knot.matrix[:, :-1]
    eigenvalues = np.linalg.eigvals(square).astype(complex) + (not curve.continuous)
    eigenvalues = eigenvalues[leading_first(eigenvalues, curve.continuous)]
    noise = _NEUTRAL * (np.abs(square).sum(axis=1).max() + (not curve.continuous))
    excess = np.sort(np.maximum(growth(eigenvalues, curve.continuous), -1e300))[::-1] - noise
    units = curve.units(knot.place)
    sign, logarithm = np.linalg.slogdet(np.vstack([knot.matrix * units, knot.tangent / units]))
    return _Probe(knot, eigenvalues, excess, noise, sign * np.exp(logarithm / len(square)))


def _with_bifurcations(curve: Curve, probes: list[_Probe]) -> list[tuple[_Probe, str]]:
    """Each probe with no kind, and between them one with its kind for each bifurcation."""
    # A knot exactly on a branch point has no signs, and its neighbours find it again.
    probes = [probe for probe in probes if probe.crossing] or probes[:1]
    rows, last = [(probes[0], "")], None
    for first, second in pairwise(probes):
        reach = curve.distance(first.knot.place, second.knot.place) / 2**_HALVINGS
        for probe, kind in _events(curve, first, second, _HALVINGS):
            if kind in _STEADY:
                # One zero eigenvalue sets off several tests, which rounding may place a little apart.
                if last is not None and curve.distance(rows[last][0].knot.place, probe.knot.place) < reach:
                    rows[last] = min(rows[last], (probe, kind), key=lambda row: _STEADY.index(row[1]))
                    continue
                last = len(rows)
            rows.append((probe, kind))
        rows.append((second, ""))
    return [(probe, "branch point" if kind == _ZERO else kind) for probe, kind in rows]


def _events(curve: Curve, first: _Probe, second: _Probe, halvings: int) -> Iterator[tuple[_Probe, str]]:
    if first.signs == second.signs:
        return
    guess, heading = curve.between(first.knot, second.knot, 0.47)
    place = curve.corrected(guess, heading) if halvings else None
    gap = curve.distance(first.knot.place, second.knot.place)
    if (
        place is not None
        and curve.distance(guess, place) < 0.1 * gap
        and (knot := curve.knot(place, heading))
    ):
        middle = _probed(curve, knot)
        yield from _events(curve, first, middle, halvings - 1)
        yield from _events(curve, middle, second, halvings - 1)
    else:
        yield from _located(curve, first, second)


def _located(curve: Curve, first: _Probe, second: _Probe) -> Iterator[tuple[_Probe, str]]:
    """The bifurcations on a piece so short that it needs no correction, which fails at a branch point."""
    from scipy.optimize import brentq

    def probe_at(share: float) -> _Probe:
        place, heading = curve.between(first.knot, second.knot, share)
        matrix = curve.matrix(place)
        if share in (0, 1) or not np.isfinite(matrix).all():
            return first if share < 0.5 else second
        return _probed(curve, Knot(place, heading / np.linalg.norm(heading / curve.units(place)), matrix))

    def zero_of(test: Callable[[_Probe], float]) -> float:
        return brentq(lambda share: test(probe_at(share)), 0, 1, xtol=1e-13, disp=False)

    found: dict[float, str] = {}
    if first.signs[0] != second.signs[0]:
        found[zero_of(lambda probe: probe.crossing)] = "branch point"
    elif first.signs[1] != second.signs[1]:
        found[zero_of(lambda probe: probe.knot.tangent[-1])] = "fold"
    steady = bool(found)
    for rank in range(*sorted((first.signs[2], second.signs[2]))):
        share = zero_of(lambda probe, rank=rank: probe.excess[rank])  # type: ignore[misc]
        kind = _kind(curve.continuous, probe_at(share))
        # A conjugate pair, or a multiple eigenvalue, crosses together.
        repeated = any(kind == other and abs(share - known) < 1e-5 for known, other in found.items())
        if not repeated and not (steady and kind == _ZERO):
            found[share] = kind
    for share in sorted(found):
        yield probe_at(share), found[share]


def _critical(continuous: bool, probe: _Probe) -> complex:
    return complex(
        probe.eigenvalues[np.abs(growth(probe.eigenvalues, continuous)).astype(np.float32).argmin()]
    )


def _kind(continuous: bool, probe: _Probe) -> str:
    eigenvalue = _critical(continuous, probe)
    if abs(eigenvalue.imag) > 1e7 * probe.noise:
        return "hopf"
    return "period doubling" if not continuous and eigenvalue.real < 0 else _ZERO


def _bifurcation(system: Dynamics, probe: _Probe, kind: str) -> Bifurcation:
    state, value = probe.knot.place[:-1], float(probe.knot.place[-1])
    points = positions_in(system, state)
    steady = kind in _STEADY
    eigenvalue = complex(not system.continuous) if steady else _critical(system.continuous, probe)
    return Bifurcation(kind=kind, value=value, points=points, state=state, eigenvalue=eigenvalue)
