"""The noise of a flow or map, from the user's arguments, and as time grows."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.types import Formula
from dynopt.engines.equations import Equations
from dynopt.engines.noise.equations import Noise
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import blaming, finished, reader_for
from dynopt.formula.parse.scope import Scope
from dynopt.formula.rewrite.distributions import Law
from dynopt.formula.rewrite.expectation import expectation
from dynopt.problems import arguments
from dynopt.problems.landscapes.sampled import Draw
from dynopt.systems.dynamics.long_run import limits_in_time

Amplitudes: TypeAlias = Mapping[Any, Formula | Mapping[Any, Formula]]


def read_laws(random: object, noise: object, scope: Scope) -> dict[str, Law]:
    """The laws of a map's random names, which the scope then knows."""
    if scope.continuous and random:
        raise InputError(
            "random= gives a map new draws at each step, and a flow has no steps.",
            advice='Give it white noise, as in noise={"x": "sigma"}.',
        )
    if noise and not scope.continuous:
        raise InputError(
            "noise= is the white noise of a flow, and this is a map.",
            advice='Use a random name in its formulas, with random={"xi": scipy.stats.norm()}.',
        )
    scope.meet(random if isinstance(random, Mapping) else ())
    laws = arguments.distributions(random, scope)
    arguments.check_distinct({"a parameter": scope.declared, "random": laws})
    scope.declared |= set(laws)
    return laws


def mean_field(outputs: Sequence[Node], laws: Mapping[str, Law]) -> tuple[Node, ...]:
    """The expectation of each formula. Where that has no formula, each name stands at its median."""
    if not laws:
        return tuple(outputs)
    blocks = nodes.packed(outputs)
    try:
        means = (graph.broadcast(expectation(b, laws)[0], b.shape) if _uses(b, laws) else b for b in blocks)
        return nodes.flattened(list(means))
    except InputError:
        return graph.substitute(
            outputs, {graph.symbol(k): graph.const(law.median()) for k, law in laws.items()}
        )


def _uses(formula: Node, laws: Mapping[str, Law]) -> bool:
    return not graph.free_names([formula]).isdisjoint(laws)


def read_noise(
    core: Equations, outputs: Sequence[Node], laws: Mapping[str, Law], noise: Amplitudes | None, scope: Scope
) -> Noise | None:
    """A map's `outputs` with their `laws`, or a flow's with the amplitudes of `noise`."""
    if laws:
        return Noise(
            tuple(outputs), tuple(Draw((graph.symbol(k),), law) for k, law in laws.items()), core.events
        )
    states = {state.value: row for row, state in enumerate(core.states)}
    terms: list[dict[str, Node]] = [{} for _ in states]
    for name, sources in arguments.named("noise", noise, scope).items():
        if name.endswith("'"):  # the key of an equation, as "x''" is that of the state v_x
            name = scope.name(name[:-1])
        target = scope.definitions[name].formula if name in scope.definitions else graph.symbol(name)
        entries = [entry.value for entry in nodes.entries(target)]  # an array's, or the one state
        if not states.keys() >= set(entries):
            raise InputError(
                f"noise names {name!r}, which is no state.{suggestion(name, states)} "
                f"The states are: {listing(states)}."
            )
        shared = arguments.named("noise", sources, scope) if isinstance(sources, Mapping) else {"": sources}
        for label, source in shared.items():
            with blaming(subject := f"The noise of {name}"):
                reader = reader_for(source, scope)
                amplitudes = nodes.entries(graph.broadcast(finished(reader.expression()), target.shape))
            scope.refuse_unknown(reader.names, subject)
            for entry, amplitude in zip(entries, written_out(amplitudes), strict=True):
                terms[states[entry]][label or f"of {entry}"] = amplitude
    return with_white_noise(Noise(core.outputs, (), core.events), terms) if any(terms) else None


def noise_in_the_limit(noise: Noise, time: Node, params: Mapping[str, float]) -> Noise | None:
    """What the noise tends to as time grows, or None if no limit can be shown."""
    size, factors = len(noise.outputs), [factor for _, _, factor in noise.amplitudes]
    final = limits_in_time([*noise.outputs, *factors], time, params)
    if final is None:
        return None
    pairs = zip(noise.amplitudes, final[size:], strict=True)
    amplitudes = tuple((white, row, factor) for (white, row, _), factor in pairs)
    return Noise(tuple(final[:size]), noise.draws, noise.events, amplitudes)


def with_white_noise(noise: Noise, terms: Sequence[Mapping[str, Node]]) -> Noise:
    """For each state, `terms` has the amplitude of each white noise that is to enter it, by name."""
    whites = {label: graph.symbol(f"white noise {label}") for each in terms for label in each}
    outputs = (
        graph.add([rate, *(amplitude * whites[label] for label, amplitude in each.items())])
        for rate, each in zip(noise.outputs, terms, strict=True)
    )
    draws = (Draw((white,), None) for white in whites.values())
    amplitudes = ((whites[label], row, each[label]) for row, each in enumerate(terms) for label in each)
    return Noise(tuple(outputs), (*noise.draws, *draws), noise.events, tuple(amplitudes))
