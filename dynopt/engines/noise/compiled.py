"""The compiled engine of noisy runs, which takes their steps in SIMD lanes."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.noise import loops
from dynopt.engines.noise.interpreted import Interpreted
from dynopt.engines.noise.step import Step
from dynopt.engines.noise.streams import Words
from dynopt.engines.steppers.compiled.code import Code, compiling
from dynopt.engines.steppers.compiled.engine import aligned_rows
from dynopt.engines.steppers.compiled.packs import WIDTH
from dynopt.engines.steppers.compiled.program import Program
from dynopt.formula import graph
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.rewrite.factors import gather_factors

Nodes = tuple[graph.Node, ...]
Loop = Callable[[Code, loops.Orders], None]

_MOST_UNROLLED = 8  # rows. A step with so few is over so soon that loops over them would take as long.


@lru_cache(maxsize=64)
def _program(variables: Nodes, params: Nodes, outputs: Nodes, continuous: bool, lanes: int) -> Program:
    """The cache goes by the formulas, since another process gets a new Step with each piece."""
    outputs = written_out(outputs)
    if continuous:
        outputs = graph.substitute(*gather_factors(outputs, variables))
    return Program(variables, params, outputs, lanes=lanes)


class Compiled(Interpreted):
    """A job of one run has packs of one lane, whose steps are quicker."""

    longest_block = 1 << 15

    def __init__(self, step: Step, params: Array, *, alone: bool) -> None:
        super().__init__(step, params, alone=alone)
        self.lanes = 1 if alone else WIDTH
        self.coasts = not (alone or step.conversions)
        variables, outputs = step.function.variables, step.function.outputs
        with compiling:
            program = _program(variables, step.function.params, outputs, step.continuous, self.lanes)
        scratch = len(variables) + len(outputs)
        coefficients = program.coefficients(params)[0]
        self._program, self._cells = program, aligned_rows(scratch + program.rows, self.lanes)
        self._cells[scratch : scratch + len(coefficients)] = coefficients[:, None]

    def memory(self, entries: int) -> Array:
        return aligned_rows(entries // WIDTH + 1).ravel()[:entries]

    def fill(self, draws: Array, keys: Words, first: int) -> None:
        if self.lanes > 1:
            self._run(loops.fill, WIDTH, len(draws), first, self._aligned(keys), draws, draws)
            return
        lanes = np.concatenate([keys.repeat(WIDTH), np.arange(2 * WIDTH, dtype=np.uint64)])
        self._run(loops.fill_alone, WIDTH, len(draws), first, self._aligned(lanes), draws, draws)

    def scan(self, draws: Array, path: Array) -> None:
        self._run(loops.scan, self.lanes, len(draws), 0, draws, draws, path)

    def coast(self, carried: Array, keys: Words, first: int, steps: int) -> tuple[Array, Array]:
        rows = self.memory((len(carried) + 1 + len(self.step.kinds)) * len(keys)).reshape(-1, len(keys))
        states, draws = rows[: len(carried) + 1], rows[len(carried) + 1 :]
        states[:-1], states[-1] = carried, 0
        self._run(loops.coast, WIDTH, steps, first, self._aligned(keys), draws, states)
        return states[:-1], states[-1]

    def _aligned(self, words: Words) -> Array:
        memory = self.memory(len(words))
        memory.view(np.uint64)[:] = words
        return memory

    def _run(self, loop: Loop, lanes: int, steps: int, first: int, *arrays: Array) -> None:
        """The arrays are the keys, the draws and the path."""
        step = self.step
        counts = step.size, step.carried, len(step.function.outputs), len(step.kinds)
        addresses = [self._cells.ctypes.data, step.kinds.ctypes.data, *(each.ctypes.data for each in arrays)]
        with compiling:
            function = loops.compiled(loop, lanes, counts if max(counts) <= _MOST_UNROLLED else ())
        function(*counts, steps, first, arrays[-1].shape[-1] // lanes, self._program.addresses[0], *addresses)
