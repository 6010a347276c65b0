"""The random terms of an .ode file: a flow's `wiener` names as Itô noise, and a map's draws by name."""

import math
from typing import Any

from dynopt.core.errors import InputError
from dynopt.core.parameters import fresh_name
from dynopt.io.xpp.declarations import Declarations
from dynopt.io.xpp.expressions import Tree, binary, number
from dynopt.io.xpp.resolving import RANDOM

_ONE, _ZERO = number(1), number(0)


def carriers(found: Declarations) -> set[str]:
    """The named formulas and functions that depend on a `wiener` name."""
    formulas = found.named | found.functions
    uses = {name: {part.text for part in formula.tree.walk()} for name, formula in formulas.items()}
    noisy = set(found.wieners)
    while more := {name for name, used in uses.items() if used & noisy} - noisy:
        noisy |= more
    return noisy - set(found.wieners)


def amplitude(tree: Tree, wiener: str, wieners: list[str]) -> Tree | None:
    """The factor with which a `wiener` name enters a formula, or None if it does not."""
    if not _uses(tree, [wiener]):
        return None
    if tree.kind == "name":
        return _ONE
    parts = [amplitude(arg, wiener, wieners) for arg in tree.args]
    noisy = [_uses(arg, wieners) for arg in tree.args]
    if tree.kind == "+" and None in parts:
        return parts[0] or parts[1]
    if tree.kind in ("+", "-", "negative"):
        return tree._replace(args=tuple(part or _ZERO for part in parts))
    if tree.kind == "if" and not noisy[0]:
        return tree._replace(args=(tree.args[0], *(part or _ZERO for part in parts[1:])))
    if (tree.kind == "*" and not all(noisy)) or (tree.kind == "/" and not noisy[1]):
        left, right = (part or arg for part, arg in zip(parts, tree.args, strict=True))
        if tree.kind == "*" and _ONE in parts:
            return right if parts[0] else left
        return binary(tree.kind, left, right)
    raise InputError(
        f"The wiener name {wiener} must enter linearly, since white noise has no other function."
    )


def _uses(tree: Tree, names: list[str]) -> bool:
    return any(part.kind == "name" and part.text in names for part in tree.walk())


def with_named_draws(tree: Tree, laws: dict[str, dict[str, Any]], taken: set[str]) -> Tree:
    """Each `ran` and `normal` of a map becomes a name of its own, whose distribution is added to `laws`."""
    tree = tree.mapped(lambda arg: with_named_draws(arg, laws, taken))
    if tree.kind != "call" or tree.text not in RANDOM:
        return tree
    name = fresh_name("draw", taken | laws.keys())
    laws[name] = {"kind": "uniform" if tree.text == "ran" else "norm"}
    scaled = binary("*", tree.args[-1], Tree("name", name))
    return scaled if tree.text == "ran" else binary("+", tree.args[0], scaled)


def wiener_law(dt: float) -> dict[str, Any]:
    """What a `wiener` name stands for in a map."""
    return {"kind": "norm", "scale": 1 / math.sqrt(abs(dt))}
