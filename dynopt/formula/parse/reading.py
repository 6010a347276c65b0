"""The way in: a formula or a constraint, as text or from SymPy."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from dynopt.core.errors import FormulaError
from dynopt.core.records import stored
from dynopt.formula.graph import Node
from dynopt.formula.parse.from_text import TextReader
from dynopt.formula.parse.vocabulary import check_constants
from dynopt.formula.rewrite.singularities import with_sinc


@stored("constraint")
@dataclass(frozen=True)
class Constraint:
    """`formula == 0` when `equality` is set, and `formula <= 0` otherwise. `text` names it in messages."""

    formula: Node
    equality: bool
    text: str


def read_formula(source: Any, declared: Collection[str] = ()) -> tuple[Node, set[str]]:
    """The formula and its free names, among them any that cancelled."""
    reader = _reader(source, declared)
    return _finished(reader.expression()), reader.names


def read_constraints(source: Any, declared: Collection[str] = ()) -> tuple[list[Constraint], set[str]]:
    """One constraint for each comparison in `source`, and the free names. `<` counts as `<=`."""
    reader = _reader(source, declared)
    constraints = []
    for left, relation, right in reader.relations():
        if relation == "!=":
            raise FormulaError(
                f"The constraint {source!s:.60} uses '!='; only ==, <= and >= describe a region."
            )
        formula = right - left if relation.startswith(">") else left - right
        constraints.append(Constraint(_finished(formula), relation == "==", str(source).strip()))
    return constraints, reader.names


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with runs of digits as numbers, so that x2 comes before x10."""

    def key(name: str) -> tuple[list[Any], str]:
        parts = re.split("([0-9]{1,18})", name)
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)


def _reader(source: Any, declared: Collection[str]) -> Any:
    if isinstance(source, bool):
        raise FormulaError(
            f"Expected a formula, not {source}. With SymPy symbols, write Eq(a, b) for a == b."
        )
    if isinstance(source, str):
        return TextReader(source, declared)
    if not type(source).__module__.startswith("sympy") and isinstance(source, Real):
        return TextReader(str(source), declared)
    import sympy

    from dynopt.formula.parse.from_sympy import SympyReader

    if not isinstance(source, sympy.Basic):
        raise FormulaError(f"A formula must be text or a SymPy expression, not {source!r:.60}.")
    return SympyReader(source)


def _finished(formula: Node) -> Node:
    check_constants(formula)
    return with_sinc(formula)
