"""Ellipsoids about equilibria on which a system is proved to contract, with all rounding allowed for.

If the motion shrinks every distance |M(y − z)| in an ellipsoid at the rate μ, and moves its centre by less
than μ times its radius, then no run leaves it. It holds one equilibrium, to which they all converge. So the
centre need not be that equilibrium exactly.

The motion is the rate of a flow, or the step y⁺ − y of a map. Matrices come in stacks `(K, n, n)`.
"""

from collections.abc import Callable

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import EPSILON, TINY
from dynopt.numerics.spectrum import growth

_NEUTRAL = 1e-10  # of the Jacobian's size: a slower decay gives too thin an ellipsoid to be of use
_SLOWER = 0.8  # solving for a system that decays more slowly gives a norm with a margin to spare
_RATE_KEPT = 0.99  # the share of the computed rate of contraction that is then proved
_WORST_INVERSE = 1e-3  # the largest |M·T − I| for the computed inverse T
_ROUNDED_UP = 1.01  # covers 1/(1 − _WORST_INVERSE), and the rounding of sums of positive terms


def contracting_metric(jacobian: Array, continuous: bool) -> Array | None:
    """M such that the linear motion shrinks |My|, by Lyapunov's equation. |My| ≤ 1 just fits in |yᵢ| ≤ 1."""
    from scipy.linalg import solve_continuous_lyapunov, solve_discrete_lyapunov

    if not (np.isfinite(jacobian).all() and jacobian.any()):
        return None
    unit = np.eye(len(jacobian))
    matrix = jacobian / np.abs(jacobian).max() if continuous else jacobian + unit
    eigenvalues = np.linalg.eigvals(matrix)
    if growth(eigenvalues, continuous).max() >= -_NEUTRAL * np.abs(matrix).max():
        return None
    try:
        if continuous:
            form = solve_continuous_lyapunov((matrix - _SLOWER * eigenvalues.real.max() * unit).T, -unit)
        else:
            radius = 1 - _SLOWER + _SLOWER * np.abs(eigenvalues).max()
            form = solve_discrete_lyapunov(matrix.T / radius, unit)
        metric = np.linalg.cholesky((form + form.T) / 2).T
    except np.linalg.LinAlgError:
        return None
    return np.asarray(metric * np.linalg.norm(np.linalg.inv(metric), axis=1).max())


@np.errstate(all="ignore")
def contracting_ellipsoids(
    metrics: Array,
    drifts: Array,
    slopes: Callable[[Array], Array],
    *,
    continuous: bool,
    halvings: int,
    bisections: int,
) -> tuple[Array, Array]:
    """Shrink each ellipsoid |M(y − centre)| ≤ 1 to about the largest on which the system contracts.

    Args:
        metrics: M for each ellipsoid at its largest.
        drifts: bounds on the size of the motion at each centre, `(K, n)`.
        slopes: from half-widths `(K, n)`, intervals `(2, K, n, n)` for the motion's Jacobian on those boxes
            about the centres. They are NaN unless the motion is defined and continuous there.
        halvings: how often a radius may be halved.
        bisections: the trials that choose among those radii.

    Returns:
        The new metrics, and half-widths of boxes that hold them. Both are NaN where nothing is proved.
    """
    count, size = drifts.shape
    inverses = np.linalg.inv(metrics)
    residuals = np.abs(metrics @ inverses - np.eye(size))
    defects = norm_bound(residuals + roundoff(size) * np.abs(metrics) @ np.abs(inverses))
    extents = _ROUNDED_UP * np.linalg.norm(inverses, axis=2)
    drift = (np.abs(metrics) @ drifts[:, :, None]).sum(axis=(1, 2))

    fewest, most = np.zeros(count), np.full(count, float(halvings))
    proved = np.full(count, np.nan)
    for _ in range(bisections):
        trial = (fewest + most) / 2
        factors = 2**trial
        middles, spreads = middle_and_radius(slopes(extents / factors[:, None]))
        # In the coordinates w = My, every Jacobian on the ellipsoid is within `slack` of `matrices`.
        matrices = metrics @ middles @ inverses
        slack = norm_bound(np.abs(metrics) @ (spreads + roundoff(size) * np.abs(middles)) @ np.abs(inverses))
        slack = _ROUNDED_UP * (slack + defects * norm_bound(np.abs(matrices)))
        needed = _ROUNDED_UP * (slack + factors * drift) + TINY
        holds = (defects < _WORST_INVERSE) & (contraction_rates(matrices, continuous) > needed)
        proved[holds] = factors[holds]
        # Beside a small ellipsoid it is the drift of the centre that is too large, and not the slack.
        may_grow = holds | (factors * drift > slack)
        fewest, most = np.where(may_grow, fewest, trial), np.where(may_grow, trial, most)
    # Scaling rounds a metric, which changes |Mz| by a share below its defect. So it is moved that far inward.
    return metrics * (proved * (1 + 2 * defects))[:, None, None], extents / proved[:, None]


def contraction_rates(matrices: Array, continuous: bool) -> Array:
    """Lower bounds on how fast w′ = Aw, or w⁺ = w + Aw, shrinks |w|. They are 0 where none is proved."""
    size, turned = matrices.shape[1], matrices.swapaxes(1, 2)
    forms, sizes = -(matrices + turned) / 2, (np.abs(matrices) + np.abs(turned)) / 2
    if not continuous:  # |w⁺|² = |w|² − 2·wᵀ·form·w, and √(1 − 2μ) ≤ 1 − μ
        forms, sizes = forms - turned @ matrices / 2, sizes + np.abs(turned) @ np.abs(matrices) / 2
    forms[~np.isfinite(forms).all(axis=(1, 2))] = 0
    # Where Cholesky's method ends, it has factored a matrix within (n + 1)ε times the trace of the given one.
    errors = 2 * roundoff(size) * (norm_bound(sizes) + np.trace(sizes, axis1=1, axis2=2))
    rates = _RATE_KEPT * np.linalg.eigvalsh(forms)[:, 0] - 2 * errors
    positive = rates > 0
    try:
        np.linalg.cholesky(forms[positive] - (rates + errors)[positive, None, None] * np.eye(size))
    except np.linalg.LinAlgError:
        return np.zeros(len(rates))
    return np.where(positive, rates, 0.0)


def norm_bound(sizes: Array) -> Array:
    """Bounds on the spectral norm of any matrices whose entries are no larger than these."""
    by_columns, by_rows = sizes.sum(axis=1).max(axis=1), sizes.sum(axis=2).max(axis=1)
    return np.asarray(_ROUNDED_UP * np.sqrt(by_columns) * np.sqrt(by_rows))


def middle_and_radius(intervals: Array) -> tuple[Array, Array]:
    """The radius is rounded up."""
    middle = ia.midpoint(intervals)
    return middle, ia.magnitude(intervals - middle) * (1 + 2 * EPSILON)


def roundoff(size: int) -> float:
    """The relative error of a product of three matrices, with room to spare."""
    return (2 * size + 8) * EPSILON
