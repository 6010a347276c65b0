"""The expression graph that every formula becomes.

Equal expressions are the same object, so subexpressions are shared and any cache can key on a node.
The constructors simplify only where that is exact: `2*3` folds and `1/3` does not, so that interval
code sees every rounding.

The leaves are const, pi and symbol. Every other operation is a record of `table.OPERATIONS`. A node may be a
whole array: see `formula.arrays`.
"""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from dynopt.core.deadline import check_deadline
from dynopt.formula.shapes import Shape, common_shape
from dynopt.formula.table import ARRAY_OPERATIONS, OPERATIONS, with_order


class Node:
    """One operation and its arguments. `number` is its rounded value when it holds no symbol."""

    __slots__ = ("__weakref__", "args", "number", "op", "value")
    op: str
    args: tuple[Node, ...]
    value: Any
    number: float | None
    shape: Shape = ()
    holds_arrays = False
    is_variable = False  # whether it is a stack of symbols

    def __add__(self, other: Node | float) -> Node:
        return add((self, as_node(other)))

    def __radd__(self, other: float) -> Node:
        return add((const(other), self))

    def __sub__(self, other: Node | float) -> Node:
        return add((self, neg(as_node(other))))

    def __rsub__(self, other: float) -> Node:
        return add((const(other), neg(self)))

    def __mul__(self, other: Node | float) -> Node:
        return mul(self, as_node(other))

    def __rmul__(self, other: float) -> Node:
        return mul(const(other), self)

    def __truediv__(self, other: Node | float) -> Node:
        return div(self, as_node(other))

    def __rtruediv__(self, other: float) -> Node:
        return div(const(other), self)

    def __pow__(self, other: Node | float) -> Node:
        return power(self, as_node(other))

    def __neg__(self) -> Node:
        return neg(self)

    def __repr__(self) -> str:
        return f"Node({self.op}, {len(self.args)} arguments)" if self.args else f"Node({self.value})"

    def __reduce__(self) -> tuple[Any, ...]:
        # A flat list, because pickle would recurse once for each level of the graph.
        place = {node: index for index, node in enumerate(walk([self]))}
        return _unflatten, ([(node.op, [place[arg] for arg in node.args], node.value) for node in place],)


class _ArrayNode(Node):
    """An array, or a number that is computed from one. Its `number` is None."""

    __slots__ = ("is_variable", "shape")
    holds_arrays = True


class _Entry(weakref.ref[Node]):
    __slots__ = ("key",)
    key: tuple[Any, ...]


# A WeakValueDictionary would do, but its Python methods slow the building of a large graph.
_nodes: dict[tuple[Any, ...], _Entry] = {}
_registering = threading.RLock()


def _forget(entry: _Entry, nodes: dict[Any, _Entry] = _nodes, lock: Any = _registering) -> None:
    with lock:  # these are defaults, since a node may outlive the module's names
        if nodes.get(entry.key) is entry:
            del nodes[entry.key]


def make(op: str, args: tuple[Node, ...] = (), value: Any = None, number: float | None = None) -> Node:
    """The one node with this operation, not simplified. `number` is worked out, unless it is given."""
    key = (op, args, value)
    with _registering:  # two threads must not each keep a node of their own
        entry = _nodes.get(key)
        node = None if entry is None else entry()
        if node is None:
            check_deadline()
            is_array = op in ARRAY_OPERATIONS
            for arg in args:
                if arg.holds_arrays:
                    is_array = True
            if is_array:
                node = _ArrayNode()
                node.shape = _shape(op, args, value)
                node.is_variable = op == "stack" and {arg.op for arg in args} == {"symbol"}
            else:
                node = Node()
                if number is None and (not args or args[0].number is not None):
                    number = _rounded_value(op, args, value)
            node.op, node.args, node.value = key
            node.number = number
            entry = _Entry(node, _forget)
            entry.key = key
            _nodes[key] = entry
    return node


def _shape(op: str, args: tuple[Node, ...], value: Any) -> Shape:
    shapes = [arg.shape for arg in args]
    return ARRAY_OPERATIONS[op].shape(value, *shapes) if op in ARRAY_OPERATIONS else common_shape(shapes)


def holds_arrays(formulas: Iterable[Node]) -> bool:
    return any(formula.holds_arrays for formula in formulas)


def _rounded_value(op: str, args: tuple[Node, ...], value: Any) -> float | None:
    if not args:
        return None if op == "symbol" else value
    numbers = []
    for arg in args:
        if arg.number is None:
            return None
        numbers.append(arg.number)
    operation = OPERATIONS[op]
    if op != "select" and any(map(math.isnan, numbers)):
        return math.nan
    if operation.value is None:
        return operation.lowering(*with_order(args, value)).number if operation.lowering else None
    try:
        return (
            operation.value(*numbers) if value is None or op == "select" else operation.value(*numbers, value)
        )
    except OverflowError:
        return math.inf
    except (ValueError, ZeroDivisionError):
        return math.nan


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Node:
    nodes: list[Node] = []
    for op, places, value in rows:
        nodes.append(
            NAN if op == "const" and value != value else make(op, tuple(nodes[i] for i in places), value)
        )
    return nodes[-1]


