"""What products alone tell of a large matrix: solutions of its equations, and the ends of its spectrum."""

from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import check_deadline

_ASYMMETRY = 1e-9  # of the products' lengths: far above their rounding, and below any that matters
_SOLVED = 1e-10  # the share of the right-hand side that a solution may leave
_USELESS = 0.1  # an iteration that leaves more has found no solution
_BASIS_ENTRIES = 10_000_000  # 80 MB
_CONVERGED = 1e-10  # of the norm: the residual at which an eigenvalue is found
_LEADING = 3  # eigenvalues from each end, as far as they have converged
_LARGEST_DENSE = 1000  # rows, for which all the eigenvalues take a fraction of a second
_WIDEST_BAND = 32  # within which a bisection on Cholesky's factors beats Lanczos' iteration
_LOCATED = 1e-14  # of the norm


class Ends(NamedTuple):
    """Some eigenvalues of a symmetric matrix in rising order, among them the lowest and the highest."""

    values: Array
    errors: Array


def most_products(size: int) -> int:
    """A budget of some seconds for one iteration."""
    return int(np.clip(2e8 / size, 500, 10_000))


def is_symmetric(matrix: Any) -> bool:
    """Two random vectors show any asymmetry, but for a chance of nil."""
    vectors = np.random.default_rng(0).standard_normal((matrix.shape[0], 2))
    images = matrix @ vectors
    gap = vectors[:, 0] @ images[:, 1] - vectors[:, 1] @ images[:, 0]
    return bool(abs(gap) <= _ASYMMETRY * np.linalg.norm(images))


class Iteration:
    """In place of LU factors: of `matrix` with its rows over `divisors` and its columns times `scale`."""

    def __init__(self, matrix: Any, divisors: Array, scale: Array) -> None:
        self._matrix, self._divisors, self._scale = matrix, divisors, scale
        self._is_symmetric = is_symmetric(matrix)

    def solve(self, right: Array, tolerance: float = _SOLVED) -> Array:
        """By MINRES or GMRES. It is NaN where they get nowhere."""
        from scipy.sparse.linalg import LinearOperator, gmres, minres

        size, length = len(right), float(np.abs(right).max())
        if not 0 < length < np.inf:
            return right * (0 if length == 0 else np.nan)
        right, budget = right / length, most_products(size)

        def scaled(x: Array) -> Array:
            check_deadline()
            return np.asarray(self._matrix @ (self._scale * x) / self._divisors)

        if self._is_symmetric:
            # MINRES measures its residual against the solution's size, which is the laxer test.
            x, _ = minres(self._matrix, right * self._divisors, rtol=tolerance / 100, maxiter=budget)
            x = x / self._scale
        else:
            restart = int(np.clip(_BASIS_ENTRIES // size, 10, 200))
            operator = LinearOperator((size, size), scaled, dtype=float)
            x = gmres(operator, right, rtol=tolerance, restart=restart, maxiter=max(1, budget // restart))[0]
        is_solved = np.linalg.norm(scaled(x) - right) <= _USELESS * np.linalg.norm(right)
        return np.asarray(x * (length if is_solved else np.nan))


def spectrum_ends(matrix: Any) -> Ends:
    """Of a symmetric matrix, which is sparse or an operator."""
    size = matrix.shape[0]
    if size <= _LARGEST_DENSE:
        values = np.linalg.eigvalsh(matrix.toarray() if hasattr(matrix, "toarray") else matrix @ np.eye(size))
        values = values if size <= 2 * _LEADING else np.append(values[:_LEADING], values[-_LEADING:])
        return Ends(values, np.full(len(values), _LOCATED * np.abs(values).max()))
    band = _as_band(matrix) if hasattr(matrix, "tocsr") else None
    if band is None:
        return lanczos(matrix)
    norm = float(abs(matrix).sum(axis=1).max())
    values = np.array([_lowest(band, norm), -_lowest(-band, norm)])
    return Ends(values, np.full(2, len(band) * _LOCATED * norm))


def _as_band(matrix: Any) -> Array | None:
    """The lower diagonals, in the order of rows that makes them few. None if they are still many."""
    from scipy.sparse import tril
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    matrix = matrix.tocsr()
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    lower = tril(matrix[order][:, order], format="coo")
    offsets = lower.row - lower.col
    if offsets.max(initial=0) > _WIDEST_BAND:
        return None
    band = np.zeros((offsets.max(initial=0) + 1, len(order)), order="F")
    band[offsets, lower.col] = lower.data
    return band


def _lowest(band: Array, norm: float) -> float:
    """A shift lies below the spectrum exactly if the shifted matrix has Cholesky's factors."""
    from scipy.linalg.lapack import dpbtrf

    below, above = -norm, float(band[0].min())
    while above - below > _LOCATED * norm:
        middle, shifted = (below + above) / 2, band.copy(order="F")
        shifted[0] -= middle
        if dpbtrf(shifted, lower=1, overwrite_ab=1)[1] == 0:
            below = middle
        else:
            above = middle
    return above


def lanczos(matrix: Any, *, only_highest: bool = False, tolerance: float = _CONVERGED) -> Ends:
    """The three-term recurrence, which keeps no basis. The errors are the residuals of the Ritz pairs.

    Lost orthogonality repeats eigenvalues that have converged and does no other harm (Paige, "Accuracy and
    effectiveness of the Lanczos algorithm for the symmetric eigenproblem"). So each is given once, whatever
    its multiplicity. The start is random, and so misses an end of the spectrum only by a remote chance.
    """
    size = matrix.shape[0]
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, beta, next_check = np.zeros(size), 0.0, 8
    diagonal, off_diagonal = [], []
    while True:
        check_deadline()
        image = matrix @ vector - beta * previous
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector
        off_diagonal.append(beta := float(np.linalg.norm(image)))
        if not np.isfinite(beta):
            return Ends(np.full(1, np.nan), np.full(1, np.nan))
        is_last = len(diagonal) >= most_products(size) or beta <= _LOCATED * max(map(abs, diagonal))
        if is_last or len(diagonal) >= next_check:
            ends = _ritz_ends(np.array(diagonal), np.array(off_diagonal), tolerance)
            error = ends.errors[-1] if only_highest else ends.errors.max()
            if is_last or error <= tolerance * np.abs(ends.values).max():
                return ends
            next_check += max(4, next_check // 5)
        previous, vector = vector, image / beta


def _ritz_ends(diagonal: Array, off_diagonal: Array, tolerance: float) -> Ends:
    from scipy.linalg import eigh_tridiagonal

    count, few = len(diagonal), min(len(diagonal), 2 * _LEADING)
    ranges = ((0, few - 1), (count - few, count - 1))
    pairs = [eigh_tridiagonal(diagonal, off_diagonal[:-1], select="i", select_range=each) for each in ranges]
    norm = max(np.abs(values).max() for values, _ in pairs)
    found: dict[float, float] = {}
    for side, (values, vectors) in zip((1, -1), pairs, strict=True):
        residuals = off_diagonal[-1] * np.abs(vectors[-1])
        for value in values[::side]:
            copies = np.abs(values - value) <= _CONVERGED * norm
            error = residuals[copies].min() + np.ptp(values[copies]) + _LOCATED * norm
            if value != values[::side][0] and error > tolerance * norm:
                break
            if all(abs(value - other) > _CONVERGED * norm for other in found):
                found[value] = error
    return Ends(*np.array(sorted(found.items())).T)
