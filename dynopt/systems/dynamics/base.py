"""What flows and maps share: symbolic equations over a state that begins with the positions."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self, TypeGuard

import numpy as np

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import Parameters, fresh_name
from dynopt.engines.equations import Equations
from dynopt.engines.settings import RunOptions
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import natural_order, read_formula
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.coefficients import Coefficients
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization, System
from dynopt.systems.dynamics.linearize import linearize
from dynopt.systems.dynamics.stepper import EquationStepper


class Dynamics(System):
    """The base of Flow and Map.

    Attributes:
        landscape: what a method descends. None for a user's own equations.
        state_names: the positions, point by point, and then the `extras` of each point.
        extras: "velocities", "multipliers", or None when the positions are the whole state.
        step_name: the parameter that is the step of a discretised flow.
    """

    landscape: Landscape | None = None
    extras: str | None = None
    step_name: str | None = None
    core: Equations
    region: Problem  # holds the variables' names and bounds

    def __init__(
        self,
        equations: Mapping[Any, Any],
        params: Mapping[Any, float | None] | None = None,
        *,
        bounds: Any = None,
    ) -> None:
        if not isinstance(equations, Mapping) or not equations:
            raise InputError('equations must map the name of each state to a formula, as in {"x": "-x"}.')
        if not isinstance(params, Mapping | None):
            raise InputError(f"params must be a dictionary from names to values, not {params!r:.60}.")
        given = {str(name): value for name, value in (params or {}).items()}
        known = {name: value for name, value in given.items() if value is not None}
        region = Problem(0, variables=list(equations), bounds=bounds, params=dict.fromkeys(given, 0) | known)
        values = Parameters({name: region.params[name] if name in known else math.nan for name in given})
        declared = {*region.variables, *values}
        outputs = []
        for state, source in equations.items():
            formula, names = read_formula(source, declared)
            if unknown := natural_order(names - declared - {"t"}):
                raise InputError(
                    f"The equation of {state} uses {listing(unknown)}, which is neither a state nor in "
                    f"params.{suggestion(unknown[0], declared)}"
                )
            outputs.append(formula)
        time = graph.symbol(fresh_name("t", declared))
        core = Equations(self.continuous, region.symbols, graph.symbols(values), time, tuple(outputs))
        vars(self).update(name=type(self).__name__, problem=None, params=values, core=core, region=region)

    @classmethod
    def assemble(cls, name: str, params: Parameters, core: Equations, **attributes: Any) -> Self:
        system = object.__new__(cls)
        vars(system).update(attributes, name=name, params=params, core=core)
        return system

    @classmethod
    def descending(
        cls,
        name: str,
        landscape: Landscape,
        coefficients: Coefficients,
        outputs: Sequence[Node],
        *,
        time: Node | None = None,
        step: Node | None = None,
        **extras: Sequence[Node],
    ) -> Self:
        """A method on a landscape. `outputs` cover its positions, then any `velocities` or `multipliers`."""
        params = coefficients.params
        kind, more = next(iter(extras.items()), (None, ()))
        time = time or graph.symbol(coefficients.new_variable("t"))
        walls = tuple(barrier.formula for barrier in landscape.barriers if cls.continuous)
        states = (*landscape.symbols, *more)
        core = Equations(cls.continuous, states, graph.symbols(params), time, tuple(outputs), walls)
        return cls.assemble(
            name,
            params,
            core,
            landscape=landscape,
            problem=landscape.problem,
            region=landscape.problem,
            extras=kind if more else None,
            step_name=step and step.value,
        )

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A system cannot change. Make another, for example by with_params.")

    def __repr__(self) -> str:
        return f"{self.name}(states=({listing(self.state_names, 8)}), params={self.params})"

    def _repr_latex_(self) -> str | None:
        from dynopt.formula.symbolic.printing import latex

        if self.size > 40:
            return None
        rows = r" \\ ".join(f"{latex(equation.lhs)} &= {latex(equation.rhs)}" for equation in self.equations)
        return rf"$$\begin{{aligned}} {rows} \end{{aligned}}$$"

    @property
    def variables(self) -> tuple[str, ...]:
        return self.region.variables

    @property
    def shape(self) -> tuple[int, int]:
        return self.landscape.shape if self.landscape else (1, self.size)

    @property
    def size(self) -> int:
        """The number of states."""
        return len(self.core.states)

    @property
    def state_names(self) -> tuple[str, ...]:
        return tuple(state.value for state in self.core.states)

    @property
    def rhs(self) -> Any:
        """The right-hand sides as a SymPy column, in plain symbols named as in `state_names`."""
        from dynopt.formula.symbolic.to_sympy import to_matrix

        return to_matrix([[output] for output in self.core.outputs])

    @property
    def jacobian(self) -> Any:
        """The Jacobian of `rhs`, as a SymPy matrix."""
        from dynopt.formula.symbolic.to_sympy import to_matrix

        return to_matrix(derivatives.jacobian(self.core.outputs, self.core.states).dense())

    @property
    def equations(self) -> list[Any]:
        """A SymPy equation for each state, with the states as functions of time."""
        import sympy

        t = sympy.Symbol(self.core.time.value)
        now = {sympy.Symbol(name): sympy.Function(name)(t) for name in self.state_names}
        lefts = (sympy.Derivative(x, t) if self.continuous else x.func(t + 1) for x in now.values())
        return [sympy.Eq(*sides, evaluate=False) for sides in zip(lefts, self.rhs.xreplace(now), strict=True)]

    def with_params(self, params: Mapping[Any, float] | None = None, /, **changes: float) -> Self:
        values = self.params.updated({} if params is None else params).updated(changes)
        other = copy.copy(self)
        vars(other)["params"] = values
        if self.landscape:
            landscape = self.landscape.taking(values)
            vars(other).update(landscape=landscape, problem=landscape.problem, region=landscape.problem)
        return other

    def linearize(self, at: Any) -> Linearization:
        return linearize(self, at)

    def stepper(self, options: RunOptions) -> EquationStepper:
        return EquationStepper(self, options)

    # The rest serves the other parts of dynopt.

    @property
    def function(self) -> VectorFunction:
        """The right-hand side as numbers. Unless `core.autonomous`, time is one more state, the last."""
        return self.core.function

    def states_from(self, positions: Array, extras: Any = None) -> Array:
        """Whole states `(N, size)` from positions `(N, points, n)`. Extras are zero unless given."""
        count, width = len(positions), math.prod(self.shape)
        limits.enforce("Entries of the states", count * self.size, limits.ARRAY_ENTRIES)
        states = np.zeros((count, self.size))
        states[:, :width] = positions.reshape(count, width)
        if extras is not None:
            if self.extras != "velocities":
                raise InputError(f"{self.name} has no velocities, so it takes no velocity.")
            given = checks.array("velocity", extras)
            each = given.size == count * width and count > 1 and len(given) == count
            states[:, width:] = (
                given.reshape(count, -1) if each else self.positions(given, "velocity").ravel()
            )
        return states

    def with_clock(self, states: Array, t: Any) -> Array:
        """States `(N, size)` as `function` takes them."""
        return states if self.core.autonomous else np.column_stack([states, np.broadcast_to(t, len(states))])

    def states_of_each_point(self) -> Any:
        """The indices of the states that belong to each point, `(points, size / points)`."""
        blocks = np.split(np.arange(self.size), [math.prod(self.shape)])
        return np.hstack([block.reshape(self.shape[0], -1) for block in blocks])


def has_equations(system: System) -> TypeGuard[Dynamics]:
    """Whether an analysis may read, differentiate and enclose the system's formulas."""
    return isinstance(system, Dynamics)


def with_equations(system: System, purpose: str) -> Dynamics:
    """The system, or an error that says that `purpose` cannot do without equations."""
    if not has_equations(system):
        raise InputError(f"{purpose} needs a flow or a map, and {system.name} has no equations.")
    return system


def velocities(landscape: Landscape, coefficients: Coefficients) -> tuple[Node, ...]:
    """A new state for the velocity of each coordinate."""
    return graph.symbols([coefficients.new_variable(f"v_{name}") for name in landscape.variables])
