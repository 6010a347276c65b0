"""Solve equations of motion for their highest derivatives."""

from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from dynopt.core.errors import InputError, listing
from dynopt.formula import derivatives, graph
from dynopt.formula.arrays.writing import written_out
from dynopt.formula.graph import Node
from dynopt.formula.parse.reading import finished
from dynopt.formula.rewrite.linear import solve


def solved_for(
    unknowns: tuple[Node, ...], sides: Sequence[tuple[Node, Node]], *, is_coupled: bool
) -> dict[Node, Node]:
    """A formula for each unknown. `is_coupled` says whether a right side may hold an unknown too."""
    explicit = dict(sides)
    if explicit.keys() != set(unknowns):
        return _by_elimination(sides, unknowns)
    if is_coupled:
        return _in_turn(explicit) or _by_elimination(sides, unknowns)
    return explicit


def _in_turn(explicit: Mapping[Node, Node]) -> dict[Node, Node] | None:
    """Right sides that use other left sides, with those written out. None if they go round in a circle."""
    uses = {
        left: [node for node in graph.walk([right]) if node in explicit] for left, right in explicit.items()
    }
    try:
        order = list(TopologicalSorter(uses).static_order())
    except CycleError:
        return None
    known: dict[Node, Node] = {}
    for left in order:
        (known[left],) = graph.substitute([explicit[left]], known)
    return known


def _by_elimination(sides: Sequence[tuple[Node, Node]], unknowns: tuple[Node, ...]) -> dict[Node, Node]:
    """The highest derivatives, from equations that are linear in them, as those of mechanics are."""
    residuals = tuple(map(finished, written_out([left - right for left, right in sides])))
    names = listing(unknown.value for unknown in unknowns)
    masses = derivatives.jacobian(residuals, unknowns)
    # A jump or a floor has the slope 0, so it would pass for linear.
    uses = graph.dependents(residuals, unknowns)
    if not set(unknowns).isdisjoint(graph.walk(masses.entries)) or any(
        node.op not in ("add", "neg", "mul", "div") for node in uses
    ):
        raise InputError(f"The equations must be linear in {names}, so that they can be solved for that.")
    forces = graph.substitute(residuals, dict.fromkeys(unknowns, graph.ZERO))
    solution = solve(masses, [-force for force in forces])
    if solution is None:
        raise InputError(f"The equations do not determine {names}.")
    return dict(zip(unknowns, solution, strict=True))
