"""What the statements of an .ode file declare, still in XPPAUT's terms. Names are keyed in lower case."""

import re
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from dynopt.core.errors import InputError
from dynopt.io.xpp.expressions import NAME, NUMBER, Tree, binary, number, parse
from dynopt.io.xpp.lines import Line

# XPPAUT knows a keyword by its first letter or two, whatever follows.
_KEYWORD = re.compile(r"([A-Za-z]\w*)(?:\s+(?![\s=('/])|$)")
_IGNORED_KEYWORDS = ("b", "se", "on")  # boundary conditions, sets of values and `only` do not concern a run
_REFUSED_KEYWORDS = {
    "ma": "Markov chains",
    "v": "Volterra equations",
    "e": "DLLs",
    "sp": "The networks of `special`",
    "so": "Algebraic equations",
    "op": "Files of options",
}


class Formula(NamedTuple):
    tree: Tree
    line: Line
    arguments: tuple[str, ...] = ()


class Flag(NamedTuple):
    """A `global` statement. It fires where `level` crosses zero in the direction of `sign`."""

    sign: int
    level: Tree
    assignments: list[tuple[str, Tree]]
    line: Line


@dataclass
class Declarations:
    """`spellings` has each name as it was declared. `outputs` are the `aux` quantities, by their spelling."""

    spellings: dict[str, str] = field(default_factory=dict)
    equations: dict[str, Formula] = field(default_factory=dict)
    params: dict[str, float] = field(default_factory=dict)
    named: dict[str, Formula] = field(default_factory=dict)
    functions: dict[str, Formula] = field(default_factory=dict)
    outputs: dict[str, Formula] = field(default_factory=dict)
    wieners: list[str] = field(default_factory=list)
    flags: list[Flag] = field(default_factory=list)
    starts: dict[str, Formula] = field(default_factory=dict)
    options: list[tuple[str, str, Line]] = field(default_factory=list)
    has_map: bool = False

    def declare(self, spelling: str) -> str:
        name = spelling.lower()
        if name in self.spellings or name in ("t", "pi"):
            raise InputError(f"The name {spelling} is taken. Letter case does not count in an .ode file.")
        self.spellings[name] = spelling
        return name


def declarations_of(lines: Iterable[Line]) -> Declarations:
    found = Declarations()
    for line in lines:
        keyword = _KEYWORD.match(line.text)
        if keyword and keyword[1].lower().startswith("d"):
            break
        try:
            if line.text.startswith("@"):
                found.options += [(name.lower(), value, line) for name, value in _pairs(line.text[1:])]
            elif keyword:
                _command(found, keyword[1].lower(), line.text[keyword.end() :], line)
            else:
                _definition(found, line)
        except InputError as error:
            raise line.error(error.cause) from None
    if not found.equations:
        raise InputError("It has no equation, such as x'=-x.")
    return found


def leading_number(name: str, text: str, line: Line) -> float:
    """XPPAUT reads no formula where it wants a number: it takes the digits that come first, or else 0."""
    digits = re.match(rf"[-+]?{NUMBER}", text)
    value = float(digits[0]) if digits else 0.0
    if text[digits.end() if digits else 0 :].strip(".; "):
        warnings.warn(
            f"Line {line.number}: XPPAUT reads {name}={text} as {value:g}, and so does dynopt.", stacklevel=2
        )
    return value


def _pairs(text: str) -> list[tuple[str, str]]:
    """The items of `a=1, b=2 c`. The last has the value ""."""
    items = re.split(r"[\s,]+", re.sub(r"\s*=\s*", "=", text))
    return [(item.partition("=")[0], item.partition("=")[2]) for item in items if item]


def _names_and_values(text: str) -> list[tuple[str, str]]:
    pairs = _pairs(text)
    for name, _ in pairs:
        if not re.fullmatch(NAME, name, re.ASCII):
            raise InputError(f"{name!r:.40} is no name. Write name=value, with a point before the decimals.")
    return pairs


def _command(found: Declarations, keyword: str, rest: str, line: Line) -> None:
    for opening, feature in _REFUSED_KEYWORDS.items():
        if keyword.startswith(opening):
            raise InputError(f"{feature} are not supported.")
    if keyword.startswith(_IGNORED_KEYWORDS):
        return
    if keyword[0] not in _COMMANDS:
        raise InputError(f"{keyword!r} is no keyword. A comment begins with #.")
    _COMMANDS[keyword[0]](found, rest, line)


