"""Sparse symbolic derivatives of the expression graph.

Differentiation runs forward, and each node keeps only the variables that it depends on. The branch that
a `select` does not take therefore never reaches the result, even where it is undefined.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from dynopt.core import limits
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import ONE, PI, ZERO, Node, add, call, guard, make, select, walk

Partials = dict[int, Node]

_SLOPES: dict[str, Callable[[Node, Node], Node]] = {
    "abs": lambda f, u: call("sign", u),
    "sqrt": lambda f, u: ONE / (2 * f),
    "exp": lambda f, u: f,
    "log": lambda f, u: ONE / u,
    "sin": lambda f, u: call("cos", u),
    "cos": lambda f, u: -call("sin", u),
    "tan": lambda f, u: 1 + f**2,
    "asin": lambda f, u: ONE / call("sqrt", 1 - u**2),
    "acos": lambda f, u: -(ONE / call("sqrt", 1 - u**2)),
    "atan": lambda f, u: ONE / (1 + u**2),
    "sinh": lambda f, u: call("cosh", u),
    "cosh": lambda f, u: call("sinh", u),
    "tanh": lambda f, u: 1 - f**2,
    "asinh": lambda f, u: ONE / call("sqrt", u**2 + 1),
    "acosh": lambda f, u: ONE / call("sqrt", u**2 - 1),
    "atanh": lambda f, u: ONE / (1 - u**2),
    "erf": lambda f, u: 2 / call("sqrt", PI) * call("exp", -(u**2)),
    "sinc": lambda f, u: make("sinc", (u,), f.value + 1),
    "powi": lambda f, u: f.value * u ** (f.value - 1),
    "neg": lambda f, u: -ONE,
    "sign": lambda f, u: ZERO,
    "floor": lambda f, u: ZERO,
}


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The entries of a matrix of expressions that are not identically zero, row by row."""

    shape: tuple[int, int]
    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    entries: tuple[Node, ...]

    def dense(self) -> list[list[Node]]:
        limits.enforce("Entries of a dense matrix", self.shape[0] * self.shape[1], limits.DERIVATIVE_ENTRIES)
        matrix = [[ZERO] * self.shape[1] for _ in range(self.shape[0])]
        for row, column, entry in zip(self.rows, self.columns, self.entries, strict=True):
            matrix[row][column] = entry
        return matrix


@lru_cache(maxsize=64)
@collector_paused()
def jacobian(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> SparseMatrix:
    partials = _all_partials(outputs, variables)
    cells = [(row, *cell) for row, output in enumerate(outputs) for cell in sorted(partials[output].items())]
    rows, columns = (np.array([cell[axis] for cell in cells], dtype=np.intp) for axis in (0, 1))
    return SparseMatrix((len(outputs), len(variables)), rows, columns, tuple(cell[2] for cell in cells))


def gradient(function: Node, variables: tuple[Node, ...]) -> tuple[Node, ...]:
    return tuple(jacobian((function,), variables).dense()[0])


def hessian(function: Node, variables: tuple[Node, ...]) -> SparseMatrix:
    return jacobian(gradient(function, variables), variables)


def _all_partials(outputs: tuple[Node, ...], variables: tuple[Node, ...]) -> dict[Node, Partials]:
    partials: dict[Node, Partials] = {variable: {index: ONE} for index, variable in enumerate(variables)}
    entries = 0
    for node in walk(outputs):
        if node in partials:
            continue
        inner = [partials[arg] for arg in node.args]
        found = _partials(node, inner, partials) if any(inner) else {}
        partials[node] = {index: entry for index, entry in found.items() if entry is not ZERO}
        entries += len(found)
        limits.enforce("Terms in a derivative", entries, limits.DERIVATIVE_ENTRIES)
    return partials


def _partials(node: Node, inner: list[Partials], known: dict[Node, Partials]) -> Partials:
    op, args = node.op, node.args
    if op == "add":
        return _total(inner)
    if op == "mul":
        return _total([_scaled(inner[0], args[1]), _scaled(inner[1], args[0])])
    if op == "div":
        numerator = _total([inner[0], _scaled(inner[1], -node)])
        return {index: entry / args[1] for index, entry in numerator.items()}
    if op in ("pow", "powi"):
        inner = [_base_partials(node, known), *inner[1:]]
    if op == "pow":
        base, exponent = args
        parts = [_scaled(inner[0], exponent * base ** (exponent - 1))]
        return _total([*parts, _scaled(inner[1], node * call("log", base))] if inner[1] else parts)
    if op == "select":
        return _selected(args[0], inner[1], inner[2])
    if op == "max":
        return _selected(args[0] - args[1], inner[0], inner[1])
    if op == "min":
        return _selected(args[0] - args[1], inner[1], inner[0])
    if op == "guard":
        return {index: guard(args[0], entry) for index, entry in inner[1].items()}
    return _scaled(inner[0], _SLOPES[op](node, args[0]))


def _base_partials(node: Node, known: dict[Node, Partials]) -> Partials:
    """In max(0, g)^p with p > 1 the outer factor already vanishes where g < 0, so no switch is needed."""
    base = node.args[0]
    exponent = node.value if node.op == "powi" else node.args[1].number
    if base.op == "max" and ZERO in base.args and exponent is not None and exponent > 1:
        return known[base.args[base.args[0] is ZERO]]
    return known[base]


def _scaled(partials: Partials, factor: Node) -> Partials:
    return {index: factor * entry for index, entry in partials.items()}


def _total(parts: list[Partials]) -> Partials:
    terms: dict[int, list[Node]] = {}
    for part in parts:
        for index, entry in part.items():
            terms.setdefault(index, []).append(entry)
    return {index: add(entries) for index, entries in terms.items()}


def _selected(switch: Node, above: Partials, otherwise: Partials) -> Partials:
    return {i: select(switch, above.get(i, ZERO), otherwise.get(i, ZERO)) for i in above | otherwise}
