"""Exponentials, logarithms, and the forms of them that keep their accuracy near 0."""

import math
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, ZERO, Node, call, const, guard, make, select
from dynopt.formula.interval_arithmetic import HUGE, LIBRARY_ULPS, TINY, Enclosed
from dynopt.formula.lowering import Expansion
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import by_taylor, peaked, through, widened
from dynopt.formula.operations.series import bernoulli_number, polynomial
from dynopt.formula.table import DERIVATIVE_ORDERS, POSITIVE, Operation, Span

_AROUND_INVERSE_E = (0.36787944, 0.36787945)  # u log(u) is least at 1/e, which lies between these
_NEGLIGIBLE = 2e-17  # a term of a series, relative to the first
_BERNOULLI_ULPS = 512  # up to the second derivative, the closed form cancels by less than a factor of 50
_LARGEST_ZETA = 1.65  # above ζ(k) for every k ≥ 2


def _logarithm(u: Node, base: Node | None = None) -> Node:
    return call("log", u) if base is None else call("log", u) / call("log", base)


def _enclose_times_log(a: Array) -> Enclosed:
    inside = np.clip(ia.emptied(a, a[1] <= 0), 0, HUGE)
    ends = np.where(inside == 0, 0, inside * np.log(inside))
    result = ia.pair(np.minimum(*ends) - TINY, np.maximum(*ends) + TINY)
    below, above = _AROUND_INVERSE_E
    result[0][(inside[0] < above) & (inside[1] > below)] = -1 / math.e
    return ia.outward(result, 2 * LIBRARY_ULPS), a[0] <= 0


declare(
    Operation(
        name="exp",
        spellings=("exp",),
        value=math.exp,
        array=np.exp,
        slopes=lambda f, u: (f,),
        image=POSITIVE,
        monotone=1,
        inverses=through("log"),
    ),
    Operation(
        name="expm1",
        spellings=("expm1",),
        value=math.expm1,
        array=np.expm1,
        sympy=lambda sp, u: sp.exp(u) - 1,
        slopes=lambda f, u: (call("exp", u),),
        image=Span(-1),
        monotone=1,
        inverses=through("log1p"),
    ),
    Operation(
        name="log",
        value=math.log,
        array=np.log,
        slopes=lambda f, u: (ONE / u,),
        slope_margin=lambda u: u,
        domain=POSITIVE,
        monotone=1,
        inverses=through("exp"),
    ),
    Operation(
        name="log1p",
        spellings=("log1p",),
        value=math.log1p,
        array=np.log1p,
        sympy=lambda sp, u: sp.log(1 + u),
        slopes=lambda f, u: (ONE / (1 + u),),
        slope_margin=lambda u: 1 + u,
        domain=Span(-1, closed=False),
        monotone=1,
        inverses=through("expm1"),
    ),
    Operation(
        name="xlogx",  # u log(u), whose enclosure stays bounded near 0 although those of its factors do not
        lowering=Expansion(lambda u: guard(u, u * call("log", u))),
        precise=lambda mp, u: u * mp.log(u),
        sympy=lambda sp, u: u * sp.log(u),
        slopes=lambda f, u: (1 + call("log", u),),
        domain=POSITIVE,
        enclosure=_enclose_times_log,
    ),
)
shorthand("log", "ln", build=_logarithm, most=2)
shorthand("log2", build=lambda u: _logarithm(u, const(2)))
shorthand("log10", build=lambda u: _logarithm(u, const(10)))


@Expansion
def _bernoulli(u: Node, order: int) -> Node:
    """The derivatives of B(u) = u/(exp(u) - 1): the Taylor series near 0, where the closed form cancels."""
    size = call("abs", u)
    excess = call("expm1", u)
    if order == 0:
        return select(size, u / excess, ONE)
    radius = min(order**2 / 4, order / 2, 3)  # the series converges within 2π, and each order cancels more
    if order == 1:
        closed = (1 - (u + u / excess)) / excess  # the inner sum is exact once exp(u) is lost beside 1
    else:
        closed = _bernoulli_closed(size, order)
        if order % 2:  # B(u) + u/2 is even
            closed = select(u, closed, -closed)
    return select(size - radius, closed, _bernoulli_series(u, order, radius))


def _bernoulli_closed(u: Node, order: int) -> Node:
    """By Leibniz's rule on u·g. As g = 1/(exp(u) - 1) has g′ = -g - g², its derivatives are polynomials."""
    decay = call("exp", -u)
    g = decay / (1 - decay)
    previous, current = np.polynomial.Polynomial([0.0]), np.polynomial.Polynomial([0.0, 1])
    for _ in range(order):
        previous, current = current, current.deriv() * np.polynomial.Polynomial([0, -1, -1])
    last, before = (polynomial(np.real(p.coef).tolist(), g) for p in (current, previous))
    return u * last + order * before


def _bernoulli_series(u: Node, order: int, radius: float) -> Node:
    degree, coefficients = order % 2, list[float]()
    while True:
        coefficient = float(bernoulli_number(degree + order) / math.factorial(degree))
        if coefficients and abs(coefficient / coefficients[0]) * radius**degree < _NEGLIGIBLE:
            break
        coefficients.append(coefficient)
        degree += 2
    series = polynomial(coefficients, u**2)
    return series * u + (-0.5 if order == 1 else ZERO) if order % 2 else series


def _bernoulli_bound(order: int) -> float:
    """From the poles at ±2πin, for an order of 2 or more."""
    return 2 * _LARGEST_ZETA * math.factorial(order) / (2 * math.pi) ** order


def _enclose_bernoulli(a: Array, order: int) -> Enclosed:
    """B falls, B′ rises from -1 to 0, and B″ is a bell."""
    if order > 2:
        return by_taylor(_bernoulli, _bernoulli_bound, a, order), None
    a = np.clip(a, -HUGE, HUGE)
    if order == 0:
        return ia.positive(_bernoulli.values(a[::-1], 0)), None
    if order == 1:
        return np.clip(widened(_bernoulli.values(a, 1), _BERNOULLI_ULPS), -1, 0), None
    return peaked(lambda x: _bernoulli.values(x, 2), math.nextafter(1 / 6, 1), _BERNOULLI_ULPS, a)


def _bernoulli_in_mpmath(mp: Any, u: Any, order: int) -> Any:
    return mp.diff(lambda w: w / mp.expm1(w) if w else mp.one, u, order)


def _bernoulli_in_sympy(sp: Any, u: Any, order: int) -> Any:
    if u == 0:
        return sp.Rational(bernoulli_number(order))
    w = sp.Dummy()
    return sp.diff(w / (sp.exp(w) - 1), w, order).subs(w, u)


declare(
    Operation(
        name="bernoulli",  # the derivatives of u/(exp(u) - 1), which is 1 at 0
        orders=DERIVATIVE_ORDERS,
        lowering=_bernoulli,
        precise=_bernoulli_in_mpmath,
        sympy=_bernoulli_in_sympy,
        slopes=lambda f, u: (make("bernoulli", (u,), f.value + 1),),
        enclosure=_enclose_bernoulli,
    )
)
