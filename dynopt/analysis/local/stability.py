"""Linear stability: the eigenvalues at an equilibrium, and what may be concluded from them."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import numpy as np

from dynopt.analysis.local.curvatures import hessian_at, on_curvatures
from dynopt.analysis.local.modes import labelled_eigenvalues
from dynopt.analysis.local.stand_ins import without_roots
from dynopt.analysis.local.step_limit import largest_stable_step
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import Positions
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.sparse_spectrum import sparse_spectrum
from dynopt.numerics.spectrum import Complex, Spectrum, growth, leading_first, paired, sides, spectrum
from dynopt.numerics.transients import peak_gain
from dynopt.systems.base import Linearization, System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.linearize import given_state
from dynopt.systems.dynamics.remarks import stationary_kind
from dynopt.systems.results import Trajectory

_TURNING = 1e-6  # a mode whose eigenvalue has a smaller argument is gone long before it has turned once
_LARGE_GAIN = 10  # transient growth from which the summary shows it
_NOT_ALL_CURVATURES = "The curvatures that were found are stable, but not all that the Hessian may have."
_WITHIN_ERROR = "A curvature is within its error of one that is stable, so the eigenvalues decide nothing."
_MEAN_FIELD = "This describes the mean field. The noise may still make it unstable: see fluctuations."
_IN_THE_LIMIT = "The system depends on time, and this is the verdict on its limit for late times."


class HasPoints(Protocol):
    """A run, an equilibrium, or any other result that ends at some positions."""

    @property
    def points(self) -> Array | None: ...


Place: TypeAlias = HasPoints | Positions


@stored("stability")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stability(Result):
    """What linearisation says of a system at one state.

    Attributes:
        system: what was linearised.
        eigenvalues: the slowest to decay first. Only the leading ones for a large system, and none where
            there is no Jacobian.
        continuous: whether they are exponents in time, or else multipliers for each step.
        stable: True, False, or None where linearisation cannot tell; `reason` says why.
        kind: "stable node", "stable focus", "saddle", "unstable node", "unstable focus", "center",
            "non-hyperbolic", or a name for why there is no verdict, such as "kink".
        rate: the predicted rate of convergence: −max Re λ, or −ln of the spectral radius.
        measured_rate: the rate seen on the run, when one was given that shows it.
        points, state: the positions and the whole state of a flow or map at which all this holds.
        modes: "mean" or "difference" for each eigenvalue, where coupled points coincide.
        max_step: for a map with a step, the largest at which this equilibrium is stable.
        reached: "a minimum", "a saddle" and so on, for a method that all stationary points attract.
        details: figures that are particular to a search, or the extreme `curvatures` of a large landscape.
        errors: for each eigenvalue, the estimated radius within which the true one lies.
        eigenvectors: column k, of length 1, belongs to `eigenvalues[k]`. Those of a Jordan block coincide.
        matrix: the Jacobian or transition matrix. None for a large system.

    Notes:
        `errors` covers the rounding of the Jacobian, the error in the equilibrium's place, and the eigenvalue
        solver. It is an estimate and not a proof. The eigenvalue of a Jordan block of size k is known only to
        about the k-th root of the rounding error.

        `max_step` is the upper end of the stable steps that lie nearest to the system's own. It is 0 where no
        smaller step helps, as at a saddle, and None where no step gets a verdict.

        `transient_growth` compares Euclidean lengths, so it is the one figure that depends on the units of
        the states.

    >>> import dynopt as dy
    >>> local = dy.stability(dy.Flow({"x": "-x + 100*y", "y": "-2*y"}), [0, 0])
    >>> local.kind, local.eigenvalues.real.tolist(), round(local.transient_growth)
    ('stable node', [-1.0, -2.0], 25)
    """

    system: System
    eigenvalues: Complex
    continuous: bool
    stable: bool | None
    kind: str
    rate: float | None
    measured_rate: float | None = None
    reason: str = ""
    points: Array | None = None
    state: Array | None = None
    modes: tuple[str, ...] | None = None
    max_step: float | None = None
    reached: str | None = None
    details: Mapping[str, Any] = field(default_factory=dict)
    errors: Array | None = None
    eigenvectors: Complex | None = None
    matrix: Array | None = None

    @property
    def spectral_radius(self) -> float | None:
        """The factor by which a map's error shrinks in each step. None for a flow."""
        return None if self.continuous or self.rate is None else math.exp(-self.rate)

    @cached_property
    def transient_growth(self) -> float | None:
        """The largest factor by which a small disturbance of a stable flow or map grows before it decays.

        It compares Euclidean lengths, so it alone depends on the units of the states. None for a system
        that is large, or not stable.
        """
        if not self.stable or self.matrix is None or self.state is None:
            return None
        return peak_gain(self.matrix, self.continuous, float(np.abs(self.eigenvalues).max()))

    def summary(self) -> dict[str, Any]:
        rows = {"stable": str(self.stable), "kind": self.kind, "points": self.points}
        figures: dict[str, Any] = {"eigenvalues": self.eigenvalues}
        if self.errors is not None and len(self.errors):
            figures["largest error"] = f"{self.errors.max():.1g}"
        if self.kind != "not an equilibrium":
            figures |= {name: getattr(self, name) for name in ("rate", "measured_rate", "spectral_radius")}
        if self.transient_growth and self.transient_growth >= _LARGE_GAIN:
            figures["transient_growth"] = f"{self.transient_growth:.3g}"
        figures |= {"max_step": self.max_step, "reached": self.reached}
        return rows | figures | {"modes": self.modes and np.array(self.modes), "reason": self.reason or None}

    def table(self) -> dict[str, Any]:
        columns = {"real": self.eigenvalues.real, "imaginary": self.eigenvalues.imag}
        optional = {"mode": self.modes, "error": self.errors}
        return columns | {name: column for name, column in optional.items() if column is not None}


