"""The leading eigenvalues of a large, sparse Jacobian."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.numerics.balancing import balance
from dynopt.numerics.krylov import is_symmetric, lanczos, most_products
from dynopt.numerics.spectrum import Complex, Spectrum, spectra, spectrum

_LEADING = 6  # eigenvalues that an iteration looks for
_LAST_RESORT = 2500  # the most states of a matrix with no structure for which all eigenvalues are computed
_LOCATED = 1e-13  # the share of the norm to which bisection finds an end of the spectrum
# A departure from a structure below this share of the norm is rounding, and counts as error.
_STRUCTURE = 1e-10
_BESIDE = 1e-10  # inverse iteration is shifted off the eigenvalue by this share of the norm, to stay regular
_INVERSE_ITERATIONS = 3


def sparse_spectrum(
    matrix: Any, continuous: bool, positions: int, uncertainty: Any = None, *, vectors: bool = True
) -> tuple[Spectrum, bool]:
    """Some eigenvalues, and whether the one that grows fastest is sure to be among them.

    That is sure for a matrix that units make symmetric, and for the blocks of a damped method, which commute
    with the Hessian: its extreme eigenvalues then give the extremes of growth.

    Args:
        matrix: the Jacobian, as a sparse matrix or an operator.
        continuous: whether it is that of a flow.
        positions: the size of the Hessian.
        uncertainty: of each entry, as a sparse matrix.
        vectors: whether the eigenvectors are wanted. Otherwise they may have no rows.
    """
    if not hasattr(matrix, "tocsc"):
        return _matrix_free(matrix, continuous, uncertainty)
    if uncertainty is None:
        uncertainty = 0 * matrix
    found, sure = _structured(matrix, uncertainty, continuous, positions), True
    if found is None:
        balanced, balanced_uncertainty = _balanced(matrix, uncertainty)
        found = _structured(balanced, balanced_uncertainty, continuous, positions)
    if found is None:
        if matrix.shape[0] <= _LAST_RESORT:
            return spectrum(matrix.toarray(), uncertainty.toarray()), True
        found, sure = _by_arnoldi(balanced, balanced_uncertainty, continuous), False
    values, errors = found
    columns = _eigenvectors(matrix, values) if vectors else np.empty((0, len(values)), dtype=complex)
    return Spectrum(values, errors, columns), sure


def _matrix_free(matrix: Any, continuous: bool, change: Any) -> tuple[Spectrum, bool]:
    """From products alone. `change` is an operator as large as the Jacobian's own error, or None."""
    size = matrix.shape[0]
    entry_error = 0.0 if change is None else float(np.abs(change @ _start(matrix)).max())
    if is_symmetric(matrix):
        ends = lanczos(matrix, only_highest=continuous)
        no_vectors = np.empty((0, len(ends.values)), complex)
        return Spectrum(ends.values.astype(complex), ends.errors + entry_error, no_vectors), True
    if size <= _LAST_RESORT:
        return spectrum(matrix @ np.eye(size), 0.0 if change is None else np.abs(change @ np.eye(size))), True
    basis = 5 * _LEADING
    restarts = most_products(size) // basis
    values, vectors = _arpack(matrix, continuous, ncv=basis, maxiter=restarts, tol=_STRUCTURE)
    residuals = np.linalg.norm(matrix @ vectors - vectors * values, axis=0) if len(values) else np.empty(0)
    return Spectrum(values, residuals + entry_error, vectors), False


def _norm(matrix: Any) -> float:
    return float(abs(matrix).sum(axis=1).max())


def _balanced(matrix: Any, uncertainty: Any) -> list[Any]:
    """Both in the units that balance the matrix, less the entries that have no effect on its eigenvalues."""
    logs, groups = balance(matrix)
    results = [part.tocoo(copy=True) for part in (matrix, uncertainty)]
    for part in results:
        inside = groups[part.row] == groups[part.col]
        part.data = part.data * np.exp(np.where(inside, logs[part.col] - logs[part.row], -np.inf))
    return [part.tocsc() for part in results]


def _structured(
    matrix: Any, uncertainty: Any, continuous: bool, positions: int
) -> tuple[Complex, Array] | None:
    """The extreme eigenvalues and their errors, where the matrix has a structure that gives them."""
    skew = _norm(matrix - matrix.T)
    if skew <= _STRUCTURE * _norm(matrix):
        values = np.concatenate([_extreme(matrix, side) for side in ((1,) if continuous else (1, -1))])
        error = skew + _norm(uncertainty) + _LOCATED * _norm(matrix)
        return values.astype(complex), np.full(len(values), error)
    if matrix.shape[0] == 2 * positions:
        return _damped(matrix.tocsr(), uncertainty.tocsr(), positions)
    return None


