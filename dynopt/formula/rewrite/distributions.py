"""The outcomes and central moments of a frozen SciPy distribution, and whether they can be relied on.

SciPy's `moment` is taken about 0, where a large mean cancels. For many laws it is also a rough numeric
integral, which returns a number even if the moment does not exist.
"""

import math
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array

Law = Any  # SciPy declares no types

_MOST_OUTCOMES = 1 << 21  # to sum for a moment, in a fraction of a second
_ACCURACY = 1e-10  # of a moment that counts as exact, relative to the moment of the absolute distance
_FAR = 10.0 ** np.array([3, 6, 12, 25, 50, 100])  # in spreads from the median, where a tail shows its power
_EXPONENT_ERROR = 1e-3  # of a power measured there
_CUTS = 2.0 * 4.0 ** np.arange(12)  # in standard deviations: they show the integrator where the mass lies
_TERM_ERROR = 16 * math.ulp(1)  # of a raw moment that SciPy has in closed form


class Moment(NamedTuple):
    """The `value` is not finite if there is no such moment."""

    value: float
    exact: bool


def is_discrete(law: Law) -> bool:
    return hasattr(law.dist, "pmf")


def outcomes(law: Law, most: int) -> tuple[Array, Array] | None:
    """All the values and their probabilities, if there are at most `most`."""
    if not is_discrete(law):
        return None
    unshifted, location = _unshifted(law)
    if hasattr(law.dist, "xk"):
        values, weights = np.asarray(law.dist.xk, dtype=float), np.asarray(law.dist.pk, dtype=float)
    else:
        low, high = map(float, unshifted.support())
        if not high - low < most:
            return None
        values = np.arange(low, high + 1)
        weights = unshifted.pmf(values)  # a shifted value may round off the lattice, and get the weight 0
    possible = weights > 0
    return (values[possible] + location, weights[possible]) if possible.sum() <= most else None


def likely_outcomes(law: Law, tail: float, most: int) -> tuple[Array, Array] | None:
    """As `outcomes`, without the two tails of this probability."""
    if not is_discrete(law) or hasattr(law.dist, "xk"):
        return None
    unshifted, location = _unshifted(law)
    # SciPy's search for a quantile takes all the memory on a heavy tail, so first see that it is near.
    if unshifted.sf(unshifted.median() + most) > tail:
        return None
    low, high = unshifted.ppf([tail, 1 - tail])
    if not high - low < most:
        return None
    values = np.arange(low, high + 1)
    return values + location, unshifted.pmf(values)


def central_moments(law: Law, highest: int) -> tuple[float, list[Moment]]:
    """The mean as a double, and the moments about that double of the orders 0 to `highest`."""
    listed = outcomes(law, _MOST_OUTCOMES)
    if listed is not None:
        values, weights = listed
        mean = float(weights @ values)
        return mean, [Moment(float(weights @ (values - mean) ** k), True) for k in range(highest + 1)]
    unshifted, location = _unshifted(law)
    with np.errstate(all="ignore"):
        limit = _tail_exponent(unshifted) - 1 - _EXPONENT_ERROR
        mean = float(unshifted.mean()) if limit > 1 else math.nan
        moments = [
            _moment(unshifted, mean, k) if k == 0 or k < limit else Moment(math.nan, True)
            for k in range(highest + 1)
        ]
    return mean + location, moments


def _unshifted(law: Law) -> tuple[Law, float]:
    """The law with `loc` at 0, and its `loc`."""
    count = law.dist.numargs
    given = dict(zip(("loc", "scale"), law.args[count:], strict=False)) | law.kwds
    return law.dist(*law.args[:count], **(given | {"loc": 0})), float(given.get("loc", 0))


def _tail_exponent(law: Law) -> float:
    """The α of the heavier tail, if the density falls as |x|^-α. Moments exist below the order α - 1."""
    low, middle, high = law.ppf([0.25, 0.5, 0.75])
    distances = _FAR * (high - low or 1)
    log_density = law.logpmf if is_discrete(law) else law.logpdf
    exponent = math.inf
    for side, end in zip((-1, 1), law.support(), strict=True):
        if math.isfinite(end):
            continue
        logs = log_density(middle + side * distances)
        slopes = -np.diff(logs) / np.diff(np.log(distances))
        # Far out a density may underflow, or lose its digits and level off as no true one can.
        slopes = slopes[np.isfinite(slopes) & (slopes > 1)]
        if len(slopes):
            settled = slopes[1:] if len(slopes) > 1 else slopes
            exponent = min(exponent, float(settled.max()))
    return exponent


def _moment(law: Law, mean: float, order: int) -> Moment:
    if order < 2:
        return Moment(1.0 if order == 0 else 0 * mean, True)
    if order == 2:
        return Moment(float(law.var()), True)
    from scipy.stats import rv_continuous

    # `_munp` is the hook by which a law gives its raw moments in closed form.
    if type(law.dist)._munp is not rv_continuous._munp:
        raw = [1.0, *(float(law.moment(k)) for k in range(1, order + 1))]
        terms = np.array([math.comb(order, k) * raw[k] * (-mean) ** (order - k) for k in range(order + 1)])
        if _TERM_ERROR * np.abs(terms).sum() <= _ACCURACY * law.std() ** order:
            return Moment(float(terms.sum()), True)
    value, size, error = (_summed if is_discrete(law) else _integrated)(law, mean, order)
    return Moment(value, error <= _ACCURACY * size)


def _summed(law: Law, mean: float, order: int) -> tuple[float, float, float]:
    """A central moment, the absolute one, and an estimate of the error: what the last doubling added."""
    low, high = law.support()
    reach, size = math.ceil(law.std()) + 32, 0.0
    while True:
        values = np.arange(max(low, round(mean) - reach), min(high, round(mean) + reach) + 1)
        weights = law.pmf(values)
        terms = weights * (values - mean) ** order
        before, size = size, float(np.abs(terms).sum())
        error = size - before + abs(weights.sum() - 1) * size
        if size - before <= math.ulp(size) * order or 4 * reach > _MOST_OUTCOMES:
            return float(terms.sum()), size, error
        reach *= 2


def _integrated(law: Law, mean: float, order: int) -> tuple[float, float, float]:
    """As `_summed`, by adaptive quadrature in standard deviations from the mean."""
    from scipy.integrate import quad

    spread = float(law.std())
    first, last = (np.array(law.support()) - mean) / spread
    # An infinite piece needs no more cuts, since the integrator maps it to a finite one.
    below = -_CUTS[first < -_CUTS] if math.isfinite(first) else -_CUTS[:1]
    above = _CUTS[last > _CUTS] if math.isfinite(last) else _CUTS[:1]
    cuts = np.unique([first, *below, 0, *above, last])

    def integrand(z: float) -> float:
        density = float(law.pdf(mean + spread * z)) * spread
        return float(np.float64(z) ** order * density) if 0 < density < math.inf else 0.0

    pieces = np.array(
        [
            quad(integrand, low, high, epsabs=_ACCURACY / 100, epsrel=_ACCURACY / 10, full_output=True)[:2]
            for low, high in pairwise(cuts)
        ]
    )
    values, errors = pieces.T * spread**order
    return float(values.sum()), float(np.abs(values).sum()), float(errors.sum())
