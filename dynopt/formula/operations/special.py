"""The error function and the logarithm of the gamma function, with their relatives."""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import FormulaError
from dynopt.formula import derivatives, graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, PI, Node, call, const, guard, make, select
from dynopt.formula.interval_arithmetic import EPSILON, HUGE, LIBRARY_ULPS, TINY, Enclosed
from dynopt.formula.lowering import Expansion
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import everywhere, widened, within
from dynopt.formula.operations.series import bernoulli_number, polynomial
from dynopt.formula.table import DERIVATIVE_ORDERS, POSITIVE, UNIT, Operation, Span

_ERFC_ULPS = 2048  # SciPy takes exp(-u²) of a rounded square, which costs up to 745 ulps
_ERFC_TAIL = 7.0  # from here on the asymptotic series of log(erfc(u)) reaches full precision
_ERFC_TAIL_TERMS = 24
_LOG_ERFC_ULPS = (128, 2048, 2**17)  # by order: the second derivative cancels by 2u² before the tail

_GAMMA_SHIFT = 10  # from here on Stirling's series reaches full precision
_STIRLING_TERMS = 8
_AROUND_GAMMA_MINIMUM = (1.4616321449, 1.4616321450)
_BELOW_LEAST_LGAMMA = -0.12148629053585
_NEAR_ROOT_ERROR = 2 * LIBRARY_ULPS * EPSILON  # at the zeros of lgamma and digamma the error is absolute


def _from_scipy(name: str) -> Callable[..., Array]:
    """A function of scipy.special, which is slow to import and seldom needed."""

    def function(x: Array, out: Array | None = None) -> Array:
        from scipy import special

        result: Array = getattr(special, name)(x, out=out)
        return result

    return function


_erfc, _gammaln = _from_scipy("erfc"), _from_scipy("gammaln")


def _erf_slope(u: Node) -> Node:
    return 2 / call("sqrt", PI) * call("exp", -(u**2))


@Expansion
def _log_erfc(u: Node, order: int) -> Node:
    """Each branch gets an argument that is safe for it, since Python's floats raise even in the other."""
    near = _log_erfc_closed(call("min", u, const(_ERFC_TAIL)), order)
    far = _log_erfc_tail(call("max", u, const(_ERFC_TAIL)), order)
    return select(u - _ERFC_TAIL, far, near)


def _log_erfc_closed(u: Node, order: int) -> Node:
    if order == 0:
        small = call("log1p", -call("erf", call("min", u, const(0.5))))
        return select(u - 0.5, call("log", call("erfc", u)), small)
    # The slope s solves s′ = -s·(s + 2u), so each derivative is a polynomial in s and u.
    s, w = graph.symbols("sw")
    result = s
    for _ in range(order - 1):
        by_s, by_w = derivatives.gradient(result, (s, w))
        result = by_w - by_s * s * (s + 2 * w)
    # Far to the left s is 0, and an overflow in the polynomial would turn that into NaN.
    left = call("max", u, const(-4 * _ERFC_TAIL))
    return graph.substitute([result], {s: -_erf_slope(left) / call("erfc", left), w: left})[0]


def _log_erfc_tail(u: Node, order: int) -> Node:
    """log(erfc(u)) = -u² - log(u√π) + Σ cₙ/u²ⁿ, differentiated term by term."""
    inverse = ONE / u
    terms = [c * math.prod(range(2 * n, 2 * n + order)) for n, c in enumerate(_tail_coefficients())]
    if order == 0:
        return polynomial(terms, inverse**2) - call("log", u) - math.log(math.pi) / 2 - u * u
    terms[0] = Fraction(math.factorial(order - 1))
    series: Node = (-1) ** order * inverse**order * polynomial(terms, inverse**2)
    return series - {1: 2 * u, 2: const(2)}.get(order, graph.ZERO)


@cache
def _tail_coefficients() -> list[Fraction]:
    """The logarithm of the series Σ (2n - 1)!!/(-2u²)ⁿ."""
    series = [Fraction(math.prod(range(1, 2 * n, 2)), (-2) ** n) for n in range(_ERFC_TAIL_TERMS + 1)]
    found = [Fraction(0)]
    for n in range(1, len(series)):
        found.append(series[n] - sum((k * found[k] * series[n - k] for k in range(1, n)), Fraction(0)) / n)
    return found


def _enclose_log_erfc(a: Array, order: int) -> Enclosed:
    """It falls, and so do two derivatives (Sampford, Some inequalities on Mill's ratio)."""
    if order >= len(_LOG_ERFC_ULPS):
        return np.where(np.isnan(a), np.nan, ia.pair(np.full(a.shape[1:], -np.inf), np.inf)), None
    return widened(_log_erfc.values(a[::-1], order), _LOG_ERFC_ULPS[order]), None


def _log_erfc_in_mpmath(mp: Any, u: Any, order: int) -> Any:
    if order == 0:
        return mp.log1p(-mp.erf(u)) if u < 1 else mp.log(mp.erfc(u))
    return mp.diff(lambda w: -2 / mp.sqrt(mp.pi) * mp.exp(-w * w) / mp.erfc(w), u, order - 1)


def _erfc_in_sympy(sp: Any, u: Any) -> Any:
    return 1 + sp.erf(-u) if u.could_extract_minus_sign() else sp.erfc(u)


