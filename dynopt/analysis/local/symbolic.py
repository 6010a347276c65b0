"""Stability with the parameters as symbols: the characteristic polynomial, its roots, and its conditions."""

import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean

from dynopt.analysis.local.modes import Modes, split
from dynopt.analysis.local.polynomials import (
    characteristic,
    factors,
    hurwitz_quantities,
    roots,
    unit_disc_to_half_plane,
)
from dynopt.analysis.local.stand_ins import without_roots
from dynopt.core import checks, limits
from dynopt.core.errors import InputError
from dynopt.core.parameters import Parameters, fresh_name
from dynopt.core.types import Formula, Positions
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import read_formula
from dynopt.formula.parse.scope import Scope
from dynopt.formula.symbolic.to_sympy import to_matrix
from dynopt.numerics.newton import Rows
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.linearize import given_state
from dynopt.systems.results import Trajectory

Place: TypeAlias = Trajectory | Positions | Iterable[Formula] | Iterable[Iterable[Formula]]

# A number is shown as a fraction if one with so small a denominator lies within this share of it. A computed
# equilibrium is less exact than a number that was typed, so it must match a simpler fraction.
_COMPUTED = (1000, 1e-11)
_TYPED = (10**6, 1e-15)
_EXACT = (10**6, 0.0)
_LARGEST_FRACTION = 1e9  # beyond it a numerator would not be exact as a double


class ClosedForm(NamedTuple):
    """What `closed_form_eigenvalues` returns.

    Attributes:
        eigenvalues: those that square roots can express.
        unsolved: the factor whose roots are the rest, as a SymPy `Poly`, or None.

    >>> import dynopt as dy
    >>> dy.closed_form_eigenvalues(dy.gradient_flow("x^2"))
    ClosedForm(eigenvalues=[-2*gain], unsolved=None)
    """

    eigenvalues: list[Any]
    unsolved: Any


def characteristic_polynomial(system: Dynamics, at: Place | None = None) -> sympy.Poly:
    """det(λI − J), with the parameters left as symbols.

    Args:
        system: a flow or map.
        at: a run, or positions as numbers or formulas. Without it the state stays symbolic too. A numeric
            position stays put when a parameter changes, although the equilibrium may move.

    Returns:
        A SymPy `Poly` in λ.

    >>> import dynopt as dy
    >>> dy.characteristic_polynomial(dy.Flow({"x''": "-k*x"}, params={"k": None})).as_expr()
    k + lambda**2
    """
    return math.prod(_block_polynomials(system, at))


def closed_form_eigenvalues(system: Dynamics, at: Place | None = None) -> ClosedForm:
    """The eigenvalues as formulas, as far as square roots reach: cubic and quartic formulas help nobody.

    Args:
        system: a flow or map.
        at: a run, or positions as numbers or formulas. Without it the state stays symbolic too.

    Returns:
        The eigenvalues that were found, and the polynomial whose roots are the others.

    >>> import dynopt as dy
    >>> dy.closed_form_eigenvalues(dy.gradient_descent("cos(x)", 0.1), at=["pi"]).eigenvalues
    [1 - step]
    """
    found, unsolved = [], []
    for factor in _factors(system, at):
        solved = roots(factor)
        found += solved
        if not solved:
            unsolved.append(factor)
    return ClosedForm(found, math.prod(unsolved) if unsolved else None)


def stability_conditions(system: Dynamics, at: Place | None = None) -> Boolean:
    """The inequalities in the parameters that hold exactly when every mode decays.

    They are those of Routh and Hurwitz for a flow, and the equivalent of Jury's for a map. A warning says
    when they cannot decide stability: at a numeric position that is a kink or no equilibrium, and for a
    system that depends on time. If that has a limit as time grows, the conditions are the limit's.

    Args:
        system: a flow or map.
        at: a run, or positions as numbers or formulas. A symbolic position is taken to be an equilibrium.

    Returns:
        One SymPy `And`.

    >>> import dynopt as dy
    >>> dy.stability_conditions(dy.gradient_descent("x^2", step="h"), at=[0])
    (2*h > 0) & (2*(1 - h) > 0)
    """
    system = _symbolic_system(system)
    limit = system.limit()
    if limit is not system:
        warning = "time-dependent: The system depends on time, so eigenvalues at one moment decide nothing."
        warnings.warn(warning + (" These conditions are those of its limit." if limit else ""), stacklevel=2)
    if limit and (obstacle := _obstacle(limit, at)):
        warnings.warn(f"{obstacle} So these conditions do not decide stability.", stacklevel=2)
    conditions = []
    for factor in dict.fromkeys(_factors(limit or system, at)):
        polynomial = factor if system.continuous else unit_disc_to_half_plane(factor)
        conditions += [quantity > 0 for quantity in hurwitz_quantities(polynomial, factor.degree())]
    return sympy.And(*conditions)


