"""Dense polynomials on many points or boxes at once. Points are the columns of an array `(n, N)`.

A polynomial is expanded about every box by one product of matrices, which is hundreds of times quicker than
to enclose it term by term. The rounding is bounded afterwards: a sum of products that takes k operations is
off by at most kε times the same sum in absolute values (Higham, "Accuracy and stability of numerical
algorithms", chapter 3).
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.formula.interval_arithmetic import EPSILON

Indices = NDArray[np.intp]

_UNDERFLOW = 1e-200  # added to the size of each coefficient, it outweighs whatever underflow loses
_CACHED_ENTRIES = 1 << 18  # of the monomials that are evaluated at once


class Monomials:
    """All monomials in `size` variables up to a `degree` of at least 2. The lower degrees come first.

    Attributes:
        factors: each monomial as the sorted indices of its variables.
        starts: where each degree begins, and then their number.
    """

    def __init__(self, size: int, degree: int) -> None:
        self.size, self.degree = size, degree
        self.factors = [
            factors for k in range(degree + 1) for factors in combinations_with_replacement(range(size), k)
        ]
        self.starts = [0, *(comb(size + k, k) for k in range(degree + 1))]
        self._place = {factors: place for place, factors in enumerate(self.factors)}
        self._parents = np.array([self._place[factors[:-1]] for factors in self.factors])
        self._last = np.array([factors[-1] if factors else 0 for factors in self.factors])

    def __len__(self) -> int:
        return len(self.factors)

    def __call__(self, points: Array) -> Array:
        """Their values, `(monomials, N)`."""
        values = np.empty((len(self), points.shape[1]))
        values[0] = 1
        for first, last in zip(self.starts[1:-1], self.starts[2:], strict=True):
            block = slice(first, last)
            np.multiply(values[self._parents[block]], points[self._last[block]], out=values[block])
        return values

    def place_of(self, *factors: int) -> int:
        return self._place[tuple(sorted(factors))]

    @cached_property
    def exponents(self) -> Array:
        """`(size, monomials)`."""
        return np.array([[factors.count(i) for factors in self.factors] for i in range(self.size)], float)

    @cached_property
    def raised(self) -> Indices:
        """The place of each variable's product with each monomial below the top degree."""
        lower = self.factors[: self.starts[-2]]
        return np.array([[self.place_of(*factors, i) for factors in lower] for i in range(self.size)])

    @cached_property
    def binomials(self) -> tuple[Indices, Array]:
        """For each pair α, β: the place of α + β, and the coefficient of hᵅzᵝ in (z + h) to that power."""
        places = np.zeros((len(self), len(self)), dtype=np.intp)
        weights = np.zeros(places.shape)
        places[0], weights[0] = np.arange(len(self)), 1
        for row, factors in enumerate(self.factors[1:], 1):
            parent, i = self._parents[row], factors[-1]
            kept = slice(self.starts[self.degree - len(factors) + 1])
            places[row, kept] = self.raised[i, places[parent, kept]]
            weights[row, kept] = (
                weights[parent, kept] * self.exponents[i, places[row, kept]] / factors.count(i)
            )
        return places, weights

    def rates(self, values: Array, velocities: Array) -> Array:
        """How fast the monomials, which have these `values`, change at these velocities."""
        rates = np.zeros_like(values)
        for i, raised in enumerate(self.raised):
            rates[raised] += self.exponents[i, raised, None] * values[: len(raised)] * velocities[i]
        return rates

    def along(self, coefficients: Array, velocities: Array) -> Array:
        """The coefficients of the derivative of each of N polynomials along its own constant velocity."""
        found = np.zeros_like(coefficients)
        for i, raised in enumerate(self.raised):
            found[: len(raised)] += self.exponents[i, raised, None] * coefficients[raised] * velocities[i]
        return found


monomials = lru_cache(maxsize=16)(Monomials)


@stored("region polynomial")
@dataclass(frozen=True, eq=False)
class Polynomial:
    """`coefficients` has one entry for each of `monomials(size, degree)`."""

    size: int
    degree: int
    coefficients: Array

    @classmethod
    def quadratic(cls, form: Array) -> "Polynomial":
        """zᵀ·form·z."""
        size = len(form)
        doubled = form + form.T - np.diag(np.diag(form))
        return cls(size, 2, np.concatenate([np.zeros(size + 1), doubled[np.triu_indices(size)]]))

    @property
    def terms(self) -> Monomials:
        return monomials(self.size, self.degree)

    @property
    def batch(self) -> int:
        """How many points to take at once."""
        return max(16, _CACHED_ENTRIES // len(self.coefficients))

    def __call__(self, points: Array) -> Array:
        return self._combined(self.coefficients, points)

    def slopes(self, points: Array) -> Array:
        """The gradient, `(size, N)`."""
        return self._combined(self._differentiated(self.coefficients), points)

    def expanded(self, centres: Array) -> Array:
        """The coefficients of h ↦ V(centre + h), `(monomials, N)`."""
        return self._shift @ self.terms(centres)

    def rounding(self, sizes: Array) -> Array:
        """Bounds the rounding of a value or a whole expansion, where no |z| is above `sizes`."""
        return self._combined(self._errors, sizes)

    def slope_rounding(self, sizes: Array) -> Array:
        """The same for each entry of the gradient."""
        return self._combined(self._differentiated(self._errors), sizes)

    @cached_property
    def _errors(self) -> Array:
        # No result passes through more than two sums over the monomials, four monomials and two sums over
        # pairs of variables. The factor doubles that count, which also covers the rounding of this bound.
        operations = 2 * len(self.coefficients) + 4 * self.degree + 2 * self.size**2 + 16
        return (np.abs(self.coefficients) + _UNDERFLOW) * (2 * operations * EPSILON)

    @cached_property
    def _shift(self) -> Array:
        places, weights = self.terms.binomials
        return self.coefficients[places] * weights

    def _differentiated(self, coefficients: Array) -> Array:
        return self.terms.along(np.tile(coefficients[:, None], self.size), np.eye(self.size)).T

    def _combined(self, coefficients: Array, points: Array) -> Array:
        values = np.empty((*coefficients.shape[:-1], points.shape[1]))
        for first in range(0, points.shape[1], self.batch):
            part = slice(first, first + self.batch)
            values[..., part] = coefficients @ self.terms(points[:, part])
        return values
