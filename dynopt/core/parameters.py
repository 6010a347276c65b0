"""Named parameter values, with the rules that they must keep when they change."""

import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion

PRIMES = "'′’″‴"
PLAIN_PRIMES = str.maketrans({"′": "'", "’": "'", "″": "''", "‴": "'''"})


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


def name_of(key: Any, symbols: Mapping[str, Any] | None = None) -> str:
    """The name that a key stands for. SymPy's X[0] is "X0", x(t) is "x", and its derivative is "x'".

    A Dummy has the name under which `symbols` holds it.
    """
    if isinstance(key, str):
        return key.translate(PLAIN_PRIMES)
    if isinstance(key, type):
        return key.__name__
    if getattr(key, "is_Dummy", False):
        for name, symbol in (symbols or {}).items():
            if symbol == key:
                return name
    elif getattr(key, "is_Indexed", False):
        return str(key.base) + "_".join(map(str, key.indices))
    elif getattr(key, "is_Derivative", False):
        return name_of(key.expr, symbols) + "'" * int(key.derivative_count)
    elif getattr(key, "is_Symbol", False) or getattr(key, "is_Function", False):
        return str(getattr(key, "name", key))
    return str(key)


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with runs of digits as numbers, so that x2 comes before x10."""

    def key(name: str) -> tuple[list[Any], str]:
        parts = re.split("([0-9]{1,18})", name)
        return [int(part) if place % 2 else part for place, part in enumerate(parts)], name

    return sorted(names, key=key)


class Parameters(Mapping[str, float]):
    """An immutable mapping from name to value. NaN marks a symbol that has no value yet.

    `symbols` holds the user's own SymPy symbols, by name, for those parameters that came as one.
    """

    def __init__(
        self,
        values: Mapping[str, float] | None = None,
        rules: tuple[Rule, ...] = (),
        symbols: Mapping[str, Any] | None = None,
    ) -> None:
        self._values = dict(values or {})
        self.rules = rules
        self.symbols = symbols or {}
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
        name = name_of(name, self.symbols)
        for key in (name, f"{name}_2"):
            if key in self._values:
                return key
        raise InputError(
            f"Unknown parameter {name!r}.{suggestion(name, self)} The parameters are: {listing(self)}."
        )

    def updated(self, changes: Mapping[Any, Any] | None, /, **more: Any) -> "Parameters":
        """The same parameters with some values changed. The rules are checked once all have changed."""
        if changes is None:
            changes = {}
        if not isinstance(changes, Mapping):
            raise InputError(f"params must map names to numbers, not {changes!r:.60}.")
        given = (*changes.items(), *more.items())
        new = {self.resolve(name): checks.number(str(name), value) for name, value in given}
        return Parameters(self._values | new, self.rules, self.symbols)

    def extended(self, values: Mapping[str, float], *rules: Rule) -> "Parameters":
        return Parameters(self._values | dict(values), self.rules + rules, self.symbols)

    def taking(self, values: Mapping[str, float]) -> "Parameters":
        """The same parameters with their values read from a larger set."""
        return Parameters({name: values[name] for name in self}, self.rules, self.symbols)

    @cached_property
    def vector(self) -> Array:
        """The values in order, for numeric code."""
        unset = [name for name, value in self._values.items() if math.isnan(value)]
        if unset:
            raise InputError(f"No value for {listing(unset)}: pass params={{{unset[0]!r}: ...}}.")
        vector: Array = checks.frozen(np.array(list(self._values.values()), dtype=float))
        return vector
