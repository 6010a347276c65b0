"""Stability with the parameters as symbols: the characteristic polynomial, its roots, and its conditions."""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import sympy

from dynopt.analysis.local.modes import split
from dynopt.analysis.local.polynomials import (
    characteristic,
    factors,
    hurwitz_quantities,
    roots,
    unit_disc_to_half_plane,
)
from dynopt.core import limits
from dynopt.core.errors import InputError
from dynopt.core.parameters import fresh_name
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import read_formula
from dynopt.formula.symbolic.to_sympy import to_matrix
from dynopt.systems.base import as_system
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.linearize import given_state
from dynopt.systems.results import Trajectory


class ClosedForm(NamedTuple):
    """The eigenvalues that square roots can express, and the factor whose roots are the rest, or None."""

    eigenvalues: list[Any]
    unsolved: Any


def characteristic_polynomial(system: Dynamics, at: Any = None) -> Any:
    """det(λI − J) as a SymPy `Poly` in λ, with the parameters left as symbols.

    `at` is a run, or positions as numbers or formulas. Without it the state stays symbolic too. A numeric
    position stays put when a parameter changes, although the equilibrium may move.
    """
    return math.prod(_block_polynomials(system, at))


def closed_form_eigenvalues(system: Dynamics, at: Any = None) -> ClosedForm:
    """The eigenvalues as formulas, as far as square roots reach: cubic and quartic formulas help nobody."""
    found, unsolved = [], []
    for factor in _factors(system, at):
        solved = roots(factor)
        found += solved
        unsolved += [] if solved else [factor]
    return ClosedForm(found, math.prod(unsolved) if unsolved else None)


def stability_conditions(system: Dynamics, at: Any = None) -> Any:
    """The inequalities in the parameters that hold exactly when every mode decays, as one SymPy `And`.

    They are those of Routh and Hurwitz for a flow, and the equivalent of Jury's for a map.
    """
    conditions = []
    for factor in dict.fromkeys(_factors(system, at)):
        polynomial = factor if system.continuous else unit_disc_to_half_plane(factor)
        conditions += [quantity > 0 for quantity in hurwitz_quantities(polynomial, factor.degree())]
    return sympy.And(*conditions)


def symbolic_system(system: Any) -> Dynamics:
    if not isinstance(as_system(system), Dynamics):
        raise InputError(
            f"{system.name} is a search, and has no symbolic Jacobian. Use stability(system, run)."
        )
    limits.enforce("States for a symbolic analysis", system.size, limits.SYMBOLIC_STATES)
    return system


def symbolic_jacobian(system: Dynamics, at: Any) -> Any:
    """The Jacobian at `at`, with short decimals as fractions so that SymPy can factor it."""
    core = symbolic_system(system).core
    state = {} if at is None else dict(zip(core.states, _state(system, at), strict=False))

    def exact(node: Node, args: tuple[Node, ...]) -> Node:
        return state.get(node) or (
            _fraction(node.value, 0) if node.op == "const" else graph.rebuild(node, args)
        )

    rows = derivatives.jacobian(core.outputs, core.states).dense()
    matrix = to_matrix([graph.rewrite(row, exact) for row in rows])
    if matrix.has(sympy.nan, sympy.zoo, sympy.oo, sympy.I):
        raise InputError(f"The Jacobian of {system.name} has no finite value at this point.")
    return matrix


def _state(system: Dynamics, at: Any) -> list[Node]:
    """The leading states as formulas. A multiplier beside symbolic positions stays a symbol."""
    if isinstance(at, Trajectory) or hasattr(at, "points"):
        return [_fraction(value, 1e-11) for value in system.linearize(at).state]  # type: ignore[union-attr]
    cells = np.array(at.tolist() if hasattr(at, "tolist") else at, dtype=object)
    if not any(isinstance(cell, str | sympy.Basic) for cell in cells.flat):
        return [_fraction(value, 1e-15) for value in given_state(system, at)[0]]
    system.positions(np.zeros(cells.shape), "at")
    positions = [read_formula(cell, system.params)[0] for cell in cells.flat]
    return positions + [graph.ZERO] * len(positions) * (system.extras == "velocities")


def _fraction(value: float, tolerance: float) -> Node:
    """A simple fraction when one lies this near, and otherwise the number."""
    if not abs(value) < 1e9:
        return graph.NAN if math.isnan(value) else graph.const(value)
    near = Fraction(value).limit_denominator(1000 if tolerance > 1e-14 else 10**6)
    if abs(float(near) - value) > tolerance * max(1, abs(value)):
        return graph.const(value)
    whole = graph.const(near.numerator)
    return whole if near.denominator == 1 else graph.make("div", (whole, graph.const(near.denominator)))


def _block_polynomials(system: Dynamics, at: Any) -> list[Any]:
    """The polynomial of each mode where the points coincide, and otherwise of the whole Jacobian."""
    matrix = symbolic_jacobian(system, at)
    taken = {*system.params, *system.state_names, *map(str, matrix.free_symbols)}
    variable, owned = sympy.Symbol(fresh_name("lambda", taken)), system.states_of_each_point()
    blocks = [matrix]
    if len(owned) > 1:
        modes, leak = split(np.array(matrix.tolist(), dtype=object), owned)
        if all(sympy.expand(entry) == 0 for entry in leak.ravel()):
            blocks = [sympy.Matrix(block) for block in modes]
    return [characteristic(block, variable) for block in blocks]


def _factors(system: Dynamics, at: Any) -> list[Any]:
    return [factor for polynomial in _block_polynomials(system, at) for factor in factors(polynomial)]
