"""Formulas as a table of operations, each of which names earlier rows as its arguments."""

import math
import operator
from collections.abc import Mapping, Sequence
from typing import Any

from dynopt.formula import graph
from dynopt.formula.arrays.data import Data
from dynopt.formula.graph import Node
from dynopt.formula.table import ARRAY_OPERATIONS, DERIVATIVE_ORDERS, OPERATIONS

_LEAVES = ("const", "pi", "symbol")


class FormulaTable:
    """`rows` are `[operation, argument rows, value]`. What formulas share is stored once.

    The value of data names the members of `arrays` that hold it.
    """

    def __init__(self, arrays: dict[str, Any] | None = None) -> None:
        self.arrays = {} if arrays is None else arrays
        self.rows: list[list[Any]] = []
        self._places: dict[Node, int] = {}

    def place(self, formula: Node) -> int:
        waiting = [formula]
        while waiting:
            node = waiting.pop()
            if node in self._places:
                continue
            if missing := [arg for arg in node.args if arg not in self._places]:
                waiting += [node, *missing]
                continue
            value: Any = None if node.op == "pi" else node.value
            if node.op == "const":
                value = repr(value)
            elif node.op == "data":
                names = [f"data/{len(self.rows)}.{part}" for part in range(len(value.parts))]
                self.arrays.update(zip(names, value.parts, strict=True))
                value = [value.shape, names]
            self._places[node] = len(self.rows)
            self.rows.append([node.op, [self._places[arg] for arg in node.args], value])
        return self._places[formula]


def formulas_from(rows: Sequence[Any], arrays: Mapping[str, Any] | None = None) -> list[Node]:
    """The formula of each row. Only known operations pass, since numeric code is generated from them."""
    nodes: list[Node] = []
    for op, places, value in rows:
        if op == "unspecified":
            value = _function_label(value, len(places))
        elif op in ARRAY_OPERATIONS and op != "direction":
            nodes.append(_array(op, [nodes[i] for i in places if i >= 0], value, arrays or {}))
            continue
        elif not _takes(op, len(places)):
            raise ValueError(f"there is no operation {op!r:.30} with {len(places)} arguments")
        if min(places, default=0) < 0 or not _suits(op, value):
            raise ValueError(f"the operation {op} is malformed")
        if op == "const":
            nodes.append(graph.NAN if math.isnan(float(value)) else graph.const(value))
        else:
            nodes.append(graph.PI if op == "pi" else graph.make(op, tuple(nodes[i] for i in places), value))
    return nodes


def _array(op: str, args: list[Node], value: Any, arrays: Mapping[str, Any]) -> Node:
    """Building the node checks that its shapes fit."""
    if op == "data":
        value = _data(tuple(value[0]), [arrays[name] for name in value[1]])
    elif isinstance(value, list):
        value = tuple(map(operator.index, value))
    elif value is not None:
        value = operator.index(value)
    if ARRAY_OPERATIONS[op].arity not in (len(args), None):
        raise ValueError(f"the operation {op} is malformed")
    return graph.make(op, tuple(args), value)


def _data(shape: tuple[int, ...], parts: list[Any]) -> Data:
    if len(parts) == 1:
        return Data(parts[0].reshape(shape))
    from scipy.sparse import csr_array

    matrix = csr_array(tuple(parts), shape=shape)
    matrix.check_format(full_check=True)  # the sparse routines trust the indices
    return Data(matrix)


def _function_label(value: Any, count: int) -> tuple[str, tuple[int, ...]]:
    name, orders = value
    whole = all(type(order) is int and order in DERIVATIVE_ORDERS for order in orders)
    if not (isinstance(name, str) and whole and len(orders) == count > 0):
        raise ValueError("an unspecified function is malformed")
    return name, tuple(orders)


def _takes(op: str, count: int) -> bool:
    if op not in OPERATIONS or op in ARRAY_OPERATIONS:
        return op in _LEAVES and count == 0
    arity = OPERATIONS[op].arity
    return count > 1 if arity is None else count == arity


def _suits(op: str, value: Any) -> bool:
    if op == "unspecified":
        return True
    if op in ("const", "symbol"):
        return isinstance(value, str)
    orders = OPERATIONS[op].orders if op in OPERATIONS else None
    return value is None if orders is None else type(value) is int and value in orders
