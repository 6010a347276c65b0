"""The way out: the expression graph as SymPy objects, in the user's own symbols where there are any."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from dynopt.core import limits
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.graph import Node, walk
from dynopt.formula.table import OPERATIONS, with_order


def to_sympy(roots: Sequence[Node], symbols: Mapping[str, Any] | None = None) -> list[Any]:
    """`symbols` holds the SymPy object for a name, or under "f()" for a function. The rest are plain."""
    own, roots = symbols or {}, written_out(roots, limits.SYMBOLIC_TERMS)
    # A product's number is held apart until the product is whole, or SymPy would write 2q(a − b)
    # as q(2a − 2b).
    parts: dict[Node, tuple[Any, Any]] = {}

    def whole(node: Node) -> Any:
        number, rest = parts[node]
        return rest if number is sympy.S.One else number * rest

    for node in walk(roots):
        if node.op == "symbol" and node.value in own:
            parts[node] = sympy.S.One, own[node.value]
        elif node.op == "unspecified":
            parts[node] = sympy.S.One, _unspecified(node, [whole(arg) for arg in node.args], own)
        elif node.op in ("neg", "mul") or (node.op == "div" and node.args[1].op != "const"):
            numbers, rests = zip(*(parts[arg] for arg in node.args), strict=True)
            parts[node] = _convert(node, numbers), rests[0] if node.op == "neg" else _convert(node, rests)
        else:
            parts[node] = _convert(node, [whole(arg) for arg in node.args]).as_coeff_Mul()
    return [whole(root) for root in roots]


def to_matrix(rows: Sequence[Sequence[Node]], symbols: Mapping[str, Any] | None = None) -> Any:
    entries = to_sympy([node for row in rows for node in row], symbols)
    return sympy.ImmutableMatrix(len(rows), len(rows[0]), entries)


def sympy_function(name: str, symbols: Mapping[str, Any]) -> Any:
    """The user's own `Function` of this name, or a plain one."""
    return symbols.get(f"{name}()") or sympy.Function(name)


def _unspecified(node: Node, args: Sequence[Any], symbols: Mapping[str, Any]) -> Any:
    """As `diff` itself would write it: a Derivative at a variable, and a Subs of one anywhere else."""
    name, orders = node.value
    places, elsewhere = list(args), {}
    for place, (arg, order) in enumerate(zip(args, orders, strict=True)):
        is_variable = arg.is_Symbol or arg.is_Indexed or isinstance(arg, sympy.core.function.AppliedUndef)
        if order and not (is_variable and sum(other.has(arg) for other in args) == 1):
            places[place] = sympy.Dummy("xi")
            elsewhere[places[place]] = arg
    result = sympy_function(name, symbols)(*places)
    if any(orders):
        result = result.diff(*((at, order) for at, order in zip(places, orders, strict=True) if order))
    return sympy.Subs(result, tuple(elsewhere), tuple(elsewhere.values())) if elsewhere else result


def sympy_number(value: float) -> Any:
    """A whole number where it is one, and otherwise a Float that prints enough digits to read back."""
    if math.isnan(value):
        return sympy.nan
    if value.is_integer() and abs(value) < 2**53:
        return sympy.Integer(int(value))
    return sympy.Float(value) if float(f"{value:.15g}") == value else sympy.Float(value, 17)


def _convert(node: Node, args: Sequence[Any]) -> Any:
    match node.op:
        case "const":
            return sympy_number(node.value)
        case "pi":
            return sympy.pi
        case "symbol":
            return sympy.Symbol(node.value)
    return OPERATIONS[node.op].in_sympy(sympy, *with_order(args, node.value))
