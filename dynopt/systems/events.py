"""Events: conditions to watch for during a run, and what happens when one turns true."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias

from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.types import Formula, Symbolic
from dynopt.engines.triggers import Trigger
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.parse.reading import blaming, finished, read_formula, reader_for
from dynopt.formula.parse.scope import Scope

Condition: TypeAlias = str | Symbolic


@dataclass(frozen=True, eq=False)
class Event:
    """Something that happens when a condition turns true. One that holds at the start must first turn false.

    Args:
        when: a condition on the states, the parameters, any defined names and `t`, as text or SymPy. It may
            use `and`, `or` and `not`. An equality such as "x == 0" fires when it is crossed either way.
        then: new values for some states, as formulas in the old values.
        stop: whether the run ends there.

    Attributes:
        when, then, stop: as given.

    When it fires:
        - Events that fire at once apply their resets in the order of the list. If a reset turns another
          condition true, that event fires at the same moment.
        - In a map, conditions are compared from one step to the next, and a reset replaces the new state.
        - In a backward run, conditions turn true in the order in which the run meets them.
        - As the `until` of a run, an inequality that holds at the start ends the run at once. An equality
          lets it go on to the next crossing.
        - To change a parameter, make it a state whose rate is 0.

    How it is found:
        Each side of a comparison is bounded by intervals on a box around each step, and the step is divided
        until it holds one crossing or none. The box comes from a cubic through the step's ends, so this is
        not a proof. A crossing is located to rounding on the computed path. A reset restarts the engine, and
        so costs far more than a step.

        A run fails with the reason "pile_up" when four resets in a row are closer than 1e-10 of its length,
        or when the motion between them is lost in rounding.

    >>> import dynopt as dy
    >>> bounce = dy.Event("x < 0", then={"v": "-v/2"})
    >>> run = dy.simulate(dy.Flow({"x": "v", "v": "-2"}), [1, 0], until=2.2, events=[bounce])
    >>> run.events[0].t.round(6).tolist()
    [1.0, 2.0]
    """

    when: Condition
    then: Mapping[Any, Formula] | None = None
    stop: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.when, bool):
            raise InputError(
                f"when must be a condition, not {self.when}. With SymPy, write Eq(a, b) for a == b."
            )
        if not is_condition(self.when):
            raise InputError(
                f'when must be a condition as text or SymPy, such as "x < 0", not {self.when!r:.60}.'
            )
        if not isinstance(self.then, Mapping | None):
            raise InputError(
                f'then must map states to new values, as in {{"v": "-v"}}, not {self.then!r:.60}.'
            )
        if self.stop not in (True, False):
            raise InputError(f"stop must be True or False, not {self.stop!r:.60}.")
        if self.then is not None:
            object.__setattr__(self, "then", MappingProxyType(dict(self.then)))

    def __reduce__(self) -> tuple[Any, ...]:
        return Event, (self.when, None if self.then is None else dict(self.then), self.stop)

    def __repr__(self) -> str:
        parts = [repr(self.when)]
        if self.then:
            parts.append(f"then={dict(self.then)}")
        if self.stop:
            parts.append("stop=True")
        return f"Event({', '.join(parts)})"


Events: TypeAlias = Iterable[Event | Condition] | Event | Condition


def is_condition(value: object) -> bool:
    """Whether this is text or a SymPy expression, and not a number."""
    return isinstance(value, str) or (
        hasattr(value, "free_symbols") and not getattr(value, "is_number", False)
    )


def read_events(events: Events | None, scope: Scope) -> tuple[Trigger, ...]:
    """The events in the terms of a system, from that system's scope."""
    if events is None:
        return ()
    if is_condition(events) or isinstance(events, Mapping) or not isinstance(events, Iterable):
        listed: list[Any] = [events]
    else:
        listed = list(events)
    for event in listed:
        if not (isinstance(event, Event | bool) or is_condition(event)):
            raise InputError(f'events must hold Events or conditions such as "x < 0", not {event!r:.60}.')
    return tuple(_read(event if isinstance(event, Event) else Event(event), scope) for event in listed)


def read_goal(until: Condition, scope: Scope) -> Trigger:
    """The event that ends a run whose `until` is a condition."""
    return _read(Event(until, stop=True), scope, goal=True)


def _read(event: Event, scope: Scope, *, goal: bool = False) -> Trigger:
    when = str(event.when).strip()
    subject = f"until={when[:60]!r}" if goal else f"The event {when[:60]!r}"
    with blaming(subject):
        reader = reader_for(event.when, scope)
        condition = finished(reader.as_condition()(graph.ONE, graph.ZERO))
        scope.refuse_unknown(reader.names, subject)
        resets: list[tuple[graph.Node, graph.Node]] = []
        for key, source in (event.then or {}).items():
            name = scope.name(key)
            array = scope.definitions[name].formula if name in scope.definitions else graph.ZERO
            if array.shape and all(entry.value in scope.states for entry in nodes.entries(array)):
                reader = reader_for(source, scope)
                values = nodes.entries(graph.broadcast(finished(reader.expression()), array.shape))
                scope.refuse_unknown(reader.names, subject)
                resets += zip(nodes.entries(array), values, strict=True)
                continue
            if name not in scope.states:
                raise InputError(
                    f"{subject} sets {name}, which is no state.{suggestion(name, scope.states)} "
                    f"The states are: {listing(sorted(scope.states))}.",
                    advice="To change a parameter, make it a state that has no motion of its own.",
                )
            value, names = read_formula(source, scope)
            scope.refuse_unknown(names, subject)
            resets.append((graph.symbol(name), value))
    return Trigger(when, condition, tuple(resets), bool(event.stop), goal)
