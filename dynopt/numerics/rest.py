"""States of rest: where they are, how well that is known, and whether the equations are smooth there.

States come in batches `(N, width)`, with any clock as their last column. `params` is `(P,)` or `(N, P)`.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.linear import Factors, Matrices, regular_inverses
from dynopt.numerics.newton import LARGEST_DENSE, Residual, Rows, newton_batch
from dynopt.numerics.scales import own_scales, rounding

# A state stands for an equilibrium that is within this share of each scale: the Jacobians then differ by
# less than 3%.
NEAR = 0.05
_NEAR_IN_A_VALLEY = 0.01  # the share of the length over which the entries of the Jacobian change by half
# Equations with no scale have the same verdict everywhere. There a state must have three digits right.
_DIGITS = 1e-3
_STEPS = 3  # a root lies within this many of Newton's steps, unless it is more than a triple one
_RESOLVED = 100  # a scale below this many errors of the state marks a singular root, which has no scale
_ON_SWITCH = 1e-7  # the share of a scale within which a state that is not at rest counts as on a switch
_SWITCHES_EXAMINED = 20
SHORTEST = 1e-100  # a distance from zero whose cube does not underflow
# A jump is the same, within `_SAME_JUMP` of itself, across a gap and across one `_WIDER` times as wide.
_WIDER = 64
_ACROSS = np.array([0, 1, -1, _WIDER, -_WIDER])
_SAME_JUMP = 0.25
_JUMP_ROUNDINGS = 1000  # the least jump that is not put down to rounding


class Location(NamedTuple):
    """The equilibrium that a state stands for, or else that state.

    Attributes:
        state: with any clock.
        errors: how far each state may be from the true equilibrium.
        at_rest: whether it is an equilibrium.
        kink: whether the equations or their slopes jump there.
    """

    state: Array
    errors: Array
    at_rest: bool
    kink: bool


def locate(
    motion: Residual,
    switches: VectorFunction,
    given: Array,
    params: Array,
    spans: ArrayLike = 0.0,
    slack: float = 0.0,
    leeway: float = 1.0,
) -> Location:
    """The equilibrium beside one state.

    Args:
        motion, params: the equations.
        switches: functions away from whose zeros they are smooth.
        given: the state.
        spans: the range that each state is known to cover, or 0.
        slack: the error of the given state.
        leeway: how many times further off than is usual the equilibrium may be.
    """
    size = motion.size

    def kink_within(state: Array, blur: Array) -> bool:
        return bool(at_kink(motion, switches, state[None], params, blur[None])[0])

    (at_rest,), (errors,) = rest_errors(motion, given[None], params)
    if at_rest:
        return Location(given, errors, True, kink_within(given, errors))
    if kink_within(given, rounding(given[:size])):
        return Location(given, errors, False, True)

    scale = scales_at(motion, given, params, spans)
    (state,), (converged,) = settle(motion, given[None], params, scale)
    (at_rest,), (errors,) = rest_errors(motion, state[None], params)
    if converged or at_rest:
        offsets = (np.abs(state - given)[:size] - errors - slack) / leeway
        outside = offsets > NEAR * np.asarray(spans)
        if outside.any():
            outside &= offsets > _reach(motion, state, params, errors)
        if not outside.any():
            return Location(state, errors, True, kink_within(state, errors))
    return Location(given, np.zeros(size), False, kink_within(given, slack + _ON_SWITCH * scale))


def _reach(motion: Residual, state: Array, params: Array, errors: Array) -> Array:
    """How far from an equilibrium a state may be, and still stand for it."""
    scale = scales_at(motion, state, params, default=np.inf)
    if (scale < _RESOLVED * errors).any() or np.isinf(scale).all():
        return by_digits(state[: motion.size])
    # In a narrow valley the Jacobian's entries nearly cancel, which shortens the scales by diag(|J⁻¹||J|).
    matrix = np.asarray(jacobians(motion, state[None], params))
    cancellation = (np.abs(regular_inverses(matrix)[0]) * np.abs(matrix[0]).T).sum(axis=1)
    share = np.fmax(NEAR, _NEAR_IN_A_VALLEY * cancellation)
    return np.where(np.isinf(scale), by_digits(state[: motion.size]), share * scale)


def by_digits(state: Array) -> Array:
    """How far off a state may be where the equations give it no scale."""
    return _DIGITS * np.maximum(np.abs(state), 1)


def jacobians(motion: Residual, states: Array, params: Array) -> Matrices:
    """The Jacobians of the motion: those of the function, less the identity for a map."""
    size = motion.size
    if size <= LARGEST_DENSE:
        matrices = motion.function.jacobian(states, params)[:, :size, :size]
        return matrices if motion.continuous else matrices - np.eye(size)
    from scipy.sparse import identity

    sparse = [motion.matrix(state, _of(params, row)) for row, state in enumerate(states)]
    return sparse if motion.continuous else [matrix - identity(size) for matrix in sparse]


def scales_at(
    motion: Residual, state: Array, params: Array, spans: ArrayLike = 0.0, default: ArrayLike | None = None
) -> Array:
    """`own_scales` of the equations at one state."""

    def jacobian(points: Array) -> Any:
        return jacobians(motion, _with_clock(points, state[None]), params)

    cost = motion.size * motion.function.kernel.cost if motion.function.holds_arrays else 0
    return own_scales(jacobian, state[: motion.size], spans, default, cost)


def settle(
    motion: Residual, states: Array, params: Array, scale: ArrayLike, **options: Any
) -> tuple[Array, Mask]:
    """Where `newton_batch`, with these options, goes from each state, and whether that is a root."""

    def residual(points: Array, rows: Rows) -> Array:
        return motion(_with_clock(points, states[rows]), _of(params, rows))

    def jacobian(points: Array, rows: Rows) -> Matrices:
        return jacobians(motion, _with_clock(points, states[rows]), _of(params, rows))

    found = newton_batch(residual, jacobian, states[:, : motion.size], scale, **options)
    return _with_clock(found.x, states), found.converged


@np.errstate(all="ignore")
def rest_errors(motion: Residual, states: Array, params: Array) -> tuple[Mask, Array]:
    """Whether the motion at each state is within rounding of zero, and how far off the root may then be."""
    own = states[:, : motion.size]
    speeds = motion.function(states, params, limits=True)[:, : motion.size]
    speeds = np.abs(speeds if motion.continuous else speeds - own)
    blur = rounding(own)
    matrices = jacobians(motion, states, params)
    noise = np.array([abs(matrix) @ row for matrix, row in zip(matrices, blur, strict=True)])
    factors = Factors(matrices, np.ones_like(own))
    if motion.size <= LARGEST_DENSE:
        noise = _finite(noise) + _rounding_errors(motion.function, states, params)[:, : motion.size]
    errors = blur + _STEPS * _finite(factors.bound(speeds + noise))
    return np.asarray((speeds <= noise).all(axis=1)), errors


@np.errstate(all="ignore")
def jacobian_doubts(motion: Residual, states: Array, params: Array, errors: Array) -> Matrices:
    """How far each entry of the Jacobian may be from that at the true equilibrium, within `errors`."""
    if motion.function.holds_arrays:
        return _doubts_in_arrays(motion, states, params, errors)
    slopes, pattern, size = motion.function.derivative, motion.function.pattern, motion.size
    entries = slopes(states, params, limits=True)
    margins = _with_clock(errors.copy(), np.zeros_like(states))
    doubts = np.full_like(entries, np.inf)
    if size <= LARGEST_DENSE and slopes.outputs:
        bounds = enclose(slopes, states - margins, states + margins, params)
        doubts = np.where(
            bounds.continuous, np.maximum(bounds.upper - entries, entries - bounds.lower), np.inf
        )
    if not np.isfinite(doubts).all():
        # Intervals are no use across a removable singularity, and slow on a large system.
        margins[:, 1::2] *= 0.5  # equal moves would leave a difference of two states as it was
        sides = [np.abs(slopes(states + side * margins, params) - entries) for side in (1, -1)]
        doubts = np.where(np.isfinite(doubts), doubts, _finite(np.fmax(*sides)))
    if size > LARGEST_DENSE:
        from scipy.sparse import csc_matrix

        return [
            csc_matrix((row, (pattern.rows, pattern.columns)), pattern.shape)[:size, :size] for row in doubts
        ]
    matrices = np.zeros((len(states), *pattern.shape))
    matrices[:, pattern.rows, pattern.columns] = doubts
    return matrices[:, :size, :size]


def _doubts_in_arrays(motion: Residual, states: Array, params: Array, errors: Array) -> Matrices:
    """From the Jacobians beside each state. Those of an operator are the operator of their difference."""
    found = []
    for row, state in enumerate(states):
        margin = _with_clock(errors[row][None] * _unequal(motion.size), np.zeros_like(state)[None])[0]
        here, beside = (motion.matrix(at, _of(params, row)) for at in (state, state + margin))
        found.append(here - beside if motion.function.is_matrix_free else abs(here - beside))
    return _finite(np.array(found)) if motion.size <= LARGEST_DENSE else found


def _unequal(size: int) -> Array:
    """Shares of a move in no special direction. Equal ones would leave a difference of states as it was."""
    return np.asarray(np.cos(1 + 2.4 * np.arange(size) ** 1.3))


def _at_kink_in_arrays(
    motion: Residual, switches: VectorFunction, state: Array, params: Array, blur: Array
) -> bool:
    """Intervals show which switches are within the blur, and one move across them all whether any jumps."""
    bounds = enclose(switches, (state - blur)[None], (state + blur)[None], params)
    if not ((bounds.lower <= 0) & (bounds.upper >= 0)).any():
        return False
    probe = _unequal(len(state))

    def sampled(point: Array) -> Array:
        function = motion.function
        return np.append(function(point[None], params), function.linearized(point, params) @ probe)

    across = _WIDER * (blur + rounding(state)) * probe
    across[motion.size :] = 0
    return _is_jump(np.array([sampled(state + share * across) for share in _ACROSS]))


@np.errstate(all="ignore")
def at_kink(motion: Residual, switches: VectorFunction, states: Array, params: Array, blur: Array) -> Mask:
    """Whether the equations or their Jacobian jump at a switch that passes within `blur` of each state."""
    found = np.zeros(len(states), dtype=bool)
    if not switches.outputs:
        return found
    blur = _with_clock(np.maximum(blur, SHORTEST), np.zeros_like(states))
    if motion.function.holds_arrays:
        cases = enumerate(zip(states, blur, strict=True))
        return np.array([_at_kink_in_arrays(motion, switches, x, _of(params, k), b) for k, (x, b) in cases])
    pattern = switches.pattern
    levels, slopes = np.abs(switches(states, params)), switches.derivative(states, params)
    spreads = np.zeros_like(levels)
    np.add.at(spreads.T, pattern.rows, (np.abs(slopes) * blur[:, pattern.columns]).T)
    noise = _rounding_errors(switches, states, params) if motion.size <= LARGEST_DENSE else 0
    near = levels <= spreads + noise
    levels += noise
    for row in np.flatnonzero(near.any(axis=1)):
        for index in np.flatnonzero(near[row])[:_SWITCHES_EXAMINED]:
            own = pattern.rows == index
            columns = pattern.columns[own]
            # The shortest move that is sure to cross the switch.
            lengths = _finite(levels[row, index] / spreads[row, index]) * blur[row, columns]
            lengths = _STEPS * (lengths + rounding(states[row, columns]) + SHORTEST)
            across = np.zeros(states.shape[1])
            across[columns] = np.where(slopes[row, own] < 0, -lengths, lengths)
            across[motion.size :] = 0
            if _jumps(motion, states[row], _of(params, row), across):
                found[row] = True
                break
    return found


def _jumps(motion: Residual, state: Array, params: Array, across: Array) -> bool:
    """Whether some value or slope changes as much over a short way as over a far longer one."""
    points = state + _ACROSS[:, None] * across
    return _is_jump(np.hstack([motion.function(points, params), motion.function.derivative(points, params)]))


def _is_jump(samples: Array) -> bool:
    """From a row for each of `_ACROSS`."""
    if not np.isfinite(samples).all():
        return True
    short, long = np.ptp(samples[:3], axis=0), np.ptp(samples[[0, 3, 4]], axis=0)
    is_real = short > _JUMP_ROUNDINGS * rounding(samples[:3]).max(axis=0)
    return bool((is_real & (long < (1 + _SAME_JUMP) * short)).any())


def _rounding_errors(function: VectorFunction, states: Array, params: Array) -> Array:
    """Of each output, from the width of its enclosure at a point. It is 0 where that says nothing."""
    bounds = enclose(function, states, states, params)
    return _finite(np.where(bounds.continuous, bounds.upper - bounds.lower, 0))


def _of(params: Array, rows: Any) -> Array:
    return params[rows] if params.ndim == 2 else params


def _with_clock(points: Array, states: Array) -> Array:
    """The points, with the further columns that the states have."""
    size = points.shape[1]
    if size == states.shape[1]:
        return points
    return np.hstack([points, np.broadcast_to(states[:, size:], (len(points), states.shape[1] - size))])


def _finite(values: Any) -> Array:
    return np.where(np.isfinite(values), values, 0.0)
