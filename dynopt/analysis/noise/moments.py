"""The mean and covariance, over the draws, of what a step computes: from its values at a few chosen draws.

A step is a sum of parts, each with draws of its own, and so their covariances add up. A part that is a
polynomial is interpolated, and one that is linear in a minibatch follows from single rows. Both are exact.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.engines.noise.equations import Noise
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.rewrite.distributions import Law, central_moments
from dynopt.formula.rewrite.expectation import quadrature_rule
from dynopt.problems.landscapes.sampled import Batch, Draw

Term = frozenset[tuple[int, float]]  # pairs of a Draw's number and its power, infinite in any other function
Terms = frozenset[Term]

_STATE = -1, 1.0  # stands in a term for any function of the states
_CONSTANT: Terms = frozenset([frozenset()])
_LINEAR = ("add", "neg", "stack", "entry", "reshape", "transpose", "broadcast", "total", "mean")
_MOST_PRODUCTS = 100_000  # of the terms of two factors
_MOST_TERMS = 1500  # of a polynomial, whose interpolation then takes a second
_HIGHEST_POWER = 6  # beyond it, evenly spaced nodes lose too many digits
_SAMPLES = 2048  # of a part that no rule fits, which gives its variance to about 3%
_EQUAL = 1e-9  # relative: what differs by less differs by rounding


class Rule(NamedTuple):
    """How to average one part.

    Attributes:
        draws: the values of all the random symbols, `(K, symbols)`. Those of other parts stand still.
        weights: give the mean of the K values.
        factors: a matrix, or its diagonal, that turns the deviations from that mean into rows whose outer
            products add up to the covariance.
    """

    draws: Array
    weights: Array
    factors: Array
    is_exact: bool = True

    def moments(self, values: Array) -> tuple[Array, Array]:
        """The mean, and those rows, from `values` `(K, ...)`."""
        mean = values[0] + np.tensordot(self.weights, values - values[0], 1)
        if self.factors.ndim == 2:
            return mean, np.tensordot(self.factors, values - mean, 1)
        return mean, ((values - mean).T * self.factors).T


class Averages:
    """The rules for all the parts of a step.

    Attributes:
        rules: one for each part.
        of_slopes: those of the parts whose draws also change the Jacobian.
    """

    def __init__(self, noise: Noise, states: Sequence[Node], slopes: Callable[[Array], Array]) -> None:
        """`slopes` gives the step's Jacobian for each row of draws."""
        self._draws, self._slopes = noise.draws, slopes
        self._firsts = np.cumsum([0, *(len(draw.symbols) for draw in noise.draws)])
        laws = {id(draw.law): draw.law for draw in noise.draws}  # the draws of a batch share their laws
        medians = {key: _median(law) for key, law in laws.items()}
        self._moments: dict[tuple[int, int], tuple[float, Array, bool]] = {}
        self.usual = np.array([medians[id(d.law)] + k for d in noise.draws for k in range(len(d.symbols))])
        self.rules, self.of_slopes = [], []
        for part in _parts(_terms_of(noise, states)):
            self.rules.append(self._rule({term - {_STATE} for term in part}))
            if any(_STATE in term for term in part):
                self.of_slopes.append(self.rules[-1])

    def moments(self, function: Callable[[Array], Array], rules: Sequence[Rule]) -> tuple[Array, Array]:
        """The mean of a function of the draws, and rows whose outer products add up to its covariance."""
        values = function(np.vstack([self.usual, *(rule.draws for rule in rules)]))
        mean, rows, first = values[0].copy(), [values[:0]], 1
        for rule in rules:
            own, deviations = rule.moments(values[first : (first := first + len(rule.draws))])
            mean += own - values[0]
            rows.append(deviations)
        return mean, np.concatenate(rows)

    def _rule(self, terms: set[Term]) -> Rule:
        numbers = sorted({number for term in terms for number, _ in term})
        draws = [self._draws[number] for number in numbers]
        if len(terms) <= _MOST_TERMS and all(power <= _HIGHEST_POWER for term in terms for _, power in term):
            powers = [[dict(term).get(number, 0) for number in numbers] for term in terms]
            return self._interpolating(numbers, np.array([[0] * len(numbers), *sorted(powers)], dtype=int))
        if not any(isinstance(draw.law, Batch) for draw in draws):
            values, weights, is_exact = quadrature_rule([draw.law for draw in draws])
            return Rule(self._placed(numbers, values), weights, np.sqrt(weights), is_exact)
        if len(draws) == 1 and (rule := self._of_single_rows(numbers, draws[0])):
            return rule
        rng, weights = np.random.default_rng(0), np.full(_SAMPLES, 1 / _SAMPLES)
        values = np.hstack([_stratified(draw, _SAMPLES, rng) for draw in draws])
        return Rule(self._placed(numbers, values), weights, np.sqrt(weights), is_exact=False)

    def _placed(self, numbers: Iterable[int], values: Array) -> Array:
        rows = np.tile(self.usual, (len(values), 1))
        rows[:, [column for k in numbers for column in range(*self._firsts[k : k + 2])]] = values
        return rows

    def _interpolating(self, numbers: list[int], powers: Array) -> Rule:
        """Each monomial has a node, with the k-th of 0, 1, −1, 2, … for a power k. They fix a polynomial."""
        nodes = (powers + 1) // 2 * np.where(powers % 2, 1.0, -1.0)
        monomials, products = np.ones((2, len(powers), len(powers)))
        values, is_exact = np.empty_like(nodes), True
        for k, (number, own) in enumerate(zip(numbers, powers.T, strict=True)):
            mean, moments, exact = self._moments_of(self._draws[number], 2 * own.max())
            spread = math.sqrt(moments[2]) or 1.0
            values[:, k] = mean + spread * nodes[:, k]
            monomials *= nodes[:, [k]] ** own
            products *= (moments / spread ** np.arange(len(moments)))[own[:, None] + own]
            is_exact &= exact
        coefficients, means = np.linalg.inv(monomials), products[0]
        variances, axes = np.linalg.eigh(products - np.outer(means, means))
        kept = variances > _EQUAL**1.5 * variances.max()
        factors = np.sqrt(variances[kept, None]) * axes.T[kept] @ coefficients
        return Rule(self._placed(numbers, values), means @ coefficients, factors, is_exact)

    def _moments_of(self, draw: Draw, highest: int) -> tuple[float, Array, bool]:
        if draw.law is None:  # a flow is linear in its white noise
            return 0.0, np.array([1.0, 0.0, 1.0]), True
        if (key := (id(draw.law), highest)) not in self._moments:
            mean, moments = central_moments(draw.law, highest)
            values = np.array([moment.value for moment in moments])
            if not np.isfinite(values).all():
                name = draw.symbols[0].value.partition(" ")[0]
                raise InputError(f"A step has no variance, since {name}^{highest} has no finite expectation.")
            self._moments[key] = mean, values, all(moment.exact for moment in moments)
        return self._moments[key]

    def _of_single_rows(self, numbers: list[int], draw: Draw) -> Rule | None:
        """For a step that is the mean of the steps on the single rows of its batch. None for any other."""
        rows, size = draw.law.rows, len(draw.symbols)
        singles = self._placed(numbers, np.repeat(np.arange(rows)[:, None], size, axis=1))
        if size > 1:
            batches = np.resize(np.random.default_rng(0).permutation(rows), (math.ceil(rows / size), size))
            slopes = self._slopes(singles)
            errors = self._slopes(self._placed(numbers, batches)) - slopes[batches].mean(axis=1)
            if not (np.abs(errors) <= _EQUAL * np.abs(slopes).max(axis=0)).all():
                return None
        share = (rows - size) / (rows - 1) / size  # of one row's variance, when no row is drawn twice
        return Rule(singles, np.full(rows, 1 / rows), np.full(rows, math.sqrt(share / rows)))


