"""Turn a SymPy expression into an expression graph. Symbols go by name, and all of them are real."""

from typing import Any

import sympy

from dynopt.core import limits
from dynopt.core.errors import FormulaError, LimitError
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse import vocabulary
from dynopt.formula.parse.vocabulary import ALIASES, FUNCTIONS, Condition

Indices = dict[Any, int]


class SympyReader:
    """Reads one expression. `names` collects the free names that it meets."""

    def __init__(self, expression: Any) -> None:
        self.root = expression
        self.names: set[str] = set()
        self.operations = 0
        self.outside_sums: dict[Any, Node] = {}

    def expression(self) -> Node:
        return self.value(self.root, {}, 0)

    def relations(self) -> list[tuple[Node, str, Node]]:
        parts = self.root.args if isinstance(self.root, sympy.And) else (self.root,)
        if not all(isinstance(part, sympy.Rel) for part in parts):
            raise FormulaError(
                f"The constraint {self.root} must be a relation: sympy.Eq(a, b), a <= b or a >= b."
            )
        return [(self.value(part.lhs, {}, 0), part.rel_op, self.value(part.rhs, {}, 0)) for part in parts]

    def value(self, expr: Any, indices: Indices, depth: int) -> Node:
        if depth > 3 * limits.NESTING:  # one bracket of text can be a sum, a product and a power
            raise LimitError(f"The expression is nested deeper than the limit of {limits.NESTING} levels.")
        if indices:
            return self.convert(expr, indices, depth + 1)
        if expr not in self.outside_sums:
            self.outside_sums[expr] = self.convert(expr, indices, depth + 1)
        return self.outside_sums[expr]

    def convert(self, expr: Any, indices: Indices, depth: int) -> Node:
        self.spend(1)
        if expr in indices:
            return graph.const(indices[expr])
        if isinstance(expr, sympy.Symbol):
            return self.named(expr.name)
        if isinstance(expr, sympy.Indexed):
            places = [self.whole_number(index, indices, depth) for index in expr.indices]
            return self.named(str(expr.base) + "_".join(map(str, places)))
        if isinstance(expr, sympy.Atom):
            return _constant(expr)
        if isinstance(expr, sympy.Sum | sympy.Product):
            return self.series(expr, expr.limits, indices, depth)
        if isinstance(expr, sympy.Piecewise):
            return vocabulary.piecewise(
                [(self.value(e, indices, depth), self.condition(c, indices, depth)) for e, c in expr.args]
            )
        if isinstance(expr, sympy.Mul):
            above = [self.value(arg, indices, depth) for arg in expr.args if not _is_divisor(arg)]
            below = [self.value(arg.base**-arg.exp, indices, depth) for arg in expr.args if _is_divisor(arg)]
            return graph.product(above) / graph.product(below)
        name = type(expr).__name__.lower()
        name = ALIASES.get(name, name)
        known = name in FUNCTIONS or name in ("add", "re", "im", "conjugate", "unevaluatedexpr")
        if not known or isinstance(expr, sympy.core.function.AppliedUndef):
            raise FormulaError(f"SymPy's {type(expr).__name__} cannot be part of a formula.")
        args = [self.value(arg, indices, depth) for arg in expr.args]
        if name in FUNCTIONS:
            return FUNCTIONS[name].build(*args)
        return graph.ZERO if name == "im" else graph.add(args)

    def spend(self, operations: int) -> None:
        self.operations += operations
        limits.enforce(
            "Operations in a formula with its sums written out", self.operations, limits.OPERATIONS
        )

    def named(self, name: str) -> Node:
        self.names.add(name)
        return graph.symbol(name)

    def whole_number(self, expr: Any, indices: Indices, depth: int) -> int:
        number = self.value(expr, indices, depth).number
        if number is None or not number.is_integer():
            raise FormulaError(f"The index or limit {expr} must be a whole number.")
        return int(number)

    def series(self, expr: Any, ranges: Any, indices: Indices, depth: int) -> Node:
        if not ranges:
            return self.value(expr.function, indices, depth)
        index, *ends = ranges[-1]
        first, last = (self.whole_number(end, indices, depth) for end in ends)
        self.spend(max(0, last - first))
        before, terms = self.operations, []
        for value in range(first, last + 1):
            terms.append(self.series(expr, ranges[:-1], indices | {index: value}, depth))
            if value == first:  # refuse on the first term's size, before the rest is built
                forecast = (self.operations - before) * (last - first) // 2
                limits.enforce("Operations in a sum written out", forecast, limits.OPERATIONS)
        return graph.add(terms) if isinstance(expr, sympy.Sum) else graph.product(terms)

    def condition(self, expr: Any, indices: Indices, depth: int) -> Condition:
        if expr in (sympy.true, sympy.false):
            return vocabulary.constant_condition(bool(expr))
        if isinstance(expr, sympy.Rel):
            left, right = (self.value(side, indices, depth) for side in expr.args)
            return vocabulary.comparison(left, expr.rel_op, right)
        if isinstance(expr, sympy.ITE):
            return self.condition(expr.to_nnf(), indices, depth)
        if not isinstance(expr, sympy.And | sympy.Or | sympy.Not):
            raise FormulaError(f"SymPy's {expr} cannot be a condition in a formula.")
        parts = [self.condition(arg, indices, depth) for arg in expr.args]
        if isinstance(expr, sympy.Not):
            return vocabulary.negation(parts[0])
        return vocabulary.conjunction(parts) if isinstance(expr, sympy.And) else vocabulary.disjunction(parts)


def _is_divisor(expr: Any) -> bool:
    return bool(expr.is_Pow and expr.exp.is_Number and expr.exp.is_negative)


def _constant(expr: Any) -> Node:
    if expr is sympy.pi:
        return graph.PI
    if expr is sympy.E:
        return graph.E
    if not (isinstance(expr, sympy.Expr) and expr.is_real):
        raise FormulaError(f"SymPy's {expr} is no finite real number.")
    if expr.is_Rational and max(abs(expr.p), expr.q) < 2**53:
        return graph.const(expr.p) / graph.const(expr.q)
    return graph.const(float(expr))
