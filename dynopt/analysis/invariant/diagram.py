"""All the branches that are connected to one equilibrium or orbit, as one parameter changes."""

import time
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dynopt.analysis.invariant import switching
from dynopt.analysis.invariant.continuation import first_point, system_at
from dynopt.analysis.invariant.curves.curve import End, Point, separation
from dynopt.analysis.invariant.curves.detection import Crossing, is_same
from dynopt.analysis.invariant.curves.follower import Branch, Budget, follow, follow_both_ways
from dynopt.analysis.invariant.results import (
    Bifurcation,
    Continuation,
    bifurcation_of,
    bifurcation_table,
    continuation_of,
    listed,
    where,
)
from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.core.types import ParameterValues, Positions, Range
from dynopt.systems.base import System
from dynopt.systems.dynamics.tangent import tangent_obstacle
from dynopt.systems.ranges import intervals

_DOUBLINGS_OF_FLOWS = 4  # each doubles the work
_DOUBLINGS_OF_MAPS = 6  # by then a cascade is within 1e-4 of its length from its end
# Each doubling squares the other multipliers. A cascade of cycles that are this unstable is never seen in a
# run, and its multipliers near the unit circle soon have no digits left.
_WILD = 1e3
_MERGES_AT = {End.HOPF: "hopf", End.DOUBLING: "period doubling"}
_BESIDE = 3e-3  # a family that merges with another branch stops within this distance of their bifurcation
_CUT_SHORT = (End.MAX_STEPS, End.TIME_LIMIT, End.UNRESOLVED, End.STUCK)


@stored("bifurcation diagram")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class BifurcationDiagram(Result):
    """The branches that are connected to a start, and their bifurcations.

    Attributes:
        name: the parameter.
        branches: of equilibria and of cycles, the one through the start first.
        bifurcations: each once, in the order of their values.
        complete: whether every branch that was met was followed to its ends. Branches that are not connected
            to these within the range are not sought.
        message: what was left out, and why.

    >>> import dynopt as dy
    >>> flow = dy.Flow({"x": "a*x - x^3"}, params={"a": -1})
    >>> diagram = dy.bifurcation_diagram(flow, [0], over={"a": (-1, 1)})
    >>> len(diagram.branches), [point.kind for point in diagram.bifurcations], diagram.complete
    (2, ['branch point'], True)
    """

    system: System
    name: str
    branches: tuple[Continuation, ...]
    bifurcations: tuple[Bifurcation, ...]
    complete: bool
    message: str

    def summary(self) -> dict[str, Any]:
        branches = "\n".join(branch.caption() for branch in self.branches)
        return {"branches": branches, "bifurcations": listed(self.bifurcations), "message": self.message}

    def table(self) -> dict[str, Any]:
        """The bifurcations. Each branch has a table of its own."""
        return bifurcation_table(self.bifurcations)


