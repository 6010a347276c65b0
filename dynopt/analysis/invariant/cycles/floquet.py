"""Floquet multipliers: the eigenvalues of a long product of matrices, also where they differ vastly."""

import numpy as np
from scipy.linalg import schur
from scipy.linalg.lapack import dgeqrf, dorgqr

from dynopt.core.checks import Array
from dynopt.numerics.spectrum import Complex

_RESOLVED = 1e-5  # a product gives those of its eigenvalues that exceed this share of the largest
_SWEEPS = 3  # each brings the subspace of those nearer by their ratio to the rest
_SETTLED = 1e-13  # the angle by which a sweep moves a subspace that is invariant but for rounding


def across_flow(transitions: Array, rates: Array) -> Array:
    """The transitions between planes across the flow, which lack the trivial multiplier 1.

    `rates` holds the flow's direction at the end of each transition, in the same units.
    """
    mirrors = rates / np.linalg.norm(rates, axis=1, keepdims=True)
    mirrors[:, 0] += np.copysign(1, mirrors[:, 0])
    # Householder's reflection takes the first axis along the flow, and so the other axes across it.
    amounts = mirrors[:, 1:] / np.abs(mirrors[:, :1])
    planes = np.eye(rates.shape[1])[:, 1:] - mirrors[:, :, None] * amounts[:, None]
    reduced: Array = planes.transpose(0, 2, 1) @ transitions @ np.roll(planes, 1, axis=0)
    return reduced


@np.errstate(divide="ignore", invalid="ignore")
def log_multipliers(factors: Array, least: float) -> tuple[Array, Complex]:
    """The logarithms of the sizes, and the phases, of the eigenvalues of factors[-1] @ ... @ factors[0].

    The product hides eigenvalues that are far smaller than its largest. So the subspace of the large ones is
    carried round the cycle and split off, as in the periodic Schur form, until all above `least` are known.
    """
    product, logarithm = _product(factors)
    values = np.linalg.eigvals(product).astype(complex)
    sizes = np.abs(values)
    cut = _RESOLVED * sizes.max()
    logs, phases = np.log(sizes) + logarithm, np.where(sizes > 0, values / sizes, 1)
    if sizes.min() >= cut or np.log(cut) + logarithm < np.log(least):
        return logs, phases
    _, basis, count = schur(product, sort=lambda real, imaginary: np.hypot(real, imaginary) > cut)
    if not 0 < count < len(product):
        return logs, phases
    for _ in range(_SWEEPS):
        triangles, basis = _swept(factors, basis)
        if np.abs(triangles[-1, count:, :count]).max() < _SETTLED:
            break
    large = log_multipliers(triangles[:, :count, :count], np.inf)
    small = log_multipliers(triangles[:, count:, count:], least)
    return np.concatenate([large[0], small[0]]), np.concatenate([large[1], small[1]])


def _swept(factors: Array, first: Array) -> tuple[Array, Array]:
    """The factors between the bases that QR steps carry on from `first`, and the last of those bases.

    All are triangular, but for one more factor that leads back to `first`.
    """
    basis, triangles = first, np.empty((len(factors) + 1, *first.shape))
    for index, factor in enumerate(factors):
        triangles[index], reflections, _, _ = dgeqrf(factor @ basis)
        basis = dorgqr(triangles[index], reflections)[0]
    triangles = np.triu(triangles)
    triangles[-1] = first.T @ basis
    return triangles, basis


def _product(factors: Array) -> tuple[Array, float]:
    """A matrix, and the logarithm of the number that multiplies it. Nothing overflows on the way."""
    logarithm = 0.0
    while True:
        sizes = np.abs(factors).max(axis=(1, 2))
        logarithm += np.log(sizes).sum()
        factors = factors / np.where(sizes > 0, sizes, 1)[:, None, None]
        if len(factors) == 1:
            return factors[0], logarithm
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
