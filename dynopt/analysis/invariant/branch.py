"""A curve of equilibria, traced by pseudo-arclength steps. A place on it is the state, then the parameter."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.systems.dynamics.base import Dynamics

_SHORTEST_STEP = 1e-11
_CORNER_STEP = 1e-8
_STRAIGHT = np.cos(0.1)  # the least agreement between the tangents at the two ends of a step
_FURTHEST = 1e8


class Knot(NamedTuple):
    """A place on the curve, the direction there, and the Jacobian of the motion `(size, size + 1)`."""

    place: Array
    tangent: Array
    matrix: Array

    def turned(self) -> "Knot":
        return self._replace(tangent=-self.tangent)


class Curve:
    """Lengths count the parameter in units of its range, and each state in units of its size or of 1."""

    def __init__(self, system: Dynamics, name: str, low: float, high: float) -> None:
        core, index = system.core, list(system.params).index(name)
        others = core.params[:index] + core.params[index + 1 :]
        self.function = VectorFunction((*core.states, core.params[index]), others, core.outputs)
        self.params, self.continuous = np.delete(system.params.vector, index), system.continuous
        self.low, self.high = low, high
        self.across = np.eye(system.size + 1)[-1]

    def units(self, place: Array) -> Array:
        return np.append(np.maximum(np.abs(place[:-1]), 1), self.high - self.low)

    def matrix(self, place: Array) -> Array:
        matrix = self.function.jacobian(place[None], self.params)[0]
        return matrix if self.continuous else matrix - np.eye(*matrix.shape)

    def knot(self, place: Array, heading: Array) -> Knot | None:
        """The curve's direction at a place on it, on the side of `heading`. None where it has no slope."""
        matrix, units = self.matrix(place), self.units(place)
        if not np.isfinite(matrix).all():
            return None
        scaled = matrix * units
        _, sizes, vectors = np.linalg.svd(scaled / (np.abs(scaled).max(axis=1, keepdims=True) + 1e-300))
        # At a branch point there is a plane of directions, and the one nearest to the heading is taken.
        null = vectors[np.append(sizes, 0) <= 1e-15 * sizes[0]]
        direction = null.T @ (null @ (heading / units))
        direction = direction if direction.any() else null[-1]
        return Knot(place, units * direction / np.linalg.norm(direction), matrix)

    def is_singular(self, knot: Knot) -> bool:
        """Whether the equilibrium is singular for the parameter's value there."""
        square = knot.matrix[:, :-1]
        scaled = square / (np.abs(square).max(axis=1, keepdims=True) + 1e-300)
        return bool(np.linalg.matrix_rank(scaled) < len(square))

    def corrected(self, guess: Array, normal: Array) -> Array | None:
        """The place on the curve in the plane through `guess` that stands square to `normal`."""
        place, units, last = guess.copy(), self.units(guess), np.inf
        for _ in range(12):
            motion = self.function(place[None], self.params)[0] - (0 if self.continuous else place[:-1])
            if not motion.any():
                return place
            try:
                step = np.linalg.solve(
                    np.vstack([self.matrix(place) * units, normal / units]), np.append(motion, 0)
                )
            except np.linalg.LinAlgError:
                return None
            length = np.abs(step).max()
            if not length < 0.6 * last:
                return place if length < 1e-9 else None
            place, last = place - step * units, length
            if length < 1e-14:
                break
        return place if last < 1e-10 else None

    def between(self, first: Knot, second: Knot, share: float) -> tuple[Array, Array]:
        """A place and a direction on the cubic that joins two knots."""
        chord = second.place - first.place
        length = self.distance(first.place, second.place)
        early, late = length * first.tangent - chord, length * second.tangent - chord
        bend = (1 - share) * early - share * late
        place = (1 - share) * first.place + share * second.place + share * (1 - share) * bend
        return place, chord + (1 - 2 * share) * bend - share * (1 - share) * (early + late)

    def distance(self, first: Array, second: Array) -> float:
        return float(np.linalg.norm((second - first) / self.units(first)))

    def traced(self, start: Knot, longest: float, max_steps: int) -> tuple[list[Knot], str]:
        """The knots that follow `start`, and how the curve ends: "closed", or a phrase for the user."""
        knots, length = [start], longest / 8
        while len(knots) <= max_steps:
            last = knots[-1]
            edge = self.high if last.tangent[-1] > 0 else self.low
            if last.place[-1] == edge and last.tangent[-1]:
                return knots[1:], "reaches the end of the range"
            if np.abs(last.place[:-1]).max() > _FURTHEST * self.units(start.place)[:-1].max():
                return knots[1:], "runs off to infinity"
            if len(knots) > 8 and self._closes(last, start, length):
                return [*knots[1:], start], "closed"
            if following := self._stepped(last, length):
                knots.append(following)
                length = min(1.5 * length, longest)
            elif length > _SHORTEST_STEP:
                length /= 2
            elif following := next(self._round_corner(last), None):
                knots.append(following)
                length = _CORNER_STEP
            else:
                return knots[1:], "stops at a singularity, a jump or the edge of the domain"
        return knots[1:], "goes on beyond max_steps"

    def _stepped(self, last: Knot, length: float) -> Knot | None:
        guess, normal = last.place + length * last.tangent, last.tangent
        edge = np.clip(guess[-1], self.low, self.high)
        if lands := edge != guess[-1]:
            guess, normal = (
                last.place + (edge - last.place[-1]) / last.tangent[-1] * last.tangent,
                self.across,
            )
            guess[-1] = edge
        place = self.corrected(guess, normal)
        if place is None or self.distance(guess, place) > 0.1 * length:
            return None
        place[-1] = edge if lands else place[-1]
        found = self.knot(place, last.tangent) if self.low <= place[-1] <= self.high else None
        return found if found and self._agreement(last, found.tangent) > _STRAIGHT else None

    def _agreement(self, knot: Knot, direction: Array) -> Any:
        units = self.units(knot.place)
        return (knot.tangent / units) @ (direction / units) / np.linalg.norm(direction / units)

    def _closes(self, last: Knot, start: Knot, length: float) -> bool:
        gap = self.distance(last.place, start.place)
        return 0 < gap <= 1.1 * length and all(
            self._agreement(end, start.place - last.place) > _STRAIGHT for end in (last, start)
        )

    def _round_corner(self, last: Knot) -> Iterator[Knot]:
        """Where a penalty sets in, the curve has a corner, and goes on along the tangent of the far side."""
        beyond = self.knot(last.place + _CORNER_STEP * last.tangent, last.tangent)
        if beyond and self._agreement(last, beyond.tangent) < 1 - 1e-6:
            for side in (beyond, beyond.turned()):
                if found := self._stepped(side._replace(place=last.place), _CORNER_STEP):
                    yield found
