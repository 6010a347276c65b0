"""The fastest rate at which the conditions can be met, and the exact proof that they are."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.worst_case.conditions import Conditions, Scaling, Setting
from dynopt.analysis.certificates.worst_case.quadratics import closed_loop
from dynopt.analysis.certificates.worst_case.springs import NO_SPRINGS
from dynopt.core.checks import Array
from dynopt.numerics.semidefinite import Exact, exact, is_positive_definite, widest_margin

_FASTEST = 18.0  # the rate of a map that is claimed at most. It leaves 1e-8 of the error in one step.
_SLOWEST = 1e-6  # as a share of the quadratic rate: below this, no rate is sought
_LEAST_MARGIN = 1e-13  # of conditions whose size is 1. A smaller one may be rounding.
_PRECISION = 1e-6  # of the rate
_REGULAR = 1e-10  # added to the Gramian's diagonal, relatively, for states that no gradient sees
_LARGEST_EXACT = 32  # rows of a stiffness whose eigenvalues are bounded by elimination in fractions
_MOST_POINTS = 8  # gradients in one step, beyond which the semidefinite programs take seconds


class Certificate(NamedTuple):
    """Unknowns that meet the conditions at this rate."""

    rate: float
    unknowns: Array


def tractable(setting: Setting) -> Setting:
    """The setting itself or, for springs that are too many or unlike, one in which F is a single function."""
    springs, copies = setting.springs, len(setting.springs.stiffness)
    if springs.alike and (copies == 1 or copies * len(setting.form.C) <= _MOST_POINTS):
        return setting
    least, most = _spectrum_bounds(springs.stiffness)
    mu, L = springs.weight * setting.mu + least, springs.weight * setting.L + most
    return Setting(setting.form, NO_SPRINGS, mu, L)


def _spectrum_bounds(stiffness: Exact) -> tuple[Fraction, Fraction]:
    """Proved bounds on the eigenvalues. Gershgorin's are exact for the lower end of ordinary springs."""
    radii = np.abs(stiffness).sum(axis=1) - np.abs(stiffness.diagonal())
    least, most = min(stiffness.diagonal() - radii), max(stiffness.diagonal() + radii)
    values = np.linalg.eigvalsh(stiffness.astype(float))
    slack, identity = _PRECISION**2 * np.abs(values).max(), np.eye(len(stiffness), dtype=int)
    low, high = Fraction(values[0] - slack), Fraction(values[-1] + slack)
    if len(stiffness) <= _LARGEST_EXACT:
        if low > least and is_positive_definite(stiffness - low * identity):
            least = low
        if high < most and is_positive_definite(high * identity - stiffness):
            most = high
    return least, most


class RateSearch:
    """For a setting in which the worst quadratic has a positive rate."""

    def __init__(self, setting: Setting, quadratic_rate: float) -> None:
        self.setting = setting
        self._continuous = setting.form.continuous
        self._ceiling = quadratic_rate if self._continuous else min(quadratic_rate, _FASTEST)
        self.scaling = _scaling(setting, self._ceiling)
        self.conditions = Conditions(setting, self.scaling, lambda value: np.asarray(value, dtype=float))
        # The conditions are linear in the unknowns, so their values at the unit vectors are the coefficients.
        units = np.eye(self.conditions.unknowns)
        self._ends = self.conditions.at(units, 0.0), self.conditions.at(units, 1.0)
        self._found: list[Certificate] = []
        self._margins: dict[float, float] = {}

    def fastest(self, floor: float = 0.0) -> float | None:
        """The best rate above `floor` for which the solver finds unknowns. It is not yet proved."""
        from scipy.optimize import brentq

        slowest, fastest = max(floor, _SLOWEST * self._ceiling), (1 - _PRECISION / 2) * self._ceiling
        if slowest >= fastest or self._margin(slowest) <= 0:
            return None
        if self._margin(fastest) <= 0:
            brentq(self._margin, slowest, fastest, xtol=_PRECISION * self._ceiling, disp=False)
        return max(found.rate for found in self._found)

    def proved(self) -> Certificate | None:
        """The fastest of the certificates found that holds in exact arithmetic."""
        if self.fastest() is None:
            return None
        conditions = Conditions(self.setting, self.scaling, exact)
        for found in sorted(self._found, key=lambda found: -found.rate):
            pace = self._pace(found.rate)
            matrices, weights = conditions.at(exact(found.unknowns[None]), Fraction(pace))
            if (weights > 0).all() and all(is_positive_definite(matrix[0]) for matrix in matrices):
                return found
        return None

    def _pace(self, rate: float) -> float:
        """For a map it is rounded down, so that what is proved is no slower than the rate."""
        return -2 * rate if self._continuous else math.nextafter(math.exp(-2 * rate), 0)

    def _margin(self, rate: float) -> float:
        if rate not in self._margins:
            (matrices, weights), (other_matrices, other_weights) = self._ends
            pace = self._pace(rate)
            blended = [a + pace * (b - a) for a, b in zip(matrices, other_matrices, strict=True)]
            z, margin = widest_margin(
                blended, weights + pace * (other_weights - weights), self.conditions.multipliers
            )
            self._margins[rate] = margin - _LEAST_MARGIN
            if margin > _LEAST_MARGIN:
                self._found.append(Certificate(rate, z))
        return self._margins[rate]


def _scaling(setting: Setting, rate: float) -> Scaling:
    """The state is whitened by its observability Gramian on the flattest quadratic, in any units alike."""
    from scipy.linalg import matrix_balance, solve_continuous_lyapunov, solve_discrete_lyapunov

    form, weight = setting.form, float(setting.springs.weight)
    (matrix,) = closed_loop(form, np.array([weight * float(setting.mu)]))
    matrix, (units, _) = matrix_balance(matrix, permute=False, separate=True)
    seen = (form.C.astype(float) * units).T @ (form.C.astype(float) * units)
    if form.continuous:
        gramian = solve_continuous_lyapunov(matrix.T / rate, -seen)
    else:
        gramian = min(rate, 1) * solve_discrete_lyapunov(matrix.T, seen)
    gramian = gramian / np.outer(units, units)
    sizes = np.where(gramian.diagonal() > 0, gramian.diagonal(), 1)
    values, vectors = np.linalg.eigh(gramian / np.sqrt(np.outer(sizes, sizes)))
    regular = (vectors * values.clip(_REGULAR)) @ vectors.T
    inverse = np.linalg.cholesky(regular).T * np.sqrt(sizes)
    time = 1 / rate if form.continuous else 1.0
    push = np.abs(inverse @ form.B.astype(float)).max() * weight * float(setting.L - setting.mu) * time
    return Scaling(np.triu(np.linalg.inv(inverse)), inverse, 1 / math.sqrt(max(push, 1)), time)
