"""An .ode file as the tables of a model file."""

import keyword
import math
import re
from collections.abc import Collection
from typing import Any

from dynopt.core.errors import InputError
from dynopt.core.parameters import fresh_name
from dynopt.io.xpp import noise
from dynopt.io.xpp.declarations import Declarations, Flag, Formula, declarations_of, leading_number
from dynopt.io.xpp.expressions import Tree, number, written
from dynopt.io.xpp.lines import description_of, statements
from dynopt.io.xpp.resolving import RANDOM, Resolver, in_dynopt_functions

Table = dict[str, Any]

_DEFAULTS = {"total": 20.0, "t0": 0.0, "dt": 0.05}  # XPPAUT's own
_KEYWORDS = {*keyword.kwlist, "floor"} - {"lambda"}  # names that dynopt's formulas refuse, or need
_TIME = Tree("name", "t")


def document_of(text: str) -> Table:
    """The model that an .ode file describes, as a TOML reader would give it."""
    try:
        tables = _Translation(declarations_of(statements(text))).tables()
    except RecursionError:
        raise InputError("A formula is too long, or nested too deeply.") from None
    return {"description": description_of(text), **tables}


class _Translation:
    def __init__(self, found: Declarations) -> None:
        self._found = found
        self._resolver = Resolver(found)
        self._laws: Table = {}
        self._numbers = dict(_DEFAULTS)
        self._is_map = found.has_map
        for name, value, line in found.options:
            if name.startswith("meth"):
                self._is_map = found.has_map or value.lower().startswith("d")
            elif name in (*_DEFAULTS, "seed"):
                self._numbers[name] = leading_number(name, value, line)
        self._spellings = dict(found.spellings)
        self._outputs = self._named_outputs()
        for name in sorted(found.spellings.keys() & _KEYWORDS):
            self._spellings[name] = self._fresh(f"{found.spellings[name]}_")

    def tables(self) -> Table:
        found = self._found
        equations = {name: self._text(formula) for name, formula in found.equations.items()}
        define = self._definitions()
        events = [self._event(flag) for flag in found.flags if not _fires_at_the_start(flag)]
        start = self._start()

        # A parameter that an event changes is a state that otherwise stands still.
        assigned = {
            name for flag in found.flags if not _fires_at_the_start(flag) for name, _ in flag.assignments
        }
        params = {}
        for name in found.params:
            if name in assigned:
                equations[name] = self._spellings[name] if self._is_map else "0"
            elif name in self._resolver.frozen:
                define[self._spellings[name]] = written(number(start[name]))
            else:
                params[name] = start[name]

        method = {
            "kind": "map" if self._is_map else "flow",
            "equations": self._spelled(equations),
            "params": self._spelled(params),
            "define": define,
            "events": events,
            "noise": {} if self._is_map else self._noise(),
            "random": self._laws,
        }
        run = {"start": self._spelled({name: start[name] for name in equations})} | self._run_options()
        return {"method": {key: value for key, value in method.items() if value}, "run": run}

    def _named_outputs(self) -> dict[str, Formula]:
        """An `aux` name is what users ask for, so an inner formula of the same name gives way to it."""
        outputs: dict[str, Formula] = {}
        for spelling, formula in self._found.outputs.items():
            name = spelling.lower()
            if formula.tree == Tree("name", name):
                continue
            if name in self._found.named or name in self._found.functions:
                self._spellings[name] = self._fresh(f"{self._spellings[name]}_")
            plain = re.sub(r"\W+|^(?=\d)", "_", spelling, flags=re.ASCII) or "aux"
            outputs[self._fresh(plain, outputs)] = formula
        return outputs

    def _fresh(self, name: str, more: Collection[str] = ()) -> str:
        return fresh_name(name, {*self._spellings.values(), *more, *_KEYWORDS, "t", "pi"})

    def _spelled(self, values: Table) -> Table:
        return {self._spellings[name]: value for name, value in values.items()}

    def _text(self, formula: Formula) -> str:
        tree = self._resolver.resolved(*formula)
        if any(part.kind == "call" and part.text in RANDOM for part in tree.walk()):
            if not self._is_map or formula.arguments:
                raise formula.line.error(
                    "ran and normal work only in a map, outside its functions. A flow takes wiener."
                )
            tree = noise.with_named_draws(tree, self._laws, set(self._spellings))
        return self._written(tree, formula.arguments)

    def _written(self, tree: Tree, arguments: tuple[str, ...] = ()) -> str:
        def respelled(part: Tree) -> Tree:
            if part.kind == "name" and part.text in arguments:
                return part._replace(text=self._argument(part.text))
            if part.kind == "name" or part.text in self._found.functions:
                part = part._replace(text=self._spellings.get(part.text, part.text))
            return part.mapped(respelled)

        return written(in_dynopt_functions(respelled(tree)))

    def _argument(self, name: str) -> str:
        return self._spellings.get(name, f"{name}_" if name in _KEYWORDS else name)

    def _definitions(self) -> Table:
        found, define = self._found, {}
        for name, formula in found.functions.items():
            arguments = ", ".join(map(self._argument, formula.arguments))
            define[f"{self._spellings[name]}({arguments})"] = self._text(formula)
        define |= self._spelled({name: self._text(formula) for name, formula in found.named.items()})
        if self._is_map:
            self._laws |= self._spelled(dict.fromkeys(found.wieners, noise.wiener_law(self._numbers["dt"])))
        else:  # the equations are then the drift
            define |= self._spelled(dict.fromkeys(found.wieners, "0"))
        return define | {name: self._text(formula) for name, formula in self._outputs.items()}

    def _noise(self) -> Table:
        found, carriers, amplitudes = self._found, noise.carriers(self._found), {}
        for state, formula in found.equations.items() if found.wieners else ():
            tree = self._resolver.inlined(self._resolver.resolved(*formula), carriers)
            try:
                factors = {name: noise.amplitude(tree, name, found.wieners) for name in found.wieners}
            except InputError as error:
                raise formula.line.error(error.cause) from None
            if terms := {name: self._written(factor) for name, factor in factors.items() if factor}:
                amplitudes[state] = {f"W_{name}": text for name, text in self._spelled(terms).items()}
        return self._spelled(amplitudes)

    def _assignments(self, flag: Flag) -> dict[str, Tree]:
        """XPPAUT assigns in turn, and an Event all at once. So each formula takes in those before it."""
        values: dict[str, Tree] = {}
        for name, tree in flag.assignments:
            if name in self._found.equations or name in self._found.params:
                values[name] = self._resolver.resolved(tree, flag.line).substituted(values)
            elif name not in ("arret", "out_put", "no_interp"):
                raise flag.line.error(f"global assigns to {name}, which is no variable or parameter.")
        return values

    def _event(self, flag: Flag) -> Table:
        relation = {1: ">", -1: "<", 0: "=="}[flag.sign]
        level = self._text(Formula(flag.level, flag.line))
        then = {name: self._text(Formula(tree, flag.line)) for name, tree in self._assignments(flag).items()}
        stops = any(name == "arret" and tree != number(0) for name, tree in flag.assignments)
        event = {"when": f"{level} {relation} 0", "then": self._spelled(then), "stop": stops}
        return {key: value for key, value in event.items() if value}

    def _start(self) -> dict[str, float]:
        """The first value of each variable and parameter."""
        found = self._found
        values = dict.fromkeys(found.equations, 0.0) | found.params | {"t": self._numbers["t0"]}
        steps = [(name, formula.tree, formula.line) for name, formula in found.starts.items()]
        for flag in filter(_fires_at_the_start, found.flags):
            if self._numbers["t0"] == 0:
                steps += [(name, tree, flag.line) for name, tree in flag.assignments if name in values]
        for name, tree, line in steps:
            if name not in values:
                raise line.error(f"{name} has a first value, but no equation.")
            tree = self._resolver.resolved(tree, line)
            try:
                values[name] = self._resolver.value(tree, values)
            except InputError as error:
                raise line.error(error.cause) from None
        return values

    def _run_options(self) -> Table:
        numbers = self._numbers
        options: Table = {"until": math.copysign(numbers["total"], numbers["dt"]), "t0": numbers["t0"]}
        if self._is_map:
            options = {"until": int(numbers["total"]), "t0": int(numbers["t0"])}
        if self._found.wieners and not self._is_map:
            options["dt"] = abs(numbers["dt"])
        options["seed"] = abs(int(numbers.get("seed", 0)))
        return {key: value for key, value in options.items() if value or key == "until"}


def _fires_at_the_start(flag: Flag) -> bool:
    """`global 0 t {...}` is how XPPAUT's users give first values by formulas."""
    return flag.sign == 0 and flag.level == _TIME
