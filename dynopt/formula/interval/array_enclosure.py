"""Rigorous enclosures of formulas in arrays, over one box at a time.

The axis that an ArrayProgram has for a batch holds the two ends here, or one number that is exact. Sums and
products are taken about their midpoints, and widened by the classical bound on their rounding (Rump, "Fast
and parallel interval arithmetic").
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.array_program import ArrayProgram
from dynopt.formula.graph import Node
from dynopt.formula.lowering import elementwise_for_intervals
from dynopt.formula.operations.enclosures import enclosed
from dynopt.formula.table import ARRAY_OPERATIONS, with_order

_EPSILON = float(np.finfo(float).eps)
_LEAST = math.ulp(0.0)
_FURTHER_ROUNDINGS = 8  # of the midpoints, the radii and the ends, beside those of the terms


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
        ends = [
            (node.value, math.nextafter(node.value, 4) if node is graph.PI else node.value)
            for node in numbers
        ]
        return np.array(ends, dtype=float).reshape(-1, 2)

    def _function(self, node: Node) -> Callable[..., Any]:
        if node.op not in ARRAY_OPERATIONS:
            return lambda *args: _elementwise(node, args)
        function = super()._function(node)
        if node.op == "matmul":
            return lambda left, right: _product(function, left, right, node.args[0].shape[-1])
        if node.op == "solve":
            return lambda matrix, right: (np.tile([-np.inf, np.inf], (len(right), 1)), True)
        if node.op not in ("total", "mean", "logsumexp"):
            return function
        terms = math.prod(node.args[0].shape[axis] for axis in node.value)
        if node.op == "logsumexp":  # it rises with each term
            return lambda array: _widened(
                function(array), np.abs(function(array)) + math.log(terms) + 1, terms
            )
        return lambda array: _widened(function(array), function(np.abs(array)), terms)


def _ends(array: Array) -> Array:
    return np.moveaxis(np.broadcast_to(array, (*array.shape[:-1], 2)), -1, 0)


def _elementwise(node: Node, args: Sequence[Array]) -> tuple[Array, Any]:
    shape = (*np.broadcast_shapes(*(arg.shape[:-1] for arg in args)), 2)
    ends = [np.array(_ends(np.broadcast_to(arg, shape))).reshape(2, -1) for arg in args]
    result, edge = enclosed(node.op, *with_order(ends, None if node.op == "select" else node.value))
    return result.T.reshape(shape), edge


def _widened(values: Array, sizes: Array, terms: int) -> Array:
    error = (terms + _FURTHER_ROUNDINGS) * _EPSILON * sizes
    return np.asarray(np.clip(values, -ia.HUGE, ia.HUGE) + error * [-1, 1])


def _about_midpoint(array: Any) -> tuple[Any, Any]:
    """The midpoints and radii, each as a batch of one. Exact data has no radii."""
    if not isinstance(array, np.ndarray) or array.shape[-1] == 1:
        return array, None
    low, high = array[..., :1], array[..., 1:]
    middle = np.where(np.isinf(low) | np.isinf(high), 0, low / 2 + high / 2)
    return middle, np.maximum(high - middle, middle - low)


def _product(times: Callable[[Any, Any], Array], left: Any, right: Any, terms: int) -> Array:
    (a, of_a), (b, of_b) = _about_midpoint(left), _about_midpoint(right)
    size_a, size_b = abs(a), abs(b)
    share = (terms + _FURTHER_ROUNDINGS) * _EPSILON
    radius = times(size_a, share * size_b + (0 if of_b is None else of_b))
    if of_a is not None:
        radius = radius + times(of_a, size_b + (0 if of_b is None else of_b))
    radius = radius * (1 + share) + terms * _LEAST
    middle = times(a, b)
    ends = middle + radius * [-1, 1]
    # NaN means that there is no value, which neither 0·∞ nor an overflow may claim.
    if not np.isfinite(ends).all():
        undefined = np.isnan(times(a * 0, b * 0))
        ends = np.where(np.isfinite(ends).all(axis=-1, keepdims=True), ends, [-np.inf, np.inf])
        ends = np.where(undefined, np.nan, ends)
    return np.asarray(ends)
