"""Turn the numbers that a landscape or method is given into named parameters."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.core.parameters import Parameters, Rule, fresh_name, name_of, natural_order
from dynopt.core.types import Formula
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import blaming, read_formula
from dynopt.formula.parse.scope import Scope
from dynopt.numerics.scales import EPSILON

Coefficient: TypeAlias = Formula | Mapping[Any, float]
Weights: TypeAlias = Coefficient | ArrayLike
Check: TypeAlias = Callable[[str, Any], float]
Entries: TypeAlias = dict[tuple[int, int], Node]

# A schedule may break its coefficient's rule for a while, as a warm-up from 0 does, but not at all of these.
_SAMPLE_TIMES = (0.0, 1.0, 10.0, 1000.0)
_ASYMMETRY = 1e-12  # what rounding leaves of a matrix that was computed to be symmetric


class Coefficients:
    """Adds parameters to `params`, under names that no variable or other parameter has.

    A coefficient is a number; a name or SymPy symbol, which is an existing parameter or one with no value
    yet; or `{"mu": 0.1}`, a name and a value together. A method's coefficient may also be a schedule.
    """

    def __init__(self, params: Parameters, variables: Iterable[str]) -> None:
        self._values = dict(params)
        self._rules = list(params.rules)
        self._symbols = dict(params.symbols)
        self._variables = set(variables)

    def __contains__(self, name: object) -> bool:
        return name in self._values or name in self._variables

    @property
    def params(self) -> Parameters:
        return Parameters(self._values, tuple(self._rules), self._symbols)

    def new_variable(self, name: str) -> str:
        name = fresh_name(name, self)
        self._variables.add(name)
        return name

    def scalar(self, name: str, value: Any, check: Check = checks.positive) -> Node:
        key = self._declare(name, name, value)
        if check is not checks.number:
            self._rules.append(Rule(name, (key,), check))
        return graph.symbol(key)

    @cached_property
    def clock(self) -> Node:
        """The time of a method. It is called t, unless the problem has that name."""
        return graph.symbol(self.new_variable("t"))

    def scheduled(self, name: str, value: Coefficient, check: Check = checks.positive) -> Node:
        """As `scalar`, but a formula in t and in parameters is a schedule."""
        if not _is_formula(value):
            return self.scalar(name, value, check)
        scope = Scope({*self._values, "t"}, symbols=self._symbols)
        scope.meet([value])
        with blaming(f"The schedule of {name}"):
            formula, names = read_formula(value, scope)
        if not names:
            raise InputError(
                f"{name} must be a number, the name of a parameter or a schedule, not {value!r:.60}."
            )
        for used in natural_order(names - {"t"}):
            if used in self._variables:
                raise InputError(
                    f"The schedule of {name} may use t and parameters, and {used} is a variable."
                )
            self._values.setdefault(used, math.nan)
            if used in scope.symbols:
                self.remember(used, scope.symbols[used])
        if "t" in scope.symbols and "t" in names:
            self.remember(self.clock.value, scope.symbols["t"])
        self._check_schedule(name, formula, check)
        return graph.substitute([formula], {graph.symbol("t"): self.clock})[0]

    def _check_schedule(self, name: str, formula: Node, check: Check) -> None:
        known = {key: value for key, value in self._values.items() if not math.isnan(value)}
        for time in _SAMPLE_TIMES:
            numbers = {graph.symbol(key): graph.const(value) for key, value in (known | {"t": time}).items()}
            value = graph.substitute([formula], numbers)[0].number
            try:
                if value is not None:
                    check(f"{name} at t = {time:g}", value)
                return
            except InputError:
                if time == _SAMPLE_TIMES[-1]:
                    raise

    def local(self, key: object, value: float | None) -> tuple[Node, Node]:
        """The symbol of a formula's own parameter, and the parameter that it becomes."""
        name = name_of(key)
        if value is None and name not in self._variables:
            chosen = self._declare(name, name, key)
        else:
            chosen = fresh_name(name, self)
            self._values[chosen] = math.nan if value is None else checks.number(f"params: {name}", value)
            if chosen == name and not isinstance(key, str):
                self.remember(name, key)
        return graph.symbol(name), graph.symbol(chosen)

    def remember(self, name: str, symbol: object) -> None:
        """Note the user's SymPy symbol for a name, unless another name has it."""
        if name == getattr(symbol, "name", name) or getattr(symbol, "is_Dummy", False):
            self._symbols.setdefault(name, symbol)

    def matrix(self, name: str, value: Any, sizes: tuple[int, ...]) -> tuple[Entries, int]:
        """The upper triangle of a positive definite matrix, and which of `sizes` it has.

        `value` is a multiple of the identity, a diagonal, or the whole symmetric matrix.
        """
        cells = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
        if cells.ndim == 0:
            weight = self.scalar(name, cells.item(), positive_weight)
            return {(i, i): weight for i in range(sizes[0])}, sizes[0]
        size = len(cells)
        stem = f"{name}_" if name[-1].isdigit() else name
        if size not in sizes or cells.shape not in ((size,), (size, size)):
            raise InputError(
                f"{name} must be a number, a diagonal of {sizes[0]} or a {sizes[0]} by {sizes[0]} matrix, "
                f"but has the shape {cells.shape}."
            )
        if cells.ndim == 1:
            keys = [self._declare(name, f"{stem}{i + 1}", cell) for i, cell in enumerate(cells)]
            self._rules += [Rule(name, (key,), positive_weight) for key in keys]
            return {(i, i): graph.symbol(key) for i, key in enumerate(keys)}, size
        places = [
            (i, j) for i in range(size) for j in range(i, size) if i == j or _couples(name, cells, i, j)
        ]
        keys = [self._declare(name, f"{stem}{i + 1}_{j + 1}", cells[i, j]) for i, j in places]
        self._rules.append(Rule(name, tuple(keys), partial(positive_definite, tuple(places), size)))
        return dict(zip(places, graph.symbols(keys), strict=True)), size

    def _declare(self, argument: str, default_name: str, value: Any) -> str:
        if isinstance(value, Mapping) and len(value) == 1:
            ((label, number),) = value.items()
            key, number = self._chosen_name(argument, label), checks.number(argument, number)
            if self._values.get(key, number) != number and not math.isnan(self._values[key]):
                raise InputError(
                    f"{argument}: the parameter {key} already has the value {self._values[key]:g}."
                )
            self._values[key] = number
        elif _is_formula(value):
            raise InputError(
                f"{argument} must be a number or the name of a parameter, not {value!r:.60}.",
                advice="A landscape stands still: only the coefficients of a method can be schedules.",
            )
        elif isinstance(value, str) or getattr(value, "is_symbol", False):
            key = self._chosen_name(argument, value)
            self._values.setdefault(key, math.nan)
        else:
            key = fresh_name(default_name, self)
            self._values[key] = checks.number(argument, value)
        return key

    def _chosen_name(self, argument: str, label: Any) -> str:
        name = name_of(label, self._symbols)
        if getattr(label, "is_Dummy", False) and name not in self._symbols:
            name = fresh_name(label.name, self)
        if not name.isidentifier() or name in ("pi", "π"):
            raise InputError(f"{argument} must be a number or the name of a parameter, not {name!r:.60}.")
        if name in self._variables:
            raise InputError(f"{argument} cannot be named {name!r}, which is a variable.")
        if not isinstance(label, str):
            self._symbols.setdefault(name, label)
        return name


