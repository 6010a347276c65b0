"""What a model predicts for many values of its unknowns at once, with the derivatives by those unknowns."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.engines.driver import Job, drive
from dynopt.engines.equations import Equations
from dynopt.engines.settings import RunOptions, Settings, settings_for
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.rewrite import switches
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.tangent import Tangent, tangent_obstacle, tangent_of

# One call of an engine costs as much as some dozens of short runs. So a few runs are each sent to several
# times at once, although the later ones then repeat the steps of the earlier.
_LANES = 32
_SMALLEST_SHARE = 1e-3  # of a state's size, below which its error is held absolutely and not relatively


class Accuracy(NamedTuple):
    """How closely, and with how many steps between two measurements, a flow is integrated."""

    rtol: float
    max_steps: int


FINE = Accuracy(1e-10, 200_000)
COARSE = Accuracy(1e-5, 600)  # for the global search, which can afford to lose a costly start


@dataclass(frozen=True, eq=False)
class Predictor(ABC):
    """`responses` name what is predicted, and `inputs` what it is predicted from."""

    unknowns: tuple[str, ...]
    inputs: tuple[str, ...]
    responses: tuple[str, ...]
    formulas: tuple[Node, ...]

    @abstractmethod
    def values(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> Array:
        """`(N, K, responses)`, from N trials of the unknowns and K rows of inputs. NaN where undefined."""

    @abstractmethod
    def linearized(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> tuple[Array, Array]:
        """The values, and their derivatives `(N, K, responses, unknowns)`."""

    @property
    @abstractmethod
    def precision(self) -> float:
        """The relative error of a fine prediction."""

    @property
    def linear_unknowns(self) -> list[int]:
        """Some unknowns in which the prediction is jointly linear."""
        return []

    def fitted(self, x: Array) -> tuple[Dynamics | None, Array | None]:
        """The system with these values of the unknowns, and its first state, if there is a system."""
        return None, None


@stored("formula predictor")
@dataclass(frozen=True, eq=False)
class FormulaPredictor(Predictor):
    @property
    def precision(self) -> float:
        return 1e-15

    @cached_property
    def linear_unknowns(self) -> list[int]:
        second = derivatives.hessian(self.formulas[0], graph.symbols(self.unknowns))
        coupled = set(zip(second.rows.tolist(), second.columns.tolist(), strict=True))
        chosen: list[int] = []
        for index in range(len(self.unknowns)):
            if not any((index, other) in coupled for other in (*chosen, index)):
                chosen.append(index)
        return chosen

    def values(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> Array:
        return _on_every_pair(self._functions[0], trials, places)

    def linearized(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> tuple[Array, Array]:
        both = _on_every_pair(self._functions[1], trials, places)
        return both[:, :, :1], both[:, :, None, 1:]

    @cached_property
    def _functions(self) -> tuple[VectorFunction, VectorFunction]:
        unknowns, inputs = graph.symbols(self.unknowns), graph.symbols(self.inputs)
        slopes = derivatives.gradient(self.formulas[0], unknowns)
        return (
            VectorFunction((*unknowns, *inputs), (), self.formulas),
            VectorFunction((*unknowns, *inputs), (), (*self.formulas, *slopes)),
        )


def _on_every_pair(function: VectorFunction, trials: Array, places: Array) -> Array:
    points = np.vstack([np.repeat(trials.T, len(places), axis=1), np.tile(places.T, len(trials))]).T
    values = function(points, np.empty(0), limits=len(trials) == 1)
    return values.reshape(len(trials), len(places), -1)


@stored("run predictor")
@dataclass(frozen=True, eq=False)
class RunPredictor(Predictor):
    """`formulas` are functions of the state, along the run that begins in `start` at the time `t0`.

    Attributes:
        start: a formula in the unknowns for each state.
        size: the least magnitude that matters in a state.
    """

    system: Dynamics
    start: tuple[Node, ...]
    t0: float
    size: float
    engine: str

    @property
    def precision(self) -> float:
        return 100 * FINE.rtol

    def values(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> Array:
        first = self._start(trials, np.empty(0))
        states = self._states_at(self.system.core, first, trials, places[:, 0], accuracy)
        points = self._arguments(states, trials, places)
        return self._observed(points, np.empty(0)).reshape(len(trials), len(places), -1)

    def linearized(self, trials: Array, places: Array, accuracy: Accuracy = FINE) -> tuple[Array, Array]:
        tangent, (count, width), size = self._tangent, trials.shape, self.system.size
        if tangent is None:
            return self._by_differences(trials, places, accuracy)
        frames = self._start.jacobian(trials, np.empty(0))[:, :, self._order]
        first = tangent.join(self._start(trials, np.empty(0)), frames)
        whole = self._states_at(tangent.core, first, trials, places[:, 0], accuracy)
        states, frames = tangent.split(whole.reshape(count * len(places), -1))
        points = self._arguments(states, trials, places)
        partials = self._observed.jacobian(points, np.empty(0))
        slopes = partials[:, :, :size] @ frames[:, :, np.argsort(self._order)] + partials[:, :, -width:]
        shape = count, len(places), len(self.formulas)
        return self._observed(points, np.empty(0)).reshape(shape), slopes.reshape(*shape, width)

    def fitted(self, x: Array) -> tuple[Dynamics, Array]:
        values = {
            name: value for name, value in zip(self.unknowns, x, strict=True) if name in self.system.params
        }
        return self.system.with_params(values), self._start(x[None], np.empty(0))[0]

    @cached_property
    def _known(self) -> dict[Node, Node]:
        params = self.system.params
        return {graph.symbol(name): graph.const(params[name]) for name in params.keys() - set(self.unknowns)}

    @cached_property
    def _start(self) -> VectorFunction:
        return VectorFunction(graph.symbols(self.unknowns), (), graph.substitute(self.start, self._known))

    @cached_property
    def _observed(self) -> VectorFunction:
        core = self.system.core
        variables = (*core.states, core.time, *graph.symbols(self._apart_from_states))
        return VectorFunction(variables, (), graph.substitute(self.formulas, self._known))

    @cached_property
    def _apart_from_states(self) -> list[str]:
        """An unknown that is named after a state is that state's first value, and no formula uses it."""
        return [f"first {name}" if name in self.system.state_names else name for name in self.unknowns]

    @cached_property
    def _order(self) -> list[int]:
        """The unknowns as the tangent system's columns: those of the start alone, and then the parameters."""
        return sorted(range(len(self.unknowns)), key=lambda index: self.unknowns[index] in self.system.params)

    @cached_property
    def _tangent(self) -> Tangent | None:
        """None where a jump or an event moves with the state or with an unknown, which it would miss."""
        parameters = [name for name in self.unknowns if name in self.system.params]
        if tangent_obstacle(self.system) or switches.jumps(
            self.system.core.outputs, graph.symbols(parameters)
        ):
            return None
        return tangent_of(self.system, "fit", len(self.unknowns) - len(parameters), parameters)

    def _arguments(self, states: Array, trials: Array, places: Array) -> Array:
        flat = states.reshape(len(trials) * len(places), -1)
        return np.hstack([flat, np.tile(places, (len(trials), 1)), np.repeat(trials, len(places), axis=0)])

    def _states_at(
        self, core: Equations, first: Array, trials: Array, times: Array, accuracy: Accuracy
    ) -> Array:
        """`(N, times, states)`. A run is NaN from the first time that it fails to reach."""
        count, params = len(trials), np.tile([*self.system.params.values()], (len(trials), 1))
        for column, name in enumerate(self.system.params):
            if name in self.unknowns:
                params[:, column] = trials[:, self.unknowns.index(name)]
        stops, places = np.unique(times, return_inverse=True)
        found = np.full((count, len(stops), first.shape[1]), np.nan)
        begun = int(np.searchsorted(stops, self.t0, side="right"))
        found[:, stops == self.t0] = first[:, None]
        settings, stride = self._settings(core, accuracy), max(1, _LANES // count)
        now, states = self.t0, first
        for index in range(begun, len(stops), stride):
            alive, ahead = np.flatnonzero(np.isfinite(states).all(axis=1)), stops[index : index + stride]
            if not len(alive):
                break
            lanes, until = np.repeat(alive, len(ahead)), np.tile(ahead, len(alive))
            ends = drive(Job(core, settings, states[lanes], params[lanes], now, until, states_only=True))
            reached = np.where((ends.t >= until)[:, None], ends.states, np.nan)
            found[alive, index : index + stride] = reached.reshape(len(alive), len(ahead), -1)
            now, states = ahead[-1], found[:, index + len(ahead) - 1]
        return found[:, places]

    def _settings(self, core: Equations, accuracy: Accuracy) -> Settings:
        atol = accuracy.rtol * _SMALLEST_SHARE * self.size
        steps = accuracy.max_steps if core.continuous else None
        options = RunOptions(until=1, rtol=accuracy.rtol, atol=atol, engine=self.engine, max_steps=steps)
        return settings_for(core, options)

    def _by_differences(self, trials: Array, places: Array, accuracy: Accuracy) -> tuple[Array, Array]:
        count, width = trials.shape
        steps = accuracy.rtol ** (1 / 3) * np.where(trials == 0, 1, np.abs(trials))
        offsets = np.vstack([np.zeros(width), np.eye(width), -np.eye(width)])
        moved = trials[:, None] + offsets * steps[:, None]
        values = self.values(moved.reshape(-1, width), places, accuracy)
        values = np.moveaxis(values.reshape(count, len(offsets), *values.shape[1:]), 1, -1)
        rises = values[..., 1 : 1 + width] - values[..., 1 + width :]
        return values[..., 0], rises / (2 * steps[:, None, None])
