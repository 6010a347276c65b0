"""The notation of methods and auxiliary functions, in which a name stands for a whole vector.

A formula in it is an ordinary graph that knows no landscape and no dimension. Arithmetic and functions act
on each coordinate. The rest are unspecified functions, to which `on_landscape` gives their meaning:

    f(p), grad(p)            the landscape's value and its slope at the point p
    hess@(p, v), solve(p, v) the Hessian at p times v, and its inverse times v
    dot(u, v), sum(v)        numbers, from which norm and mean are made
"""

import dataclasses
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import TypeAlias

from dynopt.core import limits
from dynopt.core.errors import FormulaError, InputError
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays import calculus, nodes
from dynopt.formula.graph import Node
from dynopt.formula.operations import linear_algebra
from dynopt.formula.parse.scope import Scope
from dynopt.formula.rewrite.linear import solve
from dynopt.problems.landscapes.base import Landscape

Vector: TypeAlias = tuple[Node, ...]

_NUMBERS = ("f", "dot", "sum")
_VECTORS = ("grad", "hess@", "solve")


def vector_symbols(names: Iterable[str]) -> Vector:
    """Symbols for local names. No formula can spell them, so they never meet a problem's own."""
    return graph.symbols(f"vector {name}" for name in names)


def function_of(node: Node) -> str | None:
    """Which function of the notation the node calls, such as "grad", or None."""
    return str(node.value[0]) if node.op == "unspecified" else None


def vector_scope(declared: Iterable[str]) -> Scope:
    """A scope in which the notation's functions can be called."""
    scope = Scope(declared)
    scope.vectors = True
    for name, (count, build) in _FUNCTIONS.items():
        scope.templates[name] = count, partial(_without_names, build)
        scope.functions.add(name)
    return scope


def _without_names(build: Callable[..., Node], args: Sequence[Node]) -> tuple[Node, Collection[str]]:
    return build(*args), ()


def _call(name: str, *args: Node) -> Node:
    return graph.unspecified(name, args)


def holds_matrix(formula: Node) -> bool:
    """Whether some hess(p) in the formula is not yet applied to a vector."""
    return any(function_of(node) == "hess" for node in graph.walk([formula]))


def refuse_matrix(formula: Node, subject: str) -> None:
    if holds_matrix(formula):
        raise FormulaError(f"{subject} holds a whole matrix. Write hess(x) @ v, or solve(hess(x), v).")


def _times(left: Node, right: Node) -> Node:
    """`left @ right`. A sum or multiple of Hessians is multiplied out, so that no matrix remains."""
    if holds_matrix(right):
        raise FormulaError("A vector must follow '@'. For a quadratic form write dot(v, hess(x) @ v).")
    if not holds_matrix(left):
        return _call("dot", left, right)
    if function_of(left) == "hess" and not holds_matrix(left.args[0]):
        return _call("hess@", left.args[0], right)
    matrices = [holds_matrix(arg) for arg in left.args]
    is_sum = left.op in ("add", "neg") and all(matrices)
    is_multiple = (left.op == "mul" and not all(matrices)) or (left.op == "div" and not matrices[1])
    if not (is_sum or is_multiple):
        raise FormulaError("Only a sum or a multiple of Hessians can stand before '@'.")
    args = (_times(arg, right) if matrix else arg for arg, matrix in zip(left.args, matrices, strict=True))
    return graph.rebuild(left, tuple(args))


def _solve(matrix: Node, right: Node) -> Node:
    if function_of(matrix) != "hess":
        raise FormulaError("solve takes a Hessian and a vector, as in solve(hess(x), grad(x)).")
    return _call("solve", matrix.args[0], right)


_FUNCTIONS: dict[str, tuple[int, Callable[..., Node]]] = {
    "f": (1, partial(_call, "f")),
    "grad": (1, partial(_call, "grad")),
    "hess": (1, partial(_call, "hess")),
    "@": (2, _times),
    "solve": (2, _solve),
    "dot": (2, partial(_call, "dot")),
    "sum": (1, partial(_call, "sum")),
    "mean": (1, lambda v: _call("sum", v) / _call("sum", graph.ONE)),
    "norm": (1, lambda v: graph.call("sqrt", _call("dot", v, v))),
}


def is_vector(formula: Node, vectors: Iterable[Node]) -> bool:
    """Whether the formula has a value for each coordinate, given which of its symbols do."""
    found = set(vectors)
    for node in graph.walk([formula]):
        name = function_of(node)
        if name in _VECTORS or (name not in _NUMBERS and not found.isdisjoint(node.args)):
            found.add(node)
    return formula in found