def const(value: float) -> Node:
    return make("const", (), float(value) + 0.0)  # adding 0.0 turns -0.0 into 0.0


def symbol(name: str) -> Node:
    return make("symbol", (), name)


def symbols(names: Iterable[str]) -> tuple[Node, ...]:
    return tuple([make("symbol", (), name) for name in names])


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else const(value)


ZERO, ONE, MINUS_ONE, NAN = const(0), const(1), const(-1), const(math.nan)
PI = make("pi", (), math.pi)
E = make("exp", (ONE,), number=math.e)  # the table is still empty here


def _folded(op: str, args: tuple[Node, ...], value: Any = None) -> Node:
    """The node, or the constant that equals it exactly."""
    node = make(op, args, value)
    result = node.number
    if result is None or not math.isfinite(result) or any(arg.op != "const" for arg in args):
        return node
    is_exact = OPERATIONS[op].is_exact
    if is_exact and is_exact(result, *with_order([arg.value for arg in args], value)):
        return const(result)
    return node


def add(terms: Iterable[Node]) -> Node:
    kept = tuple([term for term in terms if term is not ZERO])
    if len(kept) <= 1:
        return kept[0] if kept else ZERO
    return _folded("add", kept)


def neg(node: Node) -> Node:
    if node.op == "const":
        return node if node is NAN else const(-node.value)
    return node.args[0] if node.op == "neg" else make("neg", (node,))


def mul(left: Node, right: Node, *, keep_domain: bool = False) -> Node:
    """With `keep_domain`, 0·√x stays undefined where √x is, as a user's formula must."""
    if left is ZERO or right is ZERO:
        return zero_on_domain(right if left is ZERO else left) if keep_domain else ZERO
    if left is ONE or right is ONE:
        return right if left is ONE else left
    if left is MINUS_ONE or right is MINUS_ONE:
        return neg(right if left is MINUS_ONE else left)
    if left is right:
        return power(left, const(2))
    return _folded("mul", (left, right))


def div(numerator: Node, denominator: Node) -> Node:
    return numerator if denominator is ONE else _folded("div", (numerator, denominator))


def power(base: Node, exponent: Node, *, keep_domain: bool = False) -> Node:
    if exponent.op == "const":
        if exponent is ZERO:
            return ONE + zero_on_domain(base) if keep_domain else ONE
        if exponent.value.is_integer():
            return base if exponent is ONE else _folded("powi", (base,), int(exponent.value))
        if exponent.value == 0.5:
            return call("sqrt", base)
    if base is E:
        return call("exp", exponent)
    return make("pow", (base, exponent))


def call(op: str, *args: Node) -> Node:
    """An operation of the table that has no constructor of its own, and no order."""
    return _folded(op, args)


def zero_on_domain(node: Node) -> Node:
    """0 where `node` is defined, and undefined elsewhere."""
    return make("zero", (node,)) if any(map(_may_be_undefined, walk([node], into_variables=False))) else ZERO


def _may_be_undefined(node: Node) -> bool:
    """Whether this operation itself can fail, for some value of the symbols."""
    if node.number is not None or not node.args:
        return node is NAN
    if node.op == "powi":
        return bool(node.value < 0)
    if node.op == "div":
        return not node.args[1].number
    return not OPERATIONS[node.op].is_total


def select(switch: Node, above: Node, otherwise: Node) -> Node:
    """`above` where switch > 0 and `otherwise` where switch <= 0. The branch not taken may be undefined."""
    if switch.op == "const" and switch is not NAN:
        return above if switch.value > 0 else otherwise
    return above if above is otherwise else make("select", (switch, above, otherwise))


def guard(margin: Node, inside: Node) -> Node:
    """`inside` where margin > 0, and undefined elsewhere."""
    return make("guard", (margin, inside))


def broadcast(node: Node, shape: Shape) -> Node:
    """The node, repeated to fill a shape. The constructors may lose one, since 0·x is the number 0."""
    if node.shape == shape:
        return node
    return make("broadcast", node.args if node.op == "broadcast" else (node,), shape)


def unspecified(name: str, args: tuple[Node, ...], orders: tuple[int, ...] | None = None) -> Node:
    """A function that has no formula, differentiated `orders` times in each argument."""
    return make("unspecified", args, (name, orders or (0,) * len(args)))


def balanced(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine pairwise, so that a long chain has logarithmic depth."""
    while len(nodes) > 1:
        pairs = [combine(nodes[i], nodes[i + 1]) for i in range(0, len(nodes) - 1, 2)]
        nodes = [*pairs, *nodes[2 * len(pairs) :]]
    return nodes[0]


def product(factors: Sequence[Node]) -> Node:
    return balanced(mul, factors) if factors else ONE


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
    return constructor(*args) if constructor else _folded(node.op, args, node.value)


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
