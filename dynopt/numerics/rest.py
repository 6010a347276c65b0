"""States of rest: where they are, and how well that is known. The shapes are those of `residual`."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.kinks import at_kink
from dynopt.numerics.linear import Factors, Matrices, regular_inverses
from dynopt.numerics.newton import LARGEST_DENSE, Rows, newton_batch
from dynopt.numerics.residual import (
    Residual,
    finite_or_zero,
    generic_direction,
    params_of,
    rounding_errors,
    with_clock,
)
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
    residual: Residual,
    switches: VectorFunction,
    given: Array,
    params: Array,
    spans: ArrayLike = 0.0,
    slack: float = 0.0,
    leeway: float = 1.0,
) -> Location:
    """The equilibrium beside one state.

    Args:
        residual, params: the equations.
        switches: functions away from whose zeros they are smooth.
        given: the state.
        spans: the range that each state is known to cover, or 0.
        slack: the error of the given state.
        leeway: how many times further off than is usual the equilibrium may be.
    """
    size = residual.size

    def kink_within(state: Array, errors: Array) -> bool:
        return bool(at_kink(residual, switches, state[None], params, errors[None])[0])

    (at_rest,), (errors,) = rest_errors(residual, given[None], params)
    if at_rest:
        return Location(given, errors, True, kink_within(given, errors))
    if kink_within(given, rounding(given[:size])):
        return Location(given, errors, False, True)

    scale = scales_at(residual, given, params, spans)
    (state,), (converged,) = settle(residual, given[None], params, scale)
    (at_rest,), (errors,) = rest_errors(residual, state[None], params)
    if converged or at_rest:
        offsets = (np.abs(state - given)[:size] - errors - slack) / leeway
        outside = offsets > NEAR * np.asarray(spans)
        if outside.any():
            outside &= offsets > _reach(residual, state, params, errors)
        if not outside.any():
            return Location(state, errors, True, kink_within(state, errors))
    return Location(given, np.zeros(size), False, kink_within(given, slack + _ON_SWITCH * scale))


def _reach(residual: Residual, state: Array, params: Array, errors: Array) -> Array:
    """How far from an equilibrium a state may be, and still stand for it."""
    scale = scales_at(residual, state, params, default=np.inf)
    if (scale < _RESOLVED * errors).any() or np.isinf(scale).all():
        return by_digits(state[: residual.size])
    # In a narrow valley the Jacobian's entries nearly cancel, which shortens the scales by diag(|J⁻¹||J|).
    matrix = np.asarray(residual.jacobians(state[None], params))
    cancellation = (np.abs(regular_inverses(matrix)[0]) * np.abs(matrix[0]).T).sum(axis=1)
    share = np.fmax(NEAR, _NEAR_IN_A_VALLEY * cancellation)
    return np.where(np.isinf(scale), by_digits(state[: residual.size]), share * scale)


def by_digits(state: Array) -> Array:
    """How far off a state may be where the equations give it no scale."""
    return _DIGITS * np.maximum(np.abs(state), 1)


def scales_at(
    residual: Residual, state: Array, params: Array, spans: ArrayLike = 0.0, default: ArrayLike | None = None
) -> Array:
    """`own_scales` of the equations at one state."""

    def jacobian(points: Array) -> Any:
        return residual.jacobians(with_clock(points, state[None]), params)

    cost = residual.size * residual.function.kernel.cost if residual.function.holds_arrays else 0
    return own_scales(jacobian, state[: residual.size], spans, default, cost)


def settle(
    residual: Residual, states: Array, params: Array, scale: ArrayLike, **options: Any
) -> tuple[Array, Mask]:
    """Where `newton_batch`, with these options, goes from each state, and whether that is a root."""

    def values(points: Array, rows: Rows) -> Array:
        return residual(with_clock(points, states[rows]), params_of(params, rows))

    def jacobian(points: Array, rows: Rows) -> Matrices:
        return residual.jacobians(with_clock(points, states[rows]), params_of(params, rows))

    found = newton_batch(values, jacobian, states[:, : residual.size], scale, **options)
    return with_clock(found.x, states), found.converged


@np.errstate(all="ignore")
def rest_errors(residual: Residual, states: Array, params: Array) -> tuple[Mask, Array]:
    """Whether the residual at each state is within rounding of zero, and how far off the root may then be."""
    own = states[:, : residual.size]
    speeds = residual.function(states, params, limits=True)[:, : residual.size]
    speeds = np.abs(speeds if residual.continuous else speeds - own)
    roundoff = rounding(own)
    matrices = residual.jacobians(states, params)
    noise = np.array([abs(matrix) @ row for matrix, row in zip(matrices, roundoff, strict=True)])
    factors = Factors(matrices, np.ones_like(own))
    if residual.size <= LARGEST_DENSE:
        noise = finite_or_zero(noise) + rounding_errors(residual.function, states, params)[:, : residual.size]
    errors = roundoff + _STEPS * finite_or_zero(factors.bound(speeds + noise))
    return np.asarray((speeds <= noise).all(axis=1)), errors


@np.errstate(all="ignore")
def jacobian_uncertainty(residual: Residual, states: Array, params: Array, errors: Array) -> Matrices:
    """How far each entry of the Jacobian may be from that at the true equilibrium, within `errors`."""
    if residual.function.holds_arrays:
        return _uncertainty_in_arrays(residual, states, params, errors)
    slopes, pattern, size = residual.function.derivative, residual.function.pattern, residual.size
    entries = slopes(states, params, limits=True)
    margins = with_clock(errors.copy(), np.zeros_like(states))
    changes = np.full_like(entries, np.inf)
    if size <= LARGEST_DENSE and slopes.outputs:
        bounds = enclose(slopes, states - margins, states + margins, params)
        changes = np.where(
            bounds.continuous, np.maximum(bounds.upper - entries, entries - bounds.lower), np.inf
        )
    if not np.isfinite(changes).all():
        # Intervals are no use across a removable singularity, and slow on a large system.
        margins[:, 1::2] *= 0.5  # equal moves would leave a difference of two states as it was
        sides = [np.abs(slopes(states + side * margins, params) - entries) for side in (1, -1)]
        changes = np.where(np.isfinite(changes), changes, finite_or_zero(np.fmax(*sides)))
    if size > LARGEST_DENSE:
        from scipy.sparse import csc_matrix

        return [
            csc_matrix((row, (pattern.rows, pattern.columns)), pattern.shape)[:size, :size] for row in changes
        ]
    matrices = np.zeros((len(states), *pattern.shape))
    matrices[:, pattern.rows, pattern.columns] = changes
    return matrices[:, :size, :size]


def _uncertainty_in_arrays(residual: Residual, states: Array, params: Array, errors: Array) -> Matrices:
    """From the Jacobians beside each state. Those of an operator are the operator of their difference."""
    found = []
    for row, state in enumerate(states):
        margin = with_clock(errors[row][None] * generic_direction(residual.size), np.zeros_like(state)[None])[
            0
        ]
        here, beside = (residual.matrix(at, params_of(params, row)) for at in (state, state + margin))
        found.append(here - beside if residual.function.is_matrix_free else abs(here - beside))
    return finite_or_zero(np.array(found)) if residual.size <= LARGEST_DENSE else found
