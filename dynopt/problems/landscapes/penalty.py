"""Constraints folded into the objective, as exterior penalties or as barriers."""

import dataclasses

from dynopt.core import checks, limits
from dynopt.formula import graph
from dynopt.formula.graph import Node, call
from dynopt.formula.parse.reading import Constraint
from dynopt.problems.landscapes.base import Landscape, LandscapeLike, as_landscape
from dynopt.problems.landscapes.coefficients import Coefficient


def penalize(
    problem: LandscapeLike,
    weight: Coefficient,
    power: float = 2,
    barrier: Coefficient | None = None,
    *,
    barrier_kind: str = "inverse",
) -> Landscape:
    """f + weight·(Σ max(g, 0)ᵖ + Σ|h|ᵖ), for inequalities g ≤ 0, the bounds among them, and equalities h = 0.

    Args:
        problem: the objective, with its constraints and bounds.
        weight: that of the exterior penalty.
        power: the exponent p.
        barrier: with it, the inequalities add barrier·Σ(−1/g) instead, and the landscape has a value only
            strictly inside them.
        barrier_kind: "inverse", or "log" for barrier·Σ(−ln(−g)).

    Returns:
        The landscape, over the same variables.

    >>> import dynopt as dy
    >>> dy.penalize(dy.Problem("x", constraints="x >= 1"), weight=10).value([0])
    10.0
    """
    inner = as_landscape(problem)
    power = checks.positive("power", power)
    limits.enforce("power", power, limits.EXPONENT)
    kind = checks.choice("barrier_kind", barrier_kind, ("inverse", "log", "logarithmic"))
    constraints = inner.constraints_on_each_point()
    walls = [] if barrier is None else [c for c in constraints if not c.equality]
    penalties = [_penalty(c, power) for c in constraints if barrier is None or c.equality]

    coefficients = inner.coefficients()
    formula = inner.formula + coefficients.scalar("weight", weight, checks.nonnegative) * graph.add(penalties)
    if barrier is not None:
        heights = graph.add(_barrier(-wall.formula, kind) for wall in walls)
        formula += coefficients.scalar("barrier", barrier) * heights
    return dataclasses.replace(
        inner,
        name="penalize",
        formula=formula,
        params=coefficients.params,
        barriers=(*inner.barriers, *walls),
        sample=inner.sample and penalize(inner.sample, weight, power, barrier, barrier_kind=barrier_kind),
    )


def _penalty(constraint: Constraint, power: float) -> Node:
    level = constraint.formula
    if power < 1:  # the slope is infinite at 0, and must not reach the feasible side
        excess = call("abs", level) if constraint.equality else level
        return graph.select(excess, excess**power, graph.ZERO)
    if constraint.equality:
        return (level if power % 2 == 0 else call("abs", level)) ** power
    return call("max", level, graph.ZERO) ** power


def _barrier(margin: Node, kind: str) -> Node:
    return graph.guard(margin, 1 / margin if kind == "inverse" else -call("log", margin))
