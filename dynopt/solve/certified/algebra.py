"""Exact rewritings of a formula that show its structure or tighten its enclosures."""

from collections.abc import Collection, Sequence

import numpy as np

from dynopt.formula import graph
from dynopt.formula.graph import MINUS_ONE, ONE, ZERO, Node

Term = tuple[Node, Node]  # a constant coefficient and what it multiplies
_MOST_TERMS = 1_000_000


def linear_terms(formula: Node, whole: Collection[Node] = ()) -> list[Term]:
    """The formula as a sum of terms, with constant factors carried into the sums that they multiply.

    The nodes in `whole` are not taken apart.
    """
    terms: list[Term] = []
    stack = [(ONE, formula)]
    while stack:
        factor, node = stack.pop()
        constant = [arg.number is not None and 0 < abs(arg.number) < np.inf for arg in node.args]
        if (
            node.number is not None
            or node in whole
            or len(terms) > _MOST_TERMS
            or not 1e-250 < abs(factor.number or 0) < 1e250
        ):
            terms.append((factor, node))
        elif node.op == "add":
            stack += [(factor, arg) for arg in reversed(node.args)]
        elif node.op == "neg":
            stack.append((-factor, node.args[0]))
        elif node.op == "mul" and any(constant):
            stack.append((factor * node.args[constant[1]], node.args[constant[0]]))
        elif node.op == "div" and constant[1]:
            stack.append((factor / node.args[1], node.args[0]))
        else:
            terms.append((factor, node))
    return terms


def tightened(formulas: Sequence[Node]) -> tuple[Node, ...]:
    """Rewrite u log(u), u^u and sums of poles in u, whose enclosures stay loose however near u is to 0."""
    return graph.rewrite(formulas, _tightened)


def _tightened(node: Node, args: tuple[Node, ...]) -> Node:
    if node.op == "add":
        return _poles_gathered(graph.make("add", args))
    if node.op == "mul":
        for other, logarithm in (args, args[::-1]):
            if logarithm.op == "log" and (factor := _cofactor(other, logarithm.args[0])):
                return graph.make("mul", (factor, _times_log(logarithm.args[0])))
    if node.op == "pow" and args[0] is args[1] and node.number is None:
        rest = graph.call("min", args[0], ZERO)
        return graph.select(args[0], graph.call("exp", _times_log(args[0])), graph.make("pow", (rest, rest)))
    return node if args == node.args else graph.make(node.op, args, node.value)


def _cofactor(product: Node, u: Node) -> Node | None:
    if u.number is not None:
        return None
    if product.op == "mul" and u in product.args:
        return product.args[product.args[0] is u]
    return ONE if product is u else MINUS_ONE if product is -u else None


def _times_log(u: Node) -> Node:
    return graph.make("xlogx", (u,))


def _poles_gathered(total: Node) -> Node:
    """u⁻¹² - 2u⁻⁶ as u⁻¹²·(1 - 2u⁶), in which no infinity is taken from another."""
    if sum(arg.number is None for arg in total.args) < 2:
        return total
    poles: dict[Node, list[tuple[int, Node]]] = {}
    terms = []
    for factor, term in linear_terms(total):
        if term.op == "div" and term.args[0].number is not None:
            order, base = (
                (term.args[1].value, term.args[1].args[0]) if term.args[1].op == "powi" else (1, term.args[1])
            )
            factor *= term.args[0]
        elif term.op == "powi" and term.value < 0:
            order, base = -term.value, term.args[0]
        else:
            terms.append(factor * term)
            continue
        poles.setdefault(base, []).append((order, factor))
    if all(len(found) == 1 for found in poles.values()):
        return total
    for base, found in poles.items():
        highest = max(order for order, _ in found)
        rest = graph.add(factor * base ** (highest - order) for order, factor in found)
        terms.append(graph.make("div", (rest, base**highest)))
    return graph.add(terms)
