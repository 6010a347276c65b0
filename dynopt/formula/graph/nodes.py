"""The nodes of the graph, and the constructors that make each of them once."""

from __future__ import annotations

import math
import threading
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from dynopt.core.deadline import check_deadline
from dynopt.formula.graph.walking import walk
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
    entry = _nodes.get(key)
    node = None if entry is None else entry()
    if node is not None:
        return node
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
    return _registered(node, key)


def _registered(node: Node, key: tuple[Any, ...]) -> Node:
    """The node, or its equal if there is one. Two threads must not each keep a node of their own."""
    entry = _Entry(node, _forget)
    entry.key = key
    if _nodes.setdefault(key, entry) is entry:  # one step, which needs no lock
        return node
    with _registering:
        earlier = _nodes.setdefault(key, entry)()
        if earlier is None:  # it has died, and is about to be forgotten
            _nodes[key] = entry
    return earlier or node


def numbered_entries(array: Node, count: int) -> tuple[Node, ...]:
    """`make("entry", (array,), k)` for each k below `count`, at half the cost."""
    check_deadline()
    args, found = (array,), []
    for index in range(count):
        node = _ArrayNode()
        node.op, node.args, node.value = key = ("entry", args, index)
        node.number, node.shape, node.is_variable = None, (), False
        found.append(_registered(node, key))
    return tuple(found)


def _shape(op: str, args: tuple[Node, ...], value: Any) -> Shape:
    shapes = [arg.shape for arg in args]
    return ARRAY_OPERATIONS[op].shape(value, *shapes) if op in ARRAY_OPERATIONS else common_shape(shapes)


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
        if value is None or op == "select":  # the value of a select is a mark, and no order
            return operation.value(*numbers)
        return operation.value(*numbers, value)
    except OverflowError:
        return math.inf
    except (ValueError, ZeroDivisionError):
        return math.nan


def _unflatten(rows: list[tuple[str, list[int], Any]]) -> Node:
    nodes: list[Node] = []
    for op, places, value in rows:
        is_nan = op == "const" and math.isnan(value)  # which equals nothing, so `make` would not find it
        nodes.append(NAN if is_nan else make(op, tuple(nodes[i] for i in places), value))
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


def folded(op: str, args: tuple[Node, ...], value: Any = None) -> Node:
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
    return folded("add", kept)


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
    return folded("mul", (left, right))


def div(numerator: Node, denominator: Node) -> Node:
    return numerator if denominator is ONE else folded("div", (numerator, denominator))


def power(base: Node, exponent: Node, *, keep_domain: bool = False) -> Node:
    if exponent.op == "const":
        if exponent is ZERO:
            return ONE + zero_on_domain(base) if keep_domain else ONE
        if exponent.value.is_integer():
            return base if exponent is ONE else folded("powi", (base,), int(exponent.value))
        if exponent.value == 0.5:
            return call("sqrt", base)
    if base is E:
        return call("exp", exponent)
    return make("pow", (base, exponent))


def call(op: str, *args: Node) -> Node:
    """An operation of the table that has no constructor of its own, and no order."""
    return folded(op, args)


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
