"""Gather the factors that do not move into one for each product, so that a step does less arithmetic.

2·(c·(3·sin x))/m becomes k·sin x, with k = 6c/m computed once for a run. That changes the last digits, so
it serves flows, whose error the tolerances set, and neither maps nor proofs.
"""

from collections import Counter
from collections.abc import Sequence
from itertools import chain

from dynopt.formula import graph
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import MINUS_ONE, ONE, Node

# A sum of products (factor, moving part). A term that does not move has ONE as its moving part.
Terms = tuple[tuple[Node, Node], ...]
_LONGEST_OPENED = 8  # terms of a sum that a factor is multiplied into, each of which then needs its own
_SAFE_FACTOR = 1e100  # three factors of this size neither overflow nor underflow


@collector_paused()
def gather_factors(
    outputs: Sequence[Node], variables: Sequence[Node], name: str = "factor"
) -> tuple[tuple[Node, ...], dict[Node, Node]]:
    """The outputs in `variables` and new symbols alone, and each new symbol's formula in the parameters."""
    gathering = _Gathering(outputs, variables, name)
    return tuple(map(gathering.whole, outputs)), {symbol: part for part, symbol in gathering.names.items()}


class _Gathering:
    def __init__(self, outputs: Sequence[Node], variables: Sequence[Node], name: str) -> None:
        self.name = name
        self.names: dict[Node, Node] = {}
        self.terms: dict[Node, Terms] = {variable: ((ONE, variable),) for variable in variables}
        self.wholes: dict[Node, Node] = {}
        moving = graph.dependents(outputs, variables)
        uses = Counter(chain(outputs, *(node.args for node in moving)))
        for node in moving:
            terms = self._terms_of(node)
            self.terms[node] = ((ONE, self._sum(terms)),) if uses[node] > 1 and len(terms) > 1 else terms

    def whole(self, node: Node) -> Node:
        if node not in self.wholes:
            self.wholes[node] = self._sum(self._terms(node))
        return self.wholes[node]

    def _terms(self, node: Node) -> Terms:
        return self.terms.get(node) or ((node, ONE),)

    def _terms_of(self, node: Node) -> Terms:
        op, args = node.op, node.args
        if op == "add":
            return tuple([term for arg in args for term in self._opened(arg)])
        if op == "neg":
            return self._scaled(args[0], MINUS_ONE)
        if op in ("mul", "div") and args[1] not in self.terms:
            return self._scaled(args[0], args[1] if op == "mul" else ONE / args[1])
        if op == "mul" and args[0] not in self.terms:
            return self._scaled(args[1], args[0])
        if op in ("mul", "div"):
            (a, x), (b, y) = map(self._product, args)
            if _is_safe(factor := graph.rebuild(node, (a, b))):
                return ((factor, graph.rebuild(node, (x, y))),)
        return ((ONE, graph.rebuild(node, tuple(map(self.whole, args)))),)

    def _product(self, node: Node) -> tuple[Node, Node]:
        terms = self._terms(node)
        return terms[0] if len(terms) == 1 else (ONE, self.whole(node))

    def _opened(self, node: Node) -> Terms:
        """A sum loses its brackets only if every term is rounded anyway: x − a must stay exact near a."""
        terms = self._terms(node)
        rounded = all(part is not ONE and abs(factor.number or 0) != 1 for factor, part in terms)
        return terms if rounded and len(terms) <= _LONGEST_OPENED else (self._product(node),)

    def _scaled(self, node: Node, by: Node) -> Terms:
        scaled = tuple([(by * factor, part) for factor, part in self._opened(node)])
        return scaled if all(_is_safe(factor) for factor, _ in scaled) else ((by, self.whole(node)),)

    def _sum(self, terms: Terms) -> Node:
        return graph.add([self._named(factor) * part for factor, part in terms])

    def _named(self, factor: Node) -> Node:
        if factor.number is not None:
            return graph.const(factor.number) if _is_safe(factor) else factor
        return self.names.setdefault(factor, graph.symbol(f"{self.name} {len(self.names)}"))


def _is_safe(factor: Node) -> bool:
    """Whether a product of factors is far from overflow and underflow, as far as is known."""
    return factor.number is None or 1 / _SAFE_FACTOR < abs(factor.number) < _SAFE_FACTOR