def mode_matrices(system: Dynamics, at: Place | None = None) -> Modes:
    """The Jacobians of the mean and of the differences of coincident points, with the parameters as symbols.

    Args:
        system: a flow or map on a landscape that treats its points alike, such as `symmetric`.
        at: a run, or positions at which the points coincide. Without it the common position stays a symbol.

    Returns:
        `(mean, difference)`, as SymPy matrices.

    >>> import dynopt as dy
    >>> general = dy.Problem("f(x)", define={"f(x)": None})
    >>> dy.mode_matrices(dy.gradient_flow(dy.symmetric(general))).difference
    Matrix([[-gain*(2*q + Derivative(f(x), (x, 2))/2)]])
    """
    owned = _symbolic_system(system).states_of_each_point()
    if len(owned) == 1:
        raise InputError(
            f"Modes need coupled points, and {system.name} moves only one. Use symmetric(problem)."
        )
    if at is None:
        further = [system.state_names[place] for place in owned[0, len(system.variables) :]]
        common = np.empty(system.size, dtype=object)
        common[owned] = graph.symbols([*system.variables, *further])
        matrix = _jacobian_at(system, common.tolist(), system.sympy_symbols)
    else:
        matrix = _symbolic_jacobian(system, at)
    modes = _modes(matrix, owned)
    if modes is None:
        raise InputError(
            "The motion splits into modes only where the points coincide and the landscape treats them alike."
        )

    def tidy(entry: Any) -> Any:
        return sympy.factor_terms(sympy.expand(entry))

    return Modes(*(sympy.ImmutableMatrix(block).applyfunc(tidy) for block in modes))


def _with_examples(system: Dynamics, offset: float = math.e) -> Dynamics:
    """The system with unremarkable values for the parameters that have none."""
    values = dict(system.params)
    for place, name in enumerate(values):
        if math.isnan(values[name]):
            values[name] = 1 / math.sqrt(place + offset)
    return system.replaced(params=Parameters(values))


def _numeric_example(system: Dynamics, at: Any) -> tuple[Dynamics, Any] | None:
    """The system and the position as numeric code takes them. None if either holds a symbol."""
    if at is None or any(node.op == "unspecified" for node in graph.walk(system.core.outputs)):
        return None
    if not _is_result(at):
        numbers = [node.number for node in _state(system, at)[0]]
        if None in numbers:
            return None
        at = np.reshape(np.array(numbers), -1 if len(numbers) == system.size else system.shape)
    return _with_examples(system), at


def _without_roots(system: Dynamics, at: Any) -> Dynamics:
    """The system with 0 for each square root that only scales a term at rest, as Adam's does."""
    has_roots = any(node.op == "sqrt" for node in graph.walk(system.core.outputs))
    example = _numeric_example(system, at) if has_roots and system.core.autonomous else None
    if example is None:
        return system
    state = given_state(*example)[0]
    simpler = without_roots(example[0], state)
    if simpler.roots and simpler.holds(state[None], example[0].params.vector)[0]:
        return system.replaced(core=simpler.system.core)
    return system


def _obstacle(system: Dynamics, at: Any) -> str | None:
    """What `stability` would have against a numeric position."""
    example = _numeric_example(_without_roots(system, at), at)
    if example is None:
        return None
    numeric, place = example
    local = numeric.linearize(place)
    if local.obstacle is None:
        return None
    unset = [name for name, value in system.params.items() if math.isnan(value)]
    tried = ", ".join(f"{name} = {numeric.params[name]:.3g}" for name in unset)
    return f"{local.kind}: {local.obstacle}" + (f" That is for {tried}, as an example." if tried else "")


def _symbolic_system(system: System) -> Dynamics:
    system = as_system(system)
    if not has_equations(system):
        raise InputError(
            f"{system.name} is a search, and has no symbolic Jacobian. Use stability(system, run)."
        )
    limits.enforce("States for a symbolic analysis", system.size, limits.SYMBOLIC_STATES)
    return system


def _symbolic_jacobian(system: Dynamics, at: Any) -> Any:
    """The Jacobian at `at`, in the user's own symbols."""
    system = _without_roots(_symbolic_system(system), at)
    return _jacobian_at(system, *_state(system, at))


