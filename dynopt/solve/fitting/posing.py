"""From what the user gave to a predictor and its measurements."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.data.columns import Columns, Tabular
from dynopt.core.errors import InputError, listing, suggestion, within
from dynopt.core.parameters import natural_order
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.parse.definitions import read_definitions
from dynopt.formula.parse.reading import finished, read_formula, reader_for
from dynopt.formula.parse.scope import Scope
from dynopt.formula.symbolic import printing
from dynopt.solve.fitting.predictors import FormulaPredictor, RunPredictor
from dynopt.solve.fitting.squares import Measurements
from dynopt.systems.dynamics.base import Dynamics

_TIME_HEADERS = ("t", "time")


def pose_formula(
    model: Any, data: Tabular, unknowns: tuple[str, ...], params: Mapping[str, float], define: Any, sigma: Any
) -> tuple[FormulaPredictor, Measurements]:
    """`model` is an equation whose left side holds columns of the data alone."""
    is_text = isinstance(model, str)
    if (is_text and "=" not in model) or not (is_text or hasattr(model, "lhs")):
        raise InputError(
            f"model must be an equation such as 'y = a*exp(-b*x)', a Flow or a Map, not {model!r:.60}."
        )
    scope = Scope([*unknowns, *params])
    scope.meet([model])
    read_definitions(define, scope)
    reader = reader_for(model, scope)
    known = {graph.symbol(name): graph.const(value) for name, value in params.items() if name not in unknowns}
    left, right = graph.substitute([*map(finished, reader.equation())], known)
    _refuse_unused(unknowns, graph.free_names([left, right]))
    if misplaced := graph.free_names([left]) & set(unknowns):
        raise InputError(
            f"The left side is what was measured, so it cannot use the unknown {listing(misplaced)}."
        )
    inputs = natural_order(graph.free_names([right]) - set(unknowns))
    measured = natural_order(graph.free_names([left]))
    if not measured:
        raise InputError("The left side must use a column of the data.")

    columns = Columns(data, [*measured, *inputs])
    for name in inputs:
        if columns.find(name) is None:
            raise InputError(
                f"The model uses {name}, which is no column of the data, and has no guess and no bounds."
                f"{suggestion(name, [*columns.headers, *unknowns])}",
                advice=f"The columns are: {listing(columns.headers)}.",
            )
    table = columns.stacked([*measured, *inputs])
    complete = ~np.isnan(table).any(axis=1)
    response = model.partition("=")[0].strip() if is_text else printing.text(model.lhs)
    values = VectorFunction(graph.symbols(measured), (), (left,))(table[:, : len(measured)], np.empty(0))
    if (undefined := complete & ~np.isfinite(values[:, 0])).any():
        raise InputError(f"{response} has no value in row {undefined.argmax() + 1} of the data.")
    predictor = FormulaPredictor(unknowns, tuple(inputs), (response,), (right,))
    return predictor, _measurements(table[:, len(measured) :], values, (response,), sigma, columns)


def pose_run(
    system: Dynamics, data: Tabular, unknowns: tuple[str, ...], start: Any, t0: Any, sigma: Any, engine: str
) -> tuple[RunPredictor, Measurements]:
    """The data have a column for the time, and one for each state or defined name that was measured."""
    observable = dict(zip(system.state_names, system.core.states, strict=True))
    observable |= {name: formula for name, formula in system.defined.items() if name != "t"}
    columns = Columns(data, [*_TIME_HEADERS, *observable])
    clocks = [name for name in _TIME_HEADERS if _is_free(name, columns, observable)]
    clock = clocks[0] if clocks else system.core.time.value
    responses = _responses(columns, observable, clock, sigma)
    table = columns.stacked([clock, *responses])
    measurements = _measurements(table[:, :1], table[:, 1:], responses, sigma, columns)

    times = measurements.places[:, 0]
    t0 = float(times.min()) if t0 is None else checks.number("t0", t0)
    if times.min() < t0:
        raise InputError(f"The data begin at t = {times.min():g}, before t0 = {t0:g}.")
    if not system.continuous and (np.append(times, t0) % 1).any():
        raise InputError("A map's times count its steps, so t and t0 must be whole numbers.")
    first = _first_state(system, unknowns, start)
    _refuse_unused(unknowns, {*graph.free_names(first), *system.params})
    if unset := [name for name, value in system.params.items() if np.isnan(value) and name not in unknowns]:
        raise InputError(f"The parameter {listing(unset)} has no value, no guess and no bounds.")
    sizes = np.abs([*np.nanmax(np.abs(measurements.values), axis=0), *(node.number or 0 for node in first)])
    formulas = tuple(observable[name] for name in responses)
    size = float(sizes[sizes > 0].min()) if sizes.any() else 1.0
    return RunPredictor(unknowns, ("t",), responses, formulas, system, first, t0, size, engine), measurements


def _is_free(header: str, columns: Columns, observable: Mapping[str, Node]) -> bool:
    """A column T is a state of that name before it is the time."""
    index = columns.find(header)
    return index is not None and columns.headers[index] not in observable


def _responses(columns: Columns, observable: Mapping[str, Node], clock: str, sigma: Any) -> tuple[str, ...]:
    """The observable names that have a column. Of two that differ in case, the exact one has it."""
    owners: dict[int | None, str] = {}
    for name in sorted(observable, key=lambda name: name in columns.headers):
        if not any(header in observable and header != name for header in _header_of(name, columns)):
            index = columns.find(name)
            if index in owners and index is not None and name not in columns.headers:
                raise InputError(f"The column {columns.headers[index]} could be {owners[index]} or {name}.")
            owners[index] = name
    spent = {None, columns.find(clock)}
    responses = tuple(name for name in observable if name in (owners[k] for k in owners.keys() - spent))
    if not responses:
        raise InputError(
            "No column of the data is a state or a defined name.",
            advice=f"The columns are {listing(columns.headers)}, and the names are {listing(observable)}.",
        )
    weights = sigma.values() if isinstance(sigma, Mapping) else [sigma]
    spent |= {*owners, *(columns.find(name) for name in weights if isinstance(name, str))}
    if unused := [header for index, header in enumerate(columns.headers) if header and index not in spent]:
        hint = suggestion(unused[0], observable.keys() - set(responses))
        warnings.warn(
            f"The fit leaves out the columns {listing(unused)}, which the model lacks.{hint}", stacklevel=4
        )
    return responses


def _header_of(name: str, columns: Columns) -> list[str]:
    index = columns.find(name)
    return [] if index is None else [columns.headers[index]]


def _first_state(system: Dynamics, unknowns: tuple[str, ...], start: Any) -> tuple[Node, ...]:
    """A formula for each state. An unknown that is named after a state is its first value."""
    names = system.state_names
    if start is not None and not isinstance(start, Mapping):
        values = np.ravel(np.array(start, dtype=object))
        if len(values) not in (len(names), np.prod(system.shape)):
            raise InputError(
                f"start must have a value for each of {listing(names)}, not {len(values)} values."
            )
        start = dict(zip(names, values, strict=False))
    given = {system.scope.name(key): value for key, value in (start or {}).items()}
    if strangers := given.keys() - set(names):
        raise InputError(
            f"start names {listing(strangers)}, which is no state. The states are: {listing(names)}."
        )
    given = dict.fromkeys(names[np.prod(system.shape) :], 0) | given | {name: name for name in unknowns}
    if missing := [name for name in names if name not in given]:
        raise InputError(
            f"start needs the first value of {listing(missing)}.",
            advice=f"Give a number or an unknown, as in start={{{missing[0]!r}: '{missing[0]}0'}}.",
        )
    formulas, allowed = [], {*unknowns, *system.params}
    for name in names:
        with within(f"start: {name}"):
            formula, used = read_formula(given[name], allowed)
            if used - allowed:
                raise InputError(
                    f"{listing(used - allowed)} has no guess and no bounds, and is no parameter."
                )
        formulas.append(formula)
    return tuple(formulas)


def _refuse_unused(unknowns: tuple[str, ...], used: set[str]) -> None:
    for name in unknowns:
        if name not in used:
            raise InputError(
                f"The model does not use the unknown {name}.{suggestion(name, used - set(unknowns))}"
            )


def _measurements(
    places: Array, values: Array, responses: tuple[str, ...], sigma: Any, columns: Columns
) -> Measurements:
    """The rows in which something was measured at a known place."""
    each = (
        checks.by_name("sigma", sigma, responses) if isinstance(sigma, Mapping) else [sigma] * len(responses)
    )
    errors = np.column_stack([_errors(given, columns, len(values)) for given in each])
    values = np.where(np.isnan(places).any(axis=1, keepdims=True), np.nan, values)
    present = ~np.isnan(values)
    if (unsound := present & ~((errors > 0) & (errors < np.inf))).any():
        row, column = np.argwhere(unsound)[0]
        raise InputError(
            f"sigma must be positive and finite, but is {errors[row, column]:g} in row {row + 1}."
        )
    if empty := [name for k, name in enumerate(responses) if not present[:, k].any()]:
        raise InputError(f"The data hold no measurement of {listing(empty)}.")
    kept = present.any(axis=1)
    return Measurements(places[kept], values[kept], np.where(present, errors, 1)[kept])


def _errors(sigma: Any, columns: Columns, rows: int) -> Array:
    if sigma is None:
        return np.ones(rows)
    errors = columns.numbers(sigma) if isinstance(sigma, str) else checks.array("sigma", sigma, finite=False)
    if errors.shape not in ((), (rows,)):
        raise InputError(f"sigma must be one number, or one for each of the {rows} rows, not {errors.shape}.")
    return np.broadcast_to(errors, rows)
