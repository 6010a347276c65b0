"""Strict linear matrix inequalities: a search by Clarabel, and an exact test of what it finds."""

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array

Exact = NDArray[Any]  # an array of Fractions

_TOLERANCE = 1e-11  # of the solver. Margins beside the edge of feasibility are not much larger.


def exact(values: Any) -> Exact:
    """Floats as the fractions that they are."""
    return np.asarray(np.vectorize(Fraction, otypes=[object])(values))


def is_positive_definite(matrix: Exact) -> bool:
    """By exact elimination: a symmetric matrix is so when all the pivots of its LDLᵀ are positive."""
    while len(matrix):
        pivot, column = matrix[0, 0], matrix[1:, 0]
        if pivot <= 0:
            return False
        matrix = matrix[1:, 1:] - np.outer(column / pivot, column)
    return True


def widest_margin(matrices: Sequence[Array], vectors: Array, nonnegative: int) -> tuple[Array, float]:
    """The unknowns z with which each Σ zᵢMᵢ, and each entry of Σ zᵢvᵢ, lies furthest above zero.

    `matrices` are `(unknowns, n, n)` and `vectors` is `(unknowns, m)`. The last `nonnegative` unknowns must
    not be negative. They, the traces and the entries sum to 1, since all conditions are homogeneous.

    The margin that is returned is measured on z, and owes nothing to the solver's own report.
    """
    import clarabel
    from scipy.sparse import csc_matrix

    count = len(vectors)
    signs = np.eye(count)[:, count - nonnegative :]
    total = sum(np.einsum("kii->k", matrix) for matrix in matrices) + vectors.sum(axis=1) + signs.sum(axis=1)
    # Clarabel's form is Az + s = b with s in the cones. The margin is one more unknown, the last.
    blocks = [np.append(total, 0)[None], -np.vstack([signs, np.zeros(nonnegative)]).T]
    blocks.append(-np.vstack([vectors, -np.ones(vectors.shape[1])]).T)
    cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(nonnegative + vectors.shape[1])]
    for matrix in matrices:
        size = matrix.shape[1]
        rows, columns = np.tril_indices(size)
        with_margin = np.concatenate([matrix, -np.eye(size)[None]])
        blocks.append(-(with_margin[:, rows, columns] * np.where(rows == columns, 1, np.sqrt(2))).T)
        cones.append(clarabel.PSDTriangleConeT(size))
    constraints = np.vstack(blocks)
    if not np.isfinite(constraints).all():
        return np.zeros(count), -np.inf

    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = _TOLERANCE
    right, cost = np.eye(1, len(constraints))[0], -np.eye(1, count + 1, count)[0]
    no_quadratic = csc_matrix((count + 1, count + 1))
    solver = clarabel.DefaultSolver(no_quadratic, cost, csc_matrix(constraints), right, cones, settings)
    z = np.nan_to_num(solver.solve().x[:count], posinf=0, neginf=0)
    z[count - nonnegative :] = z[count - nonnegative :].clip(0)
    least = [np.linalg.eigvalsh(np.tensordot(z, matrix, 1))[0] for matrix in matrices]
    return z, float(min(*least, (z @ vectors).min()))
