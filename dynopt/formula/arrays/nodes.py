"""The constructors of arrays. Like those of `graph`, they simplify only where nothing is lost."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynopt.formula import graph
from dynopt.formula.arrays.data import Data
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node, broadcast, make
from dynopt.formula.shapes import Shape, product_shape, squeezed


def size_of(node: Node) -> int:
    return math.prod(node.shape)


def data(values: Any) -> Node:
    """A constant: a number, a NumPy array or a SciPy sparse matrix."""
    return make("data", (), Data(values)) if np.ndim(values) else graph.const(values)


def direction(size: int) -> Node:
    """The vector along which a derivative is taken. Its numbers are given when it is evaluated."""
    return make("direction", (), (size,))


def stack(numbers: Sequence[Node], shape: Shape | None = None) -> Node:
    """The vector of these numbers, or the array that holds them row by row."""
    shape = (len(numbers),) if shape is None else shape
    if not shape:
        return numbers[0]
    whole = _array_at(numbers, 0)
    if whole is None or size_of(whole) != len(numbers):
        whole = make("stack", tuple(numbers))
    return reshape(whole, shape)


def entry(array: Node, index: int) -> Node:
    """The number at this place, counted row by row from 0."""
    array = _unshaped(array)
    if not array.shape:
        return array
    if array.op == "stack":
        return array.args[index]
    if array.op == "data":
        return graph.const(array.value.values[np.unravel_index(index, array.shape)])
    return make("entry", (array,), index)


@collector_paused()
def entries(array: Node) -> tuple[Node, ...]:
    """All its numbers, row by row."""
    inner, size = _unshaped(array), size_of(array)
    if not inner.shape:
        return (inner,) * size
    if inner.op == "stack":
        return inner.args
    if inner.op == "data":
        return tuple([entry(inner, index) for index in range(size)])
    return graph.numbered_entries(inner, size)


def _unshaped(array: Node) -> Node:
    """What holds the same entries in the same order. A number stands for any array that repeats it."""
    if array.op == "reshape" or (array.op == "broadcast" and not array.args[0].shape):
        return array.args[0]
    return array


def _array_at(numbers: Sequence[Node], first: int) -> Node | None:
    """The array whose entries all follow one another from this place on, if there is one."""
    head = numbers[first]
    if head.op != "entry" or head.value != 0:
        return None
    size = size_of(head.args[0])
    run = numbers[first : first + size]
    is_whole = len(run) == size and all(
        node.value == k and node.args == head.args and node.op == "entry" for k, node in enumerate(run)
    )
    return head.args[0] if is_whole else None


def packed(numbers: Sequence[Node]) -> list[Node]:
    """The same numbers, with each array in place of a run of all its entries."""
    blocks, place = [], 0
    while place < len(numbers):
        whole = _array_at(numbers, place)
        blocks.append(whole or numbers[place])
        place += size_of(whole) if whole else 1
    return blocks


def flattened(blocks: Sequence[Node]) -> tuple[Node, ...]:
    """The numbers of each array or number in turn."""
    if not graph.holds_arrays(blocks):
        return tuple(blocks)
    return tuple([number for block in blocks for number in entries(block)])


def reshape(array: Node, shape: Shape) -> Node:
    inner = _unshaped(array)
    if array.shape == shape:
        return array
    if not shape:
        return entry(array, 0)
    if inner.shape in ((), shape):
        return broadcast(inner, shape)
    return make("reshape", (inner,), shape)


def transpose(array: Node) -> Node:
    if array.op == "transpose":
        return array.args[0]
    if len(squeezed(array.shape)) < 2 and not is_sparse(array):
        return reshape(array, array.shape[::-1])
    return make("transpose", (array,))


def reduce(op: str, array: Node, axes: Shape | None = None) -> Node:
    """The "total", "mean" or "logsumexp" along `axes`, or of all the entries."""
    axes = tuple(range(len(array.shape))) if axes is None else axes
    return make(op, (array,), axes) if axes else array


def terms_in(reduction: Node) -> int:
    """How many entries of its argument go into each entry of a reduction."""
    return size_of(reduction.args[0]) // size_of(reduction)


def norm(array: Node, axes: Shape | None = None) -> Node:
    """The root of the sum of squares."""
    is_vector = axes is None and len(array.shape) == 1
    return graph.call("sqrt", matmul(array, array) if is_vector else reduce("total", array**2, axes))


def is_sum_of_squares(node: Node) -> bool:
    """Whether it is what `norm` takes the root of, for an array or for a vector in a method's equations."""
    if node.op == "unspecified":
        return node.value == ("dot", (0, 0)) and node.args[0] is node.args[1]
    if node.op == "matmul":
        return node.args[0] is node.args[1] and not node.shape
    return node.op == "total" and node.args[0].op == "powi" and node.args[0].value == 2


