"""The functions and comparisons that a formula may use, whether it comes as text or from SymPy."""

import math
from collections.abc import Callable, Sequence

from dynopt.core.errors import FormulaError, LimitError
from dynopt.formula import graph, table
from dynopt.formula.graph import Node, call, select
from dynopt.formula.operations.arithmetic import raised as raised
from dynopt.formula.table import FUNCTIONS as FUNCTIONS

# A condition picks one of two expressions: condition(if_true, if_false).
Condition = Callable[[Node, Node], Node]


ALIASES = table.ALIASES | {"product": "prod", "where": "piecewise", "if": "piecewise"}


def times(left: Node, right: Node) -> Node:
    """A product that a user wrote, in which a zero does not cancel the domain of the other factor."""
    return graph.mul(left, right, keep_domain=True)


def written_product(factors: Sequence[Node]) -> Node:
    return graph.balanced(times, factors) if factors else graph.ONE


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


def check_constants(parts: Sequence[Node]) -> None:
    """Refuse a formula among whose parts is a constant that has no finite value."""
    for node in parts:
        if node.number is None or math.isfinite(node.number) or node is graph.NAN:
            continue
        if math.isinf(node.number):
            raise LimitError("A constant in the formula is over the limit of double precision, 1.8e308.")
        numbers = ", ".join(f"{arg.number:g}" for arg in node.args)
        what = "a division by zero" if node.op == "div" else f"{node.op.removesuffix('i')} of {numbers}"
        raise FormulaError(f"The formula holds {what}, which is no real number.")
