"""Packs as a Numba type, for the loops that are written in Python, and how Numba compiles those."""

import operator
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit, types
from numba.core.caching import FunctionCache
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from dynopt.engines.steppers.compiled import packs

inlined = njit(
    _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
)


class _Lanes(types.Type):
    def __init__(self, name: str) -> None:
        super().__init__(name)


class _PackType(_Lanes):
    pass


class _FlagsType(_Lanes):
    pass


PACK, FLAGS = _PackType("pack"), _FlagsType("flags")


@register_model(_PackType)
@register_model(_FlagsType)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, packs.DOUBLES if kind == PACK else packs.FLAGS)


def _define(function: Any, arity: int, result: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba `function` on lanes. A number among its arguments stands for a pack of that number."""

    def result_type(*kinds: Any) -> Any:
        fits = all(isinstance(kind, _Lanes | types.Number) for kind in kinds)
        return result if fits and any(isinstance(kind, _Lanes) for kind in kinds) else None

    def lowering(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        args = [
            value
            if isinstance(kind, _Lanes)
            else packs.splat(builder, context.cast(builder, value, kind, types.float64))
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return emit(builder, *args)

    typers = (lambda a: result_type(a), lambda a, b: result_type(a, b), lambda a, b, c: result_type(a, b, c))
    type_callable(function)(lambda context: typers[arity - 1])
    lower_builtin(function, _Lanes, *[_Lanes] * (arity - 1))(lowering)
    for others in ([types.Number], [_Lanes, types.Number], [types.Number, _Lanes], [types.Number] * 2):
        if len(others) == arity - 1:
            lower_builtin(function, _Lanes, *others)(lowering)
    if arity == 2:
        lower_builtin(function, types.Number, _Lanes)(lowering)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=packs.CONTRACT)


def _comparison(relation: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(relation, a, b)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define(getattr(operator, _name), 2, PACK, _arithmetic(_instruction))
    _define(getattr(operator, f"i{_name}"), 2, PACK, _arithmetic(_instruction))
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">="}.items():
    _define(getattr(operator, _name), 2, FLAGS, _comparison(_relation))
_define(operator.and_, 2, FLAGS, lambda builder, a, b: builder.and_(a, b))
_define(operator.or_, 2, FLAGS, lambda builder, a, b: builder.or_(a, b))
_define(operator.invert, 1, FLAGS, lambda builder, a: builder.not_(a))
_define(abs, 1, PACK, lambda builder, a: packs.intrinsic(builder, "fabs", a))
_define(np.sqrt, 1, PACK, lambda builder, a: packs.intrinsic(builder, "sqrt", a))
_define(np.where, 3, PACK, lambda builder, flags, a, b: builder.select(flags, a, b))
_define(np.any, 1, types.boolean, packs.any_lane)


@intrinsic
def pack_of(context: Any, number: Any) -> Any:
    """A pack with this number in every lane."""
    return PACK(types.float64), lambda context, builder, signature, args: packs.splat(builder, args[0])


@intrinsic
def packs_at(context: Any, address: Any) -> Any:
    """The memory at an address, as packs that can be indexed."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], packs.DOUBLES.as_pointer())

    return types.CPointer(PACK)(types.intp), emit


@intrinsic
def run_routine(context: Any, address: Any, work: Any, state: Any, out: Any, scratch: Any) -> Any:
    """Call a routine of a Program, with its three memories at these rows of `work`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.VoidType(), [packs.DOUBLES.as_pointer()] * 3)
        builder.call(
            builder.inttoptr(args[0], kind.as_pointer()), [builder.gep(args[1], [row]) for row in args[2:]]
        )

    return types.void(types.intp, work, types.intp, types.intp, types.intp), emit


class _Cache(FunctionCache):
    """Numba's cache on disk. It only saves time, so no fault of its files may stop a run."""

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a damaged file fails in whatever way its bytes lead pickle to
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):  # a full disk, or a damaged index that cannot be replaced
            super().save_overload(signature, compiled)


def cached(function: Callable[..., Any]) -> Any:
    """The function, compiled at its first call unless the disk holds it."""
    compiled = njit(nogil=True, _nrt=False)(function)
    with suppress(RuntimeError, OSError):  # no directory can be written
        compiled._cache = _Cache(function)
    return compiled
