"""A method apart from any landscape: its equations in whole vectors."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dynopt.core.records import stored
from dynopt.engines.triggers import Trigger
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.landscapes.vectors import Vector, as_vector, function_of, on_landscape, vector_symbols


@stored("recipe")
@dataclass(frozen=True, eq=False)
class Recipe:
    """Formulas in the notation of `problems.landscapes.vectors`, where each state is one symbol.

    On a system, their other symbols are the system's parameters and its time, with schedules written out.

    Attributes:
        continuous: whether the outputs are rates, or else next values.
        names: the local names of the states. The first is the position.
        outputs: one for each state.
        starts: where each state but the first begins, from the position and the parameters.
        defined: the method's named expressions.
        events: the method's own, such as a restart. Each condition is one number.
    """

    continuous: bool
    names: tuple[str, ...]
    outputs: tuple[Node, ...]
    starts: tuple[Node, ...]
    defined: Mapping[str, Node]
    events: tuple[Trigger, ...] = ()

    @property
    def states(self) -> Vector:
        return vector_symbols(self.names)

    def substituted(self, new: Mapping[Node, Node]) -> "Recipe":
        """The recipe with some of its symbols replaced, all at once."""
        formulas = graph.substitute([*self.outputs, *self.starts, *self.defined.values()], new)
        outputs, starts = len(self.outputs), len(self.outputs) + len(self.starts)
        return dataclasses.replace(
            self,
            outputs=formulas[:outputs],
            starts=formulas[outputs:starts],
            defined=dict(zip(self.defined, formulas[starts:], strict=True)),
            events=tuple(_renamed(event.substituted(new), new) for event in self.events),
        )

    @property
    def has_velocity(self) -> bool:
        """Whether the only further state is a multiple of the position's change, and so is zero at rest."""
        if len(self.names) != 2:
            return False
        x, v = self.states
        move = self.outputs[0]
        if not self.continuous:  # the position may move by the old velocity or by the new
            (move,) = graph.substitute([move], {self.outputs[1]: v})
        if any(node.op == "unspecified" for node in graph.walk([move])):
            return False
        (factor,) = derivatives.gradient(move, (v,))
        if factor is graph.ZERO or not {x, v}.isdisjoint(graph.walk([factor])):
            return False
        return graph.substitute([move], {v: graph.ZERO})[0] is (graph.ZERO if self.continuous else x)

    @property
    def inverts_hessian(self) -> bool:
        return any(function_of(node) == "solve" for node in graph.walk(self.outputs))

    def written_out(self, formulas: Sequence[Node], landscape: Landscape, further: Sequence[Node]) -> Vector:
        """The coordinates of each formula in turn. `further` are those of the states after the position."""
        values = on_landscape(formulas, landscape, self._coordinates(landscape, further))
        return tuple(node for value in values for node in as_vector(value, len(landscape.variables)))

    def named(self, landscape: Landscape, further: Sequence[Node]) -> dict[str, Node]:
        """The named expressions written out. A vector `g` gives `g_x` for the variable x, as a state does."""
        values = on_landscape(list(self.defined.values()), landscape, self._coordinates(landscape, further))
        found = {}
        for name, value in zip(self.defined, values, strict=True):
            if isinstance(value, Node):
                found[name] = value
            else:
                found |= {f"{name}_{x}": node for x, node in zip(landscape.variables, value, strict=True)}
        return found

    def events_on(self, landscape: Landscape, further: Sequence[Node]) -> tuple[Trigger, ...]:
        """The events written out: to reset a state is to reset each of its coordinates."""
        found = []
        for event in self.events:
            condition = self.written_out([event.condition], landscape, further)[0]
            states = self.written_out([state for state, _ in event.resets], landscape, further)
            values = self.written_out([value for _, value in event.resets], landscape, further)
            resets = tuple(zip(states, values, strict=True))
            found.append(dataclasses.replace(event, condition=condition, resets=resets))
        return tuple(found)

    def _coordinates(self, landscape: Landscape, further: Sequence[Node]) -> dict[Node, Vector]:
        width, flat = len(landscape.variables), (*landscape.symbols, *further)
        return {state: flat[k * width : (k + 1) * width] for k, state in enumerate(self.states)}


def _renamed(event: Trigger, new: Mapping[Node, Node]) -> Trigger:
    return dataclasses.replace(event, resets=tuple((new.get(s, s), value) for s, value in event.resets))
