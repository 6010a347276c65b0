"""The goal of the fastest local convergence to one equilibrium."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from dynopt.analysis.local.curvatures import hessian_at, on_curvatures
from dynopt.analysis.local.resting import (
    carried,
    equilibrium_at,
    rates_at,
    refuse_time,
    rest_near,
    scales_of,
    verdicts_at,
)
from dynopt.analysis.local.stability import stability
from dynopt.analysis.local.stand_ins import long_run, without_roots
from dynopt.analysis.noise.fluctuations import at_rest, fluctuations
from dynopt.analysis.noise.linearization import NoisyStep
from dynopt.analysis.studies.goals.space import Best, Request, Space
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.dynamics.linearize import given_state

_SAMPLES = 256  # for each parameter
# Each candidate is linearised by itself, so the search is a smaller one.
_EFFORT_UNDER_NOISE: dict[str, Any] = {"population": 10, "agreed": 1e-9}
_MEAN_SQUARE = "The rate is that in mean square."
_NOT_STABLE = "No values were found that make it stable."


def best_rate(request: Request) -> Best:
    """No run is made: the rate comes from the eigenvalues, which under noise are those of the mean square."""
    space = request.space
    if request.until is not None or request.workers.executor is not None:
        raise InputError('until and executor go with goal="share". Tuning the rate makes no runs.')
    if request.at is None:
        raise InputError("at must be a run, an equilibrium, or positions shaped like a start.", missing="at")
    scan = space.scan(request.samples, _SAMPLES)
    if not has_equations(space.system):
        return _from_linearizations(space, request.at, scan)
    found = None if space.has_noise else _from_curvatures(space, space.system, request.at, scan)
    return found or _from_equations(space, space.system, request.at, scan)


def _from_curvatures(space: Space, system: Dynamics, at: Any, scan: Array) -> Best | None:
    """A method's own coefficients leave the Hessian as it is, so on arrays the ends of its spectrum serve."""
    landscape = system.landscape
    if landscape is None or not system.function.holds_arrays or landscape.params.keys() & space.names:
        return None
    local = hessian_at(system, at)
    if local is None or local.kind:
        return None
    small = on_curvatures(system, local.curvatures.values)
    return _from_equations(space, small, np.zeros(small.size), scan)._replace(at=local.state)


def _from_equations(space: Space, system: Dynamics, at: Any, scan: Array) -> Best:
    """All candidates at once, each with the equilibrium followed to its parameters."""
    from scipy.spatial import cKDTree

    rows = space.rows(scan)
    noisy = system if space.has_noise else None
    system, state = _to_linearize(system.mean_field, at_rest(system, at), rows)
    states = carried(system, state, rows)
    rates = _in_mean_square(noisy, state, rows) if noisy else partial(rates_at, system)
    scores = rates(states, rows)
    alive = np.flatnonzero(~np.isnan(scores))
    if not len(alive):
        raise InputError("over: the equilibrium at `at` does not exist anywhere in these ranges.")
    scanned = cKDTree(scan[alive])
    scale = np.maximum(scales_of(system, state), np.ptp(states[alive], axis=0))

    def rests(places: Array) -> tuple[Array, Array]:
        """The equilibrium at each place, from that of the nearest in the scan; and its parameters."""
        rows = space.rows(places)
        return rest_near(system, states[alive[scanned.query(places)[1]]], rows, scale=scale), rows

    effort = _EFFORT_UNDER_NOISE if noisy else {}
    best = space.fastest(lambda places: rates(*rests(places)), scan, scores, **effort)
    states, rows = rests(best[None])
    if noisy:
        (rate,) = rates(states, rows).tolist()
        return Best(best, rate, scan, scores, states[0], _MEAN_SQUARE if rate > 0 else _NOT_STABLE)
    verdict = verdicts_at(system, states, rows)
    return Best(
        best, float(verdict.rate[0]), scan, scores, states[0], "" if verdict.stable[0] else _NOT_STABLE
    )


def _in_mean_square(system: Dynamics, state: Array, params: Array) -> Callable[[Array, Array], Array]:
    """The rates of `fluctuations`, from equilibria of the mean field and their parameters."""
    limit = long_run(system, params)
    local = fluctuations(system, state)
    if limit is None or local.rate is None:
        raise InputError(f"There is no rate to tune at this state. {local.reason}")
    step = NoisyStep(limit, local.state)

    def rates(states: Array, rows: Array) -> Array:
        found = map(step.about, states, rows)
        return np.array([linear.moments.rate() if linear else np.nan for linear in found])

    return rates


def _to_linearize(system: Dynamics, at: Any, params: Array) -> tuple[Dynamics, Array]:
    """The equations whose eigenvalues `stability` would take, and their equilibrium."""
    limit = long_run(system, params) or system
    refuse_time(limit, "Tuning the rate")
    state = given_state(limit, at)[0]
    local = stability(limit, state)
    if local.kind == "not an equilibrium":
        state = equilibrium_at(limit, at)
        local = stability(limit, state)
    if local.state is None or local.rate is None or (local.stable is None and limit is not system):
        raise InputError(f"There is no rate to tune at this state. {stability(system, state).reason}")
    simpler = without_roots(limit, local.state)
    holds = simpler.holds(local.state[None], limit.params.vector)[0]
    return simpler.system if holds else limit, local.state


def _from_linearizations(space: Space, at: Any, scan: Array) -> Best:
    """One candidate at a time, for a system that finds its own equilibrium and Jacobian."""
    system = space.system
    positions = getattr(at, "points", at)
    try:
        has_equilibrium = system.linearize(positions).state is not None
    except InputError:
        has_equilibrium = False
    if not has_equilibrium:
        raise InputError(
            f"Tuning the rate needs an equilibrium, and {system.name} is a search, or has none at `at`.",
            advice='Use goal="share", or sweep.',
        )

    def rates(places: Array) -> Array:
        candidates = (space.at(place) for place in places)
        return np.array([other and stability(other, positions).rate for other in candidates], dtype=float)

    scores = rates(scan)
    if np.isnan(scores).all():
        raise InputError(f"over: {system.name} has no rate at `at` anywhere in these ranges.")
    best = space.fastest(rates, scan, scores)
    score = float(rates(best[None])[0])
    return Best(best, score, scan, scores, positions, "" if score > 0 else _NOT_STABLE)
