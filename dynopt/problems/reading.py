"""Read the formulas of a Problem, each against the names that its other arguments declare."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.arrays.writing import written_out_if_small
from dynopt.formula.collector import collector_paused
from dynopt.formula.graph import Node
from dynopt.formula.parse.declared_arrays import all_entries, define_array, expanded, read_data, read_shapes
from dynopt.formula.parse.definitions import defined_names, read_definitions, sources_in
from dynopt.formula.parse.reading import Constraint, read_constraints, read_formula
from dynopt.formula.parse.scope import Scope
from dynopt.problems import arguments


@collector_paused()
def read_problem(
    objective: Any,
    variables: Any,
    bounds: Any,
    constraints: Any,
    params: Any,
    random: Any,
    noisy: bool,
    define: Any,
    shapes: Any,
    data: Any,
) -> dict[str, Any]:
    """The attributes of a Problem, from its arguments."""
    sources = arguments.as_list(constraints)
    listed = variables if variables is None or isinstance(variables, str) else arguments.as_list(variables)
    keys = [key for table in (bounds, params, random) if isinstance(table, Mapping) for key in table]
    scope = Scope()
    formulas = [objective, *sources, *sources_in(define)]
    scope.meet([*(listed or ()), *keys, *formulas])
    values = arguments.parameters(params, scope)
    laws = arguments.distributions(random, scope)
    scope.declared |= {*values, *laws}

    read_data(data, formulas, scope)
    arrays = read_shapes(shapes, formulas, defined_names(define, scope), scope)
    entries = all_entries(arrays, {*scope.declared, *scope.definitions})
    for name, shape in arrays.items():
        define_array(name, shape, entries[name], scope)
    first = [entry for names in entries.values() for entry in names]

    given = arguments.variable_names(listed, scope)
    given = given and expanded(given, arrays)
    bounded: list[str] = []
    if isinstance(bounds, Mapping):
        bounds = arguments.bounds_by_entry(arguments.named("bounds", bounds, scope), arrays)
        bounded = list(bounds)
    roles = {"a variable": given or bounded, "a parameter": values, "random": laws}
    arguments.check_distinct(roles | {"an array": scope.definitions})
    scope.declared |= {*(given or ()), *bounded, *first}

    scope.keeps_sums = not laws  # an expectation is exact only for the terms of a polynomial
    read_definitions(define, scope)
    whole, names = _objective(objective, noisy, laws, scope)
    scope.keeps_sums = False
    relations = _constraints(sources, names, laws, scope)
    free = names - {*values, *laws}
    if whole is None and given is None and not (bounded or first) and bounds is not None:
        given = arguments.default_names(len(arguments.as_list(bounds)), free)
    ordered = arguments.ordered_variables(given, free, bounded, whole is None, first)
    integrand, relations = _written_out_if_small(whole, relations)
    lower, upper = arguments.bound_arrays(bounds, ordered)
    return {
        "variables": ordered,
        "constraints": tuple(relations),
        "params": values,
        "lower": lower,
        "upper": upper,
        "noisy": noisy,
        "definitions": scope.definitions,
        "sympy_symbols": scope.symbols,
        "shapes": arrays,
        "in_arrays": None if whole is integrand else whole,
        "_source": objective,
        "_integrand": integrand,
        "_random": laws,
    }


def _objective(
    objective: Any, noisy: bool, random: Collection[str], scope: Scope
) -> tuple[Node | None, set[str]]:
    """The formula, which a black box lacks, and its free names."""
    if callable(objective) and not hasattr(objective, "free_symbols"):
        if random:
            raise InputError("random= needs a formula. For a noisy callable f(x, rng), pass noisy=True.")
        return None, set()
    if noisy:
        raise InputError("noisy=True needs a callable f(x, rng). For a formula with noise, use random=.")
    return read_formula(objective, scope)


def _constraints(
    sources: list[Any], names: set[str], random: Collection[str], scope: Scope
) -> list[Constraint]:
    """Their free names are added to `names`."""
    relations: list[Constraint] = []
    for source in sources:
        scope.declared |= names
        found, used = read_constraints(source, scope)
        if not used.isdisjoint(random):
            raise InputError(f"constraints cannot use random names, as {source!s:.60} does.")
        relations += found
        names |= used
    return relations


def _written_out_if_small(
    objective: Node | None, constraints: list[Constraint]
) -> tuple[Node | None, list[Constraint]]:
    """Both or neither, so that a problem in numbers alone has every proof and symbolic result."""
    formula, *levels = written_out_if_small([objective or graph.ZERO, *(c.formula for c in constraints)])
    return objective and formula, [replace(c, formula=g) for c, g in zip(constraints, levels, strict=True)]
