"""Removable singularities: sin(u)/u becomes one smooth function, and other 0/0 points get their limit."""

import math
import random
from collections import Counter
from collections.abc import Sequence
from typing import Any

from dynopt.formula import graph
from dynopt.formula.graph import MINUS_ONE, Node

_LARGEST_POWER = 16
_DIGITS = 400


def with_sinc(formula: Node) -> Node:
    """Cancel each sin(u) against the factors of u in its denominator."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        node = graph.rebuild(node, args)
        return _cancelled(node) if node.op in ("div", "mul") else node

    ops = {node.op for node in graph.walk([formula])}
    return graph.rewrite([formula], rule)[0] if "sin" in ops and ops & {"div", "powi"} else formula


def _factors(node: Node) -> Counter[Node]:
    """The exponent of each factor in a product or quotient, to a bounded depth."""
    exponents: Counter[Node] = Counter()
    stack, budget = [(node, 1)], 64
    while stack:
        factor, exponent = stack.pop()
        budget -= 1
        if budget < 0 or factor.number is not None:
            exponents[factor] += exponent
        elif factor.op in ("mul", "div"):
            stack += [
                (factor.args[1], exponent if factor.op == "mul" else -exponent),
                (factor.args[0], exponent),
            ]
        elif factor.op == "powi" and abs(factor.value * exponent) <= _LARGEST_POWER:
            stack.append((factor.args[0], factor.value * exponent))
        elif factor.op == "neg":
            stack += [(MINUS_ONE, exponent), (factor.args[0], exponent)]
        else:
            exponents[factor] += exponent
    return exponents


def _cancelled(node: Node) -> Node:
    exponents, changed = _factors(node), False
    for sine in [factor for factor in exponents if factor.op == "sin" and factor.number is None]:
        inner = _factors(sine.args[0])
        if any(k < 0 and f.number is None for f, k in inner.items()):
            continue
        while exponents[sine] > 0 and any(exponents[f] < 0 < k for f, k in inner.items() if f.number is None):
            exponents.update(inner)
            exponents.update({sine: -1, graph.make("sinc", sine.args, 0): 1})
            changed = True
    if not changed:
        return node
    above = graph.product([factor**k for factor, k in exponents.items() if k > 0])
    return above / graph.product([factor**-k for factor, k in exponents.items() if k < 0])


def limit_at(formula: Node, inputs: Sequence[Node], values: Sequence[float], moving: int) -> float:
    """The limit of a formula as its first `moving` inputs approach `values`, or NaN where it has none.

    The limit is taken numerically in 400 digits, from both sides of several directions and at two
    distances. Directions in which the formula is undefined do not count, as for x*log(x) at 0.
    """
    import mpmath

    context = mpmath.mp.clone()
    context.dps = _DIGITS
    order, directions, found = graph.walk([formula]), random.Random(0), []
    for attempt in range(3):
        direction = [
            directions.uniform(0.5, 1) * (directions.choice((-1, 1)) if attempt else 1) for _ in range(moving)
        ]
        for distance in (1e-40, -1e-40, 1e-50, -1e-50):
            point = [context.mpf(value) for value in values]
            for index, component in enumerate(direction):
                point[index] += context.mpf(distance) * component
            value = _precise_value(context, order, dict(zip(inputs, point, strict=True)))
            if value is not None:
                found.append(value)
                if max(found) - min(found) > 1e-17 * max(1, abs(value)):
                    return math.nan
        if not found:
            return math.nan
    nearest = float(min(found, key=abs))
    return 0.0 if abs(nearest) <= max(found) - min(found) else nearest


def _precise_value(context: Any, order: list[Node], known: dict[Node, Any]) -> Any:
    """The value of the last node, or None where it is undefined."""
    for node in order:
        if node in known:
            continue
        args = [known[arg] for arg in node.args]
        if node.op == "select" and args[0] is not None:
            value = args[1] if args[0] > 0 else args[2]
        elif None in args or any(abs(arg) > 1e300 for arg in args):
            value = None
        else:
            try:
                value = _precise_operation(context, node, args)
            except (ZeroDivisionError, OverflowError):
                value = None
        known[node] = value if isinstance(value, context.mpf) and context.isfinite(value) else None
    return known[order[-1]]


def _precise_operation(context: Any, node: Node, args: list[Any]) -> Any:
    if node.op in ("const", "pi"):
        return context.mpf(node.value)  # the double nearest to pi, so that sin(pi*x) agrees with numeric code
    if node.op == "sinc":
        return context.diff(context.sinc, args[0], node.value)
    if node.op in ("pow", "powi"):
        return args[0] ** (args[1] if node.op == "pow" else node.value)
    if node.op in graph.ARITHMETIC:
        return graph.ARITHMETIC[node.op](*args)
    return getattr(context, "fabs" if node.op == "abs" else node.op)(*args)
