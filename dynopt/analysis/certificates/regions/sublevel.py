"""The set on which a polynomial is at most its level."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.certificates.regions.polynomials import Polynomial
from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import Mask

_DIGITS = 17  # with which a double reads back


@stored("sublevel set")
class SublevelSet(NamedTuple):
    """The states whose z = (x − centre)/scale is in the box `domain` and has function(z) ≤ level."""

    centre: Array
    scale: Array
    domain: Array
    function: Polynomial
    level: float

    @property
    def description(self) -> str:
        terms = int(np.count_nonzero(self.function.coefficients))
        return f"a polynomial of degree {self.function.degree}, with {terms} term{'s' * (terms != 1)}"

    @property
    def ranges(self) -> Array:
        """The domain in the system's own coordinates, `(size, 2)`."""
        return np.array((self.centre + self.scale * self.domain).T)

    def contains(self, states: Array) -> Mask:
        """Whether each row is proved to be in the set."""
        with np.errstate(all="ignore"):
            points = ((states - self.centre) / self.scale).T
            ends = ia.outward_tiny(ia.pair(points, points), 2)
            inside = ((self.domain[0] <= ends[0].T) & (self.domain[1] >= ends[1].T)).all(axis=1)
            points = points[:, inside]
            # The bound on the rounding has room for the two operations that gave each coordinate.
            inside[inside] = self.function(points) + self.function.rounding(np.abs(points)) <= self.level
        return np.asarray(inside)

    def in_sympy(self, symbols: Sequence[Any]) -> Any:
        """The function, in powers of the offsets from the centre."""
        import sympy

        from dynopt.formula.symbolic.to_sympy import sympy_number

        offsets = [x - sympy_number(float(c)) for x, c in zip(symbols, self.centre, strict=True)]
        products = (
            sympy.Mul(sympy.Float(sympy.Rational(number), _DIGITS), *(offsets[i] for i in factors))
            for factors, number in self._terms().items()
        )
        return sympy.Add(*products)

    def _terms(self) -> dict[tuple[int, ...], Fraction]:
        """The exact coefficient of each product of offsets x − centre, by the indices of its factors."""
        scales = list(map(Fraction, self.scale.tolist()))
        pairs = zip(self.function.terms.factors, self.function.coefficients.tolist(), strict=True)
        return {
            factors: Fraction(number) / math.prod(scales[i] for i in factors)
            for factors, number in pairs
            if number
        }
