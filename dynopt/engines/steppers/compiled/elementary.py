"""Elementary functions on packs. The common ones are polynomials, and the rest call the C library."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from dynopt.engines.steppers.compiled.packs import BITS_OF_ONE, Pack, any_lane, declared, vector
from dynopt.formula.table import OPERATIONS

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that number in the lowest bits
_PI = (math.pi, 1.2246467991473532e-16, -2.9947698097183397e-33)  # each part is what the ones before it miss
_LN2 = (math.log(2), 2.3190468138462996e-17)
_LARGEST_ANGLE = 1e9  # up to here three parts of π reduce an angle to full precision
_LARGEST_EXPONENT = 750  # beyond it exp is 0 or infinite
_UNREDUCED_EXPONENT = 0.346  # just below ½ ln 2
_SATURATED = 20  # beyond it tanh rounds to 1
_SMALLEST_NORMAL = 2.0**-1022
_BITS_OF_ROOT_HALF = 0x3FE6A09E667F3BCD


def _economised(taylor: list[float], low: float, high: float, count: int) -> list[float]:
    """The `count` coefficients that are nearly the best on an interval: the Chebyshev series, cut short."""
    series = Polynomial(taylor)
    head = series.truncate(count)
    tail = (series - head).convert(kind=Chebyshev, domain=[low, high]).truncate(count)
    return list(map(float, (head + tail.convert(kind=Polynomial)).coef))


_SINE = _economised([(-1) ** k / math.factorial(2 * k + 1) for k in range(1, 14)], 0, 2.47, 8)
_EXPONENTIAL = _economised([1 / math.factorial(k) for k in range(2, 18)], -0.347, 0.347, 10)
_LOGARITHM = _economised([2 / (2 * k + 1) for k in range(1, 14)], 0, 0.0295, 7)


def library(name: str, *args: Pack) -> Pack:
    """A function of the C library, lane by lane."""
    builder = args[0].builder
    wrapper = builder.module.globals.get(f"lanes.{name}") or _lane_by_lane(builder, name, len(args))
    return Pack(builder, builder.call(wrapper, [arg.value for arg in args]))


def _lane_by_lane(caller: Any, name: str, arity: int) -> Any:
    kind = vector(caller.module.lanes)
    wrapper = declared(caller, f"lanes.{name}", kind, arity)
    wrapper.linkage = "internal"
    builder = ir.IRBuilder(wrapper.append_basic_block())
    scalar, result = declared(builder, name, ir.DoubleType(), arity), ir.Constant(kind, None)
    for lane in map(ir.IntType(32), range(kind.count)):
        value = builder.call(scalar, [builder.extract_element(arg, lane) for arg in wrapper.args])
        result = builder.insert_element(result, value, lane)
    builder.ret(result)
    return wrapper


def _unless(unusual: Any, fast: Pack, name: str, x: Pack) -> Pack:
    """`fast`, but the library's value in unusual lanes. No lane's result depends on its neighbours."""
    builder = x.builder
    usual_block = builder.block
    with builder.if_then(any_lane(builder, unusual), likely=False):
        mended, mending_block = library(name, x).where(unusual, fast), builder.block
    result = builder.phi(fast.value.type)
    result.add_incoming(fast.value, usual_block)
    result.add_incoming(mended.value, mending_block)
    return Pack(builder, result)


def _reduced(x: Pack, multiple: Pack, parts: tuple[float, ...]) -> Pack:
    for part in parts:
        x = multiple.call("fma", -part, x)
    return x


def _wave(name: str, x: Pack) -> Pack:
    """sin(r + nπ) = ±sin r and cos(r + (n − ½)π) = ±sin r, with |r| ≤ π/2 and the sign of (−1)ⁿ."""
    turns = x * (1 / math.pi)
    shifted = (turns if name == "sin" else turns + 0.5) + _ROUNDER
    whole = shifted - _ROUNDER
    r = _reduced(x, whole if name == "sin" else whole - 0.5, _PI)
    r = r.bitwise("xor", shifted.bitwise("shl", 63))
    square = r * r
    fast = (r * square * square.polynomial(_SINE) + r).clamped(-1, 1)
    return _unless(x.call("fabs").compare(">", _LARGEST_ANGLE), fast, name, x)


def _exp_parts(x: Pack) -> tuple[Pack, Pack, Pack]:
    """exp(r + n·ln 2) = 2ⁿ·exp r, with |r| ≤ ½ ln 2. Gives exp(r) − 1, and two factors of 2ⁿ."""
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    r = _reduced(x, whole, _LN2)
    # 2ⁿ comes in two halves, so that overflow and gradual underflow happen in the last product.
    half = whole * 0.5 + _ROUNDER
    first, second = (
        n.bitwise("shl", 52).bitwise("add", BITS_OF_ONE) for n in (half, shifted.bitwise("sub", half))
    )
    return r * r * r.polynomial(_EXPONENTIAL) + r, first, second


def _exp(x: Pack) -> Pack:
    excess, first, second = _exp_parts(x.clamped(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    return (excess + 1) * first * second


def _expm1(x: Pack) -> Pack:
    excess, first, second = _exp_parts(x.clamped(-_LARGEST_EXPONENT, _LARGEST_EXPONENT))
    unreduced = x.call("fabs").compare("<", _UNREDUCED_EXPONENT)
    return excess.where(unreduced, (excess + 1) * first * second - 1)


def _log(x: Pack) -> Pack:
    """ln(2ⁿ·m) = n·ln 2 + 2·atanh((m − 1)/(m + 1)), with m between √½ and √2."""
    exponent = x.bitwise("sub", _BITS_OF_ROOT_HALF).bitwise("ashr", 52)
    whole = exponent.bitwise("add", x.like(_ROUNDER)) - _ROUNDER
    excess = x.bitwise("sub", exponent.bitwise("shl", 52)) - 1
    s = excess / (excess + 2)
    square = s * s
    fraction = excess - s * (excess - square * square.polynomial(_LOGARITHM))
    fast = whole * _LN2[0] + (whole * _LN2[1] + fraction)
    normal = x.builder.and_(x.compare(">", _SMALLEST_NORMAL), x.compare("<", math.inf))
    return _unless(x.builder.not_(normal), fast, "log", x)


def _log1p(x: Pack) -> Pack:
    """ln(1 + x), corrected to first order for what the sum rounds away."""
    total = x + 1
    correction = (x - (total - 1)) / total
    return _log(total) + correction.where(correction.compare("==", correction), 0)


def _tanh(x: Pack) -> Pack:
    growth = _expm1(abs(x).clamped(0, _SATURATED) * 2)
    return (growth / (growth + 2)).call("copysign", x)


_POLYNOMIALS: dict[str, Callable[..., Pack]] = {
    "sin": lambda x: _wave("sin", x),
    "cos": lambda x: _wave("cos", x),
    "exp": _exp,
    "expm1": _expm1,
    "log": _log,
    "log1p": _log1p,
    "tanh": _tanh,
}


def _c_function(name: str, *args: Pack) -> Pack:
    return _POLYNOMIALS[name](*args) if name in _POLYNOMIALS else library(name, *args)


class _Operand(Pack):
    """What the `compiled` form of an operation gets: a pack that can also call the C library's functions."""

    def function(self, name: str) -> "_Operand":
        return _operand(_c_function(name, self))

    def _binary(self, name: str, other: Pack | float) -> Pack:
        return _operand(super()._binary(name, other))

    def call(self, name: str, *others: Pack | float) -> Pack:
        return _operand(super().call(name, *others))


def _operand(pack: Pack) -> _Operand:
    return _Operand(pack.builder, pack.value)


def apply(op: str, args: list[Pack]) -> Pack:
    compiled: Callable[..., Pack] | None = OPERATIONS[op].compiled
    return compiled(*map(_operand, args)) if compiled else _c_function(op, *args)
