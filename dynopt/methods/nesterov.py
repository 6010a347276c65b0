"""Nesterov's accelerated gradient method."""

from typing import Any

from dynopt.core import checks
from dynopt.formula import graph
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.base import velocities
from dynopt.systems.dynamics.map import Map


@declared(step=stable_step, beta=0.8)
def nesterov(landscape: Any, step: Any, beta: Any = None) -> Map:
    """v ← beta·v − step·∇F(u + beta·v), then u ← u + v.

    On curvatures from μ to L, the step 1/L and beta = (√L − √μ)/(√L + √μ) give the spectral radius
    1 − √(μ/L). Without `beta`, step t takes (t − 1)/(t + 2), the schedule for any convex function.
    """
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    h, t = coefficients.scalar("step", step), graph.symbol(coefficients.new_variable("t"))
    b = (t - 1) / (t + 2) if beta is None else coefficients.scalar("beta", beta, checks.nonnegative)
    v = velocities(landscape, coefficients)
    ahead = [x + b * last for x, last in zip(landscape.symbols, v, strict=True)]
    moves = [
        b * last - h * slope for last, slope in zip(v, landscape.at(landscape.slopes, ahead), strict=True)
    ]
    moved = [x + move for x, move in zip(landscape.symbols, moves, strict=True)]
    return Map.descending("nesterov", landscape, coefficients, [*moved, *moves], time=t, step=h, velocities=v)
