"""Whether runs are at rest: within a few tolerances of an equilibrium, now and at all later times.

A small speed alone would not do, since it is small on a plateau and along a slow valley too. The test is
whether Newton's step to the equilibrium lies inside a band around each state.
"""

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.diagnosis import largest
from dynopt.engines.integrator import Integrator
from dynopt.engines.settings import ATOL, HORIZON
from dynopt.engines.steppers.segment import Flags, Rows, picked, rows_of
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.numerics.linear import Factors, Matrices
from dynopt.numerics.newton import BATCH_ENTRIES, LARGEST_DENSE

_BAND = 10  # in tolerances: an explicit scheme hovers a few of them from an equilibrium
_SHARE_AT_UNTIL = 1e-6  # of a state's motion: what may be left of it when the user has fixed the time
_SLOWED = 1e-4  # of its highest rate so far. Only a run that has slowed so, or has hardly moved, is tested.
_ITERATES = 6  # of a map at rest, which stay within as many bands of it
_PATIENCE = 3000  # evaluations, after which every run is tested
_UNSOLVED = 1e-7  # the share of a motion that an ill-conditioned solve may leave
_UNDERFLOWN = 1e-250  # an enclosure that is not zero, and yet this small
_LATER = 2.0 ** np.array([0, 1, 4, 12, 40, 120, 1000])  # multiples of the time, which cut the future in parts
_NEUTRAL = 1e-7  # beside the fastest mode: a double eigenvalue is known to the root of rounding


