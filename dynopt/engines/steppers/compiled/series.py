"""The recurrence of a flow's Taylor coefficients, as a graph.

Coefficient k of a product is a₀·bₖ + aₖ·b₀, plus the convolution Σ aⱼ·bₖ₋ⱼ over 0 < j < k. That of a function
follows in the same way from f′ = slope·u′. The convolutions need earlier coefficients alone, so the stepper
takes them all first. What is left is one formula for every order k > 0, about as long as the flow's own.

The rules are those of automatic differentiation, as in Griewank and Walther, "Evaluating Derivatives".
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from dynopt.formula import graph
from dynopt.formula.graph import ONE, ZERO, Node
from dynopt.formula.lowering import lower
from dynopt.formula.rewrite.factors import gather_factors
from dynopt.formula.table import OPERATIONS

_ALGEBRAIC = ("add", "sub", "neg", "guard", "zero", "mul", "div", "sqrt")
_WAVES = ("sin", "cos")
_WIDTH_OF_A_FUNCTION = 4.0  # the range of its argument in which a function such as tanh does its turning

ORDER, INVERSE_ORDER = graph.symbols(("order k", "inverse of k"))


@dataclass(frozen=True)
class Series:
    """Formulas for the coefficients of order k, in ORDER, INVERSE_ORDER and the symbols below.

    Attributes:
        states: a symbol for the coefficient of each state.
        values: symbols for what is fixed during a step, and the formula of each in the flow's variables.
        convolutions: a symbol for each, and the places of its two series among `(*states, *kept)`.
        kept: the other coefficients that later orders need.
        swing: how fast the arguments of functions change: see `_Recurrence.swing`.
        rates: the coefficient of each rate.
    """

    states: tuple[Node, ...]
    values: dict[Node, Node]
    convolutions: dict[Node, tuple[int, int]]
    kept: tuple[Node, ...]
    swing: Node
    rates: tuple[Node, ...]

    @property
    def rows(self) -> int:
        """Those that the stepper keeps for each order: the states, `kept`, and the swing."""
        return len(self.states) + len(self.kept) + 1


def series_of(variables: Sequence[Node], rates: Sequence[Node]) -> Series | None:
    """None for a flow with kinks, which a series at one point cannot see."""
    rates = lower(rates)
    slopes: dict[Node, tuple[Node, ...]] = {}
    roots = list(rates)
    while True:
        moving = graph.dependents(roots, variables)
        if any(OPERATIONS[node.op].kink and node.op not in ("sqrt", "pow") for node in moving):
            return None
        calls = [node for node in moving if node.op not in _ALGEBRAIC and node not in slopes]
        if not calls:
            return _Recurrence(variables, moving, slopes).series(rates)
        slopes |= {node: _slopes(node, {*variables, *moving}) for node in calls}
        roots += [slope for node in calls for slope in slopes[node]]


def _slopes(node: Node, moving: set[Node]) -> tuple[Node, ...]:
    rule = OPERATIONS[node.op].slopes
    assert rule is not None
    slopes = rule(node, *node.args)
    if node.op == "pow":  # its usual slope is another power, and so on without end
        slopes = node.args[1] * (node / node.args[0]), slopes[1]
    return lower([slope if arg in moving else ZERO for arg, slope in zip(node.args, slopes, strict=True)])


class _Recurrence:
    """In its formulas a node of the flow stands for its own value at the start of the step."""

    def __init__(
        self, variables: Sequence[Node], nodes: list[Node], slopes: dict[Node, tuple[Node, ...]]
    ) -> None:
        self.nodes, self.slopes, self.moving = nodes, slopes, {*variables, *nodes}
        self.states = graph.symbols(f"coefficient {i}" for i in range(len(variables)))
        self.coefficients = dict(zip(variables, self.states, strict=True))
        self.convolutions: dict[tuple[Node, Node, bool], Node] = {}
        for node in nodes:
            self.coefficients[node] = self._coefficient(node)

    def series(self, rates: Sequence[Node]) -> Series:
        places = {state: place for place, state in enumerate(self.states)}
        pairs = {}
        for (first, second, weighted), symbol in self.convolutions.items():
            a, b = ORDER * self.of(first) if weighted else self.of(first), self.of(second)
            pairs[symbol] = places.setdefault(a, len(places)), places.setdefault(b, len(places))
        kept = tuple(places)[len(self.states) :]
        inputs = (*self.states, *pairs, ORDER, INVERSE_ORDER)
        outputs, values = gather_factors((*kept, self.swing(), *map(self.of, rates)), inputs, name="value")
        outputs = lower(outputs)
        count = len(kept)
        return Series(self.states, values, pairs, outputs[:count], outputs[count], outputs[count + 1 :])

    def swing(self) -> Node:
        """The coefficients of arguments, bases and divisors, relative to their present sizes.

        Far from a narrow well every term of the series is tiny, and a step would leap over the well. But one
        of these would have to change by much of its own size for that, or to pass the edge of a root.
        """
        sizes = {}
        for node in self.nodes:
            if node.op in ("div", "pow", "sqrt"):
                base = node.args[1] if node.op == "div" else node.args[0]
                sizes[base] = base / 2  # its zero bounds the series, which is worthless that far out
            elif node in self.slopes and node.op not in _WAVES:
                sizes.setdefault(node.args[0], graph.call("abs", node.args[0]) + _WIDTH_OF_A_FUNCTION)
        moving = [node for node in sizes if node in self.moving]
        swings = [graph.call("abs", self.of(node) / sizes[node]) for node in moving]
        return graph.balanced(partial(graph.call, "max"), swings) if swings else ZERO

    def of(self, node: Node) -> Node:
        return self.coefficients[node] if node in self.moving else ZERO

    def _coefficient(self, node: Node) -> Node:
        a, b = node.args[0], node.args[-1]
        match node.op:
            case "add":
                return self.of(a) + self.of(b)
            case "sub":
                return self.of(a) - self.of(b)
            case "neg":
                return -self.of(a)
            case "guard":  # the value alone says where it is defined
                return self.of(b)
            case "zero":
                return ZERO
            case "mul" if a is b:
                return self._convolution(a, a) + 2 * a * self.of(a)
            case "mul":
                return self._convolution(a, b) + a * self.of(b) + b * self.of(a)
            case "div":
                return (self.of(a) - self._convolution(node, b) - node * self.of(b)) / b
            case "sqrt":
                return (self.of(a) - self._convolution(node, node)) / (2 * node)
        return graph.add(
            INVERSE_ORDER * self._convolution(arg, slope, weighted=True) + slope * self.of(arg)
            for arg, slope in zip(node.args, self.slopes[node], strict=True)
        )

    def _convolution(self, first: Node, second: Node, *, weighted: bool = False) -> Node:
        """Σ aⱼ·bₖ₋ⱼ over 0 < j < k. If it is `weighted`, each term is times j."""
        if first not in self.moving or second not in self.moving:
            return ZERO
        (factor, first), (other, second) = self._split(first), self._split(second)
        if not weighted and (second, first, False) in self.convolutions:
            first, second = second, first
        fresh = graph.symbol(f"convolution {len(self.convolutions)}")
        return factor * other * self.convolutions.setdefault((first, second, weighted), fresh)

    def _split(self, node: Node) -> tuple[Node, Node]:
        """A fixed factor and the rest, so that multiples of one series share its convolutions."""
        moving = [arg for arg in node.args if arg in self.moving]
        if node.op not in ("neg", "mul") or len(moving) != 1:
            return ONE, node
        factor, rest = self._split(moving[0])
        return graph.rebuild(node, tuple(factor if arg in moving else arg for arg in node.args)), rest
