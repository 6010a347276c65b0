"""The test that keeps a local method from claiming success on a slope."""

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.interval.enclosure import enclose
from dynopt.problems.problem import Problem
from dynopt.solve.local import kkt

_KINK_REACH = 1e-3  # of the distance that counts as near: a kink this near explains a slope


def is_on_a_slope(problem: Problem, x: Array, lengths: Array, near: float) -> bool:
    """Whether the formulas are smooth around `x`, and no stationary point is within `near` of the `lengths`.

    At a kink or at the edge of a domain the slope need not vanish, so nothing is concluded there.
    """
    if kkt.is_stationary(problem, x, lengths, near):
        return False
    reach = _KINK_REACH * near * lengths
    low, high = np.clip([x - reach, x + reach], problem.lower, problem.upper)[:, None]
    functions = [problem.function.values, problem.function.slopes]
    if problem.constraints:
        functions += [problem.constraint_function, problem.constraint_function.derivative]
    return all(enclose(function, low, high, problem.params.vector).continuous.all() for function in functions)
