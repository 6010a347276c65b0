"""A flow or map in the coordinates z = (x − centre)/scale, in which no units and no origin are left."""

from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.equations import Equations
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import IntervalProgram, as_slopes
from dynopt.formula.interval.planes import PlaneProgram, Planes
from dynopt.systems.dynamics.base import Dynamics


class ScaledMotion:
    """The velocity of a flow, or the step z⁺ − z of a map. Points are `(n, N)`, and boxes `(2, n, N)`.

    The change of coordinates is part of the formulas, so every enclosure allows for its rounding.
    """

    def __init__(self, system: Dynamics, centre: Array, scale: Array) -> None:
        self.system, self.centre, self.scale = system, centre, scale
        self.continuous, self.size = system.continuous, system.size
        core = system.core
        new = dict(zip(core.params, map(graph.const, system.params.vector), strict=True))
        new |= {z: z * float(s) + float(c) for z, s, c in zip(core.states, scale, centre, strict=True)}
        moves = core.outputs
        if not self.continuous:
            moves = tuple(after - state for after, state in zip(moves, core.states, strict=True))
        moves = graph.substitute(moves, new, keep_domain=True)
        outputs = tuple(move / float(s) for move, s in zip(moves, scale, strict=True))
        self._function = VectorFunction(core.states, (), outputs)
        self._values = PlaneProgram(core.states, outputs)

    def scaled(self, states: Array) -> Array:
        """Points from states `(N, n)`, to within rounding."""
        return np.ascontiguousarray(((states - self.centre) / self.scale).T)

    def __call__(self, points: Array) -> Array:
        return self._function(points.T, np.empty(0)).T

    @cached_property
    def jacobian(self) -> Array:
        """At the centre."""
        return np.array(self._function.jacobian(np.zeros((1, self.size)), np.empty(0), limits=True)[0])

    @cached_property
    def equations(self) -> Equations:
        """The system in these coordinates, for the engines."""
        states, outputs = self._function.variables, self._function.outputs
        if not self.continuous:
            outputs = tuple(state + step for state, step in zip(states, outputs, strict=True))
        return Equations(self.continuous, states, (), self.system.core.time, outputs)

    def values(self, boxes: Array) -> Array:
        """Intervals, which are NaN unless the motion is defined and continuous on the whole box."""
        values, irregular = self._values(boxes)
        return ia.emptied(values, np.asarray(irregular.any(axis=0)))

    def planes(self, boxes: Array, centres: Array, radii: Array) -> Planes:
        """Planes, whose error is NaN where `values` are."""
        planes = self._values.planes(boxes, centres, radii)
        planes.error[np.isnan(self.values(boxes)[0])] = np.nan
        return planes

    def slopes(self, box: Array) -> Array:
        """The Jacobian on one box `(2, n)`, as intervals `(2, n, n)`. A kink gives both of its slopes."""
        pattern = self._function.pattern
        slopes = np.zeros((2, self.size, self.size))
        slopes[:, pattern.rows, pattern.columns] = self._slopes(box[:, :, None])[0][:, :, 0]
        return ia.emptied(slopes, np.asarray(np.isnan(self.values(box[:, :, None])).any()))

    @cached_property
    def _slopes(self) -> IntervalProgram:
        return IntervalProgram(self._function.variables, as_slopes(self._function.pattern.entries))
