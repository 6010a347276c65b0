"""Steepest descent with a given step."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method("gradient_descent", map={"x": "x - step*grad(x)"}, params={"step": None})


@declared(step=stable_step)
def gradient_descent(landscape: LandscapeLike, step: Coefficient) -> Map:
    """u ← u − step·∇F(u). A minimum whose largest curvature is L is stable for steps under 2/L.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".

    Returns:
        The map, whose states are the landscape's variables.

    >>> import dynopt as dy
    >>> dy.simulate(dy.gradient_descent("x^2", step=0.25), [8], until=3).x.tolist()
    [1.0]
    """
    return _METHOD.build(Map, landscape, {"step": (step, checks.positive)})
