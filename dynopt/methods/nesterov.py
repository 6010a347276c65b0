"""Nesterov's accelerated gradient method."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method(
    "nesterov",
    map={"x": "x + v'", "v": "beta*v - step*grad(x + beta*v)"},
    params={"step": None, "beta": None},
)


@declared(step=stable_step, beta=0.8)
def nesterov(landscape: LandscapeLike, step: Coefficient, beta: Coefficient | None = None) -> Map:
    """v ← beta·v − step·∇F(u + beta·v), then u ← u + v.

    On curvatures from μ to L, the step 1/L and beta = (√L − √μ)/(√L + √μ) give the spectral radius
    1 − √(μ/L).

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".
        beta: likewise. By default (t − 1)/(t + 2), the schedule for any convex function.

    Returns:
        The map, with a velocity v_x for each variable x.

    >>> import dynopt as dy
    >>> system = dy.nesterov("x^2/2 + 50*y^2", step=0.01, beta=9 / 11)
    >>> round(dy.stability(system, at=[0, 0]).spectral_radius, 4)
    0.9
    """
    if beta is None:
        beta = "(t - 1)/(t + 2)"
    return _METHOD.build(
        Map, landscape, {"step": (step, checks.positive), "beta": (beta, checks.nonnegative)}
    )
