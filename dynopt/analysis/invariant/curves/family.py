"""A flow or map as a function of its state and of the parameters that are free to change."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.recurrence import forcing_period
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.numerics.scales import own_scales, rounding
from dynopt.systems.dynamics.base import Dynamics

_DISTANCES = 2.0 ** np.arange(-70, 71)  # 1e-21 to 1e21: any units that are in use
_SHARES = 0.0137, 0.9781  # of a range: near its ends, and not at round numbers, where bifurcations often lie
_SINGULAR_START = 1e-2  # a scale vanishes at a bifurcation, and is kept above this share of those elsewhere
_SAME_PERIOD = 1e-10  # periods of forcing that agree this well differ by rounding
_STAND_IN = 1e-3  # the most by which the response shortens a scale: a still state's response is noise
_AT_REST = 1e-9  # of the scales: the accuracy of a bifurcation
_FELT = 0.01  # a move of the state counts once it has this share of the effect of the parameter's range
_RESOLVED = 1e7  # roundings in the least scale, so that a step along a curve is more than noise


class Family:
    """The equations of `system` over *places*: a state, and then the free parameters.

    Attributes:
        names: the free parameters.
        bounds: their ranges, `(len(names), 2)`.
        function: the right-hand side at places. Its parameters are the `fixed` ones, and then time if that
            counts. A forced flow's time is in periods of its forcing, which may change with the parameters.
    """

    def __init__(self, system: Dynamics, ranges: Mapping[str, tuple[float, float]]) -> None:
        core = system.core
        self.system = system
        self.size = system.size
        self.continuous = system.continuous
        self.names = tuple(ranges)
        self.bounds = np.array(list(ranges.values()), dtype=float).reshape(-1, 2)
        self.widths = self.bounds[:, 1] - self.bounds[:, 0]
        symbols = dict(zip(system.params, core.params, strict=True))
        others = [name for name in symbols if name not in ranges]
        self.fixed = system.params.vector[[name not in ranges for name in symbols]]
        variables = (*core.states, *(symbols[name] for name in ranges))
        params = tuple(symbols[name] for name in others)
        outputs = core.outputs
        unit = graph.ONE
        if not core.autonomous:
            params += (core.time,)
            if core.continuous:
                unit = _forcing_period(system, ranges)
                rescaled = graph.substitute(outputs, {core.time: unit * core.time})
                outputs = tuple(unit * output for output in rescaled)
        self.function = VectorFunction(variables, params, outputs)
        self._time_unit = VectorFunction(variables[self.size :], params[: len(others)], (unit,))

    @property
    def values(self) -> Array:
        """The system's own values of the free parameters."""
        return np.array([self.system.params[name] for name in self.names])

    @cached_property
    def steps_of_forcing(self) -> int:
        """After this time of `function` the equations repeat. Only a forced map takes more than 1."""
        if self.continuous:
            return 1
        return round(forcing_period(self.system.core, self.system.params.vector) or 1)

    def member(self, values: Array) -> Dynamics:
        """The system at these values of the free parameters."""
        inside = np.clip(values, self.bounds[:, 0], self.bounds[:, 1])
        return self.system.with_params(dict(zip(self.names, inside.tolist(), strict=True)))

    def time_unit(self, values: Array) -> float:
        """What the time 1 of `function` is in the system's own time."""
        return float(self._time_unit(values[None], self.fixed)[0, 0])

    def arguments(self, states: Array, values: Array, times: Array) -> tuple[Array, Array]:
        """Those of `function`, for N states at their times, and one value of each free parameter."""
        places = np.empty((len(states), self.size + len(values)))
        places[:, : self.size] = states
        places[:, self.size :] = values
        if self.system.core.autonomous:
            return places, self.fixed
        return places, np.column_stack([np.tile(self.fixed, (len(times), 1)), times])

    def motion(self, places: Array) -> Array:
        """The rate of a flow, or the displacement of a map, `(N, size)`."""
        values = self.function(places, self.fixed, limits=len(places) == 1)
        return values if self.continuous else values - places[:, : self.size]

    def slopes(self, places: Array) -> Array:
        """The Jacobians of `motion`, `(N, size, size + len(names))`."""
        matrices = self.function.jacobian(places, self.fixed, limits=len(places) == 1)
        return matrices if self.continuous else matrices - self._identity

    def is_at_rest(self, place: Array) -> bool:
        """Whether the motion there is no more than a tiny change of the place would make."""
        changes = np.abs(self.slopes(place[None])[0]) @ np.concatenate([self.scales(place), self.widths])
        return bool((np.abs(self.motion(place[None])[0]) <= _AT_REST * changes).all())

    def second(self, place: Array, u: Array) -> Array:
        """The Jacobian of J·u at a place. Its product with v is the second derivative B(u, v)."""
        return self._along.jacobian(place[None], np.concatenate([self.fixed, u]), limits=True).squeeze(0)

    def third(self, place: Array, u: Array, v: Array) -> Array:
        """The Jacobian of B(u, v) at a place. Its product with w is the third derivative C(u, v, w)."""
        params = np.concatenate([self.fixed, u, v])
        return self._along_twice.jacobian(place[None], params, limits=True).squeeze(0)

    def scales(self, place: Array) -> Array:
        """A length for each state near an equilibrium, also where that is singular."""
        state, values = np.split(place, [self.size])

        def lengths_at(values: Array) -> Array:
            def jacobians(states: Array) -> Array:
                return self.slopes(np.hstack([states, np.tile(values, (len(states), 1))]))[:, :, : self.size]

            return own_scales(jacobians, state)

        # The equations may bend more sharply elsewhere in the range, and the start may be singular.
        elsewhere = np.min([lengths_at(self.bounds[:, 0] + share * self.widths) for share in _SHARES], axis=0)
        lengths = np.clip(lengths_at(values), _SINGULAR_START * elsewhere, elsewhere)
        least = _RESOLVED * rounding(state)
        response = self._response(place, np.maximum(lengths, least))
        if np.array_equal(lengths, np.maximum(np.abs(state), 1)):
            # The equations gave no scales, as for a large system, and these stand-ins may be far too long.
            lengths = np.clip(response / _FELT, _STAND_IN * lengths, lengths)
        scales: Array = np.max([lengths, least, response], axis=0)
        return scales

    def _response(self, place: Array, lengths: Array) -> Array:
        """The move of the state, along the branch, that balances a small part of the first parameter."""
        matrix = self.slopes(place[None])[0, :, : self.size + 1] * np.append(lengths, self.widths[0])
        forcing = np.abs(matrix[:, -1])
        if not (np.isfinite(matrix).all() and forcing.any()):
            return lengths
        direction = np.linalg.svd(equilibrated(matrix))[2][-1, :-1] * lengths
        moved = np.tile(place, (len(_DISTANCES), 1))
        moved[:, : self.size] += _DISTANCES[:, None] * direction
        change = np.abs(self.motion(moved) - self.motion(place[None]))
        felt = ~(change[:, forcing > 0] < _FELT * forcing[forcing > 0]).all(axis=1)
        response: Array = _DISTANCES[np.argmax(felt)] * np.abs(direction)
        return response

    @cached_property
    def _identity(self) -> Array:
        return np.eye(self.size, self.size + len(self.names))

    @cached_property
    def _along(self) -> VectorFunction:
        return _directional(self.function, self.size, "first")

    @cached_property
    def _along_twice(self) -> VectorFunction:
        return _directional(self._along, self.size, "second")


