"""Read text whose names may be arrays, and keep a long indexed sum as one array of its terms."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.core.errors import FormulaError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.array_program import constant_values
from dynopt.formula.graph import Node
from dynopt.formula.parse.from_text import Indices, NotWholeError, TextReader, is_series
from dynopt.formula.parse.grammar import Tree
from dynopt.formula.parse.vocabulary import Condition
from dynopt.formula.shapes import Shape, ShapeError, common_shape, reduced_shape

# From this many terms on, a sum is kept whole. A shorter one is written out in a fraction of a second.
LONG_SUM = 500

_REDUCTIONS: dict[str, Callable[[Node, Shape | None], Node]] = {
    "total": partial(nodes.reduce, "total"),
    "mean": partial(nodes.reduce, "mean"),
    "logsumexp": partial(nodes.reduce, "logsumexp"),
    "norm": nodes.norm,
}


class SumReader(TextReader):
    """Keeps each long sum as an array, where all its terms have one form."""

    def long_sum(self, tree: Tree, indices: Indices) -> bool:
        if not (self.scope.keeps_sums and is_series(tree) and tree.value == "sum"):
            return False
        _, _, first, last = self.series(tree, indices)
        return last - first + 1 >= LONG_SUM

    def count_operations(self, tree: Tree, indices: Indices) -> int:
        if indices or not self.long_sum(tree, indices):
            return super().count_operations(tree, indices)
        body, index, first, last = self.series(tree, indices)
        if any(map(is_series, _subtrees(body))):
            return super().count_operations(tree, indices)
        limits.enforce("Terms of a sum", last - first + 1, limits.OPERATIONS)
        return last - first + self.count_operations(body, {index: first})

    def call(self, tree: Tree, indices: Indices) -> Node:
        if not indices and self.long_sum(tree, indices):
            body, index, first, last = self.series(tree, indices)
            with suppress(FormulaError):  # written out, the sum is either read after all or gets its message
                return _TermReader(self, index, np.arange(first, last + 1)).total(body)
            super().count_operations(tree, indices)
        return super().call(tree, indices)


def _subtrees(tree: Tree) -> list[Tree]:
    found = [tree]
    for each in found:
        found += each.children
    return found


class ArrayReader(SumReader):
    """Adds `@`, `.T`, indices and the reductions. A mistake in the shapes gets its position."""

    def value(self, tree: Tree, indices: Indices) -> Node:
        try:
            if tree.kind == "transpose":
                return nodes.transpose(self.value(tree.children[0], indices))
            if tree.kind == "apply" and tree.value == "@":
                return nodes.matmul(*(self.value(child, indices) for child in tree.children))
            return super().value(tree, indices)
        except ShapeError as error:
            if error.position is not None:
                raise
            raise ShapeError(error.cause, self.text, tree.offset) from None

    def combined(self, tree: Tree, args: list[Node]) -> Node:
        shape = self.common(tree.children, args)
        if tree.kind == "pow" and (whole := nodes.power_of_norm(*args)):
            return whole
        return graph.broadcast(super().combined(tree, args), shape)

    def common(self, trees: Sequence[Tree], args: Sequence[Node]) -> Shape:
        shape: Shape = ()
        for tree, arg in zip(trees, args, strict=True):
            try:
                shape = common_shape((shape, arg.shape))
            except ShapeError as error:
                raise ShapeError(error.cause, self.text, tree.offset) from None
        return shape

    def links(self, tree: Tree, indices: Indices) -> list[tuple[Node, str, Node]]:
        links = super().links(tree, indices)
        self.common(tree.children, [links[0][0], *(right for _, _, right in links)])
        return links

    def as_condition(self) -> Condition:
        condition = super().as_condition()
        if shape := condition(graph.ONE, graph.ZERO).shape:
            message = f"This compares arrays of the shape {shape}: make numbers of them with norm, dot or sum"
            raise self.error(message, self.tree)
        return condition

    def call(self, tree: Tree, indices: Indices) -> Node:
        if tree.value == "dot":
            if len(tree.children) != 2:
                raise self.error(f"dot takes 2, not {len(tree.children)} arguments", tree)
            left, right = (self.value(child, indices) for child in tree.children)
            return nodes.matmul(left, right) if left.shape and right.shape else left * right
        if tree.value in _REDUCTIONS:
            array = self.value(tree.children[0], indices)
            return _REDUCTIONS[tree.value](array, self.axes(tree, array.shape, indices))
        return super().call(tree, indices)

    def axes(self, tree: Tree, shape: Shape, indices: Indices) -> Shape | None:
        if len(tree.children) == 1:
            return None
        option = tree.children[1]
        is_axis = option.kind == "compare" and option.value == ["=="] and option.children[0].value == "axis"
        if len(tree.children) > 2 or not is_axis:
            hint = ". For the 1-norm write sum(abs(x))" if tree.value == "norm" else ""
            name = "sum" if tree.value == "total" else tree.value
            raise self.error(f"Write {name}(x), or {name}(x, axis=0){hint}", option)
        axis = self.whole_number(option.children[1], indices, "An axis")
        axes = (axis + len(shape) if -len(shape) <= axis < 0 else axis,)
        reduced_shape(shape, axes)
        return axes

    def array_named(self, name: str) -> Node | None:
        definition = self.scope.definitions.get(name)
        node = self.arguments.get(name) or (
            definition.formula if definition and not definition.arguments else None
        )
        return node if node and node.shape else None

    def indexed(self, tree: Tree, indices: Indices) -> Node:
        array = self.array_named(tree.value)
        if array is None and tree.value in self.arguments:
            raise ShapeError(f"{tree.value} is a number, and has no entries")
        if array is None:
            return super().indexed(tree, indices)
        places = [self.whole_number(child, indices, "An index") for child in tree.children]
        rest = array.shape[len(places) :]
        first = int(self.flat_index(tree, array.shape, places)) * math.prod(rest)
        part = nodes.stack([nodes.entry(array, first + k) for k in range(math.prod(rest))], rest)
        self.names |= graph.free_names([part])
        return part

    def flat_index(self, tree: Tree, shape: Shape, places: Sequence[Any]) -> Any:
        """Indices count from 1, as the names of the entries do."""
        if len(places) > len(shape):
            raise self.error(f"{tree.value} has the shape {shape}, and so no {len(places)} indices", tree)
        for place, length in zip(places, shape, strict=False):
            if np.min(place) < 1 or np.max(place) > length:
                message = f"An index of {tree.value} runs from 1 to {length}, and cannot be {place}"
                raise self.error(message, tree)
        return np.ravel_multi_index([place - 1 for place in places], shape[: len(places)])


class _TermReader(ArrayReader):
    """Reads all the terms of a sum at once: its index is the vector of the values that it takes."""

    def __init__(self, reader: TextReader, index: str, values: Any) -> None:
        vars(self).update(vars(reader))
        self.scope = copy.copy(reader.scope)
        self.scope.keeps_sums = False
        self.index, self.shape = index, values.shape
        self.index_values = nodes.data(values)

    def total(self, body: Tree) -> Node:
        terms = graph.broadcast(self.value(body, {}), self.shape)
        self.check_regular(terms)
        return nodes.reduce("total", terms)

    def check_regular(self, terms: Node) -> None:
        """Written out, a power whose exponent is the index is a polynomial, and 1/0 is refused."""
        order, constant = graph.walk([terms], into_variables=False), {self.index_values}
        for node in order:
            if node.shape and all(arg in constant or arg.number is not None for arg in node.args):
                constant.add(node)
            elif node.op == "pow" and node.args[1] in constant:
                raise FormulaError("The terms differ in form.")
        if not np.isfinite(constant_values(list(constant))).all():
            raise FormulaError("A term has no value.")

    def refuse(self, tree: Tree) -> FormulaError:
        return self.error("The terms of this sum are not one array", tree)

    def named(self, tree: Tree, indices: Indices) -> Node:
        if tree.value == self.index and tree.value not in indices:
            return self.index_values
        node = super().named(tree, indices | {self.index: 0} if tree.value != self.index else indices)
        if node.shape:
            raise self.refuse(tree)
        return node

    def call(self, tree: Tree, indices: Indices) -> Node:
        if tree.value in (*_REDUCTIONS, "dot"):
            raise self.refuse(tree)
        return super().call(tree, indices)

    def apply(self, tree: Tree, indices: Indices) -> Node:
        definition = self.scope.definitions.get(tree.value.rstrip("'"))
        if definition is None or definition.formula.holds_arrays or self.scope.arrays:
            raise self.refuse(tree)
        return super().apply(tree, indices)

    def value(self, tree: Tree, indices: Indices) -> Node:
        if tree.kind == "transpose" or (tree.kind == "apply" and tree.value == "@"):
            raise self.refuse(tree)
        return super().value(tree, indices)

    def indexed(self, tree: Tree, indices: Indices) -> Node:
        places = [self.whole_numbers(child, indices) for child in tree.children]
        array = self.array_named(tree.value)
        if array is None:
            if min(place.min() for place in places) < 0 or tree.value.startswith("."):
                raise self.refuse(tree)
            limits.enforce("Variables", len(np.unique(places[0])), limits.VARIABLES)
            rows = zip(*(map(str, place.tolist()) for place in places), strict=True)
            return nodes.stack([self.scope.value(tree.value + "_".join(row), self.names) for row in rows])
        if len(places) != len(array.shape):
            raise self.refuse(tree)
        flat = self.flat_index(tree, array.shape, places)
        self.names |= graph.free_names([array])
        if array.op == "data":
            return nodes.data(array.value.values[np.unravel_index(flat, array.shape)])
        return nodes.stack([nodes.entry(array, index) for index in flat.tolist()])

    def whole_numbers(self, tree: Tree, indices: Indices) -> Any:
        node = graph.broadcast(self.value(tree, indices), self.shape)
        values = None if graph.free_names([node]) else constant_values([node])
        if values is None or not np.array_equal(values, values.astype(np.int64)):
            raise NotWholeError("An index must be a whole number.")
        return values.astype(np.int64)
