"""One step of a noisy flow, as formulas. In them the symbol of a white noise is a standard normal number."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Column, Noise
from dynopt.formula import graph
from dynopt.formula.graph import ZERO, Node

DT = graph.symbol("length of a step")
_ROOT = graph.call("sqrt", DT)


class Scheme(NamedTuple):
    """The states `after` a step, from `evaluations` of the drift.

    Attributes:
        normals: the further standard normal numbers that it uses.
        memory: symbols that the next step needs, each with its next value. They begin as normal numbers.
    """

    name: str
    after: Sequence[Node]
    evaluations: int
    normals: Sequence[Node] = ()
    memory: Mapping[Node, Node] = {}


def scheme_for(core: Equations, noise: Noise) -> Scheme:
    if not core.continuous:
        return Scheme("map", noise.outputs, 1)
    if noise.thermal and noise.damping:
        return _baoab(core, noise, noise.damping)
    # The path of Leimkuhler and Matthews's scheme is too smooth between steps to give passage times.
    if noise.thermal and not noise.events:
        return _leimkuhler_matthews(core, noise)
    return _platen(core, noise)


def kicks(size: int, columns: Mapping[Node, Column], increment: Callable[[Node], Node]) -> list[Node]:
    """For each state, the sum of each white noise's amplitude times its `increment`."""
    terms: list[list[Node]] = [[] for _ in range(size)]
    for white, column in columns.items():
        for row, amplitude in column.items():
            terms[row].append(amplitude * increment(white))
    return [graph.add(each) for each in terms]


def _at_midstep(core: Equations, formulas: Sequence[Node]) -> tuple[Node, ...]:
    return graph.substitute(formulas, {core.time: core.time + DT / 2})


def _leimkuhler_matthews(core: Equations, noise: Noise) -> Scheme:
    """Euler's step with the mean of two successive draws. Its stationary law has the order 2.

    See Leimkuhler and Matthews, "Rational construction of stochastic numerical methods for molecular
    sampling". On a quadratic that law is exact at any stable step.
    """
    earlier = {white: graph.symbol(f"earlier {white.value}") for white in noise.columns}
    pushes = kicks(len(core.states), noise.columns, lambda white: _ROOT / 2 * (white + earlier[white]))
    after = [x + push + DT * rate for x, rate, push in zip(core.states, core.outputs, pushes, strict=True)]
    # With √3 in the first step, free diffusion has its true variance after every step.
    memory = {symbol: white * (1 / math.sqrt(3)) for white, symbol in earlier.items()}
    scaled = {symbol: math.sqrt(3) * symbol for symbol in memory}
    return Scheme("Leimkuhler-Matthews", graph.substitute(_at_midstep(core, after), scaled), 1, (), memory)


def _baoab(core: Equations, noise: Noise, damping: Node) -> Scheme:
    """Half a kick, half a drift, the exact motion under friction and noise, and the halves again.

    From the same paper. On a quadratic the stationary law of the positions is exact at any stable step.
    """
    width = len(core.states) // 2
    x, v, rates = core.states[:width], core.states[width:], _at_midstep(core, core.outputs[width:])
    forces = graph.substitute(rates, dict.fromkeys(v, ZERO))
    (damping,) = _at_midstep(core, [damping])
    spread = graph.call("sqrt", -graph.call("expm1", -2 * damping * DT) / (2 * damping))
    pushes = _at_midstep(core, kicks(2 * width, noise.columns, lambda white: white)[width:])
    positions, velocities = [], []
    for position, velocity, force, push in zip(x, v, forces, pushes, strict=True):
        kicked = velocity + DT / 2 * force
        velocities.append(graph.call("exp", -damping * DT) * kicked + spread * push)
        positions.append(position + DT / 2 * (kicked + velocities[-1]))
    forces = graph.substitute(forces, dict(zip(x, positions, strict=True)))
    velocities = [velocity + DT / 2 * force for velocity, force in zip(velocities, forces, strict=True)]
    return Scheme("BAOAB", [*positions, *velocities], 2)


def _platen(core: Equations, noise: Noise) -> Scheme:
    """Platen's explicit scheme of weak order 2, for any Itô equation. With constant amplitudes it is Heun's.

    See Kloeden and Platen, "Numerical solution of stochastic differential equations".
    """
    states, later = core.states, {core.time: core.time + DT}
    drifted = {x: x + DT * rate for x, rate in zip(states, core.outputs, strict=True)}
    pushes = kicks(len(states), noise.columns, lambda white: _ROOT * white)
    predicted = {x: drifted[x] + push for x, push in zip(states, pushes, strict=True)}
    rates = graph.substitute(core.outputs, predicted | later)
    terms = [
        [x + push + DT / 2 * first + DT / 2 * second]
        for x, push, first, second in zip(states, pushes, core.outputs, rates, strict=True)
    ]
    drivers: dict[Node, list[Node]] = {x: [] for x in states}
    for white, column in noise.columns.items():
        for row in column:
            drivers[states[row]].append(white)

    # What follows accounts for the change of the amplitudes during the step.
    areas: dict[tuple[str, str], Node] = {}  # stand-ins for Lévy's areas, with the right variance
    for white, column in noise.columns.items():
        amplitudes = list(column.values())
        used = [node for node in graph.walk(amplitudes) if node in drivers or node is core.time]
        others = [other for x in used for other in drivers.get(x, ())]
        for other in dict.fromkeys([white, *others] if used else []):
            shift = {states[row]: _ROOT * amplitude for row, amplitude in noise.columns[other].items()}
            if other is white:
                base, twist = {x: later.get(x) or drifted[x] for x in used}, graph.MINUS_ONE
            else:
                pair = min(white.value, other.value), max(white.value, other.value)
                area = areas.setdefault(pair, graph.symbol(f"area between {pair}"))
                base, twist = {x: x for x in used}, area if pair[0] == white.value else -area
            above, below = (
                graph.substitute(amplitudes, {x: base[x] + side * shift.get(x, ZERO) for x in used})
                for side in (1, -1)
            )
            for row, middle, high, low in zip(column, amplitudes, above, below, strict=True):
                change = (high + low - 2 * middle) * white + (high - low) * (white * other + twist)
                terms[row].append(_ROOT / 4 * change)
    return Scheme("Platen", [graph.add(each) for each in terms], 2, tuple(areas.values()))
