"""The primal-dual flow of the augmented Lagrangian."""

import dataclasses
from typing import Any

from dynopt.formula import graph
from dynopt.problems.landscapes.base import as_landscape
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow


@declared(keeps_constraints=True)
def saddle_flow(problem: Any, weight: Any = 10, gain: Any = 1) -> Flow:
    """x descends the augmented Lagrangian while the multipliers climb it.

    With λ⁺ = λ + 2·weight·h for an equality, and max(0, λ + 2·weight·g) for an inequality or bound,
    x′ = −gain·(∇f + Σ λ⁺∇g) and λ′ = gain·(λ⁺ − λ). The equilibria are exactly the KKT points, whatever
    the weight. A strict regular minimum is stable once the weight is large enough.
    """
    landscape = as_landscape(problem)
    constraints = landscape.on_each_point(
        [*landscape.problem.constraints, *landscape.problem.bound_constraints]
    )
    coefficients = landscape.coefficients()
    w, k = coefficients.scalar("weight", weight), coefficients.scalar("gain", gain)
    multipliers = graph.symbols(
        [coefficients.new_variable(f"lambda{i + 1}") for i in range(len(constraints))]
    )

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
    return Flow.descending("saddle_flow", landscape, coefficients, rates, multipliers=multipliers)
