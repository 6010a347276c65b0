"""A problem whose constraints can be scaled and shifted through parameters.

The exterior penalty A·max(g + s, 0)² of a shifted constraint is the augmented Lagrangian with the multiplier
2As (Powell). Its minimum therefore reaches the constrained one at a finite weight.
"""

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.parameters import Parameters
from dynopt.formula import graph
from dynopt.problems.problem import Problem
from dynopt.solve.local import kkt
from dynopt.solve.restate import formulas_of, restricted, with_formulas
from dynopt.solve.units import slopes_of, values_of

_BESIDE = 0.25  # of the lengths


class Shifted:
    """`problem` is size·f subject to scale·g + shift.

    The size and the scales make each function change by about 1 over `lengths`, near `start`.
    """

    def __init__(self, source: Problem, start: Array, lengths: Array) -> None:
        self.source = source = restricted(source, source.formula, source.constraints, list(range(len(start))))
        self.equal = kkt.equalities(source)
        factors = 1 / _steepness(source, start, lengths)
        self.size, self.scales = float(factors[0]), factors[1:]
        self.shifts = np.zeros(len(self.equal))
        self._names = ["size", *(f"{kind}{k}" for kind in ("scale", "shift") for k in range(len(self.equal)))]
        size, *others = graph.symbols(self._names)
        objective, *levels = formulas_of(source)
        moved = [
            scale * g + shift for g, scale, shift in zip(levels, others, others[len(levels) :], strict=False)
        ]
        self.problem = with_formulas(source, [size * objective, *moved], params=Parameters(self.params()))

    def params(
        self, size: float | None = None, scales: Array | None = None, shifts: Array | None = None
    ) -> dict[str, float]:
        """The present values of the parameters, or the given ones in their place."""
        values = [
            self.size if size is None else size,
            *(self.scales if scales is None else scales),
            *(self.shifts if shifts is None else shifts),
        ]
        return dict(zip(self._names, map(float, values), strict=True))

    def levels(self, x: Array) -> Array:
        """The scaled constraints, without their shifts."""
        return self.scales * values_of(self.source, x[None])[0, 1:]

    def update(self, x: Array) -> float:
        """Move the multiplier estimates on from the penalty's minimum `x`, and return the largest move."""
        moved = self.shifts + np.nan_to_num(self.levels(x))
        moved = np.where(self.equal, moved, np.maximum(moved, 0))
        largest, self.shifts = np.abs(moved - self.shifts).max(initial=0), moved
        return float(largest)


@np.errstate(all="ignore")
def _steepness(problem: Problem, x: Array, lengths: Array) -> Array:
    """The largest slope of each function. It is read on both sides too, since it may vanish at `x`."""
    offset = _BESIDE * lengths * np.sqrt(np.linspace(0.5, 1, len(x)))  # in no direction of symmetry
    points = np.clip([x, x + offset, x - offset], problem.lower, problem.upper)
    slopes = np.abs(slopes_of(problem, points) * lengths).max(axis=2)
    here, ahead, behind = np.where((slopes > 0) & (slopes < np.inf), slopes, np.nan)
    largest: Array = np.nan_to_num(np.fmax(here, np.fmin(ahead, behind)), nan=1.0)
    return largest
