"""Linear stability: the eigenvalues at an equilibrium, and what may be concluded from them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dynopt.analysis.local.modes import labelled_eigenvalues
from dynopt.analysis.local.step_limit import largest_stable_step
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.numerics.spectrum import dense_eigenvalues, growth, leading_first, sparse_eigenvalues
from dynopt.systems.base import Linearization, System, as_system, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.remarks import stationary_kind
from dynopt.systems.results import Trajectory

_EPSILON = float(np.finfo(float).eps)


@stored("stability")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Stability(Result):
    """What linearisation says of a system at one state.

    Attributes:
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
        details: figures that are particular to a search.
    """

    system: System
    eigenvalues: Any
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

    @property
    def spectral_radius(self) -> float | None:
        """The factor by which a map's error shrinks in each step. None for a flow."""
        return None if self.continuous or self.rate is None else math.exp(-self.rate)

    def summary(self) -> dict[str, Any]:
        rates = () if self.kind == "not an equilibrium" else ("rate", "measured_rate", "spectral_radius")
        names = ("kind", "points", "eigenvalues", *rates, "max_step", "reached")
        rows = {"stable": str(self.stable)} | {name: getattr(self, name) for name in names}
        return rows | {"modes": self.modes and np.array(self.modes), "reason": self.reason or None}

    def table(self) -> dict[str, Any]:
        columns = {"real": self.eigenvalues.real, "imaginary": self.eigenvalues.imag}
        return columns | ({"mode": self.modes} if self.modes else {})


def stability(system: System | Trajectory, at: Any = None) -> Stability:
    """Linearise at the end of a run, or at positions shaped like a start. `stability(run)` works too.

    A flow or map is linearised at the equilibrium beside that state. Where there is none, `stable` is None.
    """
    if isinstance(system, Trajectory) and at is None:
        system, at = system.system, system
    if at is None:
        raise InputError("stability needs at: a run, or positions shaped like a start.")
    system = as_system(system)
    return conclude(system, system.linearize(at))


def conclude(system: System, local: Linearization) -> Stability:
    """The verdict on a linearisation."""
    facts: dict[str, Any] = {"system": system, "continuous": local.continuous, "details": local.details}
    facts |= {"measured_rate": local.measured_rate, "state": local.state}
    if local.state is not None:
        facts["points"] = positions_in(system, local.state)
    eigenvalues, modes, sure = _spectrum(system, local, local.matrix)
    decisive = _decisive(eigenvalues, local)
    rates = growth(decisive, local.continuous)
    if not len(rates):
        reason = _sentences(local.obstacle, local.note) or "No eigenvalue was found."
        return Stability(
            eigenvalues=eigenvalues,
            stable=None,
            kind=local.kind or "no Jacobian",
            rate=None,
            reason=reason,
            **facts,
        )

    doubt = _doubt(system, local, rates.max())
    stable, kind, reason = _verdict(decisive, rates, doubt, local)
    if stable and not sure:
        stable, reason = (
            None,
            "The sparse solver's eigenvalues all decay, but it may have missed one that does not.",
        )
    if local.obstacle:
        stable, reason = None, local.obstacle
    elif isinstance(system, Dynamics):
        facts["reached"] = stationary_kind(system, facts["points"])
        facts["max_step"] = largest_stable_step(system, local.state)
    return Stability(
        eigenvalues=eigenvalues,
        stable=stable,
        kind=local.kind or kind,
        rate=None if local.kind == "kink" else float(-rates.max()) + 0.0,
        reason=_sentences(reason, local.note),
        modes=modes,
        **facts,
    )


def _sentences(*parts: str | None) -> str:
    return " ".join(filter(None, parts))


def _spectrum(system: System, local: Linearization, matrix: Any) -> tuple[Any, tuple[str, ...] | None, bool]:
    """The sorted eigenvalues, their modes, and whether the leading one is sure to be among them."""
    modes, sure = None, True
    if matrix is None:
        eigenvalues = np.empty(0, dtype=complex)
    elif not isinstance(matrix, np.ndarray):
        eigenvalues, sure = sparse_eigenvalues(matrix, local.continuous, math.prod(system.shape))
    elif isinstance(system, Dynamics) and (labelled := labelled_eigenvalues(system, local.state, matrix)):
        eigenvalues, modes = labelled
    else:
        eigenvalues = dense_eigenvalues(matrix)
    order = leading_first(eigenvalues, local.continuous)
    return eigenvalues[order], modes and tuple(modes[k] for k in order), sure


def _decisive(eigenvalues: Any, local: Linearization) -> Any:
    """Without the eigenvalues that are neutral by construction."""
    return np.delete(eigenvalues, np.argsort(np.abs(eigenvalues - (not local.continuous)))[: local.neutral])


def _doubt(system: System, local: Linearization, leading: float) -> float:
    """How far the leading rate may be from the truth, through rounding or the equilibrium's own error."""
    doubt = 16 * _EPSILON * max(float(abs(local.matrix).sum(axis=1).max()), 0 if local.continuous else 1)
    nearby = local.nearby
    if nearby is None or not np.isfinite(abs(nearby).sum()) or not math.isfinite(leading):
        return doubt
    if not isinstance(nearby, np.ndarray):
        doubt *= 100
        if abs(nearby - local.matrix).max() < 1e-3 * abs(leading) / max(1, abs(leading)):
            return doubt
    else:
        nearby = nearby * (1 + 4 * _EPSILON * np.cos(np.arange(nearby.size) ** 2)).reshape(nearby.shape)
    other = growth(_spectrum(system, local, nearby)[0], local.continuous).max(initial=-math.inf)
    # A multiplier near 0 has a wild logarithm, and is in no doubt.
    return doubt + 3 * abs(other - leading if local.continuous else math.exp(other) - math.exp(leading))


def _verdict(
    eigenvalues: Any, rates: Array, doubt: float, local: Linearization
) -> tuple[bool | None, str, str]:
    turns = np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues)
    shape = "focus" if turns[np.argmax(rates)] else "node"
    if rates.max() < -doubt:
        return True, f"stable {shape}", ""
    if rates.max() > doubt:
        return False, "saddle" if rates.min() < -doubt else f"unstable {shape}", ""
    # An error in the matrix splits a double real eigenvalue by about its square root.
    turns &= eigenvalues.imag**2 > doubt * abs(local.matrix).max()
    edge = "the imaginary axis" if local.continuous else "the unit circle"
    kind = "center" if turns.all() and rates.min() >= -doubt else "non-hyperbolic"
    return None, kind, f"An eigenvalue lies on {edge}, within its error, so higher-order terms decide."
