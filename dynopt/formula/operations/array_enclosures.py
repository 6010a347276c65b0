"""The `on_intervals` of sums and products of arrays, whose last axis holds two ends or one exact number.

They are taken about their midpoints, and widened by the classical bound on their rounding (Rump, "Fast and
parallel interval arithmetic").
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node

Function = Callable[..., Array]

_SMALLEST = math.ulp(0.0)  # what a product can lose by underflow
_FURTHER_ROUNDINGS = 8  # of the midpoints, the radii and the ends, beside those of the terms


def of_sum(node: Node, function: Function) -> Function:
    terms = nodes.terms_in(node)
    return lambda array: _widened(function(array), function(np.abs(array)), terms)


def of_log_sum_exp(node: Node, function: Function) -> Function:
    """It rises with each term, so the ends of the terms give its own."""
    terms = nodes.terms_in(node)

    def enclosure(array: Array) -> Array:
        ends = function(array)
        return _widened(ends, np.abs(ends) + math.log(terms) + 1, terms)

    return enclosure


def of_product(node: Node, function: Function) -> Function:
    return lambda left, right: _product(function, left, right, node.args[0].shape[-1])


def of_solution(node: Node, function: Function) -> Callable[..., tuple[Array, bool]]:
    """It may be any vector, or undefined."""
    return lambda matrix, right: (np.tile([-np.inf, np.inf], (len(right), 1)), True)


def _widened(values: Array, sizes: Array, terms: int) -> Array:
    error = (terms + _FURTHER_ROUNDINGS) * ia.EPSILON * sizes
    return np.asarray(np.clip(values, -ia.HUGE, ia.HUGE) + error * [-1, 1])


def _about_midpoint(array: Any) -> tuple[Any, Any]:
    """The midpoints and radii, each as a batch of one. Exact data has no radii."""
    if not isinstance(array, np.ndarray) or array.shape[-1] == 1:
        return array, None
    low, high = array[..., :1], array[..., 1:]
    middle = np.where(np.isinf(low) | np.isinf(high), 0, low / 2 + high / 2)
    return middle, np.maximum(high - middle, middle - low)


def _product(times: Callable[[Any, Any], Array], left: Any, right: Any, terms: int) -> Array:
    (a, radius_a), (b, radius_b) = _about_midpoint(left), _about_midpoint(right)
    size_a, size_b = abs(a), abs(b)
    share = (terms + _FURTHER_ROUNDINGS) * ia.EPSILON
    radius = times(size_a, share * size_b + (0 if radius_b is None else radius_b))
    if radius_a is not None:
        radius = radius + times(radius_a, size_b + (0 if radius_b is None else radius_b))
    radius = radius * (1 + share) + terms * _SMALLEST
    middle = times(a, b)
    ends = middle + radius * [-1, 1]
    # NaN means that there is no value, which neither 0·∞ nor an overflow may claim.
    if not np.isfinite(ends).all():
        undefined = np.isnan(times(a * 0, b * 0))
        ends = np.where(np.isfinite(ends).all(axis=-1, keepdims=True), ends, [-np.inf, np.inf])
        ends = np.where(undefined, np.nan, ends)
    return np.asarray(ends)