def equilibrated(matrix: Array) -> Array:
    """Each row in units of its largest entry."""
    sizes = np.abs(matrix).max(axis=1, keepdims=True)
    return matrix / np.where(sizes > 0, sizes, 1)


def _forcing_period(system: Dynamics, ranges: Mapping[str, tuple[float, float]]) -> Node:
    """As a formula of the parameters. It is constant, or inverse to the frequency of one of the terms."""
    core, own = system.core, system.params.vector
    period = forcing_period(core, own) or np.nan
    others = [{name: low + _SHARES[1] * (high - low)} for name, (low, high) in ranges.items()]
    rows = np.array([own, *(system.params.updated(other).vector for other in others)])
    periods = np.array([forcing_period(core, row) or np.nan for row in rows])
    varying = {*core.states, core.time}
    phases = tuple(node.args[0] for node in graph.dependents(core.outputs, [core.time]))
    for frequency in (graph.ONE, *derivatives.jacobian(phases, (core.time,)).entries):
        if varying.isdisjoint(graph.walk([frequency])):
            frequencies = VectorFunction(core.params, (), (frequency,))(rows, np.empty(0))[:, 0]
            if np.allclose(periods * frequencies, period * frequencies[0], rtol=_SAME_PERIOD, atol=0):
                return float(period * frequencies[0]) / frequency
    raise InputError(f"The terms that force {system.name} have no common period over this range.")


def _directional(function: VectorFunction, size: int, label: str) -> VectorFunction:
    """The derivative along a direction of the state, whose entries follow the other parameters."""
    direction = graph.symbols(f"{label} direction {index}" for index in range(size))
    slopes = derivatives.jacobian(function.outputs, function.variables[:size])
    terms: list[list[Node]] = [[] for _ in function.outputs]
    for row, column, entry in zip(slopes.rows, slopes.columns, slopes.entries, strict=True):
        terms[row].append(entry * direction[column])
    return VectorFunction(function.variables, (*function.params, *direction), tuple(map(graph.add, terms)))
