"""A flow as a map, by a scheme with a fixed step."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Noise
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.scope import substituted
from dynopt.problems.landscapes.coefficients import Coefficient, Coefficients
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.map import Map

_INHERITED = ("landscape", "problem", "region", "extras", "starts", "seeks_stationary_points")


class _Field(NamedTuple):
    """The rates of states, of which the first `width` are positions. A state may be a whole vector."""

    states: Sequence[Node]
    rates: Sequence[Node]
    time: Node
    width: int


@declared("flow")
def discretize(flow: Flow, scheme: str, step: Coefficient) -> Map:
    """One step of a scheme, as a map.

    Args:
        flow: any flow. Its noise is held during each step, so that Euler's scheme is Euler-Maruyama.
        scheme: "euler", "semi_implicit_euler" or "rk4". The semi-implicit scheme moves the velocities first,
            and then the positions with the new velocities. In a flow without velocities it moves the states
            one by one, from the last to the first.
        step: a number or the name of a parameter. If the flow does not depend on time, also a schedule.

    Returns:
        The map, with the same states. Its time counts steps, and an event acts at the end of a step.

    >>> import dynopt as dy
    >>> dy.discretize(dy.Flow({"x": "-x"}), "euler", step=0.1).rhs
    Matrix([[-step*x + x]])
    """
    if not isinstance(flow, Flow):
        raise InputError(f"discretize needs a flow, not {getattr(flow, 'name', type(flow).__name__)}.")
    scheme = checks.choice("scheme", scheme, _SCHEMES)
    advance, core = _SCHEMES[scheme], flow.core
    coefficients = Coefficients(flow.params, (*flow.variables, *flow.state_names, core.time.value))
    coefficients.clock = core.time
    h = coefficients.scheduled("step", step)
    elapsed = {core.time: core.time * h}
    definitions, recipe = flow.definitions, flow.recipe
    if core.time in graph.walk([h]):
        if not core.autonomous or any(event.substituted(elapsed) != event for event in core.events):
            raise InputError(f"{flow.name} depends on time, so the step of its scheme cannot be a schedule.")
        # The flow's time is now a sum of steps, for which there is no formula.
        definitions = {
            k: item for k, item in definitions.items() if core.time not in graph.walk([item.formula])
        }
        recipe = recipe and dataclasses.replace(recipe, defined={})
    if advance is _semi_implicit_euler and not flow.extras:
        recipe = None  # it moves the coordinates one by one, which whole vectors cannot express
    if recipe:
        outputs = advance(_Field(recipe.states, recipe.outputs, core.time, 1), h)
        recipe = dataclasses.replace(recipe.substituted(elapsed), continuous=False, outputs=tuple(outputs))

    params = coefficients.params
    field = _Field(core.states, core.outputs, core.time, math.prod(flow.shape))
    outputs = advance(field, h)
    noise = flow.noise and flow.noise.held(h, core.states, is_explicit=advance is _euler)
    if noise:
        drawn = tuple(advance(field._replace(rates=noise.outputs), h))
        noise = Noise(drawn, noise.draws, tuple(event.substituted(elapsed) for event in noise.events))
    events = tuple(event.substituted(elapsed) for event in core.events)
    return Map.assemble(
        f"{scheme}({flow.name})",
        params,
        Equations(False, core.states, graph.symbols(params), core.time, tuple(outputs), events=events),
        step_name=h.value if h.op == "symbol" else None,
        definitions=substituted(definitions, elapsed),
        recipe=recipe,
        noise=noise,
        **{name: getattr(flow, name) for name in _INHERITED},
    )


def _rates(field: _Field, h: Node, fraction: float, direction: Sequence[Node]) -> tuple[Node, ...]:
    """The flow's rates a fraction of a step along `direction`. The map's clock counts steps."""
    moved = {x: x + fraction * h * rate for x, rate in zip(field.states, direction, strict=True)}
    return graph.substitute(field.rates, moved | {field.time: (field.time + fraction) * h})


def _euler(field: _Field, h: Node) -> list[Node]:
    return [x + h * rate for x, rate in zip(field.states, _rates(field, h, 0, field.rates), strict=True)]


def _semi_implicit_euler(field: _Field, h: Node) -> list[Node]:
    rates = _rates(field, h, 0, field.rates)
    if len(field.states) > field.width:
        turns = [slice(field.width, None), slice(field.width)]
    else:
        turns = [slice(place, place + 1) for place in reversed(range(field.width))]
    new: dict[Node, Node] = {}
    for turn in turns:
        present = graph.substitute(rates[turn], new)
        new |= {x: x + h * rate for x, rate in zip(field.states[turn], present, strict=True)}
    return [new[x] for x in field.states]


def _rk4(field: _Field, h: Node) -> list[Node]:
    stages = [field.rates]
    for fraction in (0, 0.5, 0.5, 1):
        stages.append(_rates(field, h, fraction, stages[-1]))
    return [
        x + h / 6 * graph.add((k1, 2 * k2, 2 * k3, k4))
        for x, k1, k2, k3, k4 in zip(field.states, *stages[1:], strict=True)
    ]


_SCHEMES: dict[str, Callable[[_Field, Node], list[Node]]] = {
    "euler": _euler,
    "explicit_euler": _euler,
    "semi_implicit_euler": _semi_implicit_euler,
    "semi_implicit": _semi_implicit_euler,
    "rk4": _rk4,
}
