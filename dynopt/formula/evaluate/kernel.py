"""Numeric evaluation of a graph: at one point in plain Python, or over a batch with NumPy.

Where a formula is undefined the result is NaN, with no exception and no warning.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.collector import collector_paused
from dynopt.formula.evaluate import half_angle, point_code
from dynopt.formula.evaluate.tape import Tape
from dynopt.formula.graph import Node
from dynopt.formula.lowering import lower
from dynopt.formula.table import OPERATIONS

_WORKSPACE_ENTRIES = 1 << 18  # two megabytes, to stay in the cache
_OPERATIONS_PER_ARRAY_CALL = 60  # what plain Python does in the time of one NumPy call
_NARROWEST_BATCH = 256  # in points; below it the calls cost more than the cache saves
_CALLS_OF_OVERHEAD = 20  # what setting up a batch costs, in NumPy calls

_ARRAY_OPS = {name: operation.array for name, operation in OPERATIONS.items() if operation.array}
_QUICK_OPS = _ARRAY_OPS | ({"sin": half_angle.sin, "cos": half_angle.cos} if half_angle.pays_off() else {})


class Kernel:
    """Evaluates `outputs` from `variables` and `params`. Get one from `kernel`, which caches them."""

    def __init__(self, variables: Sequence[Node], params: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.variable_count = len(variables)
        self.tape = Tape([*variables, *params], lower(outputs))
        self.constants = np.array([node.number for node in self.tape.constants], dtype=float)

    def batch(self, variables: Array, params: Array, *, quick: bool = False) -> Array:
        """Outputs `(outputs, N)` from variables `(variables, N)` and params `(params,)` or `(params, N)`.

        `quick` gives up the last bits of sines and cosines, which no integrator needs.
        """
        tape, total = self.tape, variables.shape[1]
        width = max(1, min(total, max(_NARROWEST_BATCH, _WORKSPACE_ENTRIES // max(1, tape.size))))
        workspace = np.empty((tape.size, width))
        workspace[tape.inputs : tape.inputs + len(self.constants)] = self.constants[:, None]
        if params.ndim == 1:
            workspace[self.variable_count : tape.inputs] = params[:, None]
        result = np.empty((len(tape.outputs), total))
        with np.errstate(all="ignore"):
            for first in range(0, total, width):
                columns = slice(first, first + width)
                slots = workspace[:, : total - first]
                slots[: self.variable_count] = variables[:, columns]
                if params.ndim == 2:
                    slots[self.variable_count : tape.inputs] = params[:, columns]
                self._run(slots, _QUICK_OPS if quick else _ARRAY_OPS)
                result[:, columns] = slots.take(tape.outputs, axis=0)
        return result

    def _run(self, slots: Array, ops: dict[str, Callable[..., Any]]) -> None:
        for group in self.tape.groups:
            args = [slots[rows] if type(rows) is slice else slots.take(rows, axis=0) for rows in group.args]
            ops[group.op](*args, out=slots[group.out])

    @property
    def cost(self) -> int:
        """The operations for one point."""
        return self.tape.size

    @property
    def is_wide(self) -> bool:
        """Whether NumPy beats plain Python even at a single point."""
        return self.tape.size > _OPERATIONS_PER_ARRAY_CALL * (len(self.tape.groups) + _CALLS_OF_OVERHEAD)

    def bound(self, params: Array) -> Callable[[Array], Any]:
        """The quickest function from one point's array to its outputs, for a solver's callback."""
        if not self.is_wide:
            return self._binder(params.tolist())
        slots = np.empty(self.tape.size)
        fixed = np.append(params, self.constants)
        slots[self.variable_count : self.variable_count + len(fixed)] = fixed

        def in_place(point: Array) -> Array:
            slots[: self.variable_count] = point
            with np.errstate(all="ignore"):
                self._run(slots, _ARRAY_OPS)
            return slots.take(self.tape.outputs)

        return in_place

    @cached_property
    def point(self) -> point_code.AtPoint:
        """The outputs at one point, from and to lists of Python floats: `point(variables, params)`."""
        if self.is_wide:
            return self._by_numpy
        return point_code.at_point(self.tape, self.variable_count, self._by_numpy)

    @cached_property
    def _binder(self) -> Callable[[Sequence[float]], Callable[[Array], Any]]:
        return point_code.binder(self.tape, self.variable_count, self._by_numpy)

    def _by_numpy(self, variables: Sequence[float], params: Sequence[float]) -> list[float]:
        outputs = self.batch(np.array(variables, dtype=float)[:, None], np.array(params))
        values: list[float] = outputs.ravel().tolist()
        return values


@lru_cache(maxsize=128)
@collector_paused()
def kernel(variables: tuple[Node, ...], params: tuple[Node, ...], outputs: tuple[Node, ...]) -> Kernel:
    return Kernel(variables, params, outputs)
