"""Polyak's heavy ball; on a symmetric landscape, the two heavy balls of Korsun and Zhikharev."""

from typing import Any

from dynopt.core import checks
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared, light_friction
from dynopt.systems.dynamics.base import velocities
from dynopt.systems.dynamics.flow import Flow


@declared(mass=1.0, friction=light_friction)
def heavy_ball(landscape: Any, mass: Any, friction: Any) -> Flow:
    """mass·u″ + friction·u′ + ∇F(u) = 0. A Hessian eigenvalue h gives the roots of mλ² + νλ + h = 0."""
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    m = coefficients.scalar("mass", mass)
    nu = coefficients.scalar("friction", friction, checks.nonnegative)
    v = velocities(landscape, coefficients)
    accelerations = [-(nu * speed + slope) / m for speed, slope in zip(v, landscape.slopes, strict=True)]
    return Flow.descending("heavy_ball", landscape, coefficients, [*v, *accelerations], velocities=v)
