"""Langevin's equations: descent in a heat bath."""

import dataclasses

from dynopt.core import checks
from dynopt.engines.noise.equations import Noise
from dynopt.methods.method import method
from dynopt.problems.landscapes.base import LandscapeLike, as_landscape
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.noise.reading import with_white_noise

# Each defines the amplitude of the white noise that drives its last state.
_OVERDAMPED = method(
    "langevin",
    flow={"x": "-grad(x)/friction"},
    define={"amplitude": "sqrt(2*temperature/friction)"},
    params={"temperature": None, "friction": None},
)
_UNDERDAMPED = method(
    "langevin",
    flow={"x''": "-(friction*x' + grad(x))/mass"},
    define={"amplitude": "sqrt(2*temperature*friction)/mass", "damping": "friction/mass"},
    params={"temperature": None, "mass": None, "friction": None},
)


@declared()
def langevin(
    landscape: LandscapeLike,
    temperature: Coefficient,
    mass: Coefficient | None = None,
    friction: Coefficient = 1,
) -> Flow:
    """mass·u″ + friction·u′ + ∇F(u) = √(2·friction·T)·Ẇ, with independent white noise in each coordinate.

    The stationary density of the positions is proportional to exp(−F/T).

    Args:
        landscape: the function F: a formula, a Problem or a landscape.
        temperature: T, as a number, the name of a parameter, or a schedule in t. At 0 there is no noise.
        mass: likewise. None leaves its term out, for the overdamped flow.
        friction: likewise.

    Returns:
        The flow. With a mass it has a velocity v_x for each variable x.

    >>> import dynopt as dy
    >>> ends = dy.ensemble(dy.langevin("2*x^2", temperature=0.8), [0] * 10_000, until=5, seed=0)
    >>> ends["x"].var().round(1).item()
    0.2
    """
    values = {"temperature": (temperature, checks.nonnegative), "friction": (friction, checks.positive)}
    if mass is None:
        flow = _OVERDAMPED.build(Flow, landscape, values, descends=True)
    else:
        flow = _UNDERDAMPED.build(Flow, landscape, values | {"mass": (mass, checks.positive)}, descends=True)
    defined = flow.recipe.defined if flow.recipe else {}
    amplitude, damping = defined["amplitude"], defined.get("damping")
    quiet = 0 if mass is None else flow.size // 2
    terms = [{} if row < quiet else {f"of {name}": amplitude} for row, name in enumerate(flow.state_names)]
    noise = with_white_noise(flow.noise or Noise(flow.core.outputs, ()), terms)
    is_thermal = not (flow.noise or as_landscape(landscape).maximized)
    return flow.replaced(noise=dataclasses.replace(noise, thermal=is_thermal, damping=damping))
