"""A step with noise, linearised about the state that it keeps on average."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from dynopt.analysis.noise.moments import Averages
from dynopt.analysis.noise.second_moments import SecondMoments
from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.engines.noise.equations import Noise
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.rewrite import switches
from dynopt.formula.rewrite.distributions import is_discrete
from dynopt.numerics.scales import rounding
from dynopt.problems.landscapes.sampled import Batch
from dynopt.systems.dynamics.base import Dynamics

_MOST_ENTRIES = 50_000_000  # of the Jacobians at all the chosen draws, of which a few copies are held
_NEWTON_STEPS = 30
_BALANCED = 1e-9  # the share of a step's spread below which its mean counts as no move at all
_ROUNDINGS = 100  # that a mean of many steps may gather


class Linear(NamedTuple):
    """The equilibrium, the covariance that a step adds there, and how second moments evolve about it."""

    state: Array
    source: Array
    moments: SecondMoments


class NoisyStep:
    """An autonomous flow or map, at any parameters. How to average it is decided once, near `state`."""

    def __init__(self, system: Dynamics, state: Array) -> None:
        self._core = core = system.core
        self._noise = noise = system.noise if system.noise and system.noise.draws else Noise(core.outputs, ())
        self._function = VectorFunction(core.states, (*core.params, *noise.symbols), noise.outputs)
        self._averages = Averages(noise, core.states, partial(self._slopes, state, system.params.vector))

    @property
    def is_exact(self) -> bool:
        return all(rule.is_exact for rule in self._averages.rules)

    @np.errstate(all="ignore")
    def about(self, state: Array, params: Array) -> Linear | None:
        """From the equilibrium of the mean field. None if the step has no slope, or is nowhere in balance.

        A step that is not linear in its sample, such as Adam's, is in balance elsewhere than its mean field.
        """
        core, averages = self._core, self._averages
        identity = np.zeros((len(state),) * 2) if core.continuous else np.eye(len(state))
        for attempt in range(_NEWTON_STEPS):
            mean, kicks = averages.moments(partial(self._values, state, params), averages.rules)
            slope, multipliers = averages.moments(partial(self._slopes, state, params), averages.of_slopes)
            if not (np.isfinite(mean).all() and np.isfinite(kicks).all()):
                return None
            if not np.isfinite(slope).all():
                if core.continuous:
                    return None
                state = mean  # the noise may lead away from a root of zero
                continue
            move = mean - identity @ state
            slack = (np.abs(slope) + identity) @ (_ROUNDINGS * rounding(state))
            slack += _BALANCED * np.linalg.norm(kicks, axis=0)
            bias = move if attempt else mean - core.function(state[None], params)[0]
            if (np.abs(bias) <= slack).all() or (np.abs(move) <= slack).all():
                return Linear(state, kicks.T @ kicks, SecondMoments(slope, multipliers, core.continuous))
            try:
                state = state - np.linalg.solve(slope - identity, move)
            except np.linalg.LinAlgError:
                return None
        return None

    def is_smooth(self, state: Array, params: Array) -> bool:
        """Whether almost every draw gives the step a slope here, and those average to the mean's slope."""
        core, noise, averages = self._core, self._noise, self._averages
        laws = [draw for draw in noise.draws if draw.law is not None and not isinstance(draw.law, Batch)]
        spread = [symbol for draw in laws if not is_discrete(draw.law) for symbol in draw.symbols]
        if graph.dependents(switches.jumps(noise.outputs, core.states), spread):
            return False  # the draws smear a jump into a slope, which no single draw shows
        if not (kinks := switches.kinks(noise.outputs, core.states)):
            return True
        function = VectorFunction(core.states, self._function.params, kinks)
        draws = np.vstack([averages.usual, *(rule.draws for rule in averages.rules)])
        reach = _ROUNDINGS * rounding(state) * np.linspace(0.5, 1, len(state))
        low, here, high = (np.sign(function(*_cases(state + k * reach, params, draws))) for k in (-1, 0, 1))
        return not ((low * here <= 0) | (high * here <= 0)).all(axis=0).any()

    def _values(self, state: Array, params: Array, draws: Array) -> Array:
        return self._function(*_cases(state, params, draws), limits=True)

    def _slopes(self, state: Array, params: Array, draws: Array) -> Array:
        what = "Entries of a step's Jacobians for all the rows or draws"
        limits.enforce(what, math.prod((len(draws), len(state), len(state))), _MOST_ENTRIES)
        return self._function.jacobian(*_cases(state, params, draws), limits=True)


def _cases(state: Array, params: Array, draws: Array) -> tuple[Array, Array]:
    return np.tile(state, (len(draws), 1)), np.hstack([np.tile(params, (len(draws), 1)), draws])
