"""Where a formula stops being smooth: the edges of its domain, its kinks and its jumps."""

import math
from collections.abc import Sequence

import numpy as np

from dynopt.formula import derivatives, graph
from dynopt.formula.arrays import calculus, nodes
from dynopt.formula.graph import MINUS_ONE, ONE, Node, call, guard, select
from dynopt.formula.table import OPERATIONS

_SMALLEST_WIDTH = 1e-150  # of a ramp, so that it can be divided by and squared
_PAST_THE_EDGE = 1.0001  # in widths. A run may come to rest on the very edge of a ramp.


def with_domain(formula: Node) -> Node:
    """The same values, with derivatives that are undefined where the formula is: 1/x outlives log(x)."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        node = graph.rebuild(node, args)
        margin = OPERATIONS[node.op].slope_margin if node.args and node.number is None else None
        return guard(margin(*node.args), node) if margin else node

    return graph.rewrite([formula], rule)[0]


def kinks(formulas: Sequence[Node], variables: Sequence[Node]) -> tuple[Node, ...]:
    """Functions of `variables` away from whose zeros the formulas are smooth."""
    found = []
    for node in graph.dependents(formulas, variables):
        if kink := OPERATIONS[node.op].kink:
            found.append(kink(*node.args))
    return tuple(dict.fromkeys(found))


def levels(formulas: Sequence[Node], variables: Sequence[Node]) -> dict[Node, bool]:
    """The functions of `variables` whose signs pick the branches of the formulas, the inner ones first.

    True marks the argument of a floor, which switches at every whole number. A function that is itself
    constant between jumps is left out.
    """
    found: dict[Node, bool] = {}
    for node in graph.dependents(formulas, variables):
        operation = OPERATIONS[node.op]
        if node.op == "floor":
            # Adding 0 gives it a key of its own, since the same function may switch a sign as well.
            found[graph.make("add", (node.args[0], graph.ZERO))] = True
        elif operation.kink and operation.is_total:  # a root's kink is an edge, which nothing crosses
            level = operation.kink(*node.args)
            if level.op != "abs":
                found.setdefault(level.args[0] if level.op == "neg" else level, False)
    found = {entry: whole for level, whole in found.items() for entry in nodes.entries(level)}
    moving = set(derivatives.jacobian(tuple(found), tuple(variables)).rows.tolist())
    return {level: whole for row, (level, whole) in enumerate(found.items()) if row in moving}


def jumps(formulas: Sequence[Node], variables: Sequence[Node]) -> tuple[Node, ...]:
    """Functions of `variables` at whose zeros the formulas may jump, as the slope of |x| does at 0."""
    moving = graph.dependents(formulas, variables)
    divisors = {arg for node in moving if node.op == "div" for arg in graph.walk(node.args[1:])}
    switches = [node.args[0] for node in moving if _is_norm(node, divisors)] + _sided_switches(moving)
    depends = {*variables, *moving}
    return tuple(switch for switch in dict.fromkeys(switches) if switch in depends)


def _sided_switches(operations: Sequence[Node]) -> list[Node]:
    """The functions whose sign these operations read. u/|u| is the sign of u too."""
    found = []
    for node in operations:
        if node.op in ("sign", "select"):
            found.append(node.args[0])
        elif node.op == "div" and node.args[1].op == "abs":
            factors = [node.args[0]]
            for factor in factors:
                factors += factor.args if factor.op in ("mul", "neg") else ()
            found += [inner for inner in node.args[1].args if inner in factors]
    return found


def smoothed(formulas: Sequence[Node], variables: Sequence[Node], blur: Sequence[Node]) -> tuple[Node, ...]:
    """The rates of the variables with a ramp for each jump, as wide as a change of `blur` in the variables.

    A flow that would chatter across a jump then slides along it, as its Filippov solution does.
    """
    switches = jumps(formulas, variables)
    widths = _widths(switches, variables, blur)
    reaches = {switch: [widths[switch]] if switch.holds_arrays else [] for switch in switches}
    switches = tuple(switch for switch in switches if not switch.holds_arrays)
    slopes = derivatives.jacobian(switches, tuple(variables))
    for row, column, _ in slopes.cells():
        reaches[switches[row]].append(blur[column] ** 2)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if not args or node.args[0] not in widths:
            return graph.rebuild(node, args)
        if _is_norm(node, {node}):
            return call("sqrt", args[0] + graph.add(reaches[node.args[0]]))
        if node.op not in ("sign", "select", "abs"):
            return graph.rebuild(node, args)
        switch, width = args[0], widths[node.args[0]]
        if node.op == "abs":  # or the slope of a cusp such as √|x| would stay infinite inside the ramp
            return call("max", call("abs", switch), width)
        above, below = args[1:] if node.op == "select" else (ONE, MINUS_ONE)
        ramp = (above + below) / 2 + (above - below) / 2 * (switch / width)
        return select(switch - width, above, select(switch + width, ramp, below))

    # Inside a ramp, a velocity that dry friction holds is near zero but not zero, and a position would creep.
    # So the rates that do not jump there see that velocity moved on to the jump itself.
    rates = list(graph.rewrite(formulas, rule))
    own_switches = [set(jumps([formula], variables)) for formula in formulas] if slopes.entries else []
    moving = {*variables, *graph.dependents(slopes.entries, variables)}
    for row, column, slope in slopes.cells():
        switch, variable = switches[row], variables[column]
        if switch in own_switches[column] and slope not in moving:
            held = variable - _inside_ramp(switch, widths[switch]) / slope
            smooth = [place for place, own in enumerate(own_switches) if not own]
            seen = graph.substitute([rates[place] for place in smooth], {variable: held})
            for place, rate in zip(smooth, seen, strict=True):
                rates[place] = rate
    return tuple(rates)


def ramp_sides(formulas: Sequence[Node], variables: Sequence[Node], blur: Sequence[Node]) -> Node:
    """A number that changes when the variables enter or leave a ramp of `smoothed`, and is else constant.

    It changes at the kinks and jumps inside a switch too, since |x − a| < b has the same side at both ends.
    """
    sided = set(_sided_switches(graph.dependents(formulas, variables)))
    switches = [switch for switch in jumps(formulas, variables) if switch in sided]
    inner = levels([switch for switch in switches if not switch.holds_arrays], variables)
    switches += [level for level, whole in inner.items() if not whole and level not in sided]
    widths = _widths(tuple(switches), variables, blur)
    terms = [call("floor", level) for level, whole in inner.items() if whole]
    for place, (switch, width) in enumerate(widths.items()):
        edge = _PAST_THE_EDGE * width
        side = select(switch - edge, ONE, select(switch + edge, graph.ZERO, MINUS_ONE))
        if side.shape:
            weights = np.linspace(1, 2, nodes.size_of(side)).reshape(side.shape)
            side = nodes.reduce("total", side * nodes.data(weights))
        terms.append(side / math.sqrt(place + 1))  # unlike weights, so that two changes do not cancel
    return graph.add(terms)


def _widths(switches: tuple[Node, ...], variables: Sequence[Node], blur: Sequence[Node]) -> dict[Node, Node]:
    terms = {switch: [graph.const(_SMALLEST_WIDTH)] for switch in switches}
    if arrays := [switch for switch in switches if switch.holds_arrays]:
        # The changes along two directions stand for |slope| · blur. Only one of them could cancel.
        for shares in (np.ones(len(blur)), np.random.default_rng(0).uniform(-1, 1, len(blur))):
            changes = calculus.tangents(arrays, variables, nodes.stack(blur) * nodes.data(shares))
            for switch, change in zip(arrays, changes, strict=True):
                terms[switch].append(call("abs", change))
    switches = tuple(switch for switch in switches if not switch.holds_arrays)
    slopes = derivatives.jacobian(switches, tuple(variables))
    for row, column, slope in slopes.cells():
        terms[switches[row]].append(call("abs", slope) * blur[column])
    return {switch: graph.add(parts) for switch, parts in terms.items()}


def _inside_ramp(switch: Node, width: Node) -> Node:
    """The switch inside its ramp. It fades to zero over one more width."""
    room = call("max", 2 * width - call("abs", switch), graph.ZERO)
    return call("max", call("min", switch, room), -room)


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
        elif not nodes.is_sum_of_squares(term) and (term.op != "powi" or term.value % 2):
            return False
    return True
