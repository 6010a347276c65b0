"""Equilibria near given states, and their rates, for many sets of parameters at once."""

from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.diagnosis import largest
from dynopt.numerics.newton import LARGEST_DENSE, Residual
from dynopt.numerics.spectrum import growth, sparse_eigenvalues
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.linearize import given_state

_ITERATIONS = 60
_BATCH_ENTRIES = 1 << 21
_REACH = 0.25  # how far off, relative to its size, `at` may be from the equilibrium that it stands for
_STAGES = 24


def as_dynamics(system: Any, analysis: str, params: Any = None) -> Dynamics:
    """A flow or map with these parameters. A search has no equations, and is refused."""
    system = as_system(system)
    if not isinstance(system, Dynamics):
        raise InputError(
            f"{analysis} needs the equations of a flow or map, and {system.name} is a search. "
            "For searches there are stability, basins, sweep and compare."
        )
    return system if params is None else system.with_params(params)


def refuse_time(system: System, analysis: str) -> None:
    if isinstance(system, Dynamics) and not system.core.autonomous:
        raise InputError(f"{analysis} needs equations that do not depend on time, and {system.name} does.")


def rest_near(system: Dynamics, states: Array, params: Array, reach: Any = np.inf) -> Array:
    """The equilibrium to which Newton's method goes straight from each state, with its row of `params`.

    A row is NaN where a step fails to shrink, or where the end is further off than `reach` times the size.
    """
    motion, size = Residual(system.function, system.continuous, system.size), system.size
    current = system.with_clock(states, 1.0).copy()
    last, arrived = np.full(len(states), np.inf), np.zeros(len(states), dtype=bool)
    rows = np.flatnonzero(np.isfinite(states).all(axis=1))
    with np.errstate(all="ignore"):
        for _ in range(_ITERATIONS):
            if not len(rows):
                break
            steps = motion.newton_steps(current[rows], params[rows], motion(current[rows], params[rows]))
            length, extent = largest(steps), np.maximum(largest(current[rows, :size]), 1e-3)
            shrinks = length < 0.9 * last[rows]
            arrived[rows] = length <= 1e-9 * extent
            current[rows[shrinks], :size] += steps[shrinks]
            last[rows] = length
            rows = rows[shrinks & (length > 1e-14 * extent)]
        arrived &= largest(current[:, :size] - states) <= reach * np.maximum(largest(states), 1)
    return np.where(arrived[:, None], current[:, :size], np.nan)


def carried(system: Dynamics, state: Array, params: Array) -> Array:
    """One equilibrium of the system, followed in stages to each row of `params`. NaN where it is lost."""
    states, own = np.tile(state, (len(params), 1)), system.params.vector
    # The stages are geometric where they can be, since a weight or a step acts through its logarithm.
    alike = params * own > 0
    ratio = np.divide(params, own, out=np.ones_like(params), where=alike)
    for share in np.linspace(0, 1, _STAGES + 1)[1:-1]:
        between = np.where(alike, own * ratio**share, own + share**2 * (params - own))
        states = rest_near(system, states, between)
    return rest_near(system, states, params)


def equilibrium_at(system: Dynamics, at: Any) -> Array:
    """The equilibrium that `at` stands for, or an error."""
    if at is None:
        raise InputError("at must be a run, an equilibrium, or positions shaped like a start.")
    state = given_state(system, at)[0]
    reach = _REACH * max(1, np.abs(state).max())
    found = Residual(system.function, system.continuous, system.size).polish(
        state, system.params.vector, reach
    )
    if found is None:
        raise InputError(
            f"at is not near a smooth equilibrium of {system.name} with the parameters {system.params}. "
            "Pass a run that has settled, or one of equilibria(system)."
        )
    return found[0]


def rates_at(system: Dynamics, states: Array, params: Array) -> Array:
    """The rate of convergence at each state, as `stability` defines it. NaN where there is no Jacobian."""
    rates = np.full(len(states), np.nan)
    rows = np.flatnonzero(np.isfinite(states).all(axis=1) & system.core.autonomous)
    if system.size > LARGEST_DENSE:
        for row in rows:
            matrix = system.function.sparse_jacobian(states[row], params[row])
            if np.isfinite(matrix.data).all():
                found = sparse_eigenvalues(matrix, system.continuous, system.shape[0] * system.shape[1])[0]
                rates[row] = -growth(found, system.continuous).max() if len(found) else np.nan
        return rates
    count = _BATCH_ENTRIES // system.size**2
    for first in range(0, len(rows), count):
        part = rows[first : first + count]
        matrices = system.function.jacobian(states[part], params[part])
        sound = np.isfinite(matrices).all(axis=(1, 2))
        rates[part[sound]] = -growth(np.linalg.eigvals(matrices[sound]), system.continuous).max(axis=1)
    return rates + 0.0
