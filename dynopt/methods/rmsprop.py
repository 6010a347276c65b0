"""RMSProp, after Tieleman and Hinton."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient, decay_rate
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method(
    "rmsprop",
    map={"x": "x - step*grad(x)/(sqrt(s') + eps)", "s": "rho*s + (1 - rho)*grad(x)^2"},
    params={"step": None, "rho": None, "eps": None},
)


# With eps = 1 the method is never bolder than plain descent, so that a run of minimize can come to rest.
@declared(step=stable_step, eps=1.0)
def rmsprop(
    landscape: LandscapeLike, step: Coefficient, rho: Coefficient = 0.99, eps: Coefficient = 1e-8
) -> Map:
    """s ← rho·s + (1 − rho)·∇F(u)², then u ← u − step·∇F(u)/(√s + eps), in each coordinate.

    At a minimum s vanishes, and the method is gradient descent with the step step/eps. So with a small eps
    it hovers about the minimum, unless its step shrinks.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".
        rho: the share of the past that the mean square keeps.
        eps: what keeps the divisor from zero.

    Returns:
        The map, with a mean square s_x for each variable x.

    >>> import dynopt as dy
    >>> dy.simulate(dy.rmsprop("x^2", step=0.01), [1], until=1).x.round(6).tolist()
    [0.9]
    """
    return _METHOD.build(
        Map,
        landscape,
        {"step": (step, checks.positive), "rho": (rho, decay_rate), "eps": (eps, checks.nonnegative)},
    )
