"""The sharpness along a run, beside the most that the method's step can bear."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.curvatures import on_parabola
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.numerics.krylov import lanczos
from dynopt.numerics.spectrum import eigenvalues
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.results import Trajectory

_TOLERANCE = 1e-7  # of the largest curvature; the eigenvalue's own error is about the square of this
_CURVATURES = 2.0 ** np.arange(-100, 101)  # for any units that are in use
_HALVINGS = 50  # from a factor of 2 to rounding
_UNSTABLE = 1 + 1e-7  # a double multiplier of 1, as a flat direction has, is known to the root of rounding


@stored("sharpness")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Sharpness(Result):
    """The largest curvature of the landscape at some states of a run.

    Attributes:
        system: the method that was run.
        t: the times, or the step numbers.
        values: the largest eigenvalue of the Hessian at each. It is NaN where there is no Hessian.
        errors: the residual of each, within which an eigenvalue lies.
        limit: at each time, the curvature above which the method oscillates and grows on a quadratic. That
            is 2/step for gradient descent. None for a flow, and for a method such as Adam that has none.
        fun: the landscape's value at each.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.momentum("x^2 + 3*y^2", step=0.1, beta=0.5), [1, 1], until=2)
    >>> found = dy.sharpness(run)
    >>> found.values.round(6).tolist(), found.limit.round(6).tolist()
    ([6.0, 6.0, 6.0], [30.0, 30.0, 30.0])
    """

    system: System
    t: Array
    values: Array
    errors: Array
    limit: Array | None
    fun: Array

    def summary(self) -> dict[str, Any]:
        rows = {"states": len(self.t), "first": self.values[0], "highest": np.fmax.reduce(self.values)}
        rows["last"] = self.values[-1]
        if self.limit is None:
            return rows
        above = self.t[self.values > self.limit]
        return rows | {
            "limit": self.limit[-1],
            "first above it": f"t = {above[0]:g}" if len(above) else "never",
        }

    def table(self) -> dict[str, Any]:
        columns = {"t": self.t, "sharpness": self.values, "error": self.errors, "fun": self.fun}
        return columns if self.limit is None else columns | {"limit": self.limit}


def sharpness(run: Trajectory, samples: int = 200) -> Sharpness:
    """The largest eigenvalue of the Hessian along a run, from products with it and with no matrix formed.

    Descent on a network tends to raise it until it reaches the limit of the step, and then to hover there
    (Cohen, Kaur, Li, Kolter and Talwalkar, "Gradient descent on neural networks typically occurs at the edge
    of stability").

    Args:
        run: a run of a flow or map on a landscape.
        samples: the most states to examine. They are spread evenly over the run's own.

    Returns:
        The sharpness at those states, and the limit that the method's coefficients set.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.gradient_descent("x^4", step=0.1), [1], until=1)
    >>> found = dy.sharpness(run)
    >>> found.values.round(6).tolist(), found.limit.round(6).tolist()
    ([12.0, 4.32], [20.0, 20.0])
    """
    if not isinstance(run, Trajectory):
        raise InputError(f"sharpness takes a run from simulate, not a {type(run).__name__}.")
    system = with_equations(run.system, "sharpness")
    landscape = system.landscape
    if landscape is None or landscape.maximized:
        raise InputError(
            f"sharpness needs a method that descends a function, and {system.name} descends none."
        )
    count = min(checks.count("samples", samples), len(run.t))
    rows = np.linspace(len(run.t) - 1, 0, count).round().astype(int)[::-1]
    points = run.states[rows, : len(landscape.variables)]
    slopes, params = landscape.function.slopes, landscape.params.vector
    found = [lanczos(slopes.linearized(x, params), only_highest=True, tolerance=_TOLERANCE) for x in points]
    return Sharpness(
        system=system,
        t=run.t[rows],
        values=np.array([ends.values[-1] for ends in found]),
        errors=np.array([ends.errors[-1] for ends in found]),
        limit=_limits(system, run.t[rows]),
        fun=landscape.function.value(points, params),
    )


def _limits(system: Dynamics, times: Array) -> Array | None:
    """The least curvature on which the map is unstable, with its coefficients held at each time."""
    method = None if system.continuous else on_parabola(system)
    if method is None:
        return None
    size = len(method.outputs.outputs)

    def radii(curvatures: Array, at: Array) -> Array:
        states = np.column_stack([np.zeros((len(at), size)), at])
        params = np.column_stack([np.tile(system.params.vector, (len(at), 1)), curvatures, 0 * at])
        return np.asarray(
            np.abs(eigenvalues(method.outputs.jacobian(states, params)[:, :, :size])).max(axis=1)
        )

    grid = radii(np.tile(_CURVATURES, len(times)), np.repeat(times, len(_CURVATURES))).reshape(len(times), -1)
    if np.isnan(grid[:, 0]).any() or (grid[:, 0] > _UNSTABLE).any():
        return None
    high = _CURVATURES[np.argmax(grid > _UNSTABLE, axis=1)]
    low = high / 4
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        grows = radii(middle, times) > 1
        low, high = np.where(grows, low, middle), np.where(grows, middle, high)
    return np.where((grid > _UNSTABLE).any(axis=1), high, np.inf)
