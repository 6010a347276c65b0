"""The defining systems of the cycles of flows: each piece of a `Loop` meets the equations at its nodes."""

import math

import numpy as np

from dynopt.analysis.invariant.curves.curve import End, Point
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.cycles.condensation import Pieces
from dynopt.analysis.invariant.cycles.cycle_curve import CycleCurve, MapCycleCurve
from dynopt.analysis.invariant.cycles.loops import DEGREE, INTEGRALS, MOST_PIECES, Loop, graded, suits
from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.numerics.scales import rounding

ACCURACY = 1e-7  # of a state's extent: the error inside a piece, along a family. That of its end is far less.
_QUIET = 1e-3  # a state that swings less than this share of the others, in their scales, counts as that
_ROUNDINGS = 100  # an estimate of the error that is within this many roundings says nothing
_REFINEMENTS = (0.3, 6.0)  # the least and the most by which one new mesh divides a piece
_LONGEST_PIECE = 2.5  # in units of 1/|λ|: over such a piece, the growth of the mode λ has an error of 3e-9
_FORGOTTEN = 30.0  # a mode that decays by more than exp(−30) in a period need not be resolved
_MESHES = 4  # the most new meshes at one point of a family
_HOLD = 1e-2  # an end keeps its time, and not its place, where a piece moves less than the root of this
_DISTRUST = 100.0  # a state's weight in the phase conditions falls once its error exceeds 1% of its extent
_SMALL = 0.3  # of the scales: a smaller cycle counts as slow, or its ends would slide all the while it grows
_STALE = 0.3  # the change in the phase conditions, whose rows have the size 1, at which they are renewed
_DURATION_UNIT = 10.0  # a step of 1% of the parameter's range may change the durations by 10%


