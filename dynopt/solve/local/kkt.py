"""The first-order conditions at a point: its multipliers, their residual, and Newton's method on them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.numerics.differences import central_differences
from dynopt.numerics.linear import Factors
from dynopt.numerics.newton import LARGEST_DENSE, newton
from dynopt.numerics.nonnegative import nonnegative_least_squares
from dynopt.numerics.scales import EPSILON, rounding
from dynopt.problems.problem import Problem
from dynopt.solve.units import plain_lengths, slopes_of, values_of

_ACTIVE = 1e-6  # the distance, as a share of the lengths, within which an inequality may bind
_NEWTON_STEPS = 4  # from half the digits, one is enough at a regular minimum
_ROUNDINGS = 256  # of a point, by which a long formula's own rounding may displace its minimum
_UNRESOLVED = 1e-13  # of the lengths: differences cannot tell the slope that so small a move makes from none
_CLEARANCES = 1e4  # a difference then steps a hundredth of the way to a bound, where x·log(x) is singular
_TINY = 1e-100


class Conditions(NamedTuple):
    """∇f + Σ λ∇g + `bound_multipliers` = 0, for constraints g ≤ 0 or g = 0, fails by `residual`.

    The residual is the largest failure of stationarity or complementarity, relative to max(1, |∇f|). That
    depends on the units, so it is a figure to report, and `is_stationary` is the verdict.
    """

    multipliers: Array
    bound_multipliers: Array
    residual: float

    def details(self) -> dict[str, Any]:
        """As keys of the result of `minimize`."""
        return dict(zip(("multipliers", "bound_multipliers", "kkt_residual"), self, strict=True))


def equalities(problem: Problem) -> NDArray[np.bool_]:
    return np.array([constraint.equality for constraint in problem.constraints], dtype=bool)


def levels_and_normals(problem: Problem, points: Array) -> tuple[Array, Array]:
    """The values `(N, m)` and gradients `(N, m, n)` of the constraints."""
    if not problem.constraints:
        return np.empty((len(points), 0)), np.empty((len(points), 0, points.shape[1]))
    function, params = problem.constraint_function, problem.params.vector
    return function(points, params), function.jacobian(points, params)


@np.errstate(all="ignore")
def conditions(problem: Problem, x: Array, lengths: Array | None = None) -> Conditions:
    """The multipliers of the right signs that come nearest to balancing the gradient."""
    lengths = plain_lengths(problem, x) if lengths is None else lengths
    slope = problem.function.slopes(x[None], problem.params.vector)[0]
    (levels,), (normals,) = levels_and_normals(problem, x[None])
    equal, reach = equalities(problem), _ACTIVE * lengths + _ROUNDINGS * rounding(x)
    binding = np.flatnonzero(equal | (levels >= -(np.abs(normals) @ reach)))
    at_lower, at_upper = x - problem.lower <= reach, problem.upper - x <= reach
    multipliers = np.zeros(len(levels))
    if not (np.isfinite(slope).all() and np.isfinite(normals[binding]).all()):
        return Conditions(multipliers, np.zeros(len(x)), np.inf)
    if len(binding):
        # An equality's multiplier has either sign, so it is the difference of two that are not negative.
        axes = np.eye(len(x))
        columns = (
            np.vstack([normals[binding], -normals[equal], -axes[at_lower], axes[at_upper]]) * lengths
        ).T
        sizes = np.abs(columns).max(axis=0).clip(_TINY)
        weights = nonnegative_least_squares(columns / sizes, -slope * lengths)
        if weights is not None:
            weights /= sizes
            multipliers[binding] = weights[: len(binding)]
            multipliers[equal] -= weights[len(binding) : len(binding) + equal.sum()]
    rest = slope + multipliers[binding] @ normals[binding]
    held = np.where((at_lower & (rest > 0)) | (at_upper & (rest < 0)), -rest, 0.0)
    clearance = np.where(held < 0, x - problem.lower, np.where(held > 0, problem.upper - x, 0))
    failures = np.concatenate([rest + held, (multipliers * levels)[binding], held * clearance])
    return Conditions(multipliers, held, float(np.abs(failures).max() / max(1, np.abs(slope).max())))


class _Equations:
    """The conditions as equations in the free variables and the multipliers of the active constraints."""

    def __init__(self, problem: Problem, x: Array, lengths: Array) -> None:
        multipliers, held, self.failure = conditions(problem, x, lengths)
        self.problem, self.lengths = problem, lengths
        self.x = np.where(held < 0, problem.lower, np.where(held > 0, problem.upper, x))
        self.free = np.flatnonzero((held == 0) & (problem.lower < problem.upper))
        broken = values_of(problem, x[None])[0, 1:] > 0
        self.active = np.flatnonzero(equalities(problem) | (multipliers > 0) | broken)
        self.start = np.concatenate([self.x[self.free], multipliers[self.active]])

    def points(self, moved: Array) -> Array:
        """Whole points from rows of the free variables."""
        points = np.repeat(self.x[None], len(moved), axis=0)
        points[:, self.free] = moved
        return points

    def terms(self, moved: Array, unknowns: Array) -> Array:
        """∇f and each λ∇g, `(N, 1 + active, free)`. Their sum is the slope of the Lagrangian."""
        weights = np.append(1.0, unknowns[len(self.free) :])
        terms: Array = self._slopes(moved) * weights[:, None]
        return terms

    def residual(self, unknowns: Array) -> Array:
        moved = unknowns[None, : len(self.free)]
        levels = values_of(self.problem, self.points(moved))[0, 1 + self.active]
        return np.concatenate([self.terms(moved, unknowns)[0].sum(axis=0), levels])

    def jacobian(self, unknowns: Array) -> Array:
        """The Hessian is taken by differences, since deriving it for each constraint would take longer."""
        n, moved = len(self.free), unknowns[: len(self.free)]
        box = self.problem.lower[self.free], self.problem.upper[self.free]
        clearance = np.minimum(moved - box[0], box[1] - moved)
        lengths = np.minimum(
            self.lengths[self.free], np.where(clearance > 0, _CLEARANCES * clearance, np.inf)
        )
        matrix = np.zeros((len(unknowns), len(unknowns)))
        matrix[:n, :n] = central_differences(
            lambda rows: self.terms(rows, unknowns).sum(1), moved, lengths, box
        )
        matrix[n:, :n] = self._slopes(moved[None])[0, 1:]
        matrix[:n, n:] = matrix[n:, :n].T
        return matrix

    def scales(self, matrix: Array) -> Array:
        """The lengths, and for each multiplier the size at which its term is as large as the objective's."""
        n, lengths = len(self.free), self.lengths[self.free]
        slope = np.abs(self._slopes(self.start[None, :n])[0, 0]) + np.abs(matrix[:n, :n]) @ lengths
        steepness = (np.abs(matrix[n:, :n]) * lengths).max(axis=1)
        sizes = ((slope * lengths).max() or 1.0) / np.where(steepness > 0, steepness, 1)
        return np.concatenate([lengths, sizes])

    def _slopes(self, moved: Array) -> Array:
        return slopes_of(self.problem, self.points(moved))[:, np.append(0, 1 + self.active)][:, :, self.free]


