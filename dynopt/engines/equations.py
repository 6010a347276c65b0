"""The equations of a flow or map, apart from parameter values: all that is derived once and then shared."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.engines import in_time
from dynopt.engines.crossings import Surfaces
from dynopt.engines.signs import KeptSigns, kept_signs
from dynopt.engines.steppers.segment import Flags
from dynopt.engines.triggers import Trigger, Triggers
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays import nodes
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite import switches
from dynopt.formula.rewrite.factors import gather_factors

_WALL_WEIGHT = 0.02  # the distance to a wall need only be noticed, and should not decide the accuracy
_RAMP_WEIGHT = 0.01  # likewise for the moment at which a run leaves a ramp
_NEGLIGIBLE_NUMBER = 1e-30  # beside 1, for a term such as a Gaussian's tail
_NEGLIGIBLE_QUANTITY = 1e-250  # for a term with units, which only underflow makes negligible


class Pulses(NamedTuple):
    """The terms that can pulse in time, and then their rates of change, from the states and the time."""

    function: VectorFunction
    negligible: Array  # for each term, the size below which it hides nothing
    uses_state: Flags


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
    events: tuple[Trigger, ...] = ()

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Equations, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @cached_property
    def autonomous(self) -> bool:
        return self.time not in graph.walk(self._blocks)

    @cached_property
    def _blocks(self) -> Sequence[Node]:
        """The outputs, with each array in place of its entries."""
        return nodes.packed(self.outputs) if graph.holds_arrays(self.outputs) else self.outputs

    @cached_property
    def function(self) -> VectorFunction:
        if self.autonomous:
            return VectorFunction(self.states, self.params, self.outputs)
        tick = graph.ONE if self.continuous else self.time + 1
        return VectorFunction((*self.states, self.time), self.params, (*self.outputs, tick))

    @cached_property
    def kinks(self) -> VectorFunction:
        """Functions away from whose zeros the equations are smooth."""
        return VectorFunction(self.function.variables, self.params, switches.kinks(self._blocks, self.states))

    @cached_property
    def slides(self) -> bool:
        """Whether this is a flow whose rates jump, so that it may slide along the jump."""
        return self.continuous and bool(switches.jumps(self._blocks, self.states))

    @cached_property
    def backward(self) -> "Equations":
        """The flow in reversed time, whose clock reads −t."""
        reversal = {self.time: -self.time}
        outputs = tuple(-rate for rate in graph.substitute(self.outputs, reversal))
        events = tuple(event.substituted(reversal) for event in self.events)
        return dataclasses.replace(self, outputs=outputs, events=events)

    def with_events(self, events: tuple[Trigger, ...]) -> "Equations":
        """The same equations with other events. What does not depend on events is not derived again."""
        if events == self.events:
            return self
        other = dataclasses.replace(self, events=events)
        shared = ("autonomous", "function", "slides", "signs", "_prepared")
        vars(other).update({name: getattr(self, name) for name in shared})
        return other

    @cached_property
    def triggers(self) -> Triggers:
        return Triggers(self.events, (*self.states, self.time), self.params)

    @cached_property
    def signs(self) -> KeptSigns:
        """The states of a flow that cannot cross zero."""
        return kept_signs(
            self.function, len(self.states) if self.continuous and not self.function.holds_arrays else 0
        )

    @cached_property
    def moves(self) -> Flags:
        """Which states of a flow have a rate. The others are parameters in all but name."""
        return np.array([output is not graph.ZERO for output in self.outputs])

    @cached_property
    def time_switches(self) -> Surfaces:
        """The times at which a flow's rates jump or kink, whatever the state."""
        levels = switches.levels(self.outputs, [self.time]) if self.continuous else {}
        of_states = set(graph.dependents(levels, self.states))
        timed = {level: whole for level, whole in levels.items() if level not in of_states}
        return Surfaces.at(timed, (self.time,), self.params)

    @cached_property
    def frequencies(self) -> VectorFunction | None:
        """How fast time turns the phase of each sine and cosine, from the states and the time."""
        waves = [node for node in graph.dependents(self.outputs, [self.time]) if node.op in ("sin", "cos")]
        phases = tuple(entry for wave in waves for entry in nodes.entries(wave.args[0]))
        rates = tuple(row[0] for row in derivatives.jacobian(phases, (self.time,)).dense())
        return VectorFunction((*self.states, self.time), self.params, rates) if rates else None

    @cached_property
    def pulses(self) -> Pulses | None:
        terms = in_time.pulsing_terms(self.outputs, self.time, self.states) if self.continuous else {}
        if not terms:
            return None
        terms = {entry: is_number for term, is_number in terms.items() for entry in nodes.entries(term)}
        rates = [row[0] for row in derivatives.jacobian(tuple(terms), (self.time,)).dense()]
        used = set(graph.walk(terms))
        return Pulses(
            VectorFunction((*self.states, self.time), self.params, (*terms, *rates)),
            np.where(list(terms.values()), _NEGLIGIBLE_NUMBER, _NEGLIGIBLE_QUANTITY),
            np.array([state in used for state in self.states]),
        )

    @cached_property
    def has_timetable(self) -> bool:
        """Whether its steps must heed switches or pulses in time."""
        return not self.autonomous and (len(self.time_switches) > 0 or self.pulses is not None)

    @property
    def stepping(self) -> VectorFunction:
        """`function` as the engines step it, with parameters of its own: see `stepping_params`.

        If it switches in time, its clock is held inside a window, so that a step which lands on a switch sees
        one branch only. If it `slides`, ramps replace its jumps.

        Two more states may follow the clock, so that error control sees what it would miss. The rate of the
        first changes at the edges of the ramps, where a stiff step would damp its error estimate and slide
        on. The other is the logarithm of the distance to curved `walls`: a step could leap over a thin wall
        that none of its stages touches.
        """
        return self._prepared[0]

    def stepping_params(
        self,
        params: Array,
        ramp: tuple[ArrayLike, ArrayLike],
        window: tuple[ArrayLike, ArrayLike] = (-math.inf, math.inf),
        time_scale: ArrayLike = math.inf,
    ) -> Array:
        """Those of `stepping`, from `params` `(P,)` or `(N, P)`.

        `ramp` is the absolute and the relative width of a ramp, each a number or `(N, size)`. `window` is the
        first and the last time, each a number or `(N,)`, as the `time_scale` of the motion is.
        """
        if not self.continuous:
            return params
        blocks = [self.ramp_params(params, ramp)]
        if self.slides:
            blocks.append(_RAMP_WEIGHT / np.asarray(time_scale, dtype=float)[..., None])
        if not self.autonomous and len(self.time_switches):
            blocks += [np.asarray(time, dtype=float)[..., None] for time in window]
        inputs = _side_by_side(blocks) if len(blocks) > 1 else params
        factors = self._prepared[1](np.atleast_2d(inputs), np.empty(0))
        return factors[0] if inputs.ndim == 1 else np.ascontiguousarray(factors)

    def ramp_params(self, params: Array, ramp: tuple[ArrayLike, ArrayLike]) -> Array:
        """`params`, and then the widths of any ramps."""
        if not self.slides:
            return params
        return _side_by_side([params, *(np.multiply(width, np.ones(len(self.states))) for width in ramp)])

    @cached_property
    def motion(self) -> VectorFunction:
        """What is zero at rest, on the variables and parameters of `stepping`.

        For a map it is the displacement as a formula, which a small step does not round to zero.
        """
        if self.continuous:
            return self.stepping
        return VectorFunction(self.function.variables, self.params, self._motion)

    @cached_property
    def late_motion(self) -> VectorFunction:
        """`motion` from the states and 1/(t − origin). Its parameters are `ramp_params`, and that origin."""
        inverse, origin = graph.symbols(("inverse time", "origin of time"))
        shifted = graph.substitute(self._motion, {self.time: self.time + origin})
        outputs = in_time.in_inverse_time(shifted, self.time, inverse)
        return VectorFunction((*self.states, inverse), (*self.params, *self._widths, origin), outputs)

    @cached_property
    def _widths(self) -> tuple[Node, ...]:
        kinds = ("absolute", "relative") if self.slides else ()
        return graph.symbols(f"{kind} width of {state.value}" for kind in kinds for state in self.states)

    @cached_property
    def _motion(self) -> tuple[Node, ...]:
        if not self.continuous:
            ends = accumulate(map(nodes.size_of, self._blocks))
            present = (
                nodes.stack(self.states[end - nodes.size_of(b) : end], b.shape)
                for b, end in zip(self._blocks, ends, strict=True)
            )
            return tuple(map(_displacement, self._blocks, present))
        if not self.slides:
            return self.outputs
        return switches.smoothed(self.outputs, self.states, self._blur)

    @property
    def _blur(self) -> list[Node]:
        size = len(self.states)
        widths = zip(self.states, self._widths[:size], self._widths[size:], strict=True)
        return [absolute + relative * graph.call("abs", state) for state, absolute, relative in widths]

    @cached_property
    def _prepared(self) -> tuple[VectorFunction, VectorFunction]:
        """`stepping`, and the function that gives its parameters."""
        if not self.continuous:
            return self.function, VectorFunction(self.params, (), self.params)
        variables, inputs = self.function.variables, (*self.params, *self._widths)
        outputs = (*self._motion, *self.function.outputs[len(self.states) :])
        if self.slides:
            pace = graph.symbol("pace")
            variables += (graph.symbol("ramp sides"),)
            outputs += (pace * switches.ramp_sides(self.outputs, self.states, self._blur),)
            inputs += (pace,)
        if not self.autonomous and len(self.time_switches):
            first, last = graph.symbols(("first time", "last time"))
            held = graph.select(first - self.time, first, graph.select(self.time - last, last, self.time))
            outputs = graph.substitute(outputs, {self.time: held})
            inputs += (first, last)
        slopes = derivatives.jacobian(self.walls, self.states)
        cells = list(zip(slopes.rows.tolist(), slopes.columns.tolist(), slopes.entries, strict=True))
        curved = {row for row, _, slope in cells if slope.number is None}
        if curved:
            approach = graph.add(slope * outputs[j] / self.walls[i] for i, j, slope in cells if i in curved)
            variables += (graph.symbol("wall distance"),)
            outputs += (_WALL_WEIGHT * approach,)
        if self.function.holds_arrays:  # beside their products, a few factors cost nothing
            return VectorFunction(variables, inputs, outputs), VectorFunction(inputs, (), inputs)
        outputs, factors = gather_factors(outputs, variables)
        return (
            VectorFunction(variables, tuple(factors), outputs),
            VectorFunction(inputs, (), tuple(factors.values())),
        )


def _displacement(following: Node, state: Node) -> Node:
    """`following − state`, with the state cancelled where it is a term of the sum."""
    terms = [following]
    for term in terms:
        if term.op == "add":
            terms += term.args
    terms = [term for term in terms if term.op != "add"]
    if state not in terms:
        return following - state
    if state in following.args:  # the brackets stay, since their terms may cancel
        terms = list(following.args)
    terms.remove(state)
    return graph.broadcast(graph.add(terms), state.shape)


def _side_by_side(blocks: list[Array]) -> Array:
    """Blocks of columns as one. A block with one dimension is the same for all rows."""
    rows = np.broadcast_shapes(*(block.shape[:-1] for block in blocks))
    return np.concatenate([np.broadcast_to(block, (*rows, block.shape[-1])) for block in blocks], axis=-1)
