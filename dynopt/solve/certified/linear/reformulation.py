"""A problem as linear rows over more columns, each tied to others by one product or one function.

This is the factorable form of McCormick, and of Smith and Pantelides. Coefficients are kept as exact
fractions. Every feasible point at which the formulas have values extends to the new columns, and meets every
row there.
"""

import math
from collections.abc import Iterable, Sequence
from enum import IntEnum
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dynopt.core.deadline import check_deadline
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.table import OPERATIONS
from dynopt.problems.problem import Problem
from dynopt.solve.restate import formulas_of

Monomial = tuple[tuple[int, int], ...]  # pairs of a column and its whole exponent, in the columns' order
Polynomial = dict[Monomial, Fraction]

ARGUMENT = graph.symbol("the argument")  # the variable in the shape of a curve
_LOG = graph.call("log", ARGUMENT)
_TIMES_LOG = graph.call("xlogx", ARGUMENT)
_ABS = graph.call("abs", ARGUMENT)
_MOST_EXPANDED = 24  # terms of a product of sums that is multiplied out
_MOST_BITS = 4000  # in the exact power of a coefficient


class Sign(IntEnum):
    """What is known of a column wherever it has a value."""

    ANY = 0
    NONNEGATIVE = 1
    POSITIVE = 2


class Curve(NamedTuple):
    """The column `result` is `shape`, a formula in ARGUMENT, of the column `argument`."""

    result: int
    argument: int
    shape: Node