def bifurcation_diagram(
    system: System,
    at: Positions | Result,
    over: Mapping[Any, Range],
    *,
    params: ParameterValues | None = None,
    step: float = 0.02,
    max_steps: int = 1_000,
    max_branches: int = 32,
    max_doublings: int | None = None,
    time_limit: float = 60.0,
) -> BifurcationDiagram:
    """Follow an equilibrium or orbit, the branches that cross it, and the cycles that are born on them.

    Args:
        system: a flow or a map.
        at: an equilibrium or a periodic orbit, as for `continuation`.
        over: `{name: (low, high)}` for one parameter.
        params: parameter values for this call.
        step: the longest step, as a share of the range.
        max_steps: the budget for each direction of each branch.
        max_branches: the budget of branches.
        max_doublings: how many period doublings in a row are followed: by default 4 for a flow, 6 for a map.
        time_limit: the budget in seconds.

    Returns:
        The branches and their bifurcations, and what the budgets left out.

    Limits:
        Branches that are not connected to the start within the range are not sought, so find a point on them
        with `equilibria` or `attractors`. Tori and invariant circles are not followed, and nor is the
        doubling of a cycle that has another multiplier beyond 1,000. Where several eigenvalues vanish at
        once, as under a symmetry, at most one of the crossing branches is followed. Two bifurcations that are
        mirror images of each other are both listed.

    >>> import dynopt as dy
    >>> logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2})
    >>> diagram = dy.bifurcation_diagram(logistic, [0.5], over={"r": (2, 3.56)})
    >>> [(point.period, round(point.value, 5)) for point in diagram.bifurcations]
    [(1, 3.0), (2, 3.44949), (4, 3.54409)]
    """
    deadline = time.monotonic() + checks.seconds("time_limit", time_limit)
    dynamics = system_at(system, at, params, "bifurcation_diagram")
    if max_doublings is None:
        max_doublings = _DOUBLINGS_OF_FLOWS if dynamics.continuous else _DOUBLINGS_OF_MAPS
    traversal = _Traversal(
        Budget(checks.positive("step", step), checks.count("max_steps", max_steps), deadline),
        checks.count("max_branches", max_branches),
        checks.count("max_doublings", max_doublings, least=0),
    )
    ranges = intervals(dynamics, over)
    if len(ranges) > 1:
        raise InputError(
            "over must name one parameter for bifurcation_diagram.",
            advice="For two, pass one of its bifurcations to continuation.",
        )
    start = first_point(dynamics, at, ranges, "bifurcation_diagram")
    traversal.explore(start)
    described = {crossing: bifurcation_of(crossing) for crossing in dict.fromkeys(traversal.firsts.values())}
    shared = {crossing: described[first] for crossing, first in traversal.firsts.items()}
    return BifurcationDiagram(
        system=start.curve.family.system,
        name=start.curve.family.names[0],
        branches=tuple(continuation_of(branch, shared) for branch in traversal.branches),
        bifurcations=tuple(sorted(described.values(), key=lambda point: point.value)),
        complete=not traversal.omissions,
        message=" ".join(traversal.omissions) or "Every branch that was met was followed to its ends.",
    )


