"""Read the `over` argument of an analysis: values or ranges for some of a system's parameters."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.systems.base import System, refuse_noise

_OPEN_END = 1e-9  # the share of a range by which an end that is not allowed, such as mass 0, moves inward


def with_settings(system: System, over: Any) -> System:
    """A setting that was left to its default becomes a parameter once it has a value."""
    if not isinstance(over, Mapping) or not dataclasses.is_dataclass(system):
        return system
    for name in set(system.optional) & (over.keys() - system.params.keys()):
        for value in checks.array(f"over: {name}", over[name]).ravel()[-1:]:
            system = dataclasses.replace(system, **{name: value})
    return system


def value_lists(system: System, over: Any, *, noisy: bool = False) -> dict[str, Array]:
    """The values of each parameter of a grid. Every combination keeps the parameters' rules."""
    grid = {}
    for name, given in _by_parameter(system, over, "[1, 2, 3]", noisy).items():
        values = checks.array(f"over: {name}", given)
        if values.ndim > 1 or not values.size:
            raise InputError(f"over: {name} must be a flat list of at least one value.")
        grid[name] = checks.frozen(values.flatten())
    limits.enforce("Runs in this sweep", math.prod(map(len, grid.values())), limits.RUNS)
    for rule in system.params.rules:
        if grid.keys() & set(rule.names):
            for row in itertools.product(*(grid.get(name, [system.params[name]]) for name in rule.names)):
                rule.check(rule.label, *row)
    return grid


def intervals(system: System, over: Any, *, noisy: bool = False) -> dict[str, tuple[float, float]]:
    """The range of each parameter. It may end at a value that is itself not allowed, and then stops short."""
    found = {}
    for name, given in _by_parameter(system, over, "(0.1, 10)", noisy).items():
        low, high = checks.interval(f"over: {name}", given)
        if low == high:
            raise InputError(f"over: {name} needs a range, but both ends are {low:g}.")
        margin = _OPEN_END * (high - low)
        found[name] = _allowed(system, name, low, margin), _allowed(system, name, high, -margin)
    return found


def is_whole(system: System, name: str, low: float) -> bool:
    """Whether a parameter takes only whole numbers, as a count of points does."""
    if not low.is_integer():
        return False
    try:
        for rule in system.params.rules:
            if rule.names == (name,):
                rule.check(rule.label, math.nextafter(low, math.inf))
    except InputError:
        return True
    return False


def parameter_rows(system: System, names: Any, values: Array) -> Array:
    """All the parameters `(N, P)`, with the columns of `values` in place of the named ones."""
    limits.enforce("Entries of the parameters", len(values) * len(system.params), limits.ARRAY_ENTRIES)
    rows = np.tile(system.params.vector, (len(values), 1))
    rows[:, [list(system.params).index(name) for name in names]] = values
    return rows


def _by_parameter(system: System, over: Any, example: str, noisy: bool) -> dict[str, Any]:
    """Unless `noisy`, parameters that would switch noise on are refused."""
    if not isinstance(over, Mapping) or not over:
        name = next(iter(system.params), "name")
        raise InputError(f"over must name at least one parameter, as in over={{{name!r}: {example}}}.")
    named = {system.params.resolve(name): value for name, value in over.items()}
    if len(named) < len(over):
        raise InputError("over names one parameter twice.")
    if not noisy:
        refuse_noise(system, named)
    return named


def _allowed(system: System, name: str, end: float, margin: float) -> float:
    for rule in system.params.rules:
        if rule.names == (name,):
            try:
                rule.check(rule.label, end)
            except InputError:
                end += margin
                rule.check(rule.label, end)
    return end
