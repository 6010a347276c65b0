"""Model files: a problem, a landscape, a method and the options of its analyses."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import dynopt
from dynopt.core.errors import InputError, within
from dynopt.core.types import FilePath
from dynopt.io.model_files import building, tables
from dynopt.io.model_files.data_files import with_data
from dynopt.io.model_files.documents import locate, read_document
from dynopt.io.model_files.tables import as_table, spelled
from dynopt.problems.problem import Problem
from dynopt.systems.base import System

FORMAT = 1
_NOT_IN_FILES = ("executor", "params")


@dataclass(frozen=True, kw_only=True)
class Model:
    """What a model file holds.

    Attributes:
        name, description: the file's name without its suffix, and what it says of itself.
        problem: None for a flow or map given by its own equations.
        system: None for a file with no [method].
        run: the keyword arguments of `simulate`. Each later attribute has those of its analysis.

    >>> import dynopt as dy
    >>> model = dy.load_model("two-balls")
    >>> dy.simulate(model.system, **model.run).x.round(2)
    array([4.])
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
    stability: Mapping[str, Any] = field(default_factory=dict)
    fluctuations: Mapping[str, Any] = field(default_factory=dict)
    continuation: Mapping[str, Any] = field(default_factory=dict)
    lyapunov: Mapping[str, Any] = field(default_factory=dict)
    compare: Mapping[str, Any] = field(default_factory=dict)
    attractors: Mapping[str, Any] = field(default_factory=dict)
    orbit_diagram: Mapping[str, Any] = field(default_factory=dict)
    periodic_orbit: Mapping[str, Any] = field(default_factory=dict)
    bifurcation_diagram: Mapping[str, Any] = field(default_factory=dict)
    region_of_attraction: Mapping[str, Any] = field(default_factory=dict)
    worst_case: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)


ANALYSES = tuple(item.name for item in dataclasses.fields(Model) if item.default_factory is dict)


def function_of(analysis: str) -> Any:
    """The public function that a table, and the command of the same name, stand for."""
    return getattr(dynopt, "simulate" if analysis == "run" else analysis)


def load_model(source: FilePath) -> Model:
    """Read a model file: dynopt's TOML, or XPPAUT's `.ode`. Nothing in it is run as code.

    Args:
        source: a path, the name of a shipped model, or "-" for standard input.

    Returns:
        The problem, the system, and the options of each analysis.

    What a TOML file may hold:
        - It may be in UTF-8, UTF-16 or UTF-32, with any line ends. A legacy code page is accepted only in
          comments and in the description.
        - No-break spaces, the minus sign − and a Markdown code fence are accepted.
        - Keys and kinds may be in any letter case, with spaces or hyphens for underscores. Names in formulas
          keep their case.
        - The `data` of a problem, flow or map is a CSV file of named columns, or a table of arrays. Each
          array is a list, or a CSV file that holds it alone. Paths start at the model file's folder.
        - An unknown key or kind is refused with the nearest known one, and a newer `format` with advice to
          upgrade.

    What an XPPAUT file becomes:
        - `x'=` and `dx/dt=` make a Flow. `x(t+1)=` and `@ meth=discrete` make a Map.
        - `par` and `number` are parameters. `init`, `x(0)=` and `global 0 t {...}` give the start.
        - `name=`, `!name=`, `f(x,y)=`, `aux` and a `table` with a formula are definitions.
        - Each `global` is an event. A parameter that an event changes becomes one more state.
        - `@ fold=` leaves an angle unwrapped, as XPPAUT does when it runs without a window.
        - `wiener` is noise, and so are `ran` and `normal` in a map.
        - `x[1..n]`, `%[1..n]`, `sum(...)of(...)` and `shift` are written out. A parameter that sets the
          length of a sum becomes a constant.
        - `@ total`, `t0`, `seed` and the sign of `dt` are options of the run. With noise, `dt` is its step.
        - `set`, `bdry`, `only`, the other `@` options and all that follows `done` are passed over.

        Keywords may be shortened, and letter case does not count. A name that formulas cannot use, such as
        `is`, gains an underscore, and so does an inner name that an `aux` name repeats.

    >>> import dynopt as dy
    >>> dy.load_model("two-balls").system.params["mass"]
    5.7
    """
    path = locate(source)
    with within(str(source)):
        return model_from(read_document(path), path)


def model_from(document: Mapping[str, Any], path: Path) -> Model:
    """The model that the tables of the file at `path` describe."""
    _check_format(document)
    document = spelled(document, ["format", "description", "problem", "landscape", "method", *ANALYSES])
    if document.keys().isdisjoint(("problem", "method", "fit")):
        raise InputError("It has no [problem] and no [method]. `dynopt models two-balls` prints an example.")
    if not isinstance(description := document.get("description", ""), str):
        raise InputError("description must be text in quotes.")
    problem, system = None, None
    if "problem" in document:
        with within("[problem]"):
            problem = building.problem_of(with_data(document["problem"], path.parent))
    with within("[landscape]"):
        landscape = building.landscape_of(document.get("landscape", []), problem)
    if document.get("method", []) != []:
        with within("[method]"):
            system = building.system_of(with_data(document["method"], path.parent), landscape)
    options = {}
    for name in (name for name in ANALYSES if name in document):
        with within(f"[{name}]"):
            options[name] = _options(name, document[name], landscape, path.parent)
    return Model(name=path.stem, description=description, problem=problem, system=system, **options)


def _check_format(document: Mapping[str, Any]) -> None:
    """This comes first, since a newer format may have keys that this version does not know."""
    version = next((value for key, value in document.items() if key.strip().lower() == "format"), FORMAT)
    if type(version := tables.setting(version)) not in (int, float) or not version >= FORMAT:
        raise InputError(f"format must be the number {FORMAT}, not {version!r:.60}.")
    if version > FORMAT:
        raise InputError(
            f"It has format {version}, and dynopt {dynopt.__version__} reads format {FORMAT}.",
            advice="Upgrade to a newer dynopt-dynamics.",
        )


def _options(name: str, table: Any, landscape: Any, folder: Path) -> dict[str, Any]:
    left_out = ("system", "problem", "executor") if name == "fit" else ("system", "problem", *_NOT_IN_FILES)
    keys = [key for key in tables.keywords(function_of(name)) if key not in left_out]
    options = building.arguments_of(table, keys, formulas=("start", "model") if name == "fit" else ())
    if isinstance(options.get("data"), str):
        options["data"] = folder / options["data"]
    if "over" in options:
        ranges = as_table("over", options["over"])
        options["over"] = {key: tables.swept_values(value) for key, value in ranges.items()}
    if "systems" in options:
        options["systems"] = building.systems_of(options["systems"], landscape)
    return options
