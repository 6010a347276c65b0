"""Fit a polynomial V whose sublevel set V ≤ 1 holds as much of the simulated basin as it can.

At each sample V must either decrease or be above 1, and it must be above 1 where runs fail or leave the
domain. Violations cost their squares, with a weight that grows in stages, against a pull that draws the
basin below 1. That is piecewise quadratic in the coefficients, and Newton's method minimises it much sooner
than a linear program of this size is solved. Unlike a linear program, it can give up a part of the basin.
"""

import time
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular

from dynopt.analysis.certificates.regions.ellipsoid import Ellipsoid
from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.analysis.certificates.regions.polynomials import Polynomial, monomials
from dynopt.analysis.certificates.regions.proof import change_at, leaves
from dynopt.analysis.certificates.regions.sampling import Runs, spread_over
from dynopt.core.checks import Array
from dynopt.formula.interval_arithmetic import Mask

_ABOVE = 1.03  # where V must be above 1 it is asked to be this, since there are gaps between the samples
_FAR_ABOVE = 1.2  # where V is higher than this, how it changes is not looked at
_BELOW = 0.8  # the pull on the basin ends here
_PULL_FADES = 0.3  # this far above _BELOW, so that what is out of reach distorts nothing
_WEIGHTS = (0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 1000.0)  # of the violations, in stages
_SLOPE_LENGTH = 0.2  # a slope counts as the height that it gains over this distance
_RIDGE = 1e-5  # on the mean square of V, which keeps it tame where nothing else holds it
_LARGEST_COEFFICIENT = 1e6  # costs as much as a V of 1. Far larger ones would drown a proof in rounding.
_NEWTON_STEPS = 6  # in one stage
_SETTLED = 2e-3  # a stage ends when a step gains less than this share of the loss
_STEP_LENGTHS = 0.5 ** np.arange(12)
_ADDED = 1200  # the most counterexamples that join the samples after a stage
_TRIALS_PER_RUN = 16  # points that are searched for counterexamples, and cost no simulation
_CLIMBERS, _NEIGHBOURS = 400, 10  # the worst of them move on, each to the worst of some random neighbours
_STRIDES = (0.2, 0.1, 0.1, 0.05, 0.03, 0.02)  # of those moves, as shares of the distance from the equilibrium


class Candidate(NamedTuple):
    """A function, and the level of the lowest counterexample among the trial points."""

    function: Polynomial
    level: float


