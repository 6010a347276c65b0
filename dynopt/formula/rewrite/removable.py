"""Removable singularities: f(u)/u becomes one smooth function, for each f that vanishes with u.

The two u need only be proportional, as in the rate 0.1·(v + 40)/(1 - exp(-v/10 - 4)) of Hodgkin and Huxley.
"""

from collections.abc import Callable
from typing import NamedTuple

from dynopt.formula import graph
from dynopt.formula.graph import ONE, ZERO, Node, call, make
from dynopt.formula.rewrite.products import (
    Factors,
    constant_plus,
    constant_times,
    factors_of,
    multiply,
    ratio_of,
    two_exponentials,
)


class _Zero(NamedTuple):
    """A factor as u^order·smooth."""

    u: Node
    smooth: Node
    order: int = 1


def _sinc(u: Node) -> Node:
    return make("sinc", (u,), 0)


def _bernoulli(u: Node) -> Node:
    return make("bernoulli", (u,), 0)


def _sinhc(u: Node) -> Node:
    return (ONE / _bernoulli(u) + ONE / _bernoulli(-u)) / 2


_OVER_ARGUMENT: dict[str, Callable[[Node], Node]] = {
    "sin": _sinc,
    "tan": lambda u: _sinc(u) / call("cos", u),
    "asin": lambda u: ONE / _sinc(call("asin", u)),
    "atan": lambda u: ONE / (_sinc(call("atan", u)) * call("sqrt", 1 + u**2)),
    "expm1": lambda u: ONE / _bernoulli(u),
    "log1p": lambda u: _bernoulli(call("log1p", u)),
    "sinh": _sinhc,
    "tanh": lambda u: 2 / (_bernoulli(2 * u) + _bernoulli(-2 * u)),
}
VANISHING = frozenset((*_OVER_ARGUMENT, "log"))
# f(u) - 1 over u², from the half angle.
_OVER_SQUARE: dict[str, Callable[[Node], Node]] = {
    "cos": lambda u: -(_sinc(u / 2) ** 2) / 2,
    "cosh": lambda u: _sinhc(u / 2) ** 2 / 2,
}


def cancel_zeros(exponents: Factors) -> bool:
    """Cancel, in place, each factor that vanishes with some u against a u on the other side of the bar."""
    changed = False
    for factor in list(exponents):
        side = 1 if exponents[factor] > 0 else -1
        opposite = any(k * side < 0 and other.number is None for other, k in exponents.items())
        zero = _as_zero(factor) if opposite and factor.number is None else None
        while zero and exponents[factor] * side > 0 and _meets(exponents, zero.u, -side):
            exponents[factor] -= side
            multiply(exponents, zero.u, side * zero.order)
            multiply(exponents, zero.smooth, side)
            changed = True
    return changed


def _meets(exponents: Factors, u: Node, side: int) -> bool:
    """Whether a factor of u is on that side of the bar. A multiple of one is restated as that factor."""
    parts = [part for part, k in factors_of(u).items() if k > 0 and part.number is None]
    if any(exponents[part] * side > 0 for part in parts):
        return True
    others = [other for other, k in exponents.items() if k * side > 0 and other.number is None]
    for part in parts:
        for other in others:
            if "add" in (part.op, other.op) and (ratio := _safe_ratio(other, part)):
                power = exponents.pop(other)
                exponents[part] += power
                multiply(exponents, ratio, power)
                return True
    return False


def _safe_ratio(top: Node, bottom: Node) -> Node | None:
    """Any two single terms have a ratio, but only a constant one shows that they vanish together."""
    ratio = ratio_of(top, bottom)
    return ratio if ratio and (ratio.number or top.op == bottom.op) else None


def _as_zero(factor: Node) -> _Zero | None:
    if factor.op in _OVER_ARGUMENT:
        return _Zero(factor.args[0], _OVER_ARGUMENT[factor.op](factor.args[0]))
    if factor.op == "log":
        split = constant_plus(factor.args[0])
        if split and split[0] is ONE:
            return _as_zero(call("log1p", split[1]))
        return _Zero(factor.args[0] - 1, _bernoulli(factor))
    if split := constant_plus(factor):
        scale, wave = constant_times(split[1])
        if wave.op in _OVER_SQUARE and (-scale).number == split[0].number:
            return _Zero(wave.args[0], scale * _OVER_SQUARE[wave.op](wave.args[0]), 2)
    return _exponential_zero(factor)


def _exponential_zero(factor: Node) -> _Zero | None:
    """a·exp(p) - b·exp(q) is -a·exp(p)·expm1(q - p + log(b/a))."""
    pair = two_exponentials(factor)
    if pair is None:
        return None
    (a, p), (b, q) = pair
    ratio = ratio_of(-b, a)
    if ratio is None or not (ratio.number or 0) > 0:
        return None
    u = q - p if ratio is ONE else q - p + call("log", ratio)
    scale = -a if p is ZERO else -a * call("exp", p)
    return _Zero(u, graph.div(scale, _bernoulli(u)))
