"""Read `define=`: named expressions and functions, which may use each other in any order."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any, NamedTuple

from dynopt.core.errors import InputError, LimitError
from dynopt.formula.graph import Node, walk
from dynopt.formula.parse.from_text import NotWholeError
from dynopt.formula.parse.reading import blaming, reader_for
from dynopt.formula.parse.scope import (
    Definition,
    Scope,
    is_undefined_function,
    placeholders,
    sympy_parts,
    unspecified,
)
from dynopt.formula.parse.tokens import is_name, tokenize
from dynopt.formula.parse.vocabulary import check_constants
from dynopt.formula.shapes import ShapeError

_SIGNATURE = re.compile(r"\s*([^\s(]+)\s*(?:\((.*)\))?\s*")


class _Entry(NamedTuple):
    arguments: tuple[str, ...]
    source: Any


def sources_in(define: object) -> list[Any]:
    """The keys and the formulas of a `define` argument."""
    if define is None:
        return []
    if not isinstance(define, Mapping):
        raise InputError(f"define must be a dictionary from names to formulas, not {define!r:.60}.")
    return [*define, *define.values()]


def defined_names(define: Mapping[Any, Any] | None, scope: Scope) -> list[str]:
    """The names that `define` is going to take."""
    return [_entry(key, source, scope)[0] for key, source in (define or {}).items()]


def read_definitions(define: Mapping[Any, Any] | None, scope: Scope) -> None:
    """Add the definitions to the scope, each after those that it uses."""
    entries: dict[str, _Entry] = {}
    for key, source in (define or {}).items():
        name, entry = _entry(key, source, scope)
        if name in entries:
            raise InputError(f"define gives {name!r} twice.")
        if name in scope.declared or name in scope.definitions or name in (scope.time, "pi", "π"):
            raise InputError(f"{name!r} cannot be in define, since the name has a meaning already.")
        entries[name] = entry
        if entry.arguments:
            scope.templates.pop(name, None)
    scope.functions |= {name for name, entry in entries.items() if entry.arguments}
    uses = {name: _mentions(name, entry, scope) & entries.keys() for name, entry in entries.items()}
    try:
        order = list(TopologicalSorter({name: sorted(used) for name, used in uses.items()}).static_order())
    except CycleError as error:
        raise InputError(f"define goes round in a circle: {' uses '.join(error.args[1][::-1])}.") from None
    for name in order:
        with blaming(f"The definition of {name}"):
            _define(name, entries[name], scope)


def _entry(key: Any, source: Any, scope: Scope) -> tuple[str, _Entry]:
    if isinstance(key, str):
        match = _SIGNATURE.fullmatch(key)
        name, inside = match.groups() if match else ("", None)
        arguments = () if inside is None else tuple(part.strip() for part in inside.split(","))
        if not all(map(is_name, (name, *arguments))):
            raise InputError(f'define: {key!r:.60} must be a name, or a function\'s head such as "f(x, y)".')
    else:
        name, arguments = scope.name(key), ()
        if getattr(key, "is_Function", False) and not isinstance(key, type):
            if not (is_undefined_function(key) and all(arg.is_Symbol for arg in key.args)):
                raise InputError(f"define: {key} must be a symbol, or a Function of symbols.")
            # y(t) = x(t)**2 is known at the present time only, as the state is.
            if not any(is_undefined_function(p) and p.name in scope.states for p in sympy_parts([source])):
                arguments = tuple(map(scope.name, key.args))
    if not arguments and hasattr(source, "signature"):  # a SymPy Lambda
        arguments, source = tuple(map(scope.name, source.variables)), source.expr
    if len(set(arguments)) < len(arguments):
        raise InputError(f"define: {key} names one argument twice.")
    if source is None and not arguments:
        raise InputError(
            f"define: {name} needs a formula.",
            advice=f'Write "{name}(x)" for an unspecified function, or put it in params for a bare symbol.',
        )
    return name, _Entry(arguments, source)


def _mentions(name: str, entry: _Entry, scope: Scope) -> set[str]:
    if isinstance(entry.source, str):
        with blaming(f"The definition of {name}"):
            tokens = tokenize(entry.source)
        # A value may share its name with a function of the notation, as in {"norm": "norm(x)"}.
        kept = (a for a, b in pairwise(tokens) if not (a.text in scope.templates and b.kind == "("))
        words = {token.text.rstrip("'") for token in kept if token.kind == "name"}
    else:
        parts = sympy_parts([entry.source])
        words = {scope.name(part) for part in parts if part.is_Symbol or is_undefined_function(part)}
    return words - set(entry.arguments)


def _define(name: str, entry: _Entry, scope: Scope) -> None:
    count = len(entry.arguments)
    if entry.source is None:
        scope.definitions[name] = unspecified(name, count)
        return
    arguments = placeholders(name, count)
    if arguments and scope.arrays:
        scope.templates[name] = count, partial(_read, entry, scope)
    try:
        formula, names = _read(entry, scope, arguments)
    except (NotWholeError, ShapeError):
        if not arguments:
            raise
        scope.templates[name] = count, partial(_read, entry, scope)
        if isinstance(entry.source, str):
            scope.texts[name] = entry
    else:
        scope.definitions[name] = Definition(formula, arguments, tuple(sorted(names)))


def _read(entry: _Entry, scope: Scope, args: Sequence[Node]) -> tuple[Node, Collection[str]]:
    try:
        reader = reader_for(entry.source, scope, dict(zip(entry.arguments, args, strict=True)))
        formula = reader.expression()
    except RecursionError:
        raise LimitError("The definitions are nested beyond the limit of Python's stack.") from None
    check_constants(walk([formula], into_variables=False))
    return formula, reader.names
