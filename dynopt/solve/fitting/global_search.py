"""The search for the best fit within bounds: an ensemble of Levenberg–Marquardt descents, side by side.

SciPy's solver takes one start at a time, and here an evaluation of many trials costs little more than one.
"""

import dataclasses

import numpy as np

from dynopt.core.checks import Array
from dynopt.solve.fitting.predictors import COARSE
from dynopt.solve.fitting.sampling import draws
from dynopt.solve.fitting.squares import Squares, sums_of_squares

_MOST_ROWS = 400  # of the data, which suffice to tell one basin from another
_DRAWS = 512
_HEATS = ((64, 12), (20, 20), (6, 40))  # how many descents go on, and for how many steps
_ROUNDS = 12
_IDLE_ROUNDS = 2  # that bring nothing better, after which the search ends
_PROGRESS = 1e-3  # the share by which a round must lower the sum of squares to count
_STALLED = 1e-6  # a step that lowers it by a smaller share ends its descent
_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e-13, 1e6
_TO_THE_BOUND = (
    0.9  # of the way that one step may go, so that an unknown passes each magnitude on its way to 0
)


def best_trials(squares: Squares, given: Array, rng: np.random.Generator) -> Array:
    """The best end of each round, the lowest first. Each later round also varies the best one so far.

    `given` is NaN for each unknown that is to be drawn, and otherwise holds its first value.
    """
    coarse = dataclasses.replace(
        squares, measurements=squares.measurements.thinned(_MOST_ROWS), accuracy=COARSE
    )
    ends: list[Array] = []
    costs, idle = [np.inf], 0
    while len(ends) < _ROUNDS and idle < _IDLE_ROUNDS:
        drawn = np.where(np.isnan(given), draws(squares.lower, squares.upper, _DRAWS, rng), given)
        trials = _promising(coarse, drawn, _HEATS[0][0], rng)
        if ends:
            varied = _varied(ends[int(np.argmin(costs[1:]))], drawn[: _DRAWS // 2], rng)
            trials = np.vstack([trials, _promising(coarse, varied, len(trials) // 2, rng)])
        for count, steps in _HEATS:
            trials, reached = _descended(coarse, trials[: count * 3 // 2 if ends else count], steps)
        idle = 0 if reached[0] < (1 - _PROGRESS) * min(costs) - squares.noise**2 else idle + 1
        ends.append(trials[0])
        costs.append(reached[0])
    return np.array(ends)[np.argsort(costs[1:])]


def _varied(best: Array, fresh: Array, rng: np.random.Generator) -> Array:
    """Copies of the best trial, each with a few unknowns from a fresh one."""
    ranks = rng.random(fresh.shape).argsort(axis=1)
    return np.where(ranks <= rng.integers(0, 3, (len(fresh), 1)), fresh, best)


def _promising(squares: Squares, trials: Array, count: int, rng: np.random.Generator) -> Array:
    """The best of the trials, and as many from the better half, since the best may all share one plateau."""
    if linear := squares.predictor.linear_unknowns:
        residuals, jacobians = squares.linearized(trials)
        usable = np.isfinite(residuals).all(axis=1)
        held = np.ones(trials.shape, dtype=bool)
        held[:, linear] = False
        least = np.full(np.count_nonzero(usable), _LEAST_DAMPING)
        trials[usable] += _steps(
            squares, trials[usable], residuals[usable], jacobians[usable], least, held[usable]
        )
    order = sums_of_squares(squares.residuals(trials)).argsort()
    others = rng.permutation(order[count // 2 : len(order) // 2])
    chosen: Array = trials[np.concatenate([order[: count // 2], others])[:count]]
    return chosen


def _descended(squares: Squares, starts: Array, steps: int) -> tuple[Array, Array]:
    """The ends and their sums of squares, the lowest first."""
    trials = starts.copy()
    residuals, jacobians = squares.linearized(trials)
    costs = sums_of_squares(residuals)
    damping = np.where(costs < np.inf, _FIRST_DAMPING, np.inf)
    for _ in range(steps):
        if not len(rows := np.flatnonzero(damping < _MOST_DAMPING)):
            break
        free = np.zeros((len(rows), trials.shape[1]), dtype=bool)
        moved = trials[rows] + _steps(
            squares, trials[rows], residuals[rows], jacobians[rows], damping[rows], free
        )
        new_residuals, new_jacobians = squares.linearized(moved)
        new_costs = sums_of_squares(new_residuals)
        better = new_costs < costs[rows]
        stalled = better & (new_costs > (1 - _STALLED) * costs[rows])
        damping[rows] = np.maximum(damping[rows] * np.where(better, 0.2, 8), _LEAST_DAMPING)
        damping[rows[stalled]] = np.inf
        taken = rows[better]
        trials[taken], costs[taken] = moved[better], new_costs[better]
        residuals[taken], jacobians[taken] = new_residuals[better], new_jacobians[better]
    order = costs.argsort()
    return trials[order], costs[order]


def _steps(
    squares: Squares, trials: Array, residuals: Array, jacobians: Array, damping: Array, held: Array
) -> Array:
    """Marquardt's steps. An unknown that would cross a bound stops short, and the others then adapt."""
    normal = jacobians.transpose(0, 2, 1) @ jacobians
    lengths = np.sqrt(np.einsum("nii->ni", normal))
    lengths[lengths == 0] = 1
    normal = normal / lengths[:, :, None] / lengths[:, None, :]
    downhill = -(residuals[:, None, :] @ jacobians)[:, 0] / lengths
    identity = np.eye(trials.shape[1])
    least, most = (_TO_THE_BOUND * (bound - trials) for bound in (squares.lower, squares.upper))
    steps = np.zeros_like(trials)
    for _ in range(3):
        matrices = np.where(held[:, :, None], identity, normal + damping[:, None, None] * identity)
        right = np.where(held, steps * lengths, downhill)
        wanted = np.linalg.solve(matrices, right[:, :, None])[:, :, 0] / lengths
        steps = np.clip(np.nan_to_num(wanted), least, most)
        held = held | (steps != wanted)
    return steps
