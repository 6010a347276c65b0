"""A product as the exponents of its factors, and a sum as the coefficients of its terms."""

import math
from collections import Counter
from typing import NamedTuple

from dynopt.formula import graph
from dynopt.formula.graph import MINUS_ONE, ONE, ZERO, Node
from dynopt.formula.interval_arithmetic import EPSILON

Factors = Counter[Node]
Monomial = frozenset[tuple[Node, int]]

PRODUCTS = frozenset(("mul", "div", "neg", "powi"))
_LARGEST_POWER = 16
_DEEPEST_COEFFICIENT = 4
_MOST_FACTORS = 64  # bounds the work on a long product, whose inner parts have been looked at already
_MOST_TERMS = 8
# What typing 0.1 for 1/10, or SymPy's turning exp(u - 4.0) into 0.0183·exp(u), can do to a coefficient.
_SAME_COEFFICIENT = 16 * EPSILON


def factors_of(node: Node) -> Factors:
    """The exponent of each factor in a product or quotient."""
    exponents: Factors = Counter()
    stack, budget = [(node, 1)], _MOST_FACTORS
    while stack:
        factor, exponent = stack.pop()
        budget -= 1
        if budget < 0 or factor.number is not None:
            exponents[factor] += exponent
        elif factor.op in ("mul", "div"):
            stack.append((factor.args[1], exponent if factor.op == "mul" else -exponent))
            stack.append((factor.args[0], exponent))
        elif factor.op == "powi" and abs(factor.value * exponent) <= _LARGEST_POWER:
            stack.append((factor.args[0], factor.value * exponent))
        elif factor.op == "neg":
            stack += [(MINUS_ONE, exponent), (factor.args[0], exponent)]
        else:
            exponents[factor] += exponent
    return exponents


def multiply(exponents: Factors, node: Node, power: int) -> None:
    """Multiply in place by a power of `node`."""
    for factor, exponent in factors_of(node).items():
        exponents[factor] += exponent * power


def product_of(exponents: Factors) -> Node:
    above = graph.product([factor**k for factor, k in exponents.items() if k > 0])
    return above / graph.product([factor**-k for factor, k in exponents.items() if k < 0])


class Exponential(NamedTuple):
    """coefficient·exp(exponent), with a coefficient that is plain arithmetic."""

    coefficient: Node
    exponent: Node


def exponentials(node: Node) -> list[Exponential]:
    """A sum as a·exp(p) + b·exp(q) + ..., or else nothing. A term with p = 0 comes first."""
    if node.op != "add" or node.number is not None:
        return []
    coefficients: dict[Node, list[Node]] = {ZERO: []}
    for term in node.args:
        found = _exponential(term)
        if found is None:
            return []
        coefficients.setdefault(found.exponent, []).append(found.coefficient)
    return [Exponential(graph.add(parts), exponent) for exponent, parts in coefficients.items() if parts]


def two_exponentials(node: Node) -> tuple[Exponential, Exponential] | None:
    """A short sum as a·exp(p) + b·exp(q)."""
    terms = exponentials(node) if len(node.args) <= _MOST_TERMS else []
    return (terms[0], terms[1]) if len(terms) == 2 else None


def exponent_of(factor: Node) -> Node | None:
    """The w of a factor that is exp(w), as 10^u is too."""
    if factor.number is None and factor.op == "exp":
        return factor.args[0]
    if factor.number is None and factor.op == "pow" and (factor.args[0].number or 0) > 0:
        return factor.args[1] * graph.call("log", factor.args[0])
    return None


def regroup_exponentials(exponents: Factors, w: Node) -> None:
    """Write, in place, each factor such as exp(2·w) of the numerator as a power of exp(w)."""
    for factor, power in list(exponents.items()):
        exponent = exponent_of(factor) if power > 0 else None
        ratio = ratio_of(exponent, w) if exponent and exponent is not w else None
        if ratio and ratio.number in range(1, _LARGEST_POWER):
            del exponents[factor]
            exponents[graph.call("exp", w)] += power * int(ratio.number or 0)


