"""Linear equations whose entries are formulas."""

from collections.abc import Sequence

from dynopt.core import limits
from dynopt.formula import graph
from dynopt.formula.derivatives import SparseMatrix
from dynopt.formula.graph import ONE, ZERO, Node

_LARGEST_BY_DETERMINANTS = 4  # unknowns; the work grows as their factorial
_NODES_PER_UPDATE = 30  # with the derivatives that will follow


def solve(matrix: SparseMatrix, right: Sequence[Node]) -> list[Node] | None:
    """The solution of a square system, or None when its zero entries alone make it singular.

    Small systems use Cramer's rule, which divides by the determinant only. Larger ones are eliminated in
    order, and so are also undefined where a leading minor vanishes; none does in a definite matrix.
    """
    if len(right) > _LARGEST_BY_DETERMINANTS:
        return _eliminate(matrix, list(right))
    rows = matrix.dense()
    divisor = _determinant(rows)
    if divisor is ZERO:
        return None
    return [
        _determinant([[*row[:k], b, *row[k + 1 :]] for row, b in zip(rows, right, strict=True)]) / divisor
        for k in range(len(right))
    ]


def _determinant(rows: list[list[Node]]) -> Node:
    if not rows:
        return ONE
    terms = [a * _determinant([row[:k] + row[k + 1 :] for row in rows[1:]]) for k, a in enumerate(rows[0])]
    return graph.add(-term if k % 2 else term for k, term in enumerate(terms))


def _eliminate(matrix: SparseMatrix, right: list[Node]) -> list[Node] | None:
    rows: list[dict[int, Node]] = [{} for _ in right]
    holders: list[set[int]] = [set() for _ in right]  # the rows not yet used that have each column
    for i, j, entry in matrix.cells():
        rows[i][j] = entry
        holders[j].add(i)
    pivots, updates = [], 0
    for column, candidates in enumerate(holders):
        if not candidates:
            return None
        pivots.append(top := min(candidates))
        for j in rows[top]:
            holders[j].discard(top)
        updates += len(candidates) * len(rows[top])
        limits.enforce("Operations to invert a Hessian", updates * _NODES_PER_UPDATE, limits.OPERATIONS)
        for i in sorted(candidates):
            factor = rows[i].pop(column) / rows[top][column]
            right[i] -= factor * right[top]
            for j in rows[top].keys() - {column}:
                rows[i][j] = rows[i].get(j, ZERO) - factor * rows[top][j]
                holders[j].add(i)
    solution = [ZERO] * len(right)
    for column, top in reversed(list(enumerate(pivots))):
        known = graph.add(entry * solution[j] for j, entry in rows[top].items())
        solution[column] = (right[top] - known) / rows[top][column]
    return solution
