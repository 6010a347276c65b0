"""The interval form of each operation of the graph, in the conventions of `interval_arithmetic`.

Each rule returns the enclosure over the arguments for which the operation is defined, and a mask of
where it may be undefined or may jump (None for nowhere).
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.evaluate.kernel import kernel
from dynopt.formula.interval import arithmetic as ia
from dynopt.formula.interval.arithmetic import EPSILON, LIBRARY_ULPS, TINY, Mask

Outcome = tuple[Array, Mask | None]


def _erf(x: Array) -> Array:
    from scipy.special import erf

    return erf(x)


def _increasing(function: Callable[[Array], Array], a: Array, limit: float | None = None) -> Outcome:
    result = ia.outward_tiny(function(a), LIBRARY_ULPS)
    return result if limit is None else np.clip(result, -limit, limit), None


def _on_domain(
    function: Callable[[Array], Array], low: float, high: float, closed: bool, a: Array
) -> Outcome:
    """A monotone function that is defined between `low` and `high`."""
    if closed:
        outside, edge = (a[1] < low) | (a[0] > high), (a[0] < low) | (a[1] > high)
    else:
        outside, edge = (a[1] <= low) | (a[0] >= high), a[0] <= low
        if high < np.inf:
            edge |= a[1] >= high
    ends = function(ia.emptied(np.clip(a, low, high), outside) if edge.any() else a)
    ends = ends[::-1] if function is np.arccos else ends
    return ia.outward(ends) if function is np.sqrt else ia.outward_tiny(ends, LIBRARY_ULPS), edge


def _positive(result: Array) -> Array:
    """Round a result that is not negative, and that may have underflowed to zero."""
    result[0][result[0] < TINY] = 0
    np.maximum(result[1], TINY, out=result[1])
    return ia.outward(result, LIBRARY_ULPS)


def _cosh(a: Array) -> Outcome:
    return np.maximum(ia.outward(np.cosh(ia.absolute(a)), LIBRARY_ULPS), 1), None


def _turns(a: Array, period: float) -> Array:
    """The ends in periods, with room for the rounding of pi and of a phase that is taken off later."""
    turns = ia.outward(a * (1 / period), 4)
    turns[0] -= 4 * EPSILON
    turns[1] += 4 * EPSILON
    return turns


def _passes(turns: Array, phase: float) -> Mask:
    return np.floor(turns[1] - phase) >= turns[0] - phase


def _wave(function: Callable[[Array], Array], crest: float, a: Array) -> Outcome:
    ends, turns = function(a), _turns(a, 2 * math.pi)
    result = ia.outward_tiny(ia.pair(np.minimum(*ends), np.maximum(*ends)), LIBRARY_ULPS)
    np.copyto(result[0], -1.0, where=_passes(turns, crest + 0.5) | (result[0] < -1))
    np.copyto(result[1], 1.0, where=_passes(turns, crest) | (result[1] > 1))
    return result, None


def _tan(a: Array) -> Outcome:
    pole = _passes(_turns(a, math.pi), 0.5)
    result = ia.outward_tiny(np.tan(a), LIBRARY_ULPS)
    result[0][pole], result[1][pole] = -np.inf, np.inf
    return result, pole


def _steps(function: Callable[[Array], Array], a: Array) -> Outcome:
    result = function(a)
    return result, (result[0] != result[1])


def _power_of_magnitude(base: Array, exponent: Array) -> Array:
    """For a base that is not negative, a power is monotone in each argument, so corners bound it."""
    base = np.abs(base)  # the sign of -0.0 would reach the result
    straight, crossed = base**exponent, base ** exponent[::-1]
    return _positive(
        ia.pair(np.minimum(*np.minimum(straight, crossed)), np.maximum(*np.maximum(straight, crossed)))
    )


def _power(base: Array, exponent: Array) -> Outcome:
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


def _sinc(a: Array, order: int) -> Outcome:
    """Taylor's theorem about the middle. The derivative of order k is the integral of
    t^k cos(u t + k pi/2) over [0, 1], so it is at most 1/(k + 1), and at most 2/|u|."""
    u = graph.symbol("u")
    both = kernel((u,), (), tuple(graph.make("sinc", (u,), k) for k in (order, order + 1)))
    middle = ia.midpoint(a)
    radius = ia.magnitude(ia.outward(a - middle))
    value, slope = both.batch(middle.reshape(1, -1), np.empty(0)).reshape(2, *middle.shape)
    rounding = 4 * LIBRARY_ULPS * EPSILON * math.factorial(order + 1)
    reach = np.abs(slope) * radius + radius**2 / (2 * order + 6) + rounding * (1 + radius) ** 2
    cap = np.minimum(1 / (order + 1), (2 if order else 1) / ia.absolute(a)[0])
    cap = np.minimum(cap * (1 + 2 * EPSILON) + TINY, 1)
    return ia.emptied(
        ia.pair(np.fmax(value - reach, -cap), np.fmin(value + reach, cap)), np.isnan(a[0])
    ), None


def _times_log(a: Array) -> Outcome:
    """u log(u), which stays bounded near 0 although its factors do not."""
    inside = np.clip(ia.emptied(a, a[1] <= 0), 0, ia.HUGE)
    ends = np.where(inside == 0, 0, inside * np.log(inside))
    result = ia.pair(np.minimum(*ends) - TINY, np.maximum(*ends) + TINY)
    result[0][(inside[0] < 0.36787945) & (inside[1] > 0.36787944)] = -1 / math.e
    return ia.outward(result, 2 * LIBRARY_ULPS), a[0] <= 0


def _guard(margin: Array, inside: Array) -> Outcome:
    return np.where(margin[1] > 0, inside, np.nan), ~(margin[0] > 0)


def select(switch: Array, above: Array, otherwise: Array) -> Array:
    return ia.hull(np.where(switch[1] > 0, above, np.nan), np.where(switch[0] <= 0, otherwise, np.nan))


def _everywhere(function: Callable[..., Array]) -> Callable[..., Outcome]:
    return lambda *args: (function(*args), None)


RULES: dict[str, Callable[..., Outcome]] = {
    "add": _everywhere(ia.add),
    "sub": _everywhere(ia.subtract),
    "neg": _everywhere(ia.negate),
    "mul": _everywhere(ia.multiply),
    "abs": _everywhere(ia.absolute),
    "min": _everywhere(np.minimum),
    "max": _everywhere(np.maximum),
    "exp": lambda a: (_positive(np.exp(a)), None),
    "sin": partial(_wave, np.sin, 0.25),
    "cos": partial(_wave, np.cos, 0.0),
    "atan": partial(_increasing, np.arctan),
    "sinh": partial(_increasing, np.sinh),
    "cosh": _cosh,
    "tanh": partial(_increasing, np.tanh, limit=1),
    "asinh": partial(_increasing, np.arcsinh),
    "erf": partial(_increasing, _erf, limit=1),
    "sinc": _sinc,
    "div": lambda a, b: (ia.divide(a, b), ia.holds_zero(b)),
    "powi": lambda a, exponent: (ia.whole_power(a, exponent), ia.holds_zero(a) if exponent < 0 else None),
    "pow": _power,
    "sqrt": partial(_on_domain, np.sqrt, 0, np.inf, True),
    "log": partial(_on_domain, np.log, 0, np.inf, False),
    "asin": partial(_on_domain, np.arcsin, -1, 1, True),
    "acos": partial(_on_domain, np.arccos, -1, 1, True),
    "acosh": partial(_on_domain, np.arccosh, 1, np.inf, True),
    "atanh": partial(_on_domain, np.arctanh, -1, 1, False),
    "tan": _tan,
    "sign": partial(_steps, np.sign),
    "floor": partial(_steps, np.floor),
    "guard": _guard,
    "xlogx": _times_log,
}
