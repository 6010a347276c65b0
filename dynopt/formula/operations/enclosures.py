"""The shapes that enclosures and inverses share, in the conventions of `interval_arithmetic`.

An enclosure holds the values over the arguments for which the operation is defined. With it comes a mask
of where the operation may be undefined or may jump, or None for nowhere.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import PI, Node
from dynopt.formula.interval_arithmetic import EPSILON, LIBRARY_ULPS, TINY, Enclosed, Mask
from dynopt.formula.lowering import Expansion
from dynopt.formula.table import OPERATIONS, REALS, Operation, Span


def constant_ends(constants: Sequence[Node]) -> Array:
    """A row (low, high) for each leaf. A double is exact, and π lies just above the one nearest to it."""
    ends = [(node.value, math.nextafter(math.pi, 4) if node is PI else node.value) for node in constants]
    return np.array(ends, dtype=float).reshape(-1, 2)


def everywhere(function: Callable[..., Array]) -> Callable[..., Enclosed]:
    """The enclosure of an operation that is defined and continuous everywhere."""
    return lambda *args: (function(*args), None)


def within(domain: Span, a: Array) -> tuple[Array, Mask]:
    """The part of `a` in the closure of a domain, and where `a` reaches out of the domain."""
    if domain.closed:
        outside = (a[1] < domain.low) | (a[0] > domain.high)
        leaves = (a[0] < domain.low) | (a[1] > domain.high)
    else:
        outside = (a[1] <= domain.low) | (a[0] >= domain.high)
        leaves = a[0] <= domain.low
        if domain.high < math.inf:
            leaves |= a[1] >= domain.high
    if leaves.any():
        a = ia.emptied(np.clip(a, domain.low, domain.high), outside)
    return a, leaves


def monotone(operation: Operation, a: Array) -> Enclosed:
    """From the values at the ends, for an `array` form that is as accurate as the C library."""
    leaves = None
    if operation.domain != REALS:
        a, leaves = within(operation.domain, a)
    ends = np.empty(a.shape)
    if operation.array:
        operation.array(a[:: operation.monotone], out=ends)
    ends = ia.positive(ends) if operation.is_positive else ia.outward_tiny(ends, LIBRARY_ULPS)
    if operation.image.high < math.inf:
        np.clip(ends, operation.image.low, operation.image.high, out=ends)
    return ends, leaves


def peaked(function: Callable[[Array], Array], height: float, ulps: float, a: Array) -> Enclosed:
    """An even, positive function that falls from `height` at 0."""
    ends = ia.positive(function(ia.absolute(a)[::-1]), ulps)
    return np.minimum(ends, height), None


def widened(ends: Array, ulps: float, error: float = TINY) -> Array:
    """Allow for a relative and an absolute error."""
    return ia.outward(ia.pair(ends[0] - error, ends[1] + error), ulps)


def by_taylor(expansion: Expansion, bound: Callable[[int], float], a: Array, order: int) -> Array:
    """A derivative by Taylor's theorem about the middle. That of order k is at most `bound(k)` in size."""
    middle = ia.midpoint(a)
    radius = ia.magnitude(ia.outward(a - middle))
    value, slope = expansion.values(middle, order), expansion.values(middle, order + 1)
    rounding = 4 * LIBRARY_ULPS * EPSILON * math.factorial(order + 1)
    reach = np.abs(slope) * radius + bound(order + 2) * radius**2 / 2 + rounding * (1 + radius) ** 2
    cap = bound(order) * (1 + 2 * EPSILON)
    return ia.emptied(ia.pair(np.fmax(value - reach, -cap), np.fmin(value + reach, cap)), np.isnan(a[0]))


def enclosed(name: str, *args: Array | int) -> Enclosed:
    """The enclosure of the operation of this name."""
    enclosure = OPERATIONS[name].enclosure
    if enclosure is None:
        raise KeyError(f"{name} is enclosed by way of its definition")
    return enclosure(*args)


def through(name: str) -> tuple[Callable[..., Array]]:
    """The `inverses` of an operation that the one of this name undoes."""
    return (lambda z, a: enclosed(name, z)[0],)


def only_domain(domain: Span) -> tuple[Callable[..., Array]]:
    """The `inverses` of an operation whose result says no more than that it is defined."""
    return (lambda z, a, *order: ia.pair(np.full_like(a[0], domain.low), domain.high),)


def either_sign(size: Array, a: Array) -> Array:
    """The hull of the points of `a` whose absolute value is in `size`."""
    return ia.pair(np.where(a[0] > -size[0], size[0], -size[1]), np.where(a[1] < size[0], -size[0], size[1]))
