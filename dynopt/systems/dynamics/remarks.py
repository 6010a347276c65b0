"""What a single run says about its start and its end, in the terms of the user's problem."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Status
from dynopt.core.errors import InputError
from dynopt.core.report import describe
from dynopt.engines import tolerances
from dynopt.engines.settings import Settings
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.numerics.linear import Factors
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.numerics.scales import rounding
from dynopt.problems.landscapes.base import Landscape
from dynopt.systems.base import positions_in

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

_FEASIBLE = 1e-6  # the violation up to which a point counts as feasible when points are ranked
_NOTICEABLE = 1e-6  # of the range that a run covers: a smaller distance is not worth a remark
_APART = 100  # times that, for points that rest apart. At a flat minimum they close in slowly.
_TOLERANCES = 10  # by which a state at rest may miss its equilibrium
_FLAT = 1e-8  # beside the largest curvature, once each variable counts in the units that its own one sets
_ROUNDINGS = 1e3  # of a point, which a slope may owe to rounding alone


def refuse_bad_start(system: Dynamics, state: Array) -> NoReturn:
    """Raise an error that names the cause why the equations have no value at the first state."""
    params, landscape = system.params.vector, system.landscape
    positions = state[:, : len(landscape.variables)] if landscape else state
    if landscape and landscape.barriers:
        walls = tuple(barrier.formula for barrier in landscape.barriers)
        levels = VectorFunction(landscape.symbols, system.core.params, walls)(positions, params)[0]
        for barrier, level in zip(landscape.barriers, levels, strict=True):
            if not level < 0:
                raise InputError(
                    f"start is not strictly inside the constraint {barrier.text}, so the barrier has no "
                    "value there. Start inside it, or use an exterior penalty (barrier=None)."
                )
    raise InputError(
        f"The equations of {system.name} have no finite value at the start, {describe(positions[0])}."
    )


def best_point(system: Dynamics, points: Array) -> tuple[Array, float | None, float]:
    """The best point, the problem's objective there, and its violation. A feasible point comes first."""
    problem = system.problem
    if problem is None:
        return points[0], None, system.region.violation(points[0])
    # For so few points, plain Python is quicker than a batch.
    values = np.array([*map(problem.value, points)]) if len(points) <= 2 else problem.value(points)
    violations = problem.violation(points)
    best = best_place(values, violations)
    return points[best], float(values[best]), float(violations[best])


def best_place(values: Array, violations: Array) -> Any:
    """Along the last axis: a point with a value comes first, then a feasible one, then the lowest."""
    return np.lexsort((values, violations > _FEASIBLE, np.isnan(values)))[..., 0]


def remarks(
    system: Dynamics, status: Status, end: Array, path: Array, x: Array, violation: float, settings: Settings
) -> list[str]:
    """What a user who reads only the status would miss, from the last state and those before it."""
    found, region, points = [], system.region, positions_in(system, end)
    if status == Status.LEFT_DOMAIN and system.landscape and system.landscape.barriers:
        return ["If a barrier stopped it, raise the barrier's weight, or lower the mass or the step."]
    if status not in SOUND:
        return []
    spread = np.ptp(points, axis=0) if status == Status.CONVERGED else np.zeros(1)
    outside = np.maximum(region.lower - points, points - region.upper)
    if spread.any() or violation > 0 or outside.max() > 0:
        spans = np.ptp(np.asfortranarray(path), axis=0)
        atol, rtol = tolerances.fitted(settings, end[None], spans[None], system.core.moves)
        blur = _NOTICEABLE * spans + _TOLERANCES * (atol[0] + rtol[0] * np.abs(end))
        blur = positions_in(system, blur).max(axis=0)
        if (spread > _APART * blur).any():
            found.append(f"The points rest {spread.max():.3g} apart.")
        if (outside > blur).any():
            found.append(f"It ends outside the bounds, by {outside.max():.3g}.")
        if region.constraints and violation > max(outside.max(), 0):
            nudge = blur * np.cos(np.arange(len(x)))  # in no special direction
            if violation > np.abs(region.violation(np.array([x + nudge, x - nudge])) - violation).max():
                found.append(f"It ends infeasible: a constraint is violated by {violation:.3g}.")
    if status == Status.CONVERGED and (kind := stationary_kind(system, points)):
        found.append(f"It has reached {kind}.")
    return found


def stationary_kind(system: Dynamics, points: Array) -> str | None:
    """Which kind of point this is, for a method that maxima and saddles attract too. Otherwise None."""
    landscape = system.landscape
    if landscape is None or system.size > LARGEST_DENSE:
        return None
    if landscape.descends_slope:
        inner = landscape.descends_slope
        kinds = (_kind_of(inner, point) for point in points.reshape(-1, len(inner.variables)))
        return " and ".join(dict.fromkeys(kinds)) + " of the penalised function"
    return _kind_of(landscape, points.ravel()) if system.seeks_stationary_points else None


def _kind_of(landscape: Landscape, point: Array) -> str:
    """A curvature counts only if it is much the same after Newton's step, and so at the true point."""
    slope, hessian = landscape.gradient(point), landscape.hessian(point)
    if not np.isfinite(hessian).all():
        return "a kink"
    own = np.abs(hessian.diagonal())
    own = np.where(own > 0, own, np.abs(hessian).max(axis=1))
    units = 1 / np.sqrt(np.where(own > 0, own, 1))
    beyond = point - Factors(hessian[None], units[None]).solve(slope[None])[0]
    curvatures, later = (
        np.linalg.eigvalsh(np.nan_to_num(units * matrix * units[:, None]))
        for matrix in (hessian, landscape.hessian(beyond))
    )
    firm = np.abs(curvatures) > np.maximum(_FLAT * np.abs(curvatures).max(), 4 * np.abs(later - curvatures))
    if not firm.all():
        left = np.abs(landscape.gradient(beyond)) - np.abs(hessian) @ (_ROUNDINGS * rounding(point))
        if not (units * left).max() <= np.abs(units * slope).max() / 2:
            return "no stationary point"
    signs = set(np.sign(curvatures[firm]))
    if len(signs) == 2:
        return "a saddle"
    if not firm.all():
        return "a degenerate stationary point"
    return "a minimum" if signs == {1} else "a maximum"
