"""Read `shapes=` and `data=`. Each array becomes a definition: the stack of its variables, or a constant."""

import itertools
import math
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.data.columns import Columns, Frame, column_keys
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import natural_order
from dynopt.core.types import FilePath
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.collector import collector_paused
from dynopt.formula.parse.scope import Definition, Scope, sympy_parts
from dynopt.formula.parse.tokens import is_name
from dynopt.formula.shapes import Shape, ShapeError

Shapes: TypeAlias = Mapping[Any, int | Sequence[int]]
Tables: TypeAlias = Mapping[Any, object] | Frame | FilePath

_MOST_AXES = 8
_MOST_ELEMENTS = 2000  # of a MatrixSymbol, for which SymPy's own elements stand in symbolic results


def entry_names(name: str, shape: Shape) -> list[str]:
    """w1, w2, ... for a vector, and X1_1, X1_2, ... row by row for a matrix."""
    axes = (map(str, range(1, length + 1)) for length in shape)
    return [name + "_".join(place) for place in itertools.product(*axes)]


def expanded(names: Iterable[str], shapes: Mapping[str, Shape]) -> list[str]:
    """The names, with the entries of each array in its place."""
    if not shapes:
        return list(names)
    return [
        each for name in names for each in (entry_names(name, shapes[name]) if name in shapes else (name,))
    ]


def read_shapes(
    shapes: object, sources: Sequence[object], known: Collection[str], scope: Scope
) -> dict[str, Shape]:
    """Those that are given, and then those of any other MatrixSymbol that is not `known`."""
    if shapes is not None and not isinstance(shapes, Mapping):
        raise InputError(f'shapes must be a dictionary such as {{"w": 50, "X": (4, 2)}}, not {shapes!r:.60}.')
    found = {scope.name(key): value for key, value in (shapes or {}).items()}
    matrices = {part.name: part for part in sympy_parts(sources) if type(part).__name__ == "MatrixSymbol"}
    checked = {name: _shape(name, value, scope) for name, value in found.items()}
    if matrices:
        given = {name: definition.formula.shape for name, definition in scope.definitions.items()} | checked
        scope.lengths = _lengths(matrices, given)
        matrices = {name: matrix.xreplace(scope.lengths) for name, matrix in matrices.items()}
    for name in natural_order(matrices.keys() - {*found, *known, *scope.definitions}):
        rows, columns = matrices[name].shape
        checked[name] = _shape(name, (rows,) if columns == 1 else (rows, columns), scope)
    limits.enforce("Variables", sum(map(math.prod, checked.values())), limits.VARIABLES)
    for name, matrix in matrices.items():
        if name in checked and math.prod(matrix.shape) == math.prod(checked[name]) <= _MOST_ELEMENTS:
            scope.symbols.update(zip(entry_names(name, checked[name]), matrix.as_explicit(), strict=True))
    return checked


def _lengths(matrices: Mapping[str, Any], given: Mapping[str, Shape]) -> dict[Any, Any]:
    """The value of each symbol such as n in `MatrixSymbol("A", m, n)`, from the arrays that are given."""
    from sympy import Integer

    lengths: dict[Any, tuple[int, str]] = {}
    for name, matrix in matrices.items():
        shape = given.get(name, ())
        if len(shape) == 1:
            shape = (1, *shape) if matrix.rows == 1 else (*shape, 1)
        for symbol, length in zip(matrix.shape, shape, strict=False):
            if symbol.is_Symbol and lengths.setdefault(symbol, (length, name))[0] != length:
                other = lengths[symbol][1]
                raise ShapeError(
                    f"{other} has the shape {given[other]} and {name} has {given[name]}, "
                    f"but in SymPy they share the length {symbol}."
                )
    return {symbol: Integer(length) for symbol, (length, _) in lengths.items()}


def _shape(name: str, value: Any, scope: Scope) -> Shape:
    _check_name("shapes", name, scope)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    lengths = value if isinstance(value, Sequence) and not isinstance(value, str) else [value]
    limits.enforce(f"Axes of {name}", len(lengths), _MOST_AXES)
    return tuple(checks.count(f"shapes: a length of {name}", length) for length in lengths)


