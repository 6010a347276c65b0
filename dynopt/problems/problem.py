"""A problem: an objective, its variables, and the region to search."""

import copy
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import Parameters
from dynopt.core.types import Formula, Name, ParameterValues
from dynopt.formula import graph
from dynopt.formula.evaluate.function import ScalarFunction, VectorFunction, as_batch
from dynopt.formula.graph import Node
from dynopt.formula.parse.declared_arrays import Shapes, Tables
from dynopt.formula.parse.reading import Constraint
from dynopt.formula.parse.scope import Definition
from dynopt.formula.rewrite.expectation import expectation
from dynopt.formula.shapes import Shape
from dynopt.problems import layout
from dynopt.problems.reading import read_problem

Ends: TypeAlias = Iterable[float | None] | None
Bounds: TypeAlias = Mapping[Any, Ends] | Iterable[Ends]
Definitions: TypeAlias = Mapping[Any, Formula | None]


class Problem:
    """Minimise `objective` over `variables`, within `bounds` and subject to `constraints`.

    Args:
        objective: text, a SymPy expression, or a callable `f(x)`, which is a black box.
        variables: the names, in order. By default every free name that is no parameter, and every key
            of `bounds`, in natural order.
        bounds: `{"x": (low, high)}`, or a list with a pair for each variable. None is no bound.
        constraints: text such as `"x + y == 1"` or `"0 <= x <= 1"`, or SymPy relations.
        params: name to value. Parameters stay symbols, so changing one derives and compiles nothing. None
            leaves a symbol without a value, for symbolic work.
        random: name to a frozen `scipy.stats` distribution. The objective is the expectation over them.
        noisy: the callable is `f(x, rng)`, and returns one noisy observation.
        define: named expressions and functions, in any order, as in `{"r": "hypot(x, y)", "g(u)": "u^2"}`.
            None in place of a function's formula leaves it unspecified.
        shapes: the variables that are arrays, as in `{"w": 50, "X": (4, 2)}`. Their entries are the first
            variables, in that order and row by row: w1, ..., X1_1, X1_2, ...
        data: constant arrays, dense or sparse, by name; or a data frame or CSV file, whose columns
            have theirs.

    Attributes:
        variables: the names of the variables.
        params: the value of each parameter.
        lower: the lower bound of each variable, and `upper` the upper one.
        shapes: the shape of each variable that is an array.

    >>> import dynopt as dy
    >>> problem = dy.Problem("well(x) + k*y^2", params={"k": 3}, define={"well(u)": "(u^2 - 1)^2"})
    >>> problem.variables, problem.value([0, 1])
    (('x', 'y'), 4.0)
    """

    variables: tuple[str, ...]
    constraints: tuple[Constraint, ...]
    params: Parameters
    lower: Array
    upper: Array
    noisy: bool
    definitions: Mapping[str, Definition]
    sympy_symbols: Mapping[str, Any]  # the user's own objects, as a Scope holds them
    shapes: Mapping[str, Shape]
    in_arrays: Node | None  # the objective as it was read, if it was small enough to be written out
    _source: Any
    _integrand: Node | None
    _random: dict[str, Any]

    def __init__(
        self,
        objective: Formula | Callable[..., ArrayLike],
        *,
        variables: Name | Iterable[Name] | None = None,
        bounds: Bounds | None = None,
        constraints: Formula | Iterable[Formula] | None = (),
        params: Mapping[Any, float | None] | None = None,
        random: Mapping[Any, object] | None = None,
        noisy: bool = False,
        define: Definitions | None = None,
        shapes: Shapes | None = None,
        data: Tables | None = None,
    ) -> None:
        fields = read_problem(
            objective, variables, bounds, constraints, params, random, bool(noisy), define, shapes, data
        )
        self.__dict__.update(fields)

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

        if self._integrand is None or self._integrand.holds_arrays:
            return None
        return rf"$\min\ {latex(self.expr)}$"

    def with_params(self, params: ParameterValues | None = None, /, **changes: float) -> "Problem":
        """The same problem with other parameter values."""
        return self.taking(self.params.updated(params, **changes))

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

        return to_sympy([self.integrand], self.sympy_symbols)[0]

    def value(self, x: ArrayLike, rng: np.random.Generator | None = None) -> Any:
        """The objective at a point `(n,)` or a batch `(N, n)`. A noisy black box draws from `rng`."""
        if not self.is_black_box:
            return self.function.value(x, self.params.vector)
        points, single = as_batch(x, len(self.variables))
        extra = (np.random.default_rng(rng),) if self.noisy else ()
        values = np.array([_scalar(self._source(point.copy(), *extra)) for point in points])
        return float(values[0]) if single else values

    def gradient(self, x: ArrayLike) -> Array:
        """The gradient at a point `(n,)`, or at each of a batch `(N, n)`."""
        return self.function.gradient(x, self.params.vector)

    def hessian(self, x: ArrayLike) -> Array:
        """The Hessian at a point `(n,)`, or at each of a batch `(N, n)`."""
        return self.function.hessian(x, self.params.vector)

    def violation(self, x: ArrayLike) -> Any:
        """The largest amount by which a point, or each point of a batch, breaks a bound or constraint."""
        points, single = as_batch(x, len(self.variables))
        worst = np.maximum(self.lower - points, points - self.upper).max(axis=1, initial=0)
        if self.constraints:
            values = self.constraint_function(points, self.params.vector)
            values = np.where([c.equality for c in self.constraints], np.abs(values), values)
            worst = np.maximum(worst, np.where(np.isnan(values), np.inf, values).max(axis=1))
        return float(worst[0]) if single else worst

    def unpack(self, x: ArrayLike) -> dict[str, Array]:
        """A point `(n,)`, or each of a batch `(..., n)`, by name and with each array in its own shape.

        Args:
            x: the flat values, such as a result's `x` or a run's `path`.

        Returns:
            A dictionary from each array, and each other variable, to its values.

        >>> import dynopt as dy
        >>> problem = dy.Problem("sum((X - b)^2)", shapes={"X": (2, 2)})
        >>> {name: value.tolist() for name, value in problem.unpack([1, 2, 3, 4, 5]).items()}
        {'X': [[1.0, 2.0], [3.0, 4.0]], 'b': 5.0}
        """
        return layout.unpacked(x, self.variables, self.shapes)

    # The rest serves the other parts of dynopt.

    def by_entry(self, given: Any, argument: str) -> Any:
        """Positions with any whole arrays in them taken apart, as for single variables."""
        return layout.by_entry(given, argument, self.variables, self.shapes)

    def taking(self, values: Mapping[str, float]) -> "Problem":
        """The same problem with its parameter values read from a larger set."""
        other = copy.copy(self)
        other.__dict__["params"] = self.params.taking(values)
        return other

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


def _scalar(result: Any) -> float:
    value = checks.array("The objective's result", result, finite=False)
    if value.size != 1:
        raise InputError(f"The objective must return one number, not an array of shape {value.shape}.")
    return value.item()
