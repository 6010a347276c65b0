"""The way out: the expression graph as SymPy objects, in the user's own symbols where there are any."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import sympy

from dynopt.formula.graph import Node, walk

_RENAMED = {"abs": "Abs", "min": "Min", "max": "Max", "add": "Add", "mul": "Mul"}


def to_sympy(roots: Sequence[Node], symbols: Mapping[str, Any] | None = None) -> list[Any]:
    """`symbols` holds the SymPy object for a name, or under "f()" for a function. The rest are plain."""
    own = symbols or {}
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
        case "neg":
            return -args[0]
        case "div":
            return args[0] / args[1]
        case "pow" | "powi":
            return _power(args[0], args[1] if node.op == "pow" else sympy.Integer(node.value))
        case "select":
            if args[0].is_number and not (args[0].is_real and args[0].is_finite):
                return sympy.nan
            return sympy.Piecewise((args[1], sympy.Gt(args[0], 0)), (args[2], True))
        case "guard":
            return args[1]
        case "sinc" if args[0] == 0:
            return sympy.cos(sympy.pi * node.value / 2) / (node.value + 1)
        case "sinc":
            u = sympy.Dummy()
            return (sympy.diff(sympy.sin(u) / u, u, node.value) if node.value else sympy.sinc(u)).subs(
                u, args[0]
            )
        case "abs":
            return sympy.Abs(args[0], evaluate=args[0].is_number)  # evaluating would assume complex symbols
    return getattr(sympy, _RENAMED.get(node.op, node.op))(*args)


def _power(base: Any, exponent: Any) -> Any:
    # SymPy raises a rational coefficient exactly, which for nested powers has no end.
    coefficient, rest = base.as_coeff_Mul(rational=True)
    if exponent.is_Number and max(abs(coefficient.p), coefficient.q).bit_length() * abs(exponent) > 4096:
        return (sympy.Float(coefficient) * rest) ** exponent if abs(coefficient) != 1 else base**exponent
    return base**exponent
