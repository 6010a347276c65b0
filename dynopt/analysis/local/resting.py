"""Equilibria near given states, and the verdicts on them, for many sets of parameters at once."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.analysis.local.curvatures import hessian_at, on_curvatures, on_parabola
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.types import ParameterValues
from dynopt.numerics import rest
from dynopt.numerics.kinks import at_kink
from dynopt.numerics.newton import BATCH_ENTRIES, LARGEST_DENSE
from dynopt.numerics.scales import with_swings
from dynopt.numerics.sparse_spectrum import sparse_spectrum
from dynopt.numerics.spectrum import Verdicts, eigenvalues, growth, sides, verdicts
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.linearize import given_state, motion_of, near_reset

_GUESS = 250  # a guess may be this many times as far off as a state that stands for the equilibrium
_STILL = 1e-9  # the scale, beside its size or 1, of a state that has no other since it has not moved
_STAGES = 24  # in which an equilibrium is followed, so that none moves it far enough to change branch


def as_dynamics(system: System, analysis: str, params: ParameterValues | None = None) -> Dynamics:
    """A flow or map with these parameters. A search has no equations, and is refused."""
    system = as_system(system)
    if not has_equations(system):
        raise InputError(
            f"{analysis} needs the equations of a flow or map, and {system.name} is a search. "
            "For searches there are stability, basins, sweep and compare."
        )
    return system if params is None else system.with_params(params)


def refuse_time(system: System, analysis: str) -> None:
    if has_equations(system) and not system.core.autonomous:
        raise InputError(f"{analysis} needs equations that do not depend on time, and {system.name} does.")


def scales_of(system: Dynamics, state: Array, params: Array | None = None, spans: ArrayLike = 0.0) -> Array:
    """Each state's own scale near one state `(size,)`, as `numerics.scales.own_scales` defines it."""
    params = system.params.vector if params is None else params
    return rest.scales_at(motion_of(system), system.with_clock(state[None], 1.0)[0], params, spans)


