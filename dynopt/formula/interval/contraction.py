"""Shrink boxes to the part where each output can lie within its limits.

The enclosures are computed forward. The limits are then carried backward, through the inverse of each
operation (the HC4 algorithm of Benhamou, Goualard, Granvilliers and Puget).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.interval_arithmetic import Mask
from dynopt.formula.table import OPERATIONS, with_order

Indices = NDArray[np.intp]


class _Narrowing(NamedTuple):
    """`inverse` of the slots `sources` narrows `targets`. Those that share a target begin at `starts`."""

    inverse: Callable[..., Array]
    sources: Indices
    extra: tuple[Any, ...]
    targets: Indices
    starts: Indices | None


class Contractor(IntervalProgram):
    """An interval program that also runs backward."""

    def __init__(self, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        super().__init__(inputs, outputs)
        tape = self.tape
        varies = np.arange(tape.size) < tape.inputs
        for group in tape.groups:
            varies[group.out] = varies[group.table].any(axis=1)
        # A branch of a select need not have a value, so nothing may be concluded from it.
        needed = np.zeros(tape.size, dtype=bool)
        needed[tape.outputs] = True
        self._plan: list[_Narrowing] = []
        for group in reversed(tape.groups):
            rows = np.column_stack([np.arange(group.out.start, group.out.stop), group.table])
            rows = rows[needed[group.out]]
            needed[rows[:, 1] if group.op == "select" else rows] = True
            for place, inverse in enumerate(OPERATIONS[group.op].inverses, 1):
                chosen = rows[varies[rows[:, place]]]
                if len(chosen):
                    self._plan.append(_narrowing(inverse, chosen, place, group.value))

    def contract(self, boxes: Array, limits: Array) -> tuple[Array, Array, Mask]:
        """From boxes `(2, inputs, N)` and limits `(2, outputs)`: the smaller boxes, the outputs over them,
        and which boxes may still hold a point where every output is defined and within its limits."""
        slots, _ = self.run(boxes)
        outputs = self.tape.outputs
        np.maximum.at(slots[0], outputs, limits[0, :, None])
        np.minimum.at(slots[1], outputs, limits[1, :, None])
        values = slots[:, outputs]
        alive = (values[0] <= values[1]).all(axis=0)
        slots = slots.compress(alive, axis=2)
        plan = self._plan if alive.any() else []
        with np.errstate(all="ignore"):
            for inverse, sources, extra, targets, starts in plan:
                low, high = inverse(*[slots[:, rows] for rows in sources], *extra)
                if starts is not None:
                    low, high = np.fmax.reduceat(low, starts), np.fmin.reduceat(high, starts)
                slots[0, targets] = np.fmax(slots[0, targets], low)
                slots[1, targets] = np.fmin(slots[1, targets], high)
        smaller = boxes.copy()
        smaller[:, :, alive] = slots[:, : self.tape.inputs]
        alive[alive] = ~(slots[0] > slots[1]).any(axis=0)
        return smaller, values, alive


def _narrowing(inverse: Callable[..., Array], rows: Indices, place: int, value: Any) -> _Narrowing:
    targets, starts = rows[:, place], None
    if len(set(targets.tolist())) < len(targets):
        rows = rows[targets.argsort()]
        targets, starts = np.unique(rows[:, place], return_index=True)
    return _Narrowing(inverse, rows.T, with_order((), value), targets, starts)
