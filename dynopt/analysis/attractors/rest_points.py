"""The distinct equilibria at which many runs rest, and which of them attract."""

import numpy as np

from dynopt.analysis.local.resting import rest_near, verdicts_at
from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.driver import Job, drive
from dynopt.engines.settings import Settings
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.clusters import gather
from dynopt.numerics.newton import BATCH_ENTRIES, LARGEST_DENSE, Rows
from dynopt.numerics.spectrum import eigenvalues, growth
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, has_equations

_SCATTER = 200  # tolerances over which the ends of runs scatter round a degenerate equilibrium
_POLISH = 0.01  # of a scale: the furthest that Newton's method may move an end
_NUDGE = 1e-3  # of a scale: how far off an undecided equilibrium the trial runs begin
_ZERO = 1e-12  # of the largest eigenvalue
_MOST_TRIED = 256  # undecided equilibria. More are a continuum, along which trials tell nothing new.


class RestPoints:
    """The equilibria that runs have reached.

    Attributes:
        states: those so far, `(K, size)`. A label is a row of this.
        scale: a length for each state.
    """

    def __init__(self, system: Dynamics, settings: Settings, scale: Array) -> None:
        self.system = system
        self.settings = settings
        self.scale = scale
        self.states = np.empty((0, system.size))
        self._times = np.empty(0)

    def add(self, ends: Array, t: Array) -> Rows:
        """The label of each of these states at rest, which runs reached at the times `t`."""
        if not len(ends):
            return np.empty(0, dtype=int)
        tolerance = self._tolerance(ends)
        groups, places = gather(ends, ends[:0], tolerance)
        if self.system.core.autonomous:
            params = np.tile(self.system.params.vector, (len(places), 1))
            polished = rest_near(self.system, places, params, _POLISH, self.scale)
            places = np.where(np.isnan(polished), places, polished)
        labels, self.states = gather(places, self.states, tolerance)
        self._times = np.pad(self._times, (0, len(self.states) - len(self._times)))
        self._times[labels[groups]] = t
        return np.asarray(labels[groups])

    def attract(self, starts: Array, labels: Rows) -> Mask:
        """Which equilibria attract, given those that the runs from `starts` reached.

        Where the linearisation cannot tell, a run must have come to it from elsewhere, and so must one from a
        random state beside it. Only starts exactly on a separatrix come to a saddle.
        """
        if not len(self.states):
            return np.zeros(0, dtype=bool)
        stable, unstable = np.zeros((2, len(self.states)), dtype=bool)
        asked = self._worth_a_verdict()
        stable[asked], unstable[asked], _ = verdicts_at(self.system, self.states[asked])
        rows = np.flatnonzero((labels >= 0) & ~(stable | unstable)[labels])
        came = (np.abs(starts[rows] - self.states[labels[rows]]) > self._tolerance(self.states)).any(axis=1)
        visits = np.bincount(labels[rows[came]], minlength=len(self.states))
        tried = np.argsort(-visits, kind="stable")[: min(np.count_nonzero(visits), _MOST_TRIED)]
        attracts = stable | (visits > 0)
        if len(tried):
            attracts[tried] = self._recovers(tried)
        return attracts

    def _worth_a_verdict(self) -> Rows:
        """All but the many points of a continuum, whose leading rate is zero to rounding."""
        system, count = self.system, len(self.states)
        if count <= _MOST_TRIED or not system.core.autonomous or count * system.size**2 > BATCH_ENTRIES:
            return np.arange(count)
        matrices = system.function.jacobian(self.states, system.params.vector)
        values = eigenvalues(matrices)
        leading = growth(values, system.continuous).max(axis=1)
        return np.flatnonzero(~(np.abs(leading) <= _ZERO * np.abs(values).max(axis=1)))

    def _tolerance(self, states: Array) -> Array:
        extent = np.maximum(np.median(np.abs(states), axis=0), self.scale)
        tolerance: Array = _SCATTER * (self.settings.atol + self.settings.rtol * extent)
        return tolerance

    def _recovers(self, labels: Rows) -> Mask:
        """Whether a run from either side of each equilibrium rests no further from it than it began."""
        from scipy.spatial import cKDTree

        centres, size = self.states[labels], self.system.size
        # A nudge must not reach the next equilibrium, and must be large enough to be seen.
        room = cKDTree(self.states / self.scale).query(centres / self.scale, k=2)[0][:, 1:]
        lengths = np.maximum(np.minimum(_NUDGE, room / 10) * self.scale, 10 * self._tolerance(centres))
        direction = np.random.default_rng(0).uniform(0.5, 1, size) * (-1) ** np.arange(size)
        starts = np.vstack([centres + lengths * direction, centres - lengths * direction])
        times = np.zeros(len(starts))
        if not self.system.core.autonomous:  # the equilibrium may exist only late, or attract only early
            starts, times = np.tile(starts, (2, 1)), np.append(times, np.tile(self._times[labels], 2))
        params = self.system.params.vector
        ends = drive(Job(self.system.core, self.settings, starts, params, times, times + self.settings.until))
        distances = np.linalg.norm((ends.states.reshape(-1, *centres.shape) - centres) / lengths, axis=2)
        resting = (ends.ending == Reason.AT_REST.code).reshape(distances.shape)
        return np.asarray((resting & (distances <= 2 * np.sqrt(size))).any(axis=0))


def exponents_at(system: System, state: Array) -> Array:
    """The Lyapunov exponents of an equilibrium, the largest first, or NaN if it has no Jacobian."""
    if has_equations(system) and system.core.autonomous and system.size <= LARGEST_DENSE:
        matrix = system.function.jacobian(state[None], system.params.vector, limits=True)[0]
        if np.isfinite(matrix).all() and not system.core.slides:
            return np.sort(growth(np.linalg.eigvals(matrix), system.continuous))[::-1]
    return np.full(len(state), np.nan)
