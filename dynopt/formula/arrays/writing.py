"""Write arrays out entry by entry, for what works on numbers only: SymPy, intervals and compiled code."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.arrays.data import dense
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.formula.table import ARRAY_OPERATIONS

# Up to this many operations, a formula and its derivatives are written out in a moment and run no slower.
SMALL = 600


def work(formulas: Sequence[Node]) -> float:
    """About how many operations the formulas have when they are written out."""
    total = 0.0
    for node in graph.walk(nodes.packed(formulas), into_variables=False):
        operation = ARRAY_OPERATIONS.get(node.op)
        if operation and operation.work:
            total += operation.work(node)
        elif node.args:
            total += nodes.size_of(node)
    return total


def written_out_if_small(formulas: Sequence[Node]) -> tuple[Node, ...]:
    if graph.holds_arrays(formulas) and work(formulas) <= SMALL:
        return written_out(formulas)
    return tuple(formulas)


def written_out(formulas: Sequence[Node], limit: int = limits.OPERATIONS) -> tuple[Node, ...]:
    """The same numbers, with no array in their formulas."""
    if not graph.holds_arrays(formulas):
        return tuple(formulas)
    what = "This needs the arrays written out entry by entry. Their operations"
    limits.enforce(what, work(formulas), limit)
    written: dict[Node, Any] = {}
    with collector_paused():
        for node in graph.walk(formulas):
            written[node] = _written(node, [written[arg] for arg in node.args]) if node.holds_arrays else node
    return tuple(written[formula] for formula in formulas)


def _written(node: Node, args: list[Any]) -> Any:
    operation = ARRAY_OPERATIONS.get(node.op)
    if node.op not in ("matmul", "transpose"):
        args = [as_dense(arg) for arg in args]
    if operation and operation.written:
        result = operation.written(node, *args)
        return result[()] if isinstance(result, np.ndarray) else result
    build = partial(_entrywise, node)
    if not node.shape:
        return build(*args)
    columns = [np.broadcast_to(np.asarray(arg, dtype=object), node.shape).ravel().tolist() for arg in args]
    return np.array(list(map(build, *columns)), dtype=object).reshape(node.shape)


def _entrywise(node: Node, *args: Node) -> Node:
    return graph.rebuild(node, args)


def as_dense(array: Any) -> Any:
    """Data that was kept sparse for a product, as an array of constants. Anything else as it is."""
    if not hasattr(array, "tocsr"):
        return array
    return np.frompyfunc(graph.const, 1, 1)(dense(array))
