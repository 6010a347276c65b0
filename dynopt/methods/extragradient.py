"""Korpelevich's extragradient method."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import Situation, declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method("extragradient", map={"x": "x - step*grad(x - step*grad(x))"}, params={"step": None})


def _short_step(situation: Situation) -> float:
    """Past 1/L the method has fixed points that are not stationary, and L may grow along the run."""
    return stable_step(situation) / 4


@declared(step=_short_step)
def extragradient(landscape: LandscapeLike, step: Coefficient) -> Map:
    """u ← u − step·∇F(u − step·∇F(u)): the slope is taken one step ahead.

    An eigenvalue h of the Hessian gives the multiplier 1 − step·h + (step·h)². So it converges for steps
    under 1/L, also in games whose h are imaginary, where plain descent spirals outward.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".

    Returns:
        The map, whose states are the landscape's variables.

    >>> import dynopt as dy
    >>> system = dy.extragradient(dy.minimax("x*y", maximize=["y"]), step=0.5)
    >>> dy.simulate(system, [1, 1], until=1).x.tolist()
    [0.25, 1.25]
    """
    return _METHOD.build(Map, landscape, {"step": (step, checks.positive)})
