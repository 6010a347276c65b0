"""Split a problem into parts that share no variable, under an outer formula that is monotone in each.

Only the speed of a proof rests on this analysis. Its validity does not, because the bounds of the parts
are put together by enclosing the outer formula.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import Constraint
from dynopt.formula.table import OPERATIONS
from dynopt.problems.problem import Problem
from dynopt.solve.certified.algebra import linear_terms
from dynopt.solve.certified.enclosures import derivative_program, value_program
from dynopt.solve.restate import restricted

_DEEPEST = 12  # outer functions peeled off one within another, which bounds the recursion


@dataclass(frozen=True)
class Part:
    """A problem in the variables at `places`. `symbol` stands for its objective in the outer formula."""

    problem: Problem
    places: list[int]
    symbol: Node


class Structure:
    """`outer`, over the symbols of `parts`, equals the objective and rises with each of them.

    With `ignore_domains`, a root or logarithm is peeled off even if its argument may leave the domain.
    `left_domain` says whether one was, in which case the parts' minima may lie where the objective has no
    value.
    """

    def __init__(self, problem: Problem, ignore_domains: bool) -> None:
        self._problem, self._ignore_domains, self.left_domain = problem, ignore_domains, False
        self._place = {symbol: place for place, symbol in enumerate(problem.symbols)}
        self.parts: list[Part] = []
        self.outer = self._sum(problem.formula, 1, problem.constraints, 0)

    def _sum(self, node: Node, sign: int, constraints: Sequence[Constraint], depth: int) -> Node:
        """The outer formula for `node`, which is to be made small if `sign` is 1 and large if it is -1."""
        # A sum that also lies inside another term links its variables anyway, and is best kept whole.
        inside = graph.walk(arg for _, term in linear_terms(node) for arg in term.args)
        terms = linear_terms(node, {inner for inner in inside if inner.op == "add"})
        pieces = [factor * term for factor, term in terms if term.number is not None]
        terms = [(factor, term) for factor, term in terms if term.number is None]
        for members, linked in _independent([term for _, term in terms], constraints):
            peeled = None
            if len(members) == 1 and depth < _DEEPEST:
                factor, term = terms[members[0]]
                inner = self._peeled(term, sign if (factor.number or 0) > 0 else -sign, linked, depth + 1)
                peeled = inner and factor * inner
            whole = graph.add(terms[member][0] * terms[member][1] for member in members)
            pieces.append(peeled or self._part(whole, sign, linked))
        return graph.add(pieces)

    def _peeled(self, node: Node, sign: int, constraints: Sequence[Constraint], depth: int) -> Node | None:
        """The outer formula, if the operation is monotone in arguments that are independent."""
        inner = [arg for arg in node.args if arg.number is None]
        places = self._places([node])
        groups = _independent(inner, constraints)
        if len(places) < 2 or node.op == "add" or len(groups) != len(inner) or OPERATIONS[node.op].jumps:
            return None
        if any(len(members) != 1 for members, _ in groups):
            return None
        box = np.array([self._problem.lower[places], self._problem.upper[places]])[:, :, None]
        ranges, _ = value_program(tuple(self._problem.symbols[place] for place in places), tuple(inner))(box)
        names = graph.symbols("ab"[: len(inner)])
        local = graph.rebuild(node, tuple(dict(zip(inner, names, strict=True)).get(a, a) for a in node.args))
        _, singular, slopes, _ = derivative_program(names, (local,)).slopes(ranges)
        rising, falling = slopes[0].ravel() >= 0, slopes[1].ravel() <= 0
        if self._ignore_domains and _rises_from_an_edge(node) and singular.any():
            self.left_domain = True
            singular, rising = ~singular, np.array([True])
        # A part that is unbounded cannot be solved, although the whole may be bounded.
        best_ends = np.where(rising == (sign > 0), ranges[0, :, 0], ranges[1, :, 0])
        if singular.any() or not (rising | falling).all() or not np.isfinite(best_ends).all():
            return None
        outers = {
            names[index]: self._sum(inner[index], sign if rising[index] else -sign, linked, depth)
            for (index,), linked in groups
        }
        return graph.substitute([local], outers)[0]

    def _part(self, formula: Node, sign: int, constraints: Sequence[Constraint]) -> Node:
        places = self._places([formula, *(constraint.formula for constraint in constraints)]) or [0]
        symbol = graph.symbol(f"part {len(self.parts)}")
        problem = restricted(self._problem, formula if sign > 0 else -formula, constraints, places)
        self.parts.append(Part(problem, places, symbol))
        return symbol if sign > 0 else -symbol

    def _places(self, formulas: Sequence[Node]) -> list[int]:
        return sorted(self._place[node] for node in graph.walk(formulas) if node.op == "symbol")


def _rises_from_an_edge(node: Node) -> bool:
    operation = OPERATIONS[node.op]
    return operation.monotone > 0 and not operation.is_total and operation.domain.high == np.inf


def _independent(
    formulas: Sequence[Node], constraints: Sequence[Constraint]
) -> list[tuple[list[int], list[Constraint]]]:
    """Groups that share no variable: the indices of their formulas, and their constraints."""
    roots = [*formulas, *(constraint.formula for constraint in constraints)]
    leader = list(range(len(roots)))

    def find(index: int) -> int:
        while leader[index] != index:
            leader[index] = leader[leader[index]]
            index = leader[index]
        return index

    owner: dict[Node, int] = {}
    for index, root in enumerate(roots):
        stack = [root]
        if root.number is not None:
            leader[find(index)] = find(0)
        while stack:
            node = stack.pop()
            if node in owner:
                leader[find(owner[node])] = find(index)
            elif node.number is None:
                owner[node] = index
                stack += node.args
    groups: dict[int, tuple[list[int], list[Constraint]]] = {}
    for index in range(len(roots)):
        members, linked = groups.setdefault(find(index), ([], []))
        if index < len(formulas):
            members.append(index)
        else:
            linked.append(constraints[index - len(formulas)])
    return list(groups.values())
