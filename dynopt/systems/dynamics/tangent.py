"""The tangent system: a flow or map, together with the small offsets from its run that it carries along."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.parameters import fresh_name
from dynopt.engines.driver import Job, drive
from dynopt.engines.equations import Equations
from dynopt.engines.settings import Settings
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.problems.problem import Problem
from dynopt.systems.dynamics.base import Dynamics


@dataclass(frozen=True, eq=False)
class Tangent:
    """The state x of `base`, then `vectors` offsets δ, then an offset s for each of `parameters`.

    With J the Jacobian of the equations f, an offset obeys δ′ = Jδ, and that of the parameter p obeys
    s′ = Js + ∂f/∂p. For a map these are the next values. So if the offsets begin as the columns of the
    identity and as zeros, they become the derivatives of the state by its start and by the parameters.

    A frame holds the offsets of one run as its columns, in the shape `(base.size, columns)`.

    Attributes:
        core: the equations, which take the parameters of `base`.
    """

    base: Dynamics
    vectors: int
    parameters: tuple[str, ...]
    core: Equations

    @property
    def columns(self) -> int:
        return self.vectors + len(self.parameters)

    @cached_property
    def system(self) -> Dynamics:
        """The same as a Flow or Map of its own, whose start is a row of `join`."""
        region = Problem(0, variables=[state.value for state in self.core.states])
        name = f"tangent of {self.base.name}"
        return type(self.base).assemble(name, self.base.params, self.core, problem=None, region=region)

    def join(self, states: Array, frames: Array | None = None) -> Array:
        """Whole states from `states` `(N, size)` and one frame or N. By default, the identity and zeros."""
        count, size = states.shape
        if frames is None:
            frames = np.zeros((size, self.columns))
            frames[:, : self.vectors] = np.eye(size, self.vectors)
        offsets = np.broadcast_to(frames, (count, size, self.columns)).transpose(0, 2, 1)
        return np.hstack([states, offsets.reshape(count, size * self.columns)])

    def split(self, whole: Array) -> tuple[Array, Array]:
        """The states `(N, size)` and the frames `(N, size, columns)` within whole states."""
        size = self.base.size
        offsets = whole[:, size:].reshape(len(whole), self.columns, size)
        return whole[:, :size], offsets.transpose(0, 2, 1)

    def carry(
        self,
        states: Array,
        begin: Array | float,
        end: Array | float,
        settings: Settings,
        *,
        frames: Array | None = None,
        params: Array | None = None,
    ) -> tuple[Array, Array]:
        """The states and frames at the times `end`, from those at `begin`. A run that falls short is NaN.

        `params` is `(P,)` or `(N, P)`, and by default that of `base`. `settings` must have a finite `until`,
        whose value plays no part.
        """
        values = self.base.params.vector if params is None else params
        ends = drive(
            Job(self.core, settings, self.join(states, frames), values, begin, end, states_only=True)
        )
        arrived = ends.t >= end
        return self.split(np.where(arrived[:, None], ends.states, np.nan))


def tangent_of(
    system: Dynamics, purpose: str, vectors: int | None = None, parameters: Sequence[str] = ()
) -> Tangent:
    """The tangent system, by default with an offset for each state. `purpose` names the caller in errors."""
    if obstacle := tangent_obstacle(system):
        raise InputError(f"{purpose} {obstacle}.")
    count = system.size if vectors is None else vectors
    names = tuple(system.params.resolve(name) for name in parameters)
    return Tangent(system, count, names, _equations(system.core, count, names))


def tangent_obstacle(system: Dynamics) -> str | None:
    """Why the Jacobian does not tell how offsets move, as the rest of a sentence about the caller."""
    if system.core.slides:
        return f"needs continuous equations, and those of this {system.name} jump"
    if has_events(system):
        return (
            f"follows small offsets by the Jacobian, which says nothing of the events of this {system.name}"
        )
    return None


def has_events(system: Dynamics) -> bool:
    """Whether an event resets or stops its runs. One that is only recorded changes nothing."""
    return any(event.acts for event in system.core.events)


@lru_cache(maxsize=16)
def _equations(core: Equations, vectors: int, parameters: tuple[str, ...]) -> Equations:
    taken = {node.value for node in (*core.states, *core.params, core.time)}
    states, outputs = list(core.states), list(core.outputs)
    forcings: list[Sequence[Node]] = [[graph.ZERO] * len(core.states)] * vectors
    if parameters:
        by_parameter = derivatives.jacobian(core.outputs, graph.symbols(parameters)).dense()
        forcings += list(zip(*by_parameter, strict=True))
    for number, forcing in enumerate(forcings, 1):
        offsets = graph.symbols(fresh_name(f"d{number}_{state.value}", taken) for state in core.states)
        taken.update(offset.value for offset in offsets)
        states += offsets
        outputs += derivatives.along(core.outputs, core.states, offsets, forcing)
    return Equations(core.continuous, tuple(states), core.params, core.time, tuple(outputs), core.walls)
