"""What flows and maps share: symbolic equations over a state that begins with the positions."""

import copy
import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from types import MappingProxyType
from typing import Any, Self, TypeAlias, TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import Parameters
from dynopt.core.types import Formula, ParameterValues
from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Noise
from dynopt.engines.settings import RunOptions
from dynopt.engines.triggers import Trigger
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays.writing import written_out, written_out_if_small
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.parse.declared_arrays import Shapes, Tables
from dynopt.formula.parse.equations import read_equations
from dynopt.formula.parse.reading import finished, read_formula
from dynopt.formula.parse.scope import Definition, Scope
from dynopt.problems import arguments
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.coefficients import Coefficients
from dynopt.problems.problem import Bounds, Definitions, Problem
from dynopt.systems.base import Linearization, System
from dynopt.systems.dynamics.linearize import linearize
from dynopt.systems.dynamics.long_run import limits_in_time
from dynopt.systems.dynamics.naming import scope_of
from dynopt.systems.dynamics.noise.reading import (
    Amplitudes,
    mean_field,
    noise_in_the_limit,
    read_laws,
    read_noise,
)
from dynopt.systems.dynamics.noise.stepper import NoisyStepper
from dynopt.systems.dynamics.recipe import Recipe
from dynopt.systems.dynamics.stepper import EquationStepper
from dynopt.systems.events import Events, read_events

EquationsOfMotion: TypeAlias = Mapping[Any, Formula] | Iterable[Formula] | Formula
Lambdified: TypeAlias = Callable[[float, ArrayLike], Any]