@np.errstate(all="ignore")
def newton_point(problem: Problem, x: Array, lengths: Array | None = None) -> Array:
    """Solve the conditions from a point that nearly meets them. The caller judges the result.

    A descent compares values, so it places a smooth minimum to only half the digits of a double.
    """
    equations = _Equations(problem, x, plain_lengths(problem, x) if lengths is None else lengths)
    if not len(equations.free):
        return equations.x
    start = equations.start
    first = equations.jacobian(start)
    if not np.isfinite(first).all():
        return equations.x

    def jacobian(unknowns: Array) -> Array:
        return first if np.array_equal(unknowns, start) else equations.jacobian(unknowns)

    scales = equations.scales(first)
    root = newton(equations.residual, jacobian, start, scales, damped=False, iterations=_NEWTON_STEPS)
    solved: Array = np.clip(
        equations.points(root.x[None, : len(equations.free)])[0], problem.lower, problem.upper
    )
    return solved


@np.errstate(all="ignore")
def is_stationary(problem: Problem, x: Array, lengths: Array, tol: float) -> bool:
    """Whether a point that meets the conditions lies within `tol` of the `lengths`, by Newton's estimate.

    The slope's size says nothing, since it depends on the units, and is small along any narrow valley.
    """
    equations = _Equations(problem, x, lengths)
    n, start = len(equations.free), equations.start
    if equations.failure == np.inf:
        return False
    if not n:
        return True
    errors, blur = equations.residual(start), _ROUNDINGS * rounding(start[:n])
    terms = np.abs(equations.terms(start[None, :n], start)[0]).sum(axis=0)
    allowed = tol * lengths[equations.free] + blur
    if n > LARGEST_DENSE:
        return _balanced(equations, errors, tol * terms, allowed)
    matrix = equations.jacobian(start)
    if not (np.isfinite(matrix).all() and np.isfinite(errors).all()):
        return False
    errors[:n][np.abs(errors[:n]) <= _ROUNDINGS * EPSILON * terms] = 0
    scales = equations.scales(matrix)
    step = Factors(matrix[None], scales[None]).solve(-errors[None])[0]
    # A singular matrix leaves part of the error: the slope along a direction that has no curvature.
    left = np.abs(errors + matrix @ step)
    slack = np.abs(matrix[:, :n]) @ (_UNRESOLVED * scales[:n] + blur)
    slack[:n] += tol * terms
    return bool((np.abs(step[:n]) <= allowed).all() and (left <= slack).all())


def _balanced(equations: _Equations, errors: Array, slack: Array, allowed: Array) -> bool:
    """For too many variables to factor: whether each error is less than an allowed move would change it."""
    n = len(allowed)
    moves = np.zeros((4, len(equations.start)))
    moves[:, :n] = allowed * np.random.default_rng(0).choice([-1, 1], (4, n))
    changes = np.abs([equations.residual(equations.start + move) - errors for move in moves])
    limits = np.fmax.reduce(changes)
    limits[:n] += slack
    return bool((np.abs(errors) <= limits).all())
