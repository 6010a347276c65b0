"""Every equilibrium in a box, with a proof that none is missing wherever one can be had."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dynopt.analysis.local.box_search import search_box
from dynopt.analysis.local.resting import as_dynamics
from dynopt.analysis.local.stability import Stability, stability
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.core.types import Box, ParameterValues
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import LARGEST_DENSE
from dynopt.systems import boxes
from dynopt.systems.base import System, positions_in
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.dynamics.remarks import best_point

_MOST_COUNTED = 5_000  # equilibria whose kinds a summary works out, at about a millisecond each
_RESETS = " A state at which resets pile up is no equilibrium, and is not listed."
_TIE_DIGITS = 11  # coordinates that agree this well are equal when the list is sorted


@stored("equilibrium")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibrium(Result):
    """One equilibrium. It can be passed as the `at` of any analysis.

    Attributes:
        system: the flow or map.
        state: the positions, point by point, and then any velocities or multipliers.
        proved: exactly one equilibrium is proved to lie within rounding error of `state`. Otherwise it was
            found numerically in an open region, and stands for all that the region holds.

    >>> import dynopt as dy
    >>> top = dy.equilibria(dy.gradient_flow("x^4 - 2*x^2"), [(-2, 2)])[1]
    >>> top.state.tolist(), top.proved, top.stability.kind
    ([0.0], True, 'unstable node')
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
        """The eigenvalues here, and the verdict on them."""
        return stability(self.system, self)

    def summary(self) -> dict[str, Any]:
        return {"points": self.points, "fun": self.fun, "proved": self.proved} | self.stability.summary()


@stored("equilibria")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Equilibria(Result, Sequence[Equilibrium]):
    """A sequence of equilibria, in the order of their coordinates.

    Attributes:
        system: the flow or map.
        states, proved: the whole state of each, `(K, size)`, and whether it is proved.
        box: the range of each state that was searched, `(size, 2)`.
        open_regions: boxes `(R, size, 2)` on which nothing is proved. Any other equilibrium lies in one.
        message: what is proved, and why anything is left open.

    >>> import dynopt as dy
    >>> found = dy.equilibria(dy.gradient_flow("x^4 - 2*x^2"), [(-2, 2)])
    >>> found.complete, found.counts
    (True, {'stable node': 2, 'unstable node': 1})
    """

    system: Dynamics
    states: Array
    proved: Mask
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
        figures: dict[str, Any] = {
            name: [getattr(item.stability, name) for item in self] for name in ("kind", "stable", "rate")
        }
        if self.system.problem is not None:
            figures["fun"] = [item.fun for item in self]
        if not self.complete:
            figures["proved"] = self.proved
        width = math.prod(self.system.shape) if self.system.extras == "velocities" else None
        names = (f"{name} (state)" if name in figures else name for name in self.system.state_names)
        return dict(zip(names, self.states.T[:width], strict=False)) | figures


def equilibria(
    system: System,
    box: Box | None = None,
    *,
    params: ParameterValues | None = None,
    time_limit: float | None = 10,
    max_boxes: int | None = None,
) -> Equilibria:
    """The equilibria of a flow, or the fixed points of a map, in a closed box.

    Interval arithmetic proves each one, and that there is no other. Where it cannot, as at a singular root,
    on a continuum, at the end of the budget or after Ctrl-C, `complete` is False and regions are left open.

    Args:
        system: a flow or map.
        box: ranges by name, or a pair for each variable. By default, the bounds. Velocities and multipliers
            need none: every value of theirs is searched.
        params: values for any parameters.
        time_limit, max_boxes: budgets for the search, in seconds and in boxes tested.

    Returns:
        The equilibria, each with its `stability`, and whether the list is proved to be complete.

    What is proved:
        The box is cut into parts. Intervals with outward rounding show that a part holds no root, or
        Krawczyk's test shows that it holds exactly one. The proof takes the constants as doubles, and a root
        within rounding error of the box's edge counts as inside. It covers the list, but not each
        `stability`, which comes from eigenvalues in floating point.

    Limits:
        The cost can grow exponentially with the number of states, of which there may be 400. A singular root
        such as that of x⁴, or a kink such as that of |x|, is listed but not proved. Slopes that underflow, as
        in the far tails of a Gaussian, leave regions open, so use a smaller box. A flow's events play no
        part. A map with resets is refused, since they may add fixed points.

    >>> import dynopt as dy
    >>> dy.equilibria(dy.Map({"x": "x^2"}), {"x": (-3, 3)}).states.tolist()
    [[0.0], [1.0]]
    """
    system = as_dynamics(system, "equilibria", params)
    seconds = math.inf if time_limit is None else checks.seconds("time_limit", time_limit)
    most = math.inf if max_boxes is None else checks.count("max_boxes", max_boxes)
    limits.enforce("States of a system for equilibria", system.size, LARGEST_DENSE)
    resets = any(event.resets for event in system.core.events)
    if resets and not system.continuous:
        raise InputError(
            f"equilibria cannot list the fixed points of {system.name}, since its resets may add some.",
            advice="Write each reset into the map, as in 'a if condition else b'.",
        )
    given = boxes.ranges(system, box)
    velocities = set(system.core.outputs) if system.continuous else set()  # a state that is another's rate
    free = [
        index
        for index, state in enumerate(system.core.states)
        if index not in given and (index >= math.prod(system.shape) or state in velocities)
    ]
    whole = np.array(
        [(-np.inf, np.inf) if i in free else boxes.range_of(system, given, i) for i in range(system.size)]
    )
    found, others, regions, cause = search_box(system, whole, free, most, seconds)
    states = np.concatenate([found, others]).clip(*whole.T) + 0.0
    fractions, exponents = np.frexp(states)
    rounded = np.ldexp(fractions.round(_TIE_DIGITS), exponents)  # so that rounding breaks no tie
    order = np.lexsort(rounded.T[::-1])
    return Equilibria(
        system=system,
        states=states[order],
        proved=order < len(found),
        box=whole,
        open_regions=regions.transpose(1, 2, 0).clip(whole[:, :1], whole[:, 1:]),
        message=_message(len(found), len(others), regions, cause) + (_RESETS if resets else ""),
    )


def _message(proved: int, others: int, regions: Array, cause: str) -> str:
    if not (count := regions.shape[1]):
        total = f"exactly {proved:,} equilibri{'um' if proved == 1 else 'a'}" if proved else "no equilibrium"
        return f"Proved: the box holds {total}."
    cause = cause or "The cause may be a singular root, a continuum, a jump, a pole or underflow."
    if not np.isfinite(regions).all():
        cause += " A range in box for each velocity or multiplier may help."
    left = "1 region is" if count == 1 else f"{count:,} regions are"
    return f"{proved:,} proved, and {others:,} more found. {left} left open. {cause}"