def _check_name(argument: str, name: str, scope: Scope) -> None:
    if not is_name(name):
        raise InputError(f"{argument}: {name!r:.60} is no name that a formula can use.")
    if name in scope.declared or name in scope.definitions or name in ("pi", "π"):
        raise InputError(f"{name!r} cannot be in {argument}, since the name has a meaning already.")


def all_entries(shapes: Mapping[str, Shape], taken: Collection[str]) -> dict[str, tuple[str, ...]]:
    """The names of each array's entries, which must be no other array's and not `taken`."""
    entries = {name: tuple(entry_names(name, shape)) for name, shape in shapes.items()}
    seen = {*taken, *(name for name in shapes if shapes[name])}
    for name, own in entries.items():
        if not seen.isdisjoint(own):
            clash = next(each for each in own if each in seen)
            raise InputError(f"An entry of {name} is called {clash}, and that name has a meaning already.")
        seen.update(own)
    return entries


@collector_paused()
def define_array(name: str, shape: Shape, entries: Sequence[str], scope: Scope) -> None:
    """Let `name` stand for the array of these symbols."""
    if shape:
        scope.definitions[name] = Definition(nodes.stack(graph.symbols(entries), shape), (), tuple(entries))
        scope.arrays = True


def read_data(data: Any, sources: Sequence[object], scope: Scope) -> None:
    """Of a data frame or a CSV file, only the columns that the `sources` mention are read."""
    if data is None:
        return
    if not isinstance(data, Mapping):
        texts = " ".join(source for source in sources if isinstance(source, str))
        words = set(re.findall(r"[^\W\d]\w*", texts))
        data = _columns(data, words | {str(part) for part in sympy_parts(sources) if part.is_symbol})
    for key, value in data.items():
        name = scope.name(key)
        _check_name("data", name, scope)
        scope.definitions[name] = Definition(nodes.data(_numbers(name, value)))
    scope.arrays = True


def _columns(table: Any, wanted: Collection[str]) -> dict[str, Any]:
    if isinstance(table, str | os.PathLike):
        columns = Columns(table, wanted)
        headers = columns.headers
        column = columns.numbers
    else:
        headers = column_keys(table)
        column = table.__getitem__
    found = {header: column(header) for header in headers if header in wanted}
    if not found:
        raise InputError(
            f"The formulas use none of the columns of data, which are: {listing(map(str, headers))}."
        )
    return found


def _numbers(name: str, value: Any) -> Any:
    is_sparse = hasattr(value, "tocoo")
    if is_sparse and len(value.shape) != 2:
        value, is_sparse = value.toarray(), False
    if not is_sparse:
        value = _dense(name, value)
    elif value.dtype.kind not in "biuf":
        raise InputError(f"data: {name} must hold real numbers, not {value.dtype}.")
    if 0 in value.shape:
        raise InputError(f"data: {name} is empty, with the shape {value.shape}.")
    stored = value.tocoo() if is_sparse else None
    numbers = value if stored is None else stored.data
    if not np.isfinite(numbers).all():
        bad = ~np.isfinite(numbers)
        places = np.argwhere(bad) if stored is None else np.column_stack([stored.row, stored.col])[bad]
        first = min(range(len(places)), key=lambda k: places[k].tolist()) if is_sparse else 0
        raise InputError(_not_finite(name, numbers[bad][first], places[first].tolist(), len(places)))
    return value


def _dense(name: str, value: Any) -> Any:
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.filled(value.astype(float), np.nan)
    if hasattr(value, "isna") and value.isna().to_numpy().any():  # pandas has a missing value of its own
        value = value.astype(object).where(~value.isna(), np.nan)
    try:
        raw = np.asarray(value)
    except ValueError:
        raw = value
    is_boolean = isinstance(raw, np.ndarray) and raw.dtype == bool
    return checks.array(f"data: {name}", raw.astype(float) if is_boolean else raw, finite=False)


def _not_finite(name: str, number: float, place: list[int], count: int) -> str:
    what = "NaN" if math.isnan(number) else "an infinity"
    if not place:
        return f"data: {name} is {what}."
    where = ", ".join(f"{axis} {index + 1}" for axis, index in zip(("row", "column"), place, strict=False))
    more = f" In all, {count:,} of its entries are not finite." if count > 1 else ""
    return f"data: {name} holds {what} in {where}, which is {name}{place} counted from 0.{more}"