class Fitter:
    """The samples of one basin, for fits of any degree. `domain` and `box` are in scaled coordinates."""

    def __init__(
        self, motion: ScaledMotion, ellipsoid: Ellipsoid, domain: Array, box: Array, runs: Runs
    ) -> None:
        self._motion, self._ellipsoid, self._domain = motion, ellipsoid, domain
        starts, count = motion.scaled(runs.starts), len(runs.starts)
        lows, highs = (motion.scaled(corners) for corners in runs.hulls.swapaxes(0, 1))
        stays = within(domain, lows) & within(domain, highs)
        good, kept = runs.converges & stays, within(domain, starts)
        visited = motion.scaled(runs.visited)
        visited = visited[:, within(domain, visited)]
        others = np.hstack([_thinned(visited, count // 4), _trial_points(domain, count // 2, count)])
        self._points = np.hstack([starts[:, kept], others])
        unlabelled = np.zeros(others.shape[1], dtype=bool)
        self._wanted = np.append((good & within(box, starts))[kept], unlabelled)
        self._barred = np.append(runs.fails[kept], unlabelled)
        self._trials = np.hstack([visited, _trial_points(domain, _TRIALS_PER_RUN * count, 2 * count)])
        self._trial_moves = motion(self._trials)
        self._damping = _damping(motion)

    def fitted(self, degree: int, margin: float, deadline: float) -> Candidate:
        """The best of the stages. V is to fall by at least `margin` times `_unit`."""
        motion, terms = self._motion, monomials(self._motion.size, degree)
        free = slice(terms.starts[2], None)  # V and its gradient vanish at the equilibrium
        values = terms(self._points)[free]
        # A basis that is orthonormal on the samples, but for combinations with huge coefficients.
        stacked = np.vstack([values.T / np.sqrt(values.shape[1]), np.eye(len(values)) / _LARGEST_COEFFICIENT])
        basis = solve_triangular(np.linalg.qr(stacked, mode="r"), np.eye(len(values)))

        def rows(points: Array) -> tuple[Array, Array, Mask]:
            moves, at = motion(points), terms(points)
            barred = leaves(motion, self._domain, points, moves)
            moves = np.where(barred, 0, moves)
            change = terms.rates(at, moves) if motion.continuous else terms(points + moves) - at
            return at[free].T @ basis, (change[free] / self._unit(points, moves)).T @ basis, barred

        def polynomial(weights: Array) -> Polynomial:
            return Polynomial(motion.size, degree, np.append(np.zeros(free.start), basis @ weights))

        heights, falls, barred = rows(self._points)
        loss = _Loss(heights, falls, barred | self._barred, self._wanted, margin)
        weights = np.zeros(len(basis))
        best, most = Candidate(polynomial(weights), -np.inf), 0
        for stage, weight in enumerate(_WEIGHTS):
            weights = loss.minimised(weights, weight, deadline, may_give_up=stage > 0)
            function = polynomial(weights)
            level, weak = self._counterexamples(function, margin)
            covered = (function(self._points[:, self._wanted]) < level).sum()
            if covered >= most:
                best, most = Candidate(function, level), covered
            if time.monotonic() > deadline:
                break
            loss.extend(*rows(weak))
        return best

    def _counterexamples(self, function: Polynomial, margin: float) -> tuple[float, Array]:
        """The level of the lowest that is found, and the points that come near to being one."""
        heights, changes = self._heights_and_changes(function, self._trials, self._trial_moves)
        violations = np.minimum(_ABOVE - heights, changes + margin)
        climbed = self._climbed(function, self._trials[:, np.argsort(-violations)[:_CLIMBERS]], margin)
        points = np.hstack([self._trials, climbed])
        heights, changes = np.hstack([(heights, changes), self._heights_and_changes(function, climbed)])
        failing = np.flatnonzero((changes >= 0) & (heights < _ABOVE))
        failing = failing[~self._ellipsoid.contains(points[:, failing])]
        weak = (changes >= -margin / 2) & (heights < (1 + _ABOVE) / 2)
        weak_trials, weak_climbers = np.split(weak, [len(violations)])
        added = np.hstack([_thinned(self._trials[:, weak_trials], _ADDED), climbed[:, weak_climbers]])
        return float(heights[failing].min(initial=_ABOVE)), added

    def _climbed(self, function: Polynomial, points: Array, margin: float) -> Array:
        """Points near these at which V does worse. Samples alone miss slivers, and the domain's corners."""
        generator, (size, count) = np.random.default_rng(0), points.shape
        for stride in _STRIDES:
            reach = stride * np.linalg.norm(points, axis=0)
            steps = generator.normal(size=(size, _NEIGHBOURS, count)) * reach
            steps[:, 0] = 0
            near = np.clip(points[:, None] + steps, *self._domain[:, :, None, None])
            heights, changes = self._heights_and_changes(function, near.reshape(size, -1))
            violations = np.minimum(_ABOVE - heights, changes + margin).reshape(_NEIGHBOURS, count)
            points = near[:, violations.argmax(axis=0), np.arange(count)]
        return points

    def _heights_and_changes(
        self, function: Polynomial, points: Array, moves: Array | None = None
    ) -> tuple[Array, Array]:
        """V and its change, which is infinite where a run leaves the domain or V is too high to matter."""
        moves = self._motion(points) if moves is None else moves
        heights, changes = function(points), np.full(points.shape[1], np.inf)
        low = np.flatnonzero(heights < _FAR_ABOVE)
        low = low[~leaves(self._motion, self._domain, points[:, low], moves[:, low])]
        points, moves = points[:, low], moves[:, low]
        changes[low] = change_at(function, self._motion.continuous, points, moves) / self._unit(points, moves)
        return heights, np.nan_to_num(changes, nan=np.inf, posinf=np.inf)

    def _unit(self, points: Array, moves: Array) -> Array:
        """The change of V that counts as 1. It is in proportion to that of |z|² near the equilibrium."""
        sizes = np.linalg.norm(points, axis=0) * np.linalg.norm(moves, axis=0)
        return np.asarray(np.where(sizes > 0, self._damping * sizes / _SLOPE_LENGTH, np.inf))


class _Loss:
    """The rows of `heights` and `falls` give V and its change at each sample, from the weights of a basis."""

    def __init__(self, heights: Array, falls: Array, barred: Mask, wanted: Mask, margin: float) -> None:
        self._heights, self._falls, self._barred, self._wanted = heights, falls, barred, wanted
        self._margin = margin
        self._ridge = _RIDGE * max(1, int(wanted.sum()))

    def extend(self, heights: Array, falls: Array, barred: Mask) -> None:
        self._heights, self._falls = np.vstack([self._heights, heights]), np.vstack([self._falls, falls])
        self._barred = np.append(self._barred, barred)
        self._wanted = np.append(self._wanted, np.zeros_like(barred))

    def minimised(self, weights: Array, weight: float, deadline: float, *, may_give_up: bool) -> Array:
        """Unless it `may_give_up`, V must decrease wherever the basin is wanted, and the loss is convex."""
        for _ in range(_NEWTON_STEPS):
            if time.monotonic() > deadline:
                break
            values, changes = self._heights @ weights, self._falls @ weights
            pull, low, rise = self._violations(values, changes, may_give_up)
            fading = 1 / (1 + (pull / _PULL_FADES) ** 2)
            stiffness = (pull > 0) * fading + (low > 0) * weight
            held = self._heights[stiffness > 0] * np.sqrt(stiffness[stiffness > 0, None])
            rising = self._falls[rise > 0]
            hessian = held.T @ held + weight * (rising.T @ rising) + self._ridge * np.eye(len(weights))
            gradient = (pull * fading - weight * low) @ self._heights + weight * rise[rise > 0] @ rising
            try:
                step = -cho_solve(cho_factor(hessian), gradient + self._ridge * weights)
            except (np.linalg.LinAlgError, ValueError):
                break
            by_value, by_change = self._heights @ step, self._falls @ step
            losses = []
            for length in (0, *_STEP_LENGTHS):
                moved = values + length * by_value, changes + length * by_change
                pull, low, rise = self._violations(*moved, may_give_up)
                total = _PULL_FADES**2 * np.log1p((pull / _PULL_FADES) ** 2).sum()
                total += weight * (low @ low + rise @ rise)
                losses.append(total + self._ridge * ((weights + length * step) ** 2).sum())
                if len(losses) > 2 and losses[-2] < min(losses[0], losses[-1]):
                    break
            best = int(np.argmin(losses))
            if best:
                weights = weights + _STEP_LENGTHS[best - 1] * step
            if losses[best] > (1 - _SETTLED) * losses[0]:
                break
        return weights

    def _violations(self, values: Array, changes: Array, may_give_up: bool) -> tuple[Array, Array, Array]:
        """How far V is too high, is too low, and falls too slowly. Of the last two, the lesser counts."""
        pull = np.maximum(values - _BELOW, 0) * self._wanted
        low, rise = np.maximum(_ABOVE - values, 0), np.maximum(changes + self._margin, 0)
        if may_give_up:
            outside = self._barred | (low < rise)
            return pull, low * outside, rise * ~outside
        return pull, low * self._barred, rise * (self._wanted & ~self._barred)


def within(box: Array, points: Array) -> Mask:
    return np.asarray(((box[0, :, None] <= points) & (points <= box[1, :, None])).all(axis=0))


def _thinned(points: Array, most: int) -> Array:
    if points.shape[1] <= most:
        return points
    return points[:, np.random.default_rng(0).choice(points.shape[1], most, replace=False)]


def _trial_points(domain: Array, count: int, first: int) -> Array:
    """Half lie all over the domain, a quarter on its faces, and a quarter ever nearer to the equilibrium."""
    points = np.ascontiguousarray(spread_over(domain, count, first).T)
    generator, size = np.random.default_rng(first), len(points)
    quarter = np.arange(count // 4)
    sides, ends = generator.integers(size, size=len(quarter)), generator.integers(2, size=len(quarter))
    points[sides, quarter] = domain[ends, sides]
    points[:, len(quarter) + quarter] *= generator.random(len(quarter))
    return points


def _damping(motion: ScaledMotion) -> float:
    """The least share of a mode's motion that is toward the equilibrium: 1 at a node, 0 at a centre."""
    values = np.linalg.eigvals(motion.jacobian)
    inward = -values.real if motion.continuous else (1 - np.abs(1 + values) ** 2) / 2
    return float((inward / np.abs(values)).min())