def _log_erfc_in_sympy(sp: Any, u: Any, order: int) -> Any:
    w = sp.Dummy()
    return sp.diff(sp.log(sp.erfc(w)), w, order).xreplace({sp.erfc(w): _erfc_in_sympy(sp, u), w: u})


declare(
    Operation(
        name="erf",
        spellings=("erf",),
        value=math.erf,
        array=_from_scipy("erf"),
        slopes=lambda f, u: (_erf_slope(u),),
        image=UNIT,
        monotone=1,
    ),
    Operation(
        name="erfc",
        spellings=("erfc",),
        value=math.erfc,
        array=_erfc,
        sympy=_erfc_in_sympy,
        slopes=lambda f, u: (-_erf_slope(u),),
        image=Span(0, 2, closed=False),
        monotone=-1,
        enclosure=everywhere(lambda a: np.minimum(ia.positive(_erfc(a[::-1]), _ERFC_ULPS), 2)),
    ),
    Operation(
        name="log_erfc",  # the derivatives of log(erfc(u))
        orders=DERIVATIVE_ORDERS,
        lowering=_log_erfc,
        precise=_log_erfc_in_mpmath,
        sympy=_log_erfc_in_sympy,
        slopes=lambda f, u: (make("log_erfc", (u,), f.value + 1),),
        enclosure=_enclose_log_erfc,
    ),
)


def _lgamma_array(u: Array, out: Array) -> None:
    # SciPy overflows below 1/HUGE, where Γ(u) is 1/u to the last digit.
    out[...] = np.where(u > TINY, _gammaln(u), np.where(u >= 0, -np.log(u), np.nan))


def _enclose_lgamma(a: Array) -> Enclosed:
    """It is convex: largest at an end, and least at an end or at its one minimum."""
    inside, leaves = within(POSITIVE, a)
    ends = np.empty(inside.shape)
    _lgamma_array(np.minimum(inside, HUGE), ends)
    result = widened(ia.pair(np.minimum(*ends), np.maximum(*ends)), LIBRARY_ULPS, _NEAR_ROOT_ERROR)
    # SciPy gives up a little before the value overflows.
    np.minimum(result[0], HUGE / 2, out=result[0])
    below, above = _AROUND_GAMMA_MINIMUM
    result[0][(inside[0] < above) & (inside[1] > below)] = _BELOW_LEAST_LGAMMA
    return result, leaves


@Expansion
def _polygamma(u: Node, order: int) -> Node:
    """±order!·Σ 1/(u + j)^(order + 1): the first terms one by one, and the rest by Stirling's series."""
    shift = _GAMMA_SHIFT + order
    inverse = ONE / (u + shift)
    stirling = [
        bernoulli_number(2 * k) * math.comb(2 * k + order - 1, order) / (2 * k)
        for k in range(1, _STIRLING_TERMS + 1)
    ]
    integral = inverse**order / order if order else -call("log", u + shift)
    rest = inverse ** (order + 1) * (0.5 + inverse * polynomial(stirling, inverse**2))
    first = graph.add((ONE / (u + j)) ** (order + 1) for j in range(shift))
    return guard(u, (-1) ** (order + 1) * math.factorial(order) * (first + rest + integral))


def _enclose_polygamma(a: Array, order: int) -> Enclosed:
    """An even order rises, and an odd one falls."""
    inside, leaves = within(POSITIVE, a)
    ends = _polygamma.values(np.maximum(inside, math.ulp(0)), order)
    error = TINY if order else _NEAR_ROOT_ERROR
    return widened(ends[::-1] if order % 2 else ends, LIBRARY_ULPS * (order + 1), error), leaves


def _polygamma_of(order: Node, u: Node) -> Node:
    if order.number is None or order.number not in DERIVATIVE_ORDERS:
        raise FormulaError(
            f"The order of polygamma must be a whole number from 0 to {DERIVATIVE_ORDERS[-1]}."
        )
    return make("polygamma", (u,), int(order.number))


declare(
    Operation(
        name="lgamma",
        spellings=("lgamma", "loggamma", "gammaln"),
        value=lambda u: math.lgamma(u) if u >= 0 else math.nan,
        array=_lgamma_array,
        compiled=lambda u: u.function("lgamma").where(u.compare(">=", 0), math.nan),
        precise=lambda mp, u: mp.loggamma(u) if u > 0 else mp.nan,
        sympy=lambda sp, u: sp.loggamma(u),
        slopes=lambda f, u: (make("polygamma", (u,), 0),),
        domain=POSITIVE,
        enclosure=_enclose_lgamma,
    ),
    Operation(
        name="polygamma",  # the derivatives of the slope of lgamma
        orders=DERIVATIVE_ORDERS,
        lowering=_polygamma,
        precise=lambda mp, u, order: mp.psi(order, u) if u > 0 else mp.nan,
        sympy=lambda sp, u, order: sp.polygamma(order, u),
        slopes=lambda f, u: (make("polygamma", (u,), f.value + 1),),
        domain=POSITIVE,
        enclosure=_enclose_polygamma,
    ),
)
shorthand("digamma", build=lambda u: make("polygamma", (u,), 0))
shorthand("polygamma", build=_polygamma_of, least=2, most=2)
