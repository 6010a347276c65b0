"""Turn a SymPy expression into an expression graph. Symbols go by name, and all of them are real."""

from collections.abc import Mapping
from typing import Any

import sympy

from dynopt.core import limits
from dynopt.core.errors import FormulaError, LimitError
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.parse import vocabulary
from dynopt.formula.parse.from_text import NotWholeError
from dynopt.formula.parse.scope import Scope, is_undefined_function, placeholders
from dynopt.formula.parse.vocabulary import ALIASES, FUNCTIONS, Condition, written_product

Indices = dict[Any, Node]  # what each bound symbol stands for


class SympyReader:
    """Reads one expression. `names` collects the free names that it meets."""

    def __init__(self, source: Any, scope: Scope, arguments: Mapping[str, Node]) -> None:
        self.root = _scalar(source)
        self.scope = scope
        self.arguments = arguments
        self.names: set[str] = set()
        self.operations = 0
        self.outside_sums: dict[Any, Node] = {}

    def expression(self) -> Node:
        return self.value(self.root, {}, 0)

    def as_condition(self) -> Condition:
        return self.condition(self.root, {}, 0)

    def equation(self) -> tuple[Node, Node]:
        """As SymPy's solvers have it, a bare expression equals zero."""
        if not isinstance(self.root, sympy.Eq):
            return self.expression(), graph.ZERO
        return self.value(self.root.lhs, {}, 0), self.value(self.root.rhs, {}, 0)

    def relations(self) -> list[tuple[Node, str, Node]]:
        parts = [
            link for part in sympy.And.make_args(self.root) for link in sympy.And.make_args(_plain(part))
        ]
        if not all(isinstance(part, sympy.Rel) for part in parts):
            raise FormulaError(
                f"The constraint {self.root} must be a relation: sympy.Eq(a, b), a <= b or a >= b."
            )
        kept = [part for part in parts if _against_infinity(part) is not sympy.true]
        return [(self.value(part.lhs, {}, 0), part.rel_op, self.value(part.rhs, {}, 0)) for part in kept]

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
            return indices[expr]
        if isinstance(expr, sympy.Symbol):
            if expr.is_Dummy and expr not in self.scope.symbols.values():
                self.scope.meet([expr])
            return self.named(self.scope.name(expr))
        if isinstance(expr, sympy.Indexed):
            places = [self.whole_number(index, indices, depth) for index in expr.indices]
            return self.indexed(expr.base, places)
        if isinstance(expr, sympy.Atom):
            return _constant(expr)
        if isinstance(expr, sympy.Sum | sympy.Product):
            return self.series(expr, expr.limits, indices, depth)
        if is_undefined_function(expr):
            return self.applied(expr, indices, depth)
        if isinstance(expr, sympy.Derivative):
            return self.derivative(expr, indices, depth)
        if isinstance(expr, sympy.Subs):
            return self.substitution(expr, indices, depth)
        if isinstance(expr, sympy.Piecewise):
            return vocabulary.piecewise(
                [(self.value(e, indices, depth), self.condition(c, indices, depth)) for e, c in expr.args]
            )
        if isinstance(expr, sympy.Mul):
            if any(isinstance(arg, sympy.sign) for arg in expr.args) and expr.has(sympy.re, sympy.im):
                return self.value(_without_complex_parts(expr), indices, depth)
            above = [self.value(arg, indices, depth) for arg in expr.args if not _is_divisor(arg)]
            below = [self.value(arg.base**-arg.exp, indices, depth) for arg in expr.args if _is_divisor(arg)]
            return written_product(above) / written_product(below)
        name = type(expr).__name__.lower()
        name = ALIASES.get(name, name)
        if name not in FUNCTIONS and name not in ("add", "re", "im", "conjugate", "unevaluatedexpr"):
            return self.evaluated(expr, indices, depth)
        args = [self.value(arg, indices, depth) for arg in expr.args]
        if name in FUNCTIONS:
            return FUNCTIONS[name].build(*args)
        return graph.ZERO if name == "im" else graph.add(args)

    def evaluated(self, expr: Any, indices: Indices, depth: int) -> Node:
        """SymPy's value for a function that formulas lack, at whole numbers, as factorial(i) in a Sum."""
        refusal = f"SymPy's {type(expr).__name__} cannot be part of a formula."
        if not isinstance(expr, sympy.Function):
            raise FormulaError(refusal)
        numbers = [self.value(arg, indices, depth).number for arg in expr.args]
        whole = [int(number) for number in numbers if number is not None and number.is_integer()]
        if len(whole) < len(numbers):
            raise NotWholeError(refusal)
        limits.enforce(f"An argument of {type(expr).__name__}", max(map(abs, whole)), limits.EXPONENT)
        return _constant(expr.func(*whole))

    def applied(self, expr: Any, indices: Indices, depth: int) -> Node:
        """A `Function`: one that is defined, a state as a function of time, or else an unspecified one."""
        name, scope = expr.name, self.scope
        if name in scope.states or (name in scope and self.is_time(expr.args[0])):
            return self.named(name + "'" * self.steps_ahead(expr))
        args = tuple(self.value(arg, indices, depth) for arg in expr.args)
        if name not in scope.functions:
            return graph.unspecified(name, args)
        if len(args) != scope.arity(name):
            raise FormulaError(f"{name} takes {scope.arity(name)}, not {len(args)} arguments.")
        return scope.call(name, args, self.names)

    def is_time(self, expr: Any) -> bool:
        return bool(expr.is_Symbol) and self.scope.name(expr) == self.scope.time

    def steps_ahead(self, state: Any) -> int:
        """0 for x(t), and 1 for a map's x(t + 1)."""
        shift, time = state.args[0].as_coeff_Add()
        allowed = (0,) if self.scope.continuous else (0, 1)
        if len(state.args) > 1 or not self.is_time(time) or shift not in allowed:
            raise FormulaError(f"{state} is {state.name} at another time, and delays are not supported.")
        return int(shift)

    def derivative(self, expr: Any, indices: Indices, depth: int) -> Node:
        in_time = bool(self.scope.states) and any(map(self.is_time, expr.variables))
        if in_time and is_undefined_function(expr.expr) and expr.expr.name in self.scope.states:
            self.steps_ahead(expr.expr)
            if not self.scope.continuous:
                raise FormulaError(f"A map has no {expr}. Its next value is {expr.expr.name}(t + 1).")
            return self.named(self.scope.name(expr))
        if in_time and (expanded := expr.doit(deep=False)) != expr:  # the chain rule, through the states
            return self.value(expanded, indices, depth)
        formula = self.value(expr.expr, indices, depth)
        if in_time and not graph.free_names([formula]).isdisjoint(self.scope.states):
            raise FormulaError(f"{expr} depends on the states through a definition: write it out.")
        limits.enforce("The order of a derivative", expr.derivative_count, limits.NESTING)
        for variable in expr.variables:
            symbol = self.value(variable, indices, depth)
            if symbol.op != "symbol":
                raise FormulaError(f"{expr} must be taken with respect to a variable.")
            formula = derivatives.gradient(formula, (symbol,))[0]
        return formula

    def substitution(self, expr: Any, indices: Indices, depth: int) -> Node:
        """SymPy writes f′(x + y) as a `Subs` of a derivative."""
        bound = placeholders(f"the Subs at depth {depth}", len(expr.variables))
        formula = self.value(expr.expr, indices | dict(zip(expr.variables, bound, strict=True)), depth)
        points = [self.value(point, indices, depth) for point in expr.point]
        return graph.substitute([formula], dict(zip(bound, points, strict=True)))[0]

    def spend(self, operations: int) -> None:
        self.operations += operations
        limits.enforce(
            "Operations in a formula with its sums written out", self.operations, limits.OPERATIONS
        )

    def named(self, name: str) -> Node:
        return self.arguments.get(name) or self.scope.value(name, self.names)

    def indexed(self, base: Any, places: list[int]) -> Node:
        name = base.name + "_".join(map(str, places))
        if name not in self.scope.symbols:
            self.scope.symbols[name] = base[places]
        return self.named(name)

    def whole_number(self, expr: Any, indices: Indices, depth: int) -> int:
        number = self.value(expr, indices, depth).number
        if number is None or not number.is_integer():
            raise NotWholeError(f"The index or limit {expr} must be a whole number.")
        return int(number)

    def series(self, expr: Any, ranges: Any, indices: Indices, depth: int) -> Node:
        if not ranges:
            return self.value(expr.function, indices, depth)
        index, *ends = ranges[-1]
        first, last = (self.whole_number(end, indices, depth) for end in ends)
        # SymPy follows Karr: a range that runs backward undoes the terms between its ends.
        backward = last < first - 1
        if backward:
            first, last = last + 1, first - 1
        self.spend(max(0, last - first))
        before, terms = self.operations, []
        for value in range(first, last + 1):
            terms.append(self.series(expr, ranges[:-1], indices | {index: graph.const(value)}, depth))
            if value == first:  # refuse on the first term's size, before the rest is built
                forecast = (self.operations - before) * (last - first) // 2
                limits.enforce("Operations in a sum written out", forecast, limits.OPERATIONS)
        if isinstance(expr, sympy.Sum):
            return -graph.add(terms) if backward else graph.add(terms)
        return 1 / written_product(terms) if backward else written_product(terms)

    def condition(self, expr: Any, indices: Indices, depth: int) -> Condition:
        expr = _against_infinity(_plain(expr))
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