def _exponential(term: Node) -> Exponential | None:
    others: Factors = Counter()
    exponents = []
    for factor, power in factors_of(term).items():
        if exponent := exponent_of(factor):
            exponents.append(power * exponent)
        elif _is_plain(factor):
            others[factor] = power
        else:
            return None
    return Exponential(product_of(others) if exponents else term, graph.add(exponents))


def _is_plain(node: Node, depth: int = 0) -> bool:
    """Whether it is a short formula with no function in it."""
    if node.number is not None or not node.args:
        return True
    if depth == _DEEPEST_COEFFICIENT or len(node.args) > _MOST_TERMS:
        return False
    return node.op in ("add", *PRODUCTS) and all(_is_plain(arg, depth + 1) for arg in node.args)


def ratio_of(top: Node, bottom: Node) -> Node | None:
    """top/bottom, if the two are the same sum but for a common factor and the rounding of coefficients."""
    above, below = _terms(top), _terms(bottom)
    if not above or not below or len(above) != len(below):
        return None
    pivot = next(iter(below))
    for candidate, coefficient in above.items():
        shift = _times(candidate, frozenset((factor, -k) for factor, k in pivot))
        scale = coefficient / below[pivot]
        if all(
            math.isclose(above.get(_times(monomial, shift), 0), scale * own, rel_tol=_SAME_COEFFICIENT)
            for monomial, own in below.items()
        ):
            # A set has no order of its own, and the last digits must not differ from run to run.
            order = graph.walk([top, bottom])
            return scale * product_of(Counter(dict(sorted(shift, key=lambda item: order.index(item[0])))))
    return None


def _terms(node: Node, depth: int = 0) -> dict[Monomial, float]:
    """A short formula multiplied out. It is empty for a long one."""
    if node.number is not None:
        return _collected([(frozenset(), node.number)])
    if depth > _MOST_TERMS or len(node.args) > _MOST_TERMS:
        return {frozenset([(node, 1)]): 1.0}
    if node.op == "add":
        parts = [_terms(arg, depth + 1) for arg in node.args]
        return _collected([item for part in parts for item in part.items()]) if all(parts) else {}
    terms: dict[Monomial, float] = {frozenset(): 1.0}
    for factor, power in factors_of(node).items():
        if factor.number is not None:
            part = {frozenset[tuple[Node, int]](): (factor**power).number or 0.0}
        elif factor.op == "add" and power == 1:
            part = _terms(factor, depth + 1)
        else:
            part = {frozenset([(factor, power)]): 1.0}
        terms = _collected([(_times(p, q), a * b) for p, a in terms.items() for q, b in part.items()])
    return terms


def _collected(items: list[tuple[Monomial, float]]) -> dict[Monomial, float]:
    terms: dict[Monomial, float] = {}
    for monomial, coefficient in items:
        terms[monomial] = terms.get(monomial, 0.0) + coefficient
    if len(terms) > _MOST_TERMS or not all(map(math.isfinite, terms.values())):
        return {}
    return {monomial: coefficient for monomial, coefficient in terms.items() if coefficient}


def _times(left: Monomial, right: Monomial) -> Monomial:
    exponents = Counter(dict(left))
    exponents.update(dict(right))
    return frozenset((factor, k) for factor, k in exponents.items() if k)


def constant_plus(node: Node) -> tuple[Node, Node] | None:
    """A sum of a constant and one other term, as the two."""
    if node.op != "add" or len(node.args) != 2 or node.number is not None:
        return None
    first, second = node.args
    if first.number:
        return first, second
    return (second, first) if second.number else None


def constant_times(node: Node) -> tuple[Node, Node]:
    """A product as its constant factor and the rest."""
    exponents = factors_of(node)
    constants = Counter({factor: k for factor, k in exponents.items() if factor.number is not None})
    if not constants:
        return ONE, node
    rest = Counter({factor: k for factor, k in exponents.items() if factor.number is None})
    return product_of(constants), product_of(rest)
