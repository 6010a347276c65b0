"""What formulas tend to as time grows, found from the leading term of each operation.

The parameters stay symbols. Their present values only decide which terms lead, as in βᵗ or t⁻ᵃ.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dynopt.formula import graph
from dynopt.formula.graph import ONE, ZERO, Node

_CANCELLATION = 1e-12  # a sum this small beside its terms is rounding, as in t − 24·(t/24)
_LEVELS_OFF = ("tanh", "erf", "atan", "erfc", "sigmoid", "softplus", "expm1")  # on one side at least
_FAR = 1e300  # where those functions have their limits to the last bit


class Leading(NamedTuple):
    """tᵖ·(log t)^q·(c + o(1)). The coefficient c may be zero, and the term is then only an upper bound.

    An infinite power stands for exponential growth or decay, where no more than the sign of c is known.
    """

    coefficient: Node
    power: float = 0.0
    log_power: float = 0.0

    @property
    def order(self) -> tuple[float, float]:
        return self.power, self.log_power

    @property
    def limit(self) -> Node | None:
        if self.order > (0, 0):
            return None
        return self.coefficient if self.order == (0, 0) else ZERO


_BOUNDED = Leading(ZERO, 0.0, 0.5)  # anything bounded is small beside a power of log t


def limits_in_time(formulas: Sequence[Node], time: Node, params: Mapping[str, float]) -> list[Node] | None:
    """The limit of each formula at fixed states. None if one has none, or none that could be shown."""
    terms = _Terms(params)
    leading: dict[Node, Leading | None] = {time: Leading(ONE, 1.0)}
    for node in graph.dependents(formulas, [time]):
        leading[node] = terms.of(node, [leading.get(arg, Leading(arg)) for arg in node.args])
    found = []
    for formula in formulas:
        term = leading.get(formula, Leading(formula))
        if term is None or term.limit is None:
            return None
        found.append(term.limit)
    return found


class _Terms:
    def __init__(self, params: Mapping[str, float]) -> None:
        known = {name: value for name, value in params.items() if not math.isnan(value)}
        self.numbers: dict[Node, Node | None] = {graph.symbol(k): graph.const(v) for k, v in known.items()}

    def number(self, formula: Node) -> float | None:
        """The value of a formula in the parameters. None if it holds a state."""
        waiting = [formula]
        while waiting:
            node = waiting.pop()
            if node in self.numbers:
                continue
            if missing := [arg for arg in node.args if arg not in self.numbers]:
                waiting += [node, *missing]
                continue
            args = tuple(filter(None, map(self.numbers.get, node.args)))
            is_known = node.op != "symbol" and len(args) == len(node.args)
            self.numbers[node] = graph.rebuild(node, args) if is_known else None
        constant = self.numbers[formula]
        return None if constant is None else constant.number

    def sign(self, term: Leading | None) -> int:
        """The sign that the term keeps in the end, or 0 where that is not known."""
        value = None if term is None else self.number(term.coefficient)
        return 0 if not value or math.isnan(value) else int(math.copysign(1, value))

    def of(self, node: Node, maybe: list[Leading | None]) -> Leading | None:
        if node.op == "select" and self.sign(maybe[0]):
            return maybe[1] if self.sign(maybe[0]) > 0 else maybe[2]
        args = [arg for arg in maybe if arg is not None]
        if len(args) < len(maybe):
            return None
        term = self.algebraic(node, args)
        if term is None and node.op not in ("add", "mul", "div"):
            term = self.continuous(node, args) or self.unbounded(node, args)
        if term is None or math.isnan(term.power):
            return None
        value = self.number(term.coefficient)
        return term if value is None or math.isfinite(value) else None

    def algebraic(self, node: Node, args: list[Leading]) -> Leading | None:
        first, last = args[0], args[-1]
        coefficients = tuple(arg.coefficient for arg in args)
        if node.op == "add":
            return self.sum(args)
        if node.op in ("neg", "abs"):
            return Leading(graph.rebuild(node, coefficients), *first.order)
        if node.op in ("mul", "div"):
            way = 1 if node.op == "mul" else -1
            order = first.power + way * last.power, first.log_power + way * last.log_power
            if node.op == "div" and self.number(last.coefficient) == 0:
                return None
            return Leading(graph.rebuild(node, coefficients), *order)
        if node.op in ("min", "max") and (gap := self.sign(self.sum([first, _negated(last)]))):
            return first if (gap > 0) == (node.op == "max") else last
        if node.op == "sign" and self.sign(first):
            return Leading(graph.const(self.sign(first)))
        exponent = {"powi": node.value, "sqrt": 0.5}.get(node.op)
        if node.op == "pow" and last.coefficient is node.args[1] and last.order == (0, 0):
            exponent = self.number(last.coefficient)
        if exponent:
            order = exponent * first.power, exponent * first.log_power
            return Leading(graph.rebuild(node, coefficients), *order)
        return None

    def sum(self, args: list[Leading]) -> Leading | None:
        order = max(arg.order for arg in args)
        if math.isinf(order[0]):  # exponentials of unknown rates cannot be ranked
            alike = [arg for arg in args if arg.power == order[0]]
            if len(alike) > 1:
                return None if order[0] > 0 else Leading(ZERO, -math.inf)
        leading = [arg.coefficient for arg in args if arg.order == order]
        total = graph.add(leading)
        value, size = self.number(total), sum(abs(self.number(part) or 0) for part in leading)
        if order != (0, 0) and value is not None and abs(value) <= _CANCELLATION * size:
            total = ZERO
        return Leading(total, *order)

    def continuous(self, node: Node, args: list[Leading]) -> Leading | None:
        """The operation on the limits of its arguments, unless it jumps there."""
        values = tuple(filter(None, (arg.limit for arg in args)))
        if len(values) < len(args):
            return None
        first = self.number(values[0])
        if node.op in ("sign", "select", "guard") and first == 0:
            return None
        if node.op == "floor" and first is not None and first.is_integer():
            return None
        if node.op == "pow" and first == 0 and not self.number(values[1]):  # 0⁰, as in (1/t)^(1/log t)
            return None
        return Leading(graph.rebuild(node, values))

    def unbounded(self, node: Node, args: list[Leading]) -> Leading | None:
        """A function whose argument has no limit. With a state in it, its slope may have none either."""
        inner, way = args[-1], self.sign(args[-1])
        if node.op == "pow":  # bᵘ = exp(u·log b)
            base = self.number(args[0].coefficient) if args[0].order == (0, 0) else None
            if base is None or abs(base) == 1 or (base <= 0 and (way < 0 or base < -1)):
                return None
            if base <= 0:
                return Leading(ZERO, -math.inf) if way and inner.power > 0 else None
            return _exponential(inner, way if base > 1 else -way)
        if node.op == "exp":
            return _exponential(inner, way)
        if node.op == "floor" and inner.order > (0, 0):
            return inner
        if node.op in ("log", "log1p") and way > 0 and 0 < inner.power < math.inf:
            return Leading(graph.const(inner.power), 0.0, 1.0)
        if node.op in _LEVELS_OFF and way:
            far = graph.rebuild(node, (graph.const(way * _FAR),)).number
            return None if far is None else Leading(graph.const(far))
        if node.op in ("sin", "cos") and self.of_time_alone(node):
            return _BOUNDED
        if node.op == "sinc" and way and self.of_time_alone(node):
            return Leading(ZERO, -inner.power, _BOUNDED.log_power - inner.log_power)
        return None

    def of_time_alone(self, node: Node) -> bool:
        """Whether the formula, which depends on time, holds no other symbol that lacks a value."""
        return sum(part.op == "symbol" and self.number(part) is None for part in graph.walk([node])) == 1


def _negated(term: Leading) -> Leading:
    return Leading(-term.coefficient, *term.order)


def _exponential(exponent: Leading, way: int) -> Leading | None:
    """The term of exp(u), where u tends to infinity on the side `way`."""
    if way and exponent.power > 0:
        return Leading(ONE, way * math.inf)
    return Leading(ZERO) if way < 0 and exponent.order > (0, 0) else None
