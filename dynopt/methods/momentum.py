"""Polyak's momentum: the heavy ball in discrete time."""

from typing import Any

from dynopt.core import checks
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.base import velocities
from dynopt.systems.dynamics.map import Map


@declared(step=stable_step, beta=0.8)
def momentum(landscape: Any, step: Any, beta: Any) -> Map:
    """v ← beta·v − step·∇F(u), then u ← u + v.

    On curvatures from μ to L the best spectral radius is ρ = (√L − √μ)/(√L + √μ), at the step
    4/(√L + √μ)² and beta = ρ².
    """
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    h, b = coefficients.scalar("step", step), coefficients.scalar("beta", beta, checks.nonnegative)
    v = velocities(landscape, coefficients)
    moves = [b * last - h * slope for last, slope in zip(v, landscape.slopes, strict=True)]
    moved = [x + move for x, move in zip(landscape.symbols, moves, strict=True)]
    return Map.descending("momentum", landscape, coefficients, [*moved, *moves], step=h, velocities=v)
