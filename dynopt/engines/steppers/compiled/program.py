"""Machine code for a right-hand side and its Jacobian, on packs.

A routine takes three pointers: to the state, to the output, and to scratch. Only operations and row numbers
reach LLVM, and never a name or any other text of the user's.
"""

import threading
from collections.abc import Callable, Iterator
from functools import cache, lru_cache
from typing import Any

import numpy as np
from llvmlite import binding, ir

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.elementary import apply
from dynopt.engines.steppers.compiled.packs import ALIGNMENT, DOUBLES, Pack
from dynopt.engines.steppers.compiled.schedule import Loop, Shape, schedule
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node

_MEMORIES = ("state", "out", "scratch")
_LONGEST_UNROLLED = 3
_INDEX = ir.IntType(64)
_compiling = threading.Lock()


class Program:
    """`addresses` are those of the routines. Scratch has `rows` rows, and begins with the coefficients."""

    def __init__(
        self, variables: tuple[Node, ...], params: tuple[Node, ...], *routines: tuple[Node, ...]
    ) -> None:
        plan = schedule(variables, routines)
        self.rows = plan.rows
        self._coefficients = VectorFunction(params, (), plan.coefficients)
        module = ir.Module()
        for number, loops in enumerate(plan.routines):
            _Routine(module, f"routine{number}").write(loops)
        self._code = _machine_code(str(module))  # the addresses live as long as this does
        self.addresses = [self._code.get_function_address(f"routine{k}") for k in range(len(routines))]

    def coefficients(self, params: Array) -> Array:
        """A row of coefficients for each row of `params`."""
        return np.ascontiguousarray(self._coefficients(np.atleast_2d(params), np.empty(0)))


def program_for(function: VectorFunction, *, with_jacobian: bool) -> Program:
    with _compiling:
        routines = (function.outputs, function.pattern.entries) if with_jacobian else (function.outputs,)
        return _cached_program(function.variables, function.params, *routines)


_cached_program = lru_cache(maxsize=64)(Program)


@cache
def _host() -> dict[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}


def _machine_code(text: str) -> Any:
    host = _host()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        **host, opt=1, jit=True
    )
    code = binding.create_mcjit_compiler(binding.parse_assembly(text), machine)
    code.finalize_object()
    return code


class _Routine:
    def __init__(self, module: Any, name: str) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [DOUBLES.as_pointer()] * 3), name)
        for pointer in function.args:
            pointer.add_attribute("noalias")
        self.pointers = dict(zip(_MEMORIES, function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())

    def write(self, loops: list[Loop]) -> None:
        for loop in loops:
            if len(loop.table) <= _LONGEST_UNROLLED:
                for rows in loop.table:
                    self._assign(loop, map(_INDEX, rows))
            else:
                self._repeat(loop)
        self.builder.ret_void()

    def _repeat(self, loop: Loop) -> None:
        builder, table = self.builder, np.array(loop.table)
        columns = [self._column(column) for column in table.T]
        entry, body = builder.block, builder.append_basic_block()
        builder.branch(body)
        builder.position_at_end(body)
        turn = builder.phi(_INDEX)
        self._assign(loop, (column(turn) for column in columns))
        following = builder.add(turn, _INDEX(1))
        turn.add_incoming(_INDEX(0), entry)
        turn.add_incoming(following, builder.block)
        after = builder.append_basic_block()
        builder.cbranch(builder.icmp_signed("<", following, _INDEX(len(table))), body, after)
        builder.position_at_end(after)

    def _column(self, rows: Any) -> Callable[[Any], Any]:
        """The row for each turn of a loop: computed where they are evenly spaced, and else looked up."""
        builder, first, stride = self.builder, int(rows[0]), int(rows[1] - rows[0])
        if (np.diff(rows) == stride).all():
            return lambda turn: builder.add(builder.mul(turn, _INDEX(stride)), _INDEX(first))
        kind = ir.ArrayType(ir.IntType(32), len(rows))
        listed = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("rows"))
        listed.global_constant, listed.linkage = True, "internal"
        listed.initializer = ir.Constant(kind, rows.tolist())
        return lambda turn: builder.zext(builder.load(builder.gep(listed, [_INDEX(0), turn])), _INDEX)

    def _assign(self, loop: Loop, rows: Iterator[Any]) -> None:
        target = self.builder.gep(self.pointers[loop.target], [next(rows)])
        self.builder.store(self._evaluate(loop.shape, rows).value, target, align=ALIGNMENT)

    def _evaluate(self, shape: Shape, rows: Iterator[Any]) -> Pack:
        builder = self.builder
        if isinstance(shape, str):
            return Pack(
                builder, builder.load(builder.gep(self.pointers[shape], [next(rows)]), align=ALIGNMENT)
            )
        return apply(shape[0], [self._evaluate(part, rows) for part in shape[1:]])
