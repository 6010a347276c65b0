"""What every result shares: it is read-only, and shows itself as text and in a notebook."""

from collections.abc import Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

import dynopt
from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.core.types import FilePath

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_LONGEST_SHOWN, _HEAD = 12, 8  # entries of an array: a longer one shows only its head


class Exports:
    """The ways in which a result leaves the program."""

    def table(self) -> dict[str, Any]:
        """The result as named columns of one length, ready for `pandas.DataFrame` or `to_csv`."""
        raise InputError(f"A {type(self).__name__} is no table.")

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "Axes":
        """Draw this result, as `dynopt.plot` does."""
        return dynopt.plot(self, ax)

    def save(self, path: FilePath) -> None:
        """Write this result to an .npz file, as `dynopt.save` does."""
        dynopt.save(self, path)

    def to_csv(self, path: FilePath) -> None:
        """Write `table()` as CSV, as `dynopt.to_csv` does."""
        dynopt.to_csv(self, path)


class Result(Exports):
    """The base of the frozen dataclasses that runs and analyses return."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                object.__setattr__(self, name, checks.frozen(value))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        Result.__post_init__(self)  # pickle forgets that an array is read-only

    def summary(self) -> dict[str, Any]:
        """The headline figures by name, for display."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return text_block(type(self).__name__, self.summary())

    def _repr_html_(self) -> str:
        cell = '<td style="text-align:left;white-space:pre;font-family:monospace">'
        rows = "".join(
            f"<tr><th>{escape(name)}</th>{cell}{escape(text)}</td></tr>"
            for name, text in _described(self.summary()).items()
        )
        return f"<table><caption>{type(self).__name__}</caption>{rows}</table>"


def describe(value: Any) -> str:
    """A short text for a number, an array or a mapping."""
    if isinstance(value, Mapping):
        return ", ".join(f"{name}: {describe(item)}" for name, item in value.items())
    if isinstance(value, np.ndarray) and value.ndim:
        if len(value) <= _LONGEST_SHOWN:
            return f"[{', '.join(map(describe, value))}]"
        return f"[{', '.join(map(describe, value[:_HEAD]))}, ... {len(value) - _HEAD} more]"
    if isinstance(value, complex):
        return describe(value.real) + (f"{value.imag:+.7g}i" if value.imag else "")
    return f"{value + 0.0:.7g}" if isinstance(value, float) else str(value)


def _described(rows: Mapping[str, Any]) -> dict[str, str]:
    return {name: describe(value) for name, value in rows.items() if value is not None}


def text_block(title: str, rows: Mapping[str, Any]) -> str:
    """A title, and under it each name with its value. Those that are None are left out."""
    texts = _described(rows)
    width = max(map(len, texts))
    indent = "\n" + " " * (width + 4)
    lines = (f"  {name:<{width}}  " + text.replace("\n", indent) for name, text in texts.items())
    return "\n".join([title, *lines])


def text_table(columns: Mapping[str, Any], most: int = 30) -> str:
    """Columns as aligned text, cut after `most` rows."""
    cells = [
        [name, *("-" if item is None else describe(item) for item in values[:most])]
        for name, values in columns.items()
    ]
    widths = [max(map(len, column)) for column in cells]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in zip(*cells, strict=True)]
    hidden = len(next(iter(columns.values()))) - most
    if hidden > 0:
        lines.append(f"... {hidden} more")
    return "\n".join(lines)
