"""The limit of Nesterov's method for small steps, after Su, Boyd and Candès."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow

_METHOD = method(
    "nesterov_flow",
    # At t = 0, x'/t has the limit x''.
    flow={"x''": "-(damping/t*x' + grad(x)) if t > 0 else -grad(x)/(1 + damping)"},
    params={"damping": None},
)


@declared()
def nesterov_flow(landscape: LandscapeLike, damping: Coefficient = 3) -> Flow:
    """u″ + (damping/t)·u′ + ∇F(u) = 0, from rest at t = 0.

    For convex F and the damping 3, F(u(t)) − F* ≤ 2|u(0) − u*|²/t².

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        damping: a number, the name of a parameter, or a schedule in t.

    Returns:
        The flow, with a velocity v_x for each variable x.

    >>> import dynopt as dy
    >>> dy.simulate(dy.nesterov_flow("x^2"), [1], until=10).fun < 2 / 10**2
    True
    """
    return _METHOD.build(Flow, landscape, {"damping": (damping, checks.positive)}, descends=True)
