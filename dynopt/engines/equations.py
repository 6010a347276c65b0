"""The equations of a flow or map, apart from parameter values: all that is derived once and then shared."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite import switches
from dynopt.formula.rewrite.factors import gather_factors

_GAUGE_WEIGHT = 0.02  # the gauge need only notice a wall, and should not decide the accuracy


@dataclass(frozen=True, eq=False)
class Equations:
    """`outputs` are the rates of change of `states` when `continuous`, and their next values otherwise.

    Numeric code sees an autonomous system: when the outputs use `time`, it is one more state, the last.
    """

    continuous: bool
    states: tuple[Node, ...]
    params: tuple[Node, ...]
    time: Node
    outputs: tuple[Node, ...]
    walls: tuple[Node, ...] = ()  # a flow's barriers, which stay below zero

    @cached_property
    def autonomous(self) -> bool:
        return self.time not in graph.walk(self.outputs)

    @cached_property
    def function(self) -> VectorFunction:
        if self.autonomous:
            return VectorFunction(self.states, self.params, self.outputs)
        tick = graph.ONE if self.continuous else self.time + 1
        return VectorFunction((*self.states, self.time), self.params, (*self.outputs, tick))

    @cached_property
    def kinks(self) -> VectorFunction:
        """Functions away from whose zeros the equations are smooth."""
        return VectorFunction(self.function.variables, self.params, switches.kinks(self.outputs, self.states))

    @cached_property
    def slides(self) -> bool:
        """Whether this is a flow whose rates jump, so that it may slide along the jump."""
        return self.continuous and bool(switches.jumps(self.outputs, self.states))

    @property
    def stepping(self) -> VectorFunction:
        """`function` as the engines step it, with parameters of its own: see `stepping_params`.

        If it `slides`, ramps replace its jumps. If it has curved `walls`, one more state follows the
        logarithm of the distance to them. Error control on that state keeps a step from leaping over a thin
        wall that none of its stages touches.
        """
        return self._prepared[0] if self.continuous else self.function

    def stepping_params(self, params: Array, ramp: tuple[float, float]) -> Array:
        """Those of `stepping`, from `(P,)` or `(N, P)` and the absolute and relative width of a ramp."""
        if not self.continuous:
            return params
        factors = self._prepared[1](np.atleast_2d(params), np.array(ramp))
        return factors[0] if params.ndim == 1 else np.ascontiguousarray(factors)

    @cached_property
    def _prepared(self) -> tuple[VectorFunction, VectorFunction]:
        variables, outputs = self.function.variables, self.function.outputs
        widths = graph.symbols(("absolute width", "relative width"))
        if self.slides:
            blur = [widths[0] + widths[1] * graph.call("abs", state) for state in self.states]
            outputs = switches.smoothed(outputs, self.states, blur)
        slopes = derivatives.jacobian(self.walls, self.states)
        cells = list(zip(slopes.rows.tolist(), slopes.columns.tolist(), slopes.entries, strict=True))
        curved = {row for row, _, slope in cells if slope.number is None}
        if curved:
            approach = graph.add(slope * outputs[j] / self.walls[i] for i, j, slope in cells if i in curved)
            variables += (graph.symbol("wall gauge"),)
            outputs += (_GAUGE_WEIGHT * approach,)
        outputs, factors = gather_factors(outputs, variables)
        return (
            VectorFunction(variables, tuple(factors), outputs),
            VectorFunction(self.params, widths, tuple(factors.values())),
        )