class CollocationCurve(CycleCurve):
    """Cycles on a mesh of fixed times, as those of a forced flow are, whose time counts its periods."""

    noise = 1e-7
    tolerance = 1e-8
    cubic_tolerance = 1e-6
    finest = 1e-5

    def take_mesh(self, loop: Loop, values: Array) -> None:
        entries = len(loop.durations) * (DEGREE * self.family.size) ** 2
        limits.enforce("Entries of the collocation matrices", entries, limits.ARRAY_ENTRIES)
        super().take_mesh(loop, values)

    def residual(self, place: Array) -> Array:
        return self._defects(self.loop(place), self.values(place)).ravel()

    def _defects(self, loop: Loop, values: Array) -> Array:
        arguments = self.family.arguments(loop.states, values, loop.times)
        rates = self.family.function(*arguments).reshape(loop.stages.shape)
        gains = loop.durations[:, None, None] * (INTEGRALS @ rates)
        defects: Array = loop.stages - loop.starts[:, None] - gains
        return defects

    def pieces(self, place: Array) -> Pieces:
        return self._pieces(self.loop(place), place, None)[0]

    def demand(self, place: Array, accuracy: float = ACCURACY) -> Array:
        """Into how many pieces each should be divided, for the cycle and for its multipliers."""
        loop, family = self.loop(place), self.family
        arguments = family.arguments(loop.starts, self.values(place), loop.edges[:-1])
        errors = loop.errors(family.function(*arguments)) - _ROUNDINGS * rounding(loop.starts)
        worst = np.maximum(errors / self.swings(loop), 0).max(axis=1)
        demand = graded((worst / accuracy) ** (1 / (DEGREE + 1)))
        # A cycle may be smooth where the modes around it grow or turn fast.
        modes = np.linalg.eigvals(np.nan_to_num(family.function.jacobian(*arguments)[:, :, : family.size]))
        speeds = np.where(modes.real * loop.period > -_FORGOTTEN, np.abs(modes), 0).max(axis=1)
        speeds = np.maximum(speeds, np.roll(speeds, -1))
        return np.asarray(np.fmax(demand, speeds * loop.durations / _LONGEST_PIECE).clip(*_REFINEMENTS))

    def swings(self, loop: Loop) -> Array:
        """The extent of each state on a cycle, or a small length for one that is nearly still."""
        extents = np.ptp(loop.states, axis=0)
        quiet = _QUIET * max((extents / self.state_scales).max(), _QUIET) * self.state_scales
        swings: Array = np.maximum(extents, quiet)
        return swings

    def adapted(self, point: Point) -> Point:
        curve = self.widened(point.place)
        point = point.on(curve)
        for _ in range(_MESHES):
            demand = curve.demand(point.place)
            if suits(demand):
                break
            loop = curve.loop(point.place)
            edges = loop.mesh_for(demand)
            finer, guess = curve.with_loop(Loop.through(loop.at, edges), point.values)
            moved = finer.corrected(guess, curve.heading_on(edges, point))
            if moved is None:
                break
            curve, point = finer, moved
        return curve.rephased(point)

    def rephased(self, point: Point) -> Point:
        """The same point with fresh phase conditions. On a mesh of fixed times there are none."""
        return point

    def heading_on(self, edges: Array, point: Point) -> Array:
        """A point's tangent, on another mesh."""
        loop = self.loop(point.place)
        change = Loop(loop.durations, point.tangent[: loop.stages.size].reshape(loop.stages.shape))
        return np.concatenate([Loop.through(change.at, edges).stages.ravel(), self.values(point.tangent)])

    def ending(self, points: list[Point]) -> End | None:
        return End.UNRESOLVED if self._shape[0] >= MOST_PIECES else super().ending(points)

    def _at_nodes(self, loop: Loop, place: Array) -> tuple[Array, Array]:
        return self.family.arguments(loop.states, self.values(place), loop.times)

    def _pieces(self, loop: Loop, place: Array, rates: Array | None) -> tuple[Pieces, Array]:
        """Also the Jacobians at the nodes. With the scaled `rates` there, the durations are inputs too."""
        count, _, size = loop.stages.shape
        scales, stages = self.state_scales, DEGREE * size
        slopes = self.family.function.jacobian(*self._at_nodes(loop, place))
        slopes *= np.concatenate([scales, self.family.widths]) / scales[:, None]
        slopes = slopes.reshape(count, DEGREE, size, -1) * loop.durations[:, None, None, None]
        squares, forcing = slopes[..., :size], slopes[..., size:]
        if rates is not None:
            forcing = np.concatenate([(rates * loop.durations[:, None, None])[..., None], forcing], axis=3)
        coupling = INTEGRALS[:, None, :, None] * squares.transpose(0, 2, 1, 3)[:, None]
        matrices = np.eye(stages) - coupling.reshape(count, stages, stages)
        inputs = np.empty((count, stages, size + forcing.shape[3]))
        inputs[:, :, :size] = np.tile(np.eye(size), (DEGREE, 1))
        inputs[:, :, size:] = (INTEGRALS @ forcing.reshape(count, DEGREE, -1)).reshape(count, stages, -1)
        try:
            inverses: Array = np.linalg.inv(matrices).astype(float, copy=False)
        except np.linalg.LinAlgError:
            inverses = np.full_like(matrices, np.nan)
        return Pieces(inverses @ inputs, inverses, np.abs(matrices).sum(axis=2)), squares


