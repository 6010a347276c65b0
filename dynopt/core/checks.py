"""Checks on arguments. Each returns the clean value, or raises an error that names the argument."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from dynopt.core.errors import InputError, listing, suggestion

Array = NDArray[np.float64]


def number(name: str, value: Any) -> float:
    """A finite real number."""
    try:
        if isinstance(value, str | bytes | bool | np.complexfloating):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {value!r:.60}.") from None
    if not math.isfinite(result):
        raise InputError(f"{name} must be finite, not {result}.")
    return result


def positive(name: str, value: Any) -> float:
    result = number(name, value)
    if result <= 0:
        raise InputError(f"{name} must be positive, not {result:g}.")
    return result


def nonnegative(name: str, value: Any) -> float:
    result = number(name, value)
    if result < 0:
        raise InputError(f"{name} must not be negative, but is {result:g}.")
    return result


def probability(name: str, value: Any) -> float:
    """A number strictly between 0 and 1."""
    result = number(name, value)
    if not 0 < result < 1:
        raise InputError(f"{name} must lie strictly between 0 and 1, not {result:g}.")
    return result


def seconds(name: str, value: Any) -> float:
    """A positive duration, which may be infinite."""
    return math.inf if np.isscalar(value) and value == math.inf else positive(name, value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    result = number(name, value)
    if result != int(result) or result < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {result:g}.")
    return int(result)


def array(name: str, value: Any, *, finite: bool = True) -> Array:
    """A rectangular array of real numbers. It may share memory with `value`."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "iufO" or value is None:
            raise TypeError
        result = raw.astype(float, copy=False)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} must be a rectangular array of real numbers, not {value!r:.60}.") from None
    if finite and not np.isfinite(result).all():
        raise InputError(f"{name} must hold finite numbers only.")
    return result


def by_name(name: str, values: Mapping[Any, Any], keys: Sequence[str]) -> list[Any]:
    """The values in the order of `keys`, which must be exactly the names that they have."""
    named = {str(key): value for key, value in values.items()}
    if set(named) != set(keys):
        raise InputError(f"{name} must give a value to each of {listing(keys)}, and no other.")
    return [named[key] for key in keys]


def choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of `choices`, in any letter case, with spaces or hyphens for underscores."""

    def plain(word: str) -> str:
        return word.strip().lower().replace("-", "_").replace(" ", "_")

    if type(value) is str and value in choices:
        return value
    known = {plain(option): option for option in choices}
    if isinstance(value, str) and plain(value) in known:
        return known[plain(value)]
    options = known.values()
    raise InputError(
        f"Unknown {name} {value!r:.60}.{suggestion(value, options)} Choose from: {listing(options, 30)}."
    )


def interval(name: str, value: Any, *, open_ended: bool = False) -> tuple[float, float]:
    """A pair (low, high). With `open_ended`, None or an infinity stands for no bound."""
    try:
        if isinstance(value, str | dict | set):
            raise TypeError
        low, high = (None, None) if value is None and open_ended else value
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a pair (low, high), not {value!r:.60}.") from None

    def checked(end: Any, no_bound: float) -> float:
        if open_ended and (end is None or (np.isscalar(end) and end == no_bound)):
            return no_bound
        return number(name, end)

    low, high = checked(low, -math.inf), checked(high, math.inf)
    if low > high:
        raise InputError(f"{name}: the ends are reversed, since {low:g} is above {high:g}.")
    return low, high


def entropy(seed: Any) -> int:
    """A whole number from anything that seeds NumPy. None takes one from the operating system."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r:.60}.") from None


def frozen(values: Any) -> Any:
    """A read-only view of an array, for results that must not change."""
    view = np.asarray(values).view()
    view.flags.writeable = False
    return view