def is_sparse(node: Node) -> bool:
    """Whether numeric code holds the node as a sparse matrix."""
    inner = node.args[0] if node.op == "transpose" else node
    return inner.op == "data" and bool(inner.value.is_sparse)


def matmul(left: Node, right: Node) -> Node:
    """`left @ right`, arranged so that a sparse matrix is only ever applied, and from the left."""
    product_shape(left.shape, right.shape)
    if _is_made_of_sparse(right) and not _is_made_of_sparse(left):
        return transpose(matmul(transpose(right), transpose(left)))
    if len(left.shape) == 2 and not _is_made_of_sparse(right):
        applied = _applied(left, right)
        if applied is not None:
            return applied
    return make("matmul", (left, right))


def _applied(matrix: Node, right: Node) -> Node | None:
    """(cA)x as c(Ax), and with a sparse A also (A + B)x as Ax + Bx and (AB)x as A(Bx)."""
    inner = matrix.args[0] if matrix.op == "transpose" else matrix

    def factor(part: Node) -> Node:
        return part if inner is matrix else transpose(part)

    is_sum = inner.op == "add" and all(arg.shape == inner.shape for arg in inner.args)
    if _is_made_of_sparse(inner):
        if inner.op == "matmul":
            first, second = inner.args if inner is matrix else inner.args[::-1]
            return matmul(factor(first), matmul(factor(second), right))
    elif len(right.shape) > 1 or is_sum:
        return None
    if is_sum or _is_multiple(inner):
        return graph.rebuild(inner, tuple(matmul(factor(a), right) if a.shape else a for a in inner.args))
    return None


def _is_multiple(matrix: Node) -> bool:
    if matrix.op == "mul":
        return not all(arg.shape for arg in matrix.args)
    return matrix.op == "neg" or (matrix.op == "div" and not matrix.args[1].shape)


def _is_made_of_sparse(matrix: Node) -> bool:
    """Whether it is a sum, multiple or product of matrices, of which some are sparse."""
    if len(matrix.shape) != 2:
        return False
    if matrix.op == "matmul":
        return all(map(_is_made_of_sparse, matrix.args))
    if matrix.op in ("add", "transpose") or _is_multiple(matrix):
        return any(map(_is_made_of_sparse, matrix.args))
    return is_sparse(matrix)


def moved(array: Node, sources: ArrayLike, targets: ArrayLike, size: int) -> Node:
    """The vector of `size` numbers to whose `targets` the entries at `sources` are added."""
    length = size_of(array)
    flat = reshape(array, (length,))
    rows, columns = np.asarray(targets, dtype=np.intp), np.asarray(sources, dtype=np.intp)
    if size == length == len(rows) and ((rows == columns) & (rows == np.arange(size))).all():
        return flat
    from scipy.sparse import coo_array

    return matmul(data(coo_array((np.ones(len(rows)), (rows, columns)), shape=(size, length))), flat)


def taken(array: Node, places: NDArray[np.integer[Any]]) -> Node:
    """The vector of the entries at these places, which are counted row by row from 0."""
    inner = _unshaped(array)
    if inner.op == "data":
        return data(np.asarray(inner.value.values[np.unravel_index(places, inner.shape)]).ravel())
    return moved(array, places, np.arange(len(places)), len(places))


def pairwise(combine: Callable[[Node, Node], Node], array: Node) -> Node:
    """All the entries combined into one number, half of them with the other half in each round."""
    left_over = []
    while (size := size_of(array)) > 1:
        if size % 2:
            left_over.append(entry(array, size - 1))
        half = np.arange(size // 2)
        array = combine(taken(array, half), taken(array, half + size // 2))
    return graph.balanced(combine, [entry(array, 0), *left_over])


def rows(array: Node, indices: Node) -> Node:
    """The rows whose numbers, counted from 0, a vector holds. The operation itself only ever reads data."""
    if array.op == "transpose" and array.args[0].op == "data":
        array = data(array.args[0].value.values.T)
    if array.op == "data":
        return make("rows", (array, indices))
    from scipy.sparse import identity

    height = array.shape[0]
    chosen = matmul(rows(data(identity(height)), indices), reshape(array, (height, size_of(array) // height)))
    return reshape(chosen, (*indices.shape, *array.shape[1:]))


def summed_to(array: Node, shape: Shape) -> Node:
    """The adjoint of broadcasting: the sum along each axis that `shape` lacks."""
    padded = (1,) * (len(array.shape) - len(shape)) + shape
    axes = tuple(axis for axis, length in enumerate(padded) if length != array.shape[axis])
    return reshape(reduce("total", array, axes), shape)