def stability(system: System | Trajectory, at: Place | None = None) -> Stability:
    """Linearise a system at the equilibrium beside a state, and say whether that is stable.

    There is no verdict where no equilibrium is near, at a kink, or where an eigenvalue is within its error
    of the boundary. A system whose schedule has a limit is analysed in that limit, and one with noise in its
    mean field.

    Args:
        system: any system, or a run, which stands for its system and its end.
        at: a run, an equilibrium, a whole state, or positions shaped like a start.

    Returns:
        The eigenvalues with their errors and vectors, the verdict, and the rate of convergence.

    When there is no verdict:
        `stable` is then None, and `kind` names the cause.

        - "center" or "non-hyperbolic" means that no mode is sure to grow, and that an eigenvalue is within
          its error of the boundary.
        - "kink" means that the equations or their slopes jump here, or that their domain ends.
        - "event" means that an event may reset a run that stays here.
        - "time-dependent" means that the system has no limit for late times, or that its limit has no
          verdict. A step that shrinks to zero is an example.
        - "not an equilibrium" means that none is near, and the eigenvalues are those at the given state. Near
          is within 5% of the distance over which the Jacobian changes by half, or of the state's range along
          the run. For linear equations, and above 48 states, it is within 0.001·max(1, |x|).

    Large systems:
        Above 400 states only the leading eigenvalues are computed. The leading one is sure to be among them
        for gradient and heavy-ball methods, and wherever a change of units makes the Jacobian symmetric. Any
        other system of up to 2,500 states gets all its eigenvalues. Beyond that the leading one may be
        missed, and `stable` is never True.

    >>> import dynopt as dy
    >>> local = dy.stability(dy.gradient_descent("x^2 + 5*y^2", step=0.1), [0, 0])
    >>> local.stable, round(local.spectral_radius, 6), round(local.max_step, 6)
    (True, 0.8, 0.2)
    """
    if isinstance(system, Trajectory) and at is None:
        return stability(system.system, system)
    if at is None:
        raise InputError("stability needs at: a run, or positions shaped like a start.")
    system = as_system(system, noisy=True)
    if not has_equations(system):
        return _conclude(system, system.linearize(at))
    if system.is_noisy:
        found = stability(system.mean_field, at)
        return replace(found, system=system, measured_rate=None, reason=_sentences(_MEAN_FIELD, found.reason))
    if system.size <= LARGEST_DENSE:
        return _of_any_equations(system, at)
    if system.function.holds_arrays:
        return _of_large_method(system, at) or _of_any_equations(system, at)
    found = _of_any_equations(system, at)
    if system.step_name and found.stable is not None and (by_curvatures := _of_large_method(system, at)):
        return replace(found, max_step=by_curvatures.max_step)
    return found


