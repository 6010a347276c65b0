"""The arrays in a system's states, by name."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics


def history(system: Dynamics, name: str, t: Array, states: Array) -> Array | None:
    """The values `(T, *shape)` of the array with this name, or None if there is none.

    An array of variables that several points have gives `(T, points, *shape)`.
    """
    problem, core = system.region, system.core
    if name in problem.shapes and system.shape[0] > 1:
        return problem.unpack(states[:, : np.prod(system.shape)].reshape(-1, *system.shape))[name]
    definition = system.scope.definitions.get(name)
    if definition is None or definition.arguments or not definition.formula.shape:
        return None
    function = VectorFunction((*core.states, core.time), core.params, (definition.formula,))
    return function(np.column_stack([states, t]), system.params.vector).reshape(-1, *definition.formula.shape)
