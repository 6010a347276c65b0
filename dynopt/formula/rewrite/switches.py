"""Where a formula stops being smooth: the edges of its domain, its kinks and its jumps."""

from collections.abc import Sequence

from dynopt.formula import derivatives, graph
from dynopt.formula.graph import MINUS_ONE, ONE, Node, call, guard, select

_SMALLEST_WIDTH = 1e-150


def with_domain(formula: Node) -> Node:
    """The same values, with derivatives that are undefined where the formula is: 1/x outlives log(x)."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        node = graph.rebuild(node, args)
        if node.op not in ("log", "atanh", "acosh") or node.number is not None:
            return node
        return guard(1 - args[0] ** 2 if node.op == "atanh" else args[0], node)

    return graph.rewrite([formula], rule)[0]


def kinks(formulas: Sequence[Node], variables: Sequence[Node]) -> tuple[Node, ...]:
    """Functions of `variables` away from whose zeros the formulas are smooth."""
    found = []
    for node in graph.dependents(formulas, variables):
        if node.op in ("abs", "sign", "select", "sqrt", "pow"):
            found.append(node.args[0])
        elif node.op in ("min", "max"):
            found.append(node.args[0] - node.args[1])
        elif node.op == "floor":
            found.append(node.args[0] - call("floor", node.args[0] + 0.5))
    return tuple(dict.fromkeys(found))


def jumps(formulas: Sequence[Node], variables: Sequence[Node]) -> tuple[Node, ...]:
    """Functions of `variables` at whose zeros the formulas may jump, as the slope of |x| does at 0."""
    moving = graph.dependents(formulas, variables)
    divisors = {arg for node in moving if node.op == "div" for arg in graph.walk(node.args[1:])}
    switches = [node.args[0] for node in moving if node.op in ("sign", "select") or _is_norm(node, divisors)]
    depends = {*variables, *moving}
    return tuple(switch for switch in dict.fromkeys(switches) if switch in depends)


def smoothed(formulas: Sequence[Node], variables: Sequence[Node], blur: Sequence[Node]) -> tuple[Node, ...]:
    """Each jump becomes a ramp, as wide as a change of `blur` in the variables.

    A flow that would chatter across a jump then slides along it, as its Filippov solution does.
    """
    switches = jumps(formulas, variables)
    slopes = derivatives.jacobian(switches, tuple(variables))
    spreads: dict[Node, list[Node]] = {switch: [graph.const(_SMALLEST_WIDTH)] for switch in switches}
    reaches: dict[Node, list[Node]] = {switch: [] for switch in switches}
    for row, column, slope in zip(slopes.rows, slopes.columns, slopes.entries, strict=True):
        spreads[switches[row]].append(call("abs", slope) * blur[column])
        reaches[switches[row]].append(blur[column] ** 2)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if not args or node.args[0] not in spreads:
            return graph.rebuild(node, args)
        if _is_norm(node, {node}):
            return call("sqrt", args[0] + graph.add(reaches[node.args[0]]))
        if node.op not in ("sign", "select", "abs"):
            return graph.rebuild(node, args)
        switch, width = args[0], graph.add(spreads[node.args[0]])
        if node.op == "abs":  # or the slope of a cusp such as √|x| would stay infinite inside the ramp
            return call("max", call("abs", switch), width)
        above, below = args[1:] if node.op == "select" else (ONE, MINUS_ONE)
        ramp = (above + below) / 2 + (above - below) / 2 * (switch / width)
        return select(switch - width, above, select(switch + width, ramp, below))

    return graph.rewrite(formulas, rule)


def _is_norm(node: Node, divisors: set[Node]) -> bool:
    """Whether the node is the root of a sum of squares, and divides: the slope of a cone jumps at its tip."""
    if node.op != "sqrt" or node not in divisors:
        return False
    stack = [node.args[0]]
    while stack:
        term = stack.pop()
        if term.op == "add":
            stack += term.args
        elif term.op == "mul" and (term.args[0].number or 0) > 0:
            stack.append(term.args[1])
        elif term.op != "powi" or term.value % 2:
            return False
    return True
