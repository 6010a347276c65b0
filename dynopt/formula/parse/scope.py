"""What the names in a formula mean: those that are declared, those that are defined, and SymPy's own."""

import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from dynopt.core import limits
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import fresh_name, name_of, natural_order
from dynopt.core.records import stored
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node

Template = Callable[[Sequence[Node]], tuple[Node, Collection[str]]]


@stored("definition")
class Definition(NamedTuple):
    """A named expression, or a function of `arguments`, with any other definitions written out.

    `names` are its free names, among them any that cancelled.
    """

    formula: Node
    arguments: tuple[Node, ...] = ()
    names: tuple[str, ...] = ()


def placeholders(function: str, count: int) -> tuple[Node, ...]:
    """Symbols for the arguments of a function. No formula can spell them, so they capture nothing."""
    return graph.symbols(f"argument {place + 1} of {function}" for place in range(count))


def unspecified(name: str, count: int) -> Definition:
    """A function of `count` arguments that has no formula."""
    arguments = placeholders(name, count)
    return Definition(graph.unspecified(name, arguments), arguments)


def substituted(definitions: Mapping[str, Definition], new: Mapping[Node, Node]) -> dict[str, Definition]:
    """The definitions with some of their symbols replaced by formulas."""
    gone = {symbol.value for symbol in new}
    formulas = graph.substitute([definition.formula for definition in definitions.values()], new)
    changed = {}
    for (name, old), formula in zip(definitions.items(), formulas, strict=True):
        changed[name] = Definition(formula, old.arguments, tuple(n for n in old.names if n not in gone))
    return changed


