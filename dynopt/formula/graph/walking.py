"""Visit the nodes of a graph, each once and with no recursion."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TYPE_CHECKING

from dynopt.core.deadline import check_deadline

if TYPE_CHECKING:
    from dynopt.formula.graph.nodes import Node


def walk(roots: Iterable[Node], *, into_variables: bool = True) -> list[Node]:
    """Every node under `roots` once, arguments before their users.

    Without `into_variables`, a stack of symbols counts as a leaf. It may have a million.
    """
    check_deadline()
    order: list[Node] = []
    seen: set[Node] = set()
    stack: list[Node | None] = [*roots]
    stack.reverse()
    waiting: list[Node] = []
    while stack:
        node = stack.pop()
        if node is None:
            order.append(waiting.pop())
        elif node not in seen:
            seen.add(node)
            if seen.issuperset(node.args) or (not into_variables and node.is_variable):
                order.append(node)
            else:
                waiting.append(node)
                stack.append(None)
                stack += node.args[::-1]
    return order


def dependents(roots: Iterable[Node], variables: Iterable[Node]) -> list[Node]:
    """The operations under `roots` that depend on any of `variables`, arguments before their users."""
    moving, order = set(variables), []
    for node in walk(roots, into_variables=False):
        if not moving.isdisjoint(node.args):
            moving.add(node)
            order.append(node)
    return order


def free_names(roots: Iterable[Node]) -> set[str]:
    return {node.value for node in walk(roots) if node.op == "symbol"}


def holds_arrays(formulas: Iterable[Node]) -> bool:
    return any(formula.holds_arrays for formula in formulas)
