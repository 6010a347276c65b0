"""Uniform draws over a box, and the chance that one lands near the minimiser."""

import math
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.types import Box
from dynopt.problems.problem import Problem
from dynopt.systems.search.evaluator import Evaluator


def hit_probability(region: Problem | Box, radius: float) -> float:
    """The chance that one uniform draw lands within `radius` of a point whose ball lies inside the box.

    Args:
        region: a Problem, or its bounds.
        radius: how near the draw must land.

    Returns:
        The probability. For a point nearer the boundary it is smaller.

    >>> import dynopt as dy
    >>> round(dy.hit_probability([(0, 10)], radius=0.5), 6)
    0.1
    """
    sides, radius = box_sides(region), checks.positive("radius", radius)
    if len(sides) > 1 and 2 * radius > sides.min():
        raise InputError(f"radius must be at most {sides.min() / 2:g}, for its ball to fit inside the box.")
    return math.exp(min(0.0, log_ball_volume(len(sides)) + float(np.log(radius / sides).sum())))


def mean_wait(region: Problem | Box, radius: float) -> float:
    """The mean number of draws until the first lands within `radius` of the minimiser.

    Args:
        region: a Problem, or its bounds.
        radius: how near a draw must land.

    Returns:
        The reciprocal of `hit_probability`.

    >>> import dynopt as dy
    >>> round(dy.mean_wait([(0, 10)], radius=0.5), 6)
    10.0
    """
    chance = hit_probability(region, radius)
    return 1 / chance if chance else math.inf


def draws_needed(region: Problem | Box, radius: float, confidence: float = 0.95) -> int:
    """The fewest draws of which one lands within `radius` of the minimiser with probability `confidence`.

    Args:
        region: a Problem, or its bounds.
        radius: how near a draw must land.
        confidence: the probability that one does.

    Returns:
        The number of draws.

    >>> import dynopt as dy
    >>> dy.draws_needed([(0, 10)], radius=0.5, confidence=0.95)
    29
    """
    chance, confidence = hit_probability(region, radius), checks.probability("confidence", confidence)
    if chance < 1e-300:
        raise InputError(f"radius {radius:g} needs more than 1e300 draws in this box.")
    return 1 if chance == 1 else math.ceil(math.log1p(-confidence) / math.log1p(-chance))


def log_ball_volume(n: int) -> float:
    return n / 2 * math.log(math.pi) - math.lgamma(n / 2 + 1)


def uniform_draw(evaluator: Evaluator) -> Array:
    lower, upper = evaluator.problem.lower, evaluator.problem.upper
    return np.minimum(lower + (upper - lower) * evaluator.rng.random(len(lower)), upper)


def box_sides(region: Any) -> Array:
    """The lengths of the box's sides. A variable that its bounds fix has none."""
    if not isinstance(region, Problem):
        region = Problem(sum, bounds=region)
    lower, upper = region.box("A uniform draw")
    sides: Array = (upper - lower)[upper > lower]
    return sides
