"""A proof for a convex objective on a box: its tangent plane at the minimum bounds it, at any size.

Convexity is read from how the formula is composed, as in Grant, Boyd and Ye, "Disciplined convex
programming". The problem has neither parameters nor random names.
"""

from enum import Flag, auto
from functools import cache, reduce
from operator import and_
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import derivatives, graph
from dynopt.formula.graph import Node
from dynopt.formula.interval.enclosure import IntervalProgram
from dynopt.formula.interval.tangent_plane import lowest_on_plane
from dynopt.formula.table import ARRAY_OPERATIONS, OPERATIONS
from dynopt.numerics.newton import LARGEST_DENSE, newton
from dynopt.problems.problem import Problem

# Each entry of these is a sum of entries of their arguments, with positive weights.
_SUMS = ("add", "total", "mean", "stack", "entry", "rows", "reshape", "transpose", "broadcast")
_POLISHING_STEPS = 3


class Curvature(Flag):
    """What is known of every entry of a node. An affine one is both convex and concave."""

    UNKNOWN = 0
    CONVEX = auto()
    CONCAVE = auto()
    _FIXED = auto()
    AFFINE = CONVEX | CONCAVE
    CONSTANT = AFFINE | _FIXED


def is_convex(formula: Node) -> bool:
    """Whether the formula is shown to be smooth and convex everywhere."""
    known: dict[Node, Curvature] = {}
    for node in graph.walk([formula]):
        known[node] = _curvature(node, [known[arg] for arg in node.args])
    return Curvature.CONVEX in known[formula]


def tangent_bound(problem: Problem, near: Array) -> float:
    """A lower bound on a convex objective over its box. It is tight if `near` is near the minimum."""
    box = np.array([problem.lower, problem.upper])
    return lowest_on_plane(problem.function, _polished(problem, near), box, np.empty(0))


def _polished(problem: Problem, x: Array) -> Array:
    """A descent leaves a slope of about √ε, which the box's width multiplies. Newton's method leaves ε."""
    free = (problem.lower < x) & (x < problem.upper)
    if len(x) > LARGEST_DENSE or not free.any():
        return x

    def whole(values: Array) -> Array:
        point = x.copy()
        point[free] = values
        return point

    root = newton(
        lambda values: problem.gradient(whole(values))[free],
        lambda values: problem.hessian(whole(values))[np.ix_(free, free)],
        x[free],
        (problem.upper - problem.lower)[free],
        iterations=_POLISHING_STEPS,
    )
    return whole(root.x)


def _curvature(node: Node, args: list[Curvature]) -> Curvature:
    if node.op == "symbol":
        return Curvature.AFFINE
    common = reduce(and_, args, Curvature.CONSTANT)
    if common is Curvature.CONSTANT or node.op in _SUMS:
        return common
    if node.op == "neg":
        return _negated(common)
    if node.op == "logsumexp":
        return common & Curvature.CONVEX
    if node.op in ("mul", "matmul", "div"):
        return _product(node, args)
    if node.op in ARRAY_OPERATIONS or len(args) != 1 or not _bends_up(node.op, node.value):
        return Curvature.UNKNOWN
    keeps_order = OPERATIONS[node.op].monotone > 0 and common is Curvature.CONVEX
    return Curvature.CONVEX if keeps_order or common is Curvature.AFFINE else Curvature.UNKNOWN


def _product(node: Node, args: list[Curvature]) -> Curvature:
    left, right = node.args
    if left is right and args[0] is Curvature.AFFINE and node.op != "div" and len(left.shape) <= 1:
        return Curvature.CONVEX  # squares, or their sum
    if args[1] is Curvature.CONSTANT:
        factor, varying = right, args[0]
    elif args[0] is Curvature.CONSTANT and node.op != "div":
        factor, varying = left, args[1]
    else:
        return Curvature.UNKNOWN
    if varying is Curvature.AFFINE:
        return varying
    if graph.holds_arrays([factor]):
        return Curvature.UNKNOWN
    low, high = IntervalProgram((), [factor])(np.empty((2, 0, 1)))[0].ravel()
    return varying if low >= 0 else _negated(varying) if high <= 0 else Curvature.UNKNOWN


def _negated(curvature: Curvature) -> Curvature:
    return curvature ^ Curvature.AFFINE if curvature in (Curvature.CONVEX, Curvature.CONCAVE) else curvature


@cache
def _bends_up(op: str, order: Any) -> bool:
    """Whether a function of one argument is smooth on the whole line, with no negative second derivative."""
    (u,) = graph.symbols("u")
    value = graph.make(op, (u,), order)
    (slope,) = derivatives.gradient(value, (u,))
    (bend,) = derivatives.gradient(slope, (u,))
    ends, irregular = IntervalProgram([u], [value, slope, bend])(np.array([[[-np.inf]], [[np.inf]]]))
    return bool(ends[0, 2, 0] >= 0 and not irregular.any())
