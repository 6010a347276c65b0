"""All the terms of a long sum or product at once, for the readers of text and of SymPy.

An index is then the vector of the values that it takes, and so is whatever depends on it. That axis comes
last, so a row for each term has the shape `(length, terms)` and broadcasts against a number for each term.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core import limits
from dynopt.core.errors import FormulaError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.array_program import constant_values
from dynopt.formula.graph import Node
from dynopt.formula.parse.scope import Definition
from dynopt.formula.table import ARRAY_OPERATIONS

Integers = NDArray[np.int64]

# From this many terms on, a sum is kept whole. A shorter one is written out in a fraction of a second.
LONG_SUM = 500
# Short sums within each other need so many times as many, since they have few variables and compile well.
_NESTED = 10


class IrregularError(FormulaError):
    """The terms are not one array. Written out, they are either read after all or get their own message."""

    def __init__(self) -> None:
        super().__init__("The terms of this sum are not one array.")


def is_long(outermost: int, in_all: int) -> bool:
    """Whether a sum with so many terms, and so many with those of its inner sums, is kept whole."""
    return outermost >= LONG_SUM or in_all >= _NESTED * LONG_SUM


@dataclass(frozen=True)
class Terms:
    """The terms of some sums within each other, in one row. With no sum at all there is a single term.

    Attributes:
        owners: for each term, the term of the enclosing sum that holds it.
        indices: the value of each index in each term.
    """

    owners: Integers = field(default_factory=lambda: np.zeros(1, dtype=np.int64))
    indices: Mapping[Any, Integers] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int]:
        return (len(self.owners),)

    def inner(self, index: object, first: Node, last: Node) -> "Terms":
        """The terms of a sum that each of these terms holds, with limits of its own."""
        firsts = self.whole_numbers(first)
        lengths = self.whole_numbers(last) - firsts + 1
        if lengths.min() < 0 or not lengths.any():  # text and SymPy differ on limits that run backward
            raise IrregularError
        limits.enforce("Terms of a sum", lengths.sum(dtype=float), limits.OPERATIONS)
        owners = np.repeat(np.arange(len(lengths)), lengths)
        values = np.arange(len(owners)) + (firsts + lengths - np.cumsum(lengths))[owners]
        return Terms(owners, {name: own[owners] for name, own in self.indices.items()} | {index: values})

    def whole_numbers(self, node: Node) -> Integers:
        """The value of an index or a limit in each term."""
        if node.shape not in ((), self.shape) or graph.free_names([node]):
            raise IrregularError
        values = constant_values([graph.broadcast(node, self.shape)])
        if not (np.abs(values) < 2**53).all() or (values != np.floor(values)).any():
            raise IrregularError
        return values.astype(np.int64)

    def sums(self, inner: "Terms", values: Node) -> Node:
        """For each of these terms, the sum of the `values` of its `inner` terms."""
        values = inner.checked(values)
        if not self.indices:
            return nodes.reduce("total", values)
        return nodes.moved(values, np.arange(*inner.shape), inner.owners, *self.shape)

    def checked(self, values: Node) -> Node:
        """A number for each term. Written out, a power of an index is a polynomial, and 1/0 is refused."""
        if values.shape not in ((), self.shape):
            raise IrregularError
        constant: dict[Node, None] = {}
        for node in graph.walk([values], into_variables=False):
            if node.shape and all(arg in constant or arg.number is not None for arg in node.args):
                constant[node] = None
            elif node.op == "pow" and node.args[1] in constant:
                raise IrregularError
        derived = [node for node in constant if node.args and not nodes.is_sparse(node)]
        if derived and not np.isfinite(constant_values(derived)).all():
            raise IrregularError
        return graph.broadcast(values, self.shape)


def variables_at(places: Sequence[Integers], variable: Callable[[list[int]], Node]) -> Node:
    """x[i, j] in each term, where `variable` gives it for one pair of indices."""
    table = np.column_stack(places)
    spans = np.ptp(table, axis=0) + 1
    if math.prod(spans.tolist()) >= 2**63:
        raise IrregularError
    keys = np.ravel_multi_index(tuple((table - table.min(axis=0)).T), tuple(spans))
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    limits.enforce("Variables", len(firsts), limits.VARIABLES)
    distinct = list(map(variable, table[firsts].tolist()))
    if any(node.shape for node in distinct):
        raise IrregularError
    return nodes.taken(nodes.stack(distinct), which)


def parts_at(array: Node, places: Sequence[Integers]) -> Node:
    """The entry, or else the row, of an array that each term picks. The `places` count from 0."""
    picked, rest = array.shape[: len(places)], array.shape[len(places) :]
    if len(picked) < len(places) or (rest and nodes.is_sparse(array)):
        raise IrregularError
    if any(place.min() < 0 or place.max() >= length for place, length in zip(places, picked, strict=True)):
        raise IrregularError
    width = math.prod(rest)
    limits.enforce("Entries of the terms of a sum", width * len(places[0]), limits.DERIVATIVE_ENTRIES)
    flat = np.ravel_multi_index(tuple(places), picked) * width + np.arange(width)[:, None]
    return nodes.reshape(nodes.taken(array, flat.ravel()), (*rest, len(places[0])))


def applied_to_each(definition: Definition | None, args: Sequence[Node], names: set[str]) -> Node:
    """A function of numbers, in each term. It adds the function's free names to `names`."""
    if definition is None or definition.formula.shape or len(args) != len(definition.arguments):
        raise IrregularError
    above = graph.dependents([definition.formula], definition.arguments)
    if any(node.shape or node.op in ARRAY_OPERATIONS for node in above) or any(a.shape[1:] for a in args):
        raise IrregularError
    names.update(definition.names)
    values = dict(zip(definition.arguments, args, strict=True))
    return graph.substitute([definition.formula], values, keep_domain=True)[0]
