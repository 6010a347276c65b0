"""The double penalty: one penalty for the constraints, and another for the distance between two points."""

import dataclasses

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.problems.landscapes.base import Landscape, LandscapeLike
from dynopt.problems.landscapes.coefficients import Coefficient, Weights
from dynopt.problems.landscapes.coupling import symmetric
from dynopt.problems.landscapes.penalty import penalize


def double_penalty(
    problem: LandscapeLike,
    weight: Coefficient,
    barrier: Coefficient | None = None,
    q: Weights = 1,
    form: str = "value",
    *,
    power: float = 2,
    barrier_kind: str = "inverse",
) -> Landscape:
    """Φ(a, b) = ½[(a − b)ᵀQ(a − b) + P(a) + P(b)], where P is `penalize(problem, weight, power, barrier)`.

    Args:
        problem: the objective, with its constraints and bounds.
        weight: that of the exterior penalty.
        barrier: the weight of a barrier on the inequalities, if they are to have one.
        q: the spring Q: a number, a diagonal or a positive definite matrix.
        form: "value", or "gradient" for |∇P|² in place of P. Maxima and saddles of P then minimise Φ too, so
            a run and its `stability` say which kind of point they reached.
        power: that of the exterior penalty.
        barrier_kind: "inverse" or "log".

    Returns:
        The landscape over two points.

    >>> import dynopt as dy
    >>> problem = dy.Problem("x^2", constraints="x == 1")
    >>> run = dy.simulate(dy.gradient_flow(dy.double_penalty(problem, weight=9)), [0, 2])
    >>> run.x.round(4).tolist()
    [0.9]
    """
    form = checks.choice("form", form, ("value", "gradient"))
    inner = penalize(problem, weight, power, barrier, barrier_kind=barrier_kind)
    if form == "gradient":
        if inner.sample:
            raise InputError('form="gradient" takes no sampled landscape: the square of a sample is biased.')
        if inner.formula.holds_arrays:
            steepness = nodes.matmul(inner.slope_vector, inner.slope_vector)
        else:
            steepness = graph.add(slope**2 for slope in inner.slopes)
        inner = dataclasses.replace(inner, formula=steepness, descends_slope=inner, maximized=(), payoff=None)
    return dataclasses.replace(symmetric(inner, q), name="double_penalty")
