"""The compiled engine of noisy runs, which takes their steps in SIMD lanes."""

from typing import Any

import numpy as np
from numba.extending import register_jitable

from dynopt.core.checks import Array
from dynopt.engines.noise import streams
from dynopt.engines.noise.interpreted import Interpreted
from dynopt.engines.noise.step import Step
from dynopt.engines.noise.streams import NORMAL, UNIFORM, WIDTHS, Words
from dynopt.engines.steppers.compiled.engine import aligned_rows
from dynopt.engines.steppers.compiled.pack_type import cached, inlined, pack_of, packs_at, run_routine
from dynopt.engines.steppers.compiled.packs import WIDTH
from dynopt.engines.steppers.compiled.program import program_for

for _shared in ("mixed", "following", "salt", "uniform", "tried", "in_wedge", "in_tail"):
    register_jitable(_nrt=False, error_model="numpy")(getattr(streams, _shared))


@register_jitable(_nrt=False)  # type: ignore[untyped-decorator]
def _normal(word: Any) -> Any:
    while True:
        layer, place = streams.tried(word)
        if abs(place) < WIDTHS[layer + np.uint64(1)]:
            return place
        word = streams.following(word)
        if layer == 0:
            place, accepted = streams.in_tail(place, word)
        else:
            accepted = streams.in_wedge(layer, place, word)
        if accepted:
            return place
        word = streams.following(word)


@inlined  # type: ignore[untyped-decorator]
def _fill_row(row: Any, kind: int, salt: Any, keys: Any) -> None:
    if kind == UNIFORM:
        for run in range(len(keys)):
            row[run] = streams.uniform(streams.mixed(salt ^ keys[run]))
    elif kind == NORMAL:
        for run in range(len(keys)):
            word = streams.mixed(salt ^ keys[run])
            layer, place = streams.tried(word)
            if abs(place) >= WIDTHS[layer + np.uint64(1)]:  # the rare case stays out of this loop
                place = _normal(word)
            row[run] = place


def _fill(draws: Any, kinds: Any, keys: Any, first: Any) -> None:
    for step in range(len(draws)):
        for row in range(len(kinds)):
            _fill_row(
                draws[step, row], kinds[row], streams.salt(first + np.uint64(step), np.uint64(row)), keys
            )


def _scan(routine: int, cells: Any, carried: int, draws: Any, path: Any) -> None:
    """`cells` holds the routine's inputs, its outputs and its scratch, as packs."""
    (steps, rows, runs), outputs = draws.shape, path.shape[1]
    work, out = packs_at(cells.ctypes.data), carried + rows
    if runs == 1:  # it fills every lane
        for i in range(carried):
            work[i] = pack_of(path[0, i, 0])
        for step in range(steps):
            for i in range(rows):
                work[carried + i] = pack_of(draws[step, i, 0])
            run_routine(routine, work, 0, out, out + outputs)
            for i in range(carried):
                work[i] = work[out + i]
            for i in range(outputs):
                path[step + 1, i, 0] = cells[out + i, 0]
        return
    given, taken, packs = packs_at(draws.ctypes.data), packs_at(path.ctypes.data), runs // WIDTH
    for step in range(steps):
        for pack in range(packs):
            for i in range(carried):
                work[i] = taken[(step * outputs + i) * packs + pack]
            for i in range(rows):
                work[carried + i] = given[(step * rows + i) * packs + pack]
            run_routine(routine, work, 0, out, out + outputs)
            for i in range(outputs):
                taken[((step + 1) * outputs + i) * packs + pack] = work[out + i]


def _coast(
    routine: int,
    cells: Any,
    sizes: Any,
    kinds: Any,
    keys: Any,
    first: Any,
    steps: int,
    states: Any,
    draws: Any,
) -> None:
    """Advance `states` in place. Their last row gets each run's largest state, or ∞ after an event."""
    (size, carried, outputs), rows, packs = sizes, len(kinds), len(keys) // WIDTH
    work, out = packs_at(cells.ctypes.data), carried + rows
    given, taken = packs_at(draws.ctypes.data), packs_at(states.ctypes.data)
    for step in range(steps):
        for row in range(rows):
            _fill_row(draws[row], kinds[row], streams.salt(first + np.uint64(step), np.uint64(row)), keys)
        for pack in range(packs):
            for i in range(carried):
                work[i] = taken[i * packs + pack]
            for i in range(rows):
                work[carried + i] = given[i * packs + pack]
            run_routine(routine, work, 0, out, out + outputs)
            extent = taken[carried * packs + pack]
            for i in range(carried):
                taken[i * packs + pack] = value = work[out + i]
                if i < size:
                    extent = np.where(abs(value) > extent, abs(value), extent + 0.0 * value)
            for i in range(carried, outputs):
                extent = np.where(work[out + i] > 0.0, np.inf, extent)
            taken[carried * packs + pack] = extent


_compiled_fill, _compiled_scan, _compiled_coast = cached(_fill), cached(_scan), cached(_coast)


class Compiled(Interpreted):
    lanes = WIDTH
    longest_block = 1 << 15

    def __init__(self, step: Step, params: Array) -> None:
        super().__init__(step, params)
        self.coasts = not step.conversions
        self._program = program = program_for(step.function, with_jacobian=False)
        scratch = len(step.function.variables) + len(step.function.outputs)
        coefficients = program.coefficients(params)[0]
        self._cells = aligned_rows(scratch + program.rows)
        self._cells[scratch : scratch + len(coefficients)] = coefficients[:, None]

    def memory(self, entries: int) -> Array:
        return aligned_rows(entries // WIDTH + 1).ravel()[:entries]

    def fill(self, draws: Array, keys: Words, first: np.uint64) -> None:
        _compiled_fill(draws, self.step.kinds, keys, first)

    def scan(self, draws: Array, path: Array) -> None:
        _compiled_scan(self._program.addresses[0], self._cells, self.step.carried, draws, path)

    def coast(self, carried: Array, keys: Words, first: np.uint64, steps: int) -> tuple[Array, Array]:
        step = self.step
        rows = self.memory((step.carried + 1 + len(step.kinds)) * len(keys)).reshape(-1, len(keys))
        states, draws = rows[: step.carried + 1], rows[step.carried + 1 :]
        states[:-1], states[-1] = carried, 0
        sizes, routine = (step.size, step.carried, len(step.function.outputs)), self._program.addresses[0]
        _compiled_coast(routine, self._cells, sizes, step.kinds, keys, first, steps, states, draws)
        return states[:-1], states[-1]
