"""Rigorous enclosures of formulas over many boxes at once.

A formula is meant in real arithmetic, with its constants read as doubles and pi exact.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.evaluate.tape import Group, Tape
from dynopt.formula.graph import Node
from dynopt.formula.interval.array_enclosure import ArrayEnclosure
from dynopt.formula.interval_arithmetic import Enclosed, Mask
from dynopt.formula.lowering import for_intervals
from dynopt.formula.operations.enclosures import constant_ends, enclosed
from dynopt.formula.table import with_order

_WORKSPACE_ENTRIES = 1 << 18  # four megabytes of intervals, to stay in the cache
_NARROWEST_BATCH = 128  # in boxes; below it the calls cost more than the cache saves
# The `value` of a select whose branches are slopes. Where a slope's formula is undefined the function
# may still have a slope, so such a branch stands for any number, and not for none.
_SLOPE = "slope"
_OF_ARRAYS = WeakKeyDictionary[VectorFunction, ArrayEnclosure]()  # a cache that lets go of the data


@dataclass(frozen=True, eq=False)
class Enclosure:
    """What is proved of each output on each box, as arrays `(N, outputs)`.

    Attributes:
        lower, upper: bounds on the output over the points of the box where it is defined. Where it is
            `empty` they are +inf and -inf.
        empty: the output is undefined on the whole box.
        continuous: the output is defined on the whole box, and continuous as a function on that box.
    """

    lower: Array
    upper: Array
    empty: Mask
    continuous: Mask


class IntervalProgram:
    """Encloses every subexpression of `outputs`, in the conventions of `interval_arithmetic`."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.tape = Tape(inputs, for_intervals(outputs), fold=False)
        self._constants = constant_ends(self.tape.constants).T[:, :, None]
        self.width = max(_NARROWEST_BATCH, _WORKSPACE_ENTRIES // max(1, self.tape.size))

    def run(self, boxes: Array) -> tuple[Array, Mask]:
        """From boxes `(2, inputs, N)`, the slots `(2, size, N)` and where each may be undefined or jump."""
        tape, count = self.tape, boxes.shape[2]
        slots = np.empty((2, tape.size, count))
        irregular = np.zeros((tape.size, count), dtype=bool)
        constants = slice(tape.inputs, tape.inputs + len(tape.constants))
        slots[:, : tape.inputs], slots[:, constants] = boxes, self._constants
        irregular[constants] = np.isnan(self._constants[0])
        any_irregular = graph.NAN in tape.constants
        with np.errstate(all="ignore"):
            for group in tape.groups:
                args = [slots[:, rows] for rows in group.args]
                if group.op == "select":
                    slots[:, group.out], edge = _selected(group, args, irregular)
                else:
                    slots[:, group.out], edge = enclosed(group.op, *with_order(args, group.value))
                    if any_irregular:
                        for rows in group.args:
                            irregular[group.out] |= irregular[rows]
                if edge is not None and edge.any():
                    irregular[group.out] |= edge
                    any_irregular = True
        return slots, irregular

    def __call__(self, boxes: Array) -> tuple[Array, Mask]:
        """As `run`, for the outputs only and in bounded memory."""
        outputs, count = self.tape.outputs, boxes.shape[2]
        values, irregular = np.empty((2, len(outputs), count)), np.empty((len(outputs), count), dtype=bool)
        for first in range(0, count, self.width):
            part = slice(first, first + self.width)
            slots, flags = self.run(boxes[:, :, part])
            values[:, :, part], irregular[:, part] = slots[:, outputs], flags[outputs]
        return values, irregular


def as_slopes(entries: Sequence[Node]) -> Sequence[Node]:
    """The entries of a derivative, with each select in them marked as one between slopes."""
    if all(node.op != "select" for node in graph.walk(entries)):
        return entries
    return graph.rewrite(
        entries, lambda node, args: graph.make(node.op, args, _SLOPE if node.op == "select" else node.value)
    )


def _selected(group: Group, args: list[Array], irregular: Mask) -> Enclosed:
    switch, *branches = args
    if group.value == _SLOPE:
        anything = np.array([-np.inf, np.inf])[:, None, None]
        branches = [np.where(np.isnan(branch), anything, branch) for branch in branches]
    at_switch, above, otherwise = (irregular[rows] for rows in group.args)
    edge = at_switch | np.where(switch[0] > 0, above, np.where(switch[1] <= 0, otherwise, True))
    return enclosed("select", switch, *branches)[0], edge


@lru_cache(maxsize=64)
def _program(inputs: tuple[Node, ...], outputs: tuple[Node, ...]) -> IntervalProgram:
    return IntervalProgram(inputs, outputs)


def with_exponents(outputs: Sequence[Node], values: dict[Node, Node]) -> tuple[Node, ...]:
    """Put `values` into the exponents, since x^(p - 1) at x < 0 needs an exponent known to be whole."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "pow":
            return graph.power(args[0], graph.substitute([args[1]], values)[0])
        return graph.with_arguments(node, args)

    return graph.rewrite(outputs, rule)


def _in_numbers(function: VectorFunction, params: Array) -> IntervalProgram:
    inputs = function.variables + function.params
    program = _program(inputs, function.outputs)
    if params.ndim == 1 and len(params) and any(group.op == "pow" for group in program.tape.groups):
        values = dict(zip(function.params, map(graph.const, params), strict=True))
        return _program(inputs, with_exponents(function.outputs, values))
    return program


def _in_arrays(function: VectorFunction) -> Callable[[Array], tuple[Array, Mask]]:
    if function not in _OF_ARRAYS:
        _OF_ARRAYS[function] = ArrayEnclosure(
            function.variables + function.params, nodes.packed(function.outputs)
        )
    program = _OF_ARRAYS[function]

    def box_by_box(boxes: Array) -> tuple[Array, Mask]:
        values = np.empty((2, function.kernel.size, boxes.shape[2]))
        irregular = np.empty(values.shape[1:], dtype=bool)
        for k in range(boxes.shape[2]):
            values[:, :, k], irregular[:, k] = program(*boxes[:, :, k])
        return values, irregular

    return box_by_box


def enclose(function: VectorFunction, lower: Array, upper: Array, params: Array) -> Enclosure:
    """Enclose each output over the boxes `(N, n)`. `params` is `(params,)` or `(N, params)`."""
    lower, upper, params = (np.asarray(given, dtype=float) for given in (lower, upper, params))
    inputs = function.variables + function.params
    program = _in_arrays(function) if function.holds_arrays else _in_numbers(function, params)
    n = len(function.variables)
    boxes = np.empty((2, len(inputs), len(lower)))
    boxes[0, :n], boxes[1, :n], boxes[:, n:] = lower.T, upper.T, np.atleast_2d(params).T
    (low, high), irregular = program(boxes)
    empty = np.isnan(low)
    return Enclosure(
        np.where(empty, np.inf, low).T, np.where(empty, -np.inf, high).T, empty.T, ~(irregular | empty).T
    )
