"""How a path stretches small offsets: the matrices of its pieces, and the frame that they carry."""

import dataclasses
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dynopt.analysis.attractors.paths import Path
from dynopt.core.checks import Array
from dynopt.engines.settings import Settings
from dynopt.numerics.newton import BATCH_ENTRIES, Rows
from dynopt.numerics.spectrum import growth
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import tangent_of

# These three are natural logarithms of the factor by which offsets grow or shrink.
_PIECE = 4.0  # after this much a piece of a flow ends with its step
_RESOLVED = 11.0  # an offset that shrinks more in one piece is lost in the integration error
_CONDITION = 25.0  # matrices are multiplied while their product keeps its weakest direction above rounding
_TYPICAL = 256  # Jacobians from which the units of the offsets are chosen
_MERGES = 4  # rounds of multiplying neighbours; more would gain little, and could overflow
_BLOCKS = (2, 5, 10, 20)  # the scatter between long blocks shows the slow changes that short ones hide
_BIAS = 10  # in tolerances for each step: the error that no length of run averages away


class Pieces(NamedTuple):
    """Consecutive stretches of a path.

    Attributes:
        ends: the time at which each ends.
        matrices: each one's derivative of its end by its start, in balanced units.
        frozen: the logarithm of the stretch of each direction that is too stiff to resolve, and else NaN.
    """

    ends: Array
    matrices: Array
    frozen: Array


