"""Read the `box` argument of an analysis: a range for some or all of a system's states."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import name_of
from dynopt.formula.parse.declared_arrays import entry_names
from dynopt.problems.problem import Problem
from dynopt.systems.base import System


def coordinate_names(system: System) -> tuple[str, ...]:
    """The name of each position, point by point, and then of any other state."""
    points = system.shape[0]
    plain = (name if points == 1 else f"{name}[{k}]" for k in range(points) for name in system.variables)
    return getattr(system, "state_names", None) or tuple(plain)


def coordinates(system: System, name: Any, argument: str = "box") -> list[int]:
    """The states that a name stands for: a variable's copy in every point, or all an array's entries."""
    names, (points, n) = coordinate_names(system), system.shape
    scope = getattr(system, "scope", None)  # a flow or map also knows x' for its velocity
    symbols = None if system.problem is None else system.problem.sympy_symbols
    name = scope.name(name) if scope else name_of(name, symbols)
    if name in names:
        return [names.index(name)]
    if name in system.variables:
        return list(range(system.variables.index(name), points * n, n))
    shapes = getattr(getattr(system, "region", system.problem), "shapes", {})
    if name in shapes:
        places = {variable: place for place, variable in enumerate(system.variables)}
        entries = [places[entry] for entry in entry_names(name, shapes[name])]
        return [first + place for first in range(0, points * n, n) for place in entries]
    raise InputError(
        f"{argument} names {name!r}, which is no state.{suggestion(name, names)} "
        f"The states are: {listing(names)}."
    )


def ranges(system: System, box: Any) -> dict[int, tuple[float, float]]:
    """The range that `box` gives to each state it mentions, by index, in the order given.

    `box` maps names to pairs, or lists a pair for each variable or for each position.
    """
    if box is None:
        return {}
    if isinstance(box, Mapping):
        return {
            index: checks.interval(f"box: {name}", pair)
            for name, pair in box.items()
            for index in coordinates(system, name)
        }
    pairs, (points, n) = checks.array("box", box), system.shape
    if pairs.shape[-1:] != (2,) or pairs.size // 2 not in (1, n, points * n):
        raise InputError(
            f"box needs a pair (low, high) for each of {listing(system.variables)}, or a dictionary."
        )
    pairs = pairs.reshape(-1, 2)
    return {index: checks.interval("box", pairs[index % len(pairs)]) for index in range(points * n)}


def range_of(system: System, given: Mapping[int, tuple[float, float]], index: int) -> tuple[float, float]:
    """The finite range of one state: the given one, or else the bounds of its variable."""
    if index in given:
        return given[index]
    region, (points, n) = getattr(system, "region", system.problem), system.shape
    if region is not None and index < points * n:
        low, high = float(region.lower[index % n]), float(region.upper[index % n])
        if math.isfinite(low) and math.isfinite(high):
            return low, high
        if any(map(math.isfinite, [*region.lower, *region.upper])):
            region.box("Without a box, this analysis")
    name = system.variables[index % n] if index < points * n else coordinate_names(system)[index]
    raise InputError(
        f"This analysis needs a box, since {name} has no bounds.",
        advice=f"Pass box={{{name!r}: (low, high)}}.",
        missing="box",
        subject=name,
    )


def central_point(problem: Problem) -> Array:
    """The middle of the box. On an open side, the point nearest to zero that is 1 clear of the end."""
    lower, upper = problem.lower, problem.upper
    finite = np.isfinite(lower) & np.isfinite(upper)
    middle = np.where(finite, lower, 0) / 2 + np.where(finite, upper, 0) / 2
    return np.clip(np.where(finite, middle, np.clip(0, lower + 1, upper - 1)), lower, upper)
