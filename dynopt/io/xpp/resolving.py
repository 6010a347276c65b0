"""The formulas of an .ode file with their names checked, and their sums and shifts written out."""

from collections.abc import Collection

from dynopt.core import limits
from dynopt.core.errors import InputError, suggestion
from dynopt.formula.parse.reading import read_formula
from dynopt.io.xpp.declarations import Declarations
from dynopt.io.xpp.expressions import INDEX, Tree, binary, number, written
from dynopt.io.xpp.lines import Line

RANDOM = ("ran", "normal")
_ARITY = dict.fromkeys(
    [
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "exp",
        "ln",
        "log",
        "log10",
        "sqrt",
        "abs",
        "sign",
        "heav",
        "flr",
        "ceil",
    ],
    1,
)
_ARITY |= dict.fromkeys(("erf", "erfc", "lgamma", "not", "ran"), 1)
_ARITY |= dict.fromkeys(("atan2", "max", "min", "mod", "normal", "shift"), 2)
_REFUSED = dict.fromkeys(("delay", "del_shft"), "Delays")
_REFUSED |= dict.fromkeys(("besselj", "bessely", "besseli", "besselis"), "Bessel functions")
_REFUSED |= {"poisson": "Poisson draws", "ishift": "Uses of ishift", "set": "Uses of set()"}


class Resolver:
    """`frozen` gathers the parameters that fix the length of a sum or a shift, and so cannot change later."""

    def __init__(self, found: Declarations) -> None:
        self.frozen: set[str] = set()
        self._found = found
        # `shift` counts along one of XPPAUT's two arrays of values, each in the order of declaration.
        self._arrays = [*found.equations, *found.named], [*found.params]
        self._values = {*self._arrays[0], *found.params, *found.wieners, "t", "pi"}

    def resolved(self, tree: Tree, line: Line, arguments: Collection[str] = ()) -> Tree:
        try:
            return self._resolved(tree, arguments)
        except InputError as error:
            raise line.error(error.cause) from None

    def value(self, tree: Tree, known: dict[str, float]) -> float:
        """The number that a formula stands for, given the parameters and any `known` values."""
        flat = self.inlined(tree, self._found.named.keys() | self._found.functions.keys())
        values = self._found.params | known
        flat = flat.substituted({name: number(value) for name, value in values.items()})
        if any(part.text in RANDOM and part.kind == "call" for part in flat.walk()):
            raise InputError("Random starts are not supported.")
        formula, names = read_formula(written(in_dynopt_functions(flat)), ())
        if names or formula.number is None:
            raise InputError(f"{written(tree)} must be a constant here.")
        return formula.number

    def inlined(self, tree: Tree, names: Collection[str], depth: int = 0) -> Tree:
        """The tree with these named formulas and functions written out."""
        limits.enforce("Levels of definitions that use each other", depth, limits.NESTING)
        tree = tree.mapped(lambda arg: self.inlined(arg, names, depth))
        formula = (self._found.functions if tree.kind == "call" else self._found.named).get(tree.text)
        if formula is None or tree.text not in names:
            return tree
        # The arguments are hidden first, since they may share their names with what the body uses.
        hidden = {name: Tree("name", f"argument {name}") for name in formula.arguments}
        body = self.resolved(formula.tree, formula.line, formula.arguments).substituted(hidden)
        values = {hidden[name].text: arg for name, arg in zip(formula.arguments, tree.args, strict=True)}
        return self.inlined(body, names, depth + 1).substituted(values)

    def _resolved(self, tree: Tree, arguments: Collection[str]) -> Tree:
        if tree.kind == "name" and tree.text not in self._values and tree.text not in arguments:
            raise InputError(f"The name {tree.text} is not declared.{suggestion(tree.text, self._values)}")
        if tree.kind == "sum":
            first, last = map(self._whole_number, tree.args[:2])
            limits.enforce("Terms of a sum", last - first + 1, limits.VARIABLES)
            terms = (tree.args[2].substituted({INDEX: number(index)}) for index in range(first, last + 1))
            return _total([self._resolved(term, arguments) for term in terms])
        if tree.kind == "call":
            self._check_call(tree)
            if tree.text == "shift":
                return self._shifted(*tree.args)
        return tree.mapped(lambda arg: self._resolved(arg, arguments))

    def _check_call(self, call: Tree) -> None:
        own = self._found.functions.get(call.text)
        if own is None and call.text in _REFUSED:
            raise InputError(f"{_REFUSED[call.text]} are not supported.")
        if own is None and call.text not in _ARITY:
            hint = suggestion(call.text, [*_ARITY, *self._found.functions])
            raise InputError(f"The function {call.text} is not declared.{hint}")
        arity = len(own.arguments) if own else _ARITY[call.text]
        if len(call.args) != arity:
            raise InputError(f"{call.text} takes {arity} argument{'s' * (arity > 1)}, not {len(call.args)}.")

    def _shifted(self, origin: Tree, offset: Tree) -> Tree:
        for names in self._arrays:
            if origin.kind == "name" and origin.text in names:
                place = names.index(origin.text) + self._whole_number(offset)
                if 0 <= place < len(names):
                    return Tree("name", names[place])
        raise InputError(f"shift({written(origin)}, {written(offset)}) is no variable or parameter.")

    def _whole_number(self, tree: Tree) -> int:
        tree = self.inlined(self._resolved(tree, ()), self._found.named.keys() | self._found.functions.keys())
        self.frozen |= {part.text for part in tree.walk()} & self._found.params.keys()
        return int(self.value(tree, {}))


def in_dynopt_functions(tree: Tree) -> Tree:
    """`heav` is 1 at zero, where `heaviside` is a half."""
    tree = tree.mapped(in_dynopt_functions)
    if (tree.kind, tree.text) == ("call", "heav"):
        return binary(">=", tree.args[0], number(0))
    return tree._replace(text="floor") if (tree.kind, tree.text) == ("call", "flr") else tree


def _total(terms: list[Tree]) -> Tree:
    """Halves are summed apart, so that a long sum is a shallow tree."""
    if len(terms) <= 1:
        return terms[0] if terms else number(0)
    half = (len(terms) + 1) // 2
    return binary("+", _total(terms[:half]), _total(terms[half:]))
