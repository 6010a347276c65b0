"""A landscape: the function that a method descends, over one or more copies of a problem's variables."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import Parameters
from dynopt.core.records import stored
from dynopt.core.types import Formula, ParameterValues
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays import calculus, nodes
from dynopt.formula.evaluate.function import ScalarFunction
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import Constraint
from dynopt.formula.rewrite.switches import with_domain
from dynopt.problems.landscapes.coefficients import Coefficients
from dynopt.problems.problem import Problem

if TYPE_CHECKING:
    from dynopt.problems.landscapes.sampled import Draw


@stored("landscape")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Landscape:
    """What a flow or map descends: what `symmetric`, `penalize` or `auxiliary` makes of a problem.

    Attributes:
        problem: the problem underneath.
        variables: the names of all coordinates, point by point.
        params: the problem's parameters and the landscape's own.
        barriers: the constraints, on each point, outside which the landscape has no value.
        descends_slope: in the gradient form, the landscape whose squared slope this one descends.
        maximized: in a game, the problem's variables that climb the `payoff`.
        payoff: in a game, the part of the formula over which the players are opposed. Both descend the rest.
        sample: after `sampled`, the same landscape in terms of its `draws`, which is what a map descends.
        holds_copies: whether the objective enters only by its value at each point. After `auxiliary` it may
            also enter by its slope, or at other places.

    >>> import dynopt as dy
    >>> landscape = dy.symmetric("x^2", q=2)
    >>> landscape.shape, landscape.value([1, 3])
    ((2, 1), 9.0)
    """

    name: str
    problem: Problem
    formula: Node
    variables: tuple[str, ...]
    params: Parameters
    barriers: tuple[Constraint, ...] = ()
    descends_slope: "Landscape | None" = None
    maximized: tuple[str, ...] = ()
    payoff: Node | None = None
    sample: "Landscape | None" = None
    draws: "tuple[Draw, ...]" = ()
    holds_copies: bool = True

    def __repr__(self) -> str:
        return f"Landscape({self.name}, variables=({listing(self.variables, 8)}), params={self.params})"

    def _repr_latex_(self) -> str | None:
        from dynopt.formula.symbolic.printing import latex

        return None if self.formula.holds_arrays else f"${latex(self.expr)}$"

    @property
    def shape(self) -> tuple[int, int]:
        """`(points, n)`."""
        n = len(self.problem.variables)
        return len(self.variables) // n, n

    @cached_property
    def expr(self) -> Any:
        """The landscape as a SymPy expression."""
        from dynopt.formula.symbolic.to_sympy import to_sympy

        return to_sympy([self.formula], {**self.problem.sympy_symbols, **self.params.symbols})[0]

    def with_params(self, params: ParameterValues | None = None, /, **changes: float) -> "Landscape":
        """The same landscape with other parameter values."""
        return self.taking(self.params.updated(params, **changes))

    def value(self, x: ArrayLike) -> Any:
        """The value at positions `(points, n)` or flat `(points * n,)`, or at a batch of either."""
        return self.function.value(self._flat(x), self.params.vector)

    def gradient(self, x: ArrayLike) -> Array:
        """The slope that a method descends. In a game it is reversed for the player who maximises."""
        own = self.function.gradient(self._flat(x), self.params.vector)
        return np.where(self._climbs, self._opposed.gradient(x), own) if self.maximized else own

    def hessian(self, x: ArrayLike) -> Array:
        """The derivative of `gradient`."""
        own = self.function.hessian(self._flat(x), self.params.vector)
        return np.where(np.c_[self._climbs], self._opposed.hessian(x), own) if self.maximized else own

    # The rest serves the other parts of dynopt.

    @cached_property
    def symbols(self) -> tuple[Node, ...]:
        if self.variables is self.problem.variables:
            return self.problem.symbols
        return graph.symbols(self.variables)

    @cached_property
    def function(self) -> ScalarFunction:
        return ScalarFunction(self.symbols, graph.symbols(self.params), self.formula)

    @property
    def slopes(self) -> tuple[Node, ...]:
        """`gradient` as formulas, which are undefined wherever the landscape is."""
        own = derivatives.gradient(with_domain(self.formula), self.symbols)
        if not self.maximized:
            return own
        return tuple(b if up else a for a, b, up in zip(own, self._opposed.slopes, self._climbs, strict=True))

    @cached_property
    def slope_vector(self) -> Node:
        """`slopes` as one array, for a formula that holds arrays."""
        if self.maximized:
            return nodes.stack(self.slopes)
        return calculus.gradient(with_domain(self.formula), self.symbols)

    @cached_property
    def _climbs(self) -> list[bool]:
        maximized = set(self.maximized)
        return [name in maximized for name in self.problem.variables] * self.shape[0]

    @cached_property
    def _opposed(self) -> "Landscape":
        """What the player who maximises descends: the same, with the sign of the payoff reversed."""
        payoff = self.payoff or graph.ZERO
        formula = -payoff if self.formula is payoff else self.formula - 2 * payoff
        return dataclasses.replace(self, formula=formula, maximized=(), payoff=None)

    def coefficients(self) -> Coefficients:
        return Coefficients(self.params, (*self.problem.variables, *self.variables, *self.problem.random))

    def at(self, formulas: Sequence[Node], positions: Sequence[Node]) -> tuple[Node, ...]:
        """Formulas in this landscape's coordinates, moved to other positions."""
        return graph.substitute(formulas, dict(zip(self.symbols, positions, strict=True)))

    def barriers_at(self, positions: Sequence[Node]) -> list[Constraint]:
        margins = self.at([barrier.formula for barrier in self.barriers], positions)
        return [dataclasses.replace(b, formula=g) for b, g in zip(self.barriers, margins, strict=True)]

    def constraints_on_each_point(self) -> list[Constraint]:
        """The problem's constraints and then its bounds, once for each point."""
        constraints = (*self.problem.constraints, *self.problem.bound_constraints)
        if not constraints:
            return []
        n, found = self.shape[1], []
        for first in range(0, len(self.variables), n):
            point = dict(zip(self.problem.symbols, self.symbols[first : first + n], strict=True))
            moved = graph.substitute([constraint.formula for constraint in constraints], point)
            found += [dataclasses.replace(c, formula=g) for c, g in zip(constraints, moved, strict=True)]
        return found

    def taking(self, values: Parameters) -> "Landscape":
        """The same landscape with its parameter values read from a larger set."""
        return dataclasses.replace(
            self,
            problem=self.problem.taking(values),
            params=self.params.taking(values),
            descends_slope=self.descends_slope and self.descends_slope.taking(values),
            sample=self.sample and self.sample.taking(values),
        )

    def _flat(self, x: Any) -> Array:
        given = checks.array("x", x, finite=False)
        stacked = given.shape[-2:] == self.shape and (given.ndim == 3 or self.shape[0] > 1)
        return np.reshape(given, (*given.shape[:-2], -1)) if stacked else given


LandscapeLike: TypeAlias = Landscape | Problem | Formula


def as_landscape(source: Any) -> Landscape:
    """A landscape as it is, and a Problem or a bare formula as the landscape with one point."""
    if isinstance(source, Landscape):
        return source
    if isinstance(source, str) or hasattr(source, "free_symbols"):
        source = Problem(source)
    if not isinstance(source, Problem):
        raise InputError(f"Expected a Problem or a landscape, not a {type(source).__name__}.")
    return Landscape(
        name="problem",
        problem=source,
        formula=source.formula,
        variables=source.variables,
        params=source.params,
    )