def _damped(matrix: Any, uncertainty: Any, n: int) -> tuple[Complex, Array] | None:
    """For a Jacobian whose four blocks are each aI + bS with one symmetric S. None for any other."""
    from scipy.sparse import identity

    corners = [(slice(i, i + n), slice(j, j + n)) for i in (0, n) for j in (0, n)]
    blocks = [matrix[corner] for corner in corners]
    means = np.array([block.diagonal().mean() for block in blocks])
    centred = [block - mean * identity(n, format="csr") for block, mean in zip(blocks, means, strict=True)]
    shared = (centred[2] + centred[2].T) / 2
    slopes = np.array([block.multiply(shared).sum() for block in centred])
    slopes /= shared.multiply(shared).sum() or 1
    norms = np.array([_norm(block) for block in blocks])
    misfits = np.array([_norm(block - slope * shared) for block, slope in zip(centred, slopes, strict=True)])
    if (misfits > _STRUCTURE * norms).any():
        return None
    # Growth is highest at an end of S's spectrum only when trace and determinant are both affine in S.
    bend = slopes[0] * slopes[3] - slopes[1] * slopes[2]
    if abs(bend) * _norm(shared) ** 2 > _STRUCTURE * (norms[0] * norms[3] + norms[1] * norms[2]):
        return None
    ends = np.concatenate([_extreme(shared, 1), _extreme(shared, -1)])
    errors = misfits + _LOCATED * norms + [_norm(uncertainty[corner]) for corner in corners]
    found = spectra((means + ends[:, None] * slopes).reshape(-1, 2, 2), errors.reshape(2, 2))
    return found.values.ravel(), found.errors.ravel()


def _extreme(matrix: Any, side: int) -> Array:
    """The highest few eigenvalues of a symmetric matrix, or the lowest for `side` −1.

    Bisection finds a shift just beyond the end of the spectrum, where the shifted matrix is still definite.
    Inverting there separates eigenvalues that lie too close together for plain Lanczos iteration.
    """
    from scipy.sparse import identity
    from scipy.sparse.linalg import ArpackNoConvergence, eigsh

    matrix = (side * (matrix + matrix.T) / 2).tocsc()
    unit, norm = identity(matrix.shape[0], format="csc"), _norm(matrix)
    if norm == 0:
        return np.zeros(1)
    below, above = float(matrix.diagonal().max()), norm * (1 + _BESIDE)
    while above - below > _LOCATED * norm:
        middle = (below + above) / 2
        if _is_definite(middle * unit - matrix):
            above = middle
        else:
            below = middle
    shift = above + 100 * _BESIDE * norm
    try:
        found = eigsh(matrix, _LEADING, sigma=shift, maxiter=20, tol=10 * _LOCATED, v0=_start(matrix))[0]
    except ArpackNoConvergence as partial:
        found = partial.eigenvalues
    if not len(found) or found.max() < below - _BESIDE * norm:
        found = np.append(found, below)
    return np.asarray(side * np.asarray(found))


def _is_definite(matrix: Any) -> bool:
    """Whether a symmetric matrix has a factorisation with positive pivots, all on the diagonal."""
    from scipy.sparse.linalg import splu

    try:
        factors = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all() and (factors.perm_r == factors.perm_c).all())


def _by_arnoldi(matrix: Any, uncertainty: Any, continuous: bool) -> tuple[Complex, Array]:
    values, _ = _arpack(matrix, continuous, ncv=10 * _LEADING, maxiter=300)
    right, left = _eigenvectors(matrix, values), _eigenvectors(matrix.T, values)
    residuals = np.abs(matrix @ right - right * values) + uncertainty @ np.abs(right)
    errors = (np.abs(left) * residuals).sum(axis=0) / np.abs((left * right).sum(axis=0))
    return values, errors + _LOCATED * _norm(matrix)


def _arpack(matrix: Any, continuous: bool, **options: float) -> tuple[Complex, Complex]:
    """The eigenvalues that grow fastest and their vectors, as many as have converged."""
    from scipy.sparse.linalg import ArpackNoConvergence, eigs

    try:
        values, vectors = eigs(
            matrix, _LEADING, which="LR" if continuous else "LM", v0=_start(matrix), **options
        )
    except ArpackNoConvergence as partial:
        values, vectors = partial.eigenvalues, partial.eigenvectors
    return values, vectors


def _start(matrix: Any, seed: int = 0) -> Array:
    return np.asarray(np.random.default_rng(seed).standard_normal(matrix.shape[0]))


@np.errstate(all="ignore")
def _eigenvectors(matrix: Any, values: Complex) -> Complex:
    """By inverse iteration. A column is NaN where that overflows."""
    from scipy.sparse import identity
    from scipy.sparse.linalg import splu

    vectors = np.full((matrix.shape[0], len(values)), np.nan, dtype=complex)
    beside = _BESIDE * (_norm(matrix) or 1)
    for column, value in enumerate(values):
        shift = (value if value.imag else value.real) + beside
        try:
            factors = splu((matrix - shift * identity(matrix.shape[0])).tocsc())
        except RuntimeError:
            continue
        vector = _start(matrix, column)
        for _ in range(_INVERSE_ITERATIONS):
            vector = factors.solve(vector)
            vector /= np.abs(vector).max()
        vectors[:, column] = vector / np.linalg.norm(vector)
    return vectors
