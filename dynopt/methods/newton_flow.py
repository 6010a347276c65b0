"""Newton's method in continuous time."""

from typing import Any

from dynopt.core.errors import InputError
from dynopt.formula import derivatives
from dynopt.formula.rewrite.linear import solve
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow


@declared()
def newton_flow(landscape: Any, gain: Any = 1) -> Flow:
    """u′ = −gain·H⁻¹∇F(u), along which the gradient decays exactly as exp(−gain·t).

    Every regular stationary point attracts it, a maximum too. It ends where the Hessian H is singular.
    """
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    k = coefficients.scalar("gain", gain)
    slopes = landscape.slopes
    steps = solve(derivatives.jacobian(slopes, landscape.symbols), slopes)
    if steps is None:
        raise InputError("newton_flow needs an invertible Hessian, and this one is singular everywhere.")
    return Flow.descending("newton_flow", landscape, coefficients, [-k * step for step in steps])
