"""Steepest descent with a fixed step."""

from typing import Any

from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map


@declared(step=stable_step)
def gradient_descent(landscape: Any, step: Any) -> Map:
    """u ← u − step·∇F(u). A minimum whose largest curvature is L is stable for steps under 2/L."""
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    h = coefficients.scalar("step", step)
    moved = [x - h * slope for x, slope in zip(landscape.symbols, landscape.slopes, strict=True)]
    return Map.descending("gradient_descent", landscape, coefficients, moved, step=h)
