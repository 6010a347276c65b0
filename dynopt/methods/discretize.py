"""A flow as a map, by a scheme with a fixed step."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.engines.equations import Equations
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.scope import substituted
from dynopt.problems.landscapes.coefficients import Coefficients
from dynopt.systems.declaration import declared
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.dynamics.map import Map


@declared("flow")
def discretize(flow: Flow, scheme: str, step: Any) -> Map:
    """One step of "euler", "semi_implicit_euler" or "rk4", as a map.

    The semi-implicit scheme moves the velocities first, and then the positions with the new velocities.
    In a flow without velocities it moves the states one by one, from the last to the first.
    """
    if not isinstance(flow, Flow):
        raise InputError(f"discretize needs a flow, not {getattr(flow, 'name', type(flow).__name__)}.")
    scheme = checks.choice("scheme", scheme, _SCHEMES)
    core = flow.core
    coefficients = Coefficients(flow.params, (*flow.variables, *flow.state_names, core.time.value))
    h = coefficients.scalar("step", step)
    params = coefficients.params
    stepped = Equations(
        False, core.states, graph.symbols(params), core.time, tuple(_SCHEMES[scheme](flow, h))
    )
    inherited = {name: getattr(flow, name) for name in ("landscape", "problem", "region", "extras")}
    inherited["definitions"] = substituted(flow.definitions, {core.time: core.time * h})
    return Map.assemble(f"{scheme}({flow.name})", params, stepped, step_name=h.value, **inherited)


def _rates(core: Equations, h: Node, fraction: float, direction: Sequence[Node]) -> tuple[Node, ...]:
    """The flow's rates a fraction of a step along `direction`. The map's clock counts steps."""
    moved = {x: x + fraction * h * rate for x, rate in zip(core.states, direction, strict=True)}
    return graph.substitute(core.outputs, moved | {core.time: (core.time + fraction) * h})


def _euler(flow: Flow, h: Node) -> list[Node]:
    core = flow.core
    return [x + h * rate for x, rate in zip(core.states, _rates(core, h, 0, core.outputs), strict=True)]


def _semi_implicit_euler(flow: Flow, h: Node) -> list[Node]:
    core, width = flow.core, math.prod(flow.shape)
    rates = _rates(core, h, 0, core.outputs)
    turns = (
        [slice(width, None), slice(width)] if flow.extras else [slice(i, i + 1) for i in range(width)][::-1]
    )
    new: dict[Node, Node] = {}
    for turn in turns:
        new |= {
            x: x + h * rate
            for x, rate in zip(core.states[turn], graph.substitute(rates[turn], new), strict=True)
        }
    return [new[x] for x in core.states]


def _rk4(flow: Flow, h: Node) -> list[Node]:
    stages = [flow.core.outputs]
    for fraction in (0, 0.5, 0.5, 1):
        stages.append(_rates(flow.core, h, fraction, stages[-1]))
    return [
        x + h / 6 * graph.add((k1, 2 * k2, 2 * k3, k4))
        for x, k1, k2, k3, k4 in zip(flow.core.states, *stages[1:], strict=True)
    ]


_SCHEMES: dict[str, Callable[[Flow, Node], list[Node]]] = {
    "euler": _euler,
    "explicit_euler": _euler,
    "semi_implicit_euler": _semi_implicit_euler,
    "semi_implicit": _semi_implicit_euler,
    "rk4": _rk4,
}