class RestTest:
    """`settles` says whether the runs go on until they rest, or end at a given time."""

    def __init__(self, integrator: Integrator, *, settles: bool) -> None:
        self._integrator, self._settles = integrator, settles
        self._latest = largest(integrator.first_motion)
        self._highest = self._latest.copy()

    def __call__(self, rows: Rows, *, stalled: bool = False) -> tuple[Rows, Rows]:
        """Those of the runs that are at rest, and those that are not and yet will never move again."""
        integrator, core = self._integrator, self._integrator.core
        now = integrator.motion(picked(integrator.runs.states, rows), rows_of(integrator.params, rows))
        slow = np.flatnonzero(self._is_slow(rows, now, stalled))
        if not len(slow):
            return rows[:0], rows[:0]
        rows, now = rows[slow], picked(now, slow)
        states, params = picked(integrator.runs.states, rows), rows_of(integrator.params, rows)
        own, band = states[:, : integrator.size], self._band(rows)
        resting = _near_equilibrium(core.motion, states, params, now, band)
        if len(kept := core.signs.states):
            # A population that grows is not at rest, however small it still is.
            growing = (now * np.sign(own) > 0) & (np.abs(own) <= band)
            resting &= ~growing[:, kept].any(axis=1)

        if not core.continuous and len(near := np.flatnonzero(resting)):
            # A chaotic map can land beside a repeller in one step.
            first = later = picked(states, near)
            for _ in range(_ITERATES):
                later = core.function(later, rows_of(params, near))
            resting[near] = largest((later - first)[:, : integrator.size] / picked(band, near)) <= _ITERATES

        stuck = np.zeros(len(rows), dtype=bool)
        if core.autonomous:
            if not core.continuous:
                stuck = ~resting & (largest(own + now - own) == 0)
            if (still := largest(now) == 0).any():
                stuck[still] = _has_underflown(core.motion, states[still], rows_of(params, still))
                resting &= ~stuck
        else:
            fading = largest(now * integrator.runs.t[rows, None] / band) <= 1
            if len(hopeful := np.flatnonzero(resting | fading)):
                resting[hopeful] = self._stays(rows[hopeful], band[hopeful], resting[hopeful])
        if any(event.acts for event in core.events):
            awaits = self._awaits_an_event(rows)
            resting, stuck = resting & ~awaits, stuck & ~awaits
        return rows[resting], rows[stuck]

    def _band(self, rows: Rows) -> Array:
        integrator, settings = self._integrator, self._integrator.settings
        travel = picked(integrator.runs.travel, rows)[:, : integrator.size]
        if self._settles:
            # Going on costs little, so a long way from the start does not excuse more than a short one.
            slack = _BAND * settings.rtol * np.minimum(travel, max(settings.atol / ATOL, 1))
        else:
            slack = max(_BAND * settings.rtol, _SHARE_AT_UNTIL) * travel
        return np.maximum(_BAND * integrator.tolerance(rows), _BAND * picked(integrator.atol, rows) + slack)

    def _is_slow(self, rows: Rows, now: Array, stalled: bool) -> Flags:
        """Which runs are worth a Jacobian."""
        integrator, runs = self._integrator, self._integrator.runs
        slowed = max(_SLOWED, _BAND**2 * integrator.settings.rtol)
        if self._settles and not stalled:
            # This is quick, but depends on the states' units. So it can delay the test, and never prevent it.
            speed = largest(now)
            self._highest[rows] = highest = np.maximum(self._highest[rows], speed)
            slow = (speed <= slowed * highest) | (runs.nfev[rows] > _PATIENCE)
            slow |= largest(picked(runs.travel, rows)) <= slowed * largest(picked(runs.origin, rows))
            slow &= speed <= self._latest[rows]  # or it is leaving a saddle
            self._latest[rows] = speed
            return slow
        band = self._band(rows)
        speed, first_speed = largest(now / band), largest(picked(integrator.first_motion, rows) / band)
        if stalled:  # Newton's step is short beside a pole too
            return speed <= first_speed
        hardly_moved = largest(picked(runs.travel, rows)[:, : integrator.size] / band) <= 1 / slowed
        return hardly_moved | (speed <= slowed * first_speed) | (not integrator.core.autonomous)

    def _stays(self, rows: Rows, band: Array, resting: Flags) -> Flags:
        """For a system that depends on time: whether each state is at rest for good.

        Intervals bound its motion over all later times. Either that motion adds up to less than the band, or
        the state rests now and no later motion moves its equilibrium out of the band. Nor may the
        equilibrium lose its stability.
        """
        integrator, core, size = self._integrator, self._integrator.core, self._integrator.size
        t, states = integrator.runs.t[rows], integrator.runs.states[rows, :size]
        params = core.ramp_params(rows_of(integrator.given_params, rows), integrator.ramp(rows))
        origin = np.where(
            t > 0, 0, 2 * t - integrator.time_scale[rows]
        )  # times count from before the present
        params = np.column_stack([np.broadcast_to(params, (len(rows), params.shape[-1])), origin])
        times = np.minimum((t - origin) * _LATER[:, None], HORIZON)
        places = np.concatenate(
            [np.broadcast_to(states, (len(times), *states.shape)), 1 / times[:, :, None]], axis=2
        )
        worst = _worst(core.late_motion, places, params)
        drift = (np.abs(worst) * np.diff(times, axis=0)[:, :, None]).sum(axis=0)
        stays: Flags = (drift <= band).all(axis=1)

        if len(open_ := np.flatnonzero(resting & ~stays)):
            parts = len(times) - 1
            at, their = places[:, open_].reshape(-1, size + 1), np.tile(params[open_], (parts + 1, 1))
            bands = np.tile(band[open_], (parts + 1, 1))
            near = _near_equilibrium(core.late_motion, at, their, core.late_motion(at, their), bands)
            within = _is_within_reach(core.late_motion, at, their, worst[:, open_], band[open_])
            stays[open_] = near.reshape(parts + 1, -1).all(axis=0) & within
        # A state that lies exactly on an equilibrium stays there, stable or not.
        if len(moving := np.flatnonzero(stays & worst.any(axis=(0, 2)))):
            stays[moving] = _stays_stable(
                core.late_motion, core.continuous, places[:, moving], params[moving]
            )
        return stays

    def _awaits_an_event(self, rows: Rows) -> Flags:
        """Whether the passing of time alone may set off an event that acts."""
        integrator, surfaces = self._integrator, self._integrator.core.triggers.acting_surfaces
        lower = np.column_stack([integrator.runs.states[rows, : integrator.size], integrator.runs.t[rows]])
        lower = np.hstack([lower, np.zeros_like(lower)])
        lower[:, -1] = 1
        upper = lower.copy()
        upper[:, integrator.size] = HORIZON
        bounds = enclose(surfaces.function, lower, upper, rows_of(integrator.given_params, rows))
        low, high = np.split(bounds.lower, 2, axis=1), np.split(bounds.upper, 2, axis=1)
        moves = (low[1] != 0) | (high[1] != 0)
        return np.asarray((moves & (surfaces.sides(low[0]) != surfaces.sides(high[0]))).any(axis=1))


