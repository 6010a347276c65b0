"""Sparse symbolic derivatives of the expression graph.

Differentiation runs forward, and each node keeps only the variables that it depends on. The branch that
a `select` does not take therefore never reaches the result, even where it is undefined. Formulas
that hold arrays go to `arrays.calculus`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dynopt.core import limits
from dynopt.formula.arrays import calculus, nodes, writing
from dynopt.formula.chain_rule import Partials, chained
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import ONE, ZERO, Node, add, holds_arrays, walk

# Written out, equations with fewer operations than this for each variable have a sparse Jacobian.
_SPARSE_WORK = 200


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The entries of a matrix of expressions that are not identically zero, row by row."""

    shape: tuple[int, int]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    entries: tuple[Node, ...]

    def cells(self) -> Iterator[tuple[int, int, Node]]:
        """The row, the column and the formula of each entry."""
        return zip(self.rows.tolist(), self.columns.tolist(), self.entries, strict=True)

    def times(self, vector: Sequence[Node], added: Sequence[Node] | None = None) -> tuple[Node, ...]:
        """The product with a vector, plus `added`."""
        terms = [[term] for term in added or [ZERO] * self.shape[0]]
        for row, column, entry in self.cells():
            terms[row].append(entry * vector[column])
        return tuple(map(add, terms))

    def dense(self) -> list[list[Node]]:
        limits.enforce("Entries of a dense matrix", self.shape[0] * self.shape[1], limits.DERIVATIVE_ENTRIES)
        matrix = [[ZERO] * self.shape[1] for _ in range(self.shape[0])]
        for row, column, entry in self.cells():
            matrix[row][column] = entry
        return matrix


def jacobian(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> SparseMatrix:
    """Where the outputs hold arrays, numeric code does better with `VectorFunction.linearized`."""
    if not holds_arrays(outputs):
        return _of_numbers(outputs, variables)
    height, width = len(outputs), len(variables)
    if height > 1 and writing.work(outputs) <= _SPARSE_WORK * max(height, width):
        return _of_numbers(writing.written_out(outputs), variables)
    limits.enforce("Entries of a symbolic Jacobian of arrays", height * width, limits.OPERATIONS)
    if height == 1:
        cells = gradient(outputs[0], variables)
    else:
        by_column = calculus.columns(outputs, variables)
        cells = tuple(cell for row in zip(*by_column, strict=True) for cell in row)
    kept = np.flatnonzero([cell is not ZERO for cell in cells])
    return SparseMatrix((height, width), kept // width, kept % width, tuple(cells[k] for k in kept))


@lru_cache(maxsize=64)
@collector_paused()
def _of_numbers(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> SparseMatrix:
    partials = _all_partials(outputs, variables)
    cells = [(row, *cell) for row, output in enumerate(outputs) for cell in sorted(partials[output].items())]
    rows, columns = (np.array([cell[axis] for cell in cells], dtype=np.intp) for axis in (0, 1))
    return SparseMatrix((len(outputs), len(variables)), rows, columns, tuple(cell[2] for cell in cells))


def gradient(function: Node, variables: tuple[Node, ...]) -> tuple[Node, ...]:
    if function.holds_arrays and variables:
        return nodes.entries(calculus.gradient(function, variables))
    return tuple(jacobian((function,), variables).dense()[0])


def along(
    outputs: tuple[Node, ...], variables: tuple[Node, ...], direction: Sequence[Node], added: Sequence[Node]
) -> tuple[Node, ...]:
    """`added` plus the Jacobian times `direction`. Arrays stay whole, and no entry of theirs is derived."""
    if holds_arrays(outputs):
        changes = calculus.tangents(nodes.packed(outputs), variables, nodes.stack(direction))
        return tuple(map(add, zip(added, nodes.flattened(changes), strict=True)))
    return jacobian(outputs, variables).times(direction, added)


def hessian(function: Node, variables: tuple[Node, ...]) -> SparseMatrix:
    return jacobian(gradient(function, variables), variables)


def _all_partials(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> dict[Node, Partials]:
    partials: dict[Node, Partials] = {variable: {index: ONE} for index, variable in enumerate(variables)}
    entries = 0
    for node in walk(outputs):
        if node in partials:
            continue
        inner = [partials[arg] for arg in node.args]
        found = chained(node, inner, partials) if any(inner) else {}
        partials[node] = {index: entry for index, entry in found.items() if entry is not ZERO}
        entries += len(found)
        if entries > limits.DERIVATIVE_ENTRIES:
            limits.enforce("Terms in a derivative", entries, limits.DERIVATIVE_ENTRIES)
    return partials
