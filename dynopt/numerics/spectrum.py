"""Eigenvalues, the slowest to decay first: all of a dense matrix, or the leading few of a sparse one."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array

_LEADING = 6
_DENSE_RESCUE = 2500  # the largest sparse matrix that is made dense when the sparse solver fails


def growth(eigenvalues: Any, continuous: bool) -> Array:
    """The exponential rate at which each mode grows: Re λ for a flow, and ln|λ| for a map."""
    with np.errstate(divide="ignore"):
        return np.real(eigenvalues) if continuous else np.log(np.abs(eigenvalues))


def leading_first(eigenvalues: Any, continuous: bool) -> Any:
    """The order that puts the fastest growth first, and a conjugate pair's upper half before its lower."""
    mantissas, exponents = np.frexp(growth(eigenvalues, continuous))
    rates = np.ldexp(mantissas.round(9), exponents)  # so that rounding breaks no tie
    return np.lexsort((-np.imag(eigenvalues), np.abs(np.imag(eigenvalues)), -rates))


def dense_eigenvalues(matrix: Array) -> Any:
    symmetric = np.array_equal(matrix, matrix.T)
    return (np.linalg.eigvalsh(matrix) if symmetric else np.linalg.eigvals(matrix)).astype(complex)


def sparse_eigenvalues(matrix: Any, continuous: bool, positions: int) -> tuple[Any, bool]:
    """Some eigenvalues of a large Jacobian, and whether the one that grows fastest is sure to be among them.

    That is sure for a symmetric matrix, and for the blocks of a damped method, which commute with the
    Hessian: its extreme eigenvalues then give the extremes of growth. `positions` is the Hessian's size.
    """
    if _is_symmetric(matrix):
        ends = [_extreme(matrix, 1)] if continuous else [_extreme(matrix, 1), _extreme(matrix, -1)]
        return np.concatenate(ends).astype(complex), True
    if (
        matrix.shape[0] == 2 * positions
        and (found := _damped_eigenvalues(matrix.tocsr(), positions)) is not None
    ):
        return found, True
    if matrix.shape[0] <= _DENSE_RESCUE:
        return dense_eigenvalues(matrix.toarray()), True
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    try:
        found = eigs(
            matrix, _LEADING, which="LR" if continuous else "LM", ncv=60, maxiter=300, v0=_probe(matrix)
        )[0]
    except ArpackNoConvergence as partial:
        found = partial.eigenvalues
    return found, False


def _probe(matrix: Any) -> Array:
    return np.random.default_rng(0).standard_normal(matrix.shape[0])


def _is_symmetric(matrix: Any) -> bool:
    return bool(abs(matrix - matrix.T).max() <= 1e-13 * abs(matrix).max())


def _extreme(matrix: Any, side: int) -> Array:
    """The highest few eigenvalues of a symmetric matrix, or the lowest for `side` −1.

    Bisection finds a shift just beyond the end of the spectrum, where the shifted matrix is still definite.
    Inverting there separates eigenvalues that lie too close together for plain Lanczos iteration.
    """
    from scipy.sparse import identity
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh, splu

    matrix, unit = (side * (matrix + matrix.T) / 2).tocsc(), identity(matrix.shape[0], format="csc")
    norm = float(abs(matrix).sum(axis=1).max())
    if norm == 0:
        return np.zeros(1)
    below, above = float(matrix.diagonal().max()), norm * (1 + 1e-9)
    while above - below > 1e-13 * norm:
        middle = (below + above) / 2
        try:
            factors = splu(
                middle * unit - matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
            )
            definite = (factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all()
        except RuntimeError:
            definite = False
        below, above = (below, middle) if definite else (middle, above)
    try:
        found = eigsh(matrix, _LEADING, sigma=above + 1e-8 * norm, maxiter=20, tol=1e-12, v0=_probe(matrix))[
            0
        ]
    except ArpackNoConvergence as partial:
        found = partial.eigenvalues
    reaches_the_end = len(found) and found.max() >= below - 1e-10 * norm
    return side * (found if reaches_the_end else np.append(found, below))


def _damped_eigenvalues(matrix: Any, n: int) -> Any:
    """For a Jacobian whose four blocks are each aI + bS with one symmetric S. None for any other."""
    from scipy.sparse import identity

    blocks = [matrix[i : i + n, j : j + n] for i in (0, n) for j in (0, n)]
    unit = identity(n, format="csr")
    means = np.array([block.diagonal().mean() for block in blocks])
    centred = [block - mean * unit for block, mean in zip(blocks, means, strict=True)]
    shared = centred[2]
    if not _is_symmetric(shared):
        return None
    slopes = np.array([block.multiply(shared).sum() for block in centred]) / (
        shared.multiply(shared).sum() or 1
    )
    if any(
        abs(c - b * shared).max() > 1e-12 * abs(matrix).max() for c, b in zip(centred, slopes, strict=True)
    ):
        return None
    if abs(slopes[0] * slopes[3] - slopes[1] * slopes[2]) > 1e-12 * np.abs(slopes).max() ** 2:
        return None  # growth is highest at an end only when trace and determinant are both affine in S
    ends = np.concatenate([_extreme(shared, 1), _extreme(shared, -1)])
    return np.linalg.eigvals((means + ends[:, None] * slopes).reshape(-1, 2, 2)).astype(complex).ravel()