def _jacobians(function: VectorFunction, states: Array, params: Array, size: int) -> Matrices:
    if size <= LARGEST_DENSE:
        return function.jacobian(states, params)[:, :size, :size]
    return [
        function.sparse_jacobian(state, rows_of(params, k))[:size, :size] for k, state in enumerate(states)
    ]


def _near_equilibrium(
    function: VectorFunction, states: Array, params: Array, motion: Array, band: Array
) -> Flags:
    """Whether Newton's step from each state, for this motion, lies inside the band."""
    size = band.shape[1]
    near: Flags = largest(motion) == 0
    count = max(1, BATCH_ENTRIES // size**2)
    for first in range(0, len(states), count):
        part = slice(first, first + count)
        if function.holds_arrays and _is_out_of_reach(
            function, states[part], rows_of(params, part), motion[part], band[part]
        ):
            continue
        matrices = _jacobians(function, states[part], rows_of(params, part), size)
        if isinstance(matrices, np.ndarray):
            # Two bounds spare most runs a solve. No move inside the band changes a rate by more than `reach`.
            # And where the diagonal dominates, some such move cancels any motion within its `margin`.
            sizes, needed = np.abs(matrices), np.abs(motion[part])
            reach = np.einsum("nij,nj->ni", sizes, band[part])
            margin = 2 * np.einsum("nii->ni", sizes) * band[part] - reach
            near[part] |= np.asfortranarray(needed < margin).all(axis=1)
            hopeful = np.flatnonzero(~near[part] & (largest(needed / (reach + _UNDERFLOWN)) <= 1))
            matrices = picked(matrices, hopeful)
        else:
            hopeful = np.flatnonzero(~near[part])
            matrices = [matrices[k] for k in hopeful.tolist()]
        if len(rows := first + hopeful):
            at = picked(states, rows), rows_of(params, rows), picked(motion, rows), picked(band, rows)
            near[rows] = _step_is_short(function, matrices, *at)
    return near


def _is_out_of_reach(
    function: VectorFunction, states: Array, params: Array, motion: Array, band: Array
) -> bool:
    """Whether a few products show that no move inside the band cancels any of these motions."""
    size = band.shape[1]
    for k, state in enumerate(states):
        reach = abs(function.linearized(state, rows_of(params, k))[:size, :size]) @ band[k]
        # A row's sum is at most √size times its length, which the products estimate.
        if not np.abs(motion[k]).sum() > _BAND * np.sqrt(size) * reach.sum():
            return False
    return True


def _step_is_short(
    function: VectorFunction, matrices: Matrices, states: Array, params: Array, motion: Array, band: Array
) -> Flags:
    size = band.shape[1]
    factors = Factors(matrices, band)

    def solved(motions: Array, which: Rows | slice) -> tuple[Array, Array]:
        """Newton's steps, and the motions that they leave."""
        steps = factors.solve(-motions, which)
        if isinstance(matrices, np.ndarray):
            return steps, motions + np.einsum("nij,nj->ni", matrices[which], steps)
        chosen = np.arange(len(matrices))[which]
        return steps, motions + np.array([matrices[k] @ step for k, step in zip(chosen, steps, strict=True)])

    steps, left = solved(motion, slice(None))
    short: Flags = largest(steps / band) <= 1
    # A singular Jacobian leaves some motion. That is harmless if it is rounding, as on a continuum of
    # equilibria, or if it turns round within the band, as at the bottom of a very flat valley.
    sizes = factors.row_sizes + _UNDERFLOWN
    unsolved = largest(left / sizes) > _UNSOLVED * largest(motion / sizes)
    if len(rows := np.flatnonzero(short & unsolved)):
        at, their, left = states[rows], rows_of(params, rows), left[rows]
        bounds = enclose(function, at, at, their)
        error = largest((bounds.upper - bounds.lower)[:, :size] / sizes[rows])
        harmless = largest(left / sizes[rows]) <= error
        at[:, :size] += steps[rows] + left / largest(left / band[rows])[:, None]
        further = solved(function(at, their)[:, :size], rows)[1]
        short[rows] = harmless | ((left / sizes[rows] * further / sizes[rows]).sum(axis=1) <= 0)
    return short


def _is_within_reach(
    function: VectorFunction, edges: Array, params: Array, worst: Array, band: Array
) -> Flags:
    """Whether a move inside the band would cancel the `worst` motion of each part of the future.

    Over one part a gain may rise or fall by any factor, so the Jacobian at either of its `edges` may serve.
    """
    parts, count, size = worst.shape
    within = np.zeros(count, dtype=bool)
    for run in np.array_split(np.arange(count), 1 + count * parts * size**2 // BATCH_ENTRIES):
        rows = (count * np.arange(parts + 1)[:, None] + run).ravel()
        if not len(rows):
            continue
        bands, motions = np.tile(band[run], (parts + 1, 1)), worst[:, run].reshape(-1, size)
        factors = Factors(_jacobians(function, edges[rows], params[rows], size), bands)
        served = np.zeros(len(motions), dtype=bool)
        for ends in (slice(len(motions)), slice(len(run), None)):
            short = largest(factors.solve(motions, ends) / bands[ends]) <= 1
            served |= short & (np.abs(motions) <= factors.row_sizes[ends] + _UNDERFLOWN).all(axis=1)
        within[run] = served.reshape(parts, -1).all(axis=0)
    return within


def _has_underflown(function: VectorFunction, states: Array, params: Array) -> Flags:
    """Whether a motion that is computed as zero, with a Jacobian of zeros, is only too small for a double."""
    if function.holds_arrays:
        probe = np.random.default_rng(0).standard_normal(states.shape[1])
        slopes = np.array([function.linearized(x, rows_of(params, k)) @ probe for k, x in enumerate(states)])
    else:
        slopes = function.derivative(states, params)
    flat = ~np.asarray(np.asfortranarray(slopes).any(axis=1))
    if flat.any():
        bounds = enclose(function, states[flat], states[flat], rows_of(params, flat))
        size = largest(np.maximum(-bounds.lower, bounds.upper))
        flat[np.flatnonzero(flat)] = (size > 0) & (size < _UNDERFLOWN) & states[flat].any(axis=1)
    return flat


def _over_the_future(function: VectorFunction, places: Array, params: Array) -> tuple[Array, Array]:
    """Bounds `(parts, N, outputs)` between each two times of `places`, which hold the states and 1/t."""
    parts, count, width = len(places) - 1, places.shape[1], places.shape[2]
    lower, upper = places[1:].reshape(-1, width), places[:-1].reshape(-1, width)
    bounds = enclose(function, lower, upper, np.tile(params, (parts, 1)))
    low, high = np.where(bounds.empty, -np.inf, bounds.lower), np.where(bounds.empty, np.inf, bounds.upper)
    return low.reshape(parts, count, -1), high.reshape(parts, count, -1)


def _worst(function: VectorFunction, places: Array, params: Array) -> Array:
    low, high = _over_the_future(function, places, params)
    return np.where(-low > high, low, high)


def _stays_stable(function: VectorFunction, continuous: bool, places: Array, params: Array) -> Flags:
    """Whether no later time gives a growing mode to a state that has none now.

    Eigenvalues are taken at the edges of the future's parts. Between those, intervals bound each state's own
    rate of growth.
    """
    edges, count, size = places.shape[0], places.shape[1], places.shape[2] - 1
    stable: Flags = np.ones(count, dtype=bool)
    if continuous and not function.holds_arrays:  # in arrays, the diagonal has no formula of its own
        diagonal = function.pattern.rows == function.pattern.columns
        own = _over_the_future(function.derivative, places, params)[1][:, :, diagonal]
        spans = np.diff(1 / places[:, :, -1], axis=0)[:, :, None]
        present = function.derivative(places[0], params)[:, diagonal]
        growth = (np.maximum(own - np.maximum(present, 0) * (1 + _NEUTRAL), 0) * spans).sum(axis=0)
        stable = np.asarray((growth <= 1).all(axis=1))
    if size <= LARGEST_DENSE:
        matrices = function.jacobian(places.reshape(-1, size + 1), np.tile(params, (edges, 1)))[:, :, :size]
        eigenvalues = np.linalg.eigvals(np.nan_to_num(matrices))
        # These are a map's multipliers less 1, and |1 + λ|² − 1 is written out so that a small λ counts.
        rates = eigenvalues.real if continuous else eigenvalues.real + np.abs(eigenvalues) ** 2 / 2
        grows = (rates.max(axis=1) > _NEUTRAL * largest(np.abs(eigenvalues))).reshape(edges, count)
        stable &= grows[0] | ~grows.any(axis=0)
    return stable
