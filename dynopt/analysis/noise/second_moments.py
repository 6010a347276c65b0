"""How the second moments X of a linear system with noise evolve: by a linear map L + K, and a source.

For a flow L(X) = AX + XAᵀ, and for a map L(X) = AXAᵀ. Noise that multiplies the state adds K(X) = Σ BXBᵀ.
Both keep X positive, so the leading eigenvalue is real. It lies below λ exactly when that of L does, and
(λ − L)⁻¹K has a spectral radius below 1.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.numerics.spectrum import dense_eigenvalues, growth, verdicts

_LARGEST_WRITTEN_OUT = 12  # states, for which L + K is a matrix of 144 rows
_ACCURACY = 1e-10  # of the iterations, for more states
_CLEAR = 1e-8  # the share of the fastest eigenvalue by which the leading one must then miss the boundary
_ROUNDING = 1e-12  # the same, for the matrix
_BASIS = 12  # vectors in those iterations. Few eigenvalues of (λ − L)⁻¹K are large.


class SecondMoments:
    """From the mean Jacobian A, and the matrices B as `multipliers` `(k, n, n)`."""

    def __init__(self, mean: Array, multipliers: Array, continuous: bool) -> None:
        from scipy.linalg import matrix_balance

        multipliers = multipliers[multipliers.any(axis=(1, 2))]
        sizes = np.abs(mean) + np.linalg.norm(multipliers, axis=0)
        self._units = matrix_balance(sizes, permute=False, separate=True)[1][0]
        ratios = self._units / self._units[:, None]
        self._mean, self._multipliers = mean * ratios, multipliers * ratios
        self._continuous, self._size = continuous, len(mean)
        self._boundary = 0.0 if continuous else 1.0
        self._is_additive = not len(multipliers)
        self._is_small = self._size <= _LARGEST_WRITTEN_OUT

    def rate(self) -> float:
        """That at which the root mean square of a disturbance decays."""
        return float(-growth(self._leading(), self._continuous) / 2) + 0.0

    def verdict(self, uncertainty: Any) -> tuple[bool | None, float]:
        """Whether the second moments decay, or None if A's `uncertainty` leaves it open; and the rate."""
        doubts = uncertainty * self._units / self._units[:, None]
        (stable,), (unstable,), (rate,) = verdicts(self._mean[None], self._continuous, doubts)
        if not self._is_additive:
            rate, margin = self.rate(), _ROUNDING if self._is_small else _CLEAR
            margin *= np.abs(self._mean).max() if self._continuous else 1
            stable, unstable = stable and rate > margin, unstable or rate < -margin
        return bool(stable) if stable or unstable else None, float(rate)

    def excess(self) -> float:
        """Positive where the second moments grow, and negative where they decay. Quicker than `rate`."""
        if self._is_small or self._is_additive:
            return self._leading() - self._boundary
        if (own := self._leading_of_mean() - self._boundary) >= 0:
            return 1 + own
        gain = self._gain(self._boundary)
        return (gain - 1) / (gain + 1)

    def stationary(self, source: Array) -> Array:
        """The second moments that a stable system keeps up under the source."""
        from scipy.sparse.linalg import gmres

        units = np.outer(self._units, self._units)
        if self._is_small:
            matrix = self._boundary * np.eye(self._size**2) - self._matrix()
            found = np.linalg.solve(matrix, (source / units).ravel())
        else:
            found = self._resolved(self._boundary, source / units).ravel()
        if not (self._is_small or self._is_additive) and found.any():
            operator = self._operator(lambda x: x - self._resolved(self._boundary, self._spread(x)))
            found = gmres(operator, found, rtol=_ACCURACY, atol=0, restart=4 * _BASIS, maxiter=_BASIS)[0]
        covariance = found.reshape(units.shape) * units
        return np.asarray((covariance + covariance.T) / 2)

    def _matrix(self) -> Array:
        mean, size = self._mean, self._size
        own = (
            np.kron(mean, np.eye(size)) + np.kron(np.eye(size), mean)
            if self._continuous
            else np.kron(mean, mean)
        )
        products = np.tensordot(self._multipliers, self._multipliers, (0, 0))
        return np.asarray(own + products.transpose(0, 2, 1, 3).reshape(own.shape))

    def _leading_of_mean(self) -> float:
        values = dense_eigenvalues(self._mean)
        return float(2 * values.real.max() if self._continuous else np.abs(values).max() ** 2)

    def _leading(self) -> float:
        from scipy.optimize import brentq

        if self._is_additive:
            return self._leading_of_mean()
        if self._is_small:
            return max(
                float(np.linalg.eigvals(self._matrix()).real.max()), -math.inf if self._continuous else 0
            )
        strength = float(np.linalg.norm(self._spread(np.eye(self._size)), 2))
        least = self._leading_of_mean()
        gap = _CLEAR * (strength + abs(least))
        if self._gain(least + gap) <= 1:
            return least
        while self._gain(least + strength) > 1:
            strength *= 2
        ends = least + gap, least + strength
        return float(brentq(lambda value: 1 / self._gain(value) - 1, *ends, xtol=_ACCURACY * strength))

    def _spread(self, moments: Array) -> Array:
        """K(X)."""
        return np.tensordot(self._multipliers @ moments, self._multipliers, ((0, 2), (0, 2)))

    def _resolved(self, value: float, source: Array) -> Array:
        """(λ − L)⁻¹ of the source."""
        from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

        if self._continuous:
            return np.asarray(solve_continuous_lyapunov(self._mean - value / 2 * np.eye(self._size), -source))
        return np.asarray(solve_discrete_lyapunov(self._mean / math.sqrt(value), source / value))

    def _gain(self, value: float) -> float:
        """The spectral radius of (λ − L)⁻¹K. The identity is added, since ARPACK cannot find a zero."""
        from scipy.sparse.linalg import eigs

        operator = self._operator(lambda x: x + self._resolved(value, self._spread(x)))
        first = np.eye(self._size).ravel()
        (found,) = eigs(
            operator, 1, which="LR", v0=first, ncv=_BASIS, tol=_ACCURACY, return_eigenvectors=False
        )
        return max(float(found.real) - 1, _ACCURACY)

    def _operator(self, function: Callable[[Array], Array]) -> Any:
        from scipy.sparse.linalg import LinearOperator

        size = self._size
        return LinearOperator((size**2,) * 2, lambda x: function(x.reshape(size, size)).ravel(), dtype=float)
