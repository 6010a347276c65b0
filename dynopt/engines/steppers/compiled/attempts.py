"""One attempted step of each scheme, for a pack of runs.

`work` is all the memory, and a Layout says which rows hold what. An attempt starts from the state at
`y` and its rate at `k`, leaves the new state at `y_new` and its rate at `k_new`, and returns the error.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import njit
from numba.extending import register_jitable

from dynopt.engines.steppers import schemes
from dynopt.engines.steppers.compiled.pack_type import pack_of, run_routine
from dynopt.engines.steppers.schemes import (
    EXPLICIT,
    EXPLICIT_ERRORS,
    GAMMA,
    STIFF,
    STIFF_MEMORY,
    explicit_error,
)

MOST_INVERTED = 12  # states. For more, an inverse costs far more than the eight solves of a step.

for _shared in (schemes.explicit_error, schemes.next_step, schemes.too_small):
    register_jitable(_nrt=False, forceinline=True)(_shared)

inlined = njit(
    _nrt=False, forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy"
)


class Layout(NamedTuple):
    """The sizes of a system, the addresses of its routines, and the first row of each block of memory."""

    width: int
    size: int
    ramp_state: int
    rates: int
    slopes: int
    y: int
    y_new: int
    atol: int
    rtol: int
    origin: int
    travel: int
    k: int  # the stages follow it, `width` rows each
    k_new: int
    scratch: int
    entries: int
    matrix: int


@inlined
def _weighted(work: Any, first: int, stride: int, table: Any, row: int, count: int) -> Any:
    total = pack_of(0.0)
    for j in range(count):
        if table[row, j] != 0.0:
            total += table[row, j] * work[first + j * stride]
    return total


@inlined
def _tolerance(work: Any, at: Layout, i: int) -> Any:
    old, new = abs(work[at.y + i]), abs(work[at.y_new + i])
    return work[at.atol + i] + work[at.rtol + i] * np.where(old > new, old, new)


@inlined
def _explicit_stage(work: Any, at: Layout, h: Any, s: int) -> None:
    for i in range(at.width):
        work[at.y_new + i] = work[at.y + i] + h * _weighted(work, at.k + i, at.width, EXPLICIT, s, s)
    run_routine(at.rates, work, at.y_new, at.k + s * at.width, at.scratch)


@inlined
def _four_explicit_stages(work: Any, at: Layout, h: Any, first: int) -> None:
    # Written out, so that each stage's weights are constants and its zeros cost nothing.
    _explicit_stage(work, at, h, first)
    _explicit_stage(work, at, h, first + 1)
    _explicit_stage(work, at, h, first + 2)
    _explicit_stage(work, at, h, first + 3)


@inlined
def explicit_attempt(work: Any, at: Layout, h: Any) -> Any:
    _four_explicit_stages(work, at, h, 1)
    _four_explicit_stages(work, at, h, 5)
    _four_explicit_stages(work, at, h, 9)
    fifth = third = pack_of(0.0)
    for i in range(at.width):
        weight = 1.0 / _tolerance(work, at, i)
        high = weight * _weighted(work, at.k + i, at.width, EXPLICIT_ERRORS, 0, 12)
        low = weight * _weighted(work, at.k + i, at.width, EXPLICIT_ERRORS, 1, 12)
        fifth, third = fifth + high * high, third + low * low
    return explicit_error(h, fifth, third, at.width)


@inlined
def _factorise(work: Any, at: Layout, h: Any, cells: Any) -> None:
    """I/(γh) − J as L and U in place, with the reciprocals of U's diagonal.

    Lanes cannot each pivot. A poor factorisation fails the error test, and a smaller step mends it.
    """
    n, a = at.width, at.matrix
    run_routine(at.slopes, work, at.y, at.entries, at.scratch)
    for i in range(n * n):
        work[a + i] = pack_of(0.0)
    for entry in range(len(cells)):
        work[a + cells[entry]] = 0.0 - work[at.entries + entry]
    shift = 1.0 / (GAMMA * h)
    for k in range(n):
        work[a + k * n + k] = reciprocal = 1.0 / (work[a + k * n + k] + shift)
        for i in range(k + 1, n):
            work[a + i * n + k] = factor = work[a + i * n + k] * reciprocal
            if np.any(abs(factor) > 0.0):
                for j in range(k + 1, n):
                    work[a + i * n + j] -= factor * work[a + k * n + j]


@inlined
def _solve(work: Any, at: Layout, x: int) -> None:
    n, a = at.width, at.matrix
    for i in range(n):
        total = work[x + i]
        for j in range(i):
            total -= work[a + i * n + j] * work[x + j]
        work[x + i] = total
    for i in range(n - 1, -1, -1):
        total = work[x + i]
        for j in range(i + 1, n):
            total -= work[a + i * n + j] * work[x + j]
        work[x + i] = total * work[a + i * n + i]


@inlined
def _invert(work: Any, at: Layout) -> None:
    """The columns of the inverse, which follow the factors in memory.

    Each solve with the factors has a rounding error of its own, which is large beside a small state that a
    conservation law ties to large ones. The inverse has one error for all stages, which then cancels.
    """
    n = at.width
    for j in range(n):
        column = at.matrix + (n + j) * n
        for i in range(n):
            work[column + i] = pack_of(1.0 if i == j else 0.0)
        _solve(work, at, column)


@inlined
def _multiply(work: Any, at: Layout, x: int) -> None:
    """As `_solve`, with the inverse. It uses the rows of the new state, which the stage then sets."""
    n = at.width
    for i in range(n):
        work[at.y_new + i] = work[x + i]
    for i in range(n):
        total = pack_of(0.0)
        for j in range(n):
            total += work[at.matrix + (n + j) * n + i] * work[at.y_new + j]
        work[x + i] = total


@inlined
def stiff_attempt(work: Any, at: Layout, h: Any, cells: Any) -> Any:
    n, stages, frequency = at.width, at.k + at.width, 1.0 / h
    _factorise(work, at, h, cells)
    if n <= MOST_INVERTED:
        _invert(work, at)
    for s in range(8):
        rate = at.k_new if s else at.k
        for i in range(n):
            work[stages + s * n + i] = work[rate + i] + frequency * _weighted(
                work, stages + i, n, STIFF_MEMORY, s, s
            )
        if n <= MOST_INVERTED:
            _multiply(work, at, stages + s * n)
        else:
            _solve(work, at, stages + s * n)
        for i in range(n):
            work[at.y_new + i] = work[at.y + i] + _weighted(work, stages + i, n, STIFF, s + 1, s + 1)
        run_routine(at.rates, work, at.y_new, at.k_new, at.scratch)
    total = pack_of(0.0)
    for i in range(n):
        error = work[stages + 7 * n + i] / _tolerance(work, at, i)
        total += error * error
    error = np.sqrt(total / n)
    if at.ramp_state >= 0:
        change = abs(work[at.k_new + at.ramp_state] - work[at.k + at.ramp_state])
        error += h * change / _tolerance(work, at, at.ramp_state)
    return error


@inlined
def map_attempt(work: Any, at: Layout) -> Any:
    for i in range(at.width):
        work[at.y_new + i] = work[at.k + i]
    run_routine(at.rates, work, at.y_new, at.k_new, at.scratch)
    return pack_of(0.0)
