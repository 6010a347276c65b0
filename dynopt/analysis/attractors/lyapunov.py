"""Lyapunov exponents: the mean rates at which neighbouring runs part or meet."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import as_dynamics
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Status
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.engines.driver import Job, drive
from dynopt.engines.equations import Equations
from dynopt.engines.settings import ATOL, RTOL, RunOptions, settings_for
from dynopt.formula import graph
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.spectrum import growth
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.results import Trajectory

_DURATION = {True: 2_000, False: 50_000}  # for flows, and for maps
_BLOCKS = 20
_STRETCH = 4.0  # between two orthogonalisations, no direction grows or shrinks by more than e to this power
_MOST_PIECES = 1_000_000
_BATCH_ENTRIES = 1 << 19


@stored("lyapunov")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Lyapunov(Result):
    """The Lyapunov spectrum of one run.

    Attributes:
        exponents: the largest first, for each unit of time or each step. NaN if the run went wrong.
        errors: their standard errors, from the scatter between twenty parts of the run and from its length.
        t, history: the estimates `(T, size)` as they stood at the times `t`.
        status, message: how the run ended. One that is chaotic or periodic is "unsettled".
    """

    system: System
    exponents: Array
    errors: Array
    t: Array
    history: Array
    status: Status
    message: str

    @property
    def dimension(self) -> float:
        """The dimension of the attractor by Kaplan and Yorke's formula."""
        if np.isnan(self.exponents).any():
            return np.nan
        # A flow's exponent along its own direction is 0, and must not count as a contraction.
        exponents = np.where(np.abs(self.exponents) < 3 * self.errors, 0, self.exponents)
        sums = np.append(0, np.cumsum(exponents))
        whole = int(np.count_nonzero(sums[1:] >= 0))
        return float(whole if whole == len(exponents) else whole - sums[whole] / exponents[whole])

    def summary(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("exponents", "errors", "dimension", "status", "message")
        }

    def table(self) -> dict[str, Any]:
        return {"exponent": self.exponents, "error": self.errors}


def lyapunov(
    system: System,
    start: Any,
    until: float | None = None,
    *,
    transient: float | None = None,
    params: Mapping[Any, float] | None = None,
    velocity: Any = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
) -> Lyapunov:
    """All the exponents of a flow or map along the run from `start`, by repeated QR decomposition.

    Args:
        until: how long to average for. By default 2,000 units of time, or 50,000 steps.
        transient: how long to run before that. By default a tenth as long.

    The other options are those of `simulate`.
    """
    system = as_dynamics(system, "lyapunov", params)
    limits.enforce("States of a system for lyapunov", system.size, LARGEST_DENSE)
    if system.core.slides:
        raise InputError(f"lyapunov needs continuous equations, and those of this {system.name} jump.")
    options: dict[str, Any] = {"rtol": rtol, "atol": atol, "engine": engine}
    duration = _DURATION[system.continuous] if until is None else until
    duration = settings_for(system.core, RunOptions(until=duration, **options)).until
    transient = duration / 10 if transient is None else checks.nonnegative("transient", transient)
    lengths = np.diff(np.linspace(0, duration, _BLOCKS + 1).round(300 if system.continuous else 0))
    lengths = np.append(transient if system.continuous else np.ceil(transient), lengths)

    # A frame in general position, since one along the axes may stay in a subspace that the system keeps.
    frame = np.linalg.qr(np.random.default_rng(0).standard_normal((system.size, system.size))).Q
    times, sums, run = [], [], start
    for block in np.flatnonzero(lengths):
        run = simulate(system, run, lengths[block], velocity=velocity, **options)
        velocity = None
        if run.status not in SOUND:
            return _constant(run, np.full(system.size, np.nan), run.message)
        if run.status == Status.CONVERGED and (exact := _at_rest(system, run)) is not None:
            return _constant(run, exact, f"{run.message} The exponents come from the eigenvalues there.")
        total = np.zeros(system.size)
        for matrices in (_flow_transitions if system.continuous else _map_transitions)(system, run, options):
            if not np.isfinite(matrices).all():
                message = "The run meets a point at which the equations have no derivative."
                return _constant(run, np.full(system.size, np.nan), message, Status.FAILED)
            frame, stretches = _carried(frame, matrices)
            total += stretches
        if block:
            times.append((run.t[-1], run.t[-1] - run.t[0]))
            sums.append(total)
    ends, spans = np.transpose(times)
    return _averaged(run, ends, spans, np.array(sums))


def _averaged(run: Trajectory, t: Array, lengths: Array, sums: Array) -> Lyapunov:
    history = np.cumsum(sums, axis=0) / np.cumsum(lengths)[:, None]
    order = np.argsort(-history[-1], kind="stable")
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = (sums / lengths[:, None]).std(axis=0) / np.sqrt(len(t) - 1)
    # Where on the attractor the run begins and ends leaves a bias that the parts need not show.
    errors = np.hypot(errors, 1 / lengths.sum())
    return Lyapunov(
        system=run.system,
        exponents=history[-1, order],
        errors=errors[order],
        t=t,
        history=history[:, order],
        status=run.status,
        message=f"Averaged from {t[0] - lengths[0]:,.6g} to {t[-1]:,.6g}.",
    )


