"""Sparse symbolic derivatives of the expression graph.

Differentiation runs forward, and each node keeps only the variables that it depends on. The branch that
a `select` does not take therefore never reaches the result, even where it is undefined.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dynopt.core import limits
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import ONE, ZERO, Node, add, walk
from dynopt.formula.table import OPERATIONS

Partials = dict[int, Node]


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The entries of a matrix of expressions that are not identically zero, row by row."""

    shape: tuple[int, int]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    entries: tuple[Node, ...]

    def dense(self) -> list[list[Node]]:
        limits.enforce("Entries of a dense matrix", self.shape[0] * self.shape[1], limits.DERIVATIVE_ENTRIES)
        matrix = [[ZERO] * self.shape[1] for _ in range(self.shape[0])]
        for row, column, entry in zip(self.rows, self.columns, self.entries, strict=True):
            matrix[row][column] = entry
        return matrix


@lru_cache(maxsize=64)
@collector_paused()
def jacobian(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> SparseMatrix:
    partials = _all_partials(outputs, variables)
    cells = [(row, *cell) for row, output in enumerate(outputs) for cell in sorted(partials[output].items())]
    rows, columns = (np.array([cell[axis] for cell in cells], dtype=np.intp) for axis in (0, 1))
    return SparseMatrix((len(outputs), len(variables)), rows, columns, tuple(cell[2] for cell in cells))


def gradient(function: Node, variables: tuple[Node, ...]) -> tuple[Node, ...]:
    return tuple(jacobian((function,), variables).dense()[0])


def hessian(function: Node, variables: tuple[Node, ...]) -> SparseMatrix:
    return jacobian(gradient(function, variables), variables)


def _all_partials(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> dict[Node, Partials]:
    partials: dict[Node, Partials] = {variable: {index: ONE} for index, variable in enumerate(variables)}
    entries = 0
    for node in walk(outputs):
        if node in partials:
            continue
        inner = [partials[arg] for arg in node.args]
        found = _partials(node, inner, partials) if any(inner) else {}
        partials[node] = {index: entry for index, entry in found.items() if entry is not ZERO}
        entries += len(found)
        if entries > limits.DERIVATIVE_ENTRIES:
            limits.enforce("Terms in a derivative", entries, limits.DERIVATIVE_ENTRIES)
    return partials


def _partials(node: Node, inner: list[Partials], known: dict[Node, Partials]) -> Partials:
    if node.op == "add":  # its slopes are all 1, and it may have thousands
        return _total(inner)
    if node.op in ("pow", "powi"):
        inner = [_base_partials(node, known), *inner[1:]]
    operation = OPERATIONS[node.op]
    if operation.branch:
        indices = dict.fromkeys(index for part in inner for index in part)
        return {i: operation.branch(node, *[part.get(i, ZERO) for part in inner]) for i in indices}
    if operation.slopes is None:
        raise KeyError(f"{node.op} declares no derivative")
    slopes = operation.slopes(node, *node.args)
    parts = [_scaled(part, slope) for part, slope in zip(inner, slopes, strict=True) if part]
    return parts[0] if len(parts) == 1 else _total(parts)


def _base_partials(node: Node, known: dict[Node, Partials]) -> Partials:
    """In max(0, g)^p with p > 1 the outer factor already vanishes where g < 0, so no switch is needed."""
    base = node.args[0]
    exponent = node.value if node.op == "powi" else node.args[1].number
    if base.op == "max" and ZERO in base.args and exponent is not None and exponent > 1:
        return known[base.args[base.args[0] is ZERO]]
    return known[base]


def _scaled(partials: Partials, factor: Node) -> Partials:
    return {index: factor * entry for index, entry in partials.items()}


def _total(parts: list[Partials]) -> Partials:
    terms: dict[int, list[Node]] = {}
    for part in parts:
        for index, entry in part.items():
            terms.setdefault(index, []).append(entry)
    return {index: add(entries) for index, entries in terms.items()}
