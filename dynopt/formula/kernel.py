"""Numeric evaluation of a graph: at one point in plain Python, or over a batch with NumPy.

Where a formula is undefined the result is NaN, with no exception and no warning.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from dynopt.checks import Array
from dynopt.formula.graph import UNARY, Node
from dynopt.formula.lowering import lower
from dynopt.formula.tape import Tape

_WORKSPACE_ENTRIES = 1 << 18  # two megabytes, to stay in the cache
_OPERATIONS_PER_ARRAY_CALL = 60  # what plain Python does in the time of one NumPy call


def _select(switch: Array, above: Array, otherwise: Array, out: Array) -> None:
    out[...] = np.where(switch > 0, above, np.where(switch <= 0, otherwise, np.nan))


def _guard(margin: Array, inside: Array, out: Array) -> None:
    out[...] = np.where(margin > 0, inside, np.nan)


def _erf(x: Array, out: Array) -> None:
    from scipy.special import erf

    erf(x, out=out)


_ARRAY_OPS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in UNARY if name != "erf"},
    "add": np.add,
    "sub": np.subtract,
    "neg": np.negative,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "select": _select,
    "guard": _guard,
    "erf": _erf,
}
_PYTHON_OPS = {
    **{name: name + "({0})" for name in UNARY},
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "neg": "-{0}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "pow": "pow({0}, {1})",
    "sign": "1.0 if {0} > 0 else -1.0 if {0} < 0 else {0}",
    "min": "{0} if {0} < {1} else {1} if {0} >= {1} else nan",
    "max": "{0} if {0} > {1} else {1} if {0} <= {1} else nan",
    "select": "{1} if {0} > 0 else {2} if {0} <= 0 else nan",
    "guard": "{1} if {0} > 0 else nan",
}


class Kernel:
    """Evaluates `outputs` from `variables` and `params`. Get one from `kernel`, which caches them."""

    def __init__(self, variables: Sequence[Node], params: Sequence[Node], outputs: Sequence[Node]) -> None:
        self.variable_count = len(variables)
        self.tape = Tape([*variables, *params], lower(outputs))
        self.constants = np.array([node.number for node in self.tape.constants], dtype=float)

    def batch(self, variables: Array, params: Array) -> Array:
        """Outputs `(outputs, N)` from variables `(variables, N)` and params `(params,)` or `(params, N)`."""
        tape, total = self.tape, variables.shape[1]
        width = max(1, min(total, max(256, _WORKSPACE_ENTRIES // max(1, tape.size))))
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
                for group in tape.groups:
                    _ARRAY_OPS[group.op](*[slots[rows] for rows in group.args], out=slots[group.out])
                result[:, columns] = slots[tape.outputs]
        return result

    @property
    def is_wide(self) -> bool:
        """Whether NumPy beats plain Python even at a single point."""
        return self.tape.size > _OPERATIONS_PER_ARRAY_CALL * (len(self.tape.groups) + 20)

    def bound(self, params: Array) -> Callable[[Array], Any]:
        """The quickest function from one point's array to its outputs, for a solver's callback."""
        if self.is_wide:
            return lambda point: self.batch(point[:, None], params)[:, 0]
        function, values = self.point, params.tolist()
        return lambda point: function(point.tolist(), values)

    @cached_property
    def point(self) -> Callable[[Sequence[float], Sequence[float]], list[float]]:
        """The outputs at one point, from and to lists of Python floats: `point(variables, params)`."""
        tape = self.tape

        def by_numpy(variables: Sequence[float], params: Sequence[float]) -> list[float]:
            return self.batch(np.array(variables, dtype=float)[:, None], np.array(params)).ravel().tolist()

        if self.is_wide:
            return by_numpy
        # The source holds slot numbers only, and never a name or any other text of the user's.
        names = [f"s{slot}" for slot in range(tape.size)]
        lines = [
            "def point(variables, params):",
            f"    [{', '.join(names[: self.variable_count])}] = variables",
            f"    [{', '.join(names[self.variable_count : tape.inputs])}] = params",
            "    try:",
            *(
                f"        {names[out]} = {_PYTHON_OPS[op].format(*(names[arg] for arg in args))}"
                for op, out, args in tape.instructions()
            ),
            f"        return [{', '.join(names[slot] for slot in tape.outputs)}]",
            "    except (ValueError, ArithmeticError):",
            "        return by_numpy(variables, params)",
        ]
        scope: dict[str, Any] = {**UNARY, "pow": math.pow, "nan": math.nan, "by_numpy": by_numpy}
        scope.update(zip(names[tape.inputs :], self.constants.tolist(), strict=False))
        exec("\n".join(lines), scope)
        return scope["point"]


@lru_cache(maxsize=128)
def kernel(variables: tuple[Node, ...], params: tuple[Node, ...], outputs: tuple[Node, ...]) -> Kernel:
    return Kernel(variables, params, outputs)
