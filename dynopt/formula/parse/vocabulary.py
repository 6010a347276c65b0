"""The functions and comparisons that a formula may use, whether it comes as text or from SymPy."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

from dynopt.core import limits
from dynopt.core.errors import FormulaError, LimitError
from dynopt.formula import graph
from dynopt.formula.graph import ONE, PI, UNARY, ZERO, Node, call, const, select

# A condition picks one of two expressions: condition(if_true, if_false).
Condition = Callable[[Node, Node], Node]


@dataclass(frozen=True)
class Builtin:
    build: Callable[..., Node]
    least: int = 1
    most: float = 1


def _log(argument: Node, base: Node | None = None) -> Node:
    return call("log", argument) if base is None else call("log", argument) / call("log", base)


def _atan2(y: Node, x: Node) -> Node:
    shallow = call("atan", y / x) + select(x, ZERO, select(-y, -PI, PI))
    steep = call("sign", y) * PI / 2 - call("atan", x / y)
    return select(call("abs", x) - call("abs", y), shallow, steep)


def _extreme(op: str, *args: Node) -> Node:
    return graph.balanced(partial(call, op), args)


def raised(base: Node, exponent: Node) -> Node:
    """A power whose exponent is within the limit."""
    if exponent.number is not None:
        limits.enforce("The size of an exponent", abs(exponent.number), limits.EXPONENT)
    return graph.power(base, exponent)


FUNCTIONS: dict[str, Builtin] = {name: Builtin(partial(call, name)) for name in UNARY}
FUNCTIONS |= {
    "log": Builtin(_log, 1, 2),
    "log2": Builtin(lambda u: _log(u, const(2))),
    "log10": Builtin(lambda u: _log(u, const(10))),
    "log1p": Builtin(lambda u: _log(1 + u)),
    "expm1": Builtin(lambda u: call("exp", u) - 1),
    "cbrt": Builtin(lambda u: call("sign", u) * call("abs", u) ** (ONE / 3)),
    "cot": Builtin(lambda u: call("cos", u) / call("sin", u)),
    "sec": Builtin(lambda u: ONE / call("cos", u)),
    "csc": Builtin(lambda u: ONE / call("sin", u)),
    "coth": Builtin(lambda u: ONE / call("tanh", u)),
    "sech": Builtin(lambda u: ONE / call("cosh", u)),
    "sinc": Builtin(lambda u: graph.make("sinc", (u,), 0)),
    "erfc": Builtin(lambda u: 1 - call("erf", u)),
    "ceil": Builtin(lambda u: -call("floor", -u)),
    "heaviside": Builtin(lambda u, at_zero=ONE / 2: select(u, ONE, select(-u, ZERO, at_zero)), 1, 2),
    "mod": Builtin(lambda u, v: u - v * call("floor", u / v), 2, 2),
    "pow": Builtin(raised, 2, 2),
    "atan2": Builtin(_atan2, 2, 2),
    "hypot": Builtin(lambda *args: call("sqrt", graph.add(arg**2 for arg in args)), 2, math.inf),
    "min": Builtin(partial(_extreme, "min"), 2, math.inf),
    "max": Builtin(partial(_extreme, "max"), 2, math.inf),
}
ALIASES = {
    "ln": "log",
    "fabs": "abs",
    "sgn": "sign",
    "ceiling": "ceil",
    "power": "pow",
    "minimum": "min",
    "maximum": "max",
    "product": "prod",
    "where": "piecewise",
    "if": "piecewise",
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}


def comparison(left: Node, relation: str, right: Node) -> Condition:
    gap = right - left if relation in ("<", ">=") else left - right
    if relation in ("==", "!="):
        gap = call("abs", gap)
    if relation in ("<", ">", "!="):
        return lambda yes, no: select(gap, yes, no)
    return lambda yes, no: select(gap, no, yes)


def constant_condition(truth: bool) -> Condition:
    return lambda yes, no: yes if truth else no


def negation(condition: Condition) -> Condition:
    return lambda yes, no: condition(no, yes)


def conjunction(conditions: Sequence[Condition]) -> Condition:
    def pick(yes: Node, no: Node) -> Node:
        for condition in reversed(conditions):
            yes = condition(yes, no)
        return yes

    return pick


def disjunction(conditions: Sequence[Condition]) -> Condition:
    return negation(conjunction([negation(condition) for condition in conditions]))


def piecewise(branches: Sequence[tuple[Node, Condition]]) -> Node:
    """The first branch whose condition holds; undefined where none does."""
    result = graph.NAN
    for value, condition in reversed(branches):
        result = condition(value, result)
    return result


def check_constants(root: Node) -> None:
    """Refuse a formula with a constant part that has no finite value."""
    for node in graph.walk([root]):
        if node.number is None or math.isfinite(node.number) or node is graph.NAN:
            continue
        if math.isinf(node.number):
            raise LimitError("A constant in the formula is over the limit of double precision, 1.8e308.")
        numbers = ", ".join(f"{arg.number:g}" for arg in node.args)
        what = "a division by zero" if node.op == "div" else f"{node.op.removesuffix('i')} of {numbers}"
        raise FormulaError(f"The formula holds {what}, which is no real number.")