class _Traversal:
    """Follows branches breadth first.

    Attributes:
        firsts: for each find of a bifurcation, the first find of the same one.
        omissions: a sentence on each thing that was left out.
    """

    def __init__(self, budget: Budget, max_branches: int, max_doublings: int) -> None:
        self.budget = budget
        self.max_branches = max_branches
        self.max_doublings = max_doublings
        self.branches: list[Branch] = []
        self.firsts: dict[Crossing, Crossing] = {}
        self.omissions: list[str] = []
        self._waiting: deque[tuple[Crossing, int]] = deque()  # each with the doublings that led to it
        self._done: set[Crossing] = set()

    def explore(self, start: Point) -> None:
        self._add(follow_both_ways(start, self.budget), 0)
        while self._waiting:
            crossing, doublings = self._waiting.popleft()
            if crossing in self._done:
                continue
            self._done.add(crossing)
            if crossing.kind == "period doubling":
                doublings += 1
            if reason := self._obstacle(crossing.point, doublings, crossing.kind):
                self._omit(crossing, reason)
            elif branch := self._leaving(crossing):
                self._add(branch, doublings)
            else:
                self._omit(crossing, "none was found within the range")

    def _omit(self, crossing: Crossing, reason: str) -> None:
        name = crossing.kind.replace("hopf", "Hopf point")
        self.omissions.append(f"No branch was followed from the {name} at {where(crossing.point)}: {reason}.")

    def _obstacle(self, point: Point, doublings: int, kind: str) -> str | None:
        if doublings > self.max_doublings:
            return f"max_doublings is {self.max_doublings}"
        if len(self.branches) >= self.max_branches:
            return f"max_branches is {self.max_branches}"
        if time.monotonic() > self.budget.deadline:
            return "time_limit has passed"
        if kind == "period doubling" and np.abs(point.tests.eigenvalues).max() > _WILD:
            return f"another multiplier there exceeds {_WILD:g}"
        obstacle = tangent_obstacle(point.curve.family.system) if kind != "branch point" else None
        return obstacle and f"that {obstacle}"

    def _leaving(self, crossing: Crossing) -> Branch | None:
        """The branch that crosses at a bifurcation, or is born there."""
        if crossing.kind == "branch point":
            return self._crossing_at(crossing)
        if crossing.kind == "hopf":
            start, beginning = switching.from_hopf(crossing.point), End.HOPF
        else:
            start, beginning = switching.from_doubling(crossing.point), End.DOUBLING
        return None if start is None else replace(follow(start, self.budget), beginning=beginning)

    def _crossing_at(self, crossing: Crossing) -> Branch | None:
        if crossing.point.curve.subject == "equilibria" and _is_multiple(crossing.point):
            self.omissions.append(
                f"Several branches may cross at {where(crossing.point)}; at most one was followed."
            )
        halves = []
        for start in switching.from_branch_point(crossing.point):
            half = Branch([]) if start is None else follow(start, self.budget)
            if half.ending is End.CLOSED:
                return replace(half, beginning=End.CLOSED)
            halves.append(half)
        ahead, behind = halves[0], halves[1].turned()
        if not (ahead.points or behind.points):
            return None
        points = [*behind.points, crossing.point, *ahead.points]
        return Branch(points, [*behind.crossings, crossing, *ahead.crossings], behind.beginning, ahead.ending)

    def _add(self, branch: Branch, doublings: int) -> None:
        self.branches.append(branch)
        for crossing in branch.crossings:
            first = next((known for known in self.firsts.values() if is_same(known, crossing)), crossing)
            if first is not crossing:
                if first.kind == "branch point":  # both of its branches are known now
                    self._done.add(first)
            elif crossing not in self.firsts and _gives_birth(crossing):
                self._waiting.append((crossing, doublings))
            self.firsts[crossing] = first
        for point, end in ((branch.points[0], branch.beginning), (branch.points[-1], branch.ending)):
            if end in _CUT_SHORT:
                self.omissions.append(f"At {where(point)} a branch of {point.curve.subject} {end.value}.")
            elif end in _MERGES_AT:
                self._merge(point, end, doublings)

    def _merge(self, point: Point, end: End, doublings: int) -> None:
        """Follow the branch on which a family ends, unless it is known, and never start that family again."""
        parent = switching.merged_with(point, end)
        if parent is not None and self._mark(parent, end):
            return
        reason = "it was not found" if parent is None else self._obstacle(point, 0, "")
        if parent is None or reason:
            self.omissions.append(
                f"The branch on which cycles end at {where(point)} was not followed: {reason}."
            )
            return
        self._add(follow_both_ways(parent, self.budget), doublings - 1 if end is End.DOUBLING else doublings)
        self._mark(parent, end)

    def _mark(self, parent: Point, end: End) -> bool:
        """Whether the bifurcation beside this point is known. If so, its cycles are known as well."""
        alike = [known for known in self.firsts.values() if known.kind == _MERGES_AT[end]]
        nearest = min(alike, key=lambda known: separation(known.point, parent), default=None)
        if nearest is None or separation(nearest.point, parent) > _BESIDE:
            return False
        self._done.add(nearest)
        return True


def _gives_birth(crossing: Crossing) -> bool:
    """What is born at a torus bifurcation, or at a map's Hopf point, is no equilibrium and no cycle."""
    if crossing.kind == "hopf":
        return crossing.point.curve.family.continuous
    return crossing.kind in ("branch point", "period doubling")


def _is_multiple(point: Point) -> bool:
    """Whether more than one eigenvalue vanishes at a branch point, as symmetry may demand."""
    eigenvalues = point.tests.eigenvalues - (0 if point.curve.family.continuous else 1)
    beside = point.curve.point(point.place + _BESIDE * point.tangent, point.tangent)
    change = abs(beside.tests.values[0]) if beside else 0.0
    return bool(np.count_nonzero(np.abs(eigenvalues) < _BESIDE * change) > 1)
