"""Enclose formulas between parallel planes, by affine arithmetic (Comba and Stolfi).

On a box x = centre + radius·z with z in the unit cube, each subexpression is kept as level + normal·z ±
error, beside its interval. The error shrinks with the square of the box, and is about a quarter of what the
mean value theorem leaves. Call these with NumPy's floating-point warnings switched off.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import derivatives, graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.tape import Group
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.operations.enclosures import enclosed
from dynopt.formula.table import OPERATIONS


class Planes(NamedTuple):
    """Wherever a formula is defined, it lies in `ends` and within `error` of `terms[0] + terms[1:]·z`.

    The last two axes count formulas and boxes. An error that is not finite says nothing.
    """

    ends: Array
    terms: Array
    error: Array

    @property
    def reach(self) -> Array:
        """How far it can be from its level."""
        reach: Array = np.abs(self.terms[1:]).sum(axis=0) + self.error
        return reach

    @property
    def size(self) -> Array:
        size: Array = np.abs(self.terms).sum(axis=0) + self.error
        return size


class PlaneProgram(IntervalProgram):
    def planes(self, boxes: Array, centres: Array, radii: Array) -> Planes:
        """The outputs on boxes `(2, inputs, N)`, which lie within `radii` of `centres`."""
        parts = (slice(first, first + self.width) for first in range(0, boxes.shape[2], self.width))
        found = [self._planes(boxes[..., part], centres[:, part], radii[:, part]) for part in parts]
        return Planes(*(np.concatenate(arrays, axis=-1) for arrays in zip(*found, strict=True)))

    def _planes(self, boxes: Array, centres: Array, radii: Array) -> Planes:
        tape, (n, count) = self.tape, centres.shape
        slots = Planes(*(np.empty((*shape, tape.size, count)) for shape in ((2,), (n + 1,), ())))
        given = slice(n + len(tape.constants))
        slots.ends[:, :n], slots.ends[:, n : given.stop] = boxes, self._constants
        _, slots.terms[:, given], slots.error[given] = _flat(slots.ends[:, given], n)
        # Input k is exactly its centre plus its radius times zₖ.
        slots.terms[0, :n] = centres
        slots.terms[1 + np.arange(n), np.arange(n)] = radii
        slots.error[:n] = 0
        for group in tape.groups:
            args = [Planes(*(array[..., rows, :] for array in slots)) for rows in group.args]
            for array, values in zip(slots, _applied(group, args), strict=True):
                array[..., group.out, :] = values
        return Planes(*(array[..., tape.outputs, :] for array in slots))


def _applied(group: Group, args: list[Planes]) -> Planes:
    op, a, b = group.op, args[0], args[-1]
    if op == "neg":
        return Planes(ia.negate(a.ends), -a.terms, a.error)
    if op in ("add", "sub"):
        terms = a.terms + b.terms if op == "add" else a.terms - b.terms
        return _finished(enclosed(op, a.ends, b.ends)[0], terms, a.error + b.error, a.size + b.size)
    if op in ("mul", "div"):
        return _product(a, b if op == "mul" else _function("powi", -1, b))
    if op == "select":
        ends = enclosed(op, *(arg.ends for arg in args))[0]
        return _either(ends, a.ends[0] > 0, args[1], a.ends[1] <= 0, b)
    if len(args) == 1 and OPERATIONS[op].slopes and not OPERATIONS[op].jumps:
        return _function(op, group.value, a)
    ends = enclosed(op, *(arg.ends for arg in args))[0]
    if op in ("min", "max"):
        above, below = a.ends[0] >= b.ends[1], a.ends[1] <= b.ends[0]
        return _either(ends, above, a, below, b) if op == "max" else _either(ends, below, a, above, b)
    if op == "pow":
        power = _function("exp", None, _product(b, _function("log", None, a)))
        return _finished(ends, power.terms, np.where(a.ends[0] > 0, power.error, np.inf), 0)
    return _flat(ends, len(a.terms) - 1)


def _flat(ends: Array, n: int) -> Planes:
    """Level planes in `n` inputs, which say no more than the interval does."""
    terms = np.zeros((n + 1, *ends.shape[1:]))
    terms[0] = ia.midpoint(ends)
    return Planes(ends, terms, ia.magnitude(ends - terms[0]) * (1 + 2 * ia.EPSILON))


def _finished(ends: Array, terms: Array, error: Array, size: Array | float) -> Planes:
    """Allow for rounding in terms of this `size`, and let the planes and the interval improve each other."""
    rounding = (len(terms) + 8) * ia.EPSILON
    found = Planes(ends, terms, error + (size + error) * rounding + ia.TINY)
    reach = found.reach * (1 + rounding) + np.abs(terms[0]) * (2 * ia.EPSILON)
    # An empty interval stays empty, and planes that say nothing change nothing.
    low, high = terms[0] - reach, terms[0] + reach
    np.copyto(ends[0], low, where=low > ends[0])
    np.copyto(ends[1], high, where=high < ends[1])
    poor = ~(2 * found.error <= ends[1] - ends[0])
    if not poor.any():
        return found
    flat = _flat(ends, len(terms) - 1)
    return Planes(ends, np.where(poor, flat.terms, terms), np.where(poor, flat.error, found.error))


def _either(ends: Array, takes_a: ia.Mask, a: Planes, takes_b: ia.Mask, b: Planes) -> Planes:
    """The planes of the branch that is taken on a whole box. Where both may be, only `ends` is known."""
    error = np.where(takes_a, a.error, np.where(takes_b, b.error, np.inf))
    return _finished(ends, np.where(takes_a, a.terms, b.terms), error, 0)


def _product(a: Planes, b: Planes) -> Planes:
    terms = a.terms * b.terms[0]
    terms[1:] += a.terms[0] * b.terms[1:]
    levels, reaches = (np.abs(a.terms[0]), np.abs(b.terms[0])), (a.reach, b.reach)
    error = levels[0] * b.error + levels[1] * a.error + reaches[0] * reaches[1]
    size = (levels[0] + reaches[0]) * (levels[1] + reaches[1])
    return _finished(ia.multiply(a.ends, b.ends), terms, error, size)


def _function(op: str, value: Any, a: Planes) -> Planes:
    """The tangent at the middle of the argument's interval, with Taylor's remainder."""
    middle = ia.midpoint(a.ends)
    radius = ia.magnitude(a.ends - middle) * (1 + 2 * ia.EPSILON)
    over, at = _taylor_programs(op, value)
    whole, irregular = over(a.ends.reshape(2, 1, -1))
    ends, _, bend = whole.reshape(2, 3, *middle.shape).swapaxes(0, 1)
    point = np.array([middle, middle]).reshape(2, 1, -1)
    level, slope = at(point)[0].reshape(2, 2, *middle.shape).swapaxes(0, 1)
    if op == "abs":
        remainder = ia.pair(0, 2 * np.maximum(radius - np.abs(middle), 0))
    else:
        remainder = ia.pair(np.minimum(bend[0], 0), np.maximum(bend[1], 0)) * radius * radius / 2
        remainder[:, irregular.any(axis=0).reshape(middle.shape)] = np.nan
    offset = level + remainder
    terms = a.terms * slope[0]
    terms[0] = (a.terms[0] - middle) * slope[0] + offset.mean(axis=0)
    error = (offset[1] - offset[0]) / 2 + np.abs(slope[0]) * a.error + (slope[1] - slope[0]) * radius
    size = np.abs(slope[0]) * (a.size + np.abs(middle)) + ia.magnitude(level) + ia.magnitude(remainder)
    return _finished(ends, terms, error, size)


@lru_cache(maxsize=128)
def _taylor_programs(op: str, value: Any) -> tuple[IntervalProgram, IntervalProgram]:
    """One for a function and its first two derivatives, and one that stops at the first."""
    u = (graph.symbol("u"),)
    orders = [graph.make(op, u, value)]
    for _ in range(2):
        orders += derivatives.gradient(orders[-1], u)
    return IntervalProgram(u, orders), IntervalProgram(u, orders[:2])
