"""The equations of rest, rewritten so that interval arithmetic loses little on them.

Each rewriting keeps the solutions exactly, wherever the system's own equations have a value.
"""

from collections.abc import Collection, Sequence
from functools import reduce

import numpy as np

from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import ONE, ZERO, Node
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.table import OPERATIONS

Fraction = tuple[Node, Node]

_ROUNDS = 3  # of simplifying, each of which can carry a fact one equation further
_SIMPLIFYING_WORK = 400_000  # nodes visited, after which only the states that are zero are put in


def residuals(
    changes: Sequence[Node], states: Sequence[Node], unranged: Collection[int], *, continuous: bool
) -> tuple[list[int], tuple[Node, ...]]:
    """The states that are unknown, and as many formulas that vanish at rest.

    A state among `unranged` that is proved to be zero at rest, as a velocity is, is left out.
    """
    if not continuous:
        changes = [_minus(output, state) for output, state in zip(changes, states, strict=True)]
    equations, unknown = _simplified([_core(output) for output in changes], states), []
    for index, state in enumerate(states):
        if index in unranged and state in equations and len(equations) > 1:
            equations.remove(state)
            equations = [_core(rest) for rest in graph.substitute(equations, {state: ZERO})]
        else:
            unknown.append(index)
    return unknown, tuple(map(_merged, equations))


def for_contraction(equations: Sequence[Node]) -> tuple[Node, ...]:
    """The equations, and more that follow from them and that rule out a box on which they are unbounded."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "guard":  # 1/margin then has one sign, even on a box that straddles the wall
            inside = graph.substitute([args[1]], {args[0]: graph.call("max", args[0], ZERO)})[0]
            return graph.guard(args[0], inside)
        return graph.rebuild(node, args)

    fractions: dict[Node, Fraction] = {}
    for node in graph.walk(equations):
        fractions[node] = _fraction(node, [fractions[arg] for arg in node.args])
    numerators = [fractions[equation][0] for equation in equations if fractions[equation][1] is not ONE]
    products = [graph.mul(*equation.args) for equation in equations if equation.op in ("min", "max")]
    return (*graph.rewrite([*equations, *products], rule), *numerators)


def _fraction(node: Node, args: list[Fraction]) -> Fraction:
    """A node as a numerator and a denominator, given its arguments in that form."""
    op = node.op
    if node.number is not None:
        return node, ONE
    if op == "tan":
        return graph.call("sin", *node.args), graph.call("cos", *node.args)
    if op == "guard":
        return args[1]
    if op == "logistic":
        a, b, w = node.args
        return ONE, a + b * graph.call("exp", w)
    if op == "powi":
        top, bottom = args[0] if node.value > 0 else args[0][::-1]
        return top ** abs(node.value), bottom ** abs(node.value)
    if op == "neg":
        return -args[0][0], args[0][1]
    if op == "div" and node.args[1].number is not None:
        return args[0][0] / node.args[1], args[0][1]
    if op in ("mul", "div"):
        a, b = args[0]
        c, d = args[1] if op == "mul" else args[1][::-1]
        if a is d:
            return c, b
        return (a, d) if b is c else (a * c, b * d)
    if op == "add":
        tops: dict[Node, list[Node]] = {}
        for top, bottom in args:
            tops.setdefault(bottom, []).append(top)
        sums = [(graph.add(terms), bottom) for bottom, terms in tops.items()]
        return reduce(lambda x, y: (x[0] * y[1] + y[0] * x[1], x[1] * y[1]), sums)
    return node, ONE


def _simplified(equations: list[Node], states: Sequence[Node]) -> list[Node]:
    """Use what each equation says, that a formula is zero or equals a state, in all the others."""
    if len(equations) * len(graph.walk(equations)) * _ROUNDS > _SIMPLIFYING_WORK:
        return equations
    for _ in range(_ROUNDS):
        before = list(equations)
        for place in range(len(equations)):
            equation = equations[place]
            known = {equation: ZERO} if equation.number is None else {}
            if equation.op == "add" and len(equation.args) == 2 and equation.args[0].op in ("min", "max"):
                extreme, taken = equation.args[0], -equation.args[1]
                known |= {extreme: taken} if taken in states else {}
            equations = [_core(other) for other in graph.substitute(equations, known)]
            equations[place] = equation
        if equations == before:
            break
    return equations


def _minus(formula: Node, state: Node) -> Node:
    """formula − state, cancelled where the formula is a sum that holds the state."""
    terms = [formula]
    while state not in terms and terms[0].op == "add":
        terms[:1] = terms[0].args
    if state not in terms:
        return formula - state
    terms.remove(state)
    return graph.add(terms)


def _core(formula: Node) -> Node:
    """Without the factors that cannot be zero."""
    while True:
        op, args = formula.op, formula.args
        if op == "neg" or (op in ("mul", "div") and _is_nonzero(args[1])):
            formula = args[0]
        elif (op == "mul" and _is_nonzero(args[0])) or (op == "select" and _core(args[1]) is _core(args[2])):
            formula = args[1]
        else:
            return ONE if _is_positive(formula) else formula


def _is_positive(node: Node) -> bool:
    """Intervals cannot tell such a function, as exp is, from 0 once it underflows."""
    return bool(node.args) and OPERATIONS[node.op].is_positive


def _is_nonzero(node: Node) -> bool:
    if _is_positive(node):
        return True
    if node.number is None or not np.isfinite(node.number):
        return False
    if node.op == "const":
        return node is not ZERO
    bounds = IntervalProgram((), [node])(np.empty((2, 0, 1)))[0]
    return bool(np.isfinite(bounds).all() and not ia.holds_zero(bounds).any())


def _merged(equation: Node) -> Node:
    """max(λ + g, 0) − λ as max(g, −λ), whose enclosure stays narrow however large λ may be."""
    if equation.op == "add" and len(equation.args) == 2:
        extreme, taken = equation.args[0], -equation.args[1]
        if extreme.op in ("min", "max") and taken.op == "symbol":
            return graph.call(extreme.op, *(_minus(arg, taken) for arg in extreme.args))
    return equation
