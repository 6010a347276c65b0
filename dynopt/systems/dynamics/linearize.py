"""The local dynamics of a flow or map: its Jacobian at the equilibrium meant, and whether to trust it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.settings import HORIZON
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.kinks import SHORTEST
from dynopt.numerics.residual import Residual
from dynopt.numerics.rest import Location, jacobian_uncertainty, locate
from dynopt.systems.base import Linearization
from dynopt.systems.dynamics.decay import measured_rate
from dynopt.systems.results import Trajectory

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

AT_A_KINK = "The equations are not differentiable here: this is a kink or an edge of their domain."
_FITTED = ("multipliers", "states")  # the extras that need not be zero at rest
RUN_ERROR = 20  # resolutions by which the end of a run may miss the place where it rests
_WORTH_NOTING = 1e-6  # the share of a state's size by which a move shows in print


def motion_of(system: Dynamics) -> Residual:
    """The rate of a flow, or the displacement of a map."""
    return Residual(system.function, system.continuous, system.size)


def near_reset(system: Dynamics, states: Array, params: Array, reach: Array) -> Mask:
    """Whether an event may reset a run that stays within `reach` of each state `(N, size)`, at any time."""
    core = system.core
    conditions = tuple(event.condition for event in core.events if event.resets)
    if not conditions:
        return np.zeros(len(states), dtype=bool)
    reach = np.maximum(reach, SHORTEST)
    lower = np.column_stack([states - reach, np.zeros(len(states))])
    upper = np.column_stack([states + reach, np.full(len(states), HORIZON)])
    bounds = enclose(VectorFunction((*core.states, core.time), core.params, conditions), lower, upper, params)
    # A condition is 0 or 1, and one that keeps its value never turns true.
    return np.asarray((bounds.upper - bounds.lower > 0.5).any(axis=1))


def linearize(system: Dynamics, at: Any) -> Linearization:
    given, run = given_state(system, at)
    motion, params = motion_of(system), system.params.vector
    is_defined = np.isfinite(motion.function(given[None], params, limits=True)).all()
    if not is_defined and not _has_value(system, given):
        raise InputError(
            f"at lies where {system.name} has no value: outside a barrier or the formula's domain."
        )
    spans = np.ptp(run.states, axis=0) if run else np.zeros(system.size)
    if not run and system.extras in _FITTED:
        spans[math.prod(system.shape) :] = np.inf  # they follow from the positions
    slack = RUN_ERROR * run.resolution if run else 0.0
    place = locate(motion, system.core.kinks, given, params, spans, slack)
    matrix = motion.matrix(place.state, params)
    if not np.isfinite(matrix @ np.ones(system.size)).all():
        matrix, place = None, place._replace(kink=True)

    kind, obstacle = _obstacle(system, motion, place, slack)
    state = place.state[: system.size]
    doubts = None
    if matrix is not None:
        doubts = jacobian_uncertainty(motion, place.state[None], params, place.errors[None])[0]
    return Linearization(
        continuous=system.continuous,
        matrix=matrix,
        uncertainty=doubts,
        state=state,
        kind=kind,
        obstacle=obstacle,
        measured_rate=measured_rate(run, state, matrix) if run and place.at_rest else None,
        note=note_on_move(given[: system.size], state, slack),
    )


def _obstacle(
    system: Dynamics, motion: Residual, place: Location, slack: float
) -> tuple[str | None, str | None]:
    """A name and a sentence for why the eigenvalues decide nothing here."""
    if place.kink:
        return "kink", AT_A_KINK
    state, reach = place.state[None, : system.size], place.errors + (0 if place.at_rest else slack)
    if near_reset(system, state, system.params.vector, reach[None])[0]:
        return "event", "An event can reset the state here, so the eigenvalues decide nothing."
    if not system.core.autonomous:
        return "time-dependent", "The system depends on time, so eigenvalues at one moment decide nothing."
    if not place.at_rest:
        speed = np.abs(motion(place.state[None], system.params.vector)).max()
        return (
            "not an equilibrium",
            f"No equilibrium was found near this state, where the speed is {speed:.3g}.",
        )
    return None, None


def note_on_move(given: Array, state: Array, slack: float) -> str:
    offset = np.abs(state - given).max()
    if offset <= slack + _WORTH_NOTING * max(1, np.abs(given).max()):
        return ""
    return f"Taken at the equilibrium {offset:.2g} away from the given state."


def given_state(system: Dynamics, at: Any, *, fits_extras: bool = True) -> tuple[Array, Trajectory | None]:
    """The state that `at` stands for, with any clock, and the run if it is one of these same equations."""
    if isinstance(at, Trajectory) and getattr(at.system, "state_names", None) == system.state_names:
        same = type(at.system) is type(system) and at.system.params == system.params
        return system.with_clock(at.states[-1:], at.t[-1])[0], at if same else None
    whole = getattr(at, "state", None)
    if isinstance(whole, np.ndarray) and whole.shape == (system.size,):
        return system.with_clock(whole[None], 1.0)[0], None
    if isinstance(at, Mapping) and system.region.shapes:
        at = system.positions(at, "at")
    given = checks.array("at", getattr(at, "points", at))
    if given.shape == (system.size,):
        return system.with_clock(given[None], 1.0)[0], None
    state = system.with_clock(system.states_from(system.positions(given, "at")[None]), 1.0)[0]
    return (_with_extras(system, state) if fits_extras and system.extras in _FITTED else state), None


def _with_extras(system: Dynamics, state: Array) -> Array:
    """The multipliers or further states that bring given positions nearest to rest."""
    from scipy.optimize import least_squares

    motion, params = motion_of(system), system.params.vector
    extras = slice(math.prod(system.shape), system.size)

    def whole(values: Array) -> Array:
        states = state[None].copy()
        states[0, extras] = values
        return states

    def speeds(values: Array) -> Array:
        return np.array(motion(whole(values), params)[0])

    def slopes(values: Array) -> Array:
        matrix = motion.jacobians(whole(values), params)[0]
        columns = np.eye(system.size, system.size - extras.start, -extras.start)
        dense = matrix[:, extras] if isinstance(matrix, np.ndarray) else matrix @ columns
        return np.nan_to_num(dense, posinf=0, neginf=0)

    # A multiplier of 0 would switch its constraint off, and leave the fit no slope to follow.
    guess = np.ones_like(state[extras]) if system.extras == "multipliers" else state[extras]
    if not np.isfinite(speeds(guess)).all():
        return state
    fitted = least_squares(speeds, guess, slopes, method="lm").x if speeds(guess).any() else guess
    return np.array(whole(fitted if np.isfinite(speeds(fitted)).all() else guess)[0])


def _has_value(system: Dynamics, state: Array) -> bool:
    landscape = system.landscape
    return landscape is not None and math.isfinite(landscape.value(state[: len(landscape.variables)]))
