"""The stationary density of a noisy flow with one position, which Fokker and Planck's equation gives."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.systems.dynamics.base import Dynamics

_POINTS = 6001
_NEGLIGIBLE = 0.02  # the share of its peak to which a density must have fallen where its integral ends


@np.errstate(all="ignore")
def stationary_density(system: Dynamics, places: Array) -> Array | None:
    """The density at rising places that span most of it. None where it has no such form, or no known sum.

    With the drift a and the variance b² it is proportional to exp(∫2a/b²)/b².
    """
    from scipy.integrate import cumulative_trapezoid

    core, noise = system.core, system.noise
    if not (noise and core.continuous and system.size == (2 if noise.thermal and noise.damping else 1)):
        return None
    if any(event.acts for event in core.events) or core.time in graph.walk(noise.outputs):
        return None
    variance = graph.add(amplitude**2 for _, _, amplitude in noise.amplitudes)
    drift = core.outputs[-1] * (noise.damping or graph.ONE)
    span = places[-1] - places[0]
    grid = np.linspace(places[0] - span, places[-1] + span, _POINTS)
    states = np.pad(grid[:, None], [(0, 0), (0, system.size - 1)])
    drifts, variances = VectorFunction(core.states, core.params, (drift, variance))(
        states, system.params.vector
    ).T
    # Runs stay between the places where the noise vanishes, or the equations have no value.
    walls = np.flatnonzero(~(np.isfinite(drifts) & (variances > _NEGLIGIBLE**3 * np.nanmedian(variances))))
    first, last = (
        walls[walls < _POINTS / 2].max(initial=-1) + 1,
        walls[walls > _POINTS / 2].min(initial=_POINTS),
    )
    grid, drifts, variances = grid[first:last], drifts[first:last], variances[first:last]
    if len(grid) < _POINTS / 10:
        return None
    logs = cumulative_trapezoid(2 * drifts / variances, grid, initial=0) - np.log(variances)
    density = np.exp(logs - logs.max())
    if not density[[0, -1]].max() < _NEGLIGIBLE:
        return None
    return np.asarray(np.interp(places, grid, density / np.trapezoid(density, grid), 0, 0))
