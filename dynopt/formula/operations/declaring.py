"""How an operation, or a shorthand for a formula in others, enters the table."""

import dataclasses
from collections.abc import Callable
from functools import partial

from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.operations import enclosures
from dynopt.formula.table import (
    ALIASES,
    ARRAY_OPERATIONS,
    FUNCTIONS,
    OPERATIONS,
    REALS,
    ArrayOperation,
    Builtin,
    Operation,
)


def declare(*operations: Operation) -> None:
    for operation in operations:
        if operation.monotone and operation.enclosure is None:
            operation = dataclasses.replace(operation, enclosure=partial(enclosures.monotone, operation))
        if operation.domain != REALS and not operation.inverses:
            operation = dataclasses.replace(operation, inverses=enclosures.only_domain(operation.domain))
        OPERATIONS[operation.name] = operation
        if isinstance(operation, ArrayOperation):
            ARRAY_OPERATIONS[operation.name] = operation
        if operation.spellings:
            build = partial(graph.call, operation.name)
            shorthand(*operation.spellings, build=build)


def shorthand(
    name: str,
    *aliases: str,
    build: Callable[..., Node],
    least: int = 1,
    most: float = 1,
) -> None:
    """Let formulas call `build` by these names."""
    FUNCTIONS[name] = Builtin(build, least, most)
    ALIASES.update(dict.fromkeys(aliases, name))
