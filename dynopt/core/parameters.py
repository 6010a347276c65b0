"""Named parameter values, with the rules that they must keep when they change."""

import math
from collections.abc import Callable, Container, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion


@dataclass(frozen=True)
class Rule:
    """`check(label, *values)` raises an InputError when the named parameters take bad values."""

    label: str
    names: tuple[str, ...]
    check: Callable[..., object]


def fresh_name(name: str, taken: Container[str]) -> str:
    """`name`, or the first of `name_2`, `name_3`, ... that is not taken."""
    candidate, suffix = name, 1
    while candidate in taken:
        suffix += 1
        candidate = f"{name}_{suffix}"
    return candidate


class Parameters(Mapping[str, float]):
    """An immutable mapping from name to value. NaN marks a symbol that has no value yet."""

    def __init__(self, values: Mapping[str, float] | None = None, rules: tuple[Rule, ...] = ()) -> None:
        self._values = dict(values or {})
        self.rules = rules
        for rule in rules:
            given = [self._values[name] for name in rule.names]
            if not any(map(math.isnan, given)):
                rule.check(rule.label, *given)

    def __getitem__(self, name: str) -> float:
        return self._values[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    def resolve(self, name: object) -> str:
        """The key for `name`. A method's `mass` is `mass_2` when a variable has taken that name."""
        for key in (str(name), f"{name}_2"):
            if key in self._values:
                return key
        raise InputError(
            f"Unknown parameter {str(name)!r}.{suggestion(name, self)} The parameters are: {listing(self)}."
        )

    def updated(self, changes: Mapping[Any, Any]) -> "Parameters":
        """The same parameters with some values changed and checked."""
        if not isinstance(changes, Mapping):
            raise InputError(f"params must map names to numbers, not {changes!r:.60}.")
        new = {self.resolve(name): checks.number(str(name), value) for name, value in changes.items()}
        return Parameters(self._values | new, self.rules)

    def extended(self, values: Mapping[str, float], *rules: Rule) -> "Parameters":
        return Parameters(self._values | dict(values), self.rules + rules)

    @cached_property
    def vector(self) -> Array:
        """The values in order, for numeric code."""
        unset = [name for name, value in self._values.items() if math.isnan(value)]
        if unset:
            raise InputError(f"No value for {listing(unset)}: pass params={{{unset[0]!r}: ...}}.")
        return checks.frozen(np.array(list(self._values.values()), dtype=float))