def on_landscape(
    formulas: Sequence[Node], landscape: Landscape, vectors: Mapping[Node, Vector]
) -> list[Node | Vector]:
    """The formulas written out: a node for a number, and a node for each coordinate of a vector."""
    if not landscape.formula.holds_arrays:
        return _Writer(landscape).written_out(formulas, vectors)
    values = in_arrays(formulas, landscape, vectors)
    return [nodes.entries(value) if value.shape else value for value in values]


def in_arrays(formulas: Sequence[Node], landscape: Landscape, vectors: Mapping[Node, Vector]) -> list[Node]:
    """The formulas with an array for each vector, which is how they stay on a landscape of arrays."""
    used = set(graph.walk(formulas))
    arrays = {name: nodes.stack(vector) for name, vector in vectors.items() if name in used}
    shape = (len(landscape.variables),)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        name = function_of(node)
        if name in (*_NUMBERS, *_VECTORS):
            return _called_on_arrays(landscape, name, *(graph.broadcast(arg, shape) for arg in args))
        return arrays.get(node) or graph.rebuild(node, args)

    return list(graph.rewrite(formulas, rule))


def _called_on_arrays(landscape: Landscape, name: str | None, first: Node, second: Node = graph.ZERO) -> Node:
    def at(formula: Node) -> Node:
        point = nodes.entries(first)
        return formula if point == landscape.symbols else landscape.at([formula], point)[0]

    if name == "sum":
        return nodes.reduce("total", first)
    if name == "dot":
        return nodes.matmul(first, second)
    if name == "f":
        return at(landscape.formula)
    if name == "grad":
        return at(landscape.slope_vector)
    if name == "hess@":
        # The vector may depend on the point, and so comes in only after the Hessian has been moved there.
        direction = nodes.direction(len(landscape.variables))
        product = at(calculus.tangents([landscape.slope_vector], landscape.symbols, direction)[0])
        return graph.substitute([product], {direction: second})[0]
    hessian = derivatives.jacobian(landscape.slopes, landscape.symbols)
    if not graph.holds_arrays(hessian.entries):  # it is sparse, and has been written out
        solution = _Writer(landscape).called(name, nodes.entries(first), nodes.entries(second))
        return nodes.stack(as_vector(solution, 1))
    matrix = nodes.stack([cell for row in hessian.dense() for cell in row], hessian.shape)
    return linear_algebra.solve(at(matrix), second)


def as_vector(value: Node | Vector, size: int) -> Vector:
    """A number stands for the vector that repeats it."""
    return (value,) * size if isinstance(value, Node) else value


class _Writer:
    """Writes the notation out coordinate by coordinate. `copies` counts the points that it has visited."""

    def __init__(self, landscape: Landscape) -> None:
        self.landscape = landscape
        self.size = len(landscape.variables)
        self.copies = 0

    def written_out(self, formulas: Sequence[Node], vectors: Mapping[Node, Vector]) -> list[Node | Vector]:
        values: dict[Node, Node | Vector] = dict(vectors)
        for node in graph.walk(formulas):
            if node in values:
                continue
            args = [values[arg] for arg in node.args]
            numbers = tuple(arg for arg in args if isinstance(arg, Node))
            name = function_of(node)
            if name in (*_NUMBERS, *_VECTORS):
                values[node] = self.called(name, *(as_vector(arg, self.size) for arg in args))
            elif len(numbers) == len(args):
                values[node] = graph.rebuild(node, numbers)
            else:
                coordinates = zip(*(as_vector(arg, self.size) for arg in args), strict=True)
                values[node] = tuple([graph.rebuild(node, each) for each in coordinates])
        return [values[formula] for formula in formulas]

    def called(self, name: str | None, first: Vector, second: Vector = ()) -> Node | Vector:
        landscape = self.landscape
        if name == "sum":
            return graph.add(first)
        if name == "dot":
            return graph.add(u * v for u, v in zip(first, second, strict=True))
        if name == "f":
            return self.at([landscape.formula], first)[0]
        if name == "grad":
            return self.at(landscape.slopes, first)
        hessian = derivatives.jacobian(landscape.slopes, landscape.symbols)
        hessian = dataclasses.replace(hessian, entries=self.at(hessian.entries, first))
        if name == "hess@":
            return hessian.times(second)
        solution = solve(hessian, second)
        if solution is None:
            raise InputError("The method needs an invertible Hessian, and this one is singular everywhere.")
        return tuple(solution)

    def at(self, formulas: Sequence[Node], point: Vector) -> Vector:
        if point == self.landscape.symbols:
            return tuple(formulas)
        self.copies += 1
        if self.copies > 1:  # one copy is no larger than the landscape, which has passed its own limits
            size = self.copies * len(graph.walk(formulas))
            limits.enforce("Operations at all the points of a formula", size, limits.DERIVATIVE_ENTRIES)
        return self.landscape.at(formulas, point)
