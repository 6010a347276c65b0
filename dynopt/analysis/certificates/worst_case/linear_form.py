"""A method as exact linear equations in its states and gradients."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.numerics.semidefinite import Exact, exact
from dynopt.problems.landscapes.vectors import function_of
from dynopt.systems.dynamics.base import Dynamics

Values = Mapping[Node, Fraction]

_EXACT: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "mul": operator.mul,
    "div": operator.truediv,
}
_WORDS = {
    "add": "a constant term",
    "mul": "a product of them",
    "div": "a division by them",
    "powi": "a power of them",
    "solve": "an inverse Hessian",
}


class LinearForm(NamedTuple):
    """x⁺ or x′ = Ax + Bg, where gⱼ is the slope at the point yⱼ, and y = Cx + Dg.

    Each entry multiplies a whole vector. A point depends only on earlier slopes.
    """

    continuous: bool
    A: Exact
    B: Exact
    C: Exact
    D: Exact
    curved: Exact  # the states are x + curved·g, which differs from x for a flow with a Hessian term


def as_printed(number: float) -> Fraction:
    """The decimal that the user wrote, so that 1.3 − 0.3 is 1."""
    return Fraction(repr(float(number)))


def parameter_values(system: Dynamics) -> Values:
    """Those that have a value. The objective's own may have none, since it plays no part."""
    return {graph.symbol(name): as_printed(x) for name, x in system.params.items() if not math.isnan(x)}


def _refusal(cause: str) -> InputError:
    return InputError(f"worst_case takes methods that are linear in their states and gradients. {cause}")


def linear_form(system: Dynamics, values: Values) -> LinearForm:
    recipe = system.recipe
    if recipe is None:
        raise InputError(
            f"worst_case needs a method that is written in grad, and {system.name} has only its equations.",
            advice="Write it with dynopt.method.",
        )
    if system.core.events:
        raise _refusal(f"This {system.name} has events.")
    nodes = graph.walk(recipe.outputs)
    slopes = [node for node in nodes if function_of(node) == "grad"]
    products = [node for node in nodes if function_of(node) == "hess@" and recipe.continuous]
    leaves = [*recipe.states, *slopes, *products]
    rows: dict[Node, Any] = dict(zip(leaves, np.eye(len(leaves), dtype=int).astype(object), strict=True))
    for node in nodes:
        if node not in rows:
            rows[node] = _linear_value(system, node, [rows[arg] for arg in node.args], values)

    def table(formulas: Sequence[Node]) -> Exact:
        if any(np.ndim(rows[node]) == 0 and rows[node] for node in formulas):
            raise _refusal(f"{system.name} adds a constant, so that a minimiser is no fixed point.")
        return exact([rows[node] * np.ones(len(leaves), dtype=object) for node in formulas])

    if not slopes:
        raise _refusal(f"{system.name} takes no gradient.")
    size, known = len(recipe.states), len(recipe.states) + len(slopes)
    changes, points = table(recipe.outputs), table([slope.args[0] for slope in slopes])
    curved = np.zeros((size, len(slopes)), dtype=object)
    for column, product in enumerate(products, known):
        # hess(y) @ y′ is the rate of change of grad(y), so it can be moved to the left side.
        place, direction = table(product.args)
        twins = [j for j, point in enumerate(points) if (point == place).all()]
        rate = place[:size] @ changes
        factor = _ratio(direction, rate)
        moves_a_point = (points[:, :size] @ changes[:, column]).any()
        if not twins or place[size:].any() or factor is None or moves_a_point:
            raise _refusal(f"{system.name} has a Hessian term that is not the rate of a gradient.")
        curved[:, twins[0]] += factor * changes[:, column]
    if points[:, known:].any():
        raise _refusal(f"{system.name} takes a gradient at a point that depends on the Hessian.")
    a, b = changes[:, :size], changes[:, size:known]
    form = LinearForm(recipe.continuous, a, b + a @ curved, points[:, :size], points[:, size:known], curved)
    if not _rests_at_every_minimiser(form):
        raise _refusal(f"{system.name} does not rest at every minimiser, wherever that lies.")
    return form


def _linear_value(system: Dynamics, node: Node, args: list[Any], values: Values) -> Any:
    """A Fraction for a coefficient, and a row of them for a combination of the leaves."""
    vectors = [isinstance(arg, np.ndarray) for arg in args]
    if node is system.core.time:
        raise _refusal(f"The coefficients of {system.name} change with time.")
    if node.op == "symbol" and node not in values:
        raise InputError(f"No value for {node.value}: pass params={{{node.value!r}: ...}}.")
    if function_of(node) or any(vectors):
        is_sum = node.op in ("add", "neg") and all(vectors)
        is_multiple = (node.op == "mul" and not all(vectors)) or (node.op == "div" and not vectors[1])
        if not (is_sum or is_multiple):
            name = function_of(node) or node.op
            what = _WORDS.get(name, f"{name.rstrip('@')} of them")
            raise _refusal(f"{system.name} is not: it has {what}.")
    return exact_value(node, args, values)


def exact_value(node: Node, args: list[Any], values: Values) -> Any:
    """Arithmetic is exact. A coefficient such as sqrt(step) is the float that a run uses."""
    try:
        if node.op in _EXACT:
            return _EXACT[node.op](*args)
        if node.op == "powi":
            return args[0] ** node.value
        if node in values:
            return values[node]
        number = graph.rebuild(node, tuple(map(graph.const, args))).number
        return as_printed(math.nan if number is None else number)
    except (ZeroDivisionError, ValueError):
        raise InputError("A coefficient of the method has no finite value with these parameters.") from None


def _ratio(first: Exact, second: Exact) -> Fraction | None:
    """The number by which `second` is multiplied to give `first`, if there is one."""
    square = second @ second
    factor: Fraction = (first @ second) / square if square else Fraction(0)
    return factor if (first == factor * second).all() else None


def _rests_at_every_minimiser(form: LinearForm) -> bool:
    """Whether a state with the position 1 stands still, with every point at 1, when all slopes are zero."""
    size = len(form.A)
    still = form.A if form.continuous else form.A - np.eye(size, dtype=int)
    left = np.vstack([still, form.C, np.eye(1, size, dtype=int)]) * Fraction(1)
    rows = np.column_stack([left, [0] * size + [1] * (len(form.C) + 1)])
    for column in range(size):  # elimination leaves nothing exactly when the equations have a solution
        if len(pivots := np.flatnonzero(rows[:, column])):
            rows = rows - np.outer(rows[:, column] / rows[pivots[0], column], rows[pivots[0]])
    return not rows.any()
