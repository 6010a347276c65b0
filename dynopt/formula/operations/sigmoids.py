"""Sigmoids, their slopes and their integrals, in forms that neither overflow nor cancel in the tails.

Arrays and packs may overflow to infinity on the way, which the next division turns into 0. Python's floats
would raise there, so their forms keep every exponent negative.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, ZERO, Node, call, make
from dynopt.formula.interval_arithmetic import LIBRARY_ULPS
from dynopt.formula.lowering import Expansion, binary_sum
from dynopt.formula.operations.declaring import declare
from dynopt.formula.operations.enclosures import enclosed, everywhere, peaked
from dynopt.formula.table import POSITIVE, Operation, Span

_SAFE = 700.0  # the exponential of a smaller number does not overflow


def _sigmoid(u: float) -> float:
    if u > 0:
        return 1 / (1 + math.exp(-u))
    growth = math.exp(u)
    return growth / (1 + growth)


def _sigmoid_array(rate: float, u: Array, out: Array) -> None:
    """rate/(1 + exp(-rate·u))."""
    np.multiply(u, -rate, out=out)
    np.exp(out, out=out)
    out += 1
    np.divide(rate, out, out=out)


def _sigmoid_pack(rate: float, u: Any) -> Any:
    return u.like(rate) / ((u * -rate).function("exp") + 1)


def _bell(u: float) -> float:
    decay = math.exp(-abs(u))
    return decay / (1 + decay) ** 2


def _bell_array(rate: float, u: Array, out: Array | None = None) -> Array:
    """The slope of rate/(1 + exp(-rate·u)), which is (rate/2 / cosh(rate·u/2))²."""
    half = rate / 2
    out = np.cosh(u if half == 1 else u * half, out=out)
    np.divide(half, out, out=out)
    out *= out
    return out


def _bell_pack(rate: float, u: Any) -> Any:
    decay = (u.call("fabs") * -rate).function("exp")
    total = decay + 1
    return decay * rate**2 / (total * total)


def _logit(z: Array) -> Array:
    return ia.subtract(enclosed("log", z)[0], enclosed("log1p", ia.negate(z))[0])


def _before_softplus(z: Array, a: Array) -> Array:
    """log(exp(z) - 1), as z + log(1 - exp(-z))."""
    return ia.add(z, enclosed("log", ia.negate(enclosed("expm1", ia.negate(z))[0]))[0])


def _halved(a: Array) -> Array:
    return ia.multiply(a, np.full_like(a, 0.5))


@Expansion
def _softplus(u: Node) -> Node:
    return call("max", u, ZERO) + call("log1p", call("exp", -call("abs", u)))


def _logaddexp(a: Node, b: Node) -> Node:
    return call("max", a, b) + call("log1p", call("exp", -call("abs", a - b)))


def _log_of_exponentials(a: Node, b: Node) -> Node:
    return call("log", binary_sum(_exponential(a), _exponential(b)))


def _exponential(u: Node) -> Node:
    """exp(u). It undoes the logarithm of an inner sum, so that a proof sees the one sum that was typed."""
    return u.args[0] if u.op == "log" and _is_sum_of_exponentials(u.args[0]) else call("exp", u)


def _is_sum_of_exponentials(node: Node) -> bool:
    return node.op == "exp" or (node.op == "add" and all(map(_is_sum_of_exponentials, node.args)))


def _logistic(a: Node, b: Node, w: Node) -> Node:
    if a is -b:
        return ONE / (b * call("expm1", w))
    return ONE / binary_sum(a, b * call("exp", w))


def _logistic_slopes(f: Node, a: Node, b: Node, w: Node) -> tuple[Node, ...]:
    # The mirror image is exp(w)·f, with no infinity to multiply by 0.
    both = f * make("logistic", (b, a, -w))
    return -(f**2), -both, -(b * both)


declare(
    Operation(
        name="sigmoid",
        spellings=("sigmoid", "expit"),
        value=_sigmoid,
        source=f"1.0 / (1.0 + exp(-{{0}})) if {{0}} > -{_SAFE} else exp({{0}})",
        array=partial(_sigmoid_array, 1),
        compiled=partial(_sigmoid_pack, 1),
        sympy=lambda sp, u: 1 / (1 + sp.exp(-u)),
        slopes=lambda f, u: (call("sigmoid_slope", u),),
        image=Span(0, 1, closed=False),
        monotone=1,
        inverses=(lambda z, a: _logit(z),),
    ),
    Operation(
        name="sigmoid_slope",
        value=_bell,
        source=f"0.25 / cosh({{0}} * 0.5) ** 2.0 if -{_SAFE} < {{0}} < {_SAFE} else sigmoid_slope({{0}})",
        array=partial(_bell_array, 1),
        compiled=partial(_bell_pack, 1),
        precise=lambda mp, u: mp.sech(u / 2) ** 2 / 4,
        sympy=lambda sp, u: sp.exp(-u) / (1 + sp.exp(-u)) ** 2,
        slopes=lambda f, u: (f * call("sigmoid_bend", u),),
        image=POSITIVE,
        enclosure=partial(peaked, partial(_bell_array, 1), 0.25, LIBRARY_ULPS),
    ),
    Operation(
        name="sigmoid_bend",  # σ″/σ′ = 1 - 2σ = -tanh(u/2), which SymPy should see in the terms of σ
        lowering=Expansion(lambda u: call("tanh", -0.5 * u)),
        precise=lambda mp, u: -mp.tanh(u / 2),
        sympy=lambda sp, u: 1 - 2 / (1 + sp.exp(-u)),
        slopes=lambda f, u: (-2 * call("sigmoid_slope", u),),
        monotone=-1,
        enclosure=lambda a: enclosed("tanh", ia.negate(_halved(a))),
    ),
    Operation(
        name="tanh1p",  # 1 + tanh(u)
        value=lambda u: 2 * _sigmoid(2 * u),
        source=f"2.0 / (1.0 + exp(-2.0 * {{0}})) if {{0}} > -{_SAFE / 2} else tanh1p({{0}})",
        array=partial(_sigmoid_array, 2),
        compiled=partial(_sigmoid_pack, 2),
        precise=lambda mp, u: 2 * mp.sigmoid(2 * u),
        sympy=lambda sp, u: 1 + sp.tanh(u),
        slopes=lambda f, u: (call("tanh_slope", u),),
        image=Span(0, 2, closed=False),
        monotone=1,
        inverses=(lambda z, a: _halved(_logit(_halved(z))),),
    ),
    Operation(
        name="tanh_slope",
        value=lambda u: 4 * _bell(2 * u),
        source=f"cosh({{0}}) ** -2.0 if -{_SAFE} < {{0}} < {_SAFE} else tanh_slope({{0}})",
        array=partial(_bell_array, 2),
        compiled=partial(_bell_pack, 2),
        precise=lambda mp, u: mp.sech(u) ** 2,
        sympy=lambda sp, u: 1 - sp.tanh(u) ** 2,
        slopes=lambda f, u: (-2 * f * call("tanh", u),),
        image=POSITIVE,
        enclosure=partial(peaked, partial(_bell_array, 2), 1, LIBRARY_ULPS),
    ),
    Operation(
        name="softplus",
        spellings=("softplus",),
        lowering=_softplus,
        precise=lambda mp, u: mp.log1p(mp.exp(u)),
        sympy=lambda sp, u: sp.log(1 + sp.exp(u)),
        slopes=lambda f, u: (call("sigmoid", u),),
        image=POSITIVE,
        monotone=1,
        enclosure=everywhere(lambda a: ia.positive(np.logaddexp(0, a))),
        inverses=(_before_softplus,),
    ),
    Operation(
        name="logaddexp",  # log(exp(a) + exp(b))
        arity=2,
        lowering=Expansion(_logaddexp, 2),
        precise=lambda mp, a, b: max(a, b) + mp.log1p(mp.exp(-abs(a - b))),
        sympy=lambda sp, a, b: sp.log(sp.exp(a) + sp.exp(b)),
        slopes=lambda f, a, b: (call("sigmoid", a - b), call("sigmoid", b - a)),
        definition=_log_of_exponentials,
    ),
    Operation(
        name="logistic",  # 1/(a + b·exp(w))
        arity=3,
        lowering=_logistic,
        precise=lambda mp, a, b, w: 1 / (a + b * mp.exp(w)),
        sympy=lambda sp, a, b, w: 1 / (a + b * sp.exp(w)),
        slopes=_logistic_slopes,
        partial=True,
        definition=_logistic,
    ),
)
