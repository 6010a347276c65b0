"""Steepest descent in continuous time."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow

_METHOD = method("gradient_flow", flow={"x": "-gain*grad(x)"}, params={"gain": None})


@declared()
def gradient_flow(landscape: LandscapeLike, gain: Coefficient = 1) -> Flow:
    """u′ = −gain·∇F(u). At a minimum, each eigenvalue h of the Hessian gives the eigenvalue −gain·h.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        gain: a number, the name of a parameter, or a schedule such as "1 + t".

    Returns:
        The flow, whose states are the landscape's variables.

    >>> import dynopt as dy
    >>> dy.simulate(dy.gradient_flow("(x - 3)^2"), [0]).x.round(4).tolist()
    [3.0]
    """
    return _METHOD.build(Flow, landscape, {"gain": (gain, checks.positive)}, descends=True)
