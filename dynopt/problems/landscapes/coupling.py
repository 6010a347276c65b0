"""Several copies of a landscape, tied together by springs along the edges of a graph."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from string import ascii_lowercase
from typing import Any

from dynopt.core import checks, limits
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.problems.landscapes.base import Landscape, as_landscape
from dynopt.problems.landscapes.coefficients import Entries

Edge = tuple[int, int, Any]


def symmetric(landscape: Any, q: Any = 1) -> Landscape:
    """F(y, z) = ½[(y − z)ᵀQ(y − z) + f(y) + f(z)], the symmetric function of Korsun and Zhikharev.

    `q` is a number, a diagonal or a positive definite matrix. Applied again, it doubles the points again.
    """
    return _couple("symmetric", as_landscape(landscape), [(0, 1, q)], 0.5)


def parallel_space(landscape: Any, q1: Any = 1, q2: Any = 1, q3: Any = 1, q4: Any = 1) -> Landscape:
    """f(a) + f(b) + f(c) + f(d), with the springs Q₁ on a–b, Q₂ on c–d, Q₃ on a–c and Q₄ on b–d."""
    edges = [(0, 1, q1), (2, 3, q2), (0, 2, q3), (1, 3, q4)]
    return _couple("parallel_space", as_landscape(landscape), edges, 1.0)


def coupled(landscape: Any, edges: Any, *, scale: float = 0.5) -> Landscape:
    """scale·[Σ f(xᵢ) + Σ (xᵢ − xⱼ)ᵀQᵢⱼ(xᵢ − xⱼ)], over any weighted graph.

    `edges` holds `(i, j)` or `(i, j, q)`, or maps `(i, j)` to `q`; copies are numbered from 0. The weights
    become the parameters q1, q2, ... in that order. `symmetric` has the scale ½, and `parallel_space` 1.
    """
    return _couple("coupled", as_landscape(landscape), _edges(edges), checks.positive("scale", scale))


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
    copies = 1 + max(max(i, j) for i, j, _ in edges)
    width, points = len(inner.variables), copies * inner.shape[0]
    limits.enforce("Points of a landscape", points, limits.POINTS)
    limits.enforce("Operations in a landscape", copies * len(graph.walk([inner.formula])), limits.OPERATIONS)

    # The inner landscape's coordinates vanish here, so their names are free again.
    coefficients = dataclasses.replace(inner, variables=()).coefficients()
    labels = ascii_lowercase[:points] if points <= 26 else [f"p{k + 1}" for k in range(points)]
    names = [coefficients.new_variable(f"{x}_{label}") for label in labels for x in inner.problem.variables]
    positions = [graph.symbols(names[k * width : (k + 1) * width]) for k in range(copies)]

    terms, barriers = [], []
    for copy in positions:
        value, *margins = inner.at([inner.formula, *(barrier.formula for barrier in inner.barriers)], copy)
        terms.append(value)
        barriers += [dataclasses.replace(b, formula=g) for b, g in zip(inner.barriers, margins, strict=True)]
    for number, (i, j, q) in enumerate(edges, 1):
        entries, size = coefficients.matrix(
            f"q{number}" if len(edges) > 1 else "q", q, (inner.shape[1], width)
        )
        gaps = [y - z for y, z in zip(positions[i], positions[j], strict=True)]
        for first in range(0, width, size):
            terms += _quadratic_form(entries, gaps[first : first + size])

    total = graph.add(terms)
    return dataclasses.replace(
        inner,
        name=name,
        formula=total / 2 if scale == 0.5 else scale * total,
        variables=tuple(names),
        params=coefficients.params,
        barriers=tuple(barriers),
    )


def _quadratic_form(entries: Entries, gaps: Sequence[Node]) -> Iterable[Node]:
    return (q * gaps[i] ** 2 if i == j else 2 * q * gaps[i] * gaps[j] for (i, j), q in entries.items())
