"""Sums, products, quotients and powers."""

import math
import operator
from collections.abc import Callable
from fractions import Fraction
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import MINUS_ONE, ONE, Node, call, const, make
from dynopt.formula.interval_arithmetic import Enclosed
from dynopt.formula.lowering import binary_sum
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import either_sign, everywhere, within
from dynopt.formula.table import NOT_NEGATIVE, Operation

_SMALL_WHOLE = 2**26  # sums and products of whole numbers below this are exact in a double
_LONGEST_CHAIN = 64  # the largest exponent for which repeated squaring beats `pow`
_LARGEST_EXACT_EXPONENT = 1100  # beyond it even a power of 2 leaves the range of doubles
_LARGEST_RATIONAL_BITS = 4096  # SymPy raises a rational exactly, which for nested powers has no end
_ROOT_ULPS = 1024  # the rounding of the exponent 1/k costs up to |log z| ulps


def _sum(*terms: Any) -> Any:
    return sum(terms)


def _exact_in_fractions(function: Callable[..., Any]) -> Callable[..., bool]:
    return lambda result, *args: function(*map(Fraction, args)) == result


def _exact_if_small(function: Callable[..., Any]) -> Callable[..., bool]:
    """As `_exact_in_fractions`, with a short cut for the indices of a series."""

    def is_exact(result: float, *args: float) -> bool:
        if all(arg.is_integer() and abs(arg) < _SMALL_WHOLE for arg in args):
            return True
        return bool(function(*map(Fraction, args)) == result)

    return is_exact


def _quotient_rule(quotient: Node, above: Node, below: Node) -> Node:
    """One division, and no square of the denominator that could overflow."""
    numerator = above if below is graph.ZERO else above + -quotient * below
    return numerator / quotient.args[1]


def _other_factor(product: Array, factor: Array) -> Array:
    return ia.emptied(ia.divide(product, factor), ia.holds_zero(product) & ia.holds_zero(factor))


declare(
    Operation(
        name="add",
        arity=None,
        value=_sum,
        source="{0} + {1}",
        array=np.add,
        compiled=operator.add,
        lowering=binary_sum,
        precise=lambda mp, *terms: sum(terms),
        sympy=lambda sp, *terms: sp.Add(*terms),
        is_exact=_exact_if_small(_sum),
        slopes=lambda f, *terms: (ONE,) * len(terms),
        enclosure=everywhere(ia.add),
        inverses=(lambda z, a, b: ia.subtract(z, b), lambda z, a, b: ia.subtract(z, a)),
    ),
    Operation(
        name="sub",  # only lowering makes it
        arity=2,
        value=operator.sub,
        source="{0} - {1}",
        array=np.subtract,
        compiled=operator.sub,
        precise=lambda mp, a, b: a - b,
        sympy=lambda sp, a, b: a - b,
        is_exact=_exact_in_fractions(operator.sub),
        slopes=lambda f, a, b: (ONE, MINUS_ONE),
        enclosure=everywhere(ia.subtract),
        inverses=(lambda z, a, b: ia.add(z, b), lambda z, a, b: ia.subtract(a, z)),
    ),
    Operation(
        name="neg",
        value=operator.neg,
        source="-{0}",
        array=np.negative,
        compiled=operator.neg,
        precise=lambda mp, u: -u,
        sympy=lambda sp, u: -u,
        is_exact=lambda result, u: True,
        slopes=lambda f, u: (MINUS_ONE,),
        monotone=-1,
        enclosure=everywhere(ia.negate),
        inverses=(lambda z, a: ia.negate(z),),
    ),
    Operation(
        name="mul",
        arity=2,
        value=operator.mul,
        source="{0} * {1}",
        array=np.multiply,
        compiled=operator.mul,
        precise=lambda mp, a, b: a * b,
        sympy=lambda sp, a, b: sp.Mul(a, b),
        is_exact=_exact_if_small(operator.mul),
        slopes=lambda f, a, b: (b, a),
        enclosure=everywhere(ia.multiply),
        inverses=(lambda z, a, b: _other_factor(z, b), lambda z, a, b: _other_factor(z, a)),
    ),
    Operation(
        name="div",
        arity=2,
        value=operator.truediv,
        source="{0} / {1}",
        array=np.divide,
        compiled=operator.truediv,
        precise=lambda mp, a, b: a / b,
        sympy=lambda sp, a, b: a / b,
        is_exact=_exact_in_fractions(operator.truediv),
        branch=_quotient_rule,
        partial=True,
        enclosure=lambda a, b: (ia.divide(a, b), ia.holds_zero(b)),
        inverses=(lambda z, a, b: ia.multiply(z, b), lambda z, a, b: _other_factor(a, z)),
    ),
)


