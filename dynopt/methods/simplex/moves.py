"""The simplex and its moves, which nelder_mead and noisy_search share."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.methods.simplex.walls import projected
from dynopt.problems.problem import Problem

_MANY = 8  # variables, from which on the classic coefficients do worse


@stored("simplex move")
class Move(NamedTuple):
    """One step of a simplex.

    Attributes:
        name: "reflect", "expand", "contract outside", "contract inside", "shrink", "flatten" or "restart".
        factor: the worst vertex w goes to c + factor·(c − w), c being the centroid of the others.
            For a shrink, it multiplies every edge.
        order: the permutation that then sorts the vertices, best first.
        walled: whether a bound or constraint cut the move short, so that `factor` does not describe it.
    """

    name: str
    factor: float = math.nan
    order: tuple[int, ...] = ()
    walled: bool = False

    def matrix(self) -> Array:
        """The matrix that takes the sorted vertices, as rows, to the next sorted vertices."""
        matrix = np.eye(len(self.order))
        if self.name == "shrink":
            matrix *= self.factor
            matrix[:, 0] += 1 - self.factor
        else:
            matrix[-1] = (1 + self.factor) / (len(matrix) - 1)
            matrix[-1, -1] = -self.factor
        return matrix[list(self.order)]


class Coefficients(NamedTuple):
    reflection: float = 1.0
    expansion: float = 2.0
    contraction: float = 0.5
    shrink: float = 0.5

    @classmethod
    def suiting(cls, n: int) -> "Coefficients":
        """The classic values. In many variables they stall the simplex, and Gao and Han's replace them."""
        return cls() if n < _MANY else cls(1.0, 1 + 2 / n, 0.75 - 0.5 / n, 1 - 1 / n)


class _Trial(NamedTuple):
    value: float
    name: str
    factor: float
    point: Array
    walled: bool


def _above_one(name: str, value: Any) -> float:
    if checks.number(name, value) <= 1:
        raise InputError(f"{name} must be above 1, not {value:g}.")
    return float(value)


COEFFICIENT_CHECKS = {
    "reflection": checks.positive,
    "expansion": _above_one,
    "contraction": checks.probability,
    "shrink": checks.probability,
}


def regular_simplex(corner: Array, edge: Array | float, lower: Array, upper: Array) -> Array:
    """`corner` and n more vertices, all `edge` apart. An axis that lacks room is mirrored or squeezed."""
    n = len(corner)
    offsets = np.vstack([np.zeros(n), np.eye(n) + (math.sqrt(n + 1) - 1) / n]) / math.sqrt(2)
    above, below = upper - corner, corner - lower
    reach = np.where(above >= np.minimum(edge, below), np.minimum(edge, above), -np.minimum(edge, below))
    vertices: Array = np.clip(corner + offsets * reach, lower, upper)
    return vertices


def ranked(points: Array, values: Array) -> tuple[Array, Array, NDArray[np.intp]]:
    """Vertices and values, best first, and the order that sorts them. A newcomer loses a tie."""
    order = values.argsort(kind="stable")
    return points[order], values[order], order


def moved(
    problem: Problem, points: Array, values: Array, evaluate: Callable[[Array], float], rule: Coefficients
) -> tuple[Array, Array, Move]:
    """One move of a sorted simplex. A trial beyond a bound or constraint is brought back to it."""
    # Measured from the best vertex, so that a coordinate which all vertices share stays exact.
    centroid = points[0] + (points[:-1] - points[0]).sum(axis=0) / (len(points) - 1)
    away = centroid - points[-1]

    def trial(name: str, factor: float) -> _Trial:
        point = projected(problem, aim := centroid + factor * away)
        return _Trial(evaluate(point), name, factor, point, point is not aim)

    chosen = reflected = trial("reflect", rule.reflection)
    if reflected.value < values[0]:
        expanded = trial("expand", rule.reflection * rule.expansion)
        chosen = expanded if expanded.value < reflected.value else reflected
    elif reflected.value >= values[-2]:
        if reflected.value < values[-1]:
            chosen = trial("contract outside", rule.reflection * rule.contraction)
        else:
            chosen = trial("contract inside", -rule.contraction)
        if chosen.value >= min(reflected.value, values[-1]):
            points = points[0] + rule.shrink * (points - points[0])
            points, values, order = ranked(points, np.array([values[0], *map(evaluate, points[1:])]))
            return points, values, Move("shrink", rule.shrink, tuple(order.tolist()))
    points, values = points.copy(), values.copy()
    values[-1], name, factor, points[-1], walled = chosen
    points, values, order = ranked(points, values)
    return points, values, Move(name, factor, tuple(order.tolist()), walled)


def spread(values: Array) -> float:
    """The root mean square of the values' excess over the best: the paper's measure for stopping."""
    best, *others = values.tolist()
    return math.hypot(*(value - best for value in others)) / math.sqrt(len(others))