def _scalar(source: Any) -> Any:
    if isinstance(source, sympy.MatrixBase):
        if source.shape != (1, 1):
            raise FormulaError(f"A formula must be one number, not a matrix of the shape {source.shape}.")
        source = source[0, 0]
    if not isinstance(source, sympy.Basic):
        raise FormulaError(f"A formula must be text or a SymPy expression, not {source!r:.60}.")
    return source


def _without_complex_parts(expr: Any) -> Any:
    """SymPy writes the slope of |x| as (re(x)·re′(x) + im(x)·im′(x))·sign(x)/x. For a real x that cancels."""
    real = expr.replace(sympy.re, lambda u: u).replace(sympy.im, lambda u: sympy.S.Zero)
    return real.replace(lambda part: part.is_Derivative, lambda part: part.doit(deep=False))


def _plain(condition: Any) -> Any:
    """Membership of a set as relations, and anything else as it is."""
    if isinstance(condition, sympy.Contains):
        return condition.args[1].as_relational(condition.args[0])
    return condition


def _against_infinity(relation: Any) -> Any:
    """True or false for a comparison such as x < oo, which every real x decides alike. Any other as it is."""
    infinite = (sympy.oo, -sympy.oo)
    if isinstance(relation, sympy.Rel) and any(side in infinite for side in relation.args):
        return relation.func(*(side if side in infinite else 0 for side in relation.args))
    return relation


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
