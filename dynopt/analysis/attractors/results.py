"""The results of `attractors`."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.records import stored
from dynopt.core.report import Result, describe, text_table
from dynopt.numerics.newton import Rows
from dynopt.systems.base import System
from dynopt.systems.boxes import coordinate_names

Kind = Literal["point", "cycle", "torus", "chaos"]


@stored("attractor")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Attractor(Result):
    """A set on which runs end up.

    Attributes:
        kind: "point", "cycle", "torus" or "chaos".
        fraction, error: the share of the starts that reach it, and the standard error of that share.
        t, states: times `(T,)` and the states `(T, size)` then. A point has one. The others are evenly
            spaced in time, over one period of a cycle, so that a mean over them is a mean over time.
        exponents: its Lyapunov exponents, the largest first. Those that could not be measured are NaN.
        exponent_errors: their standard errors, for a torus or chaos.
        period: that of a cycle.

    >>> import dynopt as dy
    >>> (cycle,) = dy.attractors(dy.Map({"x": "3.2*x*(1 - x)"}), {"x": (0, 1)}, seed=0)
    >>> cycle.kind, cycle.period, sorted(cycle.states.ravel().round(3).tolist())
    ('cycle', 2, [0.513, 0.799])
    """

    system: System
    kind: Kind
    fraction: float = 0.0
    error: float = 0.0
    t: Array
    states: Array
    exponents: Array
    exponent_errors: Array | None = None
    period: float | None = None

    @property
    def mean(self) -> Array:
        """The mean state over time."""
        mean: Array = self.states.mean(axis=0)
        return mean

    @property
    def rounded_mean(self) -> Array:
        """The same for display. That of a moving set is known to about a hundredth of its extent."""
        extents = np.ptp(self.states, axis=0)
        units = 10 ** np.floor(np.log10(np.where(extents > 0, extents, 1)) - 2)
        return np.where(extents > 0, np.round(self.mean / units) * units, self.mean)

    def summary(self) -> dict[str, Any]:
        rows = {"kind": self.kind, "fraction": _share(self.fraction, self.error), "period": self.period}
        place = "state" if self.kind == "point" else "mean"
        return rows | {place: self.rounded_mean, "exponents": self.exponents}

    def table(self) -> dict[str, Any]:
        names = (f"{name} (state)" if name == "t" else name for name in coordinate_names(self.system))
        return {"t": self.t} | dict(zip(names, self.states.T, strict=False))


@stored("attractors")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Attractors(Result):
    """The attractors that sampled starts reach, as a sequence: the largest fraction first.

    Attributes:
        items: the same, as a tuple.
        axes: the names of the states that were sampled.
        starts, labels: the whole first states `(N, size)`, and the index of each one's attractor, or −1.
        diverged: the share of the starts whose runs went off to infinity.
        unclassified: the share of the others that reached no attractor. Such a run is still in a transient,
            moves on a set that does not attract, was stopped by an event, or left the domain.
        invariant: whether runs never leave the slice that the starts lie in. None if that is the whole space.

    >>> import dynopt as dy
    >>> found = dy.attractors(dy.gradient_flow("(x^2 - 1)^2"), {"x": (-1, 3)}, seed=0)
    >>> [(item.kind, round(item.fraction, 2)) for item in found], found.unclassified
    ([('point', 0.75), ('point', 0.25)], 0.0)
    """

    system: System
    items: tuple[Attractor, ...]
    axes: tuple[str, ...]
    starts: Array
    labels: Rows
    diverged: float
    unclassified: float
    invariant: bool | None

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[Attractor]:
        return iter(self.items)

    def __getitem__(self, index: int) -> Attractor:
        return self.items[index]

    def summary(self) -> dict[str, Any]:
        columns = {
            "kind": [item.kind for item in self],
            "fraction": [_share(item.fraction, item.error) for item in self],
            "period": [item.period for item in self],
            "largest exponent": [f"{item.exponents[0]:.3g}" for item in self],
            "mean state": [describe(item.rounded_mean) for item in self],
        }
        return {
            "starts": f"{len(self.starts):,} over {', '.join(self.axes[:8])}{', ...' * (len(self.axes) > 8)}",
            "attractors": text_table(columns, most=12) if self.items else "none found",
            "diverged": self.diverged,
            "unclassified": self.unclassified,
            "note": slice_note(self.invariant),
        }

    def table(self) -> dict[str, Any]:
        columns = {name: [getattr(item, name) for item in self] for name in ("kind", "fraction", "error")}
        columns["period"] = [float("nan") if item.period is None else item.period for item in self]
        columns["largest exponent"] = [item.exponents[0] for item in self]
        for index, name in enumerate(coordinate_names(self.system)):
            columns[f"mean {name}"] = [item.states[:, index].mean() for item in self]
        return columns


def slice_note(invariant: bool | None) -> str | None:
    if not invariant:
        return None
    return "The slice of the starts is invariant: no run leaves it, so attractors off it are not seen."


def _share(fraction: float, error: float) -> str:
    return f"{fraction:.3f} ± {error:.3f}"
