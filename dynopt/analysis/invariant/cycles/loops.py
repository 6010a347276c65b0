"""A cycle as polynomial pieces, and the mesh on which they are accurate.

Cycles are found by collocation, and not by shooting. Its work does not grow with stiffness, all its pieces
are evaluated in one batch, and no error is amplified along more than one piece, however unstable the cycle.
The nodes are Radau's, since Gauss's would keep a stiff mode alive, and give it a multiplier near ±1.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from dynopt.core.checks import Array

DEGREE = 7  # of each piece. The ends of the pieces, the period and the multipliers have the order 13.
FEWEST_PIECES = 8
MOST_PIECES = 4000
_SPARE = 1.25  # a new mesh has this many times the pieces that it needs, so that it lasts for some steps
_WASTE = 2.2  # and with this many times, it is made anew
_FEW = 0.25  # while less than this share of the pieces is too long, those alone are divided
_GRADING = 0.6  # a piece asks for at least this share of the refinement of its neighbour


def _radau() -> tuple[Array, Array]:
    """The nodes in (0, 1], and the Runge-Kutta matrix, which integrates from 0 to each of them."""
    roots = np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)
    roots[-1] = 1
    basis = np.linalg.inv(legendre.legvander(roots, DEGREE - 1))
    integrals = legendre.legval(roots, legendre.legint(basis, lbnd=-1)).T / 2
    return (roots + 1) / 2, integrals


NODES, INTEGRALS = _radau()
_TO_POWERS = np.linalg.inv(np.vander(np.append(-1, 2 * NODES - 1)))[:, 1:]  # on a piece that spans [−1, 1]
_FIRST_SLOPE = 2 * np.array([np.polyval(np.polyder(column), -1) for column in _TO_POWERS.T])  # at the start
_FINE = np.vander(np.linspace(-1, 1, 128), DEGREE + 1) @ _TO_POWERS  # from the nodes to a fine grid
# A piece's slope is wrong by a multiple of the polynomial that vanishes at the nodes. This turns the error
# of the slope at 0 into the largest error of the piece.
_ERROR_PER_SLOPE = float(
    np.abs(np.polyval(np.polyint(np.poly(NODES)), np.linspace(0, 1, 200))).max() / NODES.prod()
)


@dataclass(frozen=True, eq=False)
class Loop:
    """A closed path of N pieces, each of which begins where the one before it ends.

    Attributes:
        durations: of the pieces, `(N,)`.
        stages: the states at each piece's nodes, `(N, DEGREE, size)`, the last of which is its end. A piece
            of a map's cycle is one step, with one node.
    """

    durations: Array
    stages: Array

    @classmethod
    def through(cls, path: Callable[[Array], Array], edges: Array) -> "Loop":
        """The loop of a flow that has the values of `path` between these times."""
        durations = np.diff(edges)
        times = edges[:-1, None] + durations[:, None] * NODES
        return cls(durations, path(times.ravel()).reshape(*times.shape, -1))

    @classmethod
    def of_steps(cls, states: Array) -> "Loop":
        """The loop of a map that visits these states in turn, from the time 0."""
        return cls(np.ones(len(states)), np.roll(states, -1, axis=0)[:, None])

    @property
    def is_smooth(self) -> bool:
        """Whether it belongs to a flow."""
        return bool(self.stages.shape[1] > 1)

    @cached_property
    def edges(self) -> Array:
        return np.concatenate([[0], np.cumsum(self.durations)])

    @property
    def period(self) -> float:
        return float(self.edges[-1])

    @cached_property
    def starts(self) -> Array:
        """The state at which each piece begins."""
        return np.concatenate([self.stages[-1:, -1], self.stages[:-1, -1]])

    @property
    def states(self) -> Array:
        """Those at all the nodes, a row for each."""
        return self.stages.reshape(-1, self.stages.shape[2])

    @property
    def times(self) -> Array:
        """The time of each row of `states`."""
        if not self.is_smooth:
            return self.edges[1:]
        return (self.edges[:-1, None] + self.durations[:, None] * NODES).ravel()

    @cached_property
    def weights(self) -> Array:
        """Those of the rows of `states` in an average over time."""
        shares = self.durations / self.period
        return np.outer(shares, INTEGRALS[-1]).ravel() if self.is_smooth else shares

    def at(self, times: Array) -> Array:
        """The states at any times, `(len(times), size)`."""
        times = times % self.period
        piece = np.minimum(np.searchsorted(self.edges, times, side="right"), len(self.durations)) - 1
        if not self.is_smooth:
            return np.take(self.starts, piece, axis=0)
        shares = 2 * (times - self.edges[piece]) / self.durations[piece] - 1
        weights = np.vander(shares, DEGREE + 1) @ _TO_POWERS
        states: Array = self.starts[piece] + np.einsum("ti,tin->tn", weights, self._rises[piece])
        return states

    def errors(self, first_rates: Array) -> Array:
        """An estimate for each piece and state, from the true rates at `starts`."""
        slopes = _FIRST_SLOPE @ self._rises
        errors: Array = _ERROR_PER_SLOPE * np.abs(slopes - self.durations[:, None] * first_rates)
        return errors

    def extremes(self) -> Array:
        """The least and the greatest value of each state, to about 1e-5 of its extent."""
        states = (self.starts[:, None] + _FINE @ self._rises) if self.is_smooth else self.stages
        return np.array([states.min(axis=(0, 1)), states.max(axis=(0, 1))])

    def twice(self) -> "Loop":
        return Loop(np.tile(self.durations, 2), np.tile(self.stages, (2, 1, 1)))

    def part(self, turns: int) -> "Loop":
        """The first turn of a loop that goes round this many times."""
        if not self.is_smooth:
            return Loop.of_steps(self.starts[: len(self.starts) // turns])
        end = self.period / turns
        inner = self.edges[:-1][self.edges[:-1] + self.durations / 2 < end]
        return Loop.through(self.at, np.append(inner, end))

    def change_after(self, share: float) -> Array:
        """How far each row of `states` is from the state that comes this share of the period later."""
        delay = share * self.period if self.is_smooth else round(share * self.period)
        return self.at(self.times + delay) - self.states

    def mesh_for(self, demand: Array) -> Array:
        """New edges, when each piece should become as many as its `demand` says."""
        if np.mean(demand > 1) < _FEW and not _is_wasteful(demand):
            # A kink is hemmed in only if the edges around it stay where they are.
            parts = np.where(demand > 1, np.ceil(_SPARE * demand), 1)
            needed = np.concatenate([[0], np.cumsum(parts)])
            return np.interp(np.arange(needed[-1] + 1), needed, self.edges)
        needed = np.concatenate([[0], np.cumsum(demand)])
        count = min(max(FEWEST_PIECES, math.ceil(_SPARE * needed[-1])), MOST_PIECES)
        return np.interp(np.linspace(0, needed[-1], count + 1), needed, self.edges)

    @cached_property
    def _rises(self) -> Array:
        """The stages from their piece's start, which frees the rounding error of the state's origin."""
        return self.stages - self.starts[:, None]


def graded(demand: Array) -> Array:
    """An error estimate may vanish by chance on one piece, so its neighbours have a say."""
    around = np.concatenate([demand[-1:], demand, demand[:1]])
    smoothed: Array = np.maximum(demand, _GRADING * np.maximum(around[:-2], around[2:]))
    return smoothed


def suits(demand: Array) -> bool:
    """Whether a mesh is fine enough everywhere, and not wasteful."""
    return bool(demand.max() <= 1 and not _is_wasteful(demand))


def _is_wasteful(demand: Array) -> bool:
    return bool(len(demand) > max(FEWEST_PIECES, _WASTE * demand.sum()))
