"""What a method does on the worst quadratic, and the cycles that show where it has no rate at all."""

from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.worst_case.linear_form import LinearForm
from dynopt.analysis.certificates.worst_case.springs import Springs
from dynopt.core.checks import Array
from dynopt.core.records import stored

_CURVATURES = 65  # sampled between mu and L, evenly and again by ratios
_LONGEST_CYCLE = 200
_SLACK = 1e-9  # the relative room with which a cycle must meet each inequality, to outweigh rounding


@stored("worst-case cycle")
class Cycle(NamedTuple):
    """Points `(period, 2)` that the method visits for ever, on a function with these gradients there."""

    points: Array
    gradients: Array


def closed_loop(form: LinearForm, curvatures: Array) -> Array:
    """The method's matrix on F = c·y²/2, for each curvature c."""
    a, b, c, d = (np.asarray(matrix, dtype=float) for matrix in (form.A, form.B, form.C, form.D))
    k = curvatures[:, None, None]
    return np.asarray(a + b @ np.linalg.solve(np.eye(len(d)) - k * d, k * c))


def quadratic_rates(form: LinearForm, springs: Springs, curvatures: Array) -> Array:
    """The rate on f = c·|x|²/2 for each c. Each mode of the springs adds its stiffness to the curvature."""
    modes = np.unique(np.linalg.eigvalsh(springs.stiffness.astype(float)))
    values = np.linalg.eigvals(
        closed_loop(form, np.add.outer(float(springs.weight) * curvatures, modes).ravel())
    )
    with np.errstate(divide="ignore"):
        growth = values.real if form.continuous else np.log(np.abs(values))
    return np.asarray(-growth.reshape(len(curvatures), -1).max(axis=1))


def sampled_curvatures(mu: float, L: float) -> Array:
    return np.union1d(np.linspace(mu, L, _CURVATURES), np.geomspace(mu, L, _CURVATURES)[1:-1])


def worst_quadratic(form: LinearForm, springs: Springs, mu: float, L: float) -> tuple[float, float]:
    """The slowest rate that was found on a quadratic of the class, and that quadratic's curvature."""
    from scipy.optimize import minimize_scalar

    curvatures = sampled_curvatures(mu, L)
    rates = quadratic_rates(form, springs, curvatures)
    worst = int(rates.argmin())
    best = float(rates[worst]), float(curvatures[worst])
    if 0 < worst < len(rates) - 1 and rates[worst] < min(rates[[0, -1]]) - _SLACK * abs(rates[worst]):
        around = curvatures[[worst - 1, worst + 1]]
        found = minimize_scalar(
            lambda share: quadratic_rates(form, springs, np.array([around @ [1 - share, share]]))[0],
            bounds=(0, 1),
        )
        best = min(best, (float(found.fun), float(around @ [1 - found.x, found.x])))
    return best


def find_cycle(form: LinearForm, springs: Springs, mu: float, L: float) -> Cycle | None:
    """The shortest cycle on a regular polygon, for a map that takes one gradient a step.

    After Goujaud, Taylor and Dieuleveut, "Provable non-accelerations of the heavy-ball method". Write the
    plane as complex numbers. The points yₖ = ωᵏ are a run exactly when the gradients are γ·ωᵏ, where 1/γ is
    the method's transfer function at ω. Coupled points that begin together stay so, and feel no springs.
    """
    if form.continuous or len(form.C) > 1 or mu == L:
        return None
    a, b, c = (np.asarray(matrix, dtype=float) for matrix in (form.A, form.B, form.C))
    for period in range(2, _LONGEST_CYCLE + 1):
        corners = np.exp(2j * np.pi * np.arange(period) / period)
        turns = np.flatnonzero(np.gcd(np.arange(period // 2 + 1), period) == 1)
        with np.errstate(all="ignore"):
            transfers = c @ np.linalg.pinv(corners[turns, None, None] * np.eye(len(a)) - a) @ b
            gains = 1 / (float(springs.weight) * transfers[:, 0, 0])
            # With equal values at the corners, these are the conditions under which some function of the
            # class has those gradients there. By symmetry it is enough to pair the first with each other.
            slopes, chords = (gains[:, None] - mu) / (L - mu), corners[1:] - 1
            room = -(slopes.conj() * chords).real - np.abs(slopes * chords) ** 2 / 2
            possible = (room > _SLACK * np.abs(slopes * chords)).all(axis=1)
        if possible.any():
            points = corners[turns[possible.argmax()] * np.arange(period) % period]
            gradients = gains[possible.argmax()] * points
            return Cycle(*(np.column_stack([z.real, z.imag]) for z in (points, gradients)))
    return None
