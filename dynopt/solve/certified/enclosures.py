"""The interval programs of a proof: values, slopes and curvatures. Boxes are `(2, n, N)`."""

from functools import cached_property, lru_cache

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.interval.contraction import Contractor
from dynopt.formula.interval.enclosure import IntervalProgram, as_slopes
from dynopt.formula.interval.planes import PlaneProgram
from dynopt.formula.interval_arithmetic import Mask
from dynopt.problems.problem import Problem
from dynopt.solve.certified.algebra import tightened

_ANYTHING = np.array([-np.inf, np.inf])[:, None, None]


def row_limits(problem: Problem, cutoff: float) -> Array:
    """The limits `(2, rows)` on the objective and on each constraint."""
    lower = [0 if constraint.equality else -np.inf for constraint in problem.constraints]
    return np.array([[-np.inf, *lower], [cutoff, *np.zeros(len(lower))]])


@lru_cache(maxsize=128)
def value_program(variables: tuple[Node, ...], formulas: tuple[Node, ...]) -> Contractor:
    return Contractor(variables, tightened(formulas))


@lru_cache(maxsize=128)
def plane_program(variables: tuple[Node, ...], formulas: tuple[Node, ...]) -> PlaneProgram:
    return PlaneProgram(variables, formulas)


@lru_cache(maxsize=128)
def derivative_program(variables: tuple[Node, ...], formulas: tuple[Node, ...]) -> "DerivativeProgram":
    return DerivativeProgram(variables, formulas)


class DerivativeProgram:
    """Encloses derivatives. They bound a formula's changes only on a box where it is continuous."""

    def __init__(self, variables: tuple[Node, ...], formulas: tuple[Node, ...]) -> None:
        self._variables = variables
        self._pattern = derivatives.jacobian(formulas, variables)
        self.first = IntervalProgram(variables, [*formulas, *as_slopes(self._pattern.entries)])

    def slopes(self, boxes: Array) -> tuple[Array, Mask, Array, Mask]:
        """Values `(2, m, N)` and slopes `(2, m, n, N)`, each with where it may jump or be undefined."""
        pattern, (count, n) = self._pattern, self._pattern.shape
        found, singular = self.first(boxes)
        singular |= np.isnan(found[0])
        slopes = np.zeros((2, count, n, boxes.shape[2]))
        slopes[:, pattern.rows, pattern.columns] = _known(found[:, count:])
        return found[:, :count], singular[:count], slopes, np.logical_or.reduce(singular[count:])

    @cached_property
    def second_size(self) -> int:
        """About how many operations the second derivatives take, found without deriving them."""
        support = {variable: 1 << place for place, variable in enumerate(self._variables)}
        size = 0
        for node in graph.walk(self._pattern.entries):
            for arg in node.args:
                support[node] = support.get(node, 0) | support.get(arg, 0)
            size += support.get(node, 0).bit_count()
        return size

    @cached_property
    def second(self) -> tuple[IntervalProgram, Array]:
        """The program for the Hessians' upper triangles, and the (formula, row, column) of each entry."""
        first = self._pattern
        second = derivatives.jacobian(first.entries, self._variables)
        places = np.array([first.rows[second.rows], first.columns[second.rows], second.columns])
        upper = places[1] <= places[2]
        entries = [entry for entry, wanted in zip(second.entries, upper, strict=True) if wanted]
        return IntervalProgram(self._variables, as_slopes(entries)), places[:, upper]

    def curvatures(self, boxes: Array) -> Array:
        """The Hessians, `(2, m, n, n, N)`."""
        program, (formula, row, column) = self.second
        count, n = self._pattern.shape
        hessians = np.zeros((2, count, n, n, boxes.shape[2]))
        hessians[:, formula, row, column] = hessians[:, formula, column, row] = _known(program(boxes)[0])
        return hessians


def _known(found: Array) -> Array:
    """A derivative's formula may be undefined where the function is flat, as in sqrt(max(x, 0))."""
    missing = np.isnan(found)
    return np.where(missing, _ANYTHING, found) if missing.any() else found
