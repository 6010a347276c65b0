"""The Jacobian of a formula in arrays as a sparse matrix, where it is sparse.

The steps of a derivative are linear in the direction. So each is a sparse matrix, and their product is the
Jacobian. No pattern has to be derived.
"""

from typing import Any

import numpy as np
from scipy import sparse

from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.array_program import ArrayProgram, Registers, Step
from dynopt.formula.graph import Node
from dynopt.formula.operations.linear_algebra import product_sizes
from dynopt.formula.table import ARRAY_OPERATIONS

_FULL_ROW = 10  # times the root of the size: what the usual orderings call a dense row


class _TooDenseError(Exception):
    """A product would have more entries than are allowed."""


def assembled(program: ArrayProgram, registers: Registers, size: int, most: int) -> Any:
    """The derivative in the last input, which has `size` entries. None if that takes over `most` entries."""
    stage = len(program.steps) - 1
    registers = registers.copy()
    registers[stage] = np.zeros((size, 1))
    matrices = {stage: sparse.identity(size, format="csr")}
    try:
        with np.errstate(all="ignore"):
            for step in program.steps[stage]:
                registers[step.out] = np.zeros_like(step.function(*(registers[arg] for arg in step.args)))
                moving = [arg for arg in dict.fromkeys(step.args) if arg in matrices]
                terms = [_times(_local(step, registers, arg, most), matrices[arg], most) for arg in moving]
                matrices[step.out] = sum(terms[1:], terms[0])
                for register in step.spent:
                    del matrices[register]
    except _TooDenseError:
        return None
    if program.result not in matrices:
        return sparse.csc_matrix((len(registers[program.result]), size))
    return sparse.csc_matrix(matrices[program.result])


def _times(local: Any, matrix: Any, most: int) -> Any:
    if np.diff(matrix.indptr)[local.indices].sum(dtype=float) > most:
        raise _TooDenseError
    return local @ matrix


def _local(step: Step, registers: Registers, arg: int, most: int) -> Any:
    """The matrix by which a step multiplies one of its arguments."""
    node, given, result = step.node, registers[arg], registers[step.out]
    shape = result.size, given.size
    if max(shape) > most or (node and node.op == "solve"):
        raise _TooDenseError
    if node and node.op == "matmul":
        return _of_product(node, [registers[each] for each in step.args], step.args.index(arg), most)
    labels = np.arange(given.size).reshape(given.shape)
    if node and node.op in ("total", "mean"):
        targets = np.expand_dims(np.arange(result.size).reshape(result.shape), node.value)
        weight = 1 if node.op == "total" else result.size / given.size
        rows = np.broadcast_to(targets, given.shape).ravel()
        return sparse.csr_matrix((np.full(given.size, weight, dtype=float), (rows, labels.ravel())), shape)
    operation = ARRAY_OPERATIONS.get(node.op) if node else None
    if node is None or (operation and operation.rearranges):
        # Numbered entries show where each one goes.
        args = (labels + 1.0 if each == arg else np.zeros_like(registers[each]) for each in step.args)
        columns = step.function(*args).ravel().astype(np.intp) - 1
        weights = (columns >= 0).astype(float)
    elif operation:
        raise _TooDenseError
    else:
        # The step is elementwise and linear, and `given` is zero. So its value at 1 is its slope.
        args = (given + 1 if each == arg else registers[each] for each in step.args)
        weights = step.function(*args).ravel()
        columns = np.broadcast_to(labels, result.shape).ravel()
    rows = np.flatnonzero(weights)
    return sparse.csr_matrix((weights[rows], (rows, columns[rows])), shape)


def _of_product(node: Node, factors: list[Any], place: int, most: int) -> Any:
    rows, inner, columns = product_sizes(node)
    other, copies = factors[1 - place], columns if place else rows
    is_sparse = place == 1 and nodes.is_sparse(node.args[0])
    if (other.nnz if is_sparse else np.count_nonzero(other)) * copies > most:
        raise _TooDenseError
    unit = sparse.identity(copies)
    if place:
        left = sparse.csr_matrix(other if is_sparse else other.reshape(rows, inner))
        return left if copies == 1 else sparse.kron(left, unit, "csr")
    return sparse.kron(unit, sparse.csr_matrix(other.reshape(inner, columns).T), "csr")


def elimination_work(matrix: Any) -> float:
    """A bound on the operations that factor a sparse matrix: those within its narrowest known envelope."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size = min(matrix.shape)
    pattern = sparse.csr_matrix(matrix[:size, :size] != 0)
    pattern = (pattern + pattern.T + sparse.identity(size, dtype=bool)).tocsr()
    # A few full rows, such as that of a shared parameter, can be eliminated last.
    kept = np.flatnonzero(np.diff(pattern.indptr) <= _FULL_ROW * np.sqrt(size))
    pattern = pattern[kept][:, kept]
    order = reverse_cuthill_mckee(pattern, symmetric_mode=True)
    pattern = pattern[order][:, order]
    widths = np.arange(len(kept)) - np.minimum.reduceat(pattern.indices, pattern.indptr[:-1])
    return float(np.square(widths + float(size - len(kept))).sum() + float(size - len(kept)) ** 3)
