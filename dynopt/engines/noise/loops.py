"""The machine code of noisy runs. It calls a step through a pointer, so one copy serves many systems."""

from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from dynopt.engines.noise import streams
from dynopt.engines.steppers.compiled.code import BYTE, Code, Integer, Packs, Whole, machine_code
from dynopt.engines.steppers.compiled.elementary import apply
from dynopt.engines.steppers.compiled.packs import Module, Pack, splat


class Orders(NamedTuple):
    """The arguments of a loop: counts, and then addresses. A row of an array has `packs` packs.

    The first four are the numbers of states, of rows that are carried, of outputs, and of rows of draws.
    """

    size: Any
    carried: Any
    outputs: Any
    rows: Any
    steps: Any
    first: Any
    packs: Any
    routine: Any
    cells: Any  # the routine's inputs, its outputs and its scratch
    kinds: Any
    keys: Any
    draws: Any
    path: Any


class _Numbers(Pack):
    """A pack that NumPy's functions take, so that `streams` serves both engines."""

    def _binary(self, name: str, other: Pack | float) -> _Numbers:
        return _Numbers(self.builder, super()._binary(name, other).value)

    def __array_ufunc__(self, function: Any, method: str, *args: Any) -> _Numbers:
        return _Numbers(self.builder, apply(function.__name__, list(args)).value)

    def __rmul__(self, other: float) -> _Numbers:
        return self._binary("fmul", other)


def _instruction(name: str) -> Callable[[_Words, _Words | int], _Words]:
    def result(words: _Words, other: _Words | int) -> _Words:
        return _Words(words.bits.bitwise(name, other.bits if isinstance(other, _Words) else other))

    return result


class _Words:
    """An unsigned integer of 64 bits in each lane."""

    def __init__(self, bits: Pack) -> None:
        self.bits = bits

    @classmethod
    def repeating(cls, whole: Integer) -> _Words:
        builder = whole.builder
        return cls(Pack(builder, splat(builder, builder.bitcast(whole.value, ir.DoubleType()))))

    __add__, __mul__ = _instruction("add"), _instruction("mul")
    __xor__, __or__ = _instruction("xor"), _instruction("or_")
    __lshift__, __rshift__ = _instruction("shl"), _instruction("lshr")

    def view(self, kind: type[float]) -> _Numbers:
        return _Numbers(self.bits.builder, self.bits.value)


def _rows(code: Code, first: Whole, end: Whole) -> Iterable[Whole]:
    """Unrolled, where the ends are known."""
    return range(first, end) if isinstance(first, int) and isinstance(end, int) else code.range(first, end)


def _law_of(code: Code, at: Orders, row: Integer) -> Iterator[Callable[[_Words], Pack]]:
    """The body is written once for each law, and runs for that of the row."""
    for kind, law in streams.LAWS.items():
        with code.when(code.memory(at.kinds, BYTE).integer(row).equals(kind)):
            yield law


def _fill_step(code: Code, at: Orders, step: Integer, draws: Packs) -> None:
    for row in code.range(0, at.rows):
        salt = streams.salt(_Words.repeating(at.first + step), _Words.repeating(row))
        for law in _law_of(code, at, row):
            for pack in code.range(0, at.packs):
                draws[row * at.packs + pack] = law(streams.mixed(salt ^ _Words(code.packs(at.keys)[pack])))


def _take_step(code: Code, at: Orders, states: Packs, draws: Packs) -> Packs:
    """One step of the pack with which these rows begin. Gives the outputs."""
    work = code.packs(at.cells)
    for i in _rows(code, 0, at.carried):
        work[i] = states[i * at.packs]
    for i in _rows(code, 0, at.rows):
        work[at.carried + i] = draws[i * at.packs]
    out: Packs = work + (at.carried + at.rows)
    code.call(at.routine, work, out, out + at.outputs)
    return out


def fill(code: Code, at: Orders) -> None:
    for step in code.range(0, at.steps):
        _fill_step(code, at, step, code.packs(at.draws) + step * at.rows * at.packs)


def scan(code: Code, at: Orders) -> None:
    for step in code.range(0, at.steps):
        for pack in code.range(0, at.packs):
            before = code.packs(at.path) + (step * at.outputs * at.packs + pack)
            out = _take_step(code, at, before, code.packs(at.draws) + (step * at.rows * at.packs + pack))
            for i in _rows(code, 0, at.outputs):
                before[(at.outputs + i) * at.packs] = out[i]


def coast(code: Code, at: Orders) -> None:
    """`path` is what is carried. One more row gets each run's largest state, or ∞ after an event."""
    for step in code.range(0, at.steps):
        _fill_step(code, at, step, code.packs(at.draws))
        for pack in code.range(0, at.packs):
            states = code.packs(at.path) + pack
            out = _take_step(code, at, states, code.packs(at.draws) + pack)
            with code.variables(states[at.carried * at.packs]) as (extent,):
                for i in _rows(code, 0, at.size):
                    states[i * at.packs] = value = out[i]
                    extent.now = abs(value).at_least(extent.now) + 0.0 * value  # NaN stays
                for i in _rows(code, at.size, at.carried):
                    states[i * at.packs] = out[i]
                for i in _rows(code, at.carried, at.outputs):
                    extent.now = (out[i] > 0.0).choose(np.inf, extent.now)
            states[at.carried * at.packs] = extent.now


def fill_alone(code: Code, at: Orders) -> None:
    """For one run, whose lanes are successive steps. `keys` has its key, then 0, 1, 2, …, then a spare."""
    keys, draws = code.packs(at.keys), code.memory(at.draws)
    for row in code.range(0, at.rows):
        for law in _law_of(code, at, row):
            for step in code.range(0, at.steps, code.lanes):
                salt = streams.salt(
                    _Words.repeating(at.first + step) + _Words(keys[1]), _Words.repeating(row)
                )
                keys[2] = law(streams.mixed(salt ^ _Words(keys[0])))
                for lane in code.range(0, (at.steps - step).at_most(code.lanes)):
                    draws[(step + lane) * at.rows + row] = keys.lane(lane)[2]


@cache
def compiled(loop: Callable[[Code, Orders], None], lanes: int, known: tuple[int, ...]) -> Any:
    """The loop as a function of its Orders, of which the first may be `known`. It frees the interpreter."""
    module, count = Module(lanes), len(Orders._fields)
    code = Code(module, "loop", integers=count)
    loop(code, Orders(*known, *code.integers[len(known) :]))
    code.finish()
    machine = machine_code(module)
    function: Any = ctypes.CFUNCTYPE(*[ctypes.c_int64] * (1 + count))(machine.get_function_address("loop"))
    function.code = machine
    return function
