"""Power series, for the places where a closed form cancels."""

from collections.abc import Sequence
from fractions import Fraction
from functools import cache
from math import comb

from dynopt.formula.graph import ZERO, Node


def polynomial(coefficients: Sequence[float | Fraction], u: Node) -> Node:
    """By Horner's rule, from the coefficients with the lowest degree first."""
    total = ZERO
    for coefficient in reversed(coefficients):
        total = total * u + float(coefficient)
    return total


@cache
def bernoulli_number(n: int) -> Fraction:
    """The nth derivative of u/(exp(u) - 1) at 0."""
    if n == 0:
        return Fraction(1)
    if n > 1 and n % 2:
        return Fraction(0)
    return -sum((comb(n + 1, k) * bernoulli_number(k) for k in range(n)), Fraction(0)) / (n + 1)
