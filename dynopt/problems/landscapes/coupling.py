"""Several copies of a landscape, tied together by springs along the edges of a graph."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any

from dynopt.core import checks, limits
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.problems.landscapes.base import Landscape, LandscapeLike, as_landscape
from dynopt.problems.landscapes.coefficients import Coefficients, Entries, Weights
from dynopt.problems.landscapes.sampled import independent

Edge = tuple[int, int, Weights]


def symmetric(landscape: LandscapeLike, q: Weights = 1) -> Landscape:
    """F(y, z) = ½[(y − z)ᵀQ(y − z) + f(y) + f(z)], the symmetric function of Korsun and Zhikharev.

    Args:
        landscape: the function f: a formula, a Problem or a landscape, whose points are then doubled again.
        q: the spring Q: a number, a diagonal or a positive definite matrix.

    Returns:
        The landscape, in which the copies of x are x_a and x_b.

    >>> import dynopt as dy
    >>> dy.symmetric("x^2").expr
    q*(x_a - x_b)**2/2 + x_a**2/2 + x_b**2/2
    """
    return _couple("symmetric", as_landscape(landscape), [(0, 1, q)], 0.5)


def parallel_space(
    landscape: LandscapeLike, q1: Weights = 1, q2: Weights = 1, q3: Weights = 1, q4: Weights = 1
) -> Landscape:
    """f(a) + f(b) + f(c) + f(d), with a spring (y − z)ᵀQ(y − z) on each side of a square.

    Args:
        landscape: the function f.
        q1: the spring on a–b: a number, a diagonal or a positive definite matrix.
        q2: the spring on c–d.
        q3: the spring on a–c.
        q4: the spring on b–d.

    Returns:
        The landscape over four points.

    >>> import dynopt as dy
    >>> dy.parallel_space("x^2").variables
    ('x_a', 'x_b', 'x_c', 'x_d')
    """
    edges: list[Edge] = [(0, 1, q1), (2, 3, q2), (0, 2, q3), (1, 3, q4)]
    return _couple("parallel_space", as_landscape(landscape), edges, 1.0)


def coupled(
    landscape: LandscapeLike,
    edges: Iterable[tuple[int, int] | Edge] | Mapping[tuple[int, int], Weights],
    *,
    scale: float = 0.5,
) -> Landscape:
    """scale·[Σ f(xᵢ) + Σ (xᵢ − xⱼ)ᵀQᵢⱼ(xᵢ − xⱼ)], over any weighted graph.

    Args:
        landscape: the function f.
        edges: holds `(i, j)` or `(i, j, q)`, or maps `(i, j)` to `q`. Copies are numbered from 0. The
            weights become the parameters q1, q2, ... in that order.
        scale: `symmetric` has ½, and `parallel_space` 1.

    Returns:
        The landscape, with a point for each copy.

    >>> import dynopt as dy
    >>> dy.coupled("x^2", [(0, 1), (1, 2, 5)]).params
    {'q1': 1.0, 'q2': 5.0}
    """
    return _couple("coupled", as_landscape(landscape), _edges(edges), checks.positive("scale", scale))


def copies_of(inner: Landscape, copies: int) -> tuple[Coefficients, tuple[str, ...], list[tuple[Node, ...]]]:
    """For a landscape over copies of `inner`: its coefficients, its variables, and those of each copy."""
    width, points = len(inner.variables), copies * inner.shape[0]
    limits.enforce("Points of a landscape", points, limits.POINTS)
    operations = len(graph.walk([inner.formula], into_variables=False))
    limits.enforce("Operations in a landscape", copies * operations, limits.OPERATIONS)
    limits.enforce("Variables of a landscape", copies * width, limits.OPERATIONS)
    if copies == 1:
        return inner.coefficients(), inner.variables, [inner.symbols]
    # The inner landscape's coordinates vanish here, so their names are free again.
    coefficients = dataclasses.replace(inner, variables=()).coefficients()
    labels: Sequence[str] = ascii_lowercase[:points]
    if len(labels) < points:
        labels = [f"p{k + 1}" for k in range(points)]
    names = [coefficients.new_variable(f"{x}_{label}") for label in labels for x in inner.problem.variables]
    positions = [graph.symbols(names[k * width : (k + 1) * width]) for k in range(copies)]
    return coefficients, tuple(names), positions


def _edges(edges: Any) -> list[Edge]:
    try:
        items = [(*pair, q) for pair, q in edges.items()] if isinstance(edges, Mapping) else list(edges)
        triples = [(i, j, q) for i, j, q in ((*item, 1) if len(item) == 2 else item for item in items)]
    except (TypeError, ValueError):
        raise InputError(f"edges must be a list of (i, j) or (i, j, q), not {edges!r:.60}.") from None
    checked = [(checks.count("edges: i", i, 0), checks.count("edges: j", j, 0), q) for i, j, q in triples]
    if not checked:
        raise InputError("edges must hold at least one edge.")
    for i, j, _ in checked:
        if i == j:
            raise InputError(f"edges joins point {i} to itself.")
    return checked


@collector_paused()
def _couple(name: str, inner: Landscape, edges: Sequence[Edge], scale: float) -> Landscape:
    coefficients, names, positions = copies_of(inner, 1 + max(max(i, j) for i, j, _ in edges))
    width = len(inner.variables)
    terms, draws = independent([inner.at([inner.formula], copy)[0] for copy in positions], inner.draws)
    for number, (i, j, q) in enumerate(edges, 1):
        label = f"q{number}" if len(edges) > 1 else "q"
        entries, size = coefficients.matrix(label, q, (inner.shape[1], width))
        is_scalar = len(entries) == size and len(set(entries.values())) == 1
        if is_scalar and inner.formula.holds_arrays:
            gap = nodes.stack(positions[i]) - nodes.stack(positions[j])
            terms.append(entries[0, 0] * nodes.matmul(gap, gap))
            continue
        gaps = [y - z for y, z in zip(positions[i], positions[j], strict=True)]
        for first in range(0, width, size):
            terms += _quadratic_form(entries, gaps[first : first + size])

    def scaled(parts: Iterable[Node]) -> Node:
        return graph.add(parts) / 2 if scale == 0.5 else scale * graph.add(parts)

    payoff = None
    if inner.payoff:
        payoffs, _ = independent([inner.at([inner.payoff], copy)[0] for copy in positions], inner.draws)
        payoff = scaled(payoffs)
    return dataclasses.replace(
        inner,
        name=name,
        formula=scaled(terms),
        variables=names,
        params=coefficients.params,
        barriers=tuple(barrier for copy in positions for barrier in inner.barriers_at(copy)),
        payoff=payoff,
        sample=inner.sample and _couple(name, inner.sample, edges, scale),
        draws=draws,
    )


def _quadratic_form(entries: Entries, gaps: Sequence[Node]) -> Iterable[Node]:
    return (q * gaps[i] ** 2 if i == j else 2 * q * gaps[i] * gaps[j] for (i, j), q in entries.items())
