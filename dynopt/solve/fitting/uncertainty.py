"""How well the data determine the unknowns at a fit, and which combinations of them they leave open."""

from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import listing
from dynopt.solve.fitting.verdict import Point, column_lengths, point_at, significant

_LEAST_PART = 1e-3  # an unknown with a smaller part in a change that the model ignores is not named
_STRIDE = 0.1  # the relative change with which a guessed combination is put to the test


class Uncertainty(NamedTuple):
    """`spread` is the covariance of what the data determine. `covariance` is infinite for the rest."""

    spread: Array
    covariance: Array
    dof: int
    undetermined: tuple[tuple[str, ...], ...]
    remarks: tuple[str, ...]


def uncertainty_at(point: Point, *, absolute_sigma: bool) -> Uncertainty:
    """The covariance is s²(JᵀJ)⁺, with the variance s² from the residuals unless sigma is absolute."""
    squares = point.squares
    varies = squares.lower < squares.upper
    jacobian = np.nan_to_num(point.jacobian * varies, posinf=0, neginf=0)
    lengths = column_lengths(jacobian)
    _, singular, right = significant(squares, jacobian)
    dof = len(point.residuals) - len(singular)
    variance = 1.0 if absolute_sigma else point.rss / dof if dof else np.nan
    root = right / singular[:, None] / lengths
    spread = variance * (root.T @ root)

    covariance, groups, remarks = spread.copy(), [], []
    for change in _sparse_basis(np.diag(varies.astype(float)) - right.T @ right):
        involved = np.flatnonzero(change)
        covariance[np.ix_(involved, involved)] = np.inf
        groups.append(tuple(squares.predictor.unknowns[index] for index in involved))
        remarks.append(_remark(point, groups[-1], change / lengths))
    return Uncertainty(spread, covariance, dof, tuple(groups), tuple(remarks))


def _sparse_basis(projector: Array) -> list[Array]:
    """Vectors that span a projector's range. Elimination keeps unrelated unknowns out of each."""
    vectors = []
    while (sizes := np.diag(projector)).max() > _LEAST_PART**2:
        vector = projector[:, sizes.argmax()]
        projector = projector - np.outer(vector, vector) / sizes.max()
        vectors.append(np.where(np.abs(vector) > _LEAST_PART * sizes.max(), vector, 0))
    return vectors


def _remark(point: Point, names: tuple[str, ...], change: Array) -> str:
    if len(names) == 1:
        return f"The data cannot determine {names[0]}: the model does not respond to it here."
    combination = _combination(point, names, change) if len(names) == 2 else None
    what = f"they fix only {combination}" if combination else "these can change together with no effect"
    return f"The data cannot determine {listing(names)} apart: {what}."


def _combination(point: Point, names: tuple[str, ...], change: Array) -> str | None:
    """The sum or the product of two unknowns on which alone the model depends, if there is one."""
    (first, second), x = np.flatnonzero(change), point.x
    if not x[first] * x[second]:
        return None
    change = _STRIDE * change / max(abs(change[first] / x[first]), abs(change[second] / x[second]))
    weight = -change[first] / change[second]
    power = weight * x[second] / x[first]
    factor = f"{abs(weight):.3g}*".removeprefix("1*")
    exponent = f"^{abs(power):.3g}".removesuffix("^1")
    candidates = {
        f"{names[0]} {'+' if weight > 0 else '-'} {factor}{names[1]}": x + change,
        f"{names[0]}{'*' if power > 0 else '/'}{names[1]}{exponent}": x * np.exp(change / np.where(x, x, 1)),
    }
    for text, moved in candidates.items():
        effect = np.linalg.norm(point_at(point.squares, moved).residuals - point.residuals)
        # A wrong combination would show in the second order of the stride.
        if effect <= _STRIDE**4 * np.linalg.norm(point.jacobian[:, first] * change[first]):
            return text
    return None
