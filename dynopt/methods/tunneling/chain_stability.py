"""The local dynamics of tunneling: the descent at each minimum, and Newton's iteration beside it."""

import math
from collections.abc import Sequence

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.interval.enclosure import enclose
from dynopt.methods.tunneling.tunnels import Tunnel
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization

_NEAR = 1e-7  # of the box's sides: a kink this close to a point counts as at it
_AT_REST = 1e-4  # of the box's sides: the longest Newton step that is left at a minimum


def chain_linearization(problem: Problem, x: Array, tunnels: Sequence[Tunnel]) -> Linearization:
    """The Jacobian of the descent x′ = −∇f at `x`, with figures for each minimum of the chain."""
    descents = [_descent(problem, tunnel.centre) for tunnel in tunnels]
    details = {
        "minima": np.array([tunnel.centre for tunnel in tunnels]).reshape(-1, len(x)),
        "descent_eigenvalues": [None if m is None else np.linalg.eigvalsh(m)[::-1] for m, _ in descents],
        "newton_multipliers": np.array(
            [_multiplier(t, *descent) for t, descent in zip(tunnels, descents, strict=True)]
        ),
    }
    matrix, obstacle = _descent(problem, x)
    if matrix is None:
        return Linearization(continuous=True, obstacle=obstacle, details=details)
    note = (
        "The eigenvalues are those of the descent x′ = −∇f, and say nothing of whether the minimum is global."
    )
    if held := len(x) - len(matrix):
        note += f" The bounds hold {held} of the {len(x)} variables, which are left out."
    return Linearization(
        continuous=True,
        matrix=matrix if len(matrix) else None,
        obstacle=obstacle,
        kind=None if len(matrix) else "corner minimum",
        note=note,
        details=details,
    )


def _descent(problem: Problem, x: Array) -> tuple[Array | None, str | None]:
    """Minus the Hessian in the variables that no bound holds, and why it cannot decide, if it cannot."""
    if problem.is_black_box:
        return None, "A black box has no derivatives, so its descent has no Jacobian."
    lower, upper = problem.lower, problem.upper
    reach = _NEAR * (upper - lower)
    around = np.maximum(x - reach, lower)[None], np.minimum(x + reach, upper)[None]
    slope, hessian = problem.gradient(x), problem.hessian(x)
    free = ~(((x <= lower) & (slope > 0)) | ((x >= upper) & (slope < 0)) | (lower == upper))
    smooth = enclose(problem.function.slopes, *around, problem.params.vector).continuous[0]
    hessian = hessian[np.ix_(free, free)]
    if not (smooth[free].all() and np.isfinite(hessian).all()):
        return None, "The objective has a kink or a singular point here, so the descent has no Jacobian."
    if (np.abs(slope[free]) > _AT_REST * np.abs(hessian) @ (upper - lower)[free]).any():
        return -hessian, "The descent has not come to rest here, so this is no equilibrium."
    return -hessian, None


def _multiplier(tunnel: Tunnel, matrix: Array | None, obstacle: str | None) -> float:
    """The factor by which Newton's step multiplies a small distance from the minimum, the equation's pole.

    Where f − f₀ grows like that distance to the power p, it is 1 + 1/(2α − p). NaN where p is unknown.
    """
    if matrix is None or obstacle:
        return math.nan
    if not len(matrix):
        return 1 + 1 / (2 * tunnel.alpha - 1)
    return 1 + 1 / (2 * tunnel.alpha - 2) if np.linalg.eigvalsh(matrix).max() < 0 else math.nan