class Dynamics(System):
    """The base of Flow and Map.

    Attributes:
        landscape: what a method descends. None for a user's own equations.
        state_names: the positions, point by point, and then the `extras` of each point.
        extras: "velocities", "multipliers", any other "states", or None when the positions are all.
        starts: the first values of those, as formulas in the positions. Empty when all are zero.
        step_name: the parameter that is the step of a map.
        recipe: a method's equations in whole vectors, apart from the landscape.
        noise: the equations with their random terms. `core`, `rhs` and `equations` are then the mean field.
        dissipative: whether every strict minimum of the landscape is known to attract it.
        seeks_stationary_points: whether maxima and saddles attract it too, as they do Newton's method.
            A game has neither.
    """

    landscape: Landscape | None = None
    extras: str | None = None
    step_name: str | None = None
    starts: tuple[Node, ...] = ()
    recipe: Recipe | None = None
    noise: Noise | None = None
    dissipative: bool = False
    seeks_stationary_points: bool = False
    definitions: Mapping[str, Definition] = MappingProxyType({})
    core: Equations
    region: Problem  # holds the variables' names and bounds

    def __init__(
        self,
        equations: EquationsOfMotion,
        params: Mapping[Any, float | None] | None = None,
        *,
        bounds: Bounds | None = None,
        define: Definitions | None = None,
        events: Events | None = None,
        shapes: Shapes | None = None,
        data: Tables | None = None,
        noise: Amplitudes | None = None,
        random: Mapping[Any, object] | None = None,
    ) -> None:
        scope = Scope()
        scope.continuous = self.continuous
        scope.meet(params if isinstance(params, Mapping) else ())
        values = arguments.parameters(params, scope)
        scope.declared |= set(values)
        laws = read_laws(random, noise, scope)
        states, drawn, time, arrays = read_equations(equations, define, scope, shapes=shapes, data=data)
        outputs = mean_field(drawn, laws)
        if isinstance(bounds, Mapping):
            bounds = arguments.bounds_by_entry(arguments.named("bounds", bounds, scope), arrays)
        region = Problem(0, variables=states, bounds=bounds, params=dict.fromkeys(values))
        vars(region).update(sympy_symbols=scope.symbols, shapes=arrays)
        core = Equations(self.continuous, region.symbols, graph.symbols(values), graph.symbol(time), outputs)
        vars(self).update(name=type(self).__name__, problem=None, params=values, core=core, region=region)
        vars(self)["definitions"] = scope.definitions
        if events is not None:
            vars(self)["core"] = dataclasses.replace(core, events=read_events(events, self.scope))
        if laws or noise is not None:
            vars(self)["noise"] = read_noise(self.core, drawn, laws, noise, self.scope)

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
        further: Sequence[Node],
        outputs: Sequence[Node],
        events: tuple[Trigger, ...] = (),
        **attributes: Any,
    ) -> Self:
        """A method on a landscape. `outputs` cover its positions, and then the `further` states."""
        if landscape.sample and "noise" not in attributes:
            raise InputError(f"{name} cannot descend a sampled landscape. Give it the problem itself.")
        time, params, problem = coefficients.clock, coefficients.params, landscape.problem
        walls = tuple(barrier.formula for barrier in landscape.barriers if cls.continuous)
        states = (*landscape.symbols, *further)
        core = Equations(cls.continuous, states, graph.symbols(params), time, tuple(outputs), walls, events)
        attributes |= {"landscape": landscape, "problem": problem, "region": problem}
        return cls.assemble(name, params, core, definitions=problem.definitions, **attributes)

    @classmethod
    def following(
        cls, name: str, recipe: Recipe, landscape: Landscape, coefficients: Coefficients, **attributes: Any
    ) -> Self:
        """A method from its recipe, which is in the parameters and the clock of `coefficients`."""
        further = [
            graph.symbol(coefficients.new_variable(f"{state}_{variable}"))
            for state in recipe.names[1:]
            for variable in landscape.variables
        ]
        outputs = recipe.written_out(recipe.outputs, landscape, further)
        if further:
            attributes["extras"] = "velocities" if recipe.has_velocity else "states"
        if any(start is not graph.ZERO for start in recipe.starts):
            attributes["starts"] = recipe.written_out(recipe.starts, landscape, further)
        attributes["recipe"] = recipe
        attributes["seeks_stationary_points"] = recipe.inverts_hessian and not landscape.maximized
        events = recipe.events_on(landscape, further)
        if sample := landscape.sample:
            drawn = recipe.written_out(recipe.outputs, sample, further)
            attributes["noise"] = Noise(drawn, sample.draws, recipe.events_on(sample, further))
        return cls.descending(name, landscape, coefficients, further, outputs, events, **attributes)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("A system cannot change. Make another, for example by with_params.")

    def __repr__(self) -> str:
        noise = ", with noise" if self.noise else ""
        return f"{self.name}(states=({listing(self.state_names, 8)}), params={self.params}{noise})"

    def _repr_latex_(self) -> str | None:
        from dynopt.formula.symbolic.printing import latex

        if self.size > 40 or self.noise or graph.holds_arrays(self.core.outputs):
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
    def symbols(self) -> tuple[Any, ...]:
        """The states as the SymPy symbols that `rhs` uses. Those that the user gave are the same objects."""
        from dynopt.formula.symbolic.to_sympy import to_sympy

        return tuple(to_sympy(self.core.states, self.sympy_symbols))

    @property
    def rhs(self) -> Any:
        """The right-hand sides as a SymPy column, in `symbols`."""
        from dynopt.formula.symbolic.to_sympy import to_matrix

        return to_matrix([[output] for output in self.core.outputs], self.sympy_symbols)

    @property
    def jacobian(self) -> Any:
        """The Jacobian of `rhs`, as a SymPy matrix."""
        from dynopt.formula.symbolic.to_sympy import to_matrix

        outputs = written_out(self.core.outputs, limits.SYMBOLIC_TERMS)
        return to_matrix(derivatives.jacobian(outputs, self.core.states).dense(), self.sympy_symbols)

    @property
    def equations(self) -> list[Any]:
        """A SymPy equation for each state, with the states as functions of time."""
        from dynopt.systems.dynamics.with_sympy import equations_in_time

        return equations_in_time(self.core, self.sympy_symbols)

    def lambdify(self, modules: str | Sequence[object] = "numpy") -> tuple[Lambdified, Lambdified]:
        """The equations and their Jacobian as functions from `sympy.lambdify`, at the present parameters.

        They are the bare equations: events, barriers and sliding along a jump are the work of `simulate`.

        Args:
            modules: what `sympy.lambdify` takes its functions from, such as "numpy", "math" or "mpmath".

        Returns:
            `fun(t, y)` and `jac(t, y)`, as `solve_ivp` takes them. For a map, `fun` gives the next state.

        >>> import dynopt as dy
        >>> fun, jac = dy.Flow({"x''": "-k*x"}, params={"k": 4}).lambdify()
        >>> fun(0, [1, 0]).tolist(), jac(0, [1, 0]).tolist()
        ([0.0, -4.0], [[0.0, 1.0], [-4.0, 0.0]])
        """
        from dynopt.systems.dynamics.with_sympy import lambdified

        return lambdified(self.core, self.params.vector, modules)

    def with_params(self, params: ParameterValues | None = None, /, **changes: float) -> Self:
        values = self.params.updated(params, **changes)
        other = copy.copy(self)
        vars(other)["params"] = values
        if self.landscape:
            landscape = self.landscape.taking(values)
            vars(other).update(landscape=landscape, problem=landscape.problem, region=landscape.problem)
        return other

    def positions(self, value: Any, argument: str = "start") -> Array:
        return super().positions(self.region.by_entry(value, argument), argument)

    def linearize(self, at: Any) -> Linearization:
        return linearize(self, at)

    def stepper(self, options: RunOptions) -> EquationStepper:
        if self.noise and self.is_noisy:
            return NoisyStepper(self, self.noise, options)
        return EquationStepper(self, options)

    def is_noisy_over(self, varied: Iterable[str]) -> bool:
        return self.noise is not None and not self.noise.is_silent(
            {name: self.params[name] for name in self.params.keys() - set(varied)}
        )

    @property
    def mean_field(self) -> Self:
        """Without the noise: a flow's drift, a map's expectation, or a method on the true slope."""
        return self.replaced(noise=None) if self.noise else self

    # The rest serves the other parts of dynopt.

    def replaced(self, **attributes: Any) -> Self:
        """A copy with other attributes."""
        other = copy.copy(self)
        for derived in ("scope", "defined"):
            vars(other).pop(derived, None)
        vars(other).update(attributes)
        return other

    @property
    def sympy_symbols(self) -> dict[str, Any]:
        """The user's own SymPy objects, as a Scope holds them."""
        return {**self.region.sympy_symbols, **self.params.symbols}

    @cached_property
    def scope(self) -> Scope:
        """What a further formula, such as an event's, may use: states, parameters, time and definitions."""
        return scope_of(self)

    @cached_property
    def defined(self) -> dict[str, Node]:
        """The named expressions, in the states, the parameters and the time."""
        items = self.scope.definitions.items()
        numbers = {name: item.formula for name, item in items if not (item.arguments or item.formula.shape)}
        return {name: written_out_if_small([finished(formula)])[0] for name, formula in numbers.items()}

    def read(self, source: Formula, subject: str) -> Node:
        """A further formula in this system's names. `subject`, such as "The event", begins any error."""
        formula, names = read_formula(source, self.scope)
        self.scope.refuse_unknown(names, subject)
        return written_out_if_small([formula])[0]

    @property
    def function(self) -> VectorFunction:
        """The right-hand side as numbers. Unless `core.autonomous`, time is one more state, the last."""
        return self.core.function

    def states_from(self, positions: Array, extras: Any = None, params: Array | None = None) -> Array:
        """Whole states `(N, size)` from positions `(N, points, n)`, and any velocities.

        Further states are zero unless the method has `starts`, which take `params`, `(P,)` or `(N, P)`.
        """
        count, width = len(positions), math.prod(self.shape)
        limits.enforce("Entries of the states", count * self.size, limits.ARRAY_ENTRIES)
        states = np.zeros((count, self.size))
        states[:, :width] = positions.reshape(count, width)
        if self.starts:
            function = VectorFunction(self.core.states[:width], self.core.params, self.starts)
            states[:, width:] = function(states[:, :width], self.params.vector if params is None else params)
        if extras is not None:
            if self.extras != "velocities" and not (self.recipe and self.recipe.names[1:] == ("v",)):
                raise InputError(f"{self.name} has no velocities, so it takes no velocity.")
            given = checks.array("velocity", extras)
            if given.size == count * width and count > 1 and len(given) == count:
                states[:, width:] = given.reshape(count, -1)
            else:
                states[:, width:] = self.positions(given, "velocity").ravel()
        return states

    def limit(self) -> Self | None:
        """The autonomous system that this one tends to as time grows, or None if none can be shown."""
        time, noise = self.core.time, self.noise
        if self.core.autonomous and not (noise and time in graph.walk(noise.outputs)):
            return self
        outputs = limits_in_time(self.core.outputs, time, self.params)
        if outputs is None:
            return None
        if noise and (noise := noise_in_the_limit(noise, time, self.params)) is None:
            return None
        recipe = self.recipe
        if recipe:
            final = limits_in_time(recipe.outputs, time, self.params)
            recipe = dataclasses.replace(recipe, outputs=tuple(final), defined={}) if final else None
        return self.replaced(
            core=dataclasses.replace(self.core, outputs=tuple(outputs)), recipe=recipe, noise=noise
        )

    def with_clock(self, states: Array, t: Any) -> Array:
        """States `(N, size)` as `function` takes them."""
        return states if self.core.autonomous else np.column_stack([states, np.broadcast_to(t, len(states))])

    def states_of_each_point(self) -> Any:
        """The indices of the states that belong to each point, `(points, size / points)`."""
        width = math.prod(self.shape)
        ends = [width] if self.extras == "multipliers" else range(width, self.size, width)
        blocks = np.split(np.arange(self.size), ends)
        return np.hstack([block.reshape(self.shape[0], -1) for block in blocks])


def has_equations(system: System) -> TypeGuard[Dynamics]:
    """Whether an analysis may read, differentiate and enclose the system's formulas."""
    return isinstance(system, Dynamics)


def with_equations(system: System, purpose: str) -> Dynamics:
    """The system, or an error that says that `purpose` cannot do without equations."""
    if not has_equations(system):
        raise InputError(f"{purpose} needs a flow or a map, and {system.name} has no equations.")
    return system
