"""Events as the engines see them: a condition and a reset, as formulas in the states and the time."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from dynopt.core.records import stored
from dynopt.engines.crossings import Surfaces
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node


@stored("trigger")
@dataclass(frozen=True)
class Trigger:
    """An Event that has been read for one system.

    Attributes:
        when: the condition as the user wrote it, for messages.
        condition: 1 where the condition holds, and 0 elsewhere.
        resets: pairs of a state and its new value.
        stop: whether the run ends there.
        goal: whether this is a run's `until`, which a start may already have reached.
    """

    when: str
    condition: Node
    resets: tuple[tuple[Node, Node], ...] = ()
    stop: bool = False
    goal: bool = False

    @property
    def acts(self) -> bool:
        """Whether it changes the run, and is not only recorded."""
        return self.stop or bool(self.resets)

    @property
    def has_equality(self) -> bool:
        return any(map(_is_equality, graph.walk([self.condition])))

    def substituted(self, replacements: Mapping[Node, Node]) -> "Trigger":
        """The same event with other formulas for some symbols, such as the time."""
        condition, *values = graph.substitute([self.condition, *dict(self.resets).values()], replacements)
        return replace(self, condition=condition, resets=tuple(zip(dict(self.resets), values, strict=True)))


@dataclass(frozen=True, eq=False)
class Triggers:
    """The numeric functions of some events. Their variables are the states, and then the time."""

    events: tuple[Trigger, ...]
    variables: tuple[Node, ...]
    params: tuple[Node, ...]

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Triggers, (self.events, self.variables, self.params)

    @cached_property
    def surfaces(self) -> Surfaces:
        """Where a condition may change."""
        return Surfaces.of([event.condition for event in self.events], self.variables, self.params)

    @cached_property
    def acting_surfaces(self) -> Surfaces:
        conditions = [event.condition for event in self.events if event.acts]
        return Surfaces.of(conditions, self.variables, self.params)

    @cached_property
    def holds(self) -> VectorFunction:
        """1 for each condition that holds."""
        return VectorFunction(self.variables, self.params, tuple(event.condition for event in self.events))

    @cached_property
    def fires(self) -> VectorFunction:
        """1 for each condition that turns true between two points. It takes the earlier, then the later."""
        earlier = graph.symbols(f"earlier {variable.value}" for variable in self.variables)
        back = dict(zip(self.variables, earlier, strict=True))
        outputs = [
            (1 - graph.substitute([event.condition], back)[0]) * _on_arrival(event.condition, back)
            for event in self.events
        ]
        return VectorFunction((*earlier, *self.variables), self.params, tuple(outputs))

    @cached_property
    def resets(self) -> tuple[VectorFunction, ...]:
        """For each event, all the variables after it."""
        changes = (dict(event.resets) for event in self.events)
        outputs = (tuple(new.get(variable, variable) for variable in self.variables) for new in changes)
        return tuple(VectorFunction(self.variables, self.params, new) for new in outputs)


def _is_equality(node: Node) -> bool:
    """A formula reads a == b as a choice on |a − b| > 0."""
    return node.op == "select" and node.args[0].op == "abs"


def _on_arrival(condition: Node, back: Mapping[Node, Node]) -> Node:
    """The condition at the later of two points, where an equality also holds if it did between them."""

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        if not _is_equality(node):
            return graph.rebuild(node, args)
        return graph.select(_same_side(node.args[0].args[0], back), *args[1:])

    return graph.rewrite([condition], rule)[0]


def _same_side(gap: Node, back: Mapping[Node, Node]) -> Node:
    """Positive unless the gap reached zero between the earlier point and the later.

    mod(t, 24) is never negative, but does pass zero if its whole part is held at its later value. So the
    whole parts are held, once at their later values and once at their earlier ones.
    """
    floors = [node for node in graph.walk([gap]) if node.op == "floor"]
    products = []
    for held in (floors, graph.substitute(floors, back)):
        wholes = dict(zip(floors, held, strict=True))
        first, last = (graph.substitute([gap], {**point, **wholes})[0] for point in (back, {}))
        products.append(graph.call("sign", first) * graph.call("sign", last))
    return graph.call("min", *products)
