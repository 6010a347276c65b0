"""Proved constants for Piyavskii's minorants, from interval enclosures of a formula's derivatives."""

from functools import lru_cache

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.deadline import check_deadline
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.evaluate.function import ScalarFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.problems.problem import Problem

_ROUNDS = 24
_SPLITS = 128  # boxes bisected in a round
_OVERLAP = 1e-6  # of a box's side
_ROUNDING = 1e-12  # covers the sums and norms below, which are not rounded outward
_WORK = 30_000_000  # interval operations, about a second


def derived_constant(problem: Problem, smooth: bool, lower: Array, upper: Array) -> float:
    """A bound on the gradient's length or, when `smooth`, on the objective's downward curvature.

    The box has the variables first and then any random names, so that the bound holds for every draw.
    The boxes with the worst bounds are bisected, which tightens the enclosures where it matters.
    """
    function = _function(problem)
    operations = (function.slopes.derivative if smooth else function.slopes).kernel.cost
    splits = int(np.clip(_WORK // (2 * _ROUNDS * operations), 1, _SPLITS))
    sides = np.where(upper > lower, upper - lower, 1)
    boxes = np.array([[lower], [upper]])
    bounds = _bounds(problem, smooth, *boxes)
    for _ in range(_ROUNDS):
        order = np.argsort(-bounds, kind="stable")
        worst, rest = boxes[:, order[:splits]], order[splits:]
        rows, axes = np.arange(worst.shape[1]), ((worst[1] - worst[0]) / sides).argmax(axis=1)
        first, second = worst.copy(), worst.copy()
        first[1, rows, axes] = second[0, rows, axes] = worst[:, rows, axes].mean(axis=0)
        # The halves overlap a little, or a kink on the cut between them would be in neither.
        first[1, rows, axes] += _OVERLAP * (worst[1] - worst[0])[rows, axes]
        second[0, rows, axes] -= _OVERLAP * (worst[1] - worst[0])[rows, axes]
        halves = np.concatenate([first, second], axis=1)
        boxes = np.concatenate([boxes[:, rest], halves], axis=1)
        bounds = np.concatenate([bounds[rest], _bounds(problem, smooth, *halves)])
    if not np.isfinite(bounds).all():
        near = boxes[:, bounds.argmax(), : len(problem.variables)].mean(axis=0)
        advice = 'Try minorant="cone", or give' if smooth else "Give"
        raise InputError(
            f"No Lipschitz constant could be proved for the {'gradient' if smooth else 'objective'}: it may "
            f"jump, be undefined or be infinitely steep near {near.round(6).tolist()}.",
            advice=f"{advice} lipschitz.",
        )
    return float(bounds.max()) * (1 + _ROUNDING)


@lru_cache(maxsize=32)
def _function(problem: Problem) -> ScalarFunction:
    inputs = (*problem.symbols, *graph.symbols(problem.random))
    return ScalarFunction(inputs, graph.symbols(problem.params), problem.integrand)


def _bounds(problem: Problem, smooth: bool, lower: Array, upper: Array) -> Array:
    """The constant on each box, infinite where the function is not proved regular enough to have one."""
    check_deadline()
    function, n, params = _function(problem), len(problem.variables), problem.params.vector
    regular = enclose(function.values, lower, upper, params).continuous[:, 0]
    slopes = enclose(function.slopes, lower, upper, params)
    with np.errstate(all="ignore"):
        if smooth:
            # Gershgorin's discs bound the Hessian's least eigenvalue.
            regular = regular & slopes.continuous[:, :n].all(axis=1)
            pattern = function.slopes.pattern
            rows, columns = np.asarray(pattern.rows, dtype=int), np.asarray(pattern.columns, dtype=int)
            second = enclose(function.slopes.derivative, lower, upper, params)
            terms = np.where(rows == columns, -second.lower, np.maximum(-second.lower, second.upper))
            wanted = (rows < n) & (columns < n)
            discs = np.zeros((n, len(regular)))
            np.add.at(discs, rows[wanted], np.where(second.empty, np.inf, terms).T[wanted])
            bounds = discs.max(axis=0, initial=0)
        else:
            bounds = np.linalg.norm(np.maximum(-slopes.lower, slopes.upper)[:, :n], axis=1)
    return np.where(regular & ~np.isnan(bounds), bounds, np.inf)
