"""The grammar of formulas: tokens in, a syntax tree out. No text is ever run as code.

expression  = disjunction ["if" disjunction [","] "else" expression]
disjunction = conjunction {"or" conjunction}
conjunction = comparison {"and" comparison}
comparison  = "not" comparison | sum {relation sum}
sum         = product {("+" | "-") product}
product     = factor {["*" | "/" | "@"] factor}
factor      = ("+" | "-" | "√") factor | atom {".T"} ["^" factor]
atom        = number | name ["[" list "]"] | function "(" list ")" | "(" list ")" | "|" sum "|"
"""

from collections.abc import Collection
from itertools import pairwise
from typing import Any, NamedTuple

from dynopt.core import limits
from dynopt.core.errors import FormulaError, LimitError, suggestion
from dynopt.formula.parse.scope import Scope
from dynopt.formula.parse.tokens import Token, tokenize
from dynopt.formula.parse.vocabulary import ALIASES, FUNCTIONS

RELATIONS = ("<", "<=", ">", ">=", "==", "!=")
ARRAY_FUNCTIONS = ("dot", "norm", "mean", "logsumexp")  # known where there are arrays
_CALLABLE = (*FUNCTIONS, "sum", "prod", "piecewise")
# Any other function's name is free to be a variable, so that a new function breaks no formula.
_RESERVED = frozenset(
    (
        *("sum", "prod", "piecewise", "sqrt", "cbrt", "pow", "hypot", "exp", "expm1", "erf", "erfc"),
        *("log", "log2", "log10", "log1p", "sin", "cos", "tan", "cot", "sec", "csc", "sinc"),
        *("asin", "acos", "atan", "atan2", "sinh", "cosh", "tanh", "coth", "sech", "asinh", "acosh", "atanh"),
        *("abs", "min", "max", "sign", "heaviside", "floor", "ceil", "mod"),
    )
)
_NO_ARRAYS = "and this formula has none: declare them with shapes= and data="
_DECIMAL_COMMA = "A decimal comma is not allowed: write a decimal point, as in 0.5"


class Tree(NamedTuple):
    """A piece of a formula, which begins at `offset` in its text. What `value` holds depends on the `kind`.

    A "number", a "name" and an "indexed" name hold that. A "call" of a built-in function and an "apply" of
    a defined one hold the function's name. A "compare" holds its relations, and a "mul" whether each factor
    divides.
    """

    kind: str
    offset: int
    children: tuple["Tree", ...] = ()
    value: Any = None


def parse(text: str, scope: Scope, arguments: Collection[str] = ()) -> Tree:
    """`arguments` are those of the function whose definition this is."""
    try:
        return _Parser(text, scope, arguments).formula()
    except RecursionError:
        raise LimitError(f"The formula is nested too deeply; the limit is {limits.NESTING} levels.") from None


