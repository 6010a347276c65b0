"""Adam: algorithm 1 of Kingma and Ba, "Adam: a method for stochastic optimization"."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient, decay_rate
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method(
    "adam",
    map={
        "x": "x - step*m_hat/(sqrt(v_hat) + eps)",
        "m": "beta1*m + (1 - beta1)*grad(x)",
        "v": "beta2*v + (1 - beta2)*grad(x)^2",
    },
    define={"m_hat": "m'/(1 - beta1^(t + 1))", "v_hat": "v'/(1 - beta2^(t + 1))"},
    params={"step": None, "beta1": None, "beta2": None, "eps": None},
)


# With eps = 1 the method is never bolder than plain descent, so that a run of minimize can come to rest.
@declared(step=stable_step, eps=1.0)
def adam(
    landscape: LandscapeLike,
    step: Coefficient,
    beta1: Coefficient = 0.9,
    beta2: Coefficient = 0.999,
    eps: Coefficient = 1e-8,
) -> Map:
    """u ← u − step·m̂/(√v̂ + eps), with running means m of ∇F and v of its square, corrected for their start.

    At a minimum v vanishes, and the method is momentum with the step step·(1 − beta1)/eps. So with a small
    eps the minimum is unstable, and a run that comes very near is thrown off again.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".
        beta1: the share of the past that m keeps.
        beta2: the share of the past that v keeps.
        eps: what keeps the divisor from zero.

    Returns:
        The map, with the states m_x and v_x for each variable x.

    >>> import dynopt as dy
    >>> dy.simulate(dy.adam("x^2", step=0.1), [1], until=1).x.round(6).tolist()
    [0.9]
    """
    return _METHOD.build(
        Map,
        landscape,
        {
            "step": (step, checks.positive),
            "beta1": (beta1, decay_rate),
            "beta2": (beta2, decay_rate),
            "eps": (eps, checks.nonnegative),
        },
    )
