"""Rewrite a graph in the operations that numeric code runs: those of fixed arity that have an array form."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.graph import Node
from dynopt.formula.table import OPERATIONS, with_order

_LONGEST_SERIAL_SUM = 6  # a longer one is added pairwise, which rounds less and keeps the graph shallow


def lower(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """For code that runs on numbers, so any arrays are written out."""
    return lower_elementwise(written_out(outputs))


def lower_elementwise(outputs: Sequence[Node]) -> tuple[Node, ...]:
    new: dict[Node, Node] = {}
    for node in graph.walk(outputs, into_variables=False):
        args = node.args if node.is_variable else tuple(map(new.__getitem__, node.args))
        if args and (lowering := OPERATIONS[node.op].lowering):
            lowered = lowering(*args) if node.value is None else lowering(*args, node.value)
            new[node] = graph.broadcast(lowered, node.shape) if node.shape else lowered
        else:
            new[node] = node if args == node.args else graph.make(node.op, args, node.value)
    return tuple(new[output] for output in outputs)


def for_intervals(outputs: Sequence[Node]) -> tuple[Node, ...]:
    """Only what changes no meaning: sums become `add` and `sub` of two, and definitions are put in."""
    return elementwise_for_intervals(written_out(outputs))


def elementwise_for_intervals(outputs: Sequence[Node]) -> tuple[Node, ...]:
    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "add":
            return binary_sum(*args)
        definition = OPERATIONS[node.op].definition if args else None
        return definition(*with_order(args, node.value)) if definition else graph.with_arguments(node, args)

    return graph.rewrite(outputs, rule)


def binary_sum(*terms: Node) -> Node:
    if len(terms) > _LONGEST_SERIAL_SUM:
        return graph.balanced(_sum_of_two, terms)
    total = terms[0]
    for term in terms[1:]:
        total = _sum_of_two(total, term)
    return total


def _sum_of_two(left: Node, right: Node) -> Node:
    if right.op == "neg":
        return graph.make("sub", (left, right.args[0]))
    if left.op == "neg":
        return graph.make("sub", (right, left.args[0]))
    return graph.make("add", (left, right))


class Expansion:
    """A record's `lowering` from any formula, which is built and lowered once for each order."""

    def __init__(self, formula: Callable[..., Node], arity: int = 1) -> None:
        self._formula = formula
        self._inputs = graph.symbols(f"argument {place}" for place in range(arity))
        self._steps = cache(self._lowered_steps)

    def _lowered_steps(self, order: int | None = None) -> list[Node]:
        return graph.walk(lower([self._formula(*with_order(self._inputs, order))]))

    def __call__(self, *given: object) -> Node:
        arity = len(self._inputs)
        steps = self._steps(*given[arity:])
        new = {name: arg for name, arg in zip(self._inputs, given, strict=False) if isinstance(arg, Node)}
        for node in steps:
            if node not in new:
                new[node] = graph.with_arguments(node, tuple(new[arg] for arg in node.args))
        return new[steps[-1]]

    def values(self, x: Array, order: int | None = None) -> Array:
        """A formula of one argument on an array, as numeric code computes it."""
        steps = self._steps(order)
        known: dict[Node, Array | float] = {self._inputs[0]: x}
        for node in steps:
            if node.number is not None:
                known[node] = node.number
            elif node.args and (function := OPERATIONS[node.op].array):
                known[node] = result = np.empty_like(x)
                function(*(known[arg] for arg in node.args), out=result)
        return np.asarray(known[steps[-1]])
