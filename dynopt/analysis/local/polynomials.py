"""Algebra on characteristic polynomials whose coefficients are formulas.

SymPy is quick in a ring of polynomials and very slow outside one, so every sine, root or reciprocal stands
aside as a new symbol while the work is done.
"""

import math
from typing import Any

import sympy
from sympy.polys.matrices import DomainMatrix

from dynopt.core import limits

_MOST_TERMS_TO_FACTOR = 400  # SymPy's factoring takes seconds beyond this
_MOST_TERMS_TO_EXPAND = 2000  # a longer determinant is slow to expand, and nobody reads it
_MOST_ROWS_TO_EXPAND = 5


def characteristic(matrix: Any, variable: Any) -> Any:
    """det(variable·I − matrix) as a Poly."""
    plain, restore = _in_a_ring(matrix)
    coefficients = [sympy.expand(c.xreplace(restore), deep=False) for c in _coefficients(plain)]
    return sympy.Poly(coefficients, variable)


def factors(polynomial: Any) -> list[Any]:
    """Monic factors, each as often as it occurs. A long or inexact polynomial is left whole."""
    plain, restore = _in_a_ring(sympy.Matrix([polynomial.as_expr()]))
    if plain.has(sympy.Float) or len(sympy.Add.make_args(plain[0])) > _MOST_TERMS_TO_FACTOR:
        return [polynomial]
    found = []
    for factor, times in sympy.factor_list(plain[0])[1]:
        if factor.has(polynomial.gen):
            coefficients = sympy.Poly(factor, polynomial.gen).all_coeffs()
            monic = [sympy.expand(c / coefficients[0]).xreplace(restore) for c in coefficients]
            found += [sympy.Poly(monic, polynomial.gen)] * times
    return found


def roots(polynomial: Any) -> list[Any]:
    """All roots of a monic polynomial if square roots give them, and otherwise none."""
    _, *rest = polynomial.all_coeffs()
    if len(rest) == 1:
        return [-rest[0]]
    if len(rest) == 2:
        return _quadratic_roots(*rest)
    if len(rest) == 4:
        # Damping leaves a quartic even about the mean of its roots.
        centre, (a, b, c, d) = -rest[0] / 4, rest
        if sympy.expand(a**3 - 4 * a * b + 8 * c) == 0:
            squares = _quadratic_roots(b - 3 * a**2 / 8, d - a**2 * b / 16 + 5 * a**4 / 256)
            return [
                centre + sign * sympy.sqrt(sympy.expand(square)) for square in squares for sign in (1, -1)
            ]
    return []


def unit_disc_to_half_plane(polynomial: Any) -> Any:
    """Put λ = (1 + w)/(1 − w): the roots inside the unit circle become those with a negative real part."""
    w, n = polynomial.gen, polynomial.degree()
    terms = (c * (1 + w) ** (n - k) * (1 - w) ** k for k, c in enumerate(polynomial.all_coeffs()))
    return sympy.Poly(sympy.expand(sympy.Add(*terms)), w)


def hurwitz_quantities(polynomial: Any, degree: int) -> list[Any]:
    """What must be positive for all roots to lie left of the imaginary axis, after Liénard and Chipart."""
    a = [polynomial.nth(degree - k) for k in range(degree + 1)]
    hurwitz = sympy.Matrix(
        degree, degree, lambda i, j: a[2 * j - i + 1] if 0 <= 2 * j - i + 1 <= degree else 0
    )
    return [*map(sympy.factor_terms, a), *(_determinant(hurwitz[:k, :k]) for k in range(degree - 1, 1, -2))]


def _determinant(matrix: Any) -> Any:
    """Expanded where that stays short, and otherwise left as a determinant, which `doit` evaluates."""
    plain, restore = _in_a_ring(matrix)
    if plain.free_symbols and (
        matrix.rows > _MOST_ROWS_TO_EXPAND or _terms_by_rows(plain) > _MOST_TERMS_TO_EXPAND
    ):
        return sympy.Determinant(sympy.ImmutableMatrix(matrix))
    return sympy.factor_terms((-1) ** matrix.rows * _coefficients(plain)[-1].xreplace(restore))


def _terms_by_rows(plain: Any) -> int:
    """A bound on the terms of any minor."""
    return math.prod(1 + sum(len(sympy.Add.make_args(e)) for e in row if e != 0) for row in plain.tolist())


def _quadratic_roots(b: Any, c: Any) -> list[Any]:
    root = sympy.sqrt(sympy.factor_terms(sympy.together(sympy.expand(b**2 - 4 * c))))
    return [(-b + root) / 2, (-b - root) / 2]


def _coefficients(plain: Any) -> list[Any]:
    """Those of the characteristic polynomial, highest degree first."""
    size, symbols = plain.rows, len(plain.free_symbols)
    terms = min(_terms_by_rows(plain), math.comb(size + symbols, size))
    limits.enforce("Terms of a symbolic determinant", terms, limits.SYMBOLIC_TERMS)
    ring = DomainMatrix.from_Matrix(plain)
    return [ring.domain.to_sympy(c) for c in ring.charpoly()]


def _in_a_ring(matrix: Any) -> tuple[Any, dict[Any, Any]]:
    """The matrix as expanded polynomials, and what each new symbol in them stands for."""
    stand_ins: dict[Any, Any] = {}

    def plain(expression: Any) -> Any:
        if expression.is_Symbol or expression.is_Number:
            return expression
        if expression.is_number and expression.has(sympy.Float):
            return expression.evalf()
        if expression.is_Add or expression.is_Mul:
            return expression.func(*map(plain, expression.args))
        base, exponent = expression.as_base_exp()
        if exponent.is_Integer and exponent not in (1, -1):
            return plain(base ** sympy.sign(exponent)) ** abs(exponent)
        return stand_ins.setdefault(expression, sympy.Dummy())

    converted = matrix.applyfunc(lambda entry: sympy.expand(plain(entry)))
    return converted, {symbol: expression for expression, symbol in stand_ins.items()}
