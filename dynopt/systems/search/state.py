"""What a search knows between two steps."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Ending
from dynopt.core.errors import listing
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.systems.search.log import Log

if TYPE_CHECKING:
    from dynopt.systems.search.base import Search


@stored("search state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SearchState(Result):
    """All that a search knows between two steps. A method adds fields of its own, each with a default.

    Attributes:
        system: the search that began it.
        points: the positions, `(points, n)`.
        x, fun: the best point so far and its value, which is infinite until there is one.
        start: the point that the user gave, if any.
        records: `(nfev, fun)` for each change of the best value.
        steps, nfev: the steps taken and the evaluations of the objective made so far.
        undefined: how many of those fell where the formula has no value.
        seed: with the step number, it fixes every random draw.
        begun: whether the evaluations that precede the first step are complete.
        interruption: why the last step broke off, if it did. Stepping again repeats that step.

    >>> import dynopt as dy
    >>> search = dy.nelder_mead(dy.Problem("x^2 + y^2"))
    >>> state = search.step(search.init([1, 1]))
    >>> state.steps, state.points.shape
    (1, (3, 2))
    """

    system: "Search[Any]"
    points: Array
    x: Array
    fun: float = math.inf
    start: Array | None = None
    records: Log[tuple[int, float]] = dataclasses.field(default_factory=Log)
    steps: int = 0
    nfev: int = 0
    undefined: int = 0
    seed: int = 0
    begun: bool = False
    interruption: Ending | None = None

    def changed(self, **changes: Any) -> Self:
        """A copy with some fields changed, at a fraction of the cost of `dataclasses.replace`."""
        for value in changes.values():
            if isinstance(value, np.ndarray):
                value.setflags(write=False)
        other = object.__new__(type(self))
        other.__dict__.update(self.__dict__, **changes)
        if len(other.__dict__) > len(self.__dict__):
            unknown = listing(changes.keys() - vars(self).keys())
            raise TypeError(f"{type(self).__name__} has no field {unknown}. Declare it in a subclass.")
        return other

    @property
    def proved_bound(self) -> float:
        """A lower bound on the minimum that rests on nothing but the problem. `minimize` certifies by it."""
        return -math.inf

    def findings(self) -> dict[str, Any]:
        """The headline figures that are particular to the method."""
        return {}

    def summary(self) -> dict[str, Any]:
        return {"steps": self.steps, "x": self.x, "fun": self.fun, "nfev": self.nfev} | self.findings()
