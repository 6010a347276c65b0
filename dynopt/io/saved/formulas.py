"""Formulas as a table of operations, each of which names earlier rows as its arguments."""

import math
from collections.abc import Sequence
from typing import Any

from dynopt.core import limits
from dynopt.formula import graph
from dynopt.formula.graph import Node

_HIGHEST_SINC_ORDER = 20
_ARGUMENTS = {
    **dict.fromkeys(("const", "pi", "symbol"), 0),
    **dict.fromkeys((*graph.UNARY, "neg", "powi", "sinc"), 1),
    **dict.fromkeys(("sub", "mul", "div", "pow", "min", "max", "guard"), 2),
    "select": 3,
}


class FormulaTable:
    """`rows` are `[operation, argument rows, value]`. What formulas share is stored once."""

    def __init__(self) -> None:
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
            value = repr(node.value) if node.op == "const" else None if node.op == "pi" else node.value
            self._places[node] = len(self.rows)
            self.rows.append([node.op, [self._places[arg] for arg in node.args], value])
        return self._places[formula]


def formulas_from(rows: Sequence[Any]) -> list[Node]:
    """The formula of each row. Only known operations pass, since numeric code is generated from them."""
    nodes: list[Node] = []
    for op, places, value in rows:
        if not (len(places) > 1 if op == "add" else len(places) == _ARGUMENTS.get(op)):
            raise ValueError(f"there is no operation {op!r:.30} with {len(places)} arguments")
        if min(places, default=0) < 0 or not _suits(op, value):
            raise ValueError(f"the operation {op} is malformed")
        if op == "const":
            nodes.append(graph.NAN if math.isnan(float(value)) else graph.const(value))
        else:
            nodes.append(graph.PI if op == "pi" else graph.make(op, tuple(nodes[i] for i in places), value))
    return nodes


def _suits(op: str, value: Any) -> bool:
    if op == "powi":
        return type(value) is int and abs(value) <= limits.EXPONENT**2
    if op == "sinc":
        return type(value) is int and 0 <= value <= _HIGHEST_SINC_ORDER
    return isinstance(value, str) if op in ("const", "symbol") else value is None
