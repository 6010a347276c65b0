"""Newton's method for any equations: one start or many, dense or sparse, in any units.

Progress is judged by the length of Newton's own corrections, and never by the size of the residual, so the
units of the equations play no part (Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3).
"""

import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynopt.core.checks import Array
from dynopt.numerics.linear import Factors, Matrices, Solver
from dynopt.numerics.scales import rounding

Rows = NDArray[np.intp]

# The most unknowns for which an n × n matrix is formed and factored. Beyond it, sparse methods are quicker.
LARGEST_DENSE = 400
BATCH_ENTRIES = 1 << 21  # of the dense matrices that are held at one time: 16 MB

_TOLERANCE = 1e-13  # of a scale: a few hundred roundings
# A correction that no longer shrinks is put down to rounding in the equations if it is below this share of
# the scale, which is half the digits, or within this many roundings of the unknown itself.
_NOISE = 1e-8
_NOISE_ROUNDINGS = 256
_ITERATIONS = 100  # a triple root gains a factor 2/3 in each, and so needs 74 to reach the tolerance
_SHORTEST_DAMPING = 1e-4  # a shorter share of the step means a singular Jacobian ahead, and no root


class Root(NamedTuple):
    """Where Newton's method ended. From `newton_batch`, each field has a row for each start.

    Attributes:
        x: the last accepted iterate, whether or not it is a root.
        converged: whether it is a root, to the tolerance or to the rounding error of the equations.
        error: the size of the last correction to each unknown.
        iterations: how many Jacobians were taken.
    """

    x: Array
    converged: Any
    error: Array
    iterations: Any


def newton(
    residual: Callable[[Array], Array],
    jacobian: Callable[[Array], Any],
    start: ArrayLike,
    scale: ArrayLike = 1.0,
    **options: Any,
) -> Root:
    """Solve `residual(x) = 0` from one start. The Jacobian is dense, sparse and square, or a Solver.

    The options are those of `newton_batch`. The Jacobian is asked for only where the residual last was, so
    a caller that gets both from one computation need keep only the latest.
    """

    def matrices(x: Array, _: Rows) -> Matrices | Solver:
        matrix = jacobian(x[0])
        if isinstance(matrix, Solver):
            return matrix
        return matrix[None] if isinstance(matrix, np.ndarray) else [matrix]

    starts = np.asarray(start, dtype=float)[None]
    found = newton_batch(lambda x, _: residual(x[0])[None], matrices, starts, scale, **options)
    return Root(found.x[0], bool(found.converged[0]), found.error[0], int(found.iterations[0]))


@np.errstate(all="ignore")
def newton_batch(
    residual: Callable[[Array, Rows], Array],
    jacobian: Callable[[Array, Rows], Matrices | Solver],
    starts: Array,
    scale: ArrayLike = 1.0,
    *,
    tolerance: float = _TOLERANCE,
    reach: ArrayLike = np.inf,
    damped: bool = True,
    iterations: int = _ITERATIONS,
    deadline: float = math.inf,
) -> Root:
    """Solve from each of the starts `(N, n)`. A singular or oblong Jacobian takes Gauss-Newton steps.

    Args:
        residual: from points `(M, n)`, and the rows of `starts` that they stem from, to values `(M, m)`.
            It is NaN outside its domain.
        jacobian: from the same to a stack `(M, m, n)`, to a list of sparse matrices, or to their Solver.
        starts: the first iterates.
        scale: a positive length for each unknown, `(n,)` or `(N, n)`: see `numerics.scales`.
        tolerance: the error that is allowed, as a share of the scale.
        reach: how far each unknown may move from its start.
        damped: whether a step that brings no progress is shortened. Otherwise it ends that start's search,
            so that only the root to which the method goes straight is found.
        iterations: the most Jacobians for each start.
        deadline: the reading of `time.monotonic` after which no step is taken.
    """
    x = np.array(starts, dtype=float)
    scales = np.full(x.shape, scale, dtype=float)
    reaches = np.full(x.shape, reach, dtype=float)
    found = Root(x, np.zeros(len(x), dtype=bool), np.full(x.shape, np.inf), np.zeros(len(x), dtype=int))

    def iterate(rows: Rows, values: Array) -> tuple[Rows, Array]:
        """One step for these rows. Returns those that go on, and their new residuals."""
        here, units = x[rows], scales[rows]
        matrices = jacobian(here, rows)
        factors = matrices if isinstance(matrices, Solver) else Factors(matrices, units)
        step = factors.solve(-values)
        found.iterations[rows] += 1
        found.error[rows] = np.abs(step)
        roundoff = rounding(here)
        length = _length(step, roundoff, units)
        noise = _NOISE + _NOISE_ROUNDINGS * (roundoff / units).max(axis=1)
        # A least-squares step is short at the foot of any valley, so the equations must be met as well.
        met = (np.abs(values) <= noise[:, None] * factors.row_sizes).all(axis=1)
        is_noise = met & (_length(step, _NOISE_ROUNDINGS * roundoff, units) <= _NOISE)
        arrived = met & (length <= tolerance)
        x[rows[arrived]] += step[arrived]

        going = np.zeros(len(rows), dtype=bool)
        trying = np.flatnonzero(~arrived & (length > 0) & (length < np.inf))
        share = 1.0
        while len(trying) and share >= _SHORTEST_DAMPING:
            trial = here[trying] + share * step[trying]
            reached = residual(trial, rows[trying])
            # The next correction, as the present Jacobian gives it, must be shorter than this one.
            left = _length(factors.solve(-reached, trying), roundoff[trying], units[trying])
            better = left <= (1 - share / 4) * length[trying]
            better &= (np.abs(trial - starts[rows[trying]]) <= reaches[rows[trying]]).all(axis=1)
            taken = trying[better]
            x[rows[taken]] = trial[better]
            values[taken] = reached[better]
            going[taken] = True
            trying = trying[~better & ~is_noise[trying] & damped]
            share /= 2
        found.converged[rows] = arrived | is_noise
        return rows[going], values[going]

    count = max(1, BATCH_ENTRIES // max(1, x.shape[1]) ** 2)
    usable = np.flatnonzero(np.isfinite(x).all(axis=1))
    for first in range(0, len(usable), count):
        rows = usable[first : first + count]
        values = np.array(residual(x[rows], rows))
        for _ in range(iterations):
            exact = ~values.any(axis=1)
            if exact.any():
                found.converged[rows[exact]] = True
                found.error[rows[exact]] = 0
                rows, values = rows[~exact], values[~exact]
            if not len(rows) or time.monotonic() > deadline:
                break
            rows, values = iterate(rows, values)
    return found


def _length(steps: Array, roundoff: Array, scale: Array) -> Array:
    """The largest share of its scale by which a step moves an unknown, beyond what rounding blurs."""
    lengths: Array = (np.maximum(np.abs(steps) - roundoff, 0) / scale).max(axis=1)
    return lengths