class Scope(Collection[str]):
    """The names that formulas are read against. As a collection, it holds those that stand for a value.

    Attributes:
        declared: the names that are known to be variables, states or parameters.
        definitions: the named expressions and functions.
        templates: the functions that are built anew at each call, such as those whose argument is an index.
        texts: the arguments and the text of each function whose argument is an index.
        functions: the names that are called, known before their definitions are read.
        symbols: the user's own SymPy object for each name. A function `f` is under the key "f()".
        time: in a system's equations, the name of time. Otherwise None.
        states: the names that are functions of that time.
        continuous: whether a prime is a derivative, as in a flow, or else the next step's value.
        vectors: whether names stand for whole vectors, so that `@` has a meaning.
        arrays: whether some names are arrays of known shapes. Those are among the `definitions`.
        keeps_sums: whether a long indexed sum may become an array, in place of being written out.
        lengths: the value of each SymPy symbol that is a length of a MatrixSymbol.
    """

    def __init__(
        self,
        declared: Iterable[str] = (),
        definitions: Mapping[str, Definition] | None = None,
        symbols: Mapping[str, Any] | None = None,
    ) -> None:
        self.declared = set(declared)
        self.definitions = dict(definitions or {})
        self.texts: dict[str, tuple[tuple[str, ...], str]] = {}
        self.templates: dict[str, tuple[int, Template]] = {}
        self.functions = {name for name, definition in self.definitions.items() if definition.arguments}
        self.symbols = dict(symbols or {})
        self.time: str | None = None
        self.states: Collection[str] = ()
        self.continuous = True
        self.vectors = False
        self.arrays = any(definition.formula.shape for definition in self.definitions.values())
        self.keeps_sums = False
        self.lengths: dict[Any, Any] = {}
        self._calls: dict[tuple[str, tuple[Node, ...], int], tuple[Node, Collection[str]]] = {}
        self._operations = 0

    def __contains__(self, name: object) -> bool:
        definition = self.definitions.get(str(name))
        return name in self.declared or (definition is not None and not definition.arguments)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.declared | self.definitions.keys() if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def name(self, key: object) -> str:
        """The name that a key stands for: text, a SymPy symbol, `X[0]` or `x(t)`. "x'" is the state v_x."""
        name = name_of(key, self.symbols)
        if name.endswith("'") and name in self.definitions and not self.definitions[name].formula.shape:
            return str(self.definitions[name].formula.value)
        return name

    def meet(self, sources: Iterable[object]) -> None:
        """Note the user's symbols in these keys and formulas, and give each Dummy a name of its own."""
        dummies = set()
        for part in sympy_parts(sources):
            if part.is_Dummy:
                dummies.add(part)
            elif type(part).__name__ == "Symbol":
                self.symbols.setdefault(part.name, part)
            elif is_undefined_function(part):
                self.symbols.setdefault(f"{part.name}()", part.func)
            elif part.is_Indexed and all(index.is_Integer for index in part.indices):
                self.symbols.setdefault(name_of(part), part)
        for dummy in sorted(dummies - set(self.symbols.values()), key=lambda dummy: dummy.dummy_index):
            self.symbols[fresh_name(dummy.name, self.symbols)] = dummy

    def value(self, name: str, used: set[str]) -> Node:
        """What a name stands for. The free names in that are added to `used`."""
        definition = self.definitions.get(name)
        if definition is None or definition.arguments:
            used.add(name)
            return graph.symbol(name)
        used.update(definition.names)
        return definition.formula

    def arity(self, function: str) -> int:
        if function in self.templates:
            return self.templates[function][0]
        return len(self.definitions[function].arguments)

    def call(self, function: str, args: Sequence[Node], used: set[str], order: int = 0) -> Node:
        """A defined function at `args`, or its derivative of this order. It adds free names to `used`."""
        key = (function, tuple(args), order)
        if key not in self._calls:
            self._calls[key] = self._expanded(*key)
            # Functions that each call the one before twice double in size with every line.
            self._operations += len(graph.dependents([self._calls[key][0]], args))
            limits.enforce("Operations with definitions written out", self._operations, limits.OPERATIONS)
        formula, names = self._calls[key]
        used.update(names)
        return formula

    def _expanded(self, function: str, args: tuple[Node, ...], order: int) -> tuple[Node, Collection[str]]:
        # A function that is defined for numbers is read anew for arrays, on which `sum` means more.
        is_anew = function not in self.definitions or (not order and any(arg.shape for arg in args))
        if function in self.templates and is_anew:
            if order:
                raise InputError(f"The argument of {function} is an index, so it has no derivative.")
            return self.templates[function][1](args)
        formula, arguments, names = self.definitions[function]
        for _ in range(order):
            formula = derivatives.gradient(formula, arguments)[0]
        values = dict(zip(arguments, args, strict=True))
        return graph.substitute([formula], values, keep_domain=True)[0], names

    def refuse_unknown(self, names: Iterable[str], subject: str) -> None:
        """Raise an error if `subject`, such as "The equation of x", uses a name that means nothing here."""
        unknown = natural_order(name for name in names if name not in self.declared and name != self.time)
        if unknown:
            raise InputError(
                f"{subject} uses {listing(unknown)}, which is neither a state nor in "
                f"params.{suggestion(unknown[0], self)}"
            )


def is_undefined_function(expression: Any) -> bool:
    """Whether a SymPy expression is the call of a `Function("f")`."""
    return isinstance(expression, sys.modules["sympy"].core.function.AppliedUndef)


def sympy_parts(sources: Iterable[object]) -> Iterator[Any]:
    """Each subexpression of the SymPy objects among `sources`, once, from left to right."""
    sympy = sys.modules.get("sympy")  # text alone must not pay for its import
    if sympy is None:
        return
    waiting: list[Any] = []
    for source in sources:
        if isinstance(source, sympy.MatrixBase):
            waiting.extend(source)
        elif isinstance(source, sympy.Basic):
            waiting.append(source)
    waiting.reverse()
    seen = set()
    while waiting:
        part = waiting.pop()
        if part not in seen:
            seen.add(part)
            yield part
            # The label of X[0] is a Symbol too, but no variable.
            waiting += reversed(part.indices if part.is_Indexed else part.args)
