"""Problems that are made from other problems."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.parameters import Parameters
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import Constraint
from dynopt.problems.problem import Problem


def restated(problem: Problem, **fields: Any) -> Problem:
    """A copy with some of the fields that Problem declares replaced, and with nothing cached."""
    other = object.__new__(Problem)
    vars(other).update({name: vars(problem)[name] for name in Problem.__annotations__}, **fields)
    return other


def negated(problem: Problem) -> Problem:
    if not problem.is_black_box:
        return restated(problem, _integrand=-problem.integrand, in_arrays=None)

    def opposite(*args: Any) -> Any:
        result = problem._source(*args)
        try:
            return -np.asarray(result)
        except (TypeError, ValueError):
            return result  # no number, which the caller reports

    return restated(problem, _source=opposite)


def with_formulas(problem: Problem, formulas: Sequence[Node], **fields: Any) -> Problem:
    """`formulas` are the new objective, and then a new formula for each constraint."""
    constraints = tuple(
        dataclasses.replace(constraint, formula=formula)
        for constraint, formula in zip(problem.constraints, formulas[1:], strict=True)
    )
    return restated(
        problem, _integrand=formulas[0], constraints=constraints, _random={}, in_arrays=None, **fields
    )


def formulas_of(problem: Problem) -> tuple[Node, ...]:
    return problem.formula, *(constraint.formula for constraint in problem.constraints)


def in_numbers(problem: Problem) -> Problem:
    """The problem with values for its parameters and with its random names averaged out."""
    formulas = formulas_of(problem)
    if problem.params:
        values = dict(
            zip(graph.symbols(problem.params), map(graph.const, problem.params.vector), strict=True)
        )
        formulas = graph.substitute(formulas, values, keep_domain=True)
    return with_formulas(problem, formulas, params=Parameters())


def restricted(
    problem: Problem, formula: Node, constraints: Sequence[Constraint], places: list[int]
) -> Problem:
    """A problem in the variables at `places`. They are renamed, so that like parts share their programs."""
    names = tuple(f"v{index}" for index in range(len(places)))
    renaming = dict(zip((problem.symbols[place] for place in places), graph.symbols(names), strict=True))
    return with_formulas(
        restated(problem, constraints=constraints),
        graph.substitute([formula, *(constraint.formula for constraint in constraints)], renaming),
        variables=names,
        lower=problem.lower[places],
        upper=problem.upper[places],
    )


def rescaled(problem: Problem, units: Array) -> Problem:
    """The problem in the variables x/units."""
    stretched = {x: x * unit for x, unit in zip(problem.symbols, units.tolist(), strict=True) if unit != 1}
    formulas = graph.substitute(formulas_of(problem), stretched)
    return with_formulas(problem, formulas, lower=problem.lower / units, upper=problem.upper / units)
