"""A problem: an objective, its variables, and the region to search."""

import copy
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import Parameters
from dynopt.formula import graph
from dynopt.formula.evaluate.function import ScalarFunction, VectorFunction, as_batch
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import Constraint, natural_order, read_constraints, read_formula
from dynopt.formula.rewrite.expectation import expectation


class Problem:
    """Minimise `objective` over `variables`, within `bounds` and subject to `constraints`.

    Args:
        objective: text, a SymPy expression, or a callable `f(x)`, which is a black box.
        variables: the names, in order. By default every free name that is no parameter, and every key
            of `bounds`, in natural order.
        bounds: `{"x": (low, high)}`, or a list with a pair for each variable. None is no bound.
        constraints: text such as `"x + y == 1"` or `"0 <= x <= 1"`, or SymPy relations.
        params: name to value. Parameters stay symbols, so changing one derives and compiles nothing.
        random: name to a frozen `scipy.stats` distribution. The objective is the expectation over them.
        noisy: the callable is `f(x, rng)`, and returns one noisy observation.
    """

    variables: tuple[str, ...]
    constraints: tuple[Constraint, ...]
    params: Parameters
    lower: Array
    upper: Array
    noisy: bool
    _source: Any
    _integrand: Node | None
    _random: dict[str, Any]

    def __init__(
        self,
        objective: Any,
        *,
        variables: Iterable[Any] | None = None,
        bounds: Any = None,
        constraints: Any = (),
        params: Mapping[Any, float] | None = None,
        random: Mapping[Any, Any] | None = None,
        noisy: bool = False,
    ) -> None:
        values = {
            name: checks.number(f"params: {name}", value) for name, value in _named("params", params).items()
        }
        laws = _distributions(random)
        given = _variable_names(variables)
        bounded = list(_named("bounds", bounds)) if isinstance(bounds, Mapping) else []
        _check_distinct({"a variable": given or bounded, "a parameter": values, "random": laws})
        declared = {*(given or ()), *bounded, *values, *laws}

        black_box = callable(objective) and not hasattr(objective, "free_symbols")
        if noisy and not black_box:
            raise InputError("noisy=True needs a callable f(x, rng). For a formula with noise, use random=.")
        if black_box and laws:
            raise InputError("random= needs a formula. For a noisy callable f(x, rng), pass noisy=True.")
        integrand, names = (None, set()) if black_box else read_formula(objective, declared)
        relations: list[Constraint] = []
        for source in _as_list(constraints):
            found, used = read_constraints(source, declared | names)
            if used & set(laws):
                raise InputError(f"constraints cannot use random names, as {source!s:.60} does.")
            relations += found
            names |= used

        free = names - {*values, *laws}
        if black_box and given is None and not bounded and bounds is not None:
            given = _default_names(len(_as_list(bounds)), free)
        ordered = _variables(given, free, bounded, black_box)
        lower, upper = _bounds(bounds, ordered)
        self.__dict__.update(
            variables=ordered,
            constraints=tuple(relations),
            params=Parameters(values),
            lower=lower,
            upper=upper,
            noisy=bool(noisy),
            _source=objective,
            _integrand=integrand,
            _random=laws,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A Problem cannot change. Make another, for example by with_params.")

    def __repr__(self) -> str:
        text = getattr(self._source, "__name__", "black box") if self.is_black_box else str(self._source)
        parts = [
            repr(text if len(text) <= 100 else text[:97] + "..."),
            f"variables=({listing(self.variables, 6)})",
        ]
        if self.constraints:
            parts.append(f"constraints=({listing(dict.fromkeys(c.text for c in self.constraints), 3)})")
        if self.params:
            parts.append(f"params={self.params}")
        return f"Problem({', '.join(parts)})"

    def _repr_latex_(self) -> str | None:
        from dynopt.formula.symbolic.printing import latex

        return None if self.is_black_box else rf"$\min\ {latex(self.expr)}$"

    def with_params(self, params: Mapping[Any, float] | None = None, /, **changes: float) -> "Problem":
        """The same problem with other parameter values."""
        other = copy.copy(self)
        other.__dict__["params"] = self.params.updated({**_named("params", params), **changes})
        return other

    @property
    def bounds(self) -> dict[str, tuple[float, float]]:
        """The bounds of each variable, infinite where it has none."""
        return {name: (float(self.lower[i]), float(self.upper[i])) for i, name in enumerate(self.variables)}

    @property
    def random(self) -> dict[str, Any]:
        return dict(self._random)

    @property
    def is_black_box(self) -> bool:
        return self._integrand is None

    @cached_property
    def expr(self) -> Any:
        """The objective as a SymPy expression. Random names stay in it as symbols."""
        from dynopt.formula.symbolic.to_sympy import to_sympy

        return to_sympy([self.integrand])[0]

    def value(self, x: Any, rng: np.random.Generator | None = None) -> Any:
        """The objective at a point `(n,)` or a batch `(N, n)`. A noisy black box draws from `rng`."""
        if not self.is_black_box:
            return self.function.value(x, self.params.vector)
        points, single = as_batch(x, len(self.variables))
        extra = (np.random.default_rng(rng),) if self.noisy else ()
        values = np.array([_scalar(self._source(point.copy(), *extra)) for point in points])
        return float(values[0]) if single else values

    def gradient(self, x: Any) -> Array:
        return self.function.gradient(x, self.params.vector)

    def hessian(self, x: Any) -> Array:
        return self.function.hessian(x, self.params.vector)

    def violation(self, x: Any) -> Any:
        """The largest amount by which a point, or each point of a batch, breaks a bound or constraint."""
        points, single = as_batch(x, len(self.variables))
        worst = np.maximum(self.lower - points, points - self.upper).max(axis=1, initial=0)
        if self.constraints:
            values = self.constraint_function(points, self.params.vector)
            values = np.where([c.equality for c in self.constraints], np.abs(values), values)
            worst = np.maximum(worst, np.where(np.isnan(values), np.inf, values).max(axis=1))
        return float(worst[0]) if single else worst

    # The rest serves the other parts of dynopt.

    @cached_property
    def symbols(self) -> tuple[Node, ...]:
        return graph.symbols(self.variables)

    @property
    def integrand(self) -> Node:
        """The objective with its random names still free."""
        if self._integrand is None:
            raise InputError(
                "The objective is a black box, and this needs a formula or its derivatives. These take a "
                "black box: nelder_mead, random_search, noisy_search, tunneling, minimize, and piyavskii "
                "with cones and a lipschitz constant."
            )
        return self._integrand

    @cached_property
    def expectation(self) -> tuple[Node, bool]:
        """The objective with its random names averaged out, and whether that average is exact."""
        return expectation(self.integrand, self._random) if self._random else (self.integrand, True)

    @property
    def formula(self) -> Node:
        return self.expectation[0]

    @cached_property
    def function(self) -> ScalarFunction:
        return ScalarFunction(self.symbols, graph.symbols(self.params), self.formula)

    @cached_property
    def constraint_function(self) -> VectorFunction:
        return VectorFunction(
            self.symbols, graph.symbols(self.params), tuple(c.formula for c in self.constraints)
        )

    @cached_property
    def bound_constraints(self) -> tuple[Constraint, ...]:
        """The finite bounds as inequalities."""
        found = []
        for x, (low, high) in zip(self.symbols, self.bounds.values(), strict=True):
            if low > -np.inf:
                found.append(Constraint(low - x, False, f"{x.value} >= {low:g}"))
            if high < np.inf:
                found.append(Constraint(x - high, False, f"{x.value} <= {high:g}"))
        return tuple(found)

    def box(self, purpose: str) -> tuple[Array, Array]:
        """The lower and upper bounds, all finite. `purpose` names what needs them, for the error."""
        finite = np.isfinite(self.lower) & np.isfinite(self.upper)
        missing = [name for name, ok in zip(self.variables, finite, strict=True) if not ok]
        if missing:
            hint = suggestion(missing[0], set(self.variables) - set(missing))
            typo = f" Other names have them, so this may be a typing error.{hint}" if finite.any() else ""
            raise InputError(
                f"{purpose} needs finite bounds on every variable; none on {listing(missing)}.{typo}"
            )
        return self.lower, self.upper


def _named(argument: str, mapping: Any) -> dict[str, Any]:
    if mapping is not None and not isinstance(mapping, Mapping):
        raise InputError(f"{argument} must be a dictionary from names to values, not {mapping!r:.60}.")
    return {str(name): value for name, value in (mapping or {}).items()}


def _as_list(items: Any) -> list[Any]:
    if items is None:
        return []
    return [items] if isinstance(items, str) or not isinstance(items, Iterable) else list(items)


def _distributions(random: Any) -> dict[str, Any]:
    laws = _named("random", random)
    for name, law in laws.items():
        if (
            not (hasattr(law, "ppf") and hasattr(law, "dist"))
            or np.ndim(law.median())
            or np.isnan(law.median())
        ):
            raise InputError(
                f"random: {name} must be one frozen scipy.stats distribution, such as norm(0, 1)."
            )
    return laws


def _variable_names(variables: Any) -> list[str] | None:
    if variables is None:
        return None
    names = (
        variables.replace(",", " ").split()
        if isinstance(variables, str)
        else list(map(str, _as_list(variables)))
    )
    if len(set(names)) < len(names):
        raise InputError(f"variables names one variable twice: {listing(names)}.")
    return names


def _check_distinct(roles: dict[str, Iterable[str]]) -> None:
    seen = dict.fromkeys(("pi", "π"), "the constant")
    for role, names in roles.items():
        for name in names:
            if seen.setdefault(name, role) != role:
                raise InputError(f"{name!r} cannot be both {seen[name]} and {role}.")


def _default_names(dimension: int, in_constraints: set[str]) -> list[str]:
    if len(in_constraints) == dimension:
        return natural_order(in_constraints)
    return [f"x{index + 1}" for index in range(dimension)]


def _variables(
    given: list[str] | None, free: set[str], bounded: list[str], black_box: bool
) -> tuple[str, ...]:
    names = natural_order({*free, *bounded}) if given is None else given
    for where, others in (("The formulas use", free), ("bounds names", bounded)):
        unknown = natural_order(set(others) - set(names))
        if unknown:
            hint = suggestion(unknown[0], names)
            raise InputError(f"{where} {listing(unknown)}, which is in neither variables nor params.{hint}")
    if not names:
        cause = "A black box needs variables or bounds" if black_box else "The objective has no variables"
        raise InputError(f"{cause}, so there is nothing to minimise over.")
    limits.enforce("Variables", len(names), limits.VARIABLES)
    return tuple(names)


def _bounds(bounds: Any, variables: tuple[str, ...]) -> tuple[Array, Array]:
    if bounds is None or isinstance(bounds, Mapping):
        named = _named("bounds", bounds)
        pairs = [named.get(name) for name in variables]
    else:
        pairs = _as_list(bounds)
    if len(pairs) != len(variables):
        raise InputError(f"bounds needs a pair for each of {listing(variables)}, but has {len(pairs)} items.")
    ends = [
        checks.interval(f"bounds of {x}", pair, open_ended=True)
        for x, pair in zip(variables, pairs, strict=True)
    ]
    lower, upper = np.array(ends).T.copy()
    return checks.frozen(lower), checks.frozen(upper)


def _scalar(result: Any) -> float:
    value = checks.array("The objective's result", result, finite=False)
    if value.size != 1:
        raise InputError(f"The objective must return one number, not an array of shape {value.shape}.")
    return value.item()
