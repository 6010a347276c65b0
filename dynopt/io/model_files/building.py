"""The problem, landscape and systems that the tables of a model file describe."""

from collections.abc import Callable, Mapping
from typing import Any

import dynopt
from dynopt.core import limits
from dynopt.core.errors import InputError, within
from dynopt.formula import graph
from dynopt.io.model_files import tables
from dynopt.io.model_files.tables import as_table, constants, spelled
from dynopt.problems.problem import Problem
from dynopt.systems.base import System
from dynopt.systems.declaration import built_in_methods

Constructors = Mapping[str, Callable[..., Any]]

_NUMERIC = ("params", "bounds", "box", "start", "velocity", "at", "over", "t_eval", "candidates", "guess")
_FORMULAS = ("objective", "constraints", "variables", "axes", "name", "formula", "points", "maximize", "data")
_OWN_EQUATIONS = ("flow", "map")


def landscapes() -> Constructors:
    """The public functions that make one landscape from another, by their `kind` in a file."""
    names = dynopt._names_in("dynopt.problems.landscapes")
    return {name: getattr(dynopt, name) for name in names if name.islower()}


def methods() -> Constructors:
    """The constructors of systems, by their `kind` in a file."""
    return {**built_in_methods(), "flow": dynopt.Flow, "map": dynopt.Map, "method": dynopt.method}


def arguments_of(table: Any, keys: list[str], formulas: tuple[str, ...] = ()) -> dict[str, Any]:
    """A table as keyword arguments. Only these `keys` may occur, and `formulas` are left as text."""
    arguments = spelled(as_table("It", table), keys)
    for key in arguments.keys() - {*_FORMULAS, *formulas}:
        with within(key):
            read = _READERS.get(key, constants if key in _NUMERIC else tables.setting)
            arguments[key] = read(arguments[key])
    return arguments


def problem_of(table: Any) -> Problem:
    arguments = arguments_of(table, [key for key in tables.keywords(Problem) if key != "noisy"])
    for key in (arguments.keys() & _FORMULAS) - {"data"}:
        value = arguments[key]
        items = value if isinstance(value, list) and key != "objective" else [value]
        if not all(isinstance(item, str) for item in items):
            raise InputError(f"{key} takes text in quotes, not {value!r:.60}.")
    problem: Problem = tables.call(Problem, arguments)
    refuse_case_slips(problem)
    return problem


def landscape_of(stages: Any, inner: Any) -> Any:
    return _composed(stages, inner, landscapes())


def system_of(stages: Any, inner: Any) -> System:
    system: System = _composed(stages, inner, methods())
    return system


def systems_of(given: Any, landscape: Any) -> list[System] | dict[str, System]:
    """Several methods on one landscape: a list of tables, or a table of them by name."""
    if isinstance(given, list):
        return [system_of(table, landscape) for table in given]
    return {name: system_of(table, landscape) for name, table in as_table("systems", given).items()}


def unused_names(problem: Problem) -> list[str]:
    """The parameters and variables that neither the objective nor a constraint mentions."""
    used = set(graph.walk([problem.integrand, *(constraint.formula for constraint in problem.constraints)]))
    declared = (*problem.params, *problem.random, *problem.variables)
    return [name for name in declared if graph.symbol(name) not in used]


def refuse_case_slips(problem: Problem) -> None:
    """`C = 2` beside a formula in `c` would silently make `c` one more variable."""
    unused = unused_names(problem)
    used = {name.lower(): name for name in problem.variables if name not in unused}
    for name in unused:
        if name.lower() in used:
            raise InputError(
                f"{name!r} is declared, but the formulas use {used[name.lower()]!r}. "
                "Letter case matters in names."
            )


def _composed(stages: Any, inner: Any, kinds: Constructors) -> Any:
    """Apply one table to `inner`, or each of an array of tables to the outcome of the one before."""
    stages = stages if isinstance(stages, list) else [stages]
    limits.enforce("Tables in an array", len(stages), limits.NESTING)
    for stage in stages:
        kind, rest = tables.split_kind(stage, kinds)
        inner = _applied(kind, kinds[kind], rest, inner)
    return inner


def _applied(kind: str, constructor: Callable[..., Any], table: dict[str, Any], inner: Any) -> Any:
    keys = tables.keywords(constructor)
    if kind in _OWN_EQUATIONS:
        if inner is not None:
            raise InputError(
                f"A {kind} has its own equations, so it takes no [problem] and follows no other method."
            )
        return tables.call(constructor, arguments_of(table, keys))
    if kind == "method":
        return _own_method(table, inner)
    takes_a_flow = keys[0] == "flow"
    nested = "flow" if takes_a_flow else "landscape"
    arguments = arguments_of(table, [*keys[1:], nested])
    if nested in arguments:
        inner = (system_of if takes_a_flow else landscape_of)(arguments.pop(nested), inner)
    if takes_a_flow and not isinstance(inner, System):
        raise InputError(f'{kind} needs a flow, such as flow = {{ kind = "gradient_flow" }}.')
    if inner is None:
        raise InputError(f"{kind} needs a [problem].")
    return tables.call(constructor, {keys[0]: inner, **arguments})


def _own_method(table: dict[str, Any], landscape: Any) -> System:
    """The arguments of `dynopt.method`. Its `params` hold the coefficients, which may be schedules."""
    arguments = arguments_of(table, tables.keywords(dynopt.method), formulas=("params", "start"))
    given = as_table("params", arguments.get("params", {}))
    arguments["params"] = {name: tables.setting(value) for name, value in given.items()}
    if landscape is None:
        raise InputError("method needs a [problem].")
    system: System = tables.call(dynopt.method, {"name": "method", **arguments})(landscape)
    return system


def _distributions(table: Any) -> dict[str, Any]:
    laws = {}
    for name, law in as_table("random", table).items():
        with within(name):
            laws[name] = tables.distribution(law)
    return laws


def _events(given: Any) -> list[Any]:
    """Each is a condition as text, or a table with the arguments of Event."""
    keys = tables.keywords(dynopt.Event)
    return [
        tables.call(dynopt.Event, arguments_of(item, keys, formulas=("when",)))
        if isinstance(item, dict)
        else item
        for item in (given if isinstance(given, list) else [given])
    ]


_READERS: dict[str, Callable[[Any], Any]] = {"random": _distributions, "events": _events}
