"""A result as the plain data that `--json` prints."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.search.state import SearchState

NO_DATA = ("system", "problem")
# Attributes that repeat what others say, or that serve the library.
_REPEATS = (
    "starts",
    "path",
    "ending",
    "predictor",
    "measurements",
    "known_covariance",
    "formula",
    "stream",
    "sublevel",
)


def names_of(system: System) -> dict[str, Any]:
    """What the columns of `x`, `points` and `states` stand for."""
    return {"variables": system.variables, "state_names": coordinate_names(system)}


def to_json(value: Any) -> Any:
    """A complex number becomes [real, imaginary], and a number that is not finite becomes null."""
    if isinstance(value, SearchState):
        return to_json(value.summary())
    if isinstance(value, System):
        return value.name
    if dataclasses.is_dataclass(value):
        return to_json(_attributes(value))
    if isinstance(value, Mapping):
        return {
            str(key): to_json(item) for key, item in value.items() if key != "problem" or np.isscalar(item)
        }
    if isinstance(value, np.ndarray | np.generic):
        ready = value.dtype.kind in "biu" or (value.dtype.kind == "f" and np.isfinite(value).all())
        return value.tolist() if ready else to_json(value.tolist())
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, complex):
        return to_json([value.real, value.imag])
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if isinstance(value, int | str | None) else str(value)


def _attributes(result: Any) -> dict[str, Any]:
    """The fields and the properties. A result that is a sequence lists its items under its own name too."""
    members = {name: member for kind in type(result).__mro__[::-1] for name, member in vars(kind).items()}
    derived = [name for name, member in members.items() if isinstance(member, property | cached_property)]
    names = [*(field.name for field in dataclasses.fields(result)), *derived]
    data = {
        name: getattr(result, name) for name in names if name not in NO_DATA + _REPEATS and name[0] != "_"
    }
    if isinstance(result, Sequence):
        data[type(result).__name__.lower()] = list(result)
    return data
