"""The equations of a flow or map, apart from parameter values: all that is derived once and then shared."""

from dataclasses import dataclass
from functools import cached_property

from dynopt.formula import derivatives, graph, switches
from dynopt.formula.function import VectorFunction
from dynopt.formula.graph import Node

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

    @cached_property
    def stepping(self) -> VectorFunction:
        """`function` as the engines step it.

        If it `slides`, ramps replace its jumps, and two more parameters give their absolute and relative
        width. If it has curved `walls`, one more state follows the logarithm of the distance to them. Error
        control on that state keeps a step from leaping over a thin wall that none of its stages touches.
        """
        variables, params, outputs = self.function.variables, self.params, self.function.outputs
        if self.slides:
            widths = graph.symbols(("absolute width", "relative width"))
            blur = [widths[0] + widths[1] * graph.call("abs", state) for state in self.states]
            params, outputs = (*params, *widths), switches.smoothed(outputs, self.states, blur)
        slopes = derivatives.jacobian(self.walls, self.states)
        cells = list(zip(slopes.rows.tolist(), slopes.columns.tolist(), slopes.entries, strict=True))
        curved = {row for row, _, slope in cells if slope.number is None}
        if curved:
            approach = graph.add(slope * outputs[j] / self.walls[i] for i, j, slope in cells if i in curved)
            variables, outputs = (
                (*variables, graph.symbol("wall gauge")),
                (*outputs, _GAUGE_WEIGHT * approach),
            )
        return VectorFunction(variables, params, outputs)
