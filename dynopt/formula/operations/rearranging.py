"""The arrays that are given, and the operations that only move entries about."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node
from dynopt.formula.operations.declaring import declare
from dynopt.formula.shapes import Shape, ShapeError, common_shape
from dynopt.formula.table import ArrayOperation


def _stack_shape(_: None, *shapes: Shape) -> Shape:
    if any(shapes):
        raise ShapeError(f"Expected a number, not an array of the shape {max(shapes)}")
    return (len(shapes),)


def _entry_shape(index: int, shape: Shape) -> Shape:
    if not 0 <= index < math.prod(shape):
        raise ShapeError(f"The shape {shape} has no entry {index + 1}")
    return ()


def _reshaped(new: Shape, old: Shape) -> Shape:
    if math.prod(new) != math.prod(old):
        raise ShapeError(f"The shape {old} cannot become {new}")
    return new


def _broadcast_shape(new: Shape, old: Shape) -> Shape:
    if common_shape((old, new)) != new:
        raise ShapeError(f"The shape {old} cannot fill {new}")
    return new


def _reshaping(node: Node) -> Callable[[Array], Array]:
    shape = (*node.shape, -1)
    return lambda array: array.reshape(shape)


def _transposing(node: Node) -> Callable[[Any], Any]:
    if nodes.is_sparse(node):
        return lambda matrix: matrix.T
    order = (*reversed(range(len(node.shape))), len(node.shape))
    return lambda array: array.transpose(order)


def _broadcasting(node: Node) -> Callable[[Array], Array]:
    def filled(array: Array) -> Array:
        result = np.empty((*node.shape, array.shape[-1]))  # BLAS takes no view with a stride of 0
        result[...] = array
        return result

    return filled


def _rows_shape(_: None, data: Shape, indices: Shape) -> Shape:
    if not data or len(indices) != 1:
        raise ShapeError(f"Rows need an array and a vector, not the shapes {data} and {indices}")
    return indices + data[1:]


def _choosing(node: Node) -> Callable[[Any, Array], Array]:
    def chosen(data: Any, indices: Array) -> Array:
        numbers = indices.astype(np.intp)
        rows = data[numbers.ravel()].toarray() if hasattr(data, "tocsr") else data[numbers]
        return np.moveaxis(np.reshape(rows, (*numbers.shape, *node.shape[1:])), 1, -1)

    return chosen


def _written_rows(node: Node, data: Any, indices: Any) -> Any:
    def chosen(index: Node, low: int, high: int) -> Any:
        if high - low == 1:
            return data[low]
        middle = (low + high) // 2
        select = np.frompyfunc(partial(graph.select, middle - index), 2, 1)
        return select(chosen(index, low, middle), chosen(index, middle, high))

    return np.array([chosen(index, 0, len(data)) for index in indices], dtype=object)


def _written_data(node: Node) -> Any:
    values = node.value.values
    return values if node.value.is_sparse else np.frompyfunc(graph.const, 1, 1)(values)


declare(
    ArrayOperation(
        name="data",
        arity=0,
        shape=lambda data: data.shape,
        written=_written_data,
        work=lambda node: node.value.parts[0].size,
    ),
    ArrayOperation(name="direction", arity=0, shape=lambda shape: shape),
    # Numeric code and derivatives treat `stack` and `entry` as addresses, and not as work.
    ArrayOperation(
        name="stack",
        arity=None,
        shape=_stack_shape,
        build=lambda *numbers: nodes.stack(numbers),
        written=lambda node, *numbers: np.array(numbers, dtype=object),
        work=lambda node: 0,
    ),
    ArrayOperation(
        name="entry",
        shape=_entry_shape,
        build=nodes.entry,
        written=lambda node, array: array.flat[node.value],
        work=lambda node: 0,
    ),
    ArrayOperation(
        name="rows",
        arity=2,
        shape=_rows_shape,
        build=nodes.rows,
        on_batch=_choosing,
        rearranges=True,
        written=_written_rows,
        work=lambda node: nodes.size_of(node) * node.args[0].shape[0],
    ),
    ArrayOperation(
        name="reshape",
        shape=_reshaped,
        build=nodes.reshape,
        on_batch=_reshaping,
        rearranges=True,
        written=lambda node, array: array.reshape(node.shape),
        work=lambda node: 0,
        adjoint=lambda node, seed, _: nodes.reshape(seed, node.args[0].shape),
    ),
    ArrayOperation(
        name="transpose",
        shape=lambda _, shape: shape[::-1],
        build=nodes.transpose,
        on_batch=_transposing,
        rearranges=True,
        written=lambda node, array: array.T,
        work=lambda node: 0,
        adjoint=lambda node, seed, _: nodes.transpose(seed),
    ),
    ArrayOperation(
        name="broadcast",
        shape=_broadcast_shape,
        build=graph.broadcast,
        on_batch=_broadcasting,
        rearranges=True,
        written=lambda node, array: np.broadcast_to(np.asarray(array, dtype=object), node.shape),
        adjoint=lambda node, seed, _: nodes.summed_to(seed, node.args[0].shape),
    ),
)
