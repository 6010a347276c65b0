"""The files that the `data` of a problem, a flow or a map names. Their paths start at the model file."""

from pathlib import Path
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.data.csv_file import read_sheet
from dynopt.core.errors import within


def with_data(tables: Any, folder: Path) -> Any:
    """A table, or an array of them, in which `data` is as the library takes it."""
    if isinstance(tables, list):
        return [with_data(table, folder) for table in tables]
    if not isinstance(tables, dict):
        return tables
    return {
        key: _data(value, folder) if key.strip().lower() == "data" else value for key, value in tables.items()
    }


def _data(given: Any, folder: Path) -> Any:
    """A file stands for its columns. As the value of a name, it is one whole array."""
    if isinstance(given, str):
        return folder / given
    if not isinstance(given, dict):
        return given
    return {
        name: _array(folder / value) if isinstance(value, str) else value for name, value in given.items()
    }


def _array(path: Path) -> Array:
    with within(str(path)):
        sheet = read_sheet(path)
        columns = [sheet.numbers(column) for column in range(sheet.width)]
    return columns[0] if len(columns) == 1 else np.column_stack(columns)
