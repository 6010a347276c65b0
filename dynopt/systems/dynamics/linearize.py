"""The local dynamics of a flow or map: its Jacobian at the equilibrium meant, and whether to trust it."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula.interval.enclosure import enclose
from dynopt.numerics.newton import LARGEST_DENSE, Residual
from dynopt.systems.base import Linearization
from dynopt.systems.dynamics.decay import measured_rate
from dynopt.systems.results import Trajectory

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

_REACH_FROM_RUN = 0.05  # how far off, relative to its size, a state may be from the equilibrium it stands for
_REACH_FROM_POSITIONS = 1e-3
_KINK_WIDTH = 1e-7
_KINKS_EXAMINED = 20


def linearize(system: Dynamics, at: Any) -> Linearization:
    given, run = given_state(system, at)
    motion, params = Residual(system.function, system.continuous, system.size), system.params.vector
    if not np.isfinite(motion.function(given[None], params, limits=True)).all() and not _has_value(
        system, given
    ):
        raise InputError(
            f"at lies where {system.name} has no value: outside a barrier or the formula's domain."
        )
    reach = (_REACH_FROM_RUN if run else _REACH_FROM_POSITIONS) * max(1, np.abs(given[: system.size]).max())
    blur = np.maximum(_KINK_WIDTH * np.maximum(np.abs(given), 0.1), 20 * run.resolution if run else 0)
    polished = None if _at_kink(system, motion, given, blur) else motion.polish(given, params, reach)
    state, before = polished or (given, given)
    matrix = motion.matrix(state, params)
    finite = bool(np.isfinite(_entries(matrix)).all())

    kind = obstacle = None
    if not finite or _at_kink(system, motion, state, blur):
        kind, obstacle = (
            "kink",
            "The equations are not differentiable here: this is a kink or an edge of their domain.",
        )
    elif not system.core.autonomous:
        kind, obstacle = (
            "time-dependent",
            "The system depends on time, so eigenvalues at one moment decide nothing.",
        )
    elif polished is None:
        speed = np.abs(motion(given[None], params)).max()
        kind = "not an equilibrium"
        obstacle = (
            f"No equilibrium was found within {reach:.2g} of this state, where the speed is {speed:.3g}."
        )
    nearby = None if obstacle else motion.matrix(_equally_good(motion, state, before, params), params)
    offset = np.abs(state - given).max()
    state = state[: system.size]
    return Linearization(
        continuous=system.continuous,
        matrix=matrix if finite else None,
        nearby=nearby,
        state=state,
        kind=kind,
        obstacle=obstacle,
        measured_rate=measured_rate(run, state, matrix if finite else None) if run and polished else None,
        note=f"Taken at the equilibrium {offset:.2g} away from the given state."
        if offset > 1e-4 * reach
        else "",
    )


def given_state(system: Dynamics, at: Any) -> tuple[Array, Trajectory | None]:
    """The state that `at` stands for, with any clock, and the run if it is one of these same equations."""
    if isinstance(at, Trajectory) and getattr(at.system, "state_names", None) == system.state_names:
        same = type(at.system) is type(system) and at.system.params == system.params
        return system.with_clock(at.states[-1:], at.t[-1])[0], at if same else None
    whole = getattr(at, "state", None)
    if isinstance(whole, np.ndarray) and whole.shape == (system.size,):
        return system.with_clock(whole[None], 1.0)[0], None
    given = checks.array("at", getattr(at, "points", at))
    if given.shape == (system.size,):
        return system.with_clock(given[None], 1.0)[0], None
    state = system.with_clock(system.states_from(system.positions(given, "at")[None]), 1.0)[0]
    return (_with_multipliers(system, state) if system.extras == "multipliers" else state), None


def _with_multipliers(system: Dynamics, state: Array) -> Array:
    """The multipliers that bring given positions nearest to rest."""
    from scipy.optimize import least_squares

    width, params = math.prod(system.shape), system.params.vector

    def whole(multipliers: Array) -> Array:
        return np.concatenate([state[:width], multipliers])[None]

    guess = np.ones(system.size - width)
    if not np.isfinite(system.function(whole(guess), params)).all():
        return state
    fit = least_squares(
        lambda multipliers: system.function(whole(multipliers), params)[0],
        guess,
        lambda multipliers: system.function.jacobian(whole(multipliers), params)[0, :, width:],
        method="lm",
    )
    return whole(fit.x)[0]


def _equally_good(motion: Residual, state: Array, before: Array, params: Array) -> Array:
    """Newton's last iterate but one or, if further off, where rounding in the equations may put the root."""
    if motion.size > LARGEST_DENSE:
        return before
    bounds = enclose(motion.function, state[None], state[None], params)
    shift = motion.newton_steps(state[None], params, bounds.upper - bounds.lower)[0]
    return (
        state + shift
        if np.abs(before - state).max() < np.abs(shift).max() < 1e-2 * max(1, *np.abs(state))
        else before
    )


def _has_value(system: Dynamics, state: Array) -> bool:
    landscape = system.landscape
    return landscape is not None and math.isfinite(landscape.value(state[: len(landscape.variables)]))


def _entries(matrix: Any) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.data


def _at_kink(system: Dynamics, motion: Residual, state: Array, blur: Array) -> bool:
    """Whether the equations or their Jacobian differ between the two sides of a switch that passes here."""
    kinks, params = system.core.kinks, system.params.vector
    if not kinks.outputs:
        return False
    pattern, slopes = kinks.pattern, kinks.derivative(state[None], params)[0]
    spreads = np.bincount(pattern.rows, np.abs(slopes) * blur[pattern.columns], len(kinks.outputs))
    near = np.flatnonzero(np.abs(kinks(state[None], params)[0]) <= spreads)
    for index in near[: _KINKS_EXAMINED if system.size <= LARGEST_DENSE else 3]:
        across, own = np.zeros_like(state), pattern.rows == index
        across[pattern.columns[own]] = 3 * np.where(slopes[own] < 0, -1, 1) * blur[pattern.columns[own]]
        sides = np.array([state + across, state - across, state])
        values, matrices = motion.function(sides, params), motion.function.derivative(sides, params)
        if not (np.isfinite(values).all() and np.isfinite(matrices).all()):
            return True
        steepest = np.abs(matrices[:2]).max(initial=0)
        jump = np.abs(values[0] - values[1]).max() > 10 * steepest * np.abs(across).sum()
        if jump or np.ptp(matrices, axis=0).max(initial=0) > 1e-3 * steepest:
            return True
    return False
