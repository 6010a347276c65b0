"""Eigenvalues with their errors, and what may be concluded from them, for many dense matrices at once."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynopt.core.checks import Array
from dynopt.numerics.balancing import balance
from dynopt.numerics.linear import regular_inverses
from dynopt.numerics.scales import rounding

Complex = NDArray[np.complex128]

# Errors above this share of the spectral radius are worth a second, more careful computation.
_ACCURATE = 1e-10
_SHORT_CHAIN = 16  # states, up to which the balancing that LAPACK does itself keeps half the digits
_NUDGES = (2, 16)  # times the error of an entry; the second serves where the first happens to split nothing
_SAFETY = 2  # covers the higher orders that the estimate of an error leaves out


class Spectrum(NamedTuple):
    """The eigenvalues of a matrix. For a stack of matrices, each field has one more axis in front.

    Attributes:
        values: the eigenvalues.
        errors: for each, the radius within which the true one lies. It is an estimate, and no proof.
        vectors: the right eigenvectors as columns of length 1.
    """

    values: Complex
    errors: Array
    vectors: Complex

    def taking(self, order: Any) -> "Spectrum":
        """The eigenvalues of one matrix that `order` indexes."""
        return Spectrum(self.values[order], self.errors[order], self.vectors[:, order])


class Verdicts(NamedTuple):
    """What linearisation says of several equilibria. One that is neither stable nor unstable is undecided.

    Attributes:
        stable: every mode decays, by more than its error.
        unstable: some mode grows, by more than its error.
        rate: minus the fastest growth. NaN where there is no Jacobian.
    """

    stable: NDArray[np.bool_]
    unstable: NDArray[np.bool_]
    rate: Array


def growth(values: Any, continuous: bool) -> Array:
    """The exponential rate at which each mode grows: Re λ for a flow, and ln|λ| for a map."""
    with np.errstate(divide="ignore"):
        return np.asarray(np.real(values) if continuous else np.log(np.abs(values)))


def leading_first(values: Any, continuous: bool) -> Any:
    """The order that puts the fastest growth first, and a conjugate pair's upper half before its lower."""
    mantissas, exponents = np.frexp(growth(values, continuous))
    rates = np.ldexp(mantissas.round(9), exponents)  # so that rounding breaks no tie
    return np.lexsort((-np.imag(values), np.abs(np.imag(values)), -rates))


def sides(values: Complex, errors: Array, continuous: bool) -> NDArray[np.int_]:
    """For each eigenvalue: −1 if its mode decays, 1 if it grows, and 0 if its error leaves that open."""
    margins = values.real if continuous else np.abs(values) - 1
    return np.where(np.abs(margins) > errors, np.sign(margins), 0).astype(int)


def verdicts(matrices: Array, continuous: bool, uncertainty: ArrayLike = 0.0) -> Verdicts:
    """The verdict on each Jacobian `(N, n, n)`, whose entries may be off by `uncertainty`."""
    values, errors, _ = spectra(matrices, uncertainty)
    found = sides(values, errors, continuous)
    rates = -growth(values, continuous).max(axis=1) + 0.0
    return Verdicts(found.max(axis=1) < 0, found.max(axis=1) > 0, rates)


def spectrum(matrix: Array, uncertainty: ArrayLike = 0.0) -> Spectrum:
    """As `spectra`, for one matrix."""
    values, errors, vectors = spectra(matrix[None], uncertainty)
    return Spectrum(values[0], errors[0], vectors[0])


def dense_eigenvalues(matrix: Array) -> Complex:
    """As `eigenvalues`, for one matrix. Those of a symmetric matrix are real."""
    if np.array_equal(matrix, matrix.T):
        return np.linalg.eigvalsh(matrix).astype(complex)
    return np.array(eigenvalues(matrix[None])[0])


def eigenvalues(matrices: Array) -> Complex:
    """The values of `spectra` alone, for a search that needs many and no verdict."""
    if matrices.shape[1] > _SHORT_CHAIN:
        return spectra(matrices).values
    values = np.full(matrices.shape[:2], np.nan, dtype=complex)
    finite = np.isfinite(matrices).all(axis=(1, 2))
    values[finite] = np.linalg.eigvals(matrices[finite])
    return values