def _jacobian_at(system: Dynamics, leading: Sequence[Node], symbols: Mapping[str, Any]) -> Any:
    """The Jacobian where the first states are `leading`, with short decimals as fractions, which factor."""
    core = system.core
    state = dict(zip(core.states, leading, strict=False))

    def exact(node: Node, args: tuple[Node, ...]) -> Node:
        if node.op == "const":
            return _fraction(node.value, *_EXACT)
        return state.get(node) or graph.rebuild(node, args)

    rows = derivatives.jacobian(core.outputs, core.states).dense()
    matrix = to_matrix([graph.rewrite(row, exact) for row in rows], symbols)
    if matrix.has(sympy.nan, sympy.zoo, sympy.oo, sympy.I):
        advice = "" if core.autonomous else "It depends on time: try system.limit() in its place."
        raise InputError(f"The Jacobian of {system.name} has no finite value at this point.", advice=advice)
    return matrix


def _is_result(at: object) -> bool:
    return isinstance(at, Trajectory) or hasattr(at, "points")


def _state(system: Dynamics, at: Any) -> tuple[list[Node], Mapping[str, Any]]:
    """The leading states as formulas, and the user's symbols. A further state may stay a symbol."""
    symbols = system.sympy_symbols
    if at is None:
        return [], symbols
    if _is_result(at):
        rest = np.asarray(system.linearize(at).state)
        return [_fraction(value, *_COMPUTED) for value in rest], symbols
    if isinstance(at, Mapping):
        named = {system.scope.name(key): value for key, value in at.items()}
        at = checks.by_name("at", named, system.state_names[: math.prod(system.shape)])
        at = np.array(at, dtype=object).reshape(system.shape)
    cells = np.array(at.tolist() if hasattr(at, "tolist") else at, dtype=object)
    if not any(isinstance(cell, str | sympy.Basic) for cell in cells.flat):
        return _numeric_state(system, at), symbols
    if cells.shape != (system.size,):
        system.positions(np.zeros(cells.shape), "at")
    scope = Scope(system.params, system.scope.definitions, symbols)
    scope.meet(cells.flat)
    state = [read_formula(cell, scope)[0] for cell in cells.flat]
    if system.extras == "velocities":
        state += [graph.ZERO] * (system.size - len(state))
    return state, scope.symbols


def _numeric_state(system: Dynamics, at: Any) -> list[Node]:
    """A further state stays a symbol if its value at rest depends on a parameter that has none."""
    width = math.prod(system.shape)
    first, second = (given_state(_with_examples(system, offset), at)[0] for offset in (math.e, math.pi))
    state = [_fraction(value, *_TYPED) for value in first[:width]]
    for place in range(width, system.size):
        value = _fraction(first[place], *_COMPUTED)
        state.append(value if value is _fraction(second[place], *_COMPUTED) else system.core.states[place])
    return state


def _fraction(value: float, denominator: int, tolerance: float) -> Node:
    """A simple fraction when one lies this near, and otherwise the number."""
    if not abs(value) < _LARGEST_FRACTION:
        return graph.NAN if math.isnan(value) else graph.const(value)
    near = Fraction(value).limit_denominator(denominator)
    if abs(float(near) - value) > tolerance * max(1, abs(value)):
        return graph.const(value)
    whole = graph.const(near.numerator)
    return whole if near.denominator == 1 else graph.make("div", (whole, graph.const(near.denominator)))


def _modes(matrix: Any, owned: Rows) -> Modes | None:
    """None unless the mean of the points leaves their differences alone."""
    modes, leak = split(np.array(matrix.tolist(), dtype=object), owned)
    return modes if all(sympy.expand(entry) == 0 for entry in leak.ravel()) else None


def _block_polynomials(system: Dynamics, at: Any) -> list[Any]:
    """The polynomial of each mode where the points coincide, and otherwise of the whole Jacobian."""
    matrix = _symbolic_jacobian(system, at)
    taken = {*system.params, *system.state_names, *map(str, matrix.free_symbols)}
    variable, owned = sympy.Symbol(fresh_name("lambda", taken)), system.states_of_each_point()
    modes = _modes(matrix, owned) if len(owned) > 1 else None
    blocks = [matrix] if modes is None else map(sympy.Matrix, modes)
    return [characteristic(block, variable) for block in blocks]


def _factors(system: Dynamics, at: Any) -> list[Any]:
    return [factor for polynomial in _block_polynomials(system, at) for factor in factors(polynomial)]
