"""Shrink boxes to the part where each output can lie within its limits.

The enclosures are computed forward. The limits are then carried backward, through the inverse of each
operation (the HC4 algorithm of Benhamou, Goualard, Granvilliers and Puget).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula.graph import Node
from dynopt.formula.interval import arithmetic as ia
from dynopt.formula.interval.arithmetic import Mask
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.interval.functions import RULES

Indices = NDArray[np.intp]
_ROOT_ULPS = 1024  # the rounding of the exponent 1/k costs up to |log z| ulps


def _factor(product: Array, other: Array) -> Array:
    return ia.emptied(ia.divide(product, other), ia.holds_zero(product) & ia.holds_zero(other))


def _either_sign(size: Array, a: Array) -> Array:
    """The hull of the points of `a` whose absolute value is in `size`."""
    return ia.pair(np.where(a[0] > -size[0], size[0], -size[1]), np.where(a[1] < size[0], -size[0], size[1]))


def _whole_root(z: Array, a: Array, exponent: int) -> Array:
    if exponent < 0:
        z, exponent = ia.reciprocal(z), -exponent
    if exponent == 2:
        return _either_sign(ia.outward(np.sqrt(np.maximum(z, 0))), a)
    root = ia.outward(np.copysign(np.abs(z) ** (1 / exponent), z), _ROOT_ULPS)
    return root if exponent % 2 else _either_sign(np.maximum(root, 0), a)


def _base(z: Array, a: Array, exponent: Array) -> Array:
    may_be_negative = (a[0] < 0) & (np.ceil(exponent[0]) <= exponent[1])
    root = RULES["pow"](np.maximum(z, 0), ia.reciprocal(exponent))[0]
    return ia.emptied(root, may_be_negative | ia.holds_zero(exponent))


def _through(op: str) -> tuple[Callable[..., Array]]:
    return (lambda z, a: RULES[op](z)[0],)


# For each argument of an operation, what its result z implies for it. NaN implies nothing.
_INVERSES: dict[str, tuple[Callable[..., Array], ...]] = {
    "add": (lambda z, a, b: ia.subtract(z, b), lambda z, a, b: ia.subtract(z, a)),
    "sub": (lambda z, a, b: ia.add(z, b), lambda z, a, b: ia.subtract(a, z)),
    "neg": (lambda z, a: ia.negate(z),),
    "mul": (lambda z, a, b: _factor(z, b), lambda z, a, b: _factor(z, a)),
    "div": (lambda z, a, b: ia.multiply(z, b), lambda z, a, b: _factor(a, z)),
    "min": (lambda z, a, b: ia.pair(z[0], np.inf),) * 2,
    "max": (lambda z, a, b: ia.pair(-np.inf, z[1]),) * 2,
    "abs": (_either_sign,),
    "sqrt": (lambda z, a: ia.whole_power(z, 2),),
    "powi": (_whole_root,),
    "pow": (_base,),
    "exp": _through("log"),
    "log": _through("exp"),
    "sinh": _through("asinh"),
    "asinh": _through("sinh"),
    "tanh": _through("atanh"),
    "atanh": _through("tanh"),
    "atan": _through("tan"),
    "asin": _through("sin"),
    "acos": _through("cos"),
    "acosh": _through("cosh"),
}


class _Narrowing(NamedTuple):
    """`inverse` of the slots `sources` narrows `targets`. Those that share a target begin at `starts`."""

    inverse: Callable[..., Array]
    sources: Indices
    extra: tuple[Any, ...]
    targets: Indices
    starts: Indices | None


class Contractor(IntervalProgram):
    """An interval program that also runs backward."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        super().__init__(inputs, outputs)
        tape = self.tape
        varies = np.arange(tape.size) < tape.inputs
        for group in tape.groups:
            varies[group.out] = varies[group.table].any(axis=1)
        # A branch of a select need not have a value, so nothing may be concluded from it.
        needed = np.zeros(tape.size, dtype=bool)
        needed[tape.outputs] = True
        self._plan: list[_Narrowing] = []
        for group in reversed(tape.groups):
            rows = np.column_stack([np.arange(group.out.start, group.out.stop), group.table])
            rows = rows[needed[group.out]]
            needed[rows[:, 1] if group.op == "select" else rows] = True
            for place, inverse in enumerate(_INVERSES.get(group.op, ()), 1):
                chosen = rows[varies[rows[:, place]]]
                if len(chosen):
                    self._plan.append(_narrowing(inverse, chosen, place, group.value))

    def contract(self, boxes: Array, limits: Array) -> tuple[Array, Array, Mask]:
        """From boxes `(2, inputs, N)` and limits `(2, outputs)`: the smaller boxes, the outputs over them,
        and which boxes may still hold a point where every output is defined and within its limits."""
        slots, _ = self.run(boxes)
        outputs = self.tape.outputs
        np.maximum.at(slots[0], outputs, limits[0, :, None])
        np.minimum.at(slots[1], outputs, limits[1, :, None])
        values = slots[:, outputs]
        alive = (values[0] <= values[1]).all(axis=0)
        slots = slots.compress(alive, axis=2)
        with np.errstate(all="ignore"):
            for inverse, sources, extra, targets, starts in self._plan if alive.any() else ():
                low, high = inverse(*[slots[:, rows] for rows in sources], *extra)
                if starts is not None:
                    low, high = np.fmax.reduceat(low, starts), np.fmin.reduceat(high, starts)
                slots[0, targets] = np.fmax(slots[0, targets], low)
                slots[1, targets] = np.fmin(slots[1, targets], high)
        smaller = boxes.copy()
        smaller[:, :, alive] = slots[:, : self.tape.inputs]
        alive[alive] = ~(slots[0] > slots[1]).any(axis=0)
        return smaller, values, alive


def _narrowing(inverse: Callable[..., Array], rows: Indices, place: int, value: Any) -> _Narrowing:
    targets, starts = rows[:, place], None
    if len(set(targets.tolist())) < len(targets):
        rows = rows[targets.argsort()]
        targets, starts = np.unique(rows[:, place], return_index=True)
    return _Narrowing(inverse, rows.T, () if value is None else (value,), targets, starts)
