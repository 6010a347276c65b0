"""A tape as a Python function on floats, which at a single point is far quicker than NumPy.

The source holds slot numbers and constants only, and never a name or any other text of the user's.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from dynopt.formula.evaluate.tape import Tape
from dynopt.formula.table import OPERATIONS

Floats = Sequence[float]
AtPoint = Callable[[Floats, Floats], list[float]]
Binder = Callable[[Floats], Callable[[Any], Any]]

_LONGEST_EXPRESSION = 150  # in characters, which keeps brackets within Python's limit on nesting
_TEMPLATES = {
    name: operation.source or name + ("({0})" if operation.arity == 1 else "({0}, {1})")
    for name, operation in OPERATIONS.items()
}
_FUNCTIONS = {name: operation.value for name, operation in OPERATIONS.items()}
_AT_POINT = """
def made(variables, params):
    [{variables}] = variables
    [{params}] = params
    try:
        {statements}
        return [{outputs}]
    except (ValueError, ArithmeticError):
        return fallback(variables, params)
"""
_BOUND = """
def made(params):
    [{params}] = params
    def at_point(point):
        [{variables}] = point.tolist()
        try:
            {statements}
            return [{outputs}]
        except (ValueError, ArithmeticError):
            return fallback(point, params)
    return at_point
"""


def at_point(tape: Tape, variable_count: int, fallback: AtPoint) -> AtPoint:
    """`function(variables, params)` on lists. It calls `fallback` where Python raises and NumPy would not."""
    function: AtPoint = _function(_AT_POINT, tape, variable_count, fallback)
    return function


def binder(tape: Tape, variable_count: int, fallback: AtPoint) -> Binder:
    """The same as `function(params)(array)`, which has the least overhead for a solver's callback."""
    function: Binder = _function(_BOUND, tape, variable_count, fallback)
    return function


def _function(template: str, tape: Tape, variable_count: int, fallback: AtPoint) -> Any:
    texts = [f"s{slot}" for slot in range(tape.size)]
    texts[tape.inputs : tape.inputs + len(tape.constants)] = [f"({node.number!r})" for node in tape.constants]
    uses = Counter(tape.outputs.tolist())
    for op, _, args in tape.instructions():
        for place, arg in enumerate(args):
            uses[arg] += _TEMPLATES[op].count(f"{{{place}}}")
    statements = []
    for op, out, args in tape.instructions():
        expression = _TEMPLATES[op].format(*[texts[arg] for arg in args])
        if uses[out] == 1 and len(expression) < _LONGEST_EXPRESSION:
            texts[out] = f"({expression})"
        else:
            statements.append(f"{texts[out]} = {expression}")
    source = template.format(
        variables=", ".join(texts[:variable_count]),
        params=", ".join(texts[variable_count : tape.inputs]),
        statements="; ".join(statements),
        outputs=", ".join(texts[slot] for slot in tape.outputs),
    )
    scope: dict[str, Any] = {**_FUNCTIONS, "nan": math.nan, "inf": math.inf, "fallback": fallback}
    exec(source, scope)
    return scope["made"]
