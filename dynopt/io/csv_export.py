"""Results as rows of CSV."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from dynopt.core.errors import InputError
from dynopt.core.report import Result

_ROWS_AT_ONCE = 10_000
_READ_AS_A_FORMULA = re.compile(r"[\t\r\n]|\s*[=+\-@＝＋－＠]")
_SEPARATORS = re.compile(r'[,;"\t\r\n]')


def columns_of(result: Any) -> Mapping[str, Any]:
    from scipy.optimize import OptimizeResult

    from dynopt.solve.optimum import Optimum

    if isinstance(result, OptimizeResult):
        return Optimum(result).table()
    if not isinstance(result, Result):
        raise InputError(f"to_csv takes the result of a run or an analysis, not a {type(result).__name__}.")
    return result.table()


def lines(columns: Mapping[str, Any]) -> Iterator[str]:
    yield ",".join(map(_cell, columns)) + "\n"
    for first in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
        cells = [_cells(column[first : first + _ROWS_AT_ONCE]) for column in columns.values()]
        yield from (",".join(row) + "\n" for row in zip(*cells, strict=True))


def _cells(values: Any) -> Iterator[str]:
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return map(repr, values.tolist())
    return map(_cell, values)


def _cell(value: Any) -> str:
    if not isinstance(value, str):
        return "" if value is None else repr(value.item() if isinstance(value, np.generic) else value)
    text = "'" * bool(_READ_AS_A_FORMULA.match(value)) + str(value)
    return '"' + text.replace('"', '""') + '"' if _SEPARATORS.search(text) else text
