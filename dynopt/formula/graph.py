"""The expression graph that every formula becomes.

Equal expressions are the same object, so subexpressions are shared and any cache can key on a node.
The constructors simplify only where that is exact: `2*3` folds and `1/3` does not, so that interval
code sees every rounding.

Operations: const, pi, symbol; add (any number of terms), neg, mul, div, pow, powi (whole exponent in
`value`); min, max; the keys of UNARY; sinc (the derivative of sin(u)/u whose order is in `value`);
select and guard.
"""

from __future__ import annotations

import math
import operator
import threading
import weakref
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any

UNARY: dict[str, Callable[[float], float]] = {
    "abs": abs,
    "sign": lambda x: float((x > 0) - (x < 0)),
    "floor": lambda x: float(math.floor(x)),
    **{
        name: getattr(math, name)
        for name in (
            *("sqrt", "exp", "log", "sin", "cos", "tan", "asin", "acos", "atan"),
            *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf"),
        )
    },
}
ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: sum(terms),
    "sub": operator.sub,
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
    "min": min,
    "max": max,
    "select": lambda switch, above, otherwise: above if switch > 0 else otherwise,
    "guard": lambda margin, inside: inside if margin > 0 else math.nan,
}
_NUMERIC: dict[str, Callable[..., float]] = {**ARITHMETIC, **UNARY, "pow": math.pow}


class Node:
    """One operation and its arguments. `number` is its rounded value when it holds no symbol."""

    __slots__ = ("__weakref__", "args", "number", "op", "value")
    op: str
    args: tuple[Node, ...]
    value: Any
    number: float | None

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


def make(op: str, args: tuple[Node, ...] = (), value: Any = None) -> Node:
    """The one node with this operation, not simplified."""
    key = (op, args, value)
    with _registering:  # two threads must not each keep a node of their own
        entry = _nodes.get(key)
        node = None if entry is None else entry()
        if node is None:
            node = Node()
            node.op, node.args, node.value = key
            node.number = None if args and args[0].number is None else _rounded_value(op, args, value)
            entry = _Entry(node, _forget)
            entry.key = key
            _nodes[key] = entry
    return node


def _rounded_value(op: str, args: tuple[Node, ...], value: Any) -> float | None:
    if not args:
        return None if op == "symbol" else value
    numbers = []
    for arg in args:
        if arg.number is None:
            return None
        numbers.append(arg.number)
    if op == "sinc":
        return None  # lowering expands it, and the expansion folds
    try:
        if any(map(math.isnan, numbers)):
            return math.nan
        return math.pow(numbers[0], value) if op == "powi" else _NUMERIC[op](*numbers)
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
    return tuple(symbol(name) for name in names)


def as_node(value: Node | float) -> Node:
    return value if isinstance(value, Node) else const(value)


ZERO, ONE, MINUS_ONE, NAN = const(0), const(1), const(-1), const(math.nan)
PI = make("pi", (), math.pi)


def _folded(op: str, args: tuple[Node, ...], value: Any = None) -> Node:
    """The node, or the constant that equals it exactly."""
    node = make(op, args, value)
    result = node.number
    if result is None or not math.isfinite(result) or any(arg.op != "const" for arg in args):
        return node
    if op in ("abs", "sign", "floor", "min", "max"):
        exact = True
    elif op == "powi":
        exact = abs(value) <= 1100 and Fraction(args[0].value) ** value == result
    elif op in ("add", "mul") and all(arg.value.is_integer() and abs(arg.value) < 2**26 for arg in args):
        exact = True
    elif op == "sqrt":
        exact = Fraction(result) ** 2 == args[0].value
    else:
        exact = op in ARITHMETIC and ARITHMETIC[op](*(Fraction(arg.value) for arg in args)) == result
    return const(result) if exact else node


def add(terms: Iterable[Node]) -> Node:
    kept = tuple([term for term in terms if term is not ZERO])
    if len(kept) <= 1:
        return kept[0] if kept else ZERO
    return _folded("add", kept)


def neg(node: Node) -> Node:
    if node.op == "const":
        return node if node is NAN else const(-node.value)
    return node.args[0] if node.op == "neg" else make("neg", (node,))


def mul(left: Node, right: Node) -> Node:
    if left is ZERO or right is ZERO:
        return ZERO
    if left is ONE or right is ONE:
        return right if left is ONE else left
    if left is MINUS_ONE or right is MINUS_ONE:
        return neg(right if left is MINUS_ONE else left)
    if left is right:
        return power(left, const(2))
    return _folded("mul", (left, right))


def div(numerator: Node, denominator: Node) -> Node:
    return numerator if denominator is ONE else _folded("div", (numerator, denominator))


def power(base: Node, exponent: Node) -> Node:
    if exponent.op == "const":
        if exponent.value.is_integer():
            whole = int(exponent.value)
            return ONE if whole == 0 else base if whole == 1 else _folded("powi", (base,), whole)
        if exponent.value == 0.5:
            return call("sqrt", base)
    if base is E:
        return call("exp", exponent)
    return make("pow", (base, exponent))


def call(op: str, *args: Node) -> Node:
    """A function of UNARY, or `min` or `max` of two arguments."""
    return _folded(op, args)


E = call("exp", ONE)


def select(switch: Node, above: Node, otherwise: Node) -> Node:
    """`above` where switch > 0 and `otherwise` where switch <= 0. The branch not taken may be undefined."""
    if switch.op == "const" and switch is not NAN:
        return above if switch.value > 0 else otherwise
    return above if above is otherwise else make("select", (switch, above, otherwise))


def guard(margin: Node, inside: Node) -> Node:
    """`inside` where margin > 0, and undefined elsewhere."""
    return make("guard", (margin, inside))


def balanced(combine: Callable[[Node, Node], Node], nodes: Sequence[Node]) -> Node:
    """Combine pairwise, so that a long chain has logarithmic depth."""
    while len(nodes) > 1:
        pairs = [combine(nodes[i], nodes[i + 1]) for i in range(0, len(nodes) - 1, 2)]
        nodes = [*pairs, *nodes[2 * len(pairs) :]]
    return nodes[0]


def product(factors: Sequence[Node]) -> Node:
    return balanced(mul, factors) if factors else ONE


def walk(roots: Iterable[Node]) -> list[Node]:
    """Every node under `roots` once, arguments before their users."""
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
            if seen.issuperset(node.args):
                order.append(node)
            else:
                waiting.append(node)
                stack.append(None)
                stack += node.args[::-1]
    return order


def dependents(roots: Iterable[Node], variables: Iterable[Node]) -> list[Node]:
    """The operations under `roots` that depend on any of `variables`, arguments before their users."""
    moving, order = set(variables), []
    for node in walk(roots):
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
    if node.op == "add":
        return add(args)
    constructor = _CONSTRUCTORS.get(node.op)
    return constructor(*args) if constructor else _folded(node.op, args, node.value)


def rewrite(roots: Sequence[Node], rule: Callable[[Node, tuple[Node, ...]], Node]) -> tuple[Node, ...]:
    """Replace each node, from the leaves up, by `rule(node, its rewritten arguments)`."""
    new: dict[Node, Node] = {}
    for node in walk(roots):
        new[node] = rule(node, tuple(map(new.__getitem__, node.args)))
    return tuple(new[root] for root in roots)


def substitute(roots: Sequence[Node], replacements: Mapping[Node, Node]) -> tuple[Node, ...]:
    return rewrite(roots, lambda node, args: replacements.get(node) or rebuild(node, args))
