"""The way in: a formula or a constraint, as text or from SymPy."""

from collections.abc import Collection, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

from dynopt.core.errors import FormulaError, within
from dynopt.core.records import stored
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node, walk
from dynopt.formula.parse.array_text import ArrayReader, SumReader
from dynopt.formula.parse.from_text import TextReader
from dynopt.formula.parse.scope import Scope
from dynopt.formula.parse.vocabulary import Condition, check_constants
from dynopt.formula.rewrite.accuracy import accurate
from dynopt.formula.shapes import ShapeError


@stored("constraint")
@dataclass(frozen=True)
class Constraint:
    """`formula == 0` when `equality` is set, and `formula <= 0` otherwise. `text` names it in messages."""

    formula: Node
    equality: bool
    text: str


class Reader(Protocol):
    """Reads one source, in one of four ways. `names` collects the free names that it meets."""

    names: set[str]

    def expression(self) -> Node: ...

    def relations(self) -> list[tuple[Node, str, Node]]: ...

    def equation(self) -> tuple[Node, Node]: ...

    def as_condition(self) -> Condition: ...


def read_formula(source: Any, declared: Collection[str] = ()) -> tuple[Node, set[str]]:
    """The formula and its free names, among them any that cancelled."""
    reader = reader_for(source, declared)
    formula = reader.expression()
    if formula.shape and nodes.size_of(formula) > 1:
        raise ShapeError(
            f"The formula must be one number, but {source!s:.60} has the shape {formula.shape}. "
            "Use sum, mean, dot or norm on it."
        )
    return finished(nodes.reshape(formula, ())), reader.names


def read_constraints(source: Any, declared: Collection[str] = ()) -> tuple[list[Constraint], set[str]]:
    """A constraint for each comparison of numbers in `source`, and the free names. `<` counts as `<=`."""
    reader = reader_for(source, declared)
    constraints = []
    for left, relation, right in reader.relations():
        if relation == "!=":
            raise FormulaError(
                f"The constraint {source!s:.60} uses '!='; only ==, <= and >= describe a region."
            )
        formula = right - left if relation.startswith(">") else left - right
        text = str(source).strip()
        for place, level in enumerate(nodes.flattened([finished(formula)]), 1):
            label = f"{text} (entry {place})" if formula.shape else text
            constraints.append(Constraint(level, relation == "==", label))
    return constraints, reader.names


def reader_for(source: Any, declared: Collection[str], arguments: Mapping[str, Node] | None = None) -> Reader:
    """`declared` may be a Scope. `arguments` are those of the function that `source` defines."""
    if isinstance(source, bool):
        raise FormulaError(
            f"Expected a formula, not {source}. With SymPy symbols, write Eq(a, b) for a == b."
        )
    scope = declared if isinstance(declared, Scope) else Scope(declared)
    if isinstance(source, str):
        kind = ArrayReader if scope.arrays else SumReader if scope.keeps_sums else TextReader
        return kind(source, scope, arguments or {})
    if isinstance(source, Real) and not hasattr(source, "free_symbols"):
        return TextReader(str(source), scope, {})
    from dynopt.formula.parse.sympy_sums import MatrixSumReader, SympySumReader

    return (MatrixSumReader if scope.arrays else SympySumReader)(source, scope, arguments or {})


def finished(formula: Node) -> Node:
    """A formula that has been read, checked and in the form that loses least to rounding."""
    parts = walk([formula], into_variables=False)
    check_constants(parts)
    return accurate(formula, parts)


def blaming(subject: str) -> AbstractContextManager[None]:
    """Let an error in a formula say which of several it is in, such as "The equation of x"."""
    return within(subject, FormulaError)
