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


class Shifted:
    """`problem` is size·f subject to scale·g + shift. The scales make each gradient at most 1 at `start`."""

    def __init__(self, source: Problem, start: Array) -> None:
        self.source = source = restricted(source, source.formula, source.constraints, list(range(len(start))))
        self.equal = kkt.equalities(source)
        self.size = float(_reciprocal_lengths(source.gradient(start)[None])[0])
        self.scales = _reciprocal_lengths(kkt.levels_and_normals(source, start[None])[1][0])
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
        return self.scales * kkt.levels_and_normals(self.source, x[None])[0][0]

    def update(self, x: Array) -> float:
        """Move the multiplier estimates on from the penalty's minimum `x`, and return the largest move."""
        moved = self.shifts + np.nan_to_num(self.levels(x))
        moved = np.where(self.equal, moved, np.maximum(moved, 0))
        largest, self.shifts = np.abs(moved - self.shifts).max(initial=0), moved
        return float(largest)


def _reciprocal_lengths(gradients: Array) -> Array:
    lengths = np.abs(gradients).max(axis=1)
    return 1 / np.where((lengths > 1) & (lengths < np.inf), lengths, 1)
