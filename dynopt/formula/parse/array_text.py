"""Read text whose names may be arrays, and keep a long indexed sum as one array of its terms."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import numpy as np

from dynopt.core.errors import FormulaError, suggestion
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node
from dynopt.formula.parse.from_text import Indices, TextReader, is_series
from dynopt.formula.parse.grammar import Tree
from dynopt.formula.parse.terms import (
    Integers,
    IrregularError,
    Terms,
    applied_to_each,
    is_long,
    parts_at,
    variables_at,
)
from dynopt.formula.parse.vocabulary import FUNCTIONS, Condition, times
from dynopt.formula.shapes import Shape, ShapeError, common_shape, reduced_shape

_REDUCTIONS: dict[str, Callable[[Node, Shape | None], Node]] = {
    "total": partial(nodes.reduce, "total"),
    "mean": partial(nodes.reduce, "mean"),
    "logsumexp": partial(nodes.reduce, "logsumexp"),
    "norm": nodes.norm,
}


_COMBINATIONS: dict[str, Callable[[Node, Node], Node]] = {
    "max": FUNCTIONS["max"].build,
    "min": FUNCTIONS["min"].build,
    "product": times,
}


class SumReader(TextReader):
    """Keeps each long sum or product as an array, where all its terms have one form."""

    def is_long(self, tree: Tree, indices: Indices) -> bool:
        if indices or not (self.scope.keeps_sums and is_series(tree)):
            return False
        _, _, first, last = self.series(tree, indices)
        return is_long(last - first + 1, self.count_terms(tree, indices))

    def count_terms(self, tree: Tree, indices: Indices) -> int:
        """About as many as its innermost sums have, judged by the middle term of each."""
        if not is_series(tree):
            return max((self.count_terms(child, indices) for child in tree.children), default=1)
        body, index, first, last = self.series(tree, indices)
        if last < first:
            return 0
        return (last - first + 1) * self.count_terms(body, indices | {index: (first + last) // 2})

    def count_operations(self, tree: Tree, indices: Indices) -> int:
        return 1 if self.is_long(tree, indices) else super().count_operations(tree, indices)

    def call(self, tree: Tree, indices: Indices) -> Node:
        if self.is_long(tree, indices):
            with suppress(FormulaError):  # written out, the sum is either read after all or gets its message
                return _TermReader(self, Terms()).whole_series(tree, indices)
            super().count_operations(tree, indices)  # refuses one that is too long to write out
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
                return self.product(tree, indices)
            return super().value(tree, indices)
        except ShapeError as error:
            if error.position is not None:
                raise
            raise ShapeError(error.cause, self.text, tree.offset) from None

    def product(self, tree: Tree, indices: Indices) -> Node:
        sides = [self.value(child, indices) for child in tree.children]
        for side, child in zip(sides, tree.children, strict=True):
            if side.op == "symbol" and child.kind == "name" and child.value not in self.arguments:
                hint = suggestion(child.value, filter(self.array_named, self.scope.definitions))
                raise ShapeError(
                    f"'@' takes vectors and matrices, and {child.value} is a number, "
                    f"since it is in neither shapes nor data.{hint}"
                )
        return nodes.matmul(*sides)

    def combined(self, tree: Tree, args: list[Node]) -> Node:
        shape = self.common(tree.children, args)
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
        if _combines_entries(tree):
            return nodes.pairwise(_COMBINATIONS[tree.value], self.value(tree.children[0], indices))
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
        node, definition = self.arguments.get(name), self.scope.definitions.get(name)
        if node is None and definition and not definition.arguments:
            node = definition.formula
        return node if node and node.shape else None

    def indexed(self, tree: Tree, indices: Indices) -> Node:
        array = self.array_named(tree.value)
        if array is None and tree.value in self.arguments:
            raise ShapeError(f"{tree.value} is a number, and has no entries")
        if array is None:
            return super().indexed(tree, indices)
        places = [self.whole_number(child, indices, "An index") for child in tree.children]
        rest = array.shape[len(places) :]
        first = self.flat_index(tree, array.shape, places) * math.prod(rest)
        part = nodes.stack([nodes.entry(array, first + k) for k in range(math.prod(rest))], rest)
        self.names |= graph.free_names([part])
        return part

    def flat_index(self, tree: Tree, shape: Shape, places: Sequence[int]) -> int:
        """Indices count from 1, as the names of the entries do."""
        if len(places) > len(shape):
            raise self.error(f"{tree.value} has the shape {shape}, and so no {len(places)} indices", tree)
        for place, length in zip(places, shape, strict=False):
            if not 1 <= place <= length:
                message = f"An index of {tree.value} runs from 1 to {length}, and cannot be {place}"
                raise self.error(message, tree)
        return int(np.ravel_multi_index([place - 1 for place in places], shape[: len(places)]))


class _TermReader(ArrayReader):
    """Reads all the `terms` of a sum at once. The `plain` reader takes what uses none of their indices."""

    def __init__(self, plain: TextReader, terms: Terms) -> None:
        vars(self).update(vars(plain))
        self.plain, self.terms = plain, terms
        self.vectors = {index: nodes.data(values) for index, values in terms.indices.items()}

    def varies(self, tree: Tree, indices: Indices) -> bool:
        names = {part.value for part in _subtrees(tree) if part.kind == "name"}
        return not names.isdisjoint(self.vectors.keys() - indices.keys())

    def shared(self, tree: Tree, indices: Indices) -> Node:
        """What is the same in every term. No definition in it may take an index for a name of its own."""
        return self.plain.value(tree, dict.fromkeys(map(str, self.vectors), 0) | indices)

    def value(self, tree: Tree, indices: Indices) -> Node:
        if not self.varies(tree, indices):
            node = self.shared(tree, indices)
            return nodes.reshape(node, (*node.shape, 1)) if node.shape else node
        if tree.kind == "name":
            return self.vectors[tree.value]
        if tree.kind == "transpose":
            raise IrregularError
        if tree.kind in ("apply", "call") and tree.value in ("@", "dot"):
            return self.dot(tree, indices)
        return super().value(tree, indices)

    def whole_series(self, tree: Tree, indices: Indices) -> Node:
        body, index, *ends = self.parts_of_series(tree)
        inner = self.terms.inner(index, *(self.value(end, indices) for end in ends))
        outside = {name: value for name, value in indices.items() if name != index}
        values = _TermReader(self.plain, inner).value(body, outside)
        if tree.value == "sum":
            return self.terms.sums(inner, values)
        return nodes.pairwise(times, inner.checked(values))

    def call(self, tree: Tree, indices: Indices) -> Node:
        if is_series(tree) and tree.value == "sum":
            return self.whole_series(tree, indices)
        if tree.value in _REDUCTIONS and len(tree.children) == 1:
            rows = self.value(tree.children[0], indices)
            if len(rows.shape) > 1:
                return _REDUCTIONS[tree.value](rows, tuple(range(len(rows.shape) - 1)))
        if tree.value in _REDUCTIONS or _combines_entries(tree):
            raise IrregularError
        if tree.value == "piecewise" and any(map(_adds_up, _subtrees(tree))):
            raise IrregularError  # a slope runs backward through a sum, even where its branch is not taken
        return super().call(tree, indices)

    def dot(self, tree: Tree, indices: Indices) -> Node:
        """Of two rows. That of a matrix's row with a shared vector is an entry of their product."""
        if len(tree.children) != 2:
            raise IrregularError
        for row, other in (tree.children, tree.children[::-1]):
            matrix = self.array_named(row.value) if row.kind == "indexed" else None
            if matrix and len(matrix.shape) == 2 and len(row.children) == 1:
                vector = None if self.varies(other, indices) else self.shared(other, indices)
                if vector and len(vector.shape) == 1:
                    return self.picked(nodes.matmul(matrix, vector), row, indices)
        sides = [self.value(child, indices) for child in tree.children]
        if [len(side.shape) for side in sides] != [2, 2] or sides[0].shape[0] != sides[1].shape[0]:
            raise IrregularError
        return nodes.reduce("total", sides[0] * sides[1], (0,))

    def apply(self, tree: Tree, indices: Indices) -> Node:
        args = [self.value(child, indices) for child in tree.children]
        names, text = self.scope.texts.get(tree.value, ((), ""))
        if len(names) != len(args):
            return applied_to_each(self.scope.definitions.get(tree.value), args, self.names)
        given = dict(zip(names, args, strict=True))
        plain = type(self.plain)(text, self.scope, given)
        plain.names = self.names
        own = {name: self.terms.whole_numbers(arg) for name, arg in given.items() if arg.shape}
        if not own:
            raise IrregularError
        return _TermReader(plain, Terms(self.terms.owners, own)).expression()

    def indexed(self, tree: Tree, indices: Indices) -> Node:
        if array := self.array_named(tree.value):
            return self.picked(array, tree, indices)
        places = self.places(tree, indices)
        if min(place.min() for place in places) < 0 or tree.value[0] == "." or tree.value in self.arguments:
            raise IrregularError
        return variables_at(
            places, lambda at: self.scope.value(tree.value + "_".join(map(str, at)), self.names)
        )

    def picked(self, array: Node, tree: Tree, indices: Indices) -> Node:
        self.names |= graph.free_names([array])
        return parts_at(array, [place - 1 for place in self.places(tree, indices)])

    def places(self, tree: Tree, indices: Indices) -> list[Integers]:
        return [self.terms.whole_numbers(self.value(child, indices)) for child in tree.children]


def _combines_entries(tree: Tree) -> bool:
    return tree.kind == "call" and tree.value in _COMBINATIONS and len(tree.children) == 1


def _adds_up(tree: Tree) -> bool:
    return is_series(tree) or (tree.kind in ("call", "apply") and tree.value in (*_REDUCTIONS, "dot", "@"))