def _is_formula(value: object) -> bool:
    """Whether a coefficient is more than a number or a bare name."""
    if isinstance(value, str):
        return not value.isidentifier()
    return bool(getattr(value, "free_symbols", None)) and not getattr(value, "is_symbol", False)


def _couples(name: str, cells: Any, i: int, j: int) -> bool:
    """Whether an entry off the diagonal is other than zero. It must equal its mirror image."""
    above, below = cells[i, j], cells[j, i]
    if above != below:
        difference = abs(checks.number(name, above) - checks.number(name, below))
        if difference > _ASYMMETRY * max(abs(above), abs(below), abs(checks.number(name, cells[i, i]))):
            raise InputError(f"{name} must be symmetric, but has {above} and {below} across its diagonal.")
    return bool(above != 0)


def decay_rate(name: str, value: float) -> float:
    """The share of the past that a running mean keeps."""
    if not 0 <= checks.number(name, value) < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value:g}.")
    return value


def positive_weight(name: str, value: float) -> float:
    if value <= 0:
        raise InputError(f"{name} must be positive definite, but has {value:g} on its diagonal.")
    return value


def positive_definite(places: tuple[tuple[int, int], ...], size: int, name: str, *values: float) -> None:
    upper = np.zeros((size, size))
    upper[tuple(np.transpose(places))] = values
    spectrum = np.linalg.eigvalsh(upper, UPLO="U")
    if spectrum[0] <= size * EPSILON * abs(spectrum[-1]):
        raise InputError(f"{name} must be positive definite, but has the eigenvalue {spectrum[0]:.3g}.")
