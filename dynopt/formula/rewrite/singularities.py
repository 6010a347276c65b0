"""Removable singularities: sin(u)/u becomes one smooth function, and other 0/0 points get their limit."""

from collections import Counter

from dynopt.formula import graph
from dynopt.formula.evaluate.precise import limit_at as limit_at
from dynopt.formula.graph import MINUS_ONE, Node

_LARGEST_POWER = 16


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
