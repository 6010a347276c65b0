"""Every equilibrium in a box, with a proof that none is missing wherever one can be had."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.analysis.local.resting import as_dynamics
from dynopt.analysis.local.stability import Stability, conclude
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.formula import graph
from dynopt.formula.interval import arithmetic as ia
from dynopt.numerics.newton import LARGEST_DENSE, Residual
from dynopt.numerics.rest import settle
from dynopt.numerics.roots import leftovers
from dynopt.numerics.roots.bisection import Bisection
from dynopt.numerics.roots.krawczyk import Tests
from dynopt.numerics.roots.residuals import residuals
from dynopt.numerics.spectrum import growth
from dynopt.systems import boxes
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.remarks import best_point

_RESCUE_OPERATIONS = 300_000  # spent on each step of Newton's method from the boxes that are left open
_CLEAR = 1e-3  # a rate nearer to zero may be the error in the place of a root that is not proved
_MOST_COUNTED = 5_000


@stored("equilibrium")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibrium(Result):
    """One equilibrium. It can be passed as the `at` of any analysis.

    Attributes:
        state: the positions, point by point, and then any velocities or multipliers.
        proved: exactly one equilibrium is proved to lie within rounding error of `state`. Otherwise it was
            found numerically in an open region, and stands for all that the region holds.
    """

    system: Dynamics
    state: Array
    proved: bool

    @property
    def points(self) -> Array:
        """The positions, `(points, n)`."""
        return positions_in(self.system, self.state)

    @property
    def fun(self) -> float | None:
        """The problem's objective at the best point. None without a problem."""
        return best_point(self.system, self.points)[1]

    @cached_property
    def stability(self) -> Stability:
        local = self.system.linearize(self)
        found = conclude(self.system, local)
        rates = growth(found.eigenvalues, found.continuous)
        if self.proved or local.obstacle or not len(rates) or abs(rates.max()) > _CLEAR:
            return found
        reason = "The equilibrium is singular or not isolated, so its eigenvalues decide nothing."
        return conclude(self.system, dataclasses.replace(local, kind="non-hyperbolic", obstacle=reason))

    def summary(self) -> dict[str, Any]:
        return {"points": self.points, "fun": self.fun, "proved": self.proved} | self.stability.summary()


