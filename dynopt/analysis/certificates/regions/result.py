"""The result of `region_of_attraction`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dynopt.analysis.certificates.regions.energy import EnergyWell
from dynopt.analysis.certificates.regions.sublevel import SublevelSet
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.core.records import stored
from dynopt.core.report import Result
from dynopt.systems.dynamics.base import Dynamics


@stored("region of attraction")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegionOfAttraction(Result):
    """Starts in a box that are proved to converge to an equilibrium: those in `domain` with V ≤ `level`.

    Attributes:
        system: the flow or map.
        state: the equilibrium, `(size,)`.
        box: the range of each state, `(size, 2)`.
        share: how much of the basin in the box the region holds, as estimated by simulation. None if
            that could not be measured.
        note: why nothing is proved, or what cut the search short.
        sublevel: the proved set, which `function`, `level` and `domain` read.

    >>> import dynopt as dy
    >>> region = dy.region_of_attraction(dy.Flow({"x": "x^3 - x"}), [0], {"x": (-2, 2)})
    >>> region.proved, region.contains([[0.9], [1.0]]).tolist()
    (True, [True, False])
    """

    system: Dynamics
    state: Array
    box: Array
    sublevel: SublevelSet | EnergyWell | None = None
    share: float | None = None
    note: str = ""

    @property
    def proved(self) -> bool:
        """Whether there is a region. If not, `note` says why."""
        return self.sublevel is not None

    @cached_property
    def function(self) -> Any:
        """The Lyapunov function V, a SymPy expression in `system.symbols`. None if nothing is proved."""
        return None if self.sublevel is None else self.sublevel.in_sympy(self.system.symbols)

    @property
    def level(self) -> float | None:
        """The greatest value of V in the region."""
        return None if self.sublevel is None else self.sublevel.level

    @property
    def domain(self) -> Array | None:
        """The ranges `(size, 2)` in which V ≤ `level` is proved to converge. Outside them V says nothing."""
        return None if self.sublevel is None else self.sublevel.ranges

    def contains(self, states: ArrayLike) -> NDArray[np.bool_]:
        """Which states are in the box and proved to converge. False says nothing about a state.

        Args:
            states: whole states `(N, size)`, or a single one `(size,)`.

        Returns:
            One truth value for each state.

        >>> import dynopt as dy
        >>> region = dy.region_of_attraction(dy.Map({"x": "x^2"}), [0], [(-2, 2)])
        >>> region.contains([[-0.5], [1.5]]).tolist()
        [True, False]
        """
        given, size = checks.array("states", states, finite=False), self.system.size
        if given.ndim not in (1, 2) or given.shape[-1] != size:
            raise InputError(
                f"states must have the shape (N, {size}), with a column for each of "
                f"{listing(self.system.state_names)}, not {given.shape}."
            )
        rows = given.reshape(-1, size)
        inside = np.asarray(((self.box[:, 0] <= rows) & (rows <= self.box[:, 1])).all(axis=1))
        inside[inside] = False if self.sublevel is None else self.sublevel.contains(rows[inside])
        return inside if given.ndim == 2 else inside[0]

    def summary(self) -> dict[str, Any]:
        rows: dict[str, Any] = {"equilibrium": self.state, "proved": self.proved}
        if self.sublevel is not None:
            rows |= {"function": self.sublevel.description, "level": self.level, "domain": self.domain}
        if self.share is not None:
            rows["share"] = f"about {self.share:.1%} of the simulated basin in the box"
        return rows | {"note": self.note or None}

    def table(self) -> dict[str, Any]:
        """A row for each state: its value at the equilibrium, and its range in the `domain`."""
        low, high = np.full((2, self.system.size), np.nan) if self.domain is None else self.domain.T
        return {"state": list(self.system.state_names), "equilibrium": self.state, "low": low, "high": high}
