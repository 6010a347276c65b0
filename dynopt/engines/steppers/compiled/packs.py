"""A pack is one number for each of WIDTH runs. This writes arithmetic on packs as LLVM instructions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

from llvmlite import ir

WIDTH = 16
ALIGNMENT = 8 * WIDTH

DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
INTEGERS = ir.VectorType(ir.IntType(64), WIDTH)
FLAGS = ir.VectorType(ir.IntType(1), WIDTH)
CONTRACT = ("contract",)  # a product and a sum may fuse, and nothing else is reordered


def splat(builder: Any, scalar: Any) -> Any:
    """A pack with the same value in every lane."""
    first = builder.insert_element(ir.Constant(DOUBLES, None), scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), None))


def declared(builder: Any, name: str, kind: Any, arity: int) -> Any:
    """A function from `arity` values of a type to one more."""
    known = builder.module.globals.get(name)
    return known or ir.Function(builder.module, ir.FunctionType(kind, [kind] * arity), name)


def intrinsic(builder: Any, name: str, *args: Any) -> Any:
    return builder.call(declared(builder, f"llvm.{name}.v{WIDTH}f64", DOUBLES, len(args)), args)


def any_lane(builder: Any, flags: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(flags, ir.IntType(WIDTH)), ir.IntType(WIDTH)(0))


@cache
def repeated(kind: Any, number: float) -> Any:
    return ir.Constant(kind, [number] * WIDTH)


class Pack:
    """A pack in the function that `builder` is writing. Comparisons give flags, false where a lane is NaN."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def like(self, other: Pack | float) -> Pack:
        return other if isinstance(other, Pack) else Pack(self.builder, repeated(DOUBLES, float(other)))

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
        builder = self.builder
        right = (
            builder.bitcast(other.value, INTEGERS) if isinstance(other, Pack) else repeated(INTEGERS, other)
        )
        return Pack(
            builder,
            builder.bitcast(getattr(builder, name)(builder.bitcast(self.value, INTEGERS), right), DOUBLES),
        )

    def polynomial(self, coefficients: Sequence[float]) -> Pack:
        """Lowest degree first. The even and odd terms are two chains, which the processor overlaps."""
        square, chains = self * self, []
        for terms in (coefficients[::2], coefficients[1::2]):
            total = self.like(terms[-1])
            for term in terms[-2::-1]:
                total = total * square + term
            chains.append(total)
        return chains[1] * self + chains[0]