def _by_squaring(base: Node, exponent: int) -> Node:
    if abs(exponent) > _LONGEST_CHAIN:
        return make("pow", (base, const(exponent)))
    if exponent < 0:
        return ONE / _by_squaring(base, -exponent)
    if exponent < 2:
        return base if exponent else ONE
    half = _by_squaring(base, exponent // 2)
    square = make("mul", (half, half))
    return make("mul", (square, base)) if exponent % 2 else square


def _by_square_root(base: Node, exponent: Node) -> Node:
    """A power such as x^1.5 as x·√x, and any other as it is."""
    number = exponent.number
    if number is None or not abs(number) < _LONGEST_CHAIN or number % 1 != 0.5:
        return make("pow", (base, exponent))
    root = _by_squaring(base, int(abs(number))) * call("sqrt", base)
    return root if number > 0 else ONE / root


def _power_in_sympy(sp: Any, base: Any, exponent: Any) -> Any:
    exponent = sp.sympify(exponent)
    coefficient, rest = base.as_coeff_Mul(rational=True)
    bits = max(abs(coefficient.p), coefficient.q).bit_length()
    if exponent.is_Number and abs(coefficient) != 1 and bits * abs(exponent) > _LARGEST_RATIONAL_BITS:
        return (sp.Float(coefficient) * rest) ** exponent
    return base**exponent


def _power_of_magnitude(base: Array, exponent: Array) -> Array:
    """For a base that is not negative, a power is monotone in each argument, so corners bound it."""
    base = np.abs(base)  # the sign of -0.0 would reach the result
    straight, crossed = base**exponent, base ** exponent[::-1]
    least = np.minimum(*np.minimum(straight, crossed))
    most = np.maximum(*np.maximum(straight, crossed))
    return ia.positive(ia.pair(least, most))


def _enclose_power(base: Array, exponent: Array) -> Enclosed:
    base, exponent = np.broadcast_arrays(base, exponent)
    missing = np.isnan(base[0]) | np.isnan(exponent[0])
    result = _power_of_magnitude(np.maximum(base, 0), exponent)
    if (base[0] > 0).all():
        return ia.emptied(result, missing), None
    result = ia.emptied(result, (base[1] < 0) | ((base[1] == 0) & (exponent[1] < 0)))
    # A negative base has a power only at whole exponents.
    whole = ia.pair(np.ceil(exponent[0]), np.floor(exponent[1]))
    single = whole[0] == whole[1]
    mirrored = (base[0] < 0) & (whole[0] <= whole[1])
    if mirrored.any():
        size = _power_of_magnitude(np.minimum(base, 0), whole)
        signed = np.where(whole[0] % 2 == 0, size, ia.negate(size))
        signed = np.where(single, signed, ia.pair(-size[1], size[1]))
        result = ia.hull(result, ia.emptied(signed, ~mirrored))
    polynomial = single & (exponent[0] == exponent[1]) & ((exponent[0] >= 0) | (base[1] < 0))
    regular = (base[0] > 0) | ((base[0] == 0) & (exponent[0] > 0)) | polynomial
    return ia.emptied(result, missing), ~regular


def _enclose_square_root(a: Array) -> Enclosed:
    inside, leaves = within(NOT_NEGATIVE, a)
    return ia.outward(np.sqrt(inside)), leaves


def _whole_root(z: Array, a: Array, exponent: int) -> Array:
    if exponent < 0:
        z, exponent = ia.reciprocal(z), -exponent
    if exponent == 2:
        return either_sign(ia.outward(np.sqrt(np.maximum(z, 0))), a)
    root = ia.outward(np.copysign(np.abs(z) ** (1 / exponent), z), _ROOT_ULPS)
    return root if exponent % 2 else either_sign(np.maximum(root, 0), a)


def _base_of_power(z: Array, a: Array, exponent: Array) -> Array:
    may_be_negative = (a[0] < 0) & (np.ceil(exponent[0]) <= exponent[1])
    root = _enclose_power(np.maximum(z, 0), ia.reciprocal(exponent))[0]
    return ia.emptied(root, may_be_negative | ia.holds_zero(exponent))


def raised(base: Node, exponent: Node) -> Node:
    """A power as a user writes it: its exponent is within the limit, and √x^0 keeps its domain."""
    if exponent.number is not None:
        limits.enforce("The size of an exponent", abs(exponent.number), limits.EXPONENT)
    return graph.power(base, exponent, keep_domain=True)


declare(
    Operation(
        name="powi",
        orders=range(-(limits.EXPONENT**2), limits.EXPONENT**2 + 1),
        value=math.pow,
        lowering=_by_squaring,
        precise=lambda mp, u, exponent: u**exponent,
        sympy=_power_in_sympy,
        is_exact=lambda result, u, k: abs(k) <= _LARGEST_EXACT_EXPONENT and Fraction(u) ** k == result,
        slopes=lambda f, u: (f.value * u ** (f.value - 1),),
        partial=True,
        enclosure=lambda a, k: (ia.whole_power(a, k), ia.holds_zero(a) if k < 0 else None),
        inverses=(_whole_root,),
    ),
    Operation(
        name="pow",
        arity=2,
        value=math.pow,
        array=np.power,
        lowering=_by_square_root,
        precise=lambda mp, base, exponent: base**exponent,
        sympy=_power_in_sympy,
        slopes=lambda f, base, exponent: (exponent * base ** (exponent - 1), f * call("log", base)),
        partial=True,
        kink=lambda base, exponent: base,
        enclosure=_enclose_power,
        inverses=(_base_of_power,),
    ),
    Operation(
        name="sqrt",
        spellings=("sqrt",),
        value=math.sqrt,
        array=np.sqrt,
        compiled=lambda x: x.call("sqrt"),
        is_exact=lambda result, u: Fraction(result) ** 2 == u,
        slopes=lambda f, u: (ONE / (2 * f),),
        domain=NOT_NEGATIVE,
        image=NOT_NEGATIVE,
        monotone=1,
        kink=lambda u: u,
        enclosure=_enclose_square_root,
        inverses=(lambda z, a: ia.whole_power(z, 2),),
    ),
)
shorthand("pow", "power", build=raised, least=2, most=2)
shorthand("cbrt", build=lambda u: call("sign", u) * call("abs", u) ** (ONE / 3))
shorthand(
    "hypot",
    build=lambda *args: call("sqrt", graph.add(arg**2 for arg in args)),
    least=2,
    most=math.inf,
)
