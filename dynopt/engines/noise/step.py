"""A whole step of a noisy flow or map as one function, and the draws that it takes."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Noise
from dynopt.engines.noise.events import EventStep, after_reset
from dynopt.engines.noise.schemes import DT, scheme_for
from dynopt.engines.noise.streams import NORMAL, UNIFORM, distinct
from dynopt.engines.steppers.segment import Flags
from dynopt.engines.triggers import Trigger
from dynopt.formula import graph
from dynopt.formula.collector import collector_paused
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite.distributions import Law, outcomes
from dynopt.problems.landscapes.sampled import Batch

Conversion = tuple[slice, Callable[[Array], Array]]

_COUNT, _BEGAN = graph.symbols(("steps so far", "time of the first step"))
_MOST_OUTCOMES = 1 << 16  # of a discrete law that is looked up in a table, far quicker than SciPy's search


@dataclass(frozen=True, eq=False)
class Step:
    """What the driver repeats.

    Attributes:
        function: from what is carried and the draws, to what is carried next and a flag for each event. Its
            parameters are the system's, the length of a step, and the time at which the count was 0.
        size, remembered, carried: what is carried is the states, then a scheme's memory, and last any count
            of the steps. These are the numbers of rows up to the end of each.
        places: for each event, its time, its states, and those after its reset, from the function's inputs.
        stops: which events end a run.
        kinds: what each row of draws is filled with.
        conversions: rows, and what turns their uniform numbers `(steps, rows, runs)` into those of a law.
    """

    continuous: bool
    scheme: str
    evaluations: int
    function: VectorFunction
    size: int
    remembered: int
    carried: int
    places: tuple[VectorFunction, ...]
    stops: Flags
    kinds: NDArray[np.int8]
    conversions: tuple[Conversion, ...]


@lru_cache(maxsize=32)
@collector_paused()
def step_of(core: Equations, noise: Noise, events: tuple[Trigger, ...]) -> Step:
    """The step of a system, with the further `events` of one call."""
    noise = replace(noise, events=(*noise.events, *events))
    scheme = scheme_for(core, noise)
    whole = EventStep(core, noise, scheme.after)

    meanings = {core.time: _BEGAN + _COUNT * DT}  # a sum of steps would gather rounding errors
    kinds: dict[Node, int] = {}
    conversions: list[Conversion] = []
    for draw in noise.draws:
        symbol, law = draw.symbols[0], draw.law
        if isinstance(law, Batch):
            conversions.append(
                (slice(len(kinds), len(kinds) + len(draw.symbols)), partial(distinct, law.rows))
            )
            kinds |= dict.fromkeys(draw.symbols, UNIFORM)
            continue
        kinds[symbol] = NORMAL if law is None or _is(law, "norm") else UNIFORM
        if law is None:
            continue
        if _is(law, "norm"):
            meanings[symbol] = float(law.mean()) + float(law.std()) * symbol
        elif _is(law, "uniform"):
            low, high = map(float, law.support())
            meanings[symbol] = low + (high - low) * symbol
        else:
            conversions.append((slice(len(kinds) - 1, len(kinds)), _quantiles(law)))
    kinds |= dict.fromkeys((*scheme.normals, *whole.normals), NORMAL) | dict.fromkeys(whole.uniforms, UNIFORM)

    carried = dict(zip(core.states, whole.after, strict=True)) | dict(scheme.memory)
    remembered = len(carried)
    if whole.firings or core.time in graph.walk(carried.values()):
        carried[_COUNT] = _COUNT + 1

    def function(*outputs: Node) -> VectorFunction:
        return VectorFunction(
            (*carried, *kinds), (*core.params, DT, _BEGAN), graph.substitute(outputs, meanings)
        )

    places = []
    for event, (_, place) in zip(noise.events, whole.firings, strict=True):
        sides = (side[x] for side in (place, after_reset(event, place)) for x in core.states)
        places.append(function(place[core.time], *sides))
    return Step(
        continuous=core.continuous,
        scheme=scheme.name,
        evaluations=scheme.evaluations,
        function=function(*carried.values(), *(firing.flag for firing in whole.firings)),
        size=len(core.states),
        remembered=remembered,
        carried=len(carried),
        places=tuple(places),
        stops=np.array([event.stop for event in noise.events], dtype=bool),
        kinds=np.array(list(kinds.values()), dtype=np.int8),
        conversions=tuple(conversions),
    )


def _is(law: Law, family: str) -> bool:
    from scipy import stats

    return type(law.dist) is type(getattr(stats, family))


def _quantiles(law: Law) -> Callable[[Array], Array]:
    if hasattr(law, "support") and (listed := outcomes(law, _MOST_OUTCOMES)):
        return partial(_looked_up, listed[0], np.cumsum(listed[1])[:-1])
    return partial(law.ppf)


def _looked_up(values: Array, limits: Array, levels: Array) -> Array:
    return values[np.searchsorted(limits, levels)]
