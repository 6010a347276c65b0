"""A function that is only named. It has derivatives, and every numeric use of it is refused."""

from typing import Any, NoReturn

from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula.graph import Node
from dynopt.formula.operations.declaring import declare
from dynopt.formula.table import Operation


def _refuse(*args: Any) -> NoReturn:
    name, _ = args[-1]
    raise InputError(
        f"The function {name} is unspecified, so it has no numeric value.",
        advice=f'Give it a formula, as in define={{"{name}(x)": "x^2"}}.',
    )


def _slopes(function: Node, *args: Node) -> tuple[Node, ...]:
    name, orders = function.value
    return tuple(
        graph.unspecified(name, args, (*orders[:place], order + 1, *orders[place + 1 :]))
        for place, order in enumerate(orders)
    )


declare(
    Operation(
        name="unspecified",  # see `graph.unspecified`
        arity=None,
        value=lambda *args: None,
        lowering=_refuse,
        precise=_refuse,
        slopes=_slopes,
        definition=_refuse,
    )
)
