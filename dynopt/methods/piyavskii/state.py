"""What Piyavskii's method knows between two steps, and how that appears in a plot."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.core.endings import Ending
from dynopt.core.records import stored
from dynopt.formula.evaluate.function import as_batch
from dynopt.methods.piyavskii.envelopes import Envelope
from dynopt.methods.piyavskii.minorants import Sample
from dynopt.systems.search.log import Log
from dynopt.systems.search.marks import CURVE_POINTS, Mark
from dynopt.systems.search.replication import integrand
from dynopt.systems.search.state import SearchState


@stored("piyavskii state")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PiyavskiiState(SearchState):
    """With random names, `fun`, `bound` and `gap` concern the sample mean, and not the expectation.

    Attributes:
        envelope: the minorants. None before the first evaluations, or once they are contradicted.
        bound: the least value of the envelope.
        evaluations: every Sample `(x, value, slope)`, in order.
        gaps: `(evaluations, gap)` after each step.
        draws: the parameters and random names for each term of the sample mean.
        obstacle: why the search cannot go on, if it cannot.
    """

    envelope: Envelope | None = None
    bound: float = -math.inf
    evaluations: Log[Sample] = field(default_factory=Log)
    gaps: Log[tuple[int, float]] = field(default_factory=Log)
    draws: Array | None = None
    obstacle: Ending | None = None

    @property
    def gap(self) -> float:
        return self.fun - self.bound

    @property
    def lower_bound(self) -> float:
        """A bound on the problem's minimum, given the constant. A sample of random names proves none."""
        return self.bound if self.draws is None and self.bound <= self.fun else -math.inf

    @property
    def proved_bound(self) -> float:
        """A given constant makes the bound rest on the user's word, and candidates on a few points."""
        settings = vars(self.system)
        is_proved = settings["lipschitz"] is None and settings["candidates"] is None
        return self.lower_bound if is_proved else -math.inf

    @property
    def lipschitz(self) -> float | None:
        """The constant in use, given or derived."""
        return None if self.envelope is None else self.envelope.minorant.constant

    @property
    def minorants(self) -> int:
        """How many minorants the envelope keeps."""
        return 0 if self.envelope is None else self.envelope.kept or len(self.evaluations)

    @property
    def sampling_error(self) -> float | None:
        """The standard error of the sample mean at `x`."""
        if self.draws is None:
            return None
        terms = integrand(self.system.problem)(np.tile(self.x, (len(self.draws), 1)), self.draws, limits=True)
        return float(terms.std(ddof=1)) / math.sqrt(len(terms))

    def envelope_at(self, x: ArrayLike) -> Any:
        """The envelope at a point `(n,)` or a batch `(N, n)`. It is -inf while there is none."""
        points, single = as_batch(x, len(self.x))
        if self.envelope is None:
            heights = np.full(len(points), -np.inf)
        else:
            heights = self.envelope.at(points, self.evaluations)
        return float(heights[0]) if single else heights

    def findings(self) -> dict[str, Any]:
        found = {"lower_bound": self.lower_bound, "gap": self.gap, "lipschitz": self.lipschitz}
        if self.draws is not None:
            found |= {"sample_mean": self.fun, "sampling_error": self.sampling_error}
        return found | {"minorants": self.minorants}


def envelope_marks(state: PiyavskiiState, candidates: Array | None) -> list[Mark]:
    """The samples and, in one variable, the envelope under them."""
    if not state.evaluations:
        return []
    points = np.array([found.x for found in state.evaluations])
    samples = Mark("samples", points, heights=np.array([found.value for found in state.evaluations]))
    if points.shape[1] > 1 or state.envelope is None:
        return [samples]
    if candidates is not None:
        return [samples, Mark("envelope", candidates, "crosses", state.envelope_at(candidates), True)]
    problem = state.system.problem
    x = np.union1d(np.linspace(problem.lower, problem.upper, CURVE_POINTS), points[:CURVE_POINTS])[:, None]
    return [samples, Mark("envelope", x, "floor", state.envelope_at(x), True)]