class Stretching:
    """Benettin's method: a frame is carried along a run, and made orthonormal again by QR decomposition."""

    def __init__(self, system: Dynamics, settings: Settings, path: Path) -> None:
        """The Jacobians along the path set the units of the offsets, so that the states' own play no part."""
        from scipy.linalg import matrix_balance

        self.system = system
        self.settings = dataclasses.replace(settings, until=1.0, max_steps=np.inf)
        self.tangent = tangent_of(system, "lyapunov", vectors=1)
        some = np.linspace(0, len(path.t) - 1, min(_TYPICAL, BATCH_ENTRIES // system.size**2)).astype(int)
        typical = np.abs(np.nan_to_num(self._raw_jacobians(path, some), posinf=0, neginf=0)).mean(axis=0)
        units = matrix_balance(typical, permute=False, separate=True)[1][0]
        self.units = units / units.min()
        # A frame in general position, since one along the axes may stay in a subspace that the system keeps.
        self.frame = np.linalg.qr(np.random.default_rng(0).standard_normal((system.size, system.size))).Q
        self.steps = 0
        self._times: list[Array] = []
        self._logs = [np.zeros((1, system.size))]

    def extend(self, path: Path) -> bool:
        """Carry the frame along the next path. False if that meets a point with no derivative."""
        self._times = self._times or [path.t[:1]]
        for pieces in self.pieces(path):
            if not np.isfinite(pieces.matrices).all():
                return False
            self._times.append(pieces.ends)
            self._logs.append(self.carry(pieces))
        self.steps += len(path.t) - 1
        return True

    def align(self, path: Path) -> None:
        """Carry the frame along the end of a transient, so that it has lined up when the average begins."""
        for pieces in self.pieces(path):
            if np.isfinite(pieces.matrices).all():
                self.carry(pieces)

    def carry(self, pieces: Pieces) -> Array:
        """Carry the frame on, and return the logarithm of the stretch of each vector in each piece."""
        from scipy.linalg.lapack import dgeqrf, dorgqr

        diagonals = pieces.matrices[:, 0].copy()
        if len(self.frame) > 1:  # with one state, each matrix is its own stretch
            for place, matrix in enumerate(pieces.matrices):
                packed, reflectors = dgeqrf(matrix @ self.frame)[:2]  # a tenth of the overhead of NumPy's QR
                diagonals[place] = packed.diagonal()
                self.frame = dorgqr(packed, reflectors)[0]
        return np.where(np.isnan(pieces.frozen), growth(diagonals, continuous=False), pieces.frozen)

    @np.errstate(invalid="ignore")
    def estimate(self, since: float) -> tuple[Array, Array, Array, Array]:
        """The exponents from that time on, the largest first; their errors; and times with running means."""
        t, logs = np.concatenate(self._times), np.concatenate(self._logs)
        first = min(int(np.searchsorted(t, since)), len(t) - 2)
        t, logs = t[first:], logs[first:]
        logs[0] = 0
        sums, span = np.cumsum(logs, axis=0), t[-1] - t[0]
        exponents = sums[-1] / span
        swings = sums - np.outer(t - t[0], exponents)
        errors = np.zeros_like(exponents)
        for count in _BLOCKS:
            edges = np.unique(np.searchsorted(t, np.linspace(t[0], t[-1], count + 1)).clip(max=len(t) - 1))
            rates = np.diff(swings[edges], axis=0) / np.diff(t[edges])[:, None]
            errors = np.maximum(errors, rates.std(axis=0) / np.sqrt(max(len(rates) - 1, 1)))
        # Where on the attractor the run begins and ends leaves a bias that the blocks need not show.
        ranges = np.maximum.reduceat(swings, edges[:-1]) - np.minimum.reduceat(swings, edges[:-1])
        errors = np.hypot(errors, ranges.mean(axis=0) / span)
        errors += _BIAS * self.settings.rtol * self.steps / span
        errors[np.isinf(exponents)] = 0  # a map whose derivative is exactly zero
        history = sums[edges[1:]] / (t[edges[1:]] - t[0])[:, None]
        order = np.argsort(-exponents, kind="stable")
        return exponents[order], errors[order], t[edges[1:]], history[:, order]

    def pieces(self, path: Path) -> Iterator[Pieces]:
        """Those of a path, in batches that are small enough to hold."""
        count = max(1, BATCH_ENTRIES // self.system.size**2 // 8)
        for first in range(0, len(path.t) - 1, count):
            rows = np.arange(first, min(first + count + 1, len(path.t)))
            jacobians = self._raw_jacobians(path, rows) * self.units / self.units[:, None]
            if self.system.continuous:
                yield _merged(self._flow_pieces(path.t[rows], path.states[rows], jacobians))
            else:
                nothing_frozen = np.full(jacobians[1:, 0].shape, np.nan)
                yield _merged(Pieces(path.t[rows[1:]], jacobians[:-1], nothing_frozen))

    def _raw_jacobians(self, path: Path, rows: Rows) -> Array:
        system, size = self.system, self.system.size
        states = system.with_clock(path.states[rows], path.t[rows])
        return system.function.jacobian(states, system.params.vector)[:, :size, :size]

    def _flow_pieces(self, t: Array, states: Array, jacobians: Array) -> Pieces:
        """Each column of each piece's matrix is one run of the tangent system, and all run side by side."""
        size, jacobians = self.system.size, np.nan_to_num(jacobians, posinf=0, neginf=0)
        sizes = np.abs(jacobians)
        norms = np.sqrt(sizes.sum(axis=1).max(axis=1) * sizes.sum(axis=2).max(axis=1))  # above the 2-norm
        stretches = np.diff(t) * np.maximum(norms[1:], norms[:-1])
        is_cut = np.diff(np.cumsum(stretches) // _PIECE, prepend=0) > 0
        is_cut[:-1] |= stretches[1:] > _RESOLVED - _PIECE  # a long step is a piece by itself
        cuts = np.unique([0, *(1 + np.flatnonzero(is_cut)), len(t) - 1])
        cuts = cuts[np.diff(t[cuts], prepend=-np.inf) > 0]

        begin, end = np.repeat(t[cuts[:-1]], size), np.repeat(t[cuts[1:]], size)
        offsets = np.tile(np.diag(self.units), (len(cuts) - 1, 1))[:, :, None]
        starts = np.repeat(states[cuts[:-1]], size, axis=0)
        columns = self.tangent.carry(starts, begin, end, self.settings, frames=offsets)[1]
        matrices = (columns.reshape(-1, size, size) / self.units).transpose(0, 2, 1)

        # A stiff solver's step outlasts the fast modes, which then decay as the Jacobian's eigenvalues say.
        frozen = np.full((len(matrices), size), np.nan)
        stiff = np.flatnonzero(stretches[cuts[:-1]] > _RESOLVED)
        both_ends = jacobians[np.array([cuts[stiff], cuts[stiff + 1]])]
        rates = np.sort(np.linalg.eigvals(both_ends).real)[:, :, ::-1].mean(axis=0)
        decays = rates * np.diff(t[cuts])[stiff, None]
        frozen[stiff] = np.where(decays < -_RESOLVED, decays, np.nan)
        return Pieces(t[cuts[1:]], matrices, frozen)


@np.errstate(all="ignore")
def _merged(pieces: Pieces) -> Pieces:
    """Fewer pieces, by multiplying neighbours all at once: the QR decompositions must be taken one by one."""
    ends, matrices, frozen = pieces
    size = matrices.shape[1]
    if size == 1 or not np.isfinite(matrices).all():
        return pieces
    volumes = np.where(np.isnan(frozen).all(axis=1), np.linalg.slogdet(matrices)[1], -np.inf)
    for _ in range(_MERGES):
        # The determinant bounds the least singular value from below.
        norms = np.log(np.einsum("nij,nij->n", matrices, matrices) / size) / 2
        conditions = np.maximum(size * norms - volumes, np.abs(norms) / _MERGES)
        first = np.arange(0, len(ends) - 1, 2)
        first = first[conditions[first] + conditions[first + 1] <= _CONDITION]
        matrices[first + 1] = matrices[first + 1] @ matrices[first]
        volumes[first + 1] += volumes[first]
        ends, matrices, frozen, volumes = (
            np.delete(a, first, axis=0) for a in (ends, matrices, frozen, volumes)
        )
    return Pieces(ends, matrices, frozen)