class FlowCycleCurve(CollocationCurve):
    """Cycles of an autonomous flow. The logarithm of each piece's duration is an unknown.

    So each end of a piece may slide along the cycle, and needs a phase condition of its own: a change must
    be orthogonal to that sliding. Where the cycle is fast this keeps the ends in their places, as a Poincaré
    section would, and where it is slow it keeps their times. The mesh thus moves with the jumps of a
    relaxation cycle, which a mesh in time would lose at every step.
    """

    def take_mesh(self, loop: Loop, values: Array) -> None:
        super().take_mesh(loop, values)
        self._phase_conditions = self._phase_conditions_at(loop, values)

    def loop(self, place: Array) -> Loop:
        split = math.prod(self._shape)
        durations = self._durations * np.exp(place[split : split + self._shape[0]])
        return Loop(durations, place[:split].reshape(self._shape))

    def place_of(self, loop: Loop, values: Array) -> Array:
        return np.concatenate([loop.stages.ravel(), np.log(loop.durations / self._durations), values])

    def set_lengths(self) -> None:
        super().set_lengths()
        count, split = self._shape[0], math.prod(self._shape)
        self.scales = np.concatenate([self.scales[:split], np.ones(count), self.family.widths])
        durations = np.full(count, _DURATION_UNIT * math.sqrt(count))
        self.units = np.concatenate([self.units[:split], durations, self.family.widths])

    def residual(self, place: Array) -> Array:
        return np.concatenate([super().residual(place), np.zeros(self._shape[0])])

    def pieces(self, place: Array) -> Pieces:
        loop = self.loop(place)
        rates = self.family.function(*self._at_nodes(loop, place)).reshape(self._shape) / self.state_scales
        pieces, squares = self._pieces(loop, place, rates)
        divergence = float(np.einsum("kjii,j->", squares, INTEGRALS[-1]))
        conditions = self._scaled(self._phase_conditions)
        return pieces._replace(phase_conditions=conditions, rates=rates[:, -1], divergence=divergence)

    def rephased(self, point: Point) -> Point:
        conditions = self._phase_conditions_at(self.loop(point.place), point.values)
        if np.abs(self._scaled(conditions) - self._scaled(self._phase_conditions)).max() < _STALE:
            return point
        other = self.copy()
        other._phase_conditions = conditions
        return other.point(point.place, point.tangent) or point

    def heading_on(self, edges: Array, point: Point) -> Array:
        loop, heading = self.loop(point.place), super().heading_on(edges, point)
        stretch = point.tangent[loop.stages.size : loop.stages.size + len(loop.durations)]
        delays = np.interp(edges, loop.edges, np.concatenate([[0], np.cumsum(stretch * loop.durations)]))
        return np.concatenate([heading[:-1], np.diff(delays) / np.diff(edges), heading[-1:]])

    def differences(self, place: Array) -> dict[End, float]:
        loop = self.loop(place)
        amplitude = self.root_mean_square(loop, loop.states - loop.weights @ loop.states)
        return {End.HOPF: amplitude} | super().differences(place)

    def may_halve(self, loop: Loop) -> bool:
        return self.family.size > 2  # a cycle in the plane cannot go round twice

    def _phase_conditions_at(self, loop: Loop, values: Array) -> Array:
        rates = self.family.function(*self.family.arguments(loop.stages[:, -1], values, loop.edges[1:]))
        # A state that does not close on a guess will change much, which must not slide the ends about.
        lengths = np.maximum(self.swings(loop), _SMALL * self.state_scales)
        errors = loop.errors(np.roll(rates, 1, axis=0)).max(axis=0)
        lengths += _DISTRUST * np.maximum(errors, np.abs(self._defects(loop, values)).max(axis=(0, 1)))
        holds = _HOLD / loop.durations
        return np.column_stack([rates / lengths**2, holds, -np.roll(holds, -1)])

    def _scaled(self, conditions: Array) -> Array:
        rows = conditions * np.concatenate([self.state_scales, [1, 1]])
        scaled: Array = rows / np.abs(rows).max(axis=1, keepdims=True)
        return scaled


def cycle_curve(family: Family, scales: Array, loop: Loop, values: Array) -> tuple[CycleCurve, Array]:
    """The defining system that suits a family, on the mesh of a loop, and that loop's place."""
    kind: type[CycleCurve] = MapCycleCurve
    if family.continuous:
        kind = FlowCycleCurve if family.system.core.autonomous else CollocationCurve
    curve = kind(family, scales, loop, values)
    return curve, curve.place_of(loop, values)
