"""One step of forward differentiation, through an elementwise operation."""

from collections.abc import Mapping
from typing import Any

from dynopt.formula.graph import ZERO, Node, add
from dynopt.formula.table import OPERATIONS

Partials = dict[Any, Node]  # the derivative in each of the things on which a node depends


def chained(node: Node, inner: list[Partials], known: Mapping[Node, Partials]) -> Partials:
    """The partials of an elementwise node, from those of its arguments. `known` holds earlier nodes'."""
    if node.op == "add":  # its slopes are all 1, and it may have thousands
        return _total(inner)
    if node.op in ("pow", "powi"):
        inner = [_base_partials(node, inner[0], known), *inner[1:]]
    operation = OPERATIONS[node.op]
    if operation.branch:
        indices = dict.fromkeys(index for part in inner for index in part)
        return {i: operation.branch(node, *[part.get(i, ZERO) for part in inner]) for i in indices}
    if operation.slopes is None:
        raise KeyError(f"{node.op} declares no derivative")
    slopes = operation.slopes(node, *node.args)
    parts = [_scaled(part, slope) for part, slope in zip(inner, slopes, strict=True) if part]
    return parts[0] if len(parts) == 1 else _total(parts)


def _base_partials(node: Node, own: Partials, known: Mapping[Node, Partials]) -> Partials:
    """In max(0, g)^p with p > 1 the outer factor already vanishes where g < 0, so no switch is needed."""
    base = node.args[0]
    exponent = node.value if node.op == "powi" else node.args[1].number
    is_ramp = base.op == "max" and ZERO in base.args and base.shape == node.shape
    if is_ramp and exponent is not None and exponent > 1:
        inside = base.args[1] if base.args[0] is ZERO else base.args[0]
        return known.get(inside, own)
    return own


def _scaled(partials: Partials, factor: Node) -> Partials:
    return {index: factor * entry for index, entry in partials.items()}


def _total(parts: list[Partials]) -> Partials:
    terms: dict[Any, list[Node]] = {}
    for part in parts:
        for index, entry in part.items():
            terms.setdefault(index, []).append(entry)
    return {index: add(entries) for index, entries in terms.items()}
