"""Machine code for formulas on packs, such as a right-hand side and its Jacobian.

A routine takes three pointers: to the state, to the output, and to scratch. Only operations and row numbers
reach LLVM, and never a name or any other text of the user's.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from llvmlite import ir

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.code import Code, Integer, Memory, Whole, compiling, machine_code
from dynopt.engines.steppers.compiled.elementary import apply
from dynopt.engines.steppers.compiled.packs import WIDTH, Module, Pack
from dynopt.engines.steppers.compiled.schedule import Loop, Shape, schedule
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node

_MEMORIES = ("state", "out", "scratch")
_LONGEST_UNROLLED = 3


class Program:
    """`addresses` are those of the routines. Scratch has `rows` rows, and begins with the coefficients."""

    def __init__(
        self,
        variables: tuple[Node, ...],
        params: tuple[Node, ...],
        *routines: tuple[Node, ...],
        lanes: int = WIDTH,
    ) -> None:
        plan = schedule(variables, routines)
        self.rows, self.lanes = plan.rows, lanes
        self._coefficients = VectorFunction(params, (), plan.coefficients)
        self._latest: tuple[bytes | None, Array] = None, np.empty(0)
        module = Module(lanes)
        for number, loops in enumerate(plan.routines):
            _Writer(module, f"routine{number}").write(loops)
        self._code = machine_code(module)
        self.addresses = [self._code.get_function_address(f"routine{k}") for k in range(len(routines))]

    def coefficients(self, params: Array) -> Array:
        """A row of coefficients for each row of `params`."""
        if params.ndim == 2:
            return np.ascontiguousarray(self._coefficients(params, np.empty(0)))
        key, found = self._latest
        if key != params.tobytes():
            found = np.ascontiguousarray(self._coefficients(params[None], np.empty(0)))
            self._latest = params.tobytes(), found
        return found


def program_for(function: VectorFunction, *, with_jacobian: bool) -> Program:
    outputs = (function.outputs, function.pattern.entries) if with_jacobian else (function.outputs,)
    with compiling:
        return _cached_program(function.variables, function.params, *outputs)


_cached_program = lru_cache(maxsize=64)(Program)


class _Writer:
    def __init__(self, module: Module, name: str) -> None:
        self.code = Code(module, name, memories=len(_MEMORIES))
        self.memories = dict(zip(_MEMORIES, self.code.memories, strict=True))
        self.written: dict[tuple[str, Whole], Pack] = {}  # since the last loop, and so still in registers

    def write(self, loops: list[Loop]) -> None:
        for loop in loops:
            if len(loop.table) <= _LONGEST_UNROLLED:
                for rows in loop.table:
                    self._assign(loop, iter(rows))
            else:
                self.written.clear()
                columns = [self._column(column) for column in np.array(loop.table).T]
                for turn in self.code.range(0, len(loop.table)):
                    self._assign(loop, (column(turn) for column in columns))
        self.code.finish()

    def _column(self, rows: Any) -> Callable[[Integer], Whole]:
        """The row for each turn of a loop: computed where they are evenly spaced, and else looked up."""
        builder, first, stride = self.code.builder, int(rows[0]), int(rows[1] - rows[0])
        if (np.diff(rows) == stride).all():
            return lambda turn: turn * stride + first
        entry = ir.IntType(32)
        kind = ir.ArrayType(entry, len(rows))
        listed = ir.GlobalVariable(builder.module, kind, builder.module.get_unique_name("rows"))
        listed.global_constant, listed.linkage = True, "internal"
        listed.initializer = ir.Constant(kind, rows.tolist())
        return Memory(builder, builder.bitcast(listed, entry.as_pointer())).integer

    def _assign(self, loop: Loop, rows: Iterator[Whole]) -> None:
        row = next(rows)
        self.memories[loop.target][row] = self.written[loop.target, row] = self._evaluate(loop.shape, rows)

    def _evaluate(self, shape: Shape, rows: Iterator[Whole]) -> Pack:
        if isinstance(shape, str):
            row = next(rows)
            return self.written.get((shape, row)) or self.memories[shape][row]
        return apply(shape[0], [self._evaluate(part, rows) for part in shape[1:]])
