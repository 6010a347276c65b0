"""Where coupled points coincide, their motion splits into that of their mean and of their differences."""

from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.local.resting import scales_of
from dynopt.core.checks import Array
from dynopt.numerics.newton import Rows
from dynopt.numerics.scales import rounding
from dynopt.numerics.spectrum import Complex, dense_eigenvalues
from dynopt.systems.dynamics.base import Dynamics

_COINCIDENT = 1e-7  # the share of a state's own scale within which its copies are at one place
_LEAK = 1e-9  # the share of the largest entry that rounding may leave of a sum that should vanish


class Modes(NamedTuple):
    """What `mode_matrices` returns.

    Attributes:
        mean: the Jacobian of the points' common motion.
        difference: the Jacobian of the other points' differences from the first.

    >>> import dynopt as dy
    >>> dy.mode_matrices(dy.gradient_flow(dy.symmetric("x^2"))).mean
    Matrix([[-gain]])
    """

    mean: Any
    difference: Any


def labelled_eigenvalues(
    system: Dynamics, state: Array, matrix: Array
) -> tuple[Complex, tuple[str, ...]] | None:
    """The eigenvalues and the mode of each, or None unless the points coincide and move alike."""
    owned = system.states_of_each_point()
    if len(owned) == 1:
        return None
    modes, leak = split(matrix, owned)
    if np.abs(leak).max() > _LEAK * np.abs(matrix).max() or not _coincide(system, state, owned):
        return None
    mean, difference = map(dense_eigenvalues, modes)
    return np.concatenate([mean, difference]), ("mean",) * len(mean) + ("difference",) * len(difference)


def _coincide(system: Dynamics, state: Array, owned: Rows) -> bool:
    gaps = np.ptp(state[owned], axis=0) - rounding(state[owned]).max(axis=0)
    if (gaps <= 0).all():  # which spares the work for the scales
        return True
    return bool((gaps <= _COINCIDENT * scales_of(system, state)[owned].max(axis=0)).all())


def split(matrix: Any, owned: Rows) -> tuple[Modes, Any]:
    """The two blocks of a numeric or symbolic Jacobian, and what leaks from the mean into the differences."""
    points, each = owned.shape
    blocks = matrix[np.ix_(owned.ravel(), owned.ravel())].reshape(points, each, points, each)
    together = blocks.sum(axis=2)
    difference = (blocks[1:, :, 1:] - blocks[:1, :, 1:]).reshape((points - 1) * each, -1)
    return Modes(together[0], difference), together[1:] - together[0]
