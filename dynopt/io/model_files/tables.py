"""Turn the tables of a model file into the arguments of the functions that they stand for."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.errors import InputError, listing
from dynopt.formula.parse.reading import read_formula
from dynopt.problems.problem import Problem


def as_table(name: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"{name} must be a table of keys and values, not {value!r:.60}.")
    return value


def spelled(table: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """The table with its keys spelled as in `keys`, whatever their letter case. Any other key is an error."""
    keys, found = list(keys), {}
    for key, value in table.items():
        if (name := checks.choice("key", key, keys)) in found:
            raise InputError(f"The key {name} is given twice, in different spellings.")
        found[name] = value
    return found


def split_kind(table: Any, kinds: Collection[str]) -> tuple[str, dict[str, Any]]:
    """The `kind` of a table, and its other keys."""
    rest = {key: value for key, value in as_table("It", table).items() if key.strip().lower() != "kind"}
    given = [value for key, value in table.items() if key not in rest]
    if len(given) != 1:
        raise InputError(
            f"It needs one key kind, and has the keys {listing(table)}. The kinds: {listing(kinds, 20)}."
        )
    return checks.choice("kind", given[0], kinds), rest


def keywords(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind != parameter.VAR_KEYWORD]


def call(function: Callable[..., Any], arguments: Mapping[str, Any]) -> Any:
    parameters = inspect.signature(function).parameters.values()
    if missing := [p.name for p in parameters if p.default is p.empty and p.name not in arguments]:
        raise InputError(f"{function.__name__} needs {listing(missing)}.")
    return function(**arguments)


def constant(text: str) -> float:
    """A number, or a formula of numbers such as `2*pi`."""
    try:
        return float(text)
    except ValueError:
        formula, names = read_formula(text, ())
    if names:
        raise InputError(f"{text.strip()!r:.60} is not a number.")
    return formula.number if formula.number is not None else Problem(text, variables=["x"]).value([0])


def setting(value: Any) -> Any:
    """Text as the number that it spells, such as "4/121". A word such as "cone" stays, as does other data."""
    if not isinstance(value, str):
        return value
    with suppress(ValueError):
        return int(value)
    with suppress(InputError):
        return constant(value)
    return {"true": True, "false": False}.get(value.strip().lower(), value)


def constants(value: Any) -> Any:
    """Nested lists and tables, with each text in them read as a `constant`."""
    if isinstance(value, dict):
        return {key: constants(item) for key, item in value.items()}
    if isinstance(value, list):
        return [constants(item) for item in value]
    return constant(value) if isinstance(value, str) else value


def evenly_spaced(low: Any, high: Any, count: Any) -> list[float]:
    count = checks.count("count", count, 2)
    limits.enforce("Values of a parameter", count, limits.RUNS)
    values = np.linspace(checks.number("from", low), checks.number("to", high), count)
    # Fifteen digits give the 5.7 that was meant, and not 5.700000000000001.
    return [float(f"{value:.15g}") for value in values]


def swept_values(value: Any) -> Any:
    """A list as it is, and `{ from = 0, to = 1, count = 11 }` as evenly spaced values."""
    if not isinstance(value, dict):
        return value
    keys = ("from", "to", "count")
    if len(given := spelled(value, keys)) < len(keys):
        raise InputError(f"A range of values needs {listing(keys)}.")
    return evenly_spaced(*(given[key] for key in keys))


def distribution(table: Any) -> Any:
    """A frozen `scipy.stats` distribution, from its name and its arguments."""
    from scipy import stats

    families = {
        name: law
        for name, law in vars(stats).items()
        if isinstance(law, stats.rv_continuous | stats.rv_discrete)
    }
    families = {"uniform": stats.uniform, "normal": stats.norm, "exponential": stats.expon} | families
    kind, rest = split_kind(table, families)
    family = families[kind]
    shapes = (family.shapes or "").replace(",", " ").split()
    given = spelled(rest, [*shapes, "loc", *["scale"] * isinstance(family, stats.rv_continuous)])
    if missing := [shape for shape in shapes if shape not in given]:
        raise InputError(f"{kind} needs {listing(missing)}.")
    law = family(**{key: checks.number(key, constants(value)) for key, value in given.items()})
    with np.errstate(all="ignore"):
        if np.isnan(law.support()).any():
            raise InputError(
                f"{kind} does not allow {listing(f'{key} = {value}' for key, value in given.items())}."
            )
    return law
