"""The circular functions, their inverses, and sin(u)/u."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, PI, ZERO, Node, call, make, select
from dynopt.formula.interval_arithmetic import EPSILON, LIBRARY_ULPS, TINY, Enclosed, Mask
from dynopt.formula.lowering import Expansion
from dynopt.formula.operations.declaring import declare, shorthand
from dynopt.formula.operations.enclosures import by_taylor, through
from dynopt.formula.operations.series import polynomial
from dynopt.formula.table import DERIVATIVE_ORDERS, UNIT, Operation

_SINC_SERIES_RADIUS = 2.0  # beyond it the closed form no longer cancels
_SINC_TERMS = 14  # the first one left out is below 1e-20 at that radius


def _turns(a: Array, period: float) -> Array:
    """The ends in periods, with room for the rounding of pi and of a phase that is taken off later."""
    turns = ia.outward(a * (1 / period), 4)
    turns[0] -= 4 * EPSILON
    turns[1] += 4 * EPSILON
    return turns


def _passes(turns: Array, phase: float) -> Mask:
    passes: Mask = np.floor(turns[1] - phase) >= turns[0] - phase
    return passes


def _enclose_wave(function: Callable[[Array], Array], crest: float, a: Array) -> Enclosed:
    ends, turns = function(a), _turns(a, 2 * math.pi)
    result = ia.outward_tiny(ia.pair(np.minimum(*ends), np.maximum(*ends)), LIBRARY_ULPS)
    np.copyto(result[0], -1.0, where=_passes(turns, crest + 0.5) | (result[0] < -1))
    np.copyto(result[1], 1.0, where=_passes(turns, crest) | (result[1] > 1))
    return result, None


def _enclose_tangent(a: Array) -> Enclosed:
    pole = _passes(_turns(a, math.pi), 0.5)
    result = ia.outward_tiny(np.tan(a), LIBRARY_ULPS)
    result[0][pole] = -np.inf
    result[1][pole] = np.inf
    return result, pole


@Expansion
def _sinc(u: Node, order: int) -> Node:
    """The Taylor series near 0, where the closed form cancels."""
    degrees = range(order % 2, 2 * _SINC_TERMS, 2)
    series = polynomial(
        [(-1) ** ((n + order) // 2) / (math.factorial(n) * (n + order + 1)) for n in degrees], u**2
    )
    closed = call("sin", u) / u
    for k in range(1, order + 1):
        wave = call("cos" if k % 2 else "sin", u)
        closed = ((wave if k % 4 < 2 else -wave) - k * closed) / u
    return select(call("abs", u) - _SINC_SERIES_RADIUS, closed, series * u if order % 2 else series)


def _enclose_sinc(a: Array, order: int) -> Enclosed:
    """The derivative of order k is ∫ tᵏ cos(ut + kπ/2) dt over [0, 1]: at most 1/(k + 1), and 2/|u|."""
    cap = (2 if order else 1) / ia.absolute(a)[0]
    cap = np.minimum(cap * (1 + 2 * EPSILON) + TINY, 1)
    return np.clip(by_taylor(_sinc, lambda k: 1 / (k + 1), a, order), -cap, cap), None


def _sinc_in_sympy(sp: Any, u: Any, order: int) -> Any:
    if u == 0:
        return sp.cos(sp.pi * order / 2) / (order + 1)
    if order == 0:
        return sp.sinc(u)
    w = sp.Dummy()
    return sp.diff(sp.sin(w) / w, w, order).subs(w, u)


def _atan2(y: Node, x: Node) -> Node:
    shallow = call("atan", y / x) + select(x, ZERO, select(-y, -PI, PI))
    steep = call("sign", y) * PI / 2 - call("atan", x / y)
    return select(call("abs", x) - call("abs", y), shallow, steep)


declare(
    Operation(
        name="sin",
        spellings=("sin",),
        value=math.sin,
        array=np.sin,
        slopes=lambda f, u: (call("cos", u),),
        image=UNIT,
        enclosure=partial(_enclose_wave, np.sin, 0.25),
    ),
    Operation(
        name="cos",
        spellings=("cos",),
        value=math.cos,
        array=np.cos,
        slopes=lambda f, u: (-call("sin", u),),
        image=UNIT,
        enclosure=partial(_enclose_wave, np.cos, 0.0),
    ),
    Operation(
        name="tan",
        spellings=("tan",),
        value=math.tan,
        array=np.tan,
        slopes=lambda f, u: (1 + f**2,),
        enclosure=_enclose_tangent,
    ),
    Operation(
        name="asin",
        spellings=("asin", "arcsin"),
        value=math.asin,
        array=np.arcsin,
        slopes=lambda f, u: (ONE / call("sqrt", 1 - u**2),),
        domain=UNIT,
        monotone=1,
        inverses=through("sin"),
    ),
    Operation(
        name="acos",
        spellings=("acos", "arccos"),
        value=math.acos,
        array=np.arccos,
        slopes=lambda f, u: (-(ONE / call("sqrt", 1 - u**2)),),
        domain=UNIT,
        monotone=-1,
        inverses=through("cos"),
    ),
    Operation(
        name="atan",
        spellings=("atan", "arctan"),
        value=math.atan,
        array=np.arctan,
        slopes=lambda f, u: (ONE / (1 + u**2),),
        monotone=1,
        inverses=through("tan"),
    ),
    Operation(
        name="sinc",  # the derivatives of sin(u)/u
        orders=DERIVATIVE_ORDERS,
        lowering=_sinc,
        precise=lambda mp, u, order: mp.diff(mp.sinc, u, order),
        sympy=_sinc_in_sympy,
        slopes=lambda f, u: (make("sinc", (u,), f.value + 1),),
        image=UNIT,
        enclosure=_enclose_sinc,
    ),
)
shorthand("sinc", build=lambda u: make("sinc", (u,), 0))
shorthand("cot", build=lambda u: call("cos", u) / call("sin", u))
shorthand("sec", build=lambda u: ONE / call("cos", u))
shorthand("csc", build=lambda u: ONE / call("sin", u))
shorthand("atan2", "arctan2", build=_atan2, least=2, most=2)
