"""Split a formula into tokens, reading typeset mathematics as its plain-text equal."""

import keyword
import re
from typing import NamedTuple

from dynopt.core import limits
from dynopt.core.errors import FormulaError
from dynopt.core.parameters import PLAIN_PRIMES, PRIMES


class Token(NamedTuple):
    kind: str  # "number", "name", "end", or the sign or keyword itself
    text: str
    offset: int


_RAISED, _LOWERED = "⁰¹²³⁴⁵⁶⁷⁸⁹", "₀₁₂₃₄₅₆₇₈₉"
_DIGITS = str.maketrans(_RAISED + _LOWERED, "0123456789" * 2)
# One character for one, so that positions in messages still fit the user's text.
_TYPESET = str.maketrans("−–—·×⋅∙∗÷⁄{}\u200b\ufeff", "---*****//()  ")
_SIGNS = {"**": "^", "≤": "<=", "⩽": "<=", "≥": ">=", "⩾": ">=", "≠": "!=", "=": "=="}
_SIGNS |= {"&": "and", "&&": "and", "||": "or", "ᵀ": ".T"}
_WORDS = ("if", "else", "and", "or", "not")
_ORDINARY_KEYWORDS = ("lambda", "True", "False")
_LETTER = rf"[^\W\d_πᵀ{_RAISED}{_LOWERED}]"
_NAME = re.compile(rf"π|{_LETTER}(?:{_LETTER}|[0-9_{_LOWERED}])*")
_TOKEN = re.compile(
    rf"""\s*(?:
      (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?:(?P<module>np|numpy|math|sp|sympy)\.)?(?P<name>(?:{_NAME.pattern})[{PRIMES}]*)
    | (?P<raised>⁻?[{_RAISED}]+)
    | (?P<sign>\*\*|\.T\b|ᵀ|[<>=!]=|&&|[-+*/^(),\[\]<>=≤⩽≥⩾≠|&√@])
    | (?P<end>\Z)
    | (?P<other>.)
    )""",
    re.VERBOSE | re.DOTALL,
)


def tokenize(text: str) -> list[Token]:
    limits.enforce("Characters in a formula", len(text), limits.TEXT_LENGTH)
    tokens: list[Token] = []
    for match in _TOKEN.finditer(text.translate(_TYPESET)):
        kind = match.lastgroup or "end"
        word, offset = match[kind], match.start(kind)
        if kind == "sign":
            tokens.append(Token(_SIGNS.get(word, word), word, offset))
        elif kind == "name":
            if not word.isascii():
                word = word.translate(_DIGITS).translate(PLAIN_PRIMES)
            tokens.append(_name(word, match["module"], text, offset))
        elif kind == "raised":
            exponent = word.translate(_DIGITS).replace("⁻", "-")
            tokens += [Token("^", word, offset), Token("number", exponent, offset)]
        elif kind == "other":
            raise FormulaError(_complaint(word), text, offset)
        else:
            tokens.append(Token(kind, word, offset))
            if kind == "end":
                break
    return tokens


def is_name(word: object) -> bool:
    """Whether a formula can spell this name."""
    if not isinstance(word, str) or not _NAME.fullmatch(word):
        return False
    return word in _ORDINARY_KEYWORDS or not keyword.iskeyword(word)


def _name(word: str, module: str | None, text: str, offset: int) -> Token:
    if word in _WORDS:
        return Token(word, word, offset)
    if keyword.iskeyword(word) and word not in _ORDINARY_KEYWORDS:
        raise FormulaError(f"{word!r} is Python code, and a formula holds only mathematics", text, offset)
    if module and word == "sinc" and module in ("np", "numpy"):
        raise FormulaError("NumPy's sinc(x) is sinc(pi*x) here: write that instead", text, offset)
    # The dot marks a name that came from a module, and so cannot be a variable.
    return Token("name", f".{word}" if module else word, offset)


def _complaint(character: str) -> str:
    if character == ".":
        return "Unexpected '.': a formula cannot use Python attributes"
    if character == "_":
        return "A name must start with a letter; Python's own names are not allowed"
    if character == ":":
        return "Unexpected ':'. In place of a slice, write a sum such as sum((x[i+1] - x[i])^2, i, 1, 9)"
    if character == "%":
        return "Unexpected '%': write mod(a, b) for a remainder"
    return f"Unexpected character {character!r}"
