"""The expectation of a formula over independent random names, again as a formula."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.graph import ONE, Node

Polynomial = dict[tuple[int, ...], Node]  # from an exponent for each random name to a coefficient
_LARGEST_DEGREE = 12
_MOST_MONOMIALS = 1000
_QUADRATURE_POINTS = 257
_SOBOL_POINTS = 1024


def expectation(formula: Node, random: Mapping[str, Any]) -> tuple[Node, bool]:
    """The expectation, and whether it is exact.

    It is exact, up to the rounding of SciPy's moments, for a polynomial in the random names and for few
    discrete outcomes. Otherwise it is a fixed quadrature rule, whose error nothing here bounds.
    """
    used = {name: law for name, law in random.items() if name in graph.free_names([formula])}
    names = graph.symbols(used)
    polynomial = _as_polynomial(formula, {name: float(used[name.value].mean()) for name in names})
    if polynomial is not None:
        return graph.add(factor * _moment(used, powers) for powers, factor in polynomial.items()), True
    draws, weights, exact = _rule(list(used.values()))
    limits.enforce(
        "Operations in an expectation", len(weights) * len(graph.walk([formula])), limits.OPERATIONS
    )
    terms = (
        weight * graph.substitute([formula], dict(zip(names, map(graph.const, draw), strict=True)))[0]
        for draw, weight in zip(draws.tolist(), weights.tolist(), strict=True)
    )
    return graph.add(terms), exact


def _moment(random: Mapping[str, Any], powers: tuple[int, ...]) -> float:
    result = 1.0
    for (name, law), power in zip(random.items(), powers, strict=True):
        moment = _central_moment(law, power) if power else 1.0
        if not math.isfinite(moment):
            raise InputError(f"random: {name}^{power} has no finite expectation under its distribution.")
        result *= moment
    return result


def _central_moment(law: Any, power: int) -> float:
    if power <= 2:
        return float(law.var() if power == 2 else 0 * float(law.mean()))  # NaN where there is no mean
    shapes, location = law.args[: law.dist.numargs], law.args[law.dist.numargs :]
    scale = {"scale": location[1]} if len(location) > 1 else {}
    unshifted = law.dist(*shapes, **(law.kwds | scale | {"loc": 0}))
    raw = [1.0, *(float(unshifted.moment(k)) for k in range(1, power + 1))]
    return sum(math.comb(power, k) * raw[k] * (-raw[1]) ** (power - k) for k in range(power + 1))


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


def _rule(laws: list[Any]) -> tuple[Array, Array, bool]:
    """Draws `(N, names)`, their weights, and whether they are all the outcomes that there are."""
    if len(laws) > 1:
        from scipy.stats import qmc

        levels = qmc.Sobol(len(laws), scramble=False).random(_SOBOL_POINTS) + 0.5 / _SOBOL_POINTS
        draws = np.column_stack([law.ppf(column) for law, column in zip(laws, levels.T, strict=True)])
        return draws, np.full(_SOBOL_POINTS, 1 / _SOBOL_POINTS), False
    (law,) = laws
    if hasattr(law, "pmf"):
        low, high = law.ppf([1e-15, 1 - 1e-15])
        if high - low < _SOBOL_POINTS:
            outcomes = np.asarray(getattr(law.dist, "xk", np.arange(low, high + 1)), dtype=float)
            outcomes += law.support()[0] - outcomes[0] if hasattr(law.dist, "xk") else 0
            complete = (outcomes[0], outcomes[-1]) == tuple(law.support())
            return outcomes[:, None], law.pmf(outcomes), complete
    # The tanh-sinh rule on the quantiles, which copes with unbounded tails.
    grid = np.linspace(-3, 3, _QUADRATURE_POINTS)
    stretched = np.pi / 2 * np.sinh(grid)
    weights = np.cosh(grid) / np.cosh(stretched) ** 2
    return law.ppf((1 + np.tanh(stretched)) / 2)[:, None], weights / weights.sum(), False
