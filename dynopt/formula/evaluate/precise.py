"""Evaluation in hundreds of digits, which finds the limit at a point where a formula is 0/0."""

import math
import random
from collections.abc import Sequence
from typing import Any

from dynopt.formula import graph
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.graph import Node
from dynopt.formula.table import OPERATIONS, with_order

_DIGITS = 400  # enough for a zero of the sixth order at the smaller distance
_DISTANCES = (1e-40, -1e-40, 1e-50, -1e-50)
_DIRECTIONS = 3
_AGREEMENT = 1e-17  # values that differ by less are the same double
_LARGEST_ARGUMENT = 1e300  # mpmath would spend minutes on the sine or exponential of far larger numbers


def limit_at(formula: Node, inputs: Sequence[Node], values: Sequence[float], moving: int) -> float:
    """The limit of a formula as its first `moving` inputs approach `values`, or NaN where it has none.

    The limit is taken numerically in 400 digits, from both sides of several directions and at two
    distances. Directions in which the formula is undefined do not count, as for x*log(x) at 0.
    """
    import mpmath

    context = mpmath.mp.clone()
    context.dps = _DIGITS
    order, rng, found = graph.walk(written_out([formula])), random.Random(0), []
    for attempt in range(_DIRECTIONS):
        # The first direction is positive in every input, which is where most domains lie.
        direction = [rng.uniform(0.5, 1) * (rng.choice((-1, 1)) if attempt else 1) for _ in range(moving)]
        for distance in _DISTANCES:
            point = [context.mpf(value) for value in values]
            for index, component in enumerate(direction):
                point[index] += context.mpf(distance) * component
            value = precise_value(context, order, dict(zip(inputs, point, strict=True)))
            if value is not None:
                found.append(value)
                if max(found) - min(found) > _AGREEMENT * max(1, abs(value)):
                    return math.nan
        if not found:
            return math.nan
    nearest = float(min(found, key=abs))
    return 0.0 if abs(nearest) <= max(found) - min(found) else nearest


def precise_value(context: Any, order: list[Node], known: dict[Node, Any]) -> Any:
    """The value in mpmath of the last node of a walk, or None where it is undefined."""
    for node in order:
        if node not in known:
            value = _applied(context, node, [known[arg] for arg in node.args])
            known[node] = value if isinstance(value, context.mpf) and context.isfinite(value) else None
    return known[order[-1]]


def _applied(context: Any, node: Node, args: list[Any]) -> Any:
    if not args:
        return context.mpf(node.value)  # the double nearest to pi, so that sin(pi*x) agrees with numeric code
    needed = args[:1] if node.op == "select" else args
    if any(arg is None or abs(arg) > _LARGEST_ARGUMENT for arg in needed):
        return None
    try:
        return OPERATIONS[node.op].in_mpmath(context, *with_order(args, node.value))
    except (ZeroDivisionError, OverflowError):
        return None
