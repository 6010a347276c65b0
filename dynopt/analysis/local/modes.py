"""Where coupled points coincide, their motion splits into that of their mean and of their differences."""

from typing import Any, NamedTuple

import numpy as np

from dynopt.core.errors import InputError
from dynopt.numerics.spectrum import dense_eigenvalues
from dynopt.systems.dynamics.base import Dynamics


class Modes(NamedTuple):
    """The Jacobians of the mean of the points, and of the other points' differences from the first."""

    mean: Any
    difference: Any


def labelled_eigenvalues(system: Dynamics, state: Any, matrix: Any) -> tuple[Any, tuple[str, ...]] | None:
    """The eigenvalues and the mode of each, or None unless the points coincide and move alike."""
    owned = system.states_of_each_point()
    if len(owned) == 1 or np.ptp(state[owned], axis=0).max() > 1e-7 * max(1, np.abs(state).max()):
        return None
    modes, leak = split(matrix, owned)
    if np.abs(leak).max() > 1e-9 * np.abs(matrix).max():
        return None
    mean, difference = map(dense_eigenvalues, modes)
    return np.concatenate([mean, difference]), ("mean",) * len(mean) + ("difference",) * len(difference)


def split(matrix: Any, owned: Any) -> tuple[Modes, Any]:
    """The two blocks of a numeric or symbolic Jacobian, and what leaks from the mean into the differences."""
    points, each = owned.shape
    blocks = matrix[np.ix_(owned.ravel(), owned.ravel())].reshape(points, each, points, each)
    together = blocks.sum(axis=2)
    difference = (blocks[1:, :, 1:] - blocks[:1, :, 1:]).reshape((points - 1) * each, -1)
    return Modes(together[0], difference), together[1:] - together[0]


def mode_matrices(system: Dynamics, at: Any = None) -> Modes:
    """`(mean, difference)` as SymPy matrices, with the parameters as symbols.

    `at` is a run, or positions at which the points coincide. Without it the common position stays a symbol.
    """
    import sympy

    from dynopt.analysis.local.symbolic import symbolic_jacobian, symbolic_system

    owned = symbolic_system(system).states_of_each_point()
    if len(owned) == 1:
        raise InputError(
            f"Modes need coupled points, and {system.name} moves only one. Use symmetric(problem)."
        )
    matrix = symbolic_jacobian(system, at)
    if at is None:
        names = np.array(sympy.symbols(system.state_names), dtype=object)
        common = [*sympy.symbols(system.variables), *names[owned[0, len(system.variables) :]]]
        matrix = matrix.xreplace(
            {name: x for own in names[owned] for name, x in zip(own, common, strict=True)}
        )
    modes, leak = split(np.array(matrix.tolist(), dtype=object), owned)
    if any(sympy.expand(entry) != 0 for entry in leak.ravel()):
        raise InputError(
            "The motion splits into modes only where the points coincide, and at has them apart."
        )
    return Modes(
        *(
            sympy.ImmutableMatrix(block).applyfunc(lambda entry: sympy.factor_terms(sympy.expand(entry)))
            for block in modes
        )
    )