@stored("equilibria")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, in the order of their coordinates.

    Attributes:
        states, proved: the whole state of each, `(K, size)`, and whether it is proved.
        box: the range of each state that was searched, `(size, 2)`.
        open_regions: boxes `(R, size, 2)` on which nothing is proved. Any other equilibrium lies in one.
    """

    system: Dynamics
    states: Array
    proved: Any
    box: Array
    open_regions: Array
    message: str

    def __len__(self) -> int:
        return len(self.states)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    @cached_property
    def _items(self) -> tuple[Equilibrium, ...]:
        pairs = zip(self.states, self.proved.tolist(), strict=True)
        return tuple(Equilibrium(system=self.system, state=state, proved=proved) for state, proved in pairs)

    @property
    def complete(self) -> bool:
        """Whether it is proved that these are all the equilibria in the box, each of them once."""
        return not len(self.open_regions)

    @property
    def points(self) -> Array:
        """The positions, `(K, points, n)`."""
        return positions_in(self.system, self.states)

    @property
    def counts(self) -> dict[str, int]:
        """How many there are of each kind."""
        return dict(Counter(item.stability.kind for item in self).most_common())

    def summary(self) -> dict[str, Any]:
        rows = {"complete": self.complete, "message": self.message}
        if not 0 < len(self) <= _MOST_COUNTED:
            return rows
        return rows | {"counts": self.counts, "equilibria": text_table(self.table(), 12)}

    def table(self) -> dict[str, Any]:
        figures = {
            name: [getattr(item.stability, name) for item in self] for name in ("kind", "stable", "rate")
        }
        figures |= {} if self.system.problem is None else {"fun": [item.fun for item in self]}
        figures |= {} if self.complete else {"proved": self.proved}
        width = math.prod(self.system.shape) if self.system.extras == "velocities" else None
        names = (f"{name} (state)" if name in figures else name for name in self.system.state_names)
        return dict(zip(names, self.states.T[:width], strict=False)) | figures


def equilibria(
    system: System,
    box: Any = None,
    *,
    params: Mapping[Any, float] | None = None,
    time_limit: float | None = 10,
    max_boxes: int | None = None,
) -> Equilibria:
    """The equilibria of a flow, or the fixed points of a map, in a closed box.

    Interval arithmetic proves each one, and that there is no other. Where it cannot, as at a singular root,
    on a continuum, at the end of the budget or after Ctrl-C, `complete` is False and regions are left open.

    Args:
        box: ranges by name, or a pair for each variable. By default, the bounds. Velocities and multipliers
            need none: every value of theirs is searched.
        time_limit, max_boxes: budgets for the search, in seconds and in boxes tested.
    """
    system = as_dynamics(system, "equilibria", params)
    seconds = math.inf if time_limit is None else checks.seconds("time_limit", time_limit)
    most = math.inf if max_boxes is None else checks.count("max_boxes", max_boxes)
    limits.enforce("States of a system for equilibria", system.size, LARGEST_DENSE)
    given = boxes.ranges(system, box)
    free = [index for index in range(math.prod(system.shape), system.size) if index not in given]
    whole = np.array(
        [(-np.inf, np.inf) if i in free else boxes.range_of(system, given, i) for i in range(system.size)]
    )
    core = system.core
    values = dict(zip(core.params, map(graph.const, system.params.vector), strict=True))
    outputs = graph.substitute(core.outputs, values)
    unknown, equations = residuals(outputs, core.states, free, continuous=system.continuous)
    if core.time in graph.walk(equations):
        raise InputError(
            f"equilibria needs places of rest that do not depend on time, as {system.name}'s do."
        )
    with np.errstate(all="ignore"):
        tests = Tests([system.core.states[index] for index in unknown], equations)
        search = Bisection(tests, whole[unknown].T, np.isin(unknown, free))
        try:
            cause = search.run(most, seconds)
        except KeyboardInterrupt:
            cause = "The search was interrupted."
        roots, regions, labels = _gathered(search)
        others = _unproved(system, unknown, tests, regions, labels, leftovers.middles(roots))
        found = _whole(system, unknown, _tidied(roots))
        defined = _defined(system, found)  # simplifying may have dropped a factor that has no value here
        regions = _whole(system, unknown, np.concatenate([regions, roots[:, ~defined]], axis=1))
        found = found[defined]
    states = np.concatenate([found, others]).clip(*whole.T) + 0.0
    fractions, exponents = np.frexp(states)
    order = np.lexsort(np.ldexp(fractions.round(11), exponents).T[::-1])  # so that rounding breaks no tie
    return Equilibria(
        system=system,
        states=states[order],
        proved=order < len(found),
        box=whole,
        open_regions=regions.transpose(1, 2, 0).clip(whole[:, :1], whole[:, 1:]),
        message=_message(len(found), len(others), regions, cause),
    )


def _gathered(search: Bisection) -> tuple[Array, Array, Any]:
    """The narrow box of each proved root, the regions left open, and the label of each region's cluster."""
    nothing = np.empty((2, 0, search.tests.size))
    stuck, waiting = (np.concatenate([nothing, *parts], axis=1) for parts in (search.stuck, search.waiting))
    most = max(20, _RESCUE_OPERATIONS // search.tests.cost)
    if 0 < stuck.shape[1] <= 10 * most:  # an ill-conditioned root needs a box wider than its rounding error
        stuck = stuck[:, ~search.prove_around(stuck)]
    if waiting.size:
        points = search.scouted(min(most, 2000))
        search.prove_around(ia.pair(points, points))
    narrow, wide = (np.concatenate([nothing, *(pair[k] for pair in search.roots)], axis=1) for k in (0, 1))
    roots, doubtful = leftovers.distinct(narrow, wide)
    return roots, *leftovers.regions(np.concatenate([stuck, waiting, doubtful], axis=1), search.spans)


def _tidied(narrow: Array) -> Array:
    """A point of each box: a round number if there is one, so that a root at 0 shows as 0."""
    middle = leftovers.middles(narrow)
    rounded = middle.round(6)
    return np.where((narrow[0] <= rounded) & (rounded <= narrow[1]), rounded, middle)


def _whole(system: Dynamics, unknown: list[int], values: Array) -> Array:
    states = np.zeros((*values.shape[:-1], system.size))
    states[..., unknown] = values
    return states


def _defined(system: Dynamics, states: Array) -> Any:
    return np.isfinite(system.function(system.with_clock(states, 1), system.params.vector, limits=True)).all(
        axis=1
    )


def _unproved(
    system: Dynamics, unknown: list[int], tests: Tests, regions: Array, labels: Any, proved: Array
) -> Array:
    """For each cluster of open regions that holds no proved root, a state of rest in it, if one is found."""
    if not len(labels):
        return np.empty((0, system.size))
    middles = leftovers.middles(regions)
    ends, margin = leftovers.approach(tests.function, middles), 1e-9 * (1 + np.abs(middles))
    regions = ia.pair(regions[0] - margin, regions[1] + margin)
    found: dict[int, Array] = {}
    # Rounder places come first. Newton's method only creeps towards a singular root or a domain's edge.
    for points in (*(middles.round(digits) for digits in (0, 2, 4)), ends.round(8), ends):
        states = _whole(system, unknown, points)
        resting = leftovers.contains(regions, points) & tests.vanishes(points)
        for row in np.flatnonzero(resting)[_defined(system, states[resting])]:
            found.setdefault(labels[row], states[row])
    for row in np.flatnonzero((regions[1] - regions[0] < 1e3 * margin).all(axis=1)):
        state, reach = _whole(system, unknown, _tidied(regions[:, row])), 1e3 * margin[row].max()
        if _slides_at(system, state, reach) or _is_tip(system, state, reach):
            found.setdefault(labels[row], state)
    for row, label in enumerate(labels):
        if label in found and leftovers.contains(regions[:, row], proved).any():
            del found[label]
    return np.array(list(found.values())).reshape(-1, system.size)


def _slides_at(system: Dynamics, state: Array, reach: float) -> bool:
    """A flow also rests on a jump whose two sides push it opposite ways."""
    if not system.core.slides:
        return False
    smoothed = Residual(system.core.stepping, True, system.size)
    padded = np.ones(len(smoothed.function.variables))
    padded[: system.size] = state
    params = system.core.stepping_params(system.params.vector, (1e-7, 1e-7))
    return bool(settle(smoothed, padded[None], params, reach, reach=reach, tolerance=1e-6)[1][0])


def _is_tip(system: Dynamics, state: Array, reach: float) -> bool:
    """A descent also rests at the bottom of a cone, where the landscape has a value and no slope."""
    if not system.continuous or system.landscape is None or system.extras == "multipliers":
        return False
    tip = state[: math.prod(system.shape)]
    level = system.landscape.value(tip)
    around = tip + reach * np.vstack([np.eye(len(tip)), -np.eye(len(tip))])
    return bool(math.isfinite(level) and (system.landscape.value(around) > level).all())


def _message(proved: int, others: int, regions: Array, cause: str) -> str:
    if not (count := regions.shape[1]):
        total = f"exactly {proved:,} equilibri{'um' if proved == 1 else 'a'}" if proved else "no equilibrium"
        return f"Proved: the box holds {total}."
    cause = cause or "The cause may be a singular root, a continuum, a jump, a pole or underflow."
    if not np.isfinite(regions).all():
        cause += " A range in box for each velocity or multiplier may help."
    left = "1 region is" if count == 1 else f"{count:,} regions are"
    return f"{proved:,} proved, and {others:,} more found. {left} left open. {cause}"
