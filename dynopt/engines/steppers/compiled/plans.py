"""The compiled code of one formula for one scheme, and the choice between the two explicit schemes."""

import math
from functools import lru_cache

import numpy as np

from dynopt.engines.steppers.compiled.attempts import MOST_INVERTED
from dynopt.engines.steppers.compiled.code import compiling
from dynopt.engines.steppers.compiled.expansion import Expansion
from dynopt.engines.steppers.compiled.lanes import loops_for
from dynopt.engines.steppers.compiled.program import Program, program_for
from dynopt.engines.steppers.compiled.series import Series, series_of
from dynopt.engines.steppers.compiled.workspace import BLOCKS, CONTROL_ROWS, Layout
from dynopt.engines.steppers.schemes import EVALUATIONS, EXPLICIT
from dynopt.engines.steppers.segment import Scheme
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.lowering import lower

Nodes = tuple[Node, ...]

_LARGEST_EXPANDED = 400  # nodes. A larger formula's series is slow to compile.
_CACHED_ROWS = 600  # more outgrow the processor's first cache
# Costs, in multiplications.
_COSTS = {"add": 0.5, "sub": 0.5, "neg": 0, "mul": 1, "div": 4, "sqrt": 6, "guard": 2, "zero": 1}
_COST_OF_A_CALL = 25


class Plan:
    """A formula's routines for one scheme, the loops that call them, and the layout of their memory.

    Attributes:
        table: where each entry of the Jacobian goes in the stiff scheme's matrix.
        rows: of the whole workspace.
    """

    def __init__(self, function: VectorFunction, scheme: Scheme, order: int = 0) -> None:
        width, self.table = len(function.variables), np.empty(0, dtype=np.intp)
        stages, outputs, extra, block = (len(EXPLICIT) - 1) * width, width, 0, 0
        if scheme == Scheme.TAYLOR:
            self.program, self._expansion = _expanded(function.variables, function.params, function.outputs)
            second_routine, block = self._expansion.address, self._expansion.series.rows
            stages, outputs, extra = 2 * width, width + len(self._expansion.series.values), order * block
        else:
            self.program = program_for(function, with_jacobian=scheme == Scheme.STIFF)
            second_routine = self.program.addresses[-1]
        if scheme == Scheme.STIFF:
            self.table = (function.pattern.rows * width + function.pattern.columns).astype(np.intp)
            extra = len(self.table) + (2 if width <= MOST_INVERTED else 1) * width**2
        k_new = CONTROL_ROWS + (len(BLOCKS) - 1) * width + stages
        self.layout = Layout(
            width=width,
            evaluations=order or EVALUATIONS[scheme],
            entries=len(self.table),
            block=block,
            k_new=k_new,
            scratch=k_new + outputs,
            extra=k_new + outputs + self.program.rows,
            rates=self.program.addresses[0],
            second_routine=second_routine,
        )
        self.scheme, self.rows = scheme, self.layout.extra + extra
        self.loops = loops_for(scheme, self.program.lanes)


def plan_for(function: VectorFunction, scheme: Scheme, rtol: float | None = None) -> Plan:
    """Given `rtol`, Taylor's scheme stands in for the explicit one where it is quicker.

    That depends on the formula and the tolerance alone, so no run's result depends on the other runs.
    """
    order = _order_for(rtol) if rtol and scheme == Scheme.EXPLICIT else 0
    with compiling:
        return _plan(function, scheme, order)


def _order_for(rtol: float) -> int:
    """The work for a distance is least near half of −ln(rtol), and a step's fixed costs add a few orders."""
    return max(8, round(6 - 0.55 * math.log(rtol)))


@lru_cache(maxsize=64)
def _plan(function: VectorFunction, scheme: Scheme, order: int) -> Plan:
    series = _series(function.variables, function.params, function.outputs) if order else None
    if series and _is_quicker(series, function, order):
        return Plan(function, Scheme.TAYLOR, order)
    return Plan(function, scheme)


@lru_cache(maxsize=64)
def _series(variables: Nodes, params: Nodes, outputs: Nodes) -> Series | None:
    if graph.holds_arrays(outputs) or len(graph.walk(outputs)) > _LARGEST_EXPANDED:
        return None
    return series_of(variables, outputs)


@lru_cache(maxsize=64)
def _expanded(variables: Nodes, params: Nodes, outputs: Nodes) -> tuple[Program, Expansion]:
    series = _series(variables, params, outputs)
    assert series is not None
    expansion = Expansion(series)
    return Program(variables, params, (*outputs, *series.values.values()), lanes=expansion.lanes), expansion


def _is_quicker(series: Series, function: VectorFunction, order: int) -> bool:
    """By the cost of a step, with weights that were fitted to timings of eight unlike flows.

    At order 10 the two take about as many steps, and DOP853 takes a fifth more for each further order.
    """
    width = len(function.variables)
    rates = _cost(function.outputs, function.variables)
    values = _cost((*function.outputs, *series.values.values()), function.variables)
    sweep = _cost((*series.kept, *series.rates), (*series.states, *series.convolutions))
    taylor = values + 40 * width + order * (2 * sweep + 4 * width + len(series.convolutions) * order / 2)
    if series.rows * order > _CACHED_ROWS:
        taylor *= 2
    return taylor < 12 * (rates + 10 * width + 20) * 1.2 ** (order - 10)


def _cost(outputs: Nodes, variables: Nodes) -> float:
    return sum(_COSTS.get(node.op, _COST_OF_A_CALL) for node in graph.dependents(lower(outputs), variables))