def _constant(run: Trajectory, exponents: Array, message: str, status: Status | None = None) -> Lyapunov:
    return Lyapunov(
        system=run.system,
        exponents=exponents,
        errors=np.where(np.isnan(exponents), np.nan, 0.0),
        t=run.t[-1:],
        history=exponents[None],
        status=status or run.status,
        message=message,
    )


def _at_rest(system: Dynamics, run: Trajectory) -> Array | None:
    """The exact exponents of a run that stays at an equilibrium. One that only passes a saddle has none."""
    local = system.linearize(run)
    if local.obstacle:
        return None
    rates = np.sort(growth(np.linalg.eigvals(local.matrix), system.continuous))[::-1]
    return rates if rates[0] <= 0 or np.array_equal(run.states[0], run.states[-1]) else None


def _carried(frame: Array, matrices: Array) -> tuple[Array, Array]:
    """An orthonormal frame after the matrices, and the logarithm of the stretch along each of its vectors."""
    from scipy.linalg.lapack import dgeqrf, dorgqr

    diagonals = matrices[:, 0].copy()
    for place, matrix in enumerate(matrices if len(frame) > 1 else ()):
        packed, reflectors = dgeqrf(matrix @ frame)[:2]  # a tenth of the overhead of numpy.linalg.qr
        diagonals[place] = packed.diagonal()
        frame = dorgqr(packed, reflectors)[0]
    return frame, growth(diagonals, continuous=False).sum(axis=0)


def _jacobians(system: Dynamics, states: Array, t: Array) -> Iterator[Array]:
    size, states = system.size, system.with_clock(states, t)
    count = max(1, _BATCH_ENTRIES // size**2)
    for first in range(0, len(states), count):
        yield system.function.jacobian(states[first : first + count], system.params.vector)[:, :size, :size]


def _map_transitions(system: Dynamics, run: Trajectory, options: dict[str, Any]) -> Iterator[Array]:
    if len(run.t) <= run.t[-1] - run.t[0]:
        raise InputError("until is too long for every step of this map to be kept. Choose a shorter one.")
    return _jacobians(system, run.states[:-1], run.t[:-1])


def _flow_transitions(system: Dynamics, run: Trajectory, options: dict[str, Any]) -> Iterator[Array]:
    """The run is cut into short pieces. Each column of each piece's matrix is one lane of an ensemble."""
    norms = np.concatenate(
        [np.linalg.norm(part, axis=(1, 2)) for part in _jacobians(system, run.states, run.t)]
    )
    norms = np.nan_to_num(norms, posinf=0)
    stretch = np.append(0, np.cumsum(np.diff(run.t) * np.maximum(norms[1:], norms[:-1]))) / _STRETCH
    limits.enforce("Pieces of this stiff run (choose a shorter until)", stretch[-1] * _BLOCKS, _MOST_PIECES)
    cuts = np.unique([run.t[0], *np.interp(np.arange(1, stretch[-1]), stretch, run.t), run.t[-1]])
    # Each piece begins with a short run from the last step before it.
    before = np.searchsorted(run.t, cuts[:-1], side="right") - 1
    settings, params = settings_for(system.core, RunOptions(until=run.t[-1], **options)), system.params.vector
    states, late = run.states[before], run.t[before] < cuts[:-1]
    if late.any():
        approach = Job(system.core, settings, states[late], params, run.t[before][late], cuts[:-1][late])
        states[late] = drive(approach).states

    size, tangent = system.size, _with_tangent(system)
    count = max(1, _BATCH_ENTRIES // size**2 // 8)
    for first in range(0, len(states), count):
        part = states[first : first + count]
        lanes = np.hstack([np.repeat(part, size, axis=0), np.tile(np.eye(size), (len(part), 1))])
        begin, end = (np.repeat(cuts[first + k : first + k + len(part)], size) for k in (0, 1))
        ends = drive(Job(tangent, settings, lanes, params, begin, end))
        columns = np.where((ends.t >= end)[:, None], ends.states[:, size:], np.nan)
        yield columns.reshape(-1, size, size).transpose(0, 2, 1)


def _with_tangent(system: Dynamics) -> Equations:
    """The equations, and beside them those of a small offset: δ′ = Jδ."""
    core, pattern = system.core, system.function.pattern
    offsets = graph.symbols(f"offset {index}" for index in range(system.size))
    terms: list[list[graph.Node]] = [[] for _ in offsets]
    for row, column, entry in zip(pattern.rows, pattern.columns, pattern.entries, strict=True):
        if max(row, column) < system.size:
            terms[row].append(entry * offsets[column])
    outputs = (*core.outputs, *map(graph.add, terms))
    return Equations(True, (*core.states, *offsets), core.params, core.time, outputs)