def ways_of(system: Dynamics, starts: Array, ends: Array, params: Array) -> Array:
    """How far each state of some runs has come or swung, `(N, size)`, as far as their ends show."""
    ways = np.abs(ends - starts)
    usable = np.flatnonzero(np.isfinite(ways).all(axis=1))
    if not len(usable) or system.size > LARGEST_DENSE:
        return np.array(ways)
    typical = usable[[len(usable) // 2]]
    matrices = motion_of(system).jacobians(system.with_clock(ends[typical], 1.0), params[typical])
    return with_swings(ways, matrices[0])


def rests_of_runs(system: Dynamics, starts: Array, ends: Array, params: Array) -> tuple[Array, Array]:
    """The equilibrium that each run has reached or nearly so, or NaN; and the scales of its states."""
    scales = ways_of(system, starts, ends, params)
    usable = np.flatnonzero(np.isfinite(ends).all(axis=1))
    if len(usable):
        row = usable[len(usable) // 2]
        end = system.with_clock(ends[[row]], 1.0)[0]
        least = _STILL * np.maximum(np.abs(ends[row]), 1)
        scales = np.maximum(scales, rest.scales_at(motion_of(system), end, params[row], default=least))
    rests = rest_near(system, ends, params, rest.NEAR, scales)
    rests[near_reset(system, rests, params, np.abs(ends - rests))] = np.nan  # the run may never get there
    return rests, scales


def rest_near(
    system: Dynamics, states: Array, params: Array, reach: ArrayLike = np.inf, scale: Array | None = None
) -> Array:
    """The equilibrium to which Newton's method goes straight from each state, with its row of `params`.

    A row is NaN where a step fails to shrink, or where the end is further off than `reach` times the
    `scale`, which is `(size,)` or `(N, size)`. By default it is that of the equations at the first state.
    """
    usable = np.flatnonzero(np.isfinite(states).all(axis=1))
    if not len(usable):
        return np.full_like(states, np.nan)
    if scale is None:
        scale = scales_of(system, states[usable[0]], params[usable[0]])
    ends, found = rest.settle(motion_of(system), system.with_clock(states, 1.0), params, scale, damped=False)
    ends = ends[:, : system.size]
    found &= (np.abs(ends - states) <= np.multiply(reach, scale)).all(axis=1)
    return np.where(found[:, None], ends, np.nan)


def carried(system: Dynamics, state: Array, params: Array) -> Array:
    """One equilibrium of the system, followed in stages to each row of `params`. NaN where it is lost."""
    states, own = np.tile(state, (len(params), 1)), system.params.vector
    scale = scales_of(system, state)
    # The stages are geometric where they can be, since a weight or a step acts through its logarithm.
    alike = params * own > 0
    ratio = np.divide(params, own, out=np.ones_like(params), where=alike)
    for share in np.linspace(0, 1, _STAGES + 1)[1:-1]:
        between = np.where(alike, own * ratio**share, own + share**2 * (params - own))
        states = rest_near(system, states, between, scale=np.fmax(scale, np.abs(states - state)))
    return rest_near(system, states, params, scale=np.fmax(scale, np.abs(states - state)))


def equilibrium_at(system: Dynamics, at: Any) -> Array:
    """The equilibrium for which `at` is a guess, or an error."""
    if at is None:
        raise InputError("at must be a run, an equilibrium, or positions shaped like a start.")
    motion, params = motion_of(system), system.params.vector
    given = given_state(system, at)[0]
    place = rest.locate(motion, system.core.kinks, given, params, leeway=_GUESS)
    if not place.at_rest:
        raise InputError(
            f"at is not near a smooth equilibrium of {system.name} with the parameters {system.params}. "
            "Pass a run that has settled, or one of equilibria(system)."
        )
    return place.state


def verdicts_at(system: Dynamics, states: Array, params: Array | None = None) -> Verdicts:
    """The verdict of `stability` on each of the equilibria `(N, size)`, with its row of `params`.

    The distance that Newton's method has still to go counts as an error, so polish the states first. There
    is no verdict and no rate for a row that is NaN, at a kink or a reset, or where time plays a part.
    """
    count, motion = len(states), motion_of(system)
    params = np.broadcast_to(system.params.vector if params is None else params, (count, len(system.params)))
    found = Verdicts(np.zeros(count, dtype=bool), np.zeros(count, dtype=bool), np.full(count, np.nan))
    usable = np.flatnonzero(np.isfinite(states).all(axis=1) & system.core.autonomous)
    if system.size > LARGEST_DENSE and system.function.holds_arrays and on_parabola(system):
        for row in usable:
            verdict = _verdict_by_curvatures(system, states[row], params[row])
            found.stable[row], found.unstable[row], found.rate[row] = verdict
        return found
    batch = max(1, BATCH_ENTRIES // system.size**2)
    for first in range(0, len(usable), batch):
        rows = usable[first : first + batch]
        errors = rest.rest_errors(motion, states[rows], params[rows])[1]
        smooth = ~at_kink(motion, system.core.kinks, states[rows], params[rows], errors)
        smooth &= ~near_reset(system, states[rows], params[rows], errors)
        if not len(rows := rows[smooth]):
            continue
        doubts = rest.jacobian_uncertainty(motion, states[rows], params[rows], errors[smooth])
        if system.size <= LARGEST_DENSE:
            matrices = system.function.jacobian(states[rows], params[rows], limits=True)
            part = verdicts(matrices, system.continuous, np.asarray(doubts))
            found.stable[rows], found.unstable[rows], found.rate[rows] = part
            continue
        for row, doubt in zip(rows, doubts, strict=True):
            verdict = _sparse_verdict(system, motion.matrix(states[row], params[row]), doubt)
            found.stable[row], found.unstable[row], found.rate[row] = verdict
    return found


def _verdict_by_curvatures(system: Dynamics, state: Array, params: Array) -> tuple[bool, bool, float]:
    system = system.with_params(dict(zip(system.params, params.tolist(), strict=True)))
    local = hessian_at(system, state)
    if local is None or local.kind:
        return False, False, np.nan
    stand_ins = (
        on_curvatures(system, each) for each in (local.widest, local.mildest, local.curvatures.values)
    )
    widest, mildest, found = (verdicts_at(small, np.zeros((1, small.size))) for small in stand_ins)
    return bool(widest.stable[0]), bool(mildest.unstable[0]), float(found.rate[0])


def _sparse_verdict(system: Dynamics, matrix: Any, doubts: Any) -> tuple[bool, bool, float]:
    if not np.isfinite(matrix @ np.ones(system.size)).all():
        return False, False, np.nan
    positions = system.shape[0] * system.shape[1]
    (values, errors, _), sure = sparse_spectrum(matrix, system.continuous, positions, doubts, vectors=False)
    if not len(values):
        return False, False, np.nan
    found = sides(values, errors, system.continuous)
    rate = -growth(values, system.continuous).max() + 0.0
    return sure and bool((found < 0).all()), bool((found > 0).any()), rate


def rates_at(system: Dynamics, states: Array, params: Array) -> Array:
    """The rate of convergence at each state. It is quicker than `verdicts_at`, and looks for no kink."""
    if system.size > LARGEST_DENSE or not system.core.autonomous:
        return verdicts_at(system, states, params).rate
    rates = np.full(len(states), np.nan)
    usable = np.flatnonzero(np.isfinite(states).all(axis=1))
    batch = BATCH_ENTRIES // system.size**2
    for first in range(0, len(usable), batch):
        rows = usable[first : first + batch]
        values = eigenvalues(system.function.jacobian(states[rows], params[rows]))
        rates[rows] = -growth(values, system.continuous).max(axis=1)
    return np.asarray(rates + 0.0)