class Reformulation:
    """The first columns are the problem's variables.

    Attributes:
        objective: the column that equals the objective.
        open_variables: the columns of the variables that lack a bound.
        formulas: each column in the problem's variables, up to rounding.
        rows: polynomials that are at most zero, and whether they equal it. Each monomial in them is a column.
        products: triples of columns (w, u, v) with w = u·v.
        curves: the functions of one column.
        opaque: the columns of which only an enclosure is known, with their exact formulas.
    """

    def __init__(self, problem: Problem) -> None:
        self.formulas: list[Node] = list(problem.symbols)
        self.signs = [_sign_above(low) for low in problem.lower]
        self.open_variables = set(np.flatnonzero(np.isinf(problem.lower) | np.isinf(problem.upper)).tolist())
        self.rows: list[tuple[Polynomial, bool]] = []
        self.products: list[tuple[int, int, int]] = []
        self.curves: list[Curve] = []
        self.opaque: dict[Node, int] = {}
        self.monomials: dict[Monomial, int] = {}
        self._definitions: dict[int, Curve] = {}
        self._curves: dict[tuple[int, Node], int] = {}
        self._sums: dict[frozenset[tuple[Monomial, Fraction]], int] = {}
        self._multiples: dict[frozenset[tuple[Monomial, Fraction]], Polynomial] = {}
        objective, *rows = self._translated(problem.symbols, formulas_of(problem))
        self.objective = self.column(objective)
        for row, constraint in zip(rows, problem.constraints, strict=True):
            self.require(row, constraint.equality)

    def require(self, row: Polynomial, equality: bool = True) -> None:
        """Add the row `row == 0`, or `row <= 0`."""
        check_deadline()
        for monomial in filter(None, row):
            self.monomial_column(monomial)
        self.rows.append((row, equality))

    def column(self, polynomial: Polynomial) -> int:
        """The column that equals a polynomial."""
        if list(polynomial.values()) == [1] and () not in polynomial:
            return self.monomial_column(next(iter(polynomial)))
        key = frozenset(polynomial.items())
        if key not in self._sums:
            terms = [
                float(c) * (self.formulas[self.monomial_column(m)] if m else graph.ONE)
                for m, c in polynomial.items()
            ]
            column = self._sums[key] = self._new(graph.add(terms), self.sign(polynomial))
            self.require(total([polynomial, scaled(single(column), -1)]))
            if polynomial:
                lead = polynomial[max(polynomial)]
                direction = frozenset(scaled(polynomial, 1 / lead).items())
                self._multiples.setdefault(direction, scaled(single(column), 1 / lead))
        return self._sums[key]

    def as_term(self, polynomial: Polynomial) -> Polynomial:
        """The same in one term. Sums that are multiples of each other share a column."""
        if len(polynomial) < 2:
            return polynomial
        lead = polynomial[max(polynomial)]
        known = self._multiples.get(frozenset(scaled(polynomial, 1 / lead).items()))
        return scaled(known, lead) if known else single(self.column(polynomial))

    def monomial_column(self, monomial: Monomial) -> int:
        if len(monomial) == 1 and monomial[0][1] == 1:
            return monomial[0][0]
        if monomial not in self.monomials:
            self.monomials[monomial] = self._built(monomial)
        return self.monomials[monomial]

    def has(self, monomial: Monomial) -> bool:
        """Whether the monomial is a constant, or has a column already."""
        return not monomial or monomial in self.monomials or (len(monomial) == 1 and monomial[0][1] == 1)

    def curve(self, argument: int, shape: Node) -> int:
        """The column that is a function of another."""
        if (argument, shape) not in self._curves:
            (formula,) = graph.substitute([shape], {ARGUMENT: self.formulas[argument]})
            result = self._curves[argument, shape] = self._new(formula, _sign_of(shape, self.signs[argument]))
            self._definitions[result] = Curve(result, argument, shape)
            self.curves.append(self._definitions[result])
        return self._curves[argument, shape]

    def sign(self, polynomial: Polynomial) -> Sign:
        if any(coefficient < 0 for coefficient in polynomial.values()):
            return Sign.ANY
        terms = [min(map(self._power_sign, monomial), default=Sign.POSITIVE) for monomial in polynomial]
        return max(terms) if terms and min(terms) > Sign.ANY else Sign.ANY

    def _power_sign(self, factor: tuple[int, int]) -> Sign:
        column, exponent = factor
        return self.signs[column] if exponent % 2 else max(self.signs[column], Sign.NONNEGATIVE)

    def _new(self, formula: Node, sign: Sign) -> int:
        self.formulas.append(formula)
        self.signs.append(sign)
        return len(self.formulas) - 1

    def _built(self, monomial: Monomial) -> int:
        """A new column for a monomial, made from two smaller ones."""
        if len(monomial) == 1:
            return self.curve(monomial[0][0], ARGUMENT ** monomial[0][1])
        for column, exponent in monomial:
            logarithm = self._curves.get((column, _LOG))
            if exponent == 1 and logarithm is not None and (logarithm, 1) in monomial:
                rest = tuple(factor for factor in monomial if factor[0] not in (column, logarithm))
                return self.monomial_column(merged(rest, ((self.curve(column, _TIMES_LOG), 1),)))
        sign = self.sign({monomial: Fraction(1)})
        above = tuple(factor for factor in monomial if factor[1] > 0)
        below = tuple((column, -exponent) for column, exponent in monomial if exponent < 0)
        if not above:
            return self.curve(self.monomial_column(below), ARGUMENT**-1)
        if below:
            top, bottom = self.monomial_column(above), self.monomial_column(below)
            quotient = self._new(self.formulas[top] / self.formulas[bottom], sign)
            self.products.append((top, quotient, bottom))
            return quotient
        splits = [
            (monomial[:place] + monomial[place + 1 :], (factor,)) for place, factor in enumerate(monomial)
        ]
        rest, last = max(reversed(splits), key=lambda split: self.has(split[0]))
        u, v = self.monomial_column(rest), self.monomial_column(last)
        product = self._new(self.formulas[u] * self.formulas[v], sign)
        self.products.append((product, u, v))
        return product

    def _translated(self, variables: Sequence[Node], formulas: Sequence[Node]) -> list[Polynomial]:
        # A branch that is not taken need not have a value, so nothing inside an opaque node may be a column.
        order, needed = graph.walk(formulas), set(formulas)
        for node in reversed(order):
            if node in needed and not _is_opaque(node):
                needed.update(node.args)
        known = {variable: single(column) for column, variable in enumerate(variables)}
        for node in order:
            if node in needed and node not in known:
                found = None if _is_opaque(node) else self._operation(node, [known[arg] for arg in node.args])
                known[node] = self._opaque(node) if found is None else found
        return [known[formula] for formula in formulas]

    def _opaque(self, node: Node) -> Polynomial:
        self.opaque[node] = self._new(node, Sign.ANY)
        return single(self.opaque[node])

    def _operation(self, node: Node, args: list[Polynomial]) -> Polynomial | None:
        """The polynomial for a node from those for its arguments, or None if it must stay opaque."""
        if node.op == "const":
            return total([{(): Fraction(node.value)}])
        if node.op == "add":
            return total(args)
        if node.op == "neg":
            return scaled(args[0], -1)
        if node.op == "mul":
            return self._product(*args)
        if node.op == "div":
            inverse = self._power(args[1], -1)
            return inverse and self._product(args[0], inverse)
        if node.op == "powi":
            return self._power(args[0], node.value)
        if node.number is not None:
            return None
        if node.op in ("min", "max"):
            distance = single(self.curve(self.column(total([args[0], scaled(args[1], -1)])), _ABS))
            return scaled(total([*args, scaled(distance, 1 if node.op == "max" else -1)]), Fraction(1, 2))
        if node.op == "log" and list(args[0].values()) == [1]:
            (monomial,) = args[0]
            if all(self.signs[column] for column, _ in monomial):
                return total(scaled(single(self.curve(column, _LOG)), power) for column, power in monomial)
        varying = [place for place, arg in enumerate(node.args) if arg.number is None]
        if len(varying) == 1:
            shape = graph.make(
                node.op, tuple(ARGUMENT if arg.number is None else arg for arg in node.args), node.value
            )
            return single(self.curve(self.column(args[varying[0]]), shape))
        if node.op == "pow" and self.sign(args[0]) == Sign.POSITIVE:
            exponent = self._product(args[1], single(self.curve(self.column(args[0]), _LOG)))
            return single(self.curve(self.column(exponent), graph.call("exp", ARGUMENT)))
        return None

    def _power(self, base: Polynomial, exponent: int) -> Polynomial | None:
        if not base or not exponent:
            return None
        ((monomial, coefficient),) = self.as_term(base).items()
        if abs(exponent) * (max(map(abs, coefficient.as_integer_ratio())).bit_length() - 1) > _MOST_BITS:
            return None
        return {tuple((column, power * exponent) for column, power in monomial): coefficient**exponent}

    def _product(self, left: Polynomial, right: Polynomial) -> Polynomial:
        """Sums stay whole, which gives fewer and tighter terms, unless the two sides share a column."""
        if not any(left) or not any(right):
            return times(left, right)
        proportional = scaled(left, right[max(right)]) == scaled(right, left[max(left)])
        shared = self._sources(left) & self._sources(right)
        if shared and not proportional and len(left) * len(right) <= _MOST_EXPANDED:
            return times(left, right)
        return times(self.as_term(left), self.as_term(right))

    def _sources(self, polynomial: Polynomial) -> set[int]:
        """The columns in a polynomial, with the argument in place of a logarithm."""
        columns = {column for monomial in polynomial for column, _ in monomial}
        curves = (self._definitions[column] for column in columns & self._definitions.keys())
        return columns | {curve.argument for curve in curves if curve.shape is _LOG}


