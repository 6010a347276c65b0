"""The compiled code of one formula for one scheme, and the choice between the two explicit schemes."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from dynopt.engines.steppers.compiled.attempts import MOST_INVERTED
from dynopt.engines.steppers.compiled.code import compiling
from dynopt.engines.steppers.compiled.expansion import Expansion
from dynopt.engines.steppers.compiled.program import Program, program_for
from dynopt.engines.steppers.compiled.series import Series, series_of
from dynopt.engines.steppers.schemes import EVALUATIONS, EXPLICIT
from dynopt.engines.steppers.segment import Rows, Scheme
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


@dataclass(frozen=True, kw_only=True, eq=False)
class Plan:
    """What the loop needs of a formula. The fields are those of its Orders, or else count rows of memory."""

    scheme: Scheme
    program: Program
    expansion: Expansion | None = None
    evaluations: int
    table: Rows = field(default_factory=lambda: np.empty(0, dtype=np.intp))
    stage_rows: int  # from `k` on
    output_rows: int  # from `k_new` on
    extra_rows: int = 0


def plan_for(function: VectorFunction, scheme: Scheme, rtol: float | None = None) -> Plan:
    """Given `rtol`, Taylor's scheme stands in for the explicit one where it is quicker.

    That depends on the formula and the tolerance alone, so no run's result depends on the other runs.
    """
    order = _order_for(rtol) if rtol and scheme == Scheme.EXPLICIT else 0
    with compiling:
        return _plan(function, scheme, order)


def _order_for(rtol: float) -> int:
    """The cost of a step grows with its square, and is least for the distance at about half of −ln(rtol)."""
    return max(8, round(4 - 0.55 * math.log(rtol)))


@lru_cache(maxsize=64)
def _plan(function: VectorFunction, scheme: Scheme, order: int) -> Plan:
    width, formula = len(function.variables), (function.variables, function.params, function.outputs)
    if order and (series := _series(*formula)) and _is_quicker(series, function, order):
        program, expansion = _expanded(*formula)
        return Plan(
            scheme=Scheme.TAYLOR,
            program=program,
            expansion=expansion,
            evaluations=order,
            stage_rows=2 * width,
            output_rows=width + len(series.values),
            extra_rows=order * expansion.block,
        )
    plan = Plan(
        scheme=scheme,
        program=program_for(function, with_jacobian=scheme == Scheme.STIFF),
        evaluations=EVALUATIONS[scheme],
        stage_rows=(len(EXPLICIT) - 1) * width,
        output_rows=width,
    )
    if scheme != Scheme.STIFF:
        return plan
    table = (function.pattern.rows * width + function.pattern.columns).astype(np.intp)
    return replace(plan, table=table, extra_rows=len(table) + (2 if width <= MOST_INVERTED else 1) * width**2)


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
    return taylor < 13 * (rates + 10 * width + 20) * 1.2 ** (order - 10)


def _cost(outputs: Nodes, variables: Nodes) -> float:
    return sum(_COSTS.get(node.op, _COST_OF_A_CALL) for node in graph.dependents(lower(outputs), variables))
