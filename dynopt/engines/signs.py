"""The states of a flow that keep their sign, since their rate vanishes with them, like a population."""

from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.steppers.segment import Rows
from dynopt.formula import derivatives, graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.table import OPERATIONS
from dynopt.numerics.newton import LARGEST_DENSE

_TINY = 2.0**-200  # here a rate of the form x·r gives r to the last digit


class KeptSigns(NamedTuple):
    """The `states` whose rate is x·r. For those of them whose r is `varying`, `growth` gives it at x = 0."""

    states: Rows
    varying: Rows
    growth: VectorFunction

    def recovering(self, params: Array) -> Rows:
        """Those whose r may turn positive, for `params` `(P,)`, or for any if each run has its own.

        Such a state may fall by many orders of magnitude and then return, so only its relative error counts.
        """
        if not len(self.varying) or params.ndim > 1:
            return self.varying
        each = np.arange(len(self.varying))
        reach = np.full((len(each), len(self.growth.variables)), np.inf)
        reach[each, self.varying] = 0
        bounds = enclose(self.growth, -reach, reach, params)
        return self.varying[bounds.empty[each, each] | (bounds.upper[each, each] > 0)]


def kept_signs(function: VectorFunction, size: int) -> KeptSigns:
    """Those among the first `size` variables of a flow's rates."""
    states = np.array(_vanishing_with_their_rates(function, size), dtype=np.intp)
    if not len(states) or size > LARGEST_DENSE:
        return KeptSigns(states[:0], states[:0], function)
    # The formula suggests x·r. Whether r is finite at x = 0, and whether it varies, shows at any two points.
    rng, each = np.random.default_rng(0), np.arange(len(states))
    params = rng.uniform(0.5, 1.5, len(function.params))
    points = np.repeat(rng.uniform(0.5, 1.5, (2, 1, len(function.variables))), len(states), axis=1)
    growths = []
    for point, small in ((points[0], _TINY), (points[0], _TINY**2), (points[1], _TINY)):
        point[each, states] = small
        growths.append(function(point, params)[each, states] / small)
    with np.errstate(invalid="ignore"):
        finite = np.isfinite(growths[0]) & (np.abs(growths[1]) <= 2 * np.abs(growths[0]))
    # A branch that neither point takes may hold a varying r.
    branches = [any(node.op == "select" for node in graph.walk([function.outputs[k]])) for k in states]
    varying = states[finite & ((growths[0] != growths[2]) | np.array(branches))]
    slopes = tuple(derivatives.gradient(function.outputs[k], (function.variables[k],))[0] for k in varying)
    return KeptSigns(states[finite], varying, VectorFunction(function.variables, function.params, slopes))


def _keeps_zero(node: Node) -> bool:
    """Whether an operation is zero, without a jump, where its first argument is."""
    if node.op in ("div", "pow"):
        return True
    at_zero = graph.rebuild(node, (graph.ZERO, *node.args[1:]))
    return at_zero.number == 0 and not OPERATIONS[node.op].jumps


def _vanishing_with_their_rates(function: VectorFunction, size: int) -> list[int]:
    nothing = frozenset[int]()
    zeros = {state: frozenset([place]) for place, state in enumerate(function.variables[:size])}

    def common(terms: tuple[Node, ...]) -> frozenset[int]:
        return frozenset.intersection(*(zeros.get(term, nothing) for term in terms if term is not graph.ZERO))

    for node in graph.dependents(function.outputs[:size], function.variables[:size]):
        first = zeros.get(node.args[0], nothing)
        if node.op == "mul":
            zeros[node] = first | zeros.get(node.args[1], nothing)
        elif node.op in ("add", "min", "max"):
            zeros[node] = common(node.args)
        elif node.op in ("select", "guard"):
            zeros[node] = common(node.args[1:])
        elif first and _keeps_zero(node):
            zeros[node] = first
    return [place for place, rate in enumerate(function.outputs[:size]) if place in zeros.get(rate, nothing)]
