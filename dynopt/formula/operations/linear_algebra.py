"""Products of matrices, linear equations, and sums along axes."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.arrays.writing import as_dense
from dynopt.formula.graph import ZERO, Node, call, make
from dynopt.formula.operations import array_enclosures
from dynopt.formula.operations.declaring import declare
from dynopt.formula.shapes import Shape, ShapeError, product_shape, reduced_shape
from dynopt.formula.table import ArrayOperation


def product_sizes(node: Node) -> tuple[int, int, int]:
    """The rows, the inner length and the columns of a product, in which a vector counts as a matrix."""
    left, right = (arg.shape for arg in node.args)
    return math.prod(left[:-1]), left[-1], math.prod(right[1:])


def _multiplying(node: Node) -> Callable[[Any, Array], Array]:
    rows, inner, columns = product_sizes(node)
    shape = (*node.shape, -1)
    if nodes.is_sparse(node.args[0]):
        return lambda left, right: (left @ right.reshape(inner, -1)).reshape(shape)

    def product(left: Array, right: Array) -> Array:
        if left.shape[-1] == 1:  # the whole batch is then one product of two matrices
            return (left.reshape(rows, inner) @ right.reshape(inner, -1)).reshape(shape)
        left, right = left.reshape(rows, inner, -1), right.reshape(inner, columns, -1)
        if right.shape[-1] == 1:
            return (right[:, :, 0].T @ left).reshape(shape)
        if 1 in (rows, inner, columns):
            return np.asarray(np.einsum("ikn,kjn->ijn", left, right)).reshape(shape)
        left, right = (np.ascontiguousarray(side.transpose(2, 0, 1)) for side in (left, right))
        return (left @ right).transpose(1, 2, 0).reshape(shape)

    return product


def _written_product(node: Node, left: Any, right: Any) -> Any:
    rows, inner, columns = product_sizes(node)
    right = as_dense(right).reshape(inner, columns)
    if nodes.is_sparse(node.args[0]):
        left = left.tocsr()
        spans = map(slice, left.indptr[:-1], left.indptr[1:])
        lines = [
            list(zip(left.indices[s].tolist(), map(graph.const, left.data[s]), strict=True)) for s in spans
        ]
    else:
        lines = [list(enumerate(line)) for line in left.reshape(rows, inner)]
    sums = [graph.add([a * right[k, j] for k, a in line]) for line in lines for j in range(columns)]
    return np.array(sums, dtype=object).reshape(node.shape)


def product_work(node: Node) -> float:
    rows, inner, columns = product_sizes(node)
    left = node.args[0]
    if nodes.is_sparse(left):
        data = left.args[0] if left.op == "transpose" else left
        return (rows + int(data.value.values.nnz)) * columns
    return rows * (inner + 1) * columns


def _product_tangent(node: Node, of_left: Node, of_right: Node) -> Node:
    left, right = node.args
    pairs = ((of_left, right), (left, of_right))
    return graph.add(nodes.matmul(*pair) for pair in pairs if ZERO not in pair)


def _product_adjoint(node: Node, seed: Node, place: int) -> Node:
    left, right = node.args
    other = node.args[1 - place]
    if not node.shape:
        return seed * other
    if len(other.shape) == 1:  # an outer product
        column, row = (other, seed) if place else (seed, other)
        return nodes.reshape(column, (*column.shape, 1)) * row
    if place:
        return nodes.matmul(nodes.transpose(left), seed)
    return nodes.matmul(seed, nodes.transpose(right))


def solve(matrix: Node, right: Node) -> Node:
    """The vector x with `matrix @ x == right`. It is undefined where the matrix is singular."""
    return make("solve", (matrix, right))


def _solution_shape(_: None, matrix: Shape, right: Shape) -> Shape:
    if len(right) != 1 or matrix != right * 2:
        raise ShapeError(f"Equations need a square matrix and a vector, not the shapes {matrix} and {right}")
    return right


def _solutions(matrices: Array, right: Array) -> Array:
    try:
        if matrices.shape[-1] == 1:
            return np.asarray(np.linalg.solve(matrices[:, :, 0], right), dtype=float)
        return np.asarray(np.linalg.solve(matrices.transpose(2, 0, 1), right.T[:, :, None]))[:, :, 0].T
    except np.linalg.LinAlgError:
        if matrices.shape[-1] == 1:
            return np.full(right.shape, np.nan)
        right = np.broadcast_to(right, matrices.shape[1:])
        return np.hstack([_solutions(matrices[:, :, [k]], right[:, [k]]) for k in range(right.shape[1])])


def _refuse_solution(*_: object) -> None:
    raise InputError("This needs the equations written out, and these invert a large matrix.")


def _solution_tangent(node: Node, of_matrix: Node, of_right: Node) -> Node:
    return solve(node.args[0], of_right if of_matrix is ZERO else of_right - nodes.matmul(of_matrix, node))


def _solution_adjoint(node: Node, seed: Node, place: int) -> Node:
    weights = solve(nodes.transpose(node.args[0]), seed)
    return weights if place else -nodes.reshape(weights, (*weights.shape, 1)) * node


declare(
    ArrayOperation(
        name="matmul",
        arity=2,
        shape=lambda _, left, right: product_shape(left, right),
        build=nodes.matmul,
        on_batch=_multiplying,
        on_intervals=array_enclosures.of_product,
        written=_written_product,
        work=product_work,
        tangent=_product_tangent,
        adjoint=_product_adjoint,
    ),
    ArrayOperation(
        name="solve",
        arity=2,
        partial=True,
        shape=_solution_shape,
        build=solve,
        on_batch=lambda node: _solutions,
        on_intervals=array_enclosures.of_solution,
        written=_refuse_solution,
        work=lambda node: math.inf,
        tangent=_solution_tangent,
        adjoint=_solution_adjoint,
    ),
)


def _with_axes(node: Node, reduced: Node) -> Node:
    """Something of a reduction's shape, so that it broadcasts against the argument."""
    if not reduced.shape:
        return reduced
    shape = tuple(1 if axis in node.value else length for axis, length in enumerate(node.args[0].shape))
    return nodes.reshape(reduced, shape)


