"""A landscape as copies of the objective that are joined by linear springs."""

from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.worst_case.linear_form import Values, exact_value
from dynopt.core.errors import InputError
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.rewrite.switches import kinks
from dynopt.numerics.semidefinite import Exact, exact
from dynopt.problems.landscapes.base import Landscape


class Springs(NamedTuple):
    """F = weight·Σ f(yᵢ) + ½ yᵀKy, where K is `stiffness`.

    If the springs treat all coordinates alike, K has a row for each point. Otherwise it has one for each
    coordinate of each point.
    """

    weight: Fraction
    stiffness: Exact
    alike: bool = True


NO_SPRINGS = Springs(Fraction(1), exact([[0]]))


def springs_of(landscape: Landscape, values: Values) -> Springs:
    """Read from the formula itself: what is left of it, once each copy of the objective is a symbol."""
    problem, (points, n) = landscape.problem, landscape.shape
    refused = InputError(
        "worst_case takes an objective, or copies of it on springs as `symmetric` and `coupled` make them, "
        f"and this {landscape.name} is neither."
    )
    # On a quadratic objective f(y − z) looks like a spring, and on no other objective is it one.
    if landscape.maximized or landscape.descends_slope or not landscape.holds_copies:
        raise refused
    if landscape.formula is problem.formula:
        return NO_SPRINGS
    places = [
        dict(zip(problem.symbols, landscape.symbols[k * n : (k + 1) * n], strict=True)) for k in range(points)
    ]
    copies = [graph.substitute([problem.formula], place)[0] for place in places]
    marks = graph.symbols(f"copy {k}" for k in range(points))
    (rest,) = graph.substitute([landscape.formula], dict(zip(copies, marks, strict=True)))
    uses = Counter(arg for node in graph.walk([rest]) for arg in node.args)
    # A constant Hessian makes a quadratic only where there is no kink: that of |y − z| is zero.
    if landscape.barriers or any(uses[mark] != 1 for mark in marks) or kinks([rest], landscape.symbols):
        raise refused

    def constants(formulas: Sequence[Node]) -> list[Fraction]:
        found: dict[Node, Fraction] = {}
        for node in graph.walk(formulas):
            if node.op == "symbol" and node not in values:
                raise refused
            found[node] = exact_value(node, [found[arg] for arg in node.args], values)
        return [found[formula] for formula in formulas]

    weights = set(constants(derivatives.gradient(rest, marks)))
    slopes = derivatives.gradient(rest, landscape.symbols)
    at_zero = constants(graph.substitute(slopes, dict.fromkeys(landscape.symbols, graph.ZERO)))
    hessian = derivatives.jacobian(slopes, landscape.symbols)
    cells = zip(hessian.rows, hessian.columns, strict=True)
    stiffness, alike = _stiffness(dict(zip(cells, constants(hessian.entries), strict=True)), points, n)
    pulls_on_a_common_shift = stiffness.reshape(len(stiffness), points, -1).sum(axis=1).any()
    if len(weights) > 1 or min(weights) <= 0 or any(at_zero) or pulls_on_a_common_shift:
        raise refused
    return Springs(weights.pop(), stiffness, alike)


def _stiffness(hessian: dict[tuple[int, int], Fraction], points: int, n: int) -> tuple[Exact, bool]:
    """The matrix between the points if it is the same in each of the n coordinates, and else the whole."""

    def matrix(indices: range) -> Exact:
        return exact([[hessian.get((i, j), 0) for j in indices] for i in indices])

    first = matrix(range(0, points * n, n))
    expected = {(i * n + k, j * n + k): first[i, j] for i, j in np.argwhere(first) for k in range(n)}
    if expected == {cell: entry for cell, entry in hessian.items() if entry}:
        return first, True
    return matrix(range(points * n)), False
