"""From a guess to the optimum that it leads to, by SciPy's trust-region method."""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from dynopt.core.checks import Array
from dynopt.solve.fitting.squares import Squares
from dynopt.solve.fitting.verdict import Point, point_at

_EVALUATIONS = 100  # in one stage, after which the scales are taken anew
_STAGES = 20
_FIRST_RADIUS = 0.25  # of each unknown's magnitude: a leap may land in the basin of another optimum
_APPROACH = 1e-3  # a stage ends when an unknown has only this share left of its way to a bound
_NUDGE = 1.25  # the factor that takes a guess off a point of symmetry


def nearest_optimum(squares: Squares, guess: Array) -> Point:
    """The first end that is an optimum, or else the lowest."""
    ends: list[Point] = []
    for start in _starts(squares, guess):
        ends.append(end := descend(start))
        if end.is_optimum and not any(earlier.is_better_than(end) for earlier in ends):
            return end
    return min(ends, key=lambda end: end.rss)


def _starts(squares: Squares, guess: Array) -> Iterator[Point]:
    """A change of sign is how two like terms swap their parts, so the signs are kept at first."""
    lower = np.where(guess > 0, np.maximum(squares.lower, 0), squares.lower)
    upper = np.where(guess < 0, np.minimum(squares.upper, 0), squares.upper)
    with_signs = dataclasses.replace(squares, lower=lower, upper=upper)
    end = descend(point_at(with_signs, guess))
    for _ in guess:
        # While the others were still far off, an unknown may have strayed to where it has no effect.
        if end.rss == np.inf or not (end.idle & (end.x != guess)).any():
            break
        again = descend(point_at(with_signs, np.where(end.idle, guess, end.x)))
        if not again.is_better_than(end):
            break
        end = again
    yield dataclasses.replace(end, squares=squares)
    yield point_at(squares, guess)
    factors = _NUDGE ** np.linspace(-1, 1, len(guess) + 1)[1:]
    yield point_at(squares, np.clip(guess * factors, squares.lower, squares.upper))


def descend(point: Point) -> Point:
    """Each stage measures steps against the unknowns' present magnitudes, so their units play no part."""
    for _ in range(_STAGES):
        if point.is_polished or point.rss == np.inf:
            break
        before, point = point, _on_the_bounds(_stage(point))
        if not point.is_better_than(before) and np.array_equal(point.pinned, before.pinned):
            break
    return point


def _on_the_bounds(point: Point) -> Point:
    """SciPy stays strictly inside the bounds. This puts an unknown on one that it has all but reached."""
    squares = point.squares
    bounds = np.where(point.gradient > 0, squares.lower, squares.upper)
    effects = np.abs(bounds - point.x) * point.sensitivities
    near = (effects < _APPROACH * point.size + squares.noise) & (bounds != point.x)
    if not near.any():
        return point
    moved = point_at(squares, np.where(near, bounds, point.x))
    return moved if moved.size <= point.size + squares.noise else point


def _stage(first: Point) -> Point:
    squares, free, size = first.squares, ~first.pinned, first.size
    # An unknown at zero has no magnitude. It takes the change that would match the residuals.
    matching = size / np.where(first.sensitivities > 0, first.sensitivities, size)
    scale = _FIRST_RADIUS * np.where(first.x != 0, np.abs(first.x), matching)[free]
    # SciPy's first trust radius is the length of its start, so that start is given the length 1.
    origin = np.full(len(scale), len(scale) ** -0.5)
    room = np.array([(bound - first.x)[free] / scale for bound in (squares.lower, squares.upper)])
    latest = best = first

    def residuals(z: Array) -> Array:
        nonlocal latest, best
        x = first.x.copy()
        x[free] += scale * (z - origin)
        if not np.array_equal(x, latest.x):
            latest = point_at(squares, np.clip(x, squares.lower, squares.upper))
        if latest.rss < best.rss:
            best = latest
            if best.is_polished or (np.abs(room - (z - origin)) < _APPROACH * np.abs(room)).any():
                raise StopIteration
        return latest.residuals / size

    def jacobian(_: Array) -> Array:
        return latest.jacobian[:, free] * scale / size

    # It also stops early when the Jacobian is beyond the range of floats.
    with suppress(StopIteration, ValueError, np.linalg.LinAlgError):
        least_squares(
            residuals,
            origin,
            jacobian,
            room + origin,
            ftol=1e-15,
            xtol=1e-15,
            gtol=None,
            max_nfev=_EVALUATIONS,
        )
    return best
