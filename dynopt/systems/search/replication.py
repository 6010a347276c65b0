"""Means of noisy observations, each replicated until its error is small enough."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import describe
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.problems.problem import Problem
from dynopt.systems.search.evaluator import Evaluator

_CLEARLY = 4.0  # standard errors by which a mean must exceed its rival's to be given up early
_GLANCE = 4  # replications after which a point may first be given up
_LARGEST_OBSERVATION = 1e140  # past this the sums of squares overflow
_LARGEST_BATCH = 100_000
_MOST_REPLICATIONS = 100_000_000


@stored("estimate")
class Estimate(NamedTuple):
    """The mean of some replications, the half-width of its confidence interval, and their deviation."""

    mean: float
    error: float
    replications: int
    sigma: float


def replications_needed(sigma: float, error: float, confidence: float = 0.95) -> int:
    """How many observations of standard deviation `sigma` put their mean within `error` of the truth.

    Args:
        sigma: the standard deviation of one observation.
        error: the half-width wanted of the confidence interval.
        confidence: the probability that the interval covers the truth.

    Returns:
        The count, by the normal approximation.

    >>> import dynopt as dy
    >>> dy.replications_needed(sigma=1, error=0.1)
    385
    """
    from scipy.special import ndtri

    ratio = checks.nonnegative("sigma", sigma) / checks.positive("error", error)
    if ratio > 1e100:
        raise InputError(f"error {error:g} is too small beside sigma {sigma:g}.")
    return max(1, math.ceil((ratio * ndtri((1 + checks.probability("confidence", confidence)) / 2)) ** 2))


class Averager(NamedTuple):
    """Takes means to within `error` at a `confidence`, each of `least` replications or more.

    `sigma` is the standard deviation seen at the best point. With it, a hopeless point shows in very few.
    """

    evaluator: Evaluator
    error: float
    confidence: float
    least: int
    sigma: float = math.inf

    def at(self, x: Array, rival: float = math.inf) -> Estimate:
        """Replicate until the mean is accurate, or clearly above `rival`. It is infinite beyond a wall."""
        from scipy.special import stdtrit

        evaluator = self.evaluator
        if not evaluator.allows(x):
            return Estimate(math.inf, 0.0, 0, 0.0)
        if not (evaluator.problem.noisy or evaluator.problem.random):
            return Estimate(evaluator.value(x), 0.0, 1, 0.0)
        count, mean, squares = 0, 0.0, 0.0
        wanted = min(_GLANCE, self.least) if rival + self.sigma < math.inf else self.least
        while True:
            batch = _observations(evaluator, x, min(wanted - count, _LARGEST_BATCH))
            if not np.abs(batch).max() < _LARGEST_OBSERVATION:
                if batch.min() == -math.inf:
                    raise Halt(Ending(Reason.UNBOUNDED, f"An observation is -inf at {describe(x)}."))
                return Estimate(math.inf, 0.0, count + len(batch), 0.0)
            # The batch joins the running mean and sum of squares, by Chan's update.
            middle = float(batch.sum()) / len(batch)
            shift, earlier, count = middle - mean, count, count + len(batch)
            mean += shift * len(batch) / count
            squares += float(np.square(batch - middle).sum()) + shift**2 * earlier * len(batch) / count
            sigma = math.sqrt(squares / (count - 1))
            # Student's quantile in place of the normal one, since sigma comes from the same sample.
            width = float(stdtrit(count - 1, (1 + self.confidence) / 2)) * sigma / math.sqrt(count)
            margin = _CLEARLY * (sigma if count >= self.least else max(sigma, self.sigma)) / math.sqrt(count)
            if mean - margin > rival or (count >= self.least and width <= self.error):
                return Estimate(mean, width, count, sigma)
            needed = count * min(width / self.error, 1e100) ** 2
            if needed > _MOST_REPLICATIONS and rival == math.inf:
                cause = f"One mean at {describe(x)} needs about {needed:.1e} replications."
                raise Halt(Ending(Reason.BREAKDOWN, cause, "raise delta"))
            wanted = max(count + 1, math.ceil(min(max(needed, self.least), 2 * count)))


@lru_cache(maxsize=32)
def integrand(problem: Problem) -> VectorFunction:
    """The objective of a problem with random names, which follow its parameters as further ones."""
    return VectorFunction(
        problem.symbols, graph.symbols([*problem.params, *problem.random]), (problem.integrand,)
    )


def sample(problem: Problem, size: int, rng: np.random.Generator) -> Array:
    """Rows of parameters for `integrand`, each with an independent draw of the random names."""
    draws = [law.rvs(size=size, random_state=rng) for law in problem.random.values()]
    return np.column_stack([np.tile(problem.params.vector, (size, 1)), *draws]).astype(float)


def _observations(evaluator: Evaluator, x: Array, size: int) -> Array:
    problem = evaluator.problem
    if problem.is_black_box:
        return np.array([evaluator.observe(x) for _ in range(size)])
    evaluator.spend(size)
    values = integrand(problem)(np.tile(x, (size, 1)), sample(problem, size, evaluator.rng))[:, 0]
    if np.isnan(values).any():
        evaluator.undefined += 1
    return values
