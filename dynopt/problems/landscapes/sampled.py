"""A landscape whose slope is a random sample, as in stochastic gradient descent."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from dynopt.core import checks, limits
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.formula import graph
from dynopt.formula.arrays import nodes
from dynopt.formula.graph import Node
from dynopt.formula.rewrite.batches import DataMeans
from dynopt.formula.rewrite.distributions import Law
from dynopt.problems.landscapes.base import Landscape, LandscapeLike, as_landscape
from dynopt.problems.landscapes.vectors import Vector, function_of, on_landscape, vector_symbols


@stored("batch")
@dataclass(frozen=True)
class Batch:
    """The law of the numbers of some distinct rows, out of so many `rows`."""

    rows: int


@dataclass(frozen=True, eq=False)
class Draw:
    """Symbols that take new values at each step, independently of every other Draw.

    Attributes:
        symbols: one, or one for each row of a Batch.
        law: a frozen SciPy distribution, a Batch, or None for the white noise of a flow.
    """

    symbols: tuple[Node, ...]
    law: Law


def sampled(problem: LandscapeLike, batch: int = 1) -> Landscape:
    """A landscape whose slope is a sample. Any map on it is that map's stochastic version.

    Each step takes one new sample, which all its evaluations share. Each point of `symmetric`, `coupled` or
    `auxiliary` has a sample of its own. `value`, `gradient` and `hessian` remain those of the mean,
    as do a method's named expressions in `run[name]`.

    A minibatch holds no row twice, and is independent of earlier ones. It replaces each `mean` over the rows
    of the data that the objective is linear in, so the slope has no bias. Other terms stay whole.

    Args:
        problem: a Problem with `random` names, or with `data` under a `mean`.
        batch: the number of draws that are averaged, or of rows. With all the rows there is no noise.

    Returns:
        The landscape, over the same variables.

    >>> import dynopt as dy
    >>> from scipy.stats import norm
    >>> problem = dy.Problem("(x - c)^2/2", random={"c": norm(3, 1)})
    >>> sgd = dy.gradient_descent(dy.sampled(problem, batch=10), step=0.1)
    >>> dy.ensemble(sgd, [0] * 1000, until=100, seed=0)["x"].mean().round(1).item()
    3.0
    """
    inner, batch = as_landscape(problem), checks.count("batch", batch)
    problem = inner.problem
    if inner.name != "problem":
        raise InputError(
            f"sampled takes a Problem, and not what {inner.name} has made of one.",
            advice="Apply sampled first, as in symmetric(sampled(problem)).",
        )
    means = DataMeans(problem.in_arrays or problem.integrand, problem.symbols)
    used = graph.free_names([problem.integrand])
    draws = tuple(Draw((graph.symbol(name),), law) for name, law in problem.random.items() if name in used)
    if not (draws or means.rows):
        raise InputError(
            "sampled has nothing to draw: the objective has no random names, and no mean over rows of data.",
            advice="That mean must be a term of it, as in mean((A @ w - y)^2) + c*dot(w, w).",
        )
    if batch > means.rows > 0:
        raise InputError(f"batch is {batch:,}, which is more than the {means.rows:,} rows of the data.")
    formula, indices = (
        problem.integrand,
        graph.symbols(f"row {k}" for k in range(batch * (batch < means.rows))),
    )
    if indices:
        formula = means.on_batch(nodes.stack(indices))
    if draws:
        limits.enforce("Operations in a batch", batch * len(graph.walk([formula])), limits.OPERATIONS)
        terms, draws = independent([formula] * batch, draws)
        formula = graph.add(terms) / batch
    if indices:
        draws += (Draw(indices, Batch(means.rows)),)
    sample = dataclasses.replace(inner, formula=formula, draws=draws) if draws else None
    return dataclasses.replace(inner, name="sampled", sample=sample)


def independent(formulas: Sequence[Node], draws: Sequence[Draw]) -> tuple[list[Node], tuple[Draw, ...]]:
    """The formulas, each with copies of the draws that no other has, and all those copies."""
    if not draws:
        return list(formulas), ()
    found: list[Node] = []
    copies: list[Draw] = []
    for number, formula in enumerate(formulas, 1):
        # No formula can spell these names, so they meet none of the user's.
        new = {old: graph.symbol(f"{old.value} #{number}") for draw in draws for old in draw.symbols}
        found += graph.substitute([formula], new)
        copies += [Draw(tuple(new[old] for old in draw.symbols), draw.law) for draw in draws]
    return found, tuple(copies)


def with_own_draws(
    formula: Node, landscape: Landscape, known: Mapping[Node, Vector], places: Sequence[Node]
) -> tuple[Node, dict[Node, Vector], tuple[Draw, ...]]:
    """A formula in whole vectors, in which the landscape has other draws at each of the `places`.

    Also the vectors that are `known` with those that it adds, and all the draws.
    """
    formulas, draws = independent([landscape.formula] * len(places), landscape.draws)
    own = {p: dataclasses.replace(landscape, formula=f) for p, f in zip(places, formulas, strict=True)}
    vectors = dict(known)

    def rule(node: Node, args: tuple[Node, ...]) -> Node:
        rebuilt = graph.rebuild(node, args)
        if function_of(node) in (None, "dot", "sum") or node.args[0] not in own:
            return rebuilt
        (value,) = on_landscape([rebuilt], own[node.args[0]], vectors)
        if isinstance(value, Node):
            return value
        (name,) = vector_symbols([f"sample {len(vectors)}"])
        vectors[name] = value
        return name

    return graph.rewrite([formula], rule)[0], vectors, draws
