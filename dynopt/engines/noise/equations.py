"""The equations of a flow or map with their noise. Those of its mean field are an Equations."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.engines.triggers import Trigger
from dynopt.formula import graph
from dynopt.formula.graph import ZERO, Node
from dynopt.problems.landscapes.sampled import Draw

Column = dict[int, Node]  # the amplitude of one white noise in each state that it enters, by place


@stored("noise")
@dataclass(frozen=True, eq=False)
class Noise:
    """The right-hand sides in terms of the draws. A flow's are linear in its white noises, in Itô's sense.

    Attributes:
        outputs: the rate, or the next value, of each state.
        draws: what is random in them.
        events: the system's own, as a run with these draws sees them.
        amplitudes: a white noise, the place of a state that it enters, and its factor there.
        thermal: whether they are a Langevin equation, whose stationary law is Gibbs's.
        damping: if that has a mass, the friction over the mass.
    """

    outputs: tuple[Node, ...]
    draws: tuple[Draw, ...]
    events: tuple[Trigger, ...] = ()
    amplitudes: tuple[tuple[Node, int, Node], ...] = ()
    thermal: bool = False
    damping: Node | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Noise, tuple(getattr(self, field.name) for field in dataclasses.fields(self))

    @property
    def symbols(self) -> tuple[Node, ...]:
        return tuple(symbol for draw in self.draws for symbol in draw.symbols)

    @cached_property
    def columns(self) -> dict[Node, Column]:
        """The amplitudes of each white noise."""
        found: dict[Node, Column] = {}
        for white, row, amplitude in self.amplitudes:
            found.setdefault(white, {})[row] = amplitude
        return found

    def held(self, step: Node, states: tuple[Node, ...], *, is_explicit: bool) -> "Noise":
        """A flow's equations with each white noise replaced by its mean over a step, a normal number."""
        from scipy.stats import norm

        amplitudes = [amplitude for _, _, amplitude in self.amplitudes]
        if not (is_explicit or set(states).isdisjoint(graph.walk(amplitudes))):
            raise InputError(
                "The noise depends on the state, so only the scheme 'euler' keeps to Itô's sense."
            )
        means = {white: white / graph.call("sqrt", step) for white in self.columns}
        draws = tuple(Draw(draw.symbols, draw.law or norm()) for draw in self.draws)
        return Noise(graph.substitute(self.outputs, means), draws, self.events)

    def is_silent(self, params: Mapping[str, float]) -> bool:
        """Whether these values of the parameters leave no draw any effect, whatever the state."""

        def rule(node: Node, args: tuple[Node, ...]) -> Node:
            if node.op == "symbol" and node.value in params and math.isfinite(params[node.value]):
                return graph.const(params[node.value])
            if node.op == "div" and args[0] is ZERO:
                return ZERO
            node = graph.rebuild(node, args)
            return ZERO if node.number == 0 else node

        formulas = list(self.outputs)
        for event in self.events:
            formulas += [event.condition, *dict(event.resets).values()]
        return set(self.symbols).isdisjoint(graph.walk(graph.rewrite(formulas, rule)))
