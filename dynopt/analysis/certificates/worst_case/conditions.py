"""The inequalities that make V a Lyapunov function for every objective of the class.

After Taylor, Van Scoy and Lessard, "Lyapunov functions for first-order methods", and for flows Moucer,
Taylor and Bach, "A systematic approach to Lyapunov analyses of continuous-time models in convex
optimization".

Measure everything from the minimiser, and write f = mu·|y|²/2 + (L − mu)·h and u = ∇h. Then h is convex and
1-smooth, which holds exactly when for each pair of points, the minimiser among them,

    Iᵢⱼ = hᵢ − hⱼ − uⱼ·(yᵢ − yⱼ) − |uᵢ − uⱼ|²/2 ≥ 0.

V is a quadratic form in the state and the u of the next few steps, plus a weighted sum of their h. It is
positive, and falls at the given pace, if each of those two claims still holds once nonnegative multiples of
the Iᵢⱼ are taken from it. Each is then a matrix that must be positive definite, and weights on the h that
must be positive, since h ≥ 0.

The same code runs on floats, for the search, and on fractions, for the proof.
"""

from collections.abc import Callable
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.certificates.worst_case.linear_form import LinearForm
from dynopt.analysis.certificates.worst_case.springs import Springs
from dynopt.core.checks import Array

Numbers = Any  # an array of floats or of fractions


class Setting(NamedTuple):
    """A method, on copies of any f with mu ≤ f″ ≤ L. V looks `history` steps ahead."""

    form: LinearForm
    springs: Springs
    mu: Fraction
    L: Fraction
    history: int = 1


class Scaling(NamedTuple):
    """Units in which the solver's tolerances mean something. Any others would prove the same."""

    states: Array  # the states are this triangular matrix times the unknown vectors
    inverse: Array
    slopes: float
    time: float


class Conditions:
    """A vector is a row of its coefficients on a basis: the scaled states, and then the u of each step.

    Attributes:
        points, slopes: y and u at each point, step by step. The minimiser is the last, and all zeros.
        arguments: what V's quadratic form is taken of.
        values: the number of points whose h is a part of V.
    """

    def __init__(self, setting: Setting, scaling: Scaling, number: Callable[[Any], Numbers]) -> None:
        form, springs = setting.form, setting.springs
        self._continuous = form.continuous
        self._number = number
        self._time = number(scaling.time)
        a, b, c, d, stiffness, weight, mu, L = map(
            number,
            (form.A, form.B, form.C, form.D, springs.stiffness, springs.weight, setting.mu, setting.L),
        )
        copies = len(stiffness)
        width, self._each = len(a) * copies, len(c) * copies
        steps = setting.history if form.continuous else setting.history + 1  # a map needs V after a step too
        basis = number(np.eye(width + steps * self._each))
        state = np.tensordot(number(scaling.states), basis[:width].reshape(len(a), copies, -1), 1)
        slopes = (number(scaling.slopes) * basis[width:]).reshape(steps, len(c), copies, -1)
        states, points = [state], []
        for step in slopes:
            gradients = number(np.zeros(step.shape))
            for j, u in enumerate(step):
                y = np.tensordot(c[j], state, 1) + np.tensordot(d[j], gradients, 1)
                gradients[j] = weight * (mu * y + (L - mu) * u) + stiffness @ y
                points.append(y)
            state = np.tensordot(a, state, 1) + np.tensordot(b, gradients, 1)
            states.append(state)
        zero = number(np.zeros((1, len(basis))))
        self.first_state = states[0].reshape(width, -1)
        self.points = np.vstack([*points, zero])
        self.slopes = np.vstack([slopes.reshape(-1, len(basis)), zero])

        # V takes the scaled state, and for a map also the scaled u of its steps.
        self.values = setting.history * self._each
        seen = 0 if form.continuous else self.values
        now, then = (np.tensordot(number(scaling.inverse), x, 1).reshape(width, -1) for x in states[:2])
        self.arguments = np.vstack([now, basis[width : width + seen]])
        self._following = np.vstack([then, basis[width + self._each : width + self._each + seen]])
        self._first_basis = width + self.values
        if form.continuous:
            # h(y) has a rate of change only where y does, so V leaves out a point that depends on a slope.
            self._has_value = np.repeat(~form.D.any(axis=1), copies)
            self._speeds = np.tensordot(c, states[1], 1).reshape(self._each, -1)
        self._pairs = [count * (count + 1) for count in (self.values, len(self.points) - 1)]

    @property
    def multipliers(self) -> int:
        """How many of the unknowns, the last ones, multiply an inequality."""
        return sum(self._pairs)

    @property
    def unknowns(self) -> int:
        size = len(self.arguments)
        return size * (size + 1) // 2 + self.values + self.multipliers

    def function(self, z: Numbers) -> tuple[Numbers, Numbers]:
        """V's matrix and its weights on the h, for each row of unknowns."""
        size = len(self.arguments)
        rows, columns = np.tril_indices(size)
        matrix = np.zeros((len(z), size, size), dtype=z.dtype)
        matrix[:, rows, columns] = matrix[:, columns, rows] = z[:, : len(rows)]
        weights = z[:, len(rows) : len(rows) + self.values]
        if self._continuous:
            weights = weights * self._has_value
        return matrix, weights

    def at(self, z: Numbers, pace: Numbers) -> tuple[list[Numbers], Numbers]:
        """The matrices and weights that must be positive. `pace` is ρ² for a map, or −2·rate for a flow."""
        matrix, weights = self.function(z)
        form = self.arguments.T @ matrix @ self.arguments
        if self._continuous:
            rise = 2 * self.arguments.T @ matrix @ self._following
            rise = rise + (self.slopes[:-1].T * weights[:, None]) @ self._speeds
            fall, fall_weights = (pace * form - _symmetric(rise)) * self._time, pace * weights * self._time
        else:
            none = np.zeros((len(z), self._each), dtype=z.dtype)
            fall = pace * form - self._following.T @ matrix @ self._following
            fall_weights = np.hstack([pace * weights, none]) - np.hstack([none, weights])
        first, second = np.split(z[:, -self.multipliers :], self._pairs[:1], axis=1)
        known, known_weights = self._inequalities(first, self.values)
        all_known, all_weights = self._inequalities(second, len(self.points) - 1)
        positive = (form - known)[:, : self._first_basis, : self._first_basis]
        return [positive, fall - all_known], np.hstack([weights - known_weights, fall_weights - all_weights])

    def _inequalities(self, multipliers: Numbers, count: int) -> tuple[Numbers, Numbers]:
        """Σ λᵢⱼIᵢⱼ over the first points and the minimiser, as a quadratic form and as weights on the h."""
        chosen = [*range(count), -1]
        y, u, identity = self.points[chosen], self.slopes[chosen], np.eye(count + 1, dtype=int)
        table = np.zeros((len(multipliers), count + 1, count + 1), dtype=multipliers.dtype)
        table[:, identity == 0] = multipliers
        out, into = table.sum(axis=2), table.sum(axis=1)
        transposed = table.transpose(0, 2, 1)
        tangents = u.T @ (transposed - into[:, None] * identity) @ y
        laplacian = (out + into)[:, None] * identity - table - transposed
        return -_symmetric(tangents) - u.T @ laplacian @ u / 2, (out - into)[:, :-1]


def _symmetric(matrices: Numbers) -> Numbers:
    return (matrices + matrices.transpose(0, 2, 1)) / 2
