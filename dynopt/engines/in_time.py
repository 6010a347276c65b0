"""How a formula behaves in time: which of its terms can pulse, and what it becomes as time runs out."""

from collections.abc import Sequence

from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.table import OPERATIONS

# A step's own stages reveal these: from polynomials and waves they make nothing that is local in time.
_REVEALING = ("add", "neg", "mul", "sin", "cos", "sinc", "log", "log1p", "guard", "zero")
_MONOTONE = ("add", "neg", "mul", "div", "sqrt", "log", "log1p", "pow")  # in one argument
_POWERS = ("div", "pow", "powi")
_HIGHEST_BROAD_POWER = 8  # a higher power of a wave is a train of pulses


def pulsing_terms(formulas: Sequence[Node], time: Node, states: Sequence[Node]) -> dict[Node, bool]:
    """The terms that can make a pulse or a front, and for each whether it is a pure number.

    Those are the functions that saturate or vanish, such as exp and tanh, and reciprocals and high powers.
    """
    of_states = {*states, *graph.dependents(formulas, states)}
    timed, monotone, saturating = {time}, {time}, set[Node]()
    terms: dict[Node, bool] = {}
    for node in graph.dependents(formulas, [time]):
        moving = [arg for arg in node.args if arg in timed]
        timed.add(node)
        is_call = node.op not in (*_REVEALING, *_POWERS) and not OPERATIONS[node.op].kink
        if is_call or (node.op == "pow" and node.args[1] in timed):
            saturating.add(node)
            terms[node] = True
            continue
        if not saturating.isdisjoint(moving):
            saturating.add(node)
        if node.op in _MONOTONE and len(moving) == 1 and moving[0] in monotone:
            monotone.add(node)
        if node.op in _POWERS:
            base = node.args[1] if node.op == "div" else node.args[0]
            is_broad = node.op == "powi" and 0 < node.value <= _HIGHEST_BROAD_POWER
            if base in timed and base not in monotone and base not in of_states and not is_broad:
                terms[1 / base if node.op == "div" else node] = base in saturating
    return terms


def in_inverse_time(formulas: Sequence[Node], time: Node, inverse: Node) -> tuple[Node, ...]:
    """The same formulas in `inverse`, which is 1/t > 0, with the leading powers of t cancelled.

    t/(t + 1) becomes 1/(1 + s). Interval arithmetic bounds that tightly for all late times.
    """
    # Each node is t to some degree, times a remainder.
    parts: dict[Node, tuple[float, Node]] = {time: (1, graph.ONE)}

    def part(node: Node) -> tuple[float, Node]:
        return parts.get(node, (0, node))

    def at_degree(node: Node, degree: float) -> Node:
        own, remainder = part(node)
        if node.op == "add" and (own, degree) == (1, 0):  # t − a is tighter as it stands than as t·(1 − as)
            return graph.add(at_degree(term, 0) for term in node.args)
        return remainder * inverse ** (degree - own)

    for node in graph.dependents(formulas, [time]):
        degrees, remainders = zip(*map(part, node.args), strict=True)
        if node.op == "add":
            parts[node] = max(degrees), graph.add(at_degree(arg, max(degrees)) for arg in node.args)
        elif node.op in ("mul", "neg", "abs"):
            parts[node] = sum(degrees), graph.rebuild(node, remainders)
        elif node.op == "div":
            parts[node] = degrees[0] - degrees[1], graph.rebuild(node, remainders)
        elif (exponent := _exponent(node)) is not None:
            parts[node] = degrees[0] * exponent, graph.rebuild(node, remainders)
        else:
            parts[node] = 0, graph.rebuild(node, tuple(at_degree(arg, 0) for arg in node.args))
    return tuple(at_degree(formula, 0) for formula in formulas)


def _exponent(node: Node) -> float | None:
    if node.op == "sqrt":
        return 0.5
    if node.op == "powi":
        return float(node.value)
    return node.args[1].number if node.op == "pow" else None
