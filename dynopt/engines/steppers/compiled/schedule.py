"""Cut a graph into trees, and gather the trees of one shape into loops.

A system with a thousand like terms then needs no more code, or time to compile it, than one with ten.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.lowering import lower

_LARGEST_TREE = 32  # in leaves

# A shape is the name of the memory that a leaf is read from, or (operation, *shapes).
Shape = Any


@dataclass(frozen=True)
class Loop:
    """Each row of `table` is the row of `target` to write, and then the row of each leaf of `shape`."""

    shape: Shape
    target: str
    table: list[tuple[int, ...]]


@dataclass(frozen=True)
class Schedule:
    """Loops for each of several routines, over the memories "state", "scratch" and "out".

    Scratch begins with `coefficients`, the parts that do not depend on the state, and has `rows` in all.
    """

    coefficients: tuple[Node, ...]
    routines: list[list[Loop]]
    rows: int


def schedule(variables: Sequence[Node], routines: Sequence[Sequence[Node]]) -> Schedule:
    lowered = [lower(outputs) for outputs in routines]
    orders = [graph.dependents(outputs, variables) for outputs in lowered]
    moving = set(variables).union(*orders)
    used = [
        *(arg for order in orders for node in order for arg in node.args),
        *(n for o in lowered for n in o),
    ]
    coefficients = tuple(dict.fromkeys(node for node in used if node not in moving))
    places = {node: ("state", row) for row, node in enumerate(variables)}
    places |= {node: ("scratch", row) for row, node in enumerate(coefficients)}
    cut = [
        _loops(order, outputs, places, len(coefficients))
        for order, outputs in zip(orders, lowered, strict=True)
    ]
    return Schedule(coefficients, [loops for loops, _ in cut], max(rows for _, rows in cut))


def _loops(
    order: list[Node], outputs: Sequence[Node], places: dict[Node, tuple[str, int]], rows: int
) -> tuple[list[Loop], int]:
    uses = Counter(arg for node in order for arg in node.args)
    homes = {node: row for row, node in enumerate(outputs) if node not in places}
    # For each node: its shape, the rows of its leaves, and how many loops must run before it can.
    trees: dict[Node, tuple[Shape, tuple[int, ...], int]] = {
        node: (memory, (row,), 0) for node, (memory, row) in places.items()
    }
    tables: dict[tuple[int, Shape, str], list[tuple[int, ...]]] = {}
    for node in order:
        shapes, leaves, depths = zip(*(trees[arg] for arg in node.args), strict=True)
        trees[node] = shape, read, depth = (node.op, *shapes), sum(leaves, ()), max(depths)
        if node in homes:
            memory, row = "out", homes[node]
        elif uses[node] > 1 or len(read) > _LARGEST_TREE:
            memory, row, rows = "scratch", rows, rows + 1
        else:
            continue
        tables.setdefault((depth, shape, memory), []).append((row, *read))
        trees[node] = memory, (row,), depth + 1
    for row, node in enumerate(outputs):
        if homes.get(node) != row:  # it is an input, or the same as another output
            shape, read, depth = trees[node]
            tables.setdefault((depth, shape, "out"), []).append((row, *read))
    return [Loop(key[1], key[2], tables[key]) for key in sorted(tables, key=lambda key: key[0])], rows