@np.errstate(all="ignore")
def spectra(matrices: Array, uncertainty: ArrayLike = 0.0) -> Spectrum:
    """The spectrum of each matrix `(N, n, n)`, in no order. It is NaN for one that is not finite.

    The errors cover rounding, the solver, and an `uncertainty` of each entry. They are taken entry by entry,
    so that neither the units nor a far faster mode inflates them.
    """
    finite = np.asarray(np.isfinite(matrices).all(axis=(1, 2)))
    matrices = np.where(finite[:, None, None], matrices, 0.0)
    entry_errors = rounding(matrices) + np.asarray(uncertainty)
    found = _solved(matrices, entry_errors)
    inaccurate = found.errors.max(axis=1) > _ACCURATE * np.abs(found.values).max(axis=1)
    for row in np.flatnonzero(inaccurate & finite & np.isfinite(entry_errors).all(axis=(1, 2))):
        found.values[row], found.errors[row], found.vectors[row] = _far_from_normal(
            matrices[row], entry_errors[row]
        )
    for field in found:
        field[~finite] = np.nan
    return found


def paired(values: Complex, others: Complex) -> NDArray[np.intp]:
    """The order that puts each of `others` beside the one of `values` that it stands for."""
    distances = np.abs(values[:, None] - others)
    nearest = distances.argmin(axis=1) if distances.size else np.empty(0, dtype=np.intp)
    if len(set(nearest.tolist())) == len(values):  # no pairing is better, and this spares a slow import
        return nearest
    from scipy.optimize import linear_sum_assignment

    return np.asarray(linear_sum_assignment(distances)[1])


def _solved(matrices: Array, entry_errors: Array) -> Spectrum:
    """LAPACK's eigenvalues, with errors from their residuals and condition numbers."""
    values: Any
    if np.array_equal(matrices, matrices.swapaxes(1, 2)):
        values, right = np.linalg.eigh(matrices)
        left = right.swapaxes(1, 2)
    else:
        values, right = np.linalg.eig(matrices)
        left = regular_inverses(right)
    # In the eigenvectors' coordinates the true matrix is diagonal, but for entries as large as these.
    residuals = matrices @ right - right * values[:, None, :]
    bounds = np.abs(left @ residuals) + np.abs(left) @ entry_errors @ np.abs(right)
    # Two eigenvalues move each other by b²/gap while they are apart, and by b once they are close. The
    # diagonal, where the gap is 0, is the first-order error.
    mutual = np.sqrt(bounds) * np.sqrt(bounds.swapaxes(1, 2))
    gaps = np.abs(values[:, :, None] - values[:, None, :])
    errors = _SAFETY * (mutual * np.fmin(1, mutual / gaps)).sum(axis=2)
    return Spectrum(values.astype(complex), np.where(np.isnan(errors), np.inf, errors), right.astype(complex))


def _far_from_normal(matrix: Array, entry_errors: Array) -> Spectrum:
    """The spectrum in the units that balance the matrix, where its errors are far smaller."""
    logs, groups = balance(np.abs(matrix) + entry_errors)
    powers = np.round(logs / np.log(2)).astype(int)  # powers of two add no rounding
    shifts = powers - powers[:, None]
    inside = groups == groups[:, None]
    whole = np.ldexp(matrix, shifts)
    blocks = np.where(inside, whole, 0)
    entry_errors = np.where(inside, np.ldexp(entry_errors, shifts), 0)
    values, errors, vectors = (field[0] for field in _solved(blocks[None], entry_errors[None]))

    # The eigenvectors of a Jordan block coincide, and its condition numbers are infinite. Moving the entries
    # by about their errors splits the block by as much as its eigenvalue is really uncertain.
    rng = np.random.default_rng(0)
    for nudge in _NUDGES:
        if errors.max() <= _ACCURATE * np.abs(values).max():
            break
        nudged = blocks + nudge * entry_errors * rng.uniform(-1, 1, matrix.shape)
        moved = _solved(nudged[None], (1 + nudge) * entry_errors[None])
        order = paired(values, moved.values[0])
        errors = np.minimum(errors, np.abs(values - moved.values[0, order]) + moved.errors[0, order])

    if not np.array_equal(blocks, whole):
        if not np.isfinite(whole).all():
            whole, powers = matrix, np.zeros_like(powers)
        others, vectors = np.linalg.eig(whole)
        vectors = vectors[:, paired(values, others.astype(complex))]
    # Back to the given units, whose range may be wider than that of a double.
    sizes = np.log2(np.abs(vectors)) + powers[:, None]
    vectors = np.where(vectors == 0, 0, vectors / np.abs(vectors)) * np.exp2(sizes - sizes.max(axis=0))
    return Spectrum(values, errors, vectors / np.linalg.norm(vectors, axis=0))
