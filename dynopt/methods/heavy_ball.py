"""Polyak's heavy ball; on a symmetric landscape, the two heavy balls of Korsun and Zhikharev."""

from dynopt.core import checks
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared, light_friction
from dynopt.systems.dynamics.flow import Flow

_METHOD = method(
    "heavy_ball", flow={"x''": "-(friction*x' + grad(x))/mass"}, params={"mass": None, "friction": None}
)


@declared(mass=1.0, friction=light_friction)
def heavy_ball(landscape: LandscapeLike, mass: Coefficient, friction: Coefficient) -> Flow:
    """mass·u″ + friction·u′ + ∇F(u) = 0. A Hessian eigenvalue h gives the roots of mλ² + νλ + h = 0.

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        mass: m, as a number, the name of a parameter, or a schedule in t.
        friction: ν, likewise.

    Returns:
        The flow, with a velocity v_x for each variable x.

    >>> import dynopt as dy
    >>> dy.stability(dy.heavy_ball("x^2", mass=1, friction=2), at=[0]).kind
    'stable focus'
    """
    return _METHOD.build(
        Flow,
        landscape,
        {"mass": (mass, checks.positive), "friction": (friction, checks.nonnegative)},
        descends=True,
    )
