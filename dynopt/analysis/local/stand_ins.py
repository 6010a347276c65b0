"""Simpler equations with the same local behaviour, for a system that cannot be linearised as it stands.

A schedule or a bias correction gives way to its limit. A square root of zero, as in Adam's m/(√v + eps), has
no slope; but where it only scales a term that vanishes at rest, the equations have one all the same, and it
is the slope that they have with 0 in the root's place.
"""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.kinks import at_kink
from dynopt.numerics.residual import Residual
from dynopt.numerics.rest import NEAR, by_digits, rest_errors
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.linearize import motion_of

_ROOT_SIZES = (1e-12, 1e-4, 1e4)  # in any units, one of these shows whether a root moves an equilibrium


class StandIn(NamedTuple):
    """`system` is `original` with 0 for each of the square `roots`."""

    system: Dynamics
    original: Dynamics
    roots: tuple[Node, ...] = ()

    def holds(self, states: Array, params: Array) -> Mask:
        """Whether the roots are zero at each equilibrium of `system`, and neither move nor kink it."""
        valid = np.asarray(np.isfinite(states).all(axis=1))
        if not self.roots or not valid.any():
            return valid
        core, states = self.original.core, states[valid]
        params = np.broadcast_to(params, (len(valid), len(core.params)))[valid]
        motion = motion_of(self.system)
        errors = rest_errors(motion, states, params)[1]
        holds = _may_vanish(self.original, self.roots, states, errors, params).all(axis=1)
        pairs = zip(motion.jacobians(states, params), errors, strict=True)
        allowed = np.abs(motion(states, params)) + errors + [abs(matrix) @ row for matrix, row in pairs]

        names = graph.symbols(f"root {index}" for index in range(len(self.roots)))
        outputs = graph.substitute(core.outputs, _in_shape(self.roots, names))
        general = dataclasses.replace(core, params=core.params + names, outputs=outputs)
        motion = Residual(general.function, core.continuous, len(outputs))
        unequal = np.tile(np.linspace(1, 2, len(names)), (len(states), 1))
        for size in _ROOT_SIZES:
            values = np.hstack([params, size * unequal])
            holds &= (np.abs(motion(states, values)) <= allowed).all(axis=1)
            holds &= ~at_kink(motion, general.kinks, states, values, errors)
        valid[valid] = holds
        return valid


def long_run(system: Dynamics, params: Array | None = None) -> Dynamics | None:
    """The autonomous limit of a system, if it has the same form for all the rows of `params`."""
    limit = system.limit()
    if limit is None or limit is system or params is None:
        return limit
    params = params[np.isfinite(params).all(axis=1)]
    for row in params[np.unique([params.argmin(axis=0), params.argmax(axis=0)])]:
        other = system.with_params(dict(zip(system.params, row, strict=True))).limit()
        if other is None or other.core.outputs != limit.core.outputs:
            return None
    return limit


def without_roots(system: Dynamics, state: Array, spans: ArrayLike = 0.0) -> StandIn:
    """An autonomous system without the square roots that may vanish near a state. Check that it `holds`."""
    core = system.core
    roots = tuple(node for node in graph.dependents(core.outputs, core.states) if node.op == "sqrt")
    if roots:
        reach = np.maximum(NEAR * np.asarray(spans), by_digits(state))
        near = _may_vanish(system, roots, state[None], reach[None], system.params.vector)[0]
        roots = tuple(root for root, is_near in zip(roots, near, strict=True) if is_near)
    if not roots:
        return StandIn(system, system)
    outputs = graph.substitute(core.outputs, _in_shape(roots, [graph.ZERO] * len(roots)))
    return StandIn(system.replaced(core=dataclasses.replace(core, outputs=outputs)), system, roots)


def _may_vanish(
    system: Dynamics, roots: tuple[Node, ...], states: Array, reach: Array, params: Array
) -> Mask:
    squares = VectorFunction(system.core.states, system.core.params, tuple(root.args[0] for root in roots))
    vanishes = enclose(squares, states - reach, states + reach, params).lower <= 0
    # The root of an array gives way only as a whole.
    firsts = np.cumsum([0, *map(nodes.size_of, roots[:-1])])
    return np.asarray(np.logical_and.reduceat(vanishes, firsts, axis=1))


def _in_shape(roots: Sequence[Node], numbers: Sequence[Node]) -> dict[Node, Node]:
    return {root: graph.broadcast(number, root.shape) for root, number in zip(roots, numbers, strict=True)}
