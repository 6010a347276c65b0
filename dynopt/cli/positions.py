"""Fit the positions of `--start` and `--at` to a system. Their cells are numbers or formulas."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.errors import InputError, listing
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names, coordinates
from dynopt.systems.dynamics.base import has_equations


def positions_for(system: System, given: Any, start: Any) -> Any:
    """Nested lists in the system's shape. Positions that are not named keep their values from `start`."""
    if not isinstance(given, Mapping):
        cells = np.array(given, dtype=object)
        is_flat = len(cells) == 1 and cells.size == math.prod(system.shape)
        return (cells.reshape(system.shape) if is_flat else cells).tolist()
    count = math.prod(system.start_shape)
    names = coordinate_names(system)[:count] if system.start_shape == system.shape else system.variables
    values, items = {}, list(given.items())
    if isinstance(start, Mapping):
        items = [*start.items(), *items]
    elif start is not None and np.size(start) == count:
        values = dict(zip(names, np.ravel(start).tolist(), strict=True))
    for name, value in items:
        chosen = [names[index] for index in coordinates(system, name, "It") if index < count]
        if not chosen:
            raise InputError(f"{name} is no position. The positions are: {listing(names)}.")
        values.update(zip(chosen, _entries(system, name, value, len(chosen)), strict=True))
    return np.array(checks.by_name("It", values, names), dtype=object).reshape(system.start_shape).tolist()


def _entries(system: System, name: str, value: object, count: int) -> list[object]:
    """A cell for each of the `count` positions of a name: from one for all, one point's, or all of them."""
    region = system.region if has_equations(system) else system.problem
    shape = () if region is None else region.shapes.get(name, ())
    cells = np.array(value, dtype=object)
    if cells.size not in (1, math.prod(shape), count):
        size = math.prod(shape) if shape else count
        raise InputError(f"{name} takes {size} number{'s' * (size > 1)}, not {cells.size}.")
    if cells.ndim > 1 and shape and cells.shape[-len(shape) :] != shape:
        raise InputError(f"{name} must have the shape {shape}, not {cells.shape}.")
    return list(np.resize(cells, count))
