"""Model files: a problem, a landscape, a method and the options of its runs, in TOML."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import dynopt
from dynopt.core import limits
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.io.model_files import tables
from dynopt.io.model_files.documents import locate, read_document
from dynopt.io.model_files.tables import as_table, constants, spelled, within
from dynopt.problems.problem import Problem
from dynopt.systems.base import System

FORMAT = 1
LANDSCAPES = ("penalize", "symmetric", "double_penalty", "parallel_space", "coupled")
METHODS = (
    *("gradient_flow", "heavy_ball", "nesterov_flow", "newton_flow", "saddle_flow", "flow"),
    *("gradient_descent", "momentum", "nesterov", "discretize", "map"),
    *("random_search", "nelder_mead", "noisy_search", "tunneling", "piyavskii"),
)
_OWN_EQUATIONS = {"flow": "Flow", "map": "Map"}
_COMMANDS = {"run": "simulate"} | {
    name: name for name in ("equilibria", "basins", "sweep", "tune", "minimize")
}
_NUMERIC = ("params", "bounds", "box", "start", "velocity", "at", "over", "until", "t_eval", "candidates")
_NAMES_AND_FORMULAS = {"objective", "constraints", "variables", "axes"}
_NOT_IN_FILES = ("executor", "params", "noisy")


@dataclass(frozen=True, kw_only=True)
class Model:
    """What a model file holds. Run it with `simulate(model.system, **model.run)`.

    Attributes:
        problem: None for a flow or map given by its own equations.
        system: None for a file with no [method].
        run, equilibria, basins, sweep, tune, minimize: the keyword arguments that each table gives.
    """

    name: str
    description: str
    problem: Problem | None
    system: System | None
    run: Mapping[str, Any] = field(default_factory=dict)
    equilibria: Mapping[str, Any] = field(default_factory=dict)
    basins: Mapping[str, Any] = field(default_factory=dict)
    sweep: Mapping[str, Any] = field(default_factory=dict)
    tune: Mapping[str, Any] = field(default_factory=dict)
    minimize: Mapping[str, Any] = field(default_factory=dict)


def load_model(source: str | PathLike[str]) -> Model:
    """Read a TOML model file, or the shipped model of this name, such as "two-balls"."""
    path = locate(source)
    with within(str(source)):
        document = read_document(path)
        _check_format(document)
        document = spelled(document, ["format", "description", "problem", "landscape", "method", *_COMMANDS])
        if "problem" not in document and "method" not in document:
            raise InputError(
                "It has no [problem] and no [method]. `dynopt models two-balls` prints an example."
            )
        if not isinstance(description := document.get("description", ""), str):
            raise InputError("description must be text in quotes.")
        problem = _problem(document["problem"]) if "problem" in document else None
        with within("[landscape]"):
            landscape = _compose(document.get("landscape", []), problem, LANDSCAPES)
        with within("[method]"):
            system = (
                _compose(document["method"], landscape, METHODS) if document.get("method", []) != [] else None
            )
        options = {name: _options(name, document[name]) for name in _COMMANDS if name in document}
    return Model(name=path.stem, description=description, problem=problem, system=system, **options)


def unused_names(problem: Problem) -> list[str]:
    """The parameters and variables that neither the objective nor a constraint mentions."""
    used = set(graph.walk([problem.integrand, *(constraint.formula for constraint in problem.constraints)]))
    return [
        name
        for name in (*problem.params, *problem.random, *problem.variables)
        if graph.symbol(name) not in used
    ]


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


def _check_format(document: Mapping[str, Any]) -> None:
    """This comes first, since a newer format may have keys that this version does not know."""
    version = next((value for key, value in document.items() if key.strip().lower() == "format"), FORMAT)
    if type(version := tables.setting(version)) not in (int, float) or not version >= FORMAT:
        raise InputError(f"format must be the number {FORMAT}, not {version!r:.60}.")
    if version > FORMAT:
        raise InputError(
            f"It has format {version}, and dynopt {dynopt.__version__} reads format {FORMAT}. "
            "Upgrade to a newer dynopt-dynamics."
        )


def _arguments(table: Any, keys: list[str]) -> dict[str, Any]:
    arguments = spelled(as_table("It", table), keys)
    for key in arguments.keys() - _NAMES_AND_FORMULAS:
        with within(key):
            arguments[key] = (constants if key in _NUMERIC else tables.setting)(arguments[key])
    return arguments


def _problem(table: Any) -> Problem:
    with within("[problem]"):
        arguments = _arguments(table, [key for key in tables.keywords(Problem) if key != "noisy"])
        for key in arguments.keys() & {"objective", "constraints", "variables"}:
            value = arguments[key]
            items = value if isinstance(value, list) and key != "objective" else [value]
            if not all(isinstance(item, str) for item in items):
                raise InputError(f"{key} takes text in quotes, not {value!r:.60}.")
        for name, law in as_table("random", arguments.get("random", {})).items():
            with within(f"random: {name}"):
                arguments["random"][name] = tables.distribution(law)
        problem = tables.call(Problem, arguments)
        refuse_case_slips(problem)
    return problem


def _compose(stages: Any, inner: Any, kinds: tuple[str, ...]) -> Any:
    """Apply one table to `inner`, or each of an array of tables to the outcome of the one before."""
    stages = stages if isinstance(stages, list) else [stages]
    limits.enforce("Tables in an array", len(stages), limits.NESTING)
    for stage in stages:
        kind, rest = tables.split_kind(stage, kinds)
        maker = getattr(dynopt, _OWN_EQUATIONS.get(kind, kind))
        keys = tables.keywords(maker)
        if kind in _OWN_EQUATIONS:
            if inner is not None:
                raise InputError(
                    f"A {kind} has its own equations, so it takes no [problem] and follows no other method."
                )
            inner = tables.call(maker, _arguments(rest, keys))
            continue
        nested = "flow" if kind == "discretize" else "landscape"
        arguments = _arguments(rest, [*keys[1:], nested])
        if nested in arguments:
            inner = _compose(arguments.pop(nested), inner, METHODS if nested == "flow" else LANDSCAPES)
        if nested == "flow" and not isinstance(inner, System):
            raise InputError('discretize needs a flow, such as flow = { kind = "gradient_flow" }.')
        if inner is None:
            raise InputError(f"{kind} needs a [problem].")
        inner = tables.call(maker, {keys[0]: inner, **arguments})
    return inner


def _options(name: str, table: Any) -> dict[str, Any]:
    with within(f"[{name}]"):
        keys = tables.keywords(getattr(dynopt, _COMMANDS[name]))[1:]
        options = _arguments(table, [key for key in keys if key not in _NOT_IN_FILES])
        if name == "sweep" and "over" in options:
            options["over"] = {
                key: tables.swept_values(value) for key, value in as_table("over", options["over"]).items()
            }
    return options
