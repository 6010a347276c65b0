"""Rewrite a graph in the few operations that numeric code runs: of fixed arity, and with no powi or sinc."""

import math
from collections.abc import Sequence

from dynopt.formula import graph
from dynopt.formula.graph import ONE, Node, call, const, make, select

_LONGEST_CHAIN = 64
_SINC_TERMS = 14
_SINC_SERIES_RADIUS = 2.0


def lower(outputs: Sequence[Node]) -> tuple[Node, ...]:
    return graph.rewrite(outputs, _lowered)


def binary_sums(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """Only the part of lowering that changes no operation's meaning: sums become `add` and `sub` of two."""
    return graph.rewrite(outputs, lambda node, args: _sum(args) if node.op == "add" else _same(node, args))


def _same(node: Node, args: tuple[Node, ...]) -> Node:
    return node if args == node.args else make(node.op, args, node.value)


def _lowered(node: Node, args: tuple[Node, ...]) -> Node:
    if node.op == "add":
        return _sum(args)
    if node.op == "powi":
        return _whole_power(args[0], node.value)
    if node.op == "pow" and args[1].number is not None and 0 < abs(args[1].number) < _LONGEST_CHAIN:
        exponent = args[1].number
        if exponent % 1 == 0.5:
            root = graph.mul(_whole_power(args[0], int(abs(exponent))), call("sqrt", args[0]))
            return root if exponent > 0 else ONE / root
    if node.op == "sinc":
        return lower([_sinc(args[0], node.value)])[0]
    return _same(node, args)


def _sum(terms: Sequence[Node]) -> Node:
    def pair(left: Node, right: Node) -> Node:
        if right.op == "neg":
            return make("sub", (left, right.args[0]))
        return make("sub", (right, left.args[0])) if left.op == "neg" else make("add", (left, right))

    if len(terms) > 6:
        return graph.balanced(pair, terms)
    total = terms[0]
    for term in terms[1:]:
        total = pair(total, term)
    return total


def _whole_power(base: Node, exponent: int) -> Node:
    if abs(exponent) > _LONGEST_CHAIN:
        return make("pow", (base, const(exponent)))
    if exponent < 0:
        return ONE / _whole_power(base, -exponent)
    if exponent < 2:
        return base if exponent else ONE
    half = _whole_power(base, exponent // 2)
    square = make("mul", (half, half))
    return make("mul", (square, base)) if exponent % 2 else square


def _sinc(u: Node, order: int) -> Node:
    """The derivative of sin(u)/u of this order: its Taylor series near 0, where the closed form cancels."""
    series = graph.ZERO
    for degree in reversed(range(order % 2, 2 * _SINC_TERMS, 2)):
        sign = (-1) ** ((degree + order) // 2)
        series = series * u**2 + sign / (math.factorial(degree) * (degree + order + 1))
    closed = call("sin", u) / u
    for k in range(1, order + 1):
        wave = call("cos" if k % 2 else "sin", u)
        closed = ((wave if k % 4 < 2 else -wave) - k * closed) / u
    return select(call("abs", u) - _SINC_SERIES_RADIUS, closed, series * u if order % 2 else series)
