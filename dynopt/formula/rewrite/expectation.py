"""The expectation of a formula over independent random names, again as a formula."""

import math
from collections.abc import Mapping
from functools import reduce

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.graph import ONE, Node
from dynopt.formula.rewrite.distributions import Law, Moment, central_moments, likely_outcomes, outcomes

Polynomial = dict[tuple[int, ...], Node]  # from an exponent for each random name to a coefficient
_LARGEST_DEGREE = 12
_MOST_MONOMIALS = 1000
_QUADRATURE_POINTS = 257
_QUADRATURE_REACH = 3  # of the tanh-sinh grid, whose last quantile is then 2e-14 from 0 or 1
_SOBOL_POINTS = 1024
_MOST_OUTCOMES = 4096  # each is a copy of the formula
_NEGLECTED_TAIL = 1e-15  # the probability that an endless list of outcomes leaves out at each end


def expectation(formula: Node, random: Mapping[str, Law]) -> tuple[Node, bool]:
    """The expectation, and whether it is exact.

    It is exact, up to the accuracy of the moments, for a polynomial in the random names and for few
    discrete outcomes. Otherwise it is a fixed quadrature rule, whose error nothing here bounds.
    """
    free = graph.free_names([formula])
    laws = {graph.symbol(name): law for name, law in random.items() if name in free}
    if (found := _by_moments(formula, laws)) is not None:
        return found
    draws, weights, exact = quadrature_rule(list(laws.values()))
    size = len(weights) * len(graph.walk([formula]))
    limits.enforce("Operations in an expectation", size, limits.OPERATIONS)
    terms = []
    for draw, weight in zip(draws.tolist(), weights.tolist(), strict=True):
        values = dict(zip(laws, map(graph.const, draw), strict=True))
        terms.append(weight * graph.substitute([formula], values, keep_domain=True)[0])
    return graph.add(terms), exact


def _by_moments(formula: Node, laws: Mapping[Node, Law]) -> tuple[Node, bool] | None:
    """The expectation of a polynomial in the random names, and None for any other formula."""
    # With no shift yet, this only finds the degrees.
    unshifted = _as_polynomial(formula, dict.fromkeys(laws, 0.0))
    if unshifted is None:
        return None
    means: dict[Node, float] = {}
    moments: list[list[Moment]] = []
    for (name, law), degree in zip(laws.items(), map(max, zip(*unshifted, strict=True)), strict=True):
        means[name], found = central_moments(law, degree)
        if not all(math.isfinite(moment.value) for moment in found):
            raise InputError(
                f"random: {name.value}^{degree} has no finite expectation under its distribution."
            )
        moments.append(found)
    terms, exact = [], True
    for powers, coefficient in (_as_polynomial(formula, means) or {}).items():
        used = [found[power] for found, power in zip(moments, powers, strict=True)]
        weight = graph.const(math.prod(moment.value for moment in used))
        terms.append(graph.mul(coefficient, weight, keep_domain=True))
        exact &= all(moment.exact for moment in used)
    return graph.add(terms), exact


def _as_polynomial(formula: Node, means: Mapping[Node, float]) -> Polynomial | None:
    """In powers of each name's distance from its mean. About 0, those of a large name would cancel."""
    constant = (0,) * len(means)
    known: dict[Node, Polynomial] = {
        name: {constant: graph.const(mean), tuple(int(name is other) for other in means): ONE}
        for name, mean in means.items()
    }
    for node in graph.walk([formula]):
        if node in known or not any(arg in known for arg in node.args):
            continue
        args = [known.get(arg, {constant: arg}) for arg in node.args]
        if node.op == "add":
            result = _collected([item for arg in args for item in arg.items()])
        elif node.op == "neg":
            result = {powers: -coefficient for powers, coefficient in args[0].items()}
        elif node.op == "mul":
            result = _times(*args)
        elif node.op == "div" and node.args[1] not in known:
            result = {powers: coefficient / node.args[1] for powers, coefficient in args[0].items()}
        elif node.op == "powi" and 0 < node.value <= _LARGEST_DEGREE:
            result = args[0]
            for _ in range(node.value - 1):
                if len(result) <= _MOST_MONOMIALS:
                    result = _times(result, args[0])
        else:
            return None
        if len(result) > _MOST_MONOMIALS or max(map(max, result)) > _LARGEST_DEGREE:
            return None
        known[node] = result
    return known.get(formula, {constant: formula})


def _times(left: Polynomial, right: Polynomial) -> Polynomial:
    return _collected(
        [
            (tuple(i + j for i, j in zip(p, q, strict=True)), a * b)
            for p, a in left.items()
            for q, b in right.items()
        ]
    )


def _collected(monomials: list[tuple[tuple[int, ...], Node]]) -> Polynomial:
    terms: dict[tuple[int, ...], list[Node]] = {}
    for powers, coefficient in monomials:
        terms.setdefault(powers, []).append(coefficient)
    return {powers: graph.add(coefficients) for powers, coefficients in terms.items()}


def quadrature_rule(laws: list[Law]) -> tuple[Array, Array, bool]:
    """Draws `(N, names)`, their weights, and whether they are all the outcomes that there are."""
    if listed := _all_outcomes(laws):
        return *listed, True
    if len(laws) > 1:
        from scipy.stats import qmc

        levels = qmc.Sobol(len(laws), scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
        draws = np.column_stack([law.ppf(column) for law, column in zip(laws, levels.T, strict=True)])
        return draws, np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS), False
    (law,) = laws
    if likely := likely_outcomes(law, _NEGLECTED_TAIL, _SOBOL_POINTS):
        return likely[0][:, None], likely[1], False
    # The tanh-sinh rule on the quantiles, which copes with unbounded tails.
    grid = np.linspace(-_QUADRATURE_REACH, _QUADRATURE_REACH, _QUADRATURE_POINTS)
    stretched = np.pi / 2 * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(stretched) ** 2
    return law.ppf((1 + np.tanh(stretched)) / 2)[:, None], weights / weights.sum(), False


def _all_outcomes(laws: list[Law]) -> tuple[Array, Array] | None:
    """Every combination of the names' values, and its probability, if they are few."""
    values: list[Array] = []
    weights: list[Array] = []
    for law in laws:
        listed = outcomes(law, _MOST_OUTCOMES // math.prod(map(len, values)))
        if listed is None:
            return None
        values.append(listed[0])
        weights.append(listed[1])
    draws = np.column_stack([grid.ravel() for grid in np.meshgrid(*values, indexing="ij")])
    return draws, reduce(np.multiply.outer, weights).ravel()
