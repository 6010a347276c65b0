"""Write a function of LLVM as if running it: its loops, branches, variables and memory. And compile it.

A Python `for` or `with` over these runs its body once, and that writes the instructions.
"""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from llvmlite import binding, ir

from dynopt.engines.steppers.compiled.packs import Module, Pack, as_pack, splat, vector

INTEGER, DOUBLE, BYTE = ir.IntType(64), ir.DoubleType(), ir.IntType(8)
compiling = threading.RLock()  # held around any cache of machine code, so that threads compile it once


class Integer:
    """A whole number that is known only when the code runs. Comparisons give conditions for `Code.when`."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def __add__(self, other: Whole) -> Integer:
        return Integer(self.builder, self.builder.add(self.value, _whole(other)))

    def __sub__(self, other: Whole) -> Integer:
        return Integer(self.builder, self.builder.sub(self.value, _whole(other)))

    def __mul__(self, other: Whole) -> Integer:
        return Integer(self.builder, self.builder.mul(self.value, _whole(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Whole) -> Any:
        return self.builder.icmp_signed("<", self.value, _whole(other))

    def __ge__(self, other: Whole) -> Any:
        return self.builder.icmp_signed(">=", self.value, _whole(other))

    def halved(self) -> Integer:
        return Integer(self.builder, self.builder.ashr(self.value, _whole(1)))

    def equals(self, other: Whole) -> Any:
        return self.builder.icmp_signed("==", self.value, _whole(other))

    def at_most(self, high: Whole) -> Integer:
        return Integer(self.builder, self.builder.select(self < high, self.value, _whole(high)))

    def as_number(self) -> Any:
        return self.builder.sitofp(self.value, DOUBLE)

    def inverse(self) -> Pack:
        return Pack(self.builder, splat(self.builder, self.builder.fdiv(DOUBLE(1), self.as_number())))

    def as_pack(self) -> Pack:
        return Pack(self.builder, splat(self.builder, self.as_number()))


Whole = Integer | int


def _whole(number: Whole) -> Any:
    return number.value if isinstance(number, Integer) else INTEGER(int(number))


class Memory:
    """Values of one type, from an address on."""

    def __init__(self, builder: Any, pointer: Any) -> None:
        self.builder, self.pointer = builder, pointer

    def _at(self, place: Whole) -> Any:
        return self.builder.gep(self.pointer, [_whole(place)])

    def __getitem__(self, place: Whole) -> Any:
        return self.builder.load(self._at(place))

    def __setitem__(self, place: Whole, value: Any) -> None:
        self.builder.store(value, self._at(place))

    def integer(self, place: Whole) -> Integer:
        value = self[place]
        if value.type == DOUBLE:
            return Integer(self.builder, self.builder.fptosi(value, INTEGER))
        return Integer(self.builder, self.builder.sext(value, INTEGER))


class Packs(Memory):
    """Rows of packs. `rows + k` are those from row k on."""

    def __getitem__(self, row: Whole) -> Pack:
        return Pack(self.builder, self.builder.load(self._at(row)))

    def __setitem__(self, row: Whole, pack: Pack | float) -> None:
        self.builder.store(as_pack(self.builder, pack).value, self._at(row))

    def __add__(self, row: Whole) -> Packs:
        return Packs(self.builder, self._at(row))

    def lane(self, lane: Whole) -> _Lane:
        """The number of one lane in each row."""
        numbers = self.builder.bitcast(self.pointer, DOUBLE.as_pointer())
        return _Lane(self.builder, self.builder.gep(numbers, [_whole(lane)]))


class _Lane(Memory):
    def _at(self, row: Whole) -> Any:
        return super()._at(row * self.builder.module.lanes)


class Variable:
    """A Pack or an Integer that loops and branches may change: read and set it as `now`."""

    def __init__(self, first: Any) -> None:
        self.now = first


class Code:
    """A function that is being written. It takes `memories` of packs and then `integers`, and returns one.

    No row may be reached through two of the memories.
    """

    def __init__(self, module: Module, name: str, *, memories: int = 0, integers: int = 0) -> None:
        self.lanes = module.lanes
        kinds = [vector(self.lanes).as_pointer()] * memories + [INTEGER] * integers
        function = ir.Function(module, ir.FunctionType(INTEGER, kinds), name)
        self.builder = ir.IRBuilder(function.append_basic_block())
        for pointer in function.args[:memories]:
            pointer.add_attribute("noalias")
        self.memories = [Packs(self.builder, pointer) for pointer in function.args[:memories]]
        self.integers = [Integer(self.builder, value) for value in function.args[memories:]]
        self._variables: list[Variable] = []

    def pack(self, number: float = 0.0) -> Pack:
        return as_pack(self.builder, number)

    def integer(self, number: Whole) -> Integer:
        return Integer(self.builder, _whole(number))

    def memory(self, address: Integer, kind: Any = DOUBLE) -> Memory:
        return Memory(self.builder, self.builder.inttoptr(address.value, kind.as_pointer()))

    def packs(self, address: Integer) -> Packs:
        return Packs(self.builder, self.memory(address, vector(self.lanes)).pointer)

    def call(self, address: Integer, *arguments: Packs | Integer) -> None:
        values = [each.pointer if isinstance(each, Packs) else each.value for each in arguments]
        kind = ir.FunctionType(INTEGER, [value.type for value in values])
        self.builder.call(self.memory(address, kind).pointer, values)

    def finish(self, result: Whole = 0) -> None:
        self.builder.ret(_whole(result))

    @contextmanager
    def variables(self, *firsts: Pack | Integer) -> Iterator[list[Variable]]:
        """Variables that the loops and branches inside may change. Afterwards they can still be read."""
        variables = [*map(Variable, firsts)]
        self._variables += variables
        yield variables
        del self._variables[len(self._variables) - len(variables) :]

    def range(self, first: Whole, end: Whole, stride: Whole = 1) -> Iterator[Integer]:
        with self.variables(self.integer(first)) as (turn,), self.loop() as go_on_if:
            go_on_if(turn.now < end)
            yield turn.now
            turn.now += stride

    @contextmanager
    def loop(self) -> Iterator[Any]:
        """Repeat the body. It must call what this gives once, with the condition for going on from there."""
        builder = self.builder
        entry, head, after = builder.block, builder.append_basic_block(), builder.append_basic_block()
        builder.branch(head)
        builder.position_at_end(head)
        joins = [self._join(variable, variable.now, entry) for variable in self._variables]
        at_exit: list[Any] = []

        def go_on_if(condition: Any) -> None:
            at_exit.extend(variable.now for variable in self._variables)
            body = builder.append_basic_block()
            builder.cbranch(condition, body, after)
            builder.position_at_end(body)

        yield go_on_if
        for variable, join, last in zip(self._variables, joins, at_exit, strict=True):
            join.add_incoming(variable.now.value, builder.block)
            variable.now = last
        builder.branch(head)
        builder.position_at_end(after)

    @contextmanager
    def when(self, condition: Any) -> Iterator[None]:
        builder = self.builder
        entry, before = builder.block, [variable.now for variable in self._variables]
        with builder.if_then(condition):
            yield
            inside = builder.block
        for variable, old in zip(self._variables, before, strict=True):
            if (new := variable.now) is not old:
                self._join(variable, old, entry).add_incoming(new.value, inside)

    def _join(self, variable: Variable, value: Any, block: Any) -> Any:
        """Where two paths meet, the variable is `value` if the code came from `block`."""
        join = self.builder.phi(value.value.type)
        join.add_incoming(value.value, block)
        variable.now = type(value)(self.builder, join)
        return join


@cache
def _host() -> dict[str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return {"cpu": binding.get_host_cpu_name(), "features": binding.get_host_cpu_features().flatten()}


def registers() -> tuple[int, int]:
    """How many doubles a vector register of this processor holds, and how many such registers it has."""
    features = _host()["features"].split(",")
    if "+avx512f" in features:
        return 8, 32
    if "+avx" in features:
        return 4, 16
    return 2, 16 if "+sse2" in features else 32


def machine_code(module: Module) -> Any:
    """The module, compiled for this processor. The addresses of its functions live as long as this does."""
    host = _host()
    machine = binding.Target.from_triple(binding.get_process_triple()).create_target_machine(
        **host, opt=1, jit=True
    )
    code = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    code.finalize_object()
    return code
