"""The primal-dual flow of the augmented Lagrangian."""

import dataclasses

from dynopt.formula import graph
from dynopt.problems.landscapes.base import LandscapeLike, as_landscape
from dynopt.problems.landscapes.coefficients import Coefficient
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow


@declared(keeps_constraints=True)
def saddle_flow(problem: LandscapeLike, weight: Coefficient = 10, gain: Coefficient = 1) -> Flow:
    """x descends the augmented Lagrangian while the multipliers climb it.

    With λ⁺ = λ + 2·weight·h for an equality, and max(0, λ + 2·weight·g) for an inequality or bound,
    x′ = −gain·(∇f + Σ λ⁺∇g) and λ′ = gain·(λ⁺ − λ). The equilibria are exactly the KKT points, whatever
    the weight. A strict regular minimum is stable once the weight is large enough.

    Args:
        problem: the objective, with its constraints and bounds.
        weight: that of the squares in the Lagrangian: a number, the name of a parameter, or a schedule in t.
        gain: the speed of the whole flow, likewise.

    Returns:
        The flow, with the multipliers lambda1, lambda2, ... after the variables.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.saddle_flow(dy.Problem("x^2", constraints="x >= 1")), [0])
    >>> run.states[-1].round(4).tolist()
    [1.0, 2.0]
    """
    landscape = as_landscape(problem)
    constraints = landscape.constraints_on_each_point()
    coefficients = landscape.coefficients()
    w = coefficients.scheduled("weight", weight)
    k = coefficients.scheduled("gain", gain)
    multipliers = graph.symbols(coefficients.new_variable(f"lambda{i + 1}") for i in range(len(constraints)))

    terms, climbs = [landscape.formula], []
    for constraint, multiplier in zip(constraints, multipliers, strict=True):
        level = constraint.formula
        if constraint.equality:
            terms.append(multiplier * level + w * level**2)
            climbs.append(2 * w * level)
        else:
            estimate = graph.call("max", multiplier + 2 * w * level, graph.ZERO)
            terms.append(estimate**2 / (4 * w))
            climbs.append(estimate - multiplier)
    slopes = dataclasses.replace(landscape, formula=graph.add(terms)).slopes
    rates = [*(-k * slope for slope in slopes), *(k * climb for climb in climbs)]
    extras = "multipliers" if multipliers else None
    return Flow.descending("saddle_flow", landscape, coefficients, multipliers, rates, extras=extras)
