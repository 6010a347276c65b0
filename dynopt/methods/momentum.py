"""Polyak's momentum: the heavy ball in discrete time."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared, stable_step
from dynopt.systems.dynamics.map import Map

_METHOD = method(
    "momentum", map={"x": "x + v'", "v": "beta*v - step*grad(x)"}, params={"step": None, "beta": None}
)


@declared(step=stable_step, beta=0.8)
def momentum(landscape: LandscapeLike, step: Coefficient, beta: Coefficient) -> Map:
    """v ← beta·v − step·∇F(u), then u ← u + v.

    On curvatures from μ to L the best spectral radius is ρ = (√L − √μ)/(√L + √μ), at the step
    4/(√L + √μ)² and beta = ρ².

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        step: a number, the name of a parameter, or a schedule such as "0.1/sqrt(t + 1)".
        beta: the share of the last move that is kept, likewise.

    Returns:
        The map, with a velocity v_x for each variable x.

    >>> import dynopt as dy
    >>> dy.simulate(dy.momentum("x^2", step=0.25, beta=0.5), [8], until=2).x.tolist()
    [0.0]
    """
    return _METHOD.build(
        Map, landscape, {"step": (step, checks.positive), "beta": (beta, checks.nonnegative)}
    )
