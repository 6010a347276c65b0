"""Every operation of the graph, each declared once as a `table.Operation`, and the shorthands for them.

To add a function, declare it in the file of its family. The parser, the derivatives, the engines, the
enclosures, SymPy, saved files and tests/formula/test_operations.py all read that record.
"""

from dynopt.formula.operations import (
    arithmetic,
    circular,
    exponential,
    hyperbolic,
    linear_algebra,
    piecewise,
    rearranging,
    sigmoids,
    special,
    unspecified,
)

__all__ = [
    "arithmetic",
    "circular",
    "exponential",
    "hyperbolic",
    "linear_algebra",
    "piecewise",
    "rearranging",
    "sigmoids",
    "special",
    "unspecified",
]
