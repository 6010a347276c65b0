"""XPPAUT's formulas as trees, and those trees as dynopt's formulas.

The two grammars differ where it matters. In XPPAUT a comparison is a number and binds as tightly as a power,
`&` and `|` bind as `*` and `+` do, and `a^b^c` is `(a^b)^c`.
"""

import re
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from dynopt.core import limits
from dynopt.core.errors import InputError

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
NAME = r"[A-Za-z_]\w*"
INDEX = "i'"  # the index of a sum

_TOKEN = re.compile(rf"\s*({NUMBER}|[iI]'|{NAME}|\*\*|[<>=!]=|\S)", re.ASCII)
_COMPARISONS = ("<", ">", "<=", ">=", "==", "!=")
_LOGIC = {"&": "and", "|": "or"}
_SUMS, _PRODUCTS, _POWERS, _ATOM = range(4)
_BINDING = {"+": _SUMS, "-": _SUMS, "|": _SUMS, "*": _PRODUCTS, "/": _PRODUCTS, "&": _PRODUCTS}
_BINDING |= dict.fromkeys(("^", *_COMPARISONS), _POWERS)


class Tree(NamedTuple):
    """`kind` is "number", "name", "call", "negative", "if", "sum" or a binary operator."""

    kind: str
    text: str = ""
    args: tuple["Tree", ...] = ()

    def walk(self) -> Iterator["Tree"]:
        waiting = [self]
        while waiting:
            tree = waiting.pop()
            waiting += tree.args
            yield tree

    def mapped(self, change: Callable[["Tree"], "Tree"]) -> "Tree":
        return self._replace(args=tuple(map(change, self.args)))

    def substituted(self, values: Mapping[str, "Tree"]) -> "Tree":
        if self.kind == "name":
            return values.get(self.text, self)
        return self.mapped(lambda arg: arg.substituted(values))


def number(value: float) -> Tree:
    if value < 0:
        return Tree("negative", args=(number(-value),))
    return Tree("number", repr(float(value)).removesuffix(".0"))


def binary(operator: str, left: Tree, right: Tree) -> Tree:
    return Tree(operator, args=(left, right))


def parse(text: str) -> Tree:
    """Names come out in lower case."""
    parser = _Parser([token.lower().replace("**", "^") for token in _TOKEN.findall(text)])
    tree = parser.expression()
    parser.expect("")
    return tree


class _Parser:
    def __init__(self, tokens: list[str]) -> None:
        self._tokens = ["", *reversed(tokens)]  # the next one is the last, and "" is the end
        self._depth = 0

    def expect(self, token: str) -> None:
        if not self._accept(token):
            found = repr(self._tokens[-1]) if self._tokens[-1] else "the end of the formula"
            raise InputError(f"Expected {token!r}, and found {found}." if token else f"Unexpected {found}.")

    def expression(self, least: int = _SUMS) -> Tree:
        """The operators that bind at least this tightly, from left to right."""
        self._depth += 1
        limits.enforce("Levels of nesting", self._depth, limits.NESTING)
        tree = self._operand()
        while _BINDING.get(self._tokens[-1], -1) >= least:
            operator = self._tokens.pop()
            tree = binary(operator, tree, self.expression(_BINDING[operator] + 1))
        self._depth -= 1
        return tree

    def _accept(self, token: str) -> bool:
        if self._tokens[-1] != token:
            return False
        if token:
            self._tokens.pop()
        return True

    def _operand(self) -> Tree:
        token = self._tokens[-1]
        if token == "(":
            return self._bracketed(1)[0]
        if self._accept("-"):
            return Tree("negative", args=(self.expression(_POWERS),))
        if self._accept("+"):
            return self.expression(_POWERS)
        if re.fullmatch(NUMBER, token):
            return Tree("number", self._tokens.pop())
        if not (token == INDEX or re.fullmatch(NAME, token, re.ASCII)):
            raise InputError(f"Unexpected {token!r}." if token else "The formula ends too soon.")
        self._tokens.pop()
        if self._tokens[-1] != "(":
            return Tree("name", token)
        if token == "if":
            return Tree("if", args=(*self._bracketed(1), self._after("then"), self._after("else")))
        if token == "sum":
            return Tree("sum", args=(*self._bracketed(2), self._after("of")))
        return Tree("call", token, self._bracketed())

    def _after(self, word: str) -> Tree:
        self.expect(word)
        return self._bracketed(1)[0]

    def _bracketed(self, count: int | None = None) -> tuple[Tree, ...]:
        self.expect("(")
        items = [self.expression()]
        while len(items) != count and self._accept(","):
            items.append(self.expression())
        if count is not None and len(items) < count:
            self.expect(",")
        self.expect(")")
        return tuple(items)


def written(tree: Tree, least: int = _SUMS) -> str:
    """The tree as a dynopt formula, in brackets unless it binds at least this tightly."""
    if tree.kind in ("number", "name"):
        return tree.text
    if tree.kind == "if":
        test, chosen, other = tree.args
        return f"({written(chosen)} if {_condition(test)} else {written(other)})"
    if _is_logical(tree):
        return f"(1 if {_condition(tree)} else 0)"
    if tree.kind == "call":
        return f"{tree.text}({', '.join(map(written, tree.args))})"
    if tree.kind == "negative":
        text, binding = f"-{written(tree.args[0], _POWERS)}", _SUMS
    elif tree.kind == "^":
        text, binding = "^".join(written(arg, _ATOM) for arg in tree.args), _POWERS
    else:
        binding = _BINDING[tree.kind]
        left, right = tree.args
        leading = _SUMS if left.kind == "negative" and least == _SUMS else binding
        operator = f" {tree.kind} " if binding == _SUMS else tree.kind
        text = f"{written(left, leading)}{operator}{written(right, binding + 1)}"
    return text if binding >= least else f"({text})"


def _is_logical(tree: Tree) -> bool:
    return tree.kind in (*_COMPARISONS, *_LOGIC) or (tree.kind, tree.text) == ("call", "not")


def _condition(tree: Tree) -> str:
    """Any number that is not zero counts as true."""
    if tree.kind in _COMPARISONS:
        return f" {tree.kind} ".join(map(written, tree.args))
    if tree.kind in _LOGIC:
        return f" {_LOGIC[tree.kind]} ".join(f"({_condition(arg)})" for arg in tree.args)
    return f"not ({_condition(tree.args[0])})" if _is_logical(tree) else f"{written(tree)} != 0"
