"""A graph as a flat program over numbered slots, with like operations side by side.

Operations of one kind and depth form a group that array code runs in a single call, so a sum of ten
thousand like terms costs as many calls as one term does.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.formula.graph import Node, walk

Rows = slice | NDArray[np.intp]


@dataclass(frozen=True, eq=False)
class Group:
    """`slots[out] = op(slots[args[0]], slots[args[1]], ...)`, and `value` as in the nodes."""

    op: str
    value: Any
    out: slice
    args: tuple[Rows, ...]
    table: NDArray[np.intp]  # the argument slots, a row for each operation


class Tape:
    """Slots hold the inputs, then `constants`, then the results of `groups`, in order.

    With `fold`, each constant subexpression is one rounded constant. Without it, `constants` holds only
    exact doubles and pi, as interval code needs. No operation may have more than three arguments.
    """

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node], *, fold: bool = True) -> None:
        slot = {node: index for index, node in enumerate(inputs)}
        depth: dict[Node, int] = {}
        levels: dict[tuple[int, str, Any], list[Node]] = {}
        self.constants: list[Node] = []
        for node in walk(outputs):
            if node in slot:
                depth[node] = 0
            elif node.number is not None and (fold or not node.args):
                depth[node] = 0
                slot[node] = len(inputs) + len(self.constants)
                self.constants.append(node)
            elif node.op == "symbol":
                raise KeyError(f"{node.value} is not among the inputs")
            else:
                depth[node] = level = 1 + max([depth[arg] for arg in node.args])
                levels.setdefault((level, node.op, node.value), []).append(node)
        self.inputs = len(inputs)
        self.size = self.inputs + len(self.constants)
        self.groups: list[Group] = []
        for (_, op, value), nodes in sorted(levels.items(), key=lambda item: item[0][0]):
            table = np.array([[slot[arg] for arg in node.args] for node in nodes], dtype=np.intp)
            out = slice(self.size, self.size + len(nodes))
            slot.update(zip(nodes, range(out.start, out.stop), strict=True))
            self.groups.append(Group(op, value, out, tuple(map(as_rows, table.T)), table))
            self.size = out.stop
        self.outputs = np.array([slot[node] for node in outputs], dtype=np.intp)

    def instructions(self) -> Iterator[tuple[str, int, list[int]]]:
        """Each operation as (op, result slot, argument slots)."""
        for group in self.groups:
            for out, args in enumerate(group.table.tolist(), group.out.start):
                yield group.op, out, args


def as_rows(slots: NDArray[np.intp]) -> Rows:
    """A slice where the slots are evenly spaced, to spare a copy. A repeated slot broadcasts."""
    first, last = int(slots[0]), int(slots[-1])
    stride = int(slots[1]) - first if len(slots) > 1 else 0
    if stride < 0 or (len(slots) > 2 and (np.diff(slots) != stride).any()):
        return np.ascontiguousarray(slots)
    return slice(first, last + 1, stride or 1)