def _of_any_equations(system: Dynamics, at: Place) -> Stability:
    """The verdict from the Jacobian, or where time plays a part, from that of the limit for late times."""
    if system.core.autonomous:
        return _of_equations(system, at)
    remark = ""
    if limit := system.limit():
        with suppress(InputError):  # the limit may have no value here
            found = _of_equations(limit, at)
            if found.stable is not None:
                return replace(found, system=system, reason=_sentences(_IN_THE_LIMIT, found.reason))
            remark = f"Its limit for late times has no verdict here either ({found.kind})."
    found = _conclude(system, system.linearize(at))
    return replace(found, reason=_sentences(found.reason, remark))


def _of_equations(system: Dynamics, at: Place) -> Stability:
    """The verdict on an autonomous flow or map."""
    state, run = given_state(system, at)
    simpler = without_roots(system, state, np.ptp(run.states, axis=0) if run else 0.0)
    if simpler.roots:
        with suppress(InputError):  # a root may be a divisor
            local = simpler.system.linearize(at)
            if not local.obstacle and simpler.holds(np.array([local.state]), system.params.vector)[0]:
                return replace(_conclude(simpler.system, local), system=system)
    return _conclude(system, system.linearize(at))


def _of_large_method(system: Dynamics, at: Place) -> Stability | None:
    """The verdict from the ends of the Hessian's spectrum, for a method that allows it.

    Stability must hold for the widest curvatures that their errors allow, and instability for the mildest.
    """
    local = hessian_at(system, at)
    if local is None:
        return None
    values, errors = local.curvatures

    def verdict(curvatures: Array) -> Stability:
        small = on_curvatures(system, curvatures)
        return stability(small, np.zeros(small.size))

    try:
        found, widest = verdict(values), verdict(local.widest)
    except InputError:  # the method has no value at rest, as one that divides by the slope has none
        return None
    moved = verdict(values + errors * np.sign(values - values.mean())).eigenvalues
    changes: dict[str, Any] = {"max_step": found.max_step if found.stable is False else widest.max_step}
    if found.errors is not None and len(moved):
        changes["errors"] = found.errors + np.abs(found.eigenvalues[:, None] - moved).min(axis=1)
    if found.stable and not widest.stable:
        changes |= {"stable": None, "reason": _NOT_ALL_CURVATURES}
    elif found.stable is False and verdict(local.mildest).stable is not False:
        changes |= {"stable": None, "kind": "non-hyperbolic", "reason": _WITHIN_ERROR, "max_step": None}
    if local.kind:
        changes |= {"stable": None, "kind": local.kind, "reason": local.obstacle}
        changes |= {"max_step": None, "reached": None, "rate": None if local.kind == "kink" else found.rate}
    found = replace(found, **changes)
    return replace(
        found,
        system=system,
        state=local.state,
        points=positions_in(system, local.state),
        measured_rate=local.measured_rate,
        reason=_sentences(found.reason, local.note),
        details={"curvatures": values},
        eigenvectors=None,
        matrix=None,
    )


