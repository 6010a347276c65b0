"""Steepest descent in continuous time."""

from typing import Any

from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow


@declared()
def gradient_flow(landscape: Any, gain: Any = 1) -> Flow:
    """u′ = −gain·∇F(u). At a minimum, each eigenvalue h of the Hessian gives the eigenvalue −gain·h."""
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    k = coefficients.scalar("gain", gain)
    return Flow.descending(
        "gradient_flow", landscape, coefficients, [-k * slope for slope in landscape.slopes]
    )
