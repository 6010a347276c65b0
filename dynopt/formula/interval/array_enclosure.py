"""Rigorous enclosures of formulas in arrays, over one box at a time.

The axis that an ArrayProgram has for a batch holds the two ends here, or one number that is exact.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.array_program import ArrayProgram
from dynopt.formula.graph import Node
from dynopt.formula.lowering import elementwise_for_intervals
from dynopt.formula.operations.enclosures import constant_ends, enclosed
from dynopt.formula.table import ARRAY_OPERATIONS, with_order


class ArrayEnclosure(ArrayProgram):
    """A step that may be undefined or jump returns where it may, beside its intervals."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        super().__init__([inputs], outputs)

    def __call__(self, lower: Array, upper: Array) -> tuple[Array, bool]:
        """The ends `(2, outputs)`, and whether any part of the formulas may be undefined or jump."""
        registers, irregular = self.constants.copy(), False
        registers[1] = np.column_stack([lower, upper])
        with np.errstate(all="ignore"):
            for function, args, out, _, _ in (*self.steps[0], *self.steps[1]):
                registers[out] = function(*(registers[arg] for arg in args))
                if isinstance(registers[out], tuple):
                    registers[out], edge = registers[out]
                    irregular |= edge is not None and bool(np.any(edge))
        return _ends(registers[self.result]), irregular

    def _run(self, registers: list[Any], stage: int) -> None:
        """Nothing is folded, since constants too may be irregular."""

    def _lowered(self, outputs: Sequence[Node]) -> Sequence[Node]:
        return elementwise_for_intervals(outputs)

    def _is_constant(self, node: Node) -> bool:
        return node.op in ("const", "pi")

    def _constants(self, numbers: list[Node]) -> Array:
        return constant_ends(numbers)

    def _function(self, node: Node) -> Callable[..., Any]:
        if node.op not in ARRAY_OPERATIONS:
            return lambda *args: _elementwise(node, args)
        operation, function = ARRAY_OPERATIONS[node.op], super()._function(node)
        if operation.rearranges:
            return function
        if operation.on_intervals is None:
            raise KeyError(f"{node.op} declares no enclosure")
        return operation.on_intervals(node, function)


def _ends(array: Array) -> Array:
    return np.moveaxis(np.broadcast_to(array, (*array.shape[:-1], 2)), -1, 0)


def _elementwise(node: Node, args: Sequence[Array]) -> tuple[Array, Any]:
    shape = (*np.broadcast_shapes(*(arg.shape[:-1] for arg in args)), 2)
    ends = [np.array(_ends(np.broadcast_to(arg, shape))).reshape(2, -1) for arg in args]
    result, edge = enclosed(node.op, *with_order(ends, None if node.op == "select" else node.value))
    return result.T.reshape(shape), edge