class _Parser:
    def __init__(self, text: str, scope: Scope, arguments: Collection[str]) -> None:
        self.text = text
        self.scope = scope
        self.arguments = arguments
        self.tokens = tokenize(text)
        self.values = {a.text for a, b in pairwise(self.tokens) if a.kind == "name" and b.kind != "("}
        self.place = 0
        self.token = self.tokens[0]
        self.depth = 0
        self.inside_bars = False

    def take(self) -> Token:
        taken = self.token
        self.place += 1
        self.token = self.tokens[self.place]
        return taken

    def accept(self, kind: str) -> bool:
        found = self.token.kind == kind
        if found:
            self.take()
        return found

    def error(self, message: str, offset: int | None = None) -> FormulaError:
        return FormulaError(message, self.text, self.token.offset if offset is None else offset)

    def unexpected(self, wanted: str) -> FormulaError:
        if self.is_decimal_comma(self.place):
            return self.error(_DECIMAL_COMMA)
        found = "the end of the formula" if self.token.kind == "end" else repr(self.token.text[:30])
        return self.error(f"Expected {wanted}, but found {found}")

    def is_decimal_comma(self, place: int) -> bool:
        offset = self.tokens[place].offset
        around = self.text[max(0, offset - 1) : offset + 2]
        return len(around) == 3 and around[1] == "," and around[::2].isdigit()

    def close(self, opening: Token, closing: str) -> None:
        if self.token.kind == "end":
            raise self.error(f"This {opening.text!r} is never closed: add a {closing!r}", opening.offset)
        if not self.accept(closing):
            raise self.unexpected(repr(closing))

    def descend(self) -> None:
        self.depth += 1
        if self.depth > limits.NESTING:
            raise LimitError(f"The formula is nested deeper than the limit of {limits.NESTING} levels.")

    def formula(self) -> Tree:
        if self.token.kind == "end":
            raise FormulaError("The formula is empty.")
        tree = self.expression()
        if self.token.kind != "end":
            raise self.unexpected("an operator")
        return tree

    def expression(self) -> Tree:
        # One loop serves the three loosest rules, which keeps Python's stack shallow.
        branches: list[Tree] = []
        while True:
            alternatives = [[self.comparison()]]
            while self.token.kind in ("and", "or"):
                if self.take().kind == "or":
                    alternatives.append([])
                alternatives[-1].append(self.comparison())
            branches.append(_joined("or", [_joined("and", parts) for parts in alternatives]))
            if len(branches) % 2 == 0:
                self.accept(",")
                if not self.accept("else"):
                    raise self.unexpected("'else'")
            elif not self.accept("if"):
                break
        if len(branches) == 1:
            return branches[0]
        return Tree("call", branches[0].offset, tuple(branches), "piecewise")

    def comparison(self) -> Tree:
        offset, negated = self.token.offset, False
        while self.accept("not"):
            negated = not negated
        sides, relations = [self.sum()], []
        while self.token.kind in RELATIONS:
            relations.append(self.take().kind)
            sides.append(self.sum())
        tree = Tree("compare", offset, tuple(sides), relations) if relations else sides[0]
        return Tree("not", offset, (tree,)) if negated else tree

    def sum(self) -> Tree:
        terms = [self.product()]
        while self.token.kind in ("+", "-"):
            sign = self.take()
            term = self.product()
            terms.append(Tree("neg", sign.offset, (term,)) if sign.kind == "-" else term)
        return _joined("add", terms)

    def product(self) -> Tree:
        factors, divides = [self.factor()], [False]
        chained = 0
        while True:
            kind = self.token.kind
            if kind in ("*", "/"):
                self.take()
            elif kind == "@":
                if not (self.scope.vectors or self.scope.arrays):
                    raise self.error(f"'@' multiplies vectors and matrices, {_NO_ARRAYS}")
                self.descend()  # a chain of them nests to the left
                chained += 1
                left, sign, right = _product(factors, divides), self.take(), self.factor()
                factors, divides = [Tree("apply", sign.offset, (left, right), "@")], [False]
                continue
            elif kind in ("name", "(", "√") or (kind == "|" and not self.inside_bars):
                if divides[-1]:
                    raise self.error("a/bc can mean (a/b)*c or a/(b*c): add brackets or a '*'")
            else:
                break
            divides.append(kind == "/")
            factors.append(self.factor())
        self.depth -= chained
        return _product(factors, divides)

    def factor(self) -> Tree:
        self.descend()
        if self.token.kind in ("+", "-", "√"):
            sign = self.take()
            tree = self.factor()
            if sign.kind == "-":
                tree = Tree("neg", sign.offset, (tree,))
            elif sign.kind == "√":
                tree = Tree("call", sign.offset, (tree,), "sqrt")
        else:
            tree = self.atom()
            while self.token.kind == ".T":
                if not self.scope.arrays:
                    raise self.error(f"'.T' transposes matrices, {_NO_ARRAYS}")
                self.take()
                if tree.kind == "transpose":  # two cancel, so that a long chain does not nest
                    tree = tree.children[0]
                else:
                    tree = Tree("transpose", tree.offset, (tree,))
            if self.accept("^"):
                tree = Tree("pow", tree.offset, (tree, self.factor()))
        self.depth -= 1
        return tree

    def atom(self) -> Tree:
        if self.token.kind not in ("number", "name", "if", "(", "|"):
            raise self.unexpected("a number, a name or '('")
        token = self.take()
        if token.kind == "number":
            return Tree("number", token.offset, (), float(token.text))
        if token.kind == "(":
            items = self.items(token, ")")
            return items[0] if len(items) == 1 else Tree("pair", token.offset, items)
        if token.kind == "|":
            outside, self.inside_bars = self.inside_bars, True
            inner = self.sum()
            self.inside_bars = outside
            self.close(token, "|")
            return Tree("call", token.offset, (inner,), "abs")
        if self.token.kind == "[":
            indices = self.items(self.take(), "]")
            if self.token.kind == "(" and any(name.startswith(token.text) for name in self.scope.states):
                self.time_argument(token)
            return Tree("indexed", token.offset, indices, token.text)
        if token.text.rstrip("'") in self.scope.functions and token.text not in self.arguments:
            if self.token.kind == "(":
                return Tree("apply", token.offset, self.items(self.take(), ")"), token.text)
            if token.text not in self.scope:
                raise self.needs_brackets(token)
        function = self.function(token)
        if function is None:
            if self.token.kind == "(" and self.moves(token.text):
                self.time_argument(token)
            return Tree("name", token.offset, (), token.text)
        items = self.items(self.take(), ")")
        if function == "sum" and self.scope.arrays and (len(items) == 1 or items[1].kind == "compare"):
            function = "total"
        elif function == "prod" and self.scope.arrays and len(items) == 1:
            function = "product"
        return Tree("call", token.offset, items, function)

    def function(self, token: Token) -> str | None:
        """The function that this name calls, or None when the name stands for a value."""
        word = token.text.lstrip(".")
        function = ALIASES.get(word.lower(), word.lower())
        if self.token.kind != "(" and function not in _RESERVED:
            return None
        declared = word in self.scope or word in self.arguments
        if self.token.kind != "(":
            if not declared:
                raise self.needs_brackets(token)
            return None
        if function in _RESERVED or (function in _CALLABLE and word != token.text):
            return function
        if declared or word in self.values or word in ("pi", "π"):
            return None
        if function in _CALLABLE or (self.scope.arrays and function in ARRAY_FUNCTIONS):
            return function
        if function in ARRAY_FUNCTIONS and not self.scope.vectors:
            raise self.error(f"Unknown function {word!r}. It acts on arrays, {_NO_ARRAYS}", token.offset)
        known = (*self.scope.functions, *_CALLABLE, *ALIASES)
        hint = suggestion(word, known) or f" For a product, write {word[:30]}*(...)."
        raise self.error(f"Unknown function {word[:30]!r}.{hint}", token.offset)

    def needs_brackets(self, token: Token) -> FormulaError:
        word = token.text.lstrip(".")
        return self.error(f"{word} is a function and needs brackets, as in {word}(x)", token.offset)

    def moves(self, name: str) -> bool:
        """Whether the name is a state, or is defined by the states or the time."""
        if name in self.arguments:
            return False
        definition = self.scope.definitions.get(name)
        names = definition.names if definition else (name.rstrip("'"),)
        return any(n in self.scope.states or (definition and n == self.scope.time) for n in names)

    def time_argument(self, name: Token) -> None:
        """After a state: pass over "(t)", refuse another time such as "(t - 1)", and leave a factor alone."""
        outermost, depth = [self.token], 0
        for place in range(self.place, len(self.tokens)):
            token = self.tokens[place]
            depth += {"(": 1, ")": -1}.get(token.kind, 0)
            if depth <= 1 and place > self.place:
                outermost.append(token)
            if depth == 0:
                break
        words = [token.text for token in outermost]
        if words == ["(", self.scope.time, ")"]:
            for _ in words:
                self.take()
        elif self.scope.time in words:
            around = zip(words, words[1:], words[2:], strict=False)
            is_term = any(b == self.scope.time and a in "(+-" and c in "+-)" for a, b, c in around)
            if is_term or not any(map(self.moves, words)):
                raise self.error(
                    f"This reads as {name.text} at another time, and delays are not supported. "
                    f"For a product, write {name.text}*(...)",
                    name.offset,
                )

    def items(self, opening: Token, closing: str) -> tuple[Tree, ...]:
        outside, self.inside_bars = self.inside_bars, False
        found = [self.expression()]
        while self.accept(","):
            found.append(self.expression())
        self.close(opening, closing)
        self.inside_bars = outside
        return tuple(found)


def _product(factors: list[Tree], divides: list[bool]) -> Tree:
    return factors[0] if len(factors) == 1 else Tree("mul", factors[0].offset, tuple(factors), divides)


def _joined(kind: str, parts: list[Tree]) -> Tree:
    return parts[0] if len(parts) == 1 else Tree(kind, parts[0].offset, tuple(parts))
