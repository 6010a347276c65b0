"""One attempted step of each scheme but Taylor's, for a pack of runs.

An attempt starts from the state at `y` and its rate at `k`, leaves the new state at `y_new` and its rate at
`k_new`, and returns the error.
"""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers.compiled.code import INTEGER, Integer, Packs, Whole
from dynopt.engines.steppers.compiled.packs import Pack
from dynopt.engines.steppers.compiled.workspace import Workspace
from dynopt.engines.steppers.schemes import (
    EXPLICIT,
    EXPLICIT_ERRORS,
    GAMMA,
    STIFF,
    STIFF_MEMORY,
    explicit_error,
)
from dynopt.engines.steppers.segment import Scheme

MOST_INVERTED = 12  # states. For more, an inverse costs far more than the eight solves of a step.


def _weighted(stages: Packs, stride: Integer, weights: Array) -> Pack:
    """The weights are constants of the code, so their zeros cost nothing."""
    terms: list[Pack] = [stages[stride * j] * weights[j] for j in np.flatnonzero(weights).tolist()]
    return sum(terms[1:], terms[0])


def explicit_attempt(at: Workspace, h: Pack) -> Pack:
    """`k` is the first of the stages."""
    code, n = at.code, at.width
    for s in range(1, len(EXPLICIT) - 1):
        for i in at.states():
            at.y_new[i] = at.y[i] + h * _weighted(at.k + i, n, EXPLICIT[s])
        at.evaluate(at.y_new, at.k + n * s)
    with code.variables(code.pack(), code.pack()) as sums:
        for i in at.states():  # the new state and its errors use the same stages, which are read once
            at.y_new[i] = at.y[i] + h * _weighted(at.k + i, n, EXPLICIT[-1])
            weight = 1.0 / at.tolerance(i)
            for total, weights in zip(sums, EXPLICIT_ERRORS, strict=True):
                error = weight * _weighted(at.k + i, n, weights)
                total.now += error * error
    at.evaluate(at.y_new, at.k_new)
    found: Pack = explicit_error(h, sums[0].now, sums[1].now, n.as_pack())
    return found


def _factorise(at: Workspace, h: Pack, a: Packs) -> None:
    """I/(γh) − J as L and U in place, with the reciprocals of U's diagonal.

    Lanes cannot each pivot. A poor factorisation fails the error test, and a smaller step mends it.
    """
    code, n, entries = at.code, at.width, at.extra
    code.call(at.layout.second_routine, at.y, entries, at.scratch)
    for i in code.range(0, n * n):
        a[i] = 0.0
    cells = at.array("table", INTEGER)
    for entry in code.range(0, at.layout.entries):
        a[cells.integer(entry)] = -entries[entry]
    shift = 1.0 / (GAMMA * h)
    for k in at.states():
        a[k * n + k] = reciprocal = 1.0 / (a[k * n + k] + shift)
        for i in code.range(k + 1, n):
            a[i * n + k] = factor = a[i * n + k] * reciprocal
            with code.when((abs(factor) > 0.0).any()):
                for j in code.range(k + 1, n):
                    a[i * n + j] -= factor * a[k * n + j]


def _less_products(at: Workspace, row: Packs, x: Packs, i: Integer, first: Whole, end: Whole) -> Pack:
    with at.code.variables(x[i]) as (total,):
        for j in at.code.range(first, end):
            total.now -= row[j] * x[j]
    left: Pack = total.now
    return left


def _solve(at: Workspace, a: Packs, x: Packs) -> None:
    n = at.width
    for i in at.states():
        x[i] = _less_products(at, a + i * n, x, i, 0, i)
    for turn in at.states():
        i = n - 1 - turn
        x[i] = _less_products(at, a + i * n, x, i, i + 1, n) * a[i * n + i]


def _invert(at: Workspace, a: Packs, inverse: Packs) -> None:
    """The columns of the inverse.

    Each solve with the factors has a rounding error of its own, which is large beside a small state that a
    conservation law ties to large ones. The inverse has one error for all stages, which then cancels.
    """
    for j in at.states():
        column = inverse + j * at.width
        for i in at.states():
            column[i] = 0.0
        column[j] = 1.0
        _solve(at, a, column)


def _multiply(at: Workspace, inverse: Packs, x: Packs) -> None:
    """As `_solve`, with the inverse. It uses the rows of the new state, which the stage then sets."""
    for i in at.states():
        at.y_new[i] = x[i]
    for i in at.states():
        with at.code.variables(at.code.pack()) as (total,):
            for j in at.states():
                total.now += inverse[j * at.width + i] * at.y_new[j]
        x[i] = total.now


def stiff_attempt(at: Workspace, h: Pack) -> Pack:
    """The stages follow `k`. The extra rows hold the Jacobian's entries, its factors and their inverse."""
    code, n, frequency = at.code, at.width, 1.0 / h
    stages, factors = at.k + n, at.extra + at.layout.entries
    inverse, is_small = factors + n * n, n < MOST_INVERTED + 1
    _factorise(at, h, factors)
    with code.when(is_small):
        _invert(at, factors, inverse)
    for i in at.states():
        stages[i] = at.k[i]
    for s in code.range(0, len(STIFF_MEMORY)):
        stage = stages + s * n
        with code.when(is_small):
            _multiply(at, inverse, stage)
        with code.when(n >= MOST_INVERTED + 1):
            _solve(at, factors, stage)
        for number in range(1, len(STIFF)):
            with code.when(s.equals(number - 1)):
                _next_stiff_stage(at, stages, frequency, number)
    with code.variables(code.pack()) as (total,):
        for i in at.states():
            scaled = stages[n * (len(STIFF_MEMORY) - 1) + i] / at.tolerance(i)
            total.now += scaled * scaled
    with code.variables((total.now / n.as_pack()).sqrt()) as (error,), code.when(at.orders.ramp_state >= 0):
        i = at.orders.ramp_state
        error.now += h * abs(at.k_new[i] - at.k[i]) / at.tolerance(i)
    found: Pack = error.now
    return found


def _next_stiff_stage(at: Workspace, stages: Packs, frequency: Pack, s: int) -> None:
    """The state at which stage s is evaluated, and the right-hand side of its solve."""
    n = at.width
    for i in at.states():
        at.y_new[i] = at.y[i] + _weighted(stages + i, n, STIFF[s])
    at.evaluate(at.y_new, at.k_new)
    if s < len(STIFF_MEMORY):
        for i in at.states():
            stages[n * s + i] = at.k_new[i] + frequency * _weighted(stages + i, n, STIFF_MEMORY[s])


def map_attempt(at: Workspace, h: Pack) -> Pack:
    for i in at.states():
        at.y_new[i] = at.k[i]
    at.evaluate(at.y_new, at.k_new)
    return at.code.pack()


ATTEMPTS = {Scheme.EXPLICIT: explicit_attempt, Scheme.STIFF: stiff_attempt, Scheme.MAP: map_attempt}
