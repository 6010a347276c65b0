"""Make one graph from another: the same operations on other arguments."""

from collections.abc import Callable, Mapping, Sequence

from dynopt.formula.graph.nodes import Node, add, broadcast, div, folded, make, mul, neg, power, select
from dynopt.formula.graph.walking import walk
from dynopt.formula.shapes import common_shape
from dynopt.formula.table import ARRAY_OPERATIONS, with_order

_CONSTRUCTORS: dict[str, Callable[..., Node]] = {
    "neg": neg,
    "mul": mul,
    "div": div,
    "pow": power,
    "select": select,
}


def rebuild(node: Node, args: tuple[Node, ...]) -> Node:
    """The same operation on other arguments."""
    if args == node.args:
        return node
    if node.holds_arrays:
        return _rebuild_array(node, args, _rebuild_elementwise)
    return _rebuild_elementwise(node, args)


def _rebuild_array(node: Node, args: tuple[Node, ...], elementwise: Callable[..., Node]) -> Node:
    operation = ARRAY_OPERATIONS.get(node.op)
    if operation is None:
        return broadcast(elementwise(node, args), common_shape(arg.shape for arg in args))
    return operation.build(*with_order(args, node.value)) if operation.build else node


def _rebuild_elementwise(node: Node, args: tuple[Node, ...]) -> Node:
    if node.op == "add":
        return add(args)
    constructor = _CONSTRUCTORS.get(node.op)
    return constructor(*args) if constructor else folded(node.op, args, node.value)


def with_arguments(node: Node, args: tuple[Node, ...]) -> Node:
    """As `rebuild`, but not simplified."""
    return node if args == node.args else make(node.op, args, node.value)


def _rebuild_on_domain(node: Node, args: tuple[Node, ...]) -> Node:
    if node.holds_arrays and node.op in ("mul", "pow"):
        return _rebuild_array(node, args, _product_on_domain)
    return _product_on_domain(node, args)


def _product_on_domain(node: Node, args: tuple[Node, ...]) -> Node:
    if node.op == "mul":
        return mul(*args, keep_domain=True)
    if node.op == "pow":
        return power(*args, keep_domain=True)
    return rebuild(node, args)


def rewrite(roots: Sequence[Node], rule: Callable[[Node, tuple[Node, ...]], Node]) -> tuple[Node, ...]:
    """Replace each node, from the leaves up, by `rule(node, its rewritten arguments)`.

    The rule does not see the symbols in a stack of symbols. To replace those, `substitute`.
    """
    new: dict[Node, Node] = {}
    for node in walk(roots, into_variables=False):
        new[node] = rule(node, node.args if node.is_variable else tuple(map(new.__getitem__, node.args)))
    return tuple(new[root] for root in roots)


def substitute(
    roots: Sequence[Node], replacements: Mapping[Node, Node], *, keep_domain: bool = False
) -> tuple[Node, ...]:
    """With `keep_domain`, c·√x at c = 0 stays undefined where √x is."""
    build = _rebuild_on_domain if keep_domain else rebuild

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if node.is_variable:
            args = tuple(map(replacements.get, args, args))
        return replacements.get(node) or build(node, args)

    return rewrite(roots, rule)