def single(column: int) -> Polynomial:
    return {((column, 1),): Fraction(1)}


def scaled(polynomial: Polynomial, factor: Fraction | int) -> Polynomial:
    return {monomial: factor * coefficient for monomial, coefficient in polynomial.items()}


def total(polynomials: Iterable[Polynomial]) -> Polynomial:
    sums: Polynomial = {}
    for polynomial in polynomials:
        for monomial, coefficient in polynomial.items():
            sums[monomial] = sums[monomial] + coefficient if monomial in sums else coefficient
    return {monomial: coefficient for monomial, coefficient in sums.items() if coefficient}


def times(left: Polynomial, right: Polynomial) -> Polynomial:
    return total({merged(first, second): a * b} for first, a in left.items() for second, b in right.items())


def merged(first: Monomial, second: Monomial) -> Monomial:
    """The product of two monomials."""
    exponents = dict(first)
    for column, exponent in second:
        exponents[column] = exponents.get(column, 0) + exponent
    return tuple(sorted(factor for factor in exponents.items() if factor[1]))


def _is_opaque(node: Node) -> bool:
    if node.op == "const":
        return not math.isfinite(node.value)
    return node.op in ("select", "guard")


def _sign_above(low: float) -> Sign:
    if low > 0:
        return Sign.POSITIVE
    return Sign.NONNEGATIVE if low == 0 else Sign.ANY


def _sign_of(shape: Node, argument: Sign) -> Sign:
    operation = OPERATIONS[shape.op]
    if operation.is_positive:
        return Sign.POSITIVE
    if shape.op in ("pow", "powi", "sqrt") and shape.args[0] is ARGUMENT and argument:
        return argument
    return Sign.NONNEGATIVE if operation.image.low >= 0 else Sign.ANY
