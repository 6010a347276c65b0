"""Turn a syntax tree into an expression graph, unrolling indexed sums and products."""

import re
from collections.abc import Mapping

from dynopt.core import limits
from dynopt.core.errors import FormulaError
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse import vocabulary
from dynopt.formula.parse.grammar import Tree, parse
from dynopt.formula.parse.scope import Scope
from dynopt.formula.parse.vocabulary import FUNCTIONS, Condition, written_product

Indices = dict[str, int]
_CONDITIONS = ("compare", "and", "or", "not")
_LONGEST_CHAIN = 16  # factors that are multiplied one after another
_INNER_SERIES_COST = 100  # in operations: what unrolling an inner series takes, even an empty one
_ALWAYS = ("true", "otherwise")
_SERIES = re.compile("sum|prod", re.IGNORECASE)


class NotWholeError(FormulaError):
    """An index or a limit that is no whole number. In a function's definition, a call may make it one."""


class TextReader:
    """Reads one formula. `names` collects the free names that it meets."""

    def __init__(self, text: str, scope: Scope, arguments: Mapping[str, Node]) -> None:
        self.text = text
        self.scope = scope
        self.arguments = arguments
        self.names: set[str] = set()
        self.tree = parse(text, scope, arguments)
        if _SERIES.search(text):  # any other formula has fewer operations than characters
            self.count_operations(self.tree, {})

    def expression(self) -> Node:
        return self.value(self.tree, {})

    def as_condition(self) -> Condition:
        return self.condition(self.tree, {})

    def equation(self) -> tuple[Node, Node]:
        if self.tree.kind != "compare" or self.tree.value != ["=="]:
            raise self.error("Expected an equation, such as x' = -x", self.tree)
        left, _, right = self.links(self.tree, {})[0]
        return left, right

    def relations(self) -> list[tuple[Node, str, Node]]:
        parts = self.tree.children if self.tree.kind == "and" else (self.tree,)
        if any(part.kind != "compare" for part in parts):
            raise FormulaError(f"The constraint {self.text[:60]!r} must be a comparison with ==, <= or >=.")
        return [link for part in parts for link in self.links(part, {})]

    def error(self, message: str, tree: Tree) -> FormulaError:
        return FormulaError(message, self.text, tree.offset)

    def count_operations(self, tree: Tree, indices: Indices) -> int:
        """The size of the unrolled tree, found without unrolling it, so that a refusal is quick."""
        what = "Operations in a formula with its sums written out"
        if not is_series(tree):
            total = 1 + sum(self.count_operations(child, indices) for child in tree.children)
        else:
            body, index, first, last = self.series(tree, indices)
            total = max(0, last - first + 1)
            limits.enforce(what, total, limits.OPERATIONS)
            if total and _limits_use(body, index):
                for value in range(first, last + 1):
                    total += _INNER_SERIES_COST + self.count_operations(body, indices | {index: value})
                    limits.enforce(what, total, limits.OPERATIONS)
            elif total:
                total *= self.count_operations(body, indices | {index: first})
        limits.enforce(what, total, limits.OPERATIONS)
        return total

    def value(self, tree: Tree, indices: Indices) -> Node:
        kind, children = tree.kind, tree.children
        if kind == "number":
            return graph.const(tree.value)
        if kind == "name":
            return self.named(tree, indices)
        if kind == "indexed":
            return self.indexed(tree, indices)
        if kind == "call":
            return self.call(tree, indices)
        if kind == "apply":
            return self.apply(tree, indices)
        if kind == "pair":
            raise self.error("Unexpected ','. For a decimal comma write a point, as in 0.5", children[1])
        if kind in _CONDITIONS:
            raise self.error("A comparison has no value: use it as a constraint or in piecewise(...)", tree)
        return self.combined(tree, [self.value(child, indices) for child in children])

    def combined(self, tree: Tree, args: list[Node]) -> Node:
        if tree.kind == "add":
            return graph.add(args)
        if tree.kind == "neg":
            return -args[0]
        if tree.kind == "pow":
            return vocabulary.raised(*args)
        if tree.kind == "call":
            return FUNCTIONS[tree.value].build(*args)
        return _product(args, tree.value)

    def named(self, tree: Tree, indices: Indices) -> Node:
        name = tree.value
        if name in indices:
            return graph.const(indices[name])
        if name in self.arguments:
            return self.arguments[name]
        if name not in self.scope:
            if name.endswith("'"):
                raise self.error(
                    f"{name} is not known here: a prime belongs to a state, up to its order", tree
                )
            if name.lstrip(".").lower() in ("pi", "π"):
                return graph.PI
            if name in ("e", ".e", ".E"):
                return graph.E
            if name.startswith(".") or name.lower() in ("inf", "nan", "oo", "true", "false"):
                raise self.error(f"{name.lstrip('.')!r} is no finite number that a formula can use", tree)
        definition = self.scope.definitions.get(name) if indices else None
        if definition and (captured := sorted(indices.keys() & definition.names)):
            message = f"The definition of {name} cannot see this index: define {name}({captured[0]}) instead"
            raise self.error(message, tree)
        return self.scope.value(name, self.names)

    def indexed(self, tree: Tree, indices: Indices) -> Node:
        places = [self.whole_number(child, indices, "An index") for child in tree.children]
        if min(places) < 0 or tree.value.startswith("."):
            raise self.error(f"{tree.value}{places} is no variable: an index must not be negative", tree)
        return self.scope.value(tree.value + "_".join(map(str, places)), self.names)

    def whole_number(self, tree: Tree, indices: Indices, what: str) -> int:
        if tree.kind == "name" and tree.value in indices:
            return indices[tree.value]
        self.count_operations(tree, indices)
        number = self.value(tree, indices).number
        if number is None or not number.is_integer():
            message = f"{what} must be a whole number; it cannot hold a variable or parameter"
            raise NotWholeError(message, self.text, tree.offset)
        return int(number)

    def series(self, tree: Tree, indices: Indices) -> tuple[Tree, str, int, int]:
        body, index, *ends = self.parts_of_series(tree)
        first, last = (self.whole_number(end, indices, f"A limit of {tree.value}") for end in ends)
        return body, index, first, last

    def parts_of_series(self, tree: Tree) -> tuple[Tree, str, Tree, Tree]:
        """The term, the index and the two limits."""
        args = tree.children
        if len(args) == 2 and args[1].kind == "pair":
            args = (args[0], *args[1].children)
        if len(args) != 4 or args[1].kind != "name":
            raise self.error(
                f"Write {tree.value}(term, index, first, last), as in sum(x[i]^2, i, 1, 9)", tree
            )
        return args[0], args[1].value, args[2], args[3]

    def call(self, tree: Tree, indices: Indices) -> Node:
        if is_series(tree):
            body, index, first, last = self.series(tree, indices)
            terms = [self.value(body, indices | {index: value}) for value in range(first, last + 1)]
            return graph.add(terms) if tree.value == "sum" else written_product(terms)
        if tree.value == "piecewise":
            return self.piecewise(tree, indices)
        function, given = FUNCTIONS[tree.value], len(tree.children)
        if given < function.least:
            raise self.error(f"{tree.value} needs at least {function.least} arguments", tree)
        if given > function.most:
            hint = "for a decimal comma write a point"
            raise self.error(f"{tree.value} takes {function.most}, not {given} arguments; {hint}", tree)
        return self.combined(tree, [self.value(child, indices) for child in tree.children])

    def apply(self, tree: Tree, indices: Indices) -> Node:
        """A call of a function that is defined, or of its derivative f′."""
        name, order = tree.value.rstrip("'"), tree.value.count("'")
        wanted, given = self.scope.arity(name), len(tree.children)
        if given != wanted:
            raise self.error(f"{name} takes {wanted}, not {given} arguments", tree)
        if order and (wanted > 1 or self.scope.vectors):
            raise self.error("Only a function of one number can have a prime", tree)
        args = [self.value(child, indices) for child in tree.children]
        return self.scope.call(name, args, self.names, order)

    def piecewise(self, tree: Tree, indices: Indices) -> Node:
        flat = [part for arg in tree.children for part in (arg.children if arg.kind == "pair" else (arg,))]
        if len(flat) < 2:
            raise self.error("Write piecewise(value, condition, ..., default)", tree)
        branches = []
        for value, test in zip(flat[::2], flat[1::2], strict=False):
            if _is_condition(value):
                value, test = test, value
            branches.append((self.value(value, indices), self.condition(test, indices)))
        if len(flat) % 2:
            branches.append((self.value(flat[-1], indices), vocabulary.constant_condition(True)))
        return vocabulary.piecewise(branches)

    def links(self, tree: Tree, indices: Indices) -> list[tuple[Node, str, Node]]:
        """A chain such as a < b <= c, as (a, "<", b) and (b, "<=", c)."""
        sides = [self.value(child, indices) for child in tree.children]
        return list(zip(sides, tree.value, sides[1:], strict=False))

    def condition(self, tree: Tree, indices: Indices) -> Condition:
        if not _is_condition(tree):
            raise self.error("Expected a condition such as x < 0", tree)
        if tree.kind == "name":
            return vocabulary.constant_condition(True)
        if tree.kind == "compare":
            links = self.links(tree, indices)
            return vocabulary.conjunction([vocabulary.comparison(*link) for link in links])
        parts = [self.condition(child, indices) for child in tree.children]
        if tree.kind == "not":
            return vocabulary.negation(parts[0])
        return vocabulary.conjunction(parts) if tree.kind == "and" else vocabulary.disjunction(parts)


def is_series(tree: Tree) -> bool:
    return tree.kind == "call" and tree.value in ("sum", "prod")


def _is_condition(tree: Tree) -> bool:
    return tree.kind in _CONDITIONS or (tree.kind == "name" and tree.value.lower() in _ALWAYS)


def _limits_use(tree: Tree, index: str, in_limits: bool = False) -> bool:
    """Whether the length of a series inside `tree` depends on `index`."""
    if tree.kind == "name":
        return in_limits and tree.value == index
    return any(
        _limits_use(child, index, in_limits or (place > 0 and is_series(tree)))
        for place, child in enumerate(tree.children)
    )


def _product(factors: list[Node], divides: list[bool]) -> Node:
    """Left to right as written; a long chain pairwise, to keep the graph shallow."""
    if len(factors) > _LONGEST_CHAIN:
        return written_product([1 / f if divide else f for f, divide in zip(factors, divides, strict=True)])
    result = factors[0]
    for factor, divide in zip(factors[1:], divides[1:], strict=True):
        result = result / factor if divide else vocabulary.times(result, factor)
    return result
