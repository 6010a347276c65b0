"""What a single run says about its start and its end, in the terms of the user's problem."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Status
from dynopt.core.errors import InputError
from dynopt.core.report import describe
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.problems.landscapes.base import Landscape

if TYPE_CHECKING:
    from dynopt.systems.dynamics.base import Dynamics

_FEASIBLE = 1e-6


def refuse_bad_start(system: Dynamics, state: Array, t: float) -> None:
    """Raise an error that names the cause when the equations have no value at the first state."""
    params, landscape = system.params.vector, system.landscape
    # A ramp is as wide as the tolerances, and any small width shows whether it has a value.
    function = system.core.stepping
    extended = np.ones((1, len(function.variables)))
    extended[:, : len(system.function.variables)] = system.with_clock(state, t)
    if np.isfinite(function(extended, system.core.stepping_params(params, (1e-12, 1e-12)))).all():
        return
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


def remarks(system: Dynamics, status: Status, points: Array, x: Array, violation: float) -> list[str]:
    """What a user who reads only the status would miss."""
    found, region = [], system.region
    if status == Status.LEFT_DOMAIN and system.landscape and system.landscape.barriers:
        return ["If a barrier stopped it, raise the barrier's weight, or lower the mass or the step."]
    if status not in SOUND:
        return []
    if len(points) > 1 and status == Status.CONVERGED:
        spread = np.ptp(points, axis=0).max()
        if spread > 1e-4 * max(1, np.abs(x).max()):
            found.append(f"The points rest {spread:.3g} apart.")
    outside = np.maximum(region.lower - points, points - region.upper).max()
    if outside > _FEASIBLE:
        found.append(f"It ends outside the bounds, by {outside:.3g}.")
    if region.constraints and violation > max(_FEASIBLE, outside):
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
    return (
        _kind_of(landscape, points.ravel()) if system.name.endswith(("newton_flow", "newton_flow)")) else None
    )


def _kind_of(landscape: Landscape, point: Array) -> str:
    slope, hessian = landscape.gradient(point), landscape.hessian(point)
    if not np.isfinite(hessian).all():
        return "a kink"
    curvatures = np.linalg.eigvalsh(hessian)
    steepest = np.abs(curvatures).max()
    if np.abs(slope).max() > 1e-5 * max(steepest, 1e-3) * max(1, np.abs(point).max()):
        return "no stationary point"
    signs = set(np.sign(curvatures[np.abs(curvatures) > 1e-8 * steepest]))
    if len(signs) == 2:
        return "a saddle"
    if np.abs(curvatures).min() <= max(1e-8 * steepest, 1e-9):
        return "a degenerate stationary point"
    return "a minimum" if signs == {1} else "a maximum"
