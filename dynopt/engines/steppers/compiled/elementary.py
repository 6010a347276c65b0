"""Elementary functions on packs. The common four are polynomials, and the rest call the C library."""

import math
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numpy.polynomial import Chebyshev, Polynomial

from dynopt.engines.steppers.compiled.packs import DOUBLES, WIDTH, Pack, any_lane, declared

_ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that number in the lowest bits
_PI = (math.pi, 1.2246467991473532e-16, -2.9947698097183397e-33)  # each part is what the ones before it miss
_LN2 = (math.log(2), 2.3190468138462996e-17)
_LARGEST_ANGLE = 1e9
_BITS_OF_ONE, _BITS_OF_ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD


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
    wrapper = declared(caller, f"lanes.{name}", DOUBLES, arity)
    wrapper.linkage = "internal"
    builder = ir.IRBuilder(wrapper.append_basic_block())
    scalar, result = declared(builder, name, ir.DoubleType(), arity), ir.Constant(DOUBLES, None)
    for lane in map(ir.IntType(32), range(WIDTH)):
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
    result = builder.phi(DOUBLES)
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


def _exp(x: Pack) -> Pack:
    """exp(r + n·ln 2) = 2ⁿ·exp r, with |r| ≤ ½ ln 2."""
    x = x.clamped(-750, 750)
    shifted = x * (1 / math.log(2)) + _ROUNDER
    whole = shifted - _ROUNDER
    r = _reduced(x, whole, _LN2)
    result = (r * r * r.polynomial(_EXPONENTIAL) + r) + 1
    # 2ⁿ comes in two halves, so that overflow and gradual underflow happen in the last product.
    half = whole * 0.5 + _ROUNDER
    for exponent in (half, shifted.bitwise("sub", half)):
        result = result * exponent.bitwise("shl", 52).bitwise("add", _BITS_OF_ONE)
    return result


def _log(x: Pack) -> Pack:
    """ln(2ⁿ·m) = n·ln 2 + 2·atanh((m − 1)/(m + 1)), with m between √½ and √2."""
    exponent = x.bitwise("sub", _BITS_OF_ROOT_HALF).bitwise("ashr", 52)
    whole = exponent.bitwise("add", x.like(_ROUNDER)) - _ROUNDER
    excess = x.bitwise("sub", exponent.bitwise("shl", 52)) - 1
    s = excess / (excess + 2)
    square = s * s
    fraction = excess - s * (excess - square * square.polynomial(_LOGARITHM))
    fast = whole * _LN2[0] + (whole * _LN2[1] + fraction)
    normal = x.builder.and_(x.compare(">", 1e-300), x.compare("<", math.inf))
    return _unless(x.builder.not_(normal), fast, "log", x)


def _select(switch: Pack, above: Pack, otherwise: Pack) -> Pack:
    return above.where(switch.compare(">", 0), otherwise.where(switch.compare("<=", 0), math.nan))


def _sign(x: Pack) -> Pack:
    return x.like(1).where(x.compare(">", 0), x.like(-1).where(x.compare("<", 0), x))


OPERATIONS: dict[str, Callable[..., Pack]] = {
    "add": Pack.__add__,
    "sub": Pack.__sub__,
    "mul": Pack.__mul__,
    "div": Pack.__truediv__,
    "neg": Pack.__neg__,
    "abs": lambda x: x.call("fabs"),
    "sqrt": lambda x: x.call("sqrt"),
    "floor": lambda x: x.call("floor"),
    "sign": _sign,
    "min": lambda a, b: a.where(a.compare("<", b), b.where(a.compare(">=", b), math.nan)),
    "max": lambda a, b: a.where(a.compare(">", b), b.where(a.compare("<=", b), math.nan)),
    "select": _select,
    "guard": lambda margin, inside: inside.where(margin.compare(">", 0), math.nan),
    "sin": lambda x: _wave("sin", x),
    "cos": lambda x: _wave("cos", x),
    "exp": _exp,
    "log": _log,
}


def apply(op: str, args: list[Pack]) -> Pack:
    return OPERATIONS[op](*args) if op in OPERATIONS else library(op, *args)
