"""Named columns of numbers, from a dictionary, a data frame or a CSV file."""

import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.data.csv_file import read_sheet
from dynopt.core.data.text import UNDECODED
from dynopt.core.errors import InputError, listing, suggestion, within
from dynopt.core.files import as_path
from dynopt.core.types import FilePath


class Frame(Protocol):
    """A data frame of pandas or Polars."""

    @property
    def columns(self) -> Any: ...

    def __getitem__(self, name: Any, /) -> Any: ...


Tabular: TypeAlias = Mapping[Any, ArrayLike] | Frame | FilePath


class Columns:
    """A name finds its column in any letter case, and a header may add a unit in brackets."""

    def __init__(self, data: Tabular, wanted: Collection[str] = ()) -> None:
        self._read: Callable[[int], Array]
        if isinstance(data, str | os.PathLike):
            self._place = os.fsdecode(data)
            plain = set(map(_plain, wanted))
            with within(self._place):
                sheet = read_sheet(as_path(data), lambda header: _plain(header) in plain)
                if sheet.headers is None:
                    raise InputError(f"It has no header that names its columns, such as {listing(wanted)}.")
            self.headers, self._read = sheet.headers, sheet.numbers
            return
        self._place = "data"
        keys = column_keys(data)
        self.headers = list(map(str, keys))
        self._read = lambda index: _numbers(self.headers[index], data[keys[index]])

    def find(self, name: str) -> int | None:
        """The index of the column with this name, if there is one."""
        for same in (str, _without_unit, _plain):
            found = [index for index, header in enumerate(self.headers) if same(header) == same(name)]
            if len(found) > 1:
                twins = listing(repr(self.headers[index]) for index in found)
                raise InputError(f"{self._place}: the columns {twins} could each be {name}.")
            if found:
                return found[0]
        return None

    def numbers(self, name: str) -> Array:
        """A column, with NaN for its gaps."""
        if (index := self.find(name)) is None:
            advice = "Save the file with the encoding UTF-8." if UNDECODED in "".join(self.headers) else ""
            raise InputError(
                f"{self._place} has no column {name}.{suggestion(name, self.headers)} "
                f"Its columns are: {listing(self.headers)}.",
                advice=advice,
            )
        with within(self._place):
            values = self._read(index)
            if np.isinf(values).any():
                raise InputError(f"Column {name} is infinite in row {np.isinf(values).argmax() + 1}.")
        return values

    def stacked(self, names: Collection[str]) -> Array:
        """Several columns side by side."""
        columns = {name: self.numbers(name) for name in names}
        if len({len(column) for column in columns.values()}) > 1:
            lengths = listing(f"{name} has {len(column)}" for name, column in columns.items())
            raise InputError(f"The columns of {self._place} differ in length: {lengths}.")
        return np.column_stack([columns[name] for name in names])


def column_keys(data: Any) -> list[Any]:
    """Those of a dictionary, a data frame or a structured array."""
    if isinstance(data, Mapping):
        return list(data)
    names = getattr(data, "columns", getattr(getattr(data, "dtype", None), "names", None))
    if names is None:
        raise InputError(
            f"data must be a dictionary of columns, a data frame or a CSV file, not a {type(data).__name__}."
        )
    return list(names)


def _numbers(name: str, column: Any) -> Array:
    if isinstance(column, np.ma.MaskedArray):
        column = np.ma.filled(column.astype(float), np.nan)
    elif hasattr(column, "isna") and column.dtype.kind in "iuf":  # pandas has a missing value of its own
        column = column.to_numpy(dtype=float, na_value=np.nan)
    values = checks.array(f"Column {name}", column, finite=False)
    if values.ndim != 1:
        raise InputError(f"Column {name} must be one list of numbers, not of the shape {values.shape}.")
    return values


def _without_unit(header: str) -> str:
    return re.sub(r"\s*[(\[].*[)\]]$", "", header).strip()


def _plain(header: str) -> str:
    return re.sub(r"[\s-]+", "_", _without_unit(header)).casefold()
