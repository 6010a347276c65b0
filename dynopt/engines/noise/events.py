"""Events inside a noisy step, as formulas, so that both engines carry them out as they step."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Noise
from dynopt.engines.noise.schemes import DT, kicks
from dynopt.engines.triggers import Trigger, Triggers
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import ONE, ZERO, Node, call, select

Place = dict[Node, Node]  # a formula for each state, and for the time


class Firing(NamedTuple):
    """Whether an event fires in the step, as 1 or 0, and if so at which place."""

    flag: Node
    place: Place


class EventStep:
    """A step from the states to `after`, with what the events do in it.

    Attributes:
        after: the states at the end, after any resets.
        firings: one for each event.
        normals, uniforms: the further draws that this takes.
    """

    def __init__(self, core: Equations, noise: Noise, after: Sequence[Node]) -> None:
        self._core, self._noise = core, noise
        self.normals: list[Node] = []
        self.uniforms: list[Node] = []
        self._end = dict(zip(core.states, after, strict=True))
        self._end[core.time] = core.time + (DT if core.continuous else ONE)
        self.firings = [self._firing(event) for event in noise.events]
        end = self._with_resets() if any(event.resets for event in noise.events) else self._end
        self.after = [end[x] for x in core.states]

    def _firing(self, event: Trigger) -> Firing:
        end = self._end
        fires = Triggers((event,), tuple(end), ()).fires
        (flag,) = graph.substitute(
            fires.outputs, dict(zip(fires.variables, (*end, *end.values()), strict=True))
        )
        place = end
        for switch in graph.dependents([event.condition], end) if self._core.continuous else ():
            if switch.op != "select":
                continue
            # A formula reads a == b as a choice on |a − b| > 0.
            level, is_equality = switch.args[0], switch.args[0].op == "abs"
            level = level.args[0] if is_equality else level
            if not derivatives.jacobian((level,), tuple(end)).entries:
                continue
            is_reached, crossing = self._crossing(level)
            above, otherwise = graph.substitute(switch.args[1:], end)
            flipped = otherwise if is_equality else select(level, otherwise, above)
            (holds,) = graph.substitute([event.condition], end | {switch: flipped})
            cause = is_reached * holds * (1 - event.condition)
            flag, place = call("max", flag, cause), _chosen(cause, crossing, place)
        return Firing(flag, place)

    def _crossing(self, level: Node) -> tuple[Node, Place]:
        """Whether the path reaches a zero of the level in this step, and where.

        Between the ends a and b, a Brownian bridge of variance s² does so with the chance exp(−2ab/s²).
        """
        states, columns = self._core.states, self._noise.columns
        slopes = derivatives.gradient(level, states)
        across = {w: graph.add(slopes[row] * b for row, b in column.items()) for w, column in columns.items()}
        variance = graph.add(amplitude**2 for amplitude in across.values())
        (last,) = graph.substitute([level], self._end)
        distance = call("abs", level) + call("abs", last)
        share = select(distance, call("abs", level) / distance, ONE)
        place = {x: x + share * (later - x) for x, later in self._end.items()}
        if variance is ZERO:
            return select(level * last, ZERO, ONE), place
        self.uniforms.append(chance := graph.symbol(f"chance {len(self.uniforms)}"))
        is_reached = select(level * last + DT / 2 * variance * call("log", chance), ZERO, ONE)
        # The likeliest excursion to the surface is along the noise's covariance times the level's slope.
        excess = select(variance, graph.substitute([level], place)[0] / variance, ZERO)
        for x, direction in zip(states, kicks(len(states), columns, across.__getitem__), strict=True):
            place[x] -= excess * direction
        return is_reached, place

    def _with_resets(self) -> Place:
        """All the resets of a step act at the moment of its first. The run then goes on from there."""
        core, events = self._core, self._noise.events
        resetting = [number for number, event in enumerate(events) if event.resets]
        place, acted = self._end, ZERO
        for number in resetting:
            flag, own = self.firings[number]
            is_first = select(own[core.time] - place[core.time], 1 - acted, ONE)
            place, acted = _chosen(flag * is_first, own, place), call("max", acted, flag)
        for number in resetting:
            place = _chosen(self.firings[number].flag, after_reset(events[number], place), place)
        if core.continuous:
            place = _chosen(acted, self._rest_of_step(place), self._end)

        for number, event in enumerate(events):
            flag, own = self.firings[number]
            (holds,) = graph.substitute([event.condition], place)
            chained = holds * (1 - event.condition) * (1 - flag)  # a reset has turned it true
            self.firings[number] = Firing(flag + chained, _chosen(chained, place, own))
            again = after_reset(event, place)
            if core.continuous:
                # The rest of the step may lead back through a reflecting wall.
                chained += flag * holds * (1 - graph.substitute([event.condition], again)[0])
            place = _chosen(chained, again, place)
        return place

    def _rest_of_step(self, place: Place) -> Place:
        """Euler and Maruyama's step to the end. One such in many steps leaves the order of the scheme."""
        core, columns = self._core, self._noise.columns
        left = call("max", self._end[core.time] - place[core.time], ZERO)
        fresh = {white: graph.symbol(f"{white.value} after a reset") for white in columns}
        self.normals += fresh.values()
        rates = graph.substitute(core.outputs, place)
        pushes = graph.substitute(kicks(len(core.states), columns, fresh.__getitem__), place)
        moves = zip(core.states, rates, pushes, strict=True)
        return self._end | {x: place[x] + left * rate + call("sqrt", left) * push for x, rate, push in moves}


def _chosen(flag: Node, first: Mapping[Node, Node], second: Mapping[Node, Node]) -> Place:
    return {x: select(flag, first[x], second[x]) for x in first}


def after_reset(event: Trigger, place: Place) -> Place:
    new = dict(event.resets)
    return place | dict(zip(new, graph.substitute(list(new.values()), place), strict=True))
