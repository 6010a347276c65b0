"""Minibatches: a formula whose means over the rows of its data run over some of those rows only."""

from collections.abc import Sequence
from functools import cache

from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node
from dynopt.formula.table import ARRAY_OPERATIONS

_SUMS = ("add", "neg", "total", "mean")


class DataMeans:
    """The means over rows of data that a formula is linear in. A batch of any other would bias it.

    Attributes:
        rows: the most rows that such a mean has, or 0. A shorter one is a regulariser, and stays whole.
    """

    def __init__(self, formula: Node, variables: Sequence[Node]) -> None:
        self._formula = formula
        moving = graph.dependents([formula], variables)
        self._means = {node for node in moving if _is_mean_of_rows(node)}
        self._holders = {*self._means, *graph.dependents([formula], self._means)}
        reached = [formula]
        for node in reached:
            reached += [arg for arg in self._linear_in(node) if arg not in reached]
        self.rows = max((node.args[0].shape[0] for node in self._means.intersection(reached)), default=0)

    def _linear_in(self, node: Node) -> list[Node]:
        """Those of its arguments that hold a mean, and that it is linear in."""
        holding = [arg for arg in node.args if arg in self._holders]
        if node.op in _SUMS or (node.op in ("mul", "matmul") and len(holding) == 1):
            return holding
        return [node.args[0]] if node.op == "div" and node.args[0] in holding else []

    def on_batch(self, indices: Node) -> Node:
        """The formula on the rows whose numbers the vector `indices` holds."""

        @cache
        def chosen(array: Node) -> Node:
            source, places = _row_by_row(array)
            if not places:
                return nodes.rows(source, indices)
            args = tuple(chosen(arg) if k in places else arg for k, arg in enumerate(source.args))
            shape = (*indices.shape, *array.shape[1:])
            if source.op in ("reshape", "broadcast"):
                return (nodes.reshape if source.op == "reshape" else graph.broadcast)(args[0], shape)
            return graph.rebuild(source, args)

        @cache
        def batched(node: Node) -> Node:
            if node in self._means and node.args[0].shape[0] == self.rows:
                return graph.rebuild(node, (chosen(node.args[0]),))
            linear = self._linear_in(node)
            return graph.rebuild(node, tuple(batched(arg) if arg in linear else arg for arg in node.args))

        return batched(self._formula)


def _is_mean_of_rows(node: Node) -> bool:
    if node.op != "mean" or 0 not in node.value:
        return False
    arrays = [node.args[0]]
    for array in arrays:
        source, places = _row_by_row(array)
        if not places and not graph.free_names([source]):
            return True
        arrays += [source.args[k] for k in places if source.args[k] not in arrays]
    return False


def _row_by_row(array: Node) -> tuple[Node, list[int]]:
    """An equal array, and the places of those arguments whose row k alone decides its row k."""
    if array.op == "matmul":
        left, right = array.args
        if len(left.shape) == 1:
            return graph.make("matmul", (nodes.transpose(right), left)), [0]
        return array, [0]
    operation = ARRAY_OPERATIONS.get(array.op)
    if operation and operation.reduces:
        return array, [] if 0 in array.value else [0]
    if array.op == "reshape":
        return array, [0] if array.args[0].shape[:1] == array.shape[:1] else []
    if operation and array.op != "broadcast":
        return array, []
    alike = (len(arg.shape) == len(array.shape) and arg.shape[0] == array.shape[0] for arg in array.args)
    return array, [place for place, has_rows in enumerate(alike) if has_rows]
