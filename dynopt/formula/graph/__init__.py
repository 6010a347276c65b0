"""The expression graph that every formula becomes.

Equal expressions are the same object, so subexpressions are shared and any cache can key on a node.
The constructors simplify only where that is exact: `2*3` folds and `1/3` does not, so that interval
code sees every rounding.

The leaves are const, pi and symbol. Every other operation is a record of `table.OPERATIONS`. A node may be a
whole array: see `formula.arrays`.
"""

from dynopt.formula.graph.nodes import (
    MINUS_ONE,
    NAN,
    ONE,
    PI,
    ZERO,
    E,
    Node,
    add,
    as_node,
    balanced,
    broadcast,
    call,
    const,
    div,
    guard,
    make,
    mul,
    neg,
    numbered_entries,
    power,
    product,
    select,
    symbol,
    symbols,
    unspecified,
    zero_on_domain,
)
from dynopt.formula.graph.rewriting import rebuild, rewrite, substitute, with_arguments
from dynopt.formula.graph.walking import dependents, free_names, holds_arrays, walk

__all__ = [
    "MINUS_ONE",
    "NAN",
    "ONE",
    "PI",
    "ZERO",
    "E",
    "Node",
    "add",
    "as_node",
    "balanced",
    "broadcast",
    "call",
    "const",
    "dependents",
    "div",
    "free_names",
    "guard",
    "holds_arrays",
    "make",
    "mul",
    "neg",
    "numbered_entries",
    "power",
    "product",
    "rebuild",
    "rewrite",
    "select",
    "substitute",
    "symbol",
    "symbols",
    "unspecified",
    "walk",
    "with_arguments",
    "zero_on_domain",
]
