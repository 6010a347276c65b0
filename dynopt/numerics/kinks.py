"""Whether equations, or their slopes, jump at a state. The shapes are those of `residual`."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.residual import (
    Residual,
    finite_or_zero,
    generic_direction,
    params_of,
    rounding_errors,
    with_clock,
)
from dynopt.numerics.scales import rounding

_SWITCHES_EXAMINED = 20  # at one state, which bounds the work where thousands meet
_OVERSHOOT = 3  # times the distance to a switch that its slope predicts, so as to be sure of crossing it
SHORTEST = 1e-100  # a distance from zero whose cube does not underflow
# A jump is the same, within `_SAME_JUMP` of itself, across a gap and across one `_WIDER` times as wide.
_WIDER = 64
_ACROSS = np.array([0, 1, -1, _WIDER, -_WIDER])
_SAME_JUMP = 0.25
_JUMP_ROUNDINGS = 1000  # the least jump that is not put down to rounding


@np.errstate(all="ignore")
def at_kink(
    residual: Residual, switches: VectorFunction, states: Array, params: Array, errors: Array
) -> Mask:
    """Whether the equations or their Jacobian jump at a switch that passes within `errors` of each state."""
    found = np.zeros(len(states), dtype=bool)
    if not switches.outputs:
        return found
    errors = with_clock(np.maximum(errors, SHORTEST), np.zeros_like(states))
    if residual.function.holds_arrays:
        cases = enumerate(zip(states, errors, strict=True))
        return np.array(
            [_at_kink_in_arrays(residual, switches, x, params_of(params, k), e) for k, (x, e) in cases]
        )
    pattern = switches.pattern
    levels, slopes = np.abs(switches(states, params)), switches.derivative(states, params)
    spreads = np.zeros_like(levels)
    np.add.at(spreads.T, pattern.rows, (np.abs(slopes) * errors[:, pattern.columns]).T)
    noise = rounding_errors(switches, states, params) if residual.size <= LARGEST_DENSE else 0
    near = levels <= spreads + noise
    levels += noise
    for row in np.flatnonzero(near.any(axis=1)).tolist():
        for index in np.flatnonzero(near[row])[:_SWITCHES_EXAMINED]:
            own = pattern.rows == index
            columns = pattern.columns[own]
            # The shortest move that is sure to cross the switch.
            lengths = finite_or_zero(levels[row, index] / spreads[row, index]) * errors[row, columns]
            lengths = _OVERSHOOT * (lengths + rounding(states[row, columns]) + SHORTEST)
            across = np.zeros(states.shape[1])
            across[columns] = np.where(slopes[row, own] < 0, -lengths, lengths)
            across[residual.size :] = 0
            if _jumps(residual, states[row], params_of(params, row), across):
                found[row] = True
                break
    return found


def _at_kink_in_arrays(
    residual: Residual, switches: VectorFunction, state: Array, params: Array, errors: Array
) -> bool:
    """Intervals show which switches are within the errors, and one move across them all whether any jumps."""
    bounds = enclose(switches, (state - errors)[None], (state + errors)[None], params)
    if not ((bounds.lower <= 0) & (bounds.upper >= 0)).any():
        return False
    probe = generic_direction(len(state))

    def sampled(point: Array) -> Array:
        function = residual.function
        return np.append(function(point[None], params), function.linearized(point, params) @ probe)

    across = _WIDER * (errors + rounding(state)) * probe
    across[residual.size :] = 0
    return _is_jump(np.array([sampled(state + share * across) for share in _ACROSS]))


def _jumps(residual: Residual, state: Array, params: Array, across: Array) -> bool:
    """Whether some value or slope changes as much over a short way as over a far longer one."""
    points = state + _ACROSS[:, None] * across
    return _is_jump(
        np.hstack([residual.function(points, params), residual.function.derivative(points, params)])
    )


def _is_jump(samples: Array) -> bool:
    """From a row for each of `_ACROSS`."""
    if not np.isfinite(samples).all():
        return True
    short, long = np.ptp(samples[:3], axis=0), np.ptp(samples[[0, 3, 4]], axis=0)
    is_real = short > _JUMP_ROUNDINGS * rounding(samples[:3]).max(axis=0)
    return bool((is_real & (long < (1 + _SAME_JUMP) * short)).any())
