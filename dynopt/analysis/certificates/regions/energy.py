"""The energy as a Lyapunov function of a descent or a heavy ball. Its cost grows gently with the dimension.

On a box of positions where the landscape F is strictly convex, it has one stationary point. The energy
F + inertia·|v|²/2 never rises, so a run that starts below the least value of F on the faces stays in the
box, and converges by LaSalle's principle. A step h of descent lowers F all along its way while hF″ < 2.

Call these with NumPy's floating-point warnings switched off.
"""

import math
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dynopt.analysis.certificates.worst_case.linear_form import linear_form, parameter_values
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.interval.tangent_plane import lowest_on_plane
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.contraction import contraction_rates, middle_and_radius, norm_bound
from dynopt.numerics.descent import Objective, descend_from
from dynopt.problems.landscapes.base import Landscape
from dynopt.systems.dynamics.base import Dynamics

_SLACK = 1 + 1e-9  # covers the rounding of a method's coefficients, and of a sum of squares
_WIDEST = 4.0  # times the box: a wider one raises the level, and holds more of the corners
_HALVINGS, _BISECTIONS = 24.0, 10  # of that width, and the trials that find it to about 2%
_FACE_STEPS = 60  # of the descent on a face. Fewer would only lower the level.


@stored("energy well")
class EnergyWell(NamedTuple):
    """The states whose positions are in the box `ends`, `(2, n)`, and whose energy is at most `level`."""

    landscape: Landscape
    inertia: float
    ends: Array
    level: float

    @property
    def description(self) -> str:
        return "the energy" if self.inertia else "the landscape"

    @property
    def ranges(self) -> Array:
        """`(size, 2)`. The level alone bounds a velocity."""
        speeds = [[-math.inf, math.inf]] * self.ends.shape[1] if self.inertia else []
        return np.array([*self.ends.T, *speeds])

    def contains(self, states: Array) -> Mask:
        """Whether each row is proved to be in the set."""
        positions, velocities = np.split(states, [self.ends.shape[1]], axis=1)
        inside = np.asarray(((self.ends[0] <= positions) & (positions <= self.ends[1])).all(axis=1))
        positions, function = positions[inside], self.landscape.function.values
        heights = enclose(function, positions, positions, self.landscape.params.vector).upper[:, 0]
        kinetic = _SLACK * self.inertia / 2 * (velocities[inside] ** 2).sum(axis=1)
        inside[inside] = np.nextafter(heights + kinetic, np.inf) <= self.level
        return inside

    def in_sympy(self, symbols: Sequence[Any]) -> Any:
        values = self.landscape.params
        height = self.landscape.expr
        height = height.subs({name: values[name.name] for name in height.free_symbols if name.name in values})
        return height + self.inertia / 2 * sum(v**2 for v in symbols[self.ends.shape[1] :])


def energy_well(system: Dynamics, centre: Array, box: Array, deadline: float) -> EnergyWell | None:
    """About the largest that can be proved, if the system is of this kind. `box` is `(2, size)`."""
    coefficients = _inertia_and_step(system)
    if coefficients is None or system.landscape is None:
        return None
    inertia, step = coefficients
    landscape = system.landscape.with_params({name: system.params[name] for name in system.landscape.params})
    bottom = centre[: len(landscape.variables)]
    reach = _WIDEST * np.abs(box - centre).max(axis=0)[: len(bottom)]

    def around(halvings: float) -> Array:
        return ia.pair(bottom - reach / 2**halvings, bottom + reach / 2**halvings)

    failed, proved = 0.0, _HALVINGS
    for _ in range(_BISECTIONS):
        middle = (failed + proved) / 2
        if _is_convex(landscape, around(middle), step):
            proved = middle
        else:
            failed = middle
    if proved == _HALVINGS:
        return None
    ends, level = around(proved), math.inf
    for side, index in np.ndindex(ends.shape):
        if time.monotonic() > deadline:
            return None
        face = ends.copy()
        face[:, index] = ends[side, index]
        level = min(level, _least_value(landscape, face, bottom))
    well = EnergyWell(landscape, inertia, ends, math.nextafter(level, -math.inf))
    return well if well.contains(centre[None])[0] else None


def _inertia_and_step(system: Dynamics) -> tuple[float, float] | None:
    """Of x′ = −g·F′, of x″ = −a·x′ − F′/inertia, or of x⁺ = x − step·F′. None for any other equations."""
    landscape = system.landscape
    if landscape is None or landscape.maximized or landscape.descends_slope:
        return None
    try:
        form = linear_form(system, parameter_values(system))
    except InputError:
        return None
    order = len(form.A)
    if system.size != order * len(landscape.variables) or form.C.tolist() != [[1] + [0] * (order - 1)]:
        return None
    pull = -float(form.B[-1, 0])
    if pull <= 0 or form.curved.any():
        return None
    if order == 1:
        return 0.0, 0.0 if system.continuous else pull
    has_velocity = system.continuous and order == 2 and form.A[0].tolist() == [0, 1] and form.B[0, 0] == 0
    return (1 / pull, 0.0) if has_velocity and form.A[1, 1] < 0 else None


def _is_convex(landscape: Landscape, ends: Array, step: float) -> bool:
    """Whether every Hessian on the box is proved to lie between 0 and 2/step."""
    slopes, size = landscape.function.slopes, ends.shape[1]
    values, gradient, entries = (
        _enclosed(landscape, function, ends)
        for function in (landscape.function.values, slopes, slopes.derivative)
    )
    if not all(np.isfinite(bounds).all() for bounds in (values, gradient, entries)):
        return False
    hessian = np.zeros((2, size, size))
    hessian[:, slopes.pattern.rows, slopes.pattern.columns] = entries
    if step and not _is_positive(ia.subtract(np.array([np.eye(size)] * 2) * 2 / (_SLACK * step), hessian)):
        return False
    return _is_positive(hessian)


def _is_positive(matrices: Array) -> bool:
    """Whether every symmetric matrix within these intervals is positive definite."""
    least = np.diagonal(matrices[0])
    if not (least > 0).all():
        return False
    scale = 2.0 ** -np.round(np.log2(least) / 2)  # powers of two change the units, and round nothing
    middle, radius = middle_and_radius(matrices)
    np.fill_diagonal(middle, least)
    np.fill_diagonal(radius, 0)
    units = np.outer(scale, scale)[None]
    return bool(contraction_rates(-middle * units, continuous=True)[0] > norm_bound(radius * units)[0])


def _least_value(landscape: Landscape, face: Array, near: Array) -> float:
    """A lower bound on a convex landscape: its tangent plane at about the lowest point of the face."""
    objective = Objective(landscape.value, lambda x, _: landscape.gradient(x), face[0], face[1])
    start = np.clip(near, face[0], face[1])
    lowest = descend_from(objective, start, landscape.value(start), _FACE_STEPS)[0]
    return lowest_on_plane(landscape.function, lowest, face, landscape.params.vector)


def _enclosed(landscape: Landscape, function: VectorFunction, ends: Array) -> Array:
    """Intervals on one box, which are NaN unless the function is defined and continuous on all of it."""
    found = enclose(function, ends[:1], ends[1:], landscape.params.vector)
    return ia.emptied(ia.pair(found.lower[0], found.upper[0]), ~found.continuous[0])
