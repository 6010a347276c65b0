"""The double penalty: one penalty for the constraints, and another for the distance between two points."""

import dataclasses
from typing import Any

from dynopt.core import checks
from dynopt.formula import graph
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.coupling import symmetric
from dynopt.problems.landscapes.penalty import penalize


def double_penalty(
    problem: Any,
    weight: Any,
    barrier: Any = None,
    q: Any = 1,
    form: str = "value",
    *,
    power: float = 2,
    barrier_kind: str = "inverse",
) -> Landscape:
    """Φ(a, b) = ½[(a − b)ᵀQ(a − b) + P(a) + P(b)], where P is `penalize(problem, weight, power, barrier)`.

    With `form="gradient"`, |∇P|² stands in place of P. Maxima and saddles of P then minimise Φ too, so a
    run and its `stability` say which kind of point they reached.
    """
    form = checks.choice("form", form, ("value", "gradient"))
    inner = penalize(problem, weight, power, barrier, barrier_kind=barrier_kind)
    if form == "gradient":
        steepness = graph.add(slope**2 for slope in inner.slopes)
        inner = dataclasses.replace(inner, formula=steepness, descends_slope=inner)
    return dataclasses.replace(symmetric(inner, q), name="double_penalty")
