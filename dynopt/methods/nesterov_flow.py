"""The limit of Nesterov's method for small steps, after Su, Boyd and Candès."""

from typing import Any

from dynopt.formula import graph
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.base import velocities
from dynopt.systems.dynamics.flow import Flow


@declared()
def nesterov_flow(landscape: Any, damping: Any = 3) -> Flow:
    """u″ + (damping/t)·u′ + ∇F(u) = 0, from rest at t = 0.

    For convex F and the damping 3, F(u(t)) − F* ≤ 2|u(0) − u*|²/t².
    """
    landscape = as_landscape(landscape)
    coefficients = landscape.coefficients()
    r = coefficients.scalar("damping", damping)
    t = graph.symbol(coefficients.new_variable("t"))
    v = velocities(landscape, coefficients)
    # At t = 0, v/t has the limit u″.
    accelerations = [
        graph.select(t, -(r / t * speed + slope), -slope / (1 + r))
        for speed, slope in zip(v, landscape.slopes, strict=True)
    ]
    return Flow.descending(
        "nesterov_flow", landscape, coefficients, [*v, *accelerations], time=t, velocities=v
    )