def _conclude(system: System, local: Linearization) -> Stability:
    """The verdict on a linearisation."""
    found, modes, sure = _spectrum(system, local)
    facts: dict[str, Any] = {
        "system": system,
        "continuous": local.continuous,
        "details": local.details,
        "measured_rate": local.measured_rate,
        "state": local.state,
        "points": None if local.state is None else positions_in(system, local.state),
        "eigenvalues": found.values,
        "errors": found.errors,
        "eigenvectors": found.vectors,
        "matrix": local.matrix if isinstance(local.matrix, np.ndarray) else None,
    }
    decisive = _decisive(found, local)
    if not len(decisive.values):
        reason = _sentences(local.obstacle, local.note) or "No eigenvalue was found."
        return Stability(stable=None, kind=local.kind or "no Jacobian", rate=None, reason=reason, **facts)

    stable, kind, reason = _verdict(decisive, local.continuous)
    if stable and not sure:
        stable = None
        reason = "The sparse solver's eigenvalues all decay, but it may have missed one that does not."
    if local.obstacle:
        stable, reason = None, local.obstacle
    elif has_equations(system) and local.state is not None:
        facts["reached"] = stationary_kind(system, facts["points"])
        facts["max_step"] = largest_stable_step(system, local.state, stable)
    rate = float(-growth(decisive.values, local.continuous).max()) + 0.0
    return Stability(
        stable=stable,
        kind=local.kind or kind,
        rate=None if local.kind in ("kink", "event") else rate,
        reason=_sentences(reason, local.note),
        modes=modes,
        **facts,
    )


def _sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def _spectrum(system: System, local: Linearization) -> tuple[Spectrum, tuple[str, ...] | None, bool]:
    """The sorted eigenvalues, their modes, and whether the leading one is sure to be among them."""
    matrix, modes, sure = local.matrix, None, True
    if matrix is None:
        found = Spectrum(np.empty(0, dtype=complex), np.empty(0), np.empty((0, 0), dtype=complex))
    elif not isinstance(matrix, np.ndarray):
        found, sure = sparse_spectrum(matrix, local.continuous, math.prod(system.shape), local.uncertainty)
    elif not np.isfinite(matrix).all() or matrix.shape != (len(matrix),) * 2:
        raise InputError(
            f"The matrix that {system.name} gives as its linearisation must be square and finite."
        )
    else:
        found = spectrum(matrix, 0.0 if local.uncertainty is None else local.uncertainty)
        labelled = None
        if has_equations(system) and local.state is not None:
            labelled = labelled_eigenvalues(system, local.state, matrix)
        if labelled:
            values, modes = labelled
            found = found.taking(paired(values, found.values))
            found = Spectrum(values, found.errors + np.abs(found.values - values), found.vectors)
    order = leading_first(found.values, local.continuous)
    return found.taking(order), modes and tuple(modes[k] for k in order), sure


def _decisive(found: Spectrum, local: Linearization) -> Spectrum:
    """Without the eigenvalues that are neutral by construction."""
    neutral = 0 if local.continuous else 1
    return found.taking(np.sort(np.argsort(np.abs(found.values - neutral))[local.neutral :]))


def _verdict(found: Spectrum, continuous: bool) -> tuple[bool | None, str, str]:
    """Whether it is stable, its kind, and the reason where that is open. The leading eigenvalue is first."""
    values, errors, _ = found
    side = sides(values, errors, continuous)
    turns = np.abs(values.imag) > np.maximum(errors, _TURNING * np.abs(values))
    shape = "focus" if turns[0] else "node"
    if (side < 0).all():
        return True, f"stable {shape}", ""
    if (side > 0).any():
        return False, "saddle" if (side < 0).any() else f"unstable {shape}", ""
    edge = "the imaginary axis" if continuous else "the unit circle"
    kind = "center" if turns.all() and not side.any() else "non-hyperbolic"
    return None, kind, f"An eigenvalue lies on {edge}, within its error, so higher-order terms decide."