def _median(law: Law | None) -> float:
    return 0.0 if law is None or isinstance(law, Batch) else float(law.median())


def _stratified(draw: Draw, count: int, rng: np.random.Generator) -> Array:
    """Samples `(count, symbols)` that cover the rows, or the quantiles, evenly."""
    if not isinstance(draw.law, Batch):
        return np.asarray(draw.law.ppf((rng.permutation(count)[:, None] + 0.5) / count))
    rows, size = draw.law.rows, len(draw.symbols)
    epochs = [rng.permutation(rows)[: rows - rows % size] for _ in range(math.ceil(count / (rows // size)))]
    return np.concatenate(epochs).reshape(-1, size)[:count].astype(float)


def _terms_of(noise: Noise, states: Sequence[Node]) -> Terms:
    """The terms that the outputs may have, with all those that divide them."""
    known = dict.fromkeys(states, _CONSTANT | {frozenset([_STATE])})
    for number, draw in enumerate(noise.draws):
        known |= dict.fromkeys(draw.symbols, _CONSTANT | {frozenset([(number, 1.0)])})
    for node in graph.dependents(noise.outputs, list(known)):
        args = [known.get(arg, _CONSTANT) for arg in node.args]
        if node.op in _LINEAR:
            known[node] = _union(args)
        elif node.op in ("mul", "matmul"):
            known[node] = _times(*args)
        elif node.op == "div":
            known[node] = _times(args[0], _any_function(args[1]))
        elif node.op in ("select", "guard"):
            known[node] = _times(_any_function(args[0]), _union(args[1:]))
        elif node.op == "powi" and 0 < node.value <= _HIGHEST_POWER:
            known[node] = args[0]
            for _ in range(node.value - 1):
                known[node] = _times(known[node], args[0])
        else:
            known[node] = _any_function(_union(args))
    return _union([known.get(output, _CONSTANT) for output in noise.outputs])


def _union(sets: Sequence[Terms]) -> Terms:
    return _CONSTANT.union(*{id(each): each for each in sets}.values())


def _any_function(terms: Terms) -> Terms:
    factors = {factor if factor == _STATE else (factor[0], math.inf) for term in terms for factor in term}
    return _CONSTANT | {frozenset(factors)}


def _times(left: Terms, right: Terms) -> Terms:
    if _CONSTANT in (left, right):
        return left | right
    if len(left) * len(right) > _MOST_PRODUCTS:
        return _any_function(left | right)
    found = set()
    for first, second in product(left, right):
        powers = dict(first)
        for number, power in second:
            powers[number] = power if (number, power) == _STATE else powers.get(number, 0) + power
        found.add(frozenset(powers.items()))
    return frozenset(found)


def _parts(terms: Terms) -> list[set[Term]]:
    """The terms that hold draws, in groups that share none."""
    leaders: dict[int, int] = {}

    def leader(number: int) -> int:
        while leaders.setdefault(number, number) != number:
            leaders[number] = number = leaders[leaders[number]]
        return number

    held = {term: [number for number, _ in term - {_STATE}] for term in terms if term - {_STATE}}
    for numbers in held.values():
        heads = {leader(number) for number in numbers}
        leaders |= dict.fromkeys(heads, min(heads))
    parts: dict[int, set[Term]] = {}
    for term, numbers in held.items():
        parts.setdefault(leader(numbers[0]), set()).add(term)
    return [parts[head] for head in sorted(parts)]
