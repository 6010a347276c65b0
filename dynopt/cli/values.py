"""Read the text of command-line options as the values that the library takes."""

import re
from collections.abc import Callable, Iterable
from typing import Any

from dynopt.core import checks
from dynopt.core.errors import InputError, within
from dynopt.io.model_files.tables import constant, evenly_spaced, setting

EVERY_OTHER = "*"  # the name under which a range without one is kept
OVER_A_GRID = ("sweep", "orbit-diagram")  # the commands whose --over lists values; the others take ranges
_BEFORE_A_NAME = re.compile(r"(?<![,;\s])[,;\s]+(?=[^\W\d]\w*\s*=)")  # the separators between two items


def read_options(given: dict[str, Any]) -> dict[str, Any]:
    """`given` with numbers, positions and ranges in place of their text."""
    readers = _READERS | {"over": _each(_grid if given["command"] in OVER_A_GRID else _range)}
    if given["command"] == "derive":  # its position may hold symbols, and the start of a fit unknowns
        readers["at"] = _positions(str)
    if given["command"] == "fit":
        readers["start"] = _positions(str)
    options = dict(given)
    for name in given.keys() & readers:
        with within(f"--{name.replace('_', '-')}"):
            options[name] = readers[name](given[name])
    return options


def _cells(text: str) -> list[list[str]]:
    """The cells of `1,2;3,4` or `[[1, 2], [3, 4]]`, row by row."""
    rows = re.sub(r"\]\s*,?\s*\[", ";", text).strip("[] ").split(";")
    # Spaces separate plain numbers too, and belong to a formula otherwise.
    plain = all(
        re.fullmatch(r"([-+]?[\d.]+([eE][-+]?\d+)?)?", word) for word in re.split(r"[\s,;\[\]]", text)
    )
    cells = [re.split(r"\s*,\s*|\s+" if plain else r",(?![^(]*\))", row.strip()) for row in rows]
    if len({len(row) for row in cells}) > 1 or not all(cell.strip() for row in cells for cell in row):
        raise InputError(f"Write the positions as 0,10 or as '1,2;3,4', not {text!r:.60}.")
    return cells


def _each(read: Callable[[str], Any], *, unnamed: bool = False) -> Callable[[Iterable[str]], dict[str, Any]]:
    """A reader of `name=value` items, of which one option may hold several."""

    def read_all(texts: Iterable[str]) -> dict[str, Any]:
        found = {}
        for item in (item for text in texts for item in _BEFORE_A_NAME.split(text.strip())):
            name, sign, value = (part.strip() for part in item.rpartition("="))
            if not (name and value) and (sign or not unnamed):
                raise InputError(f"Write NAME=VALUE, not {item!r:.60}.")
            if (name or EVERY_OTHER) in found:
                raise InputError(f"{name or 'A range without a name'} is given twice.")
            with within(item[:60]):
                found[name or EVERY_OTHER] = read(value)
        return found

    return read_all


def _positions(read: Callable[[str], object]) -> Callable[[str], object]:
    """A reader of positions in rows, or by name as in `x=0,w=[1,2]`. `read` reads one cell."""

    def rows(text: str) -> list[list[object]]:
        return [[read(cell) for cell in row] for row in _cells(text)]

    def value(text: str) -> object:
        if not text.startswith("["):
            return read(text)
        found = rows(text)
        return found if len(found) > 1 or re.match(r"\[\s*\[", text) else found[0]

    return lambda text: _each(value)([text]) if "=" in text else rows(text)


def _until(text: str) -> float | str | None:
    if text.lower() == "settled":
        return None
    return text if re.search("[<>=≤≥]", text) else constant(text)


def _range(text: str) -> tuple[float | None, ...]:
    if len(ends := text.split(":")) != 2:
        raise InputError("Write a range as LOW:HIGH, as in x=-5:5.")
    return tuple(constant(end) if end.strip() else None for end in ends)


def _grid(text: str) -> list[float]:
    if ":" not in text:
        return [constant(cell) for row in _cells(text) for cell in row]
    if len(parts := text.split(":")) != 3:
        raise InputError(
            "Write the values as LOW:HIGH:COUNT, as in mass=0.5:8:76, or list them, as in mass=1,2,5."
        )
    low, high, count = (checks.number("A range's end or count", constant(part)) for part in parts)
    if count > 0 and count % 1:
        raise InputError(
            f"The third number counts the values. "
            f"For steps of {count:g}, it is {abs(high - low) / count + 1:.0f}."
        )
    return evenly_spaced(low, high, count)


def _seed(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,100}", text.strip()):
        raise InputError(f"It must be a whole number of at least 0, not {text!r:.60}.")
    return int(text)


def _resolution(text: str) -> float | list[float]:
    counts = [constant(part) for part in re.split(r"[x×,]", text.lower())]
    return counts[0] if len(counts) == 1 else counts


_READERS: dict[str, Callable[[Any], Any]] = {
    "set": _each(constant),
    "guess": _each(constant),
    "sigma": setting,
    "option": _each(setting),
    "box": _each(_range, unnamed=True),
    "bounds": _each(_range, unnamed=True),
    "start": _positions(constant),
    "at": _positions(constant),
    "until": _until,
    "axes": lambda text: text.replace(",", " ").split(),
    "seed": _seed,
    "resolution": _resolution,
}
_READERS |= dict.fromkeys(("time_limit", "max_steps", "max_nfev", "rtol", "atol", "tol", "threads"), constant)
_READERS |= dict.fromkeys(("t0", "max_dt", "dt", "transient", "samples", "mu", "L", "period"), constant)
