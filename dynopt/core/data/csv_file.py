"""CSV as people save it: any separator, either decimal mark, a title above the header, and empty rows."""

import csv
import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.data.text import read_text
from dynopt.core.errors import InputError

_LONGEST_FILE = 2_000_000_000
_SEPARATORS = "\t;|, "  # the rarer one is inside a cell, the sooner it is tried
_LINES_EXAMINED = 200  # to find the separator
_GAPS = {"", "na", "n/a", "nan", "#n/a", "null", "none", "-", "--", "?"}

_EXPONENT = r"(?:[eE][-+]?\d+)?"
_NUMERIC = re.compile(rf"[-+]?[.,]?\d(?:[\d.,]|[ '’]\d\d\d)*{_EXPONENT}")
# For each decimal mark, the numbers that use it. The other mark, a space or an apostrophe groups thousands.
_NUMBER_WITH = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+|[1-9]\d?\d?(?:[{group} '’]\d\d\d)+)(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}"
    )
    for mark, group in (".,", ",.")
}


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def has_numbers(self) -> bool:
        return any(map(_NUMERIC.fullmatch, self.cells))


@dataclass(frozen=True)
class Sheet:
    """The cells of a file. A column is read only when it is wanted, so the others may hold text."""

    headers: list[str] | None
    rows: list[Row]
    decimal_mark: str | None  # None if every comma in the file could be a decimal mark or group thousands

    @property
    def width(self) -> int:
        return len(self.rows[0].cells)

    def numbers(self, column: int) -> Array:
        """NaN stands for a gap."""
        return np.array([self._number(row.cells[column], row.line, column) for row in self.rows])

    def _number(self, cell: str, line: int, column: int) -> float:
        if cell.lower() in _GAPS:
            return math.nan
        mark = self.decimal_mark or "."
        if _NUMBER_WITH[mark].fullmatch(cell) and (self.decimal_mark or "," not in cell):
            return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(",", "."))
        name = self.headers[column] if self.headers else column + 1
        place = f"Line {line} has {cell!r:.40} in column {name}"
        if self.decimal_mark is None and _NUMERIC.fullmatch(cell):
            raise InputError(
                f"{place}, whose comma may be a decimal mark or may group thousands.",
                advice="Save the file with decimal points and no grouping.",
            )
        if _NUMERIC.fullmatch(cell):
            raise InputError(f"{place}, but other numbers in the file have the decimal mark {mark!r}.")
        raise InputError(f"{place}, which is no number.", advice="Leave a cell empty to mark a gap.")


def read_sheet(path: Path, is_wanted: Callable[[str], bool] = lambda _: False) -> Sheet:
    """Where several rows of text stand above the numbers, the header is the one with most wanted names."""
    lines = read_text(path, _LONGEST_FILE).split("\n")
    separator = _separator(lines[:_LINES_EXAMINED])
    rows = _rows(lines, separator)
    first_of_body = _first_of_the_data(rows)
    body = [
        row
        for row in rows[first_of_body:]
        if not row.cells[0].startswith("#") or row.cells[0].lower() in _GAPS
    ]
    while body and not body[-1].has_numbers:  # a note under the table
        body.pop()
    if not body:
        raise InputError("It holds no numbers.")

    def merit(row: Row) -> tuple[int, int, int]:
        return sum(map(is_wanted, row.cells)), sum(map(bool, row.cells)), row.line

    header = max((_without_hash(row) for row in rows[:first_of_body]), key=merit, default=None)
    body = [row for row in body if header is None or row.cells != header.cells]
    width = len(header.cells) if header else max(len(row.cells) for row in body)
    if header and width == 1 and separator == "," and all(len(row.cells) <= 2 for row in body):
        body = [Row(row.line, [",".join(row.cells)]) for row in body]  # one column, with decimal commas
    body = [_fitted(row, width, separator) for row in body]
    return Sheet(header and header.cells, body, _decimal_mark(body))


def _separator(lines: list[str]) -> str:
    """The first that splits most of the lines with numbers."""
    for separator in _SEPARATORS:
        rows = [row for row in _rows(lines, separator) if row.has_numbers]
        split = sum(len(row.cells) > 1 for row in rows)
        if 2 * split > len(rows):
            return separator
    return ";"  # there is one column


def _rows(lines: list[str], separator: str) -> list[Row]:
    """Those that are not empty, without the empty cells at their ends."""
    ready = (line.strip(" ") + "\n" for line in lines)
    reader, rows = csv.reader(ready, delimiter=separator, skipinitialspace=True), []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                rows.append(Row(reader.line_num, cells))
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} cannot be read: {error}.") from None
    return rows


def _first_of_the_data(rows: list[Row]) -> int:
    """A title may hold numbers too, so the data begin where the columns that are numeric at the end are."""
    sample = [row for row in rows[-_LINES_EXAMINED:] if row.has_numbers]
    width = max((len(row.cells) for row in sample), default=0)
    counts = [
        sum(bool(_NUMERIC.fullmatch("".join(row.cells[k : k + 1]))) for row in sample) for k in range(width)
    ]
    numeric = [k for k, count in enumerate(counts) if 2 * count > len(sample)]
    for index, row in enumerate(rows):
        cells = [row.cells[k] for k in numeric if k < len(row.cells)]
        is_data = all(_NUMERIC.fullmatch(cell) or cell.lower() in _GAPS for cell in cells)
        is_under_text = index > 0 and not rows[index - 1].has_numbers and len(rows[index - 1].cells) >= width
        if row.has_numbers and not row.cells[0].startswith("# ") and (is_data or is_under_text):
            return index
    return len(rows)


def _without_hash(row: Row) -> Row:
    """NumPy writes its header as a comment."""
    first = row.cells[0].removeprefix("#").strip()
    is_only_a_hash = row.cells[0] == "#" and len(row.cells) > 1
    return Row(row.line, row.cells[1:] if is_only_a_hash else [first, *row.cells[1:]])


def _fitted(row: Row, width: int, separator: str) -> Row:
    """Missing cells at the end are gaps. Between spaces, it is not known which cells are missing."""
    if len(row.cells) > width or (len(row.cells) < width and separator == " "):
        advice = "With decimal commas, separate the cells by semicolons." if separator == "," else ""
        raise InputError(f"Line {row.line} has {len(row.cells)} cells, and not {width}.", advice=advice)
    return Row(row.line, row.cells + [""] * (width - len(row.cells)))


def _decimal_mark(rows: list[Row]) -> str | None:
    """The one under which more cells are numbers. 1.234 counts as a decimal, and 1,234 as neither."""
    marked = [
        cell
        for row in rows
        for cell in row.cells
        if ("," in cell or "." in cell) and _NUMERIC.fullmatch(cell)
    ]
    if not any("," in cell for cell in marked):
        return "."
    point, comma = (sum(bool(_NUMBER_WITH[mark].fullmatch(cell)) for cell in marked) for mark in ".,")
    if point == comma:
        return None
    return "." if point > comma else ","
