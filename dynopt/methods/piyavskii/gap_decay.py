"""How fast a gap between record and bound closes, measured on a run."""

from collections.abc import Sequence

import numpy as np

from dynopt.core.checks import Array
from dynopt.systems.base import Linearization

_NOTE = "The state is an envelope of minorants, which has no Jacobian."
_FEWEST = 4  # points for a fit, so that its misfit can tell two lines apart
_STEEPEST_POWER = 8


def gap_linearization(gaps: Sequence[tuple[int, float]]) -> Linearization:
    """Fit gap ~ k^(−order) and gap ~ exp(−rate·k) to the tail of the pairs `(k, gap)`.

    The tail begins once a third of the evaluations are made and the gap has fallen half of the way in
    logarithms. That is past the opening stage, in which the method is still ruling out whole basins.
    """
    counts, sizes = np.array([pair for pair in gaps if 0 < pair[1] < np.inf]).reshape(-1, 2).T
    if len(counts) < _FEWEST or sizes[-1] >= sizes[0]:
        return Linearization(continuous=False, note=f"{_NOTE} Pass a longer run to measure its gap's decay.")
    logs = np.log(sizes)
    late = (logs <= (logs[0] + logs[-1]) / 2) & (counts >= counts[-1] / 3)
    first = min(int(late.argmax()), len(logs) - _FEWEST)
    counts, logs = counts[first:], logs[first:]
    (order, algebraic_misfit), (rate, geometric_misfit) = _fall(np.log(counts), logs), _fall(counts, logs)
    # Over a short stretch of k the two laws look alike, and only a geometric one is that steep.
    geometric = order > _STEEPEST_POWER or geometric_misfit < algebraic_misfit
    law = f"by a factor {np.exp(-rate):.3g} for each evaluation" if geometric else f"like k^-{order:.2f}"
    return Linearization(
        continuous=False,
        kind="geometric decay" if geometric else "algebraic decay",
        measured_rate=rate,
        note=f"{_NOTE} Over evaluations {counts[0]:.0f} to {counts[-1]:.0f} the gap fell {law}.",
        details={"order": order, "ratio": float(np.exp(-rate)), "gap": float(sizes[-1])},
    )


def _fall(x: Array, y: Array) -> tuple[float, float]:
    """Minus the slope of the least-squares line, and its mean square residual."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return -slope, float(np.mean((y - slope * x) ** 2))
