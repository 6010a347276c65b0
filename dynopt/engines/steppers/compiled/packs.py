"""A pack is one number for each of several runs. This writes arithmetic on packs as LLVM instructions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import ir

WIDTH = 16  # lanes in a pack, unless a Module says otherwise: several vectors, whose work overlaps
ALIGNMENT = 8 * WIDTH

BITS_OF_ONE = 0x3FF0000000000000
CONTRACT = ("contract",)  # a product and a sum may fuse, and nothing else is reordered


class Module(ir.Module):
    """Functions on packs of so many `lanes`."""

    def __init__(self, lanes: int = WIDTH) -> None:
        super().__init__()
        self.lanes = lanes


@cache
def vector(lanes: int, bits: int | None = None) -> Any:
    """The type of a pack of doubles, or of integers of so many bits."""
    return ir.VectorType(ir.IntType(bits) if bits else ir.DoubleType(), lanes)


def splat(builder: Any, scalar: Any) -> Any:
    """A pack with the same value in every lane."""
    lanes = builder.module.lanes
    first = builder.insert_element(ir.Constant(vector(lanes), None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(vector(lanes, 32), None))


def declared(builder: Any, name: str, kind: Any, arity: int) -> Any:
    """A function from `arity` values of a type to one more."""
    known = builder.module.globals.get(name)
    return known or ir.Function(builder.module, ir.FunctionType(kind, [kind] * arity), name)


def intrinsic(builder: Any, name: str, *args: Any) -> Any:
    kind = args[0].type
    return builder.call(declared(builder, f"llvm.{name}.v{kind.count}f64", kind, len(args)), args)


def any_lane(builder: Any, flags: Any) -> Any:
    bits = ir.IntType(flags.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(flags, bits), bits(0))


@lru_cache(maxsize=1024)
def repeated(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * kind.count)


class Flags:
    """A truth for each lane. `np.where` takes it, so that one formula can serve arrays and packs."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __and__(self, other: Flags) -> Flags:
        return Flags(self.builder, self.builder.and_(self.value, other.value))

    def __or__(self, other: Flags) -> Flags:
        return Flags(self.builder, self.builder.or_(self.value, other.value))

    def __invert__(self) -> Flags:
        return Flags(self.builder, self.builder.not_(self.value))

    def any(self) -> Any:
        return any_lane(self.builder, self.value)

    def choose(self, chosen: Pack | float, otherwise: Pack | float) -> Pack:
        return as_pack(self.builder, chosen).where(self.value, otherwise)

    def __array_function__(self, function: Any, kinds: Any, args: Any, options: Any) -> Any:
        return self.choose(*args[1:]) if function is np.where else NotImplemented


def as_pack(builder: Any, number: Pack | float) -> Pack:
    if isinstance(number, Pack):
        return number
    return Pack(builder, repeated(vector(builder.module.lanes), float(number)))


class Pack:
    """A pack in the function that `builder` is writing. Comparisons are false where a lane is NaN."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Pack | float) -> Pack:
        return as_pack(self.builder, other)

    def _binary(self, name: str, other: Pack | float) -> Pack:
        return Pack(
            self.builder, getattr(self.builder, name)(self.value, self.like(other).value, flags=CONTRACT)
        )

    def __add__(self, other: Pack | float) -> Pack:
        return self._binary("fadd", other)

    def __sub__(self, other: Pack | float) -> Pack:
        return self._binary("fsub", other)

    def __mul__(self, other: Pack | float) -> Pack:
        return self._binary("fmul", other)

    def __truediv__(self, other: Pack | float) -> Pack:
        return self._binary("fdiv", other)

    def __radd__(self, other: float) -> Pack:
        return self.like(other) + self

    def __rsub__(self, other: float) -> Pack:
        return self.like(other) - self

    def __rmul__(self, other: float) -> Pack:
        return self.like(other) * self

    def __rtruediv__(self, other: float) -> Pack:
        return self.like(other) / self

    def __abs__(self) -> Pack:
        return self.call("fabs")

    def sqrt(self) -> Pack:
        """`np.sqrt` calls this."""
        return self.call("sqrt")

    def __lt__(self, other: Pack | float) -> Flags:
        return Flags(self.builder, self.compare("<", other))

    def __le__(self, other: Pack | float) -> Flags:
        return Flags(self.builder, self.compare("<=", other))

    def __gt__(self, other: Pack | float) -> Flags:
        return Flags(self.builder, self.compare(">", other))

    def __ge__(self, other: Pack | float) -> Flags:
        return Flags(self.builder, self.compare(">=", other))

    def at_least(self, low: Pack | float) -> Pack:
        """The larger of the two, and `low` where either is NaN."""
        return (self > low).choose(self, low)

    def at_most(self, high: Pack | float) -> Pack:
        """The smaller of the two, and `high` where either is NaN."""
        return (self < high).choose(self, high)

    def __neg__(self) -> Pack:
        return Pack(self.builder, self.builder.fneg(self.value))

    def compare(self, relation: str, other: Pack | float) -> Any:
        return self.builder.fcmp_ordered(relation, self.value, self.like(other).value)

    def call(self, name: str, *others: Pack | float) -> Pack:
        """An LLVM intrinsic, such as "sqrt" or "fma"."""
        return Pack(
            self.builder, intrinsic(self.builder, name, self.value, *(self.like(x).value for x in others))
        )

    def where(self, flags: Any, otherwise: Pack | float) -> Pack:
        """This pack in the flagged lanes, and `otherwise` in the rest."""
        return Pack(self.builder, self.builder.select(flags, self.value, self.like(otherwise).value))

    def clamped(self, low: float, high: float) -> Pack:
        """Within the limits. NaN stays NaN."""
        raised = self.like(low).where(self.compare("<", low), self)
        return self.like(high).where(raised.compare(">", high), raised)

    def bitwise(self, name: str, other: Pack | int) -> Pack:
        """An integer instruction on the bits of each lane."""
        builder, integers = self.builder, vector(self.value.type.count, 64)
        right = (
            builder.bitcast(other.value, integers) if isinstance(other, Pack) else repeated(integers, other)
        )
        bits = getattr(builder, name)(builder.bitcast(self.value, integers), right)
        return Pack(builder, builder.bitcast(bits, self.value.type))

    def polynomial(self, coefficients: Sequence[float]) -> Pack:
        """Lowest degree first. The even and odd terms are two chains, which the processor overlaps."""
        square, chains = self * self, []
        for terms in (coefficients[::2], coefficients[1::2]):
            total = self.like(terms[-1])
            for term in terms[-2::-1]:
                total = total * square + term
            chains.append(total)
        return chains[1] * self + chains[0]