def _parameters(found: Declarations, text: str, line: Line) -> None:
    for name, value in _names_and_values(text):
        found.params[found.declare(name)] = leading_number(name, value, line)


def _initial_values(found: Declarations, text: str, line: Line) -> None:
    for name, value in _names_and_values(text):
        found.starts[name.lower()] = Formula(number(leading_number(name, value, line)), line)


def _wieners(found: Declarations, text: str, line: Line) -> None:
    found.wieners += [found.declare(name) for name, _ in _names_and_values(text)]


def _output(found: Declarations, text: str, line: Line) -> None:
    name, sign, formula = text.partition("=")
    if not sign:
        raise InputError("Write aux name=formula.")
    found.outputs[name.strip()] = Formula(parse(formula), line)


def _flag(found: Declarations, text: str, line: Line) -> None:
    parts = re.fullmatch(r"([-+]?[01])\s+\{?([^{}]+?)\}?\s*\{([^{}]*)\}", text)
    if not parts:
        raise InputError("Write global SIGN CONDITION {name=formula;...}, with the sign 1, -1 or 0.")
    items = [item.partition("=") for item in parts[3].split(";") if item.strip()]
    assignments = [(name.strip().lower(), parse(formula)) for name, _, formula in items]
    found.flags.append(Flag(int(parts[1]), parse(parts[2]), assignments, line))


def _table(found: Declarations, text: str, line: Line) -> None:
    """A formula in t, sampled evenly and joined by straight lines that go on beyond both ends."""
    parts = text.split(maxsplit=5)
    if len(parts) < 6 or parts[1] != "%":
        raise InputError("Tables from files are not supported.")
    count, low, high = (leading_number("table", part, line) for part in parts[2:5])
    if count < 2 or low >= high:
        raise InputError("A table needs at least two points, and a range from low to high.")
    formula, spacing = parse(parts[5]), (high - low) / (count - 1)
    knot = parse(f"({low!r}) + {spacing!r}*min(max(flr((t - ({low!r}))/{spacing!r}), 0), {count - 2!r})")
    left = formula.substituted({"t": knot})
    right = formula.substituted({"t": binary("+", knot, number(spacing))})
    straight = parse(f"left + (right - left)*(t - knot)/{spacing!r}")
    tree = straight.substituted({"left": left, "right": right, "knot": knot})
    found.functions[found.declare(parts[0])] = Formula(tree, line, ("t",))


_COMMANDS: dict[str, Callable[[Declarations, str, Line], None]] = {
    "p": _parameters,
    "n": _parameters,
    "i": _initial_values,
    "w": _wieners,
    "a": _output,
    "g": _flag,
    "t": _table,
}


def _definition(found: Declarations, line: Line) -> None:
    left, sign, right = line.text.partition("=")
    left, right = re.sub(r"\s", "", left), right.strip()

    def matches(pattern: str) -> re.Match[str] | None:
        return re.fullmatch(pattern, left, re.ASCII | re.IGNORECASE) if sign else None

    if re.search(r"\bint\s*[{\[]", right, re.IGNORECASE):
        raise InputError("Volterra terms are not supported.")
    if left == "0":
        raise InputError("Algebraic equations are not supported.")
    if match := matches(rf"({NAME})'|d({NAME})/dt|({NAME})\(t\+1\)"):
        found.has_map |= match[3] is not None
        found.equations[found.declare(match[1] or match[2] or match[3])] = Formula(parse(right), line)
    elif match := matches(rf"({NAME})\(0\)"):
        # XPPAUT works out a formula here only for an array.
        tree = parse(right) if line.in_array else number(leading_number(left, right, line))
        found.starts[match[1].lower()] = Formula(tree, line)
    elif match := matches(rf"({NAME})\(({NAME}(?:,{NAME})*)\)"):
        arguments = tuple(match[2].lower().split(","))
        found.functions[found.declare(match[1])] = Formula(parse(right), line, arguments)
    elif match := matches(rf"!?({NAME})"):
        found.named[found.declare(match[1])] = Formula(parse(right), line)
    else:
        raise InputError("This is no statement of an .ode file. A comment begins with #.")
