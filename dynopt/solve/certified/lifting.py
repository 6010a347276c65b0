"""A relaxation for a formula that depends on many variables only through a few repeated subexpressions.

Its minima form whole surfaces, as those of r⁴ - r² do for r = |x|, and no number of boxes covers a surface.
Letting each such subexpression range freely over its enclosure leaves problems in one variable. The linear
search can prove most of these too, by cutting the subexpression's column, but takes about five times as long.
"""

from collections import Counter

import numpy as np

from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.problems.problem import Problem
from dynopt.solve.certified.enclosures import value_program
from dynopt.solve.certified.structure import Structure
from dynopt.solve.restate import restated, with_formulas


def lifted(problem: Problem) -> Problem | None:
    """A problem without constraints whose minimum is no higher, if there is one that falls apart so."""
    repeated = _repeated(problem.formula)
    if not repeated:
        return None
    box = np.array([problem.lower, problem.upper])
    ranges = value_program(problem.symbols, repeated)(box[:, :, None])[0][:, :, 0]
    if not np.isfinite(ranges).all():
        return None
    names = tuple(f"lifted {index}" for index in range(len(repeated)))
    formulas = graph.substitute([problem.formula], dict(zip(repeated, graph.symbols(names), strict=True)))
    lower, upper = np.hstack([box, ranges])
    free = restated(problem, constraints=())
    relaxed = with_formulas(free, formulas, variables=problem.variables + names, lower=lower, upper=upper)
    parts = Structure(relaxed, ignore_domains=False).parts
    return relaxed if all(len(part.places) == 1 for part in parts) else None


def _repeated(formula: Node) -> tuple[Node, ...]:
    """The outermost subexpressions that are used more than once and hold more than one variable."""
    order = graph.walk([formula])
    uses = Counter(arg for node in order for arg in node.args)
    held: dict[Node, set[Node]] = {}  # up to two of the variables in each
    for node in order:
        inside = {node} if node.op == "symbol" else set().union(*(held[arg] for arg in node.args))
        held[node] = set(list(inside)[:2])
    reached, found = {formula}, []
    for node in reversed(order):
        if node in reached and uses[node] > 1 and len(held[node]) > 1:
            found.append(node)
        elif node in reached:
            reached.update(node.args)
    return tuple(found)
