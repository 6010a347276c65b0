"""A game: some variables minimise the objective while the others maximise it."""

import dataclasses
from collections.abc import Iterable
from functools import partial

from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.types import Name
from dynopt.formula.parse.declared_arrays import expanded
from dynopt.formula.parse.scope import Scope
from dynopt.problems import arguments
from dynopt.problems.landscapes.base import Landscape, LandscapeLike, as_landscape


def minimax(problem: LandscapeLike, maximize: Name | Iterable[Name]) -> Landscape:
    """A landscape whose slope is reversed in some variables, so that a descent climbs in those.

    Penalties and springs that are added afterwards pull on both players alike.

    Args:
        problem: its objective is the payoff.
        maximize: the variables of the player who maximises.

    Returns:
        The landscape. Its `value` is the payoff, and its `gradient` and `hessian` have those rows reversed.

    >>> import dynopt as dy
    >>> game = dy.minimax("x*y", maximize=["y"])
    >>> dy.stability(dy.gradient_descent(game, step=0.5), at=[0, 0]).stable
    False
    >>> dy.stability(dy.extragradient(game, step=0.5), at=[0, 0]).stable
    True
    """
    inner = as_landscape(problem)
    variables = inner.problem.variables
    if inner.formula is not inner.problem.formula or inner.maximized:
        raise InputError(
            f"minimax takes a Problem, and would reverse what {inner.name} has added to it as well.",
            advice="Apply minimax first, as in penalize(minimax(problem, ...), ...).",
        )
    names = arguments.variable_names(maximize, Scope(symbols=inner.problem.sympy_symbols))
    names = expanded(names or (), inner.problem.shapes)
    if not names:
        raise InputError(f"maximize must name at least one of the variables {listing(variables)}.")
    known = set(variables)
    for name in names:
        if name not in known:
            raise InputError(
                f"maximize names {name!r}, which is none of the variables "
                f"{listing(variables)}.{suggestion(name, variables)}"
            )
    game = partial(dataclasses.replace, name="minimax", maximized=tuple(names))
    sample = inner.sample and game(inner.sample, payoff=inner.sample.formula)
    return game(inner, payoff=inner.formula, sample=sample)
