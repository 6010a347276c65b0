"""The arguments of a Problem, checked and put into their plain forms."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import Parameters, natural_order
from dynopt.formula.parse.declared_arrays import entry_names
from dynopt.formula.parse.scope import Scope
from dynopt.formula.shapes import Shape


def named(argument: str, mapping: Any, scope: Scope) -> dict[str, Any]:
    """A dictionary whose keys may be SymPy objects, by name."""
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"{argument} must be a dictionary from names to values, not {mapping!r:.60}.")
    return {scope.name(key): value for key, value in (mapping or {}).items()}


def parameters(params: Any, scope: Scope) -> Parameters:
    """A value of None leaves a bare symbol."""
    values = {}
    for name, value in named("params", params, scope).items():
        values[name] = math.nan if value is None else checks.number(f"params: {name}", value)
    return Parameters(values, symbols={name: scope.symbols[name] for name in values if name in scope.symbols})


def as_list(items: Any) -> list[Any]:
    if items is None:
        return []
    is_one = isinstance(items, str) or not isinstance(items, Iterable) or getattr(items, "is_symbol", False)
    return [items] if is_one else list(items)


def distributions(random: Any, scope: Scope) -> dict[str, Any]:
    laws = named("random", random, scope)
    for name, law in laws.items():
        is_frozen = hasattr(law, "ppf") and hasattr(law, "dist")
        if not is_frozen or np.ndim(median := law.median()) or np.isnan(median):
            raise InputError(
                f"random: {name} must be one frozen scipy.stats distribution, such as norm(0, 1)."
            )
    return laws


def variable_names(variables: Any, scope: Scope) -> list[str] | None:
    if variables is None:
        return None
    if isinstance(variables, str):
        variables = variables.replace(",", " ").split()
    names = [scope.name(variable) for variable in as_list(variables)]
    if len(set(names)) < len(names):
        raise InputError(f"variables names one variable twice: {listing(names)}.")
    return names


def check_distinct(roles: dict[str, Iterable[str]]) -> None:
    seen = dict.fromkeys(("pi", "π"), "the constant")
    for role, names in roles.items():
        for name in names:
            if seen.setdefault(name, role) != role:
                raise InputError(f"{name!r} cannot be both {seen[name]} and {role}.")


def default_names(dimension: int, in_constraints: set[str]) -> list[str]:
    if len(in_constraints) == dimension:
        return natural_order(in_constraints)
    return [f"x{index + 1}" for index in range(dimension)]


def ordered_variables(
    given: list[str] | None, free: set[str], bounded: list[str], black_box: bool, first: Sequence[str] = ()
) -> tuple[str, ...]:
    """Unless they are `given`, the entries of arrays come `first`."""
    names = [*first, *natural_order({*free, *bounded}.difference(first))] if given is None else given
    for where, others in (("The formulas use", free), ("bounds names", bounded)):
        unknown = natural_order(set(others) - set(names))
        if unknown:
            hint = suggestion(unknown[0], names)
            raise InputError(f"{where} {listing(unknown)}, which is in neither variables nor params.{hint}")
    if not names:
        cause = "A black box needs variables or bounds" if black_box else "The objective has no variables"
        raise InputError(f"{cause}, so there is nothing to minimise over.")
    limits.enforce("Variables", len(names), limits.VARIABLES)
    return tuple(names)


def bounds_by_entry(bounds: dict[str, Any], shapes: Mapping[str, Shape]) -> dict[str, Any]:
    """The pair of an array holds for each entry, and either end may be an array. An entry's own pair wins."""
    found: dict[str, Any] = {}
    for name, pair in bounds.items():
        if shapes.get(name) and pair is not None:
            try:
                low, high = (np.broadcast_to(np.asarray(end), shapes[name]).ravel().tolist() for end in pair)
            except (TypeError, ValueError):
                raise InputError(
                    f"bounds of {name} must be a pair (low, high) of numbers, or of arrays of the shape "
                    f"{shapes[name]}, not {pair!r:.60}."
                ) from None
            found.update(zip(entry_names(name, shapes[name]), zip(low, high, strict=True), strict=True))
    return found | {name: pair for name, pair in bounds.items() if not shapes.get(name)}


def bound_arrays(bounds: Any, variables: tuple[str, ...]) -> tuple[Array, Array]:
    """The lower and upper bounds, from a pair for each variable or from pairs by name."""
    if bounds is None or (isinstance(bounds, Mapping) and not bounds):
        return checks.frozen(np.full(len(variables), -np.inf)), checks.frozen(np.full(len(variables), np.inf))
    pairs = [bounds.get(name) for name in variables] if isinstance(bounds, Mapping) else as_list(bounds)
    if len(pairs) != len(variables):
        raise InputError(f"bounds needs a pair for each of {listing(variables)}, but has {len(pairs)} items.")
    ends = [
        checks.interval(f"bounds of {x}", pair, open_ended=True)
        for x, pair in zip(variables, pairs, strict=True)
    ]
    lower, upper = np.array(ends).T.copy()
    return checks.frozen(lower), checks.frozen(upper)
