"""A user's own auxiliary function, over several copies of a landscape's variables."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

from dynopt.core.errors import FormulaError, InputError, listing, suggestion
from dynopt.core.parameters import natural_order
from dynopt.core.types import Formula, Name
from dynopt.formula import graph
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.formula.parse.definitions import read_definitions, sources_in
from dynopt.formula.parse.reading import read_formula
from dynopt.problems import arguments
from dynopt.problems.landscapes import vectors
from dynopt.problems.landscapes.base import Landscape, LandscapeLike, as_landscape
from dynopt.problems.landscapes.coupling import copies_of
from dynopt.problems.landscapes.sampled import with_own_draws
from dynopt.problems.problem import Definitions


def auxiliary(
    landscape: LandscapeLike,
    formula: Formula,
    points: Iterable[Name],
    params: Mapping[Any, float | None] | None = None,
    *,
    define: Definitions | None = None,
) -> Landscape:
    """A landscape over several points, given by a formula in the notation of `method`.

    Args:
        landscape: what `f`, `grad` and `hess` in the formula refer to.
        formula: one number, from the points and the parameters. `dot`, `norm`, `sum` and `mean` make
            numbers of vectors.
        points: the formula's names for the points. They are local: the copies of x are x_a, x_b, and so on.
        params: the formula's parameters, by name. None leaves one without a value, or takes the landscape's
            own parameter of that name.
        define: named expressions and functions for the formula.

    Returns:
        A landscape that any flow or map can descend. Where the formula is symmetric in its points, their
        motion has the modes that it has on `symmetric`.

    Notes:
        The barriers of the inner landscape hold at every point where the formula evaluates it. A landscape
        does not change with time, so its parameters cannot be schedules.

    >>> import dynopt as dy
    >>> quartic = "(f(y) + f(z))/2 + q*dot(y - z, y - z)^2"
    >>> landscape = dy.auxiliary("x^2", quartic, points=["y", "z"], params={"q": 1})
    >>> landscape.variables, landscape.value([1, 3])
    (('x_a', 'x_b'), 21.0)
    """
    inner = as_landscape(landscape)
    if inner.maximized:
        raise InputError("auxiliary needs a function to descend, and a game from minimax has none.")
    scope = vectors.vector_scope(())
    listed = points if isinstance(points, str) else arguments.as_list(points)
    scope.meet([*listed, *(params if isinstance(params, Mapping) else ()), formula, *sources_in(define)])
    names = arguments.variable_names(listed, scope)
    if not names:
        raise InputError('points must name at least one point, as in ["y", "z"].')
    given = arguments.named("params", params, scope)
    arguments.check_distinct({"a point": names, "a parameter": given})
    scope.declared |= {*names, *given}
    read_definitions(define, scope)
    root, used = read_formula(formula, scope)
    if unknown := natural_order(used - scope.declared):
        raise InputError(
            f"The formula uses {listing(unknown)}, which is in neither points nor "
            f"params.{suggestion(unknown[0], scope)}"
        )
    vectors.refuse_matrix(root, "The formula")
    # In one variable a vector is a number, and the papers write (y − z)².
    if len(inner.variables) > 1 and vectors.is_vector(root, graph.symbols(names)):
        raise FormulaError("The formula is a vector, and must be one number. Use dot, norm or sum on it.")
    return _written_out(inner, root, names, {scope.symbols.get(name, name): given[name] for name in given})


@collector_paused()
def _written_out(
    inner: Landscape, formula: Node, points: list[str], params: Mapping[Any, float | None]
) -> Landscape:
    coefficients, names, positions = copies_of(inner, len(points))
    local = vectors.vector_symbols(points)
    meanings = dict(zip(graph.symbols(points), local, strict=True))
    meanings |= dict(coefficients.local(key, value) for key, value in params.items())
    sample = inner.sample and _written_out(inner.sample, formula, points, params)
    (formula,) = graph.substitute([formula], meanings)

    # The barriers hold wherever the inner landscape is evaluated.
    calls = [n for n in graph.walk([formula]) if vectors.function_of(n) in ("f", "grad", "hess@", "solve")]
    places = dict.fromkeys(call.args[0] for call in calls)
    holds_copies = set(places) == set(local) and all(vectors.function_of(call) == "f" for call in calls)
    known, draws = dict(zip(local, positions, strict=True)), inner.draws
    if draws:
        formula, known, draws = with_own_draws(formula, inner, known, list(places))
    total, *at = vectors.on_landscape([formula, *places], inner, known)
    size = len(inner.variables)
    return dataclasses.replace(
        inner,
        name="auxiliary",
        formula=vectors.as_vector(total, 1)[0],
        variables=names,
        params=coefficients.params,
        sample=sample,
        draws=draws,
        holds_copies=inner.holds_copies and holds_copies,
        barriers=tuple(b for point in at for b in inner.barriers_at(vectors.as_vector(point, size))),
    )
