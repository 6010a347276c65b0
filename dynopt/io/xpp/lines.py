"""The text of an .ode file as statements: continued lines joined, comments dropped and arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from dynopt.core import limits
from dynopt.core.errors import InputError

_RANGE = re.compile(r"\[\s*(-?\d+)\s*\.\.\s*(-?\d+)\s*\]")
_INDEX = re.compile(r"(\w?)\[\s*(?:j\s*(?:([-+*])\s*(\d+))?|(\d+))\s*\]", re.IGNORECASE)
_COMMENT_MARKS = ("#", '"', "%")


class Line(NamedTuple):
    """One statement. `in_array` is true for one that stands for an entry of an array."""

    number: int
    text: str
    in_array: bool = False

    def error(self, cause: str) -> InputError:
        return InputError(f"Line {self.number}: {cause}\n    {self.text[:200]}")


def description_of(text: str) -> str:
    """The first comment that holds words, if it comes before any statement."""
    for line in filter(None, map(str.strip, text.split("\n"))):
        if not line.startswith(_COMMENT_MARKS):
            break
        words = line.strip('#%" \t')
        if re.search(r"[^\W\d_]{2}", words) and not words.lower().endswith(".ode"):
            return "".join(letter if letter.isprintable() else " " for letter in words)
    return ""


def statements(text: str) -> Iterator[Line]:
    """They come one by one, since whatever follows `done` need not be readable."""
    lines = _joined(text)
    for line in lines:
        if line.text.startswith("%") and (span := _RANGE.match(line.text[1:].lstrip())):
            block = _block(line, lines)
            yield from (_entry(inner, j) for j in _indices(span, len(block)) for inner in block)
        elif re.match(r"#include\s", line.text):
            raise line.error("Included files are not supported. Paste the file in.")
        elif not line.text.startswith(_COMMENT_MARKS):
            line = _without_comment(line)
            if span := _RANGE.search(line.text):
                pattern = line._replace(text=_RANGE.sub("[j]", line.text))
                yield from (_entry(pattern, j) for j in _indices(span, 1))
            else:
                yield line._replace(text=re.sub(r"(?<=\w)\[(\d+)\]", r"\1", line.text))


def _joined(text: str) -> Iterator[Line]:
    """A backslash at the end continues a line, and a comment too."""
    begun, parts = 1, []
    for number, part in enumerate([*text.split("\n"), ""], 1):
        part = part.rstrip()
        parts.append(part.rstrip("\\"))
        if not part.endswith("\\"):
            if whole := "".join(parts).strip():
                yield Line(begun, whole)
            begun, parts = number + 1, []


def _block(opening: Line, lines: Iterator[Line]) -> list[Line]:
    """The statements between `%[1..n]` and the next `%`."""
    block: list[Line] = []
    for line in lines:
        if line.text.startswith("%"):
            return block
        if not line.text.startswith(_COMMENT_MARKS):
            block.append(_without_comment(line))
    raise opening.error("This array has no closing %.")


def _without_comment(line: Line) -> Line:
    # In a table, % marks a formula.
    marks = "#" if re.match(r"t\w*\s+\w+\s+%", line.text, re.IGNORECASE) else "#%"
    return line._replace(text=re.split(f"[{marks}]", line.text, maxsplit=1)[0].rstrip())


def _indices(span: re.Match[str], lines_each: int) -> range:
    first, last = int(span[1]), int(span[2])
    limits.enforce("Lines of an array", (last - first + 1) * lines_each, limits.VARIABLES)
    return range(first, last + 1)


def _entry(line: Line, j: int) -> Line:
    """`x[j+1]` becomes a name such as `x3`, and `[j+1]` by itself a number."""

    def written(match: re.Match[str]) -> str:
        stem, sign, offset, fixed = match.groups()
        if fixed is not None:
            index = int(fixed)
        elif sign == "*":
            index = j * int(offset)
        else:
            index = j + int(f"{sign}{offset}") if sign else j
        return f"{stem}{index}" if index >= 0 else f"{stem}({index})"

    return Line(line.number, _INDEX.sub(written, line.text), in_array=True)