def _softmax(node: Node) -> Node:
    return call("exp", node.args[0] - _with_axes(node, node))


def _log_sum_exp(axes: Shape, array: Array) -> Array:
    peak = array.max(axes, keepdims=True)
    peak[~np.isfinite(peak)] = 0
    return np.asarray(np.log(np.exp(array - peak).sum(axes)) + peak.squeeze(axes))


def _averaging(node: Node) -> Callable[[Array], Array]:
    terms = nodes.terms_in(node)
    return lambda array: np.add.reduce(array, node.value) / terms


def _reduction(name: str, combine: Callable[[list[Node]], Node], **fields: Any) -> ArrayOperation:
    def written(node: Node, array: Any) -> Any:
        lines = np.moveaxis(array, node.value, range(-len(node.value), 0)).reshape(-1, nodes.terms_in(node))
        return np.array([combine(line) for line in lines.tolist()], dtype=object).reshape(node.shape)

    return ArrayOperation(
        name=name,
        shape=lambda axes, shape: reduced_shape(shape, axes),
        build=partial(nodes.reduce, name),
        reduces=True,
        written=written,
        **fields,
    )


declare(
    _reduction(
        "total",
        graph.add,
        on_batch=lambda node: partial(np.add.reduce, axis=node.value),
        on_intervals=array_enclosures.of_sum,
        adjoint=lambda node, seed, _: _with_axes(node, seed),
    ),
    _reduction(
        "mean",  # kept apart from a total, since its terms are the rows from which a batch is drawn
        lambda terms: graph.add(terms) / len(terms),
        on_batch=_averaging,
        on_intervals=array_enclosures.of_sum,
        adjoint=lambda node, seed, _: _with_axes(node, seed / nodes.terms_in(node)),
    ),
    _reduction(
        "logsumexp",
        partial(graph.balanced, partial(call, "logaddexp")),
        on_batch=lambda node: partial(_log_sum_exp, node.value),
        on_intervals=array_enclosures.of_log_sum_exp,
        work=lambda node: nodes.size_of(node.args[0]),
        tangent=lambda node, tangent: nodes.reduce("total", _softmax(node) * tangent, node.value),
        adjoint=lambda node, seed, _: _with_axes(node, seed) * _softmax(node),
    ),
)
