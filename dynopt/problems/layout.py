"""Between the flat list of the variables and the arrays that some of them make up."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula.parse.declared_arrays import entry_names
from dynopt.formula.shapes import Shape


def unpacked(x: ArrayLike, variables: Sequence[str], shapes: Mapping[str, Shape]) -> dict[str, Array]:
    """Flat values `(..., n)` by name, with each array in its own shape."""
    values = checks.array("x", x, finite=False)
    if values.shape[-1:] != (len(variables),):
        raise InputError(f"x must have {len(variables)} values in a row, not the shape {values.shape}.")
    places = {name: place for place, name in enumerate(variables)}
    found = {}
    for name, shape in shapes.items():
        columns = [places.pop(entry) for entry in entry_names(name, shape)]
        found[name] = values[..., columns].reshape(values.shape[:-1] + shape)
    return found | {name: values[..., place] for name, place in places.items()}


def by_entry(given: Any, argument: str, variables: Sequence[str], shapes: Mapping[str, Shape]) -> Any:
    """Positions with any whole arrays in them taken apart, as for single variables."""
    if not isinstance(given, Mapping):
        return _flattened(given, argument, len(variables), list(shapes.values()))
    found = {}
    for key, value in given.items():
        if not (shape := shapes.get(str(key))):
            found[key] = value
            continue
        values = checks.array(f"{argument}: {key}", value)
        if values.ndim and shape not in (values.shape, values.shape[1:]):
            raise InputError(f"{argument}: {key} must have the shape {shape}, not {values.shape}.")
        points = values.shape[: max(0, values.ndim - len(shape))]
        columns = np.broadcast_to(values, points + shape).reshape(*points, -1).T
        found.update(zip(entry_names(str(key), shape), columns, strict=True))
    return found


def _flattened(given: Any, argument: str, size: int, shapes: Sequence[Shape]) -> Any:
    """Where one matrix is all the variables, it may be given in its own shape."""
    if given is None or len(shapes) != 1 or len(shapes[0]) < 2 or math.prod(shapes[0]) != size:
        return given
    values, axes = checks.array(argument, given), len(shapes[0])
    return values.reshape(*values.shape[:-axes], -1) if values.shape[-axes:] == shapes[0] else given
