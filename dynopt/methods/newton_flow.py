"""Newton's method in continuous time."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow

_METHOD = method("newton_flow", flow={"x": "-gain*solve(hess(x), grad(x))"}, params={"gain": None})


@declared()
def newton_flow(landscape: LandscapeLike, gain: Coefficient = 1) -> Flow:
    """u′ = −gain·H⁻¹∇F(u), along which the gradient decays exactly as exp(−gain·t).

    Every regular stationary point attracts it, a maximum too. It ends where the Hessian H is singular.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        gain: a number, the name of a parameter, or a schedule in t.

    Returns:
        The flow, whose states are the landscape's variables.

    >>> import dynopt as dy
    >>> dy.newton_flow("exp(x)").rhs
    Matrix([[-gain]])
    """
    return _METHOD.build(Flow, landscape, {"gain": (gain, checks.positive)}, descends=True)
