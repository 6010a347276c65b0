"""Piyavskii's method, with the modifications and stochastic minorants of Norkin and Onishchenko."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.deadline import halting_at
from dynopt.core.endings import Ending, Halt, Reason
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import describe
from dynopt.methods.piyavskii.envelopes import Envelope, FiniteEnvelope, Measure, Update
from dynopt.methods.piyavskii.envelopes_box import Partition, RelaxedPartition
from dynopt.methods.piyavskii.envelopes_line import HolderSawtooth, Polyline, Sawtooth
from dynopt.methods.piyavskii.gap_decay import gap_linearization
from dynopt.methods.piyavskii.lipschitz import derived_constant
from dynopt.methods.piyavskii.minorants import ROUNDING, Contradiction, Minorant, Sample
from dynopt.methods.piyavskii.state import PiyavskiiState, envelope_marks
from dynopt.problems.problem import Problem
from dynopt.systems.base import Linearization
from dynopt.systems.declaration import declared
from dynopt.systems.results import Trajectory
from dynopt.systems.search.base import Search
from dynopt.systems.search.evaluator import Evaluator
from dynopt.systems.search.log import Log
from dynopt.systems.search.marks import Convergence, Mark, best_values
from dynopt.systems.search.replication import integrand, sample

_LARGEST = 1e150  # past it, the minorants' arithmetic could overflow
_GAP_STAYS = Ending(Reason.INCONCLUSIVE, "Rounding keeps the gap from closing further.", "raise tol")


@declared("problem", tol=1e-6)  # the gap that `minimize` asks of any proof
def piyavskii(
    problem: Problem,
    minorant: str = "paraboloid",
    lipschitz: float | None = None,
    tol: float = 1e-4,
    *,
    exponent: float = 1.0,
    algorithm: int = 1,
    t: float | None = None,
    samples: int = 1000,
    candidates: ArrayLike | None = None,
) -> "Piyavskii":
    """Evaluate where the envelope of minorants is lowest, until it is within `tol` of the record.

    Args:
        problem: it needs finite bounds, or `candidates`.
        minorant: "paraboloid", which needs a formula's gradient, or "cone".
        lipschitz: the Lipschitz constant of the gradient for paraboloids, and of the objective for cones.
            For a formula it is derived, by interval arithmetic, when left out.
        tol: the gap at which to stop.
        exponent: a cone's Hölder exponent, in (0, 1].
        algorithm, t: algorithm 1 lowers each new minorant, with 0 <= t < 1. Algorithm 2 blends the new
            envelope with the old, with 0 < t <= 1. Without `t` both are the standard method.
        samples: for a problem with random names, the number of draws whose mean is minimised.
        candidates: points `(N, n)` to choose among, in place of the box.

    Returns:
        The search, for `simulate` and the analyses.

    Notes:
        A derived constant for paraboloids bounds only the downward curvature, which is all that a minorant
        needs. On an interval the envelope is exact. On a box it is a bound on each cell of a partition, and a
        step cuts the lowest cell in three. Step k costs O(log k), or O(k) with `t` or `exponent`. Candidates
        that break a constraint are left out.

        `run.state` has `lower_bound`, `gap`, `lipschitz`, `minorants` (how many are kept), `evaluations`,
        `gaps` and `envelope_at(x)`. A run can be resumed with a smaller `tol`.

    >>> import dynopt as dy
    >>> run = dy.simulate(dy.piyavskii(dy.Problem("sin(x) + sin(10*x/3)", bounds=[(2.7, 7.5)])))
    >>> round(run.fun, 3), run.state.gap <= 1e-4
    (-1.9, True)
    """
    unchecked: Any = algorithm, t, samples, candidates  # the class checks these, and narrows their types
    return Piyavskii(problem, minorant, lipschitz, tol, exponent, *unchecked)


@stored("piyavskii")
@dataclass(frozen=True, eq=False, repr=False)
class Piyavskii(Search[PiyavskiiState]):
    minorant: str
    lipschitz: float | None
    tol: float
    exponent: float
    algorithm: Literal[1, 2]
    t: float | None
    samples: int
    candidates: Array | None

    numeric = {  # noqa: RUF012
        "lipschitz": checks.nonnegative,
        "tol": checks.positive,
        "exponent": checks.positive,
        "t": checks.nonnegative,
        "samples": partial(checks.count, least=2),
    }
    stopping = ("tol",)

    def __post_init__(self) -> None:
        if checks.count("algorithm", self.algorithm) > 2:
            raise InputError(f"algorithm must be 1 or 2, not {self.algorithm}.")
        if self.t is None:  # the standard method
            self.__dict__["t"] = 0 if self.algorithm == 1 else 1
        self.__dict__["minorant"] = checks.choice("minorant", self.minorant, ("paraboloid", "cone"))
        super().__post_init__()
        if not (self._update.lowering < 1 and 0 < self._update.blending <= 1):
            allowed = "0 <= t < 1" if self.algorithm == 1 else "0 < t <= 1"
            raise InputError(f"t is {self.t:g}, but algorithm {self.algorithm} needs {allowed}.")
        if self.exponent > 1 or (self.exponent < 1 and (self._smooth or self.lipschitz is None)):
            raise InputError('exponent must be at most 1. Below 1 it needs minorant="cone" and lipschitz.')
        self.refuse(inequalities=self.candidates is None, noise=True)
        limits.enforce("samples", self.samples, limits.RUNS)
        if self._smooth or self.lipschitz is None:
            _ = self.problem.integrand  # a black box is refused here
        if self.candidates is None:
            self.require_box()
        else:
            self.__dict__["candidates"] = _feasible(self.problem, self.candidates)

    @property
    def default_steps(self) -> int:
        return 200_000 if self._update == Update() and self.exponent == 1 else 20_000

    def blank(self, start: Any) -> PiyavskiiState:
        given = None if start is None else self.start_point(start)
        if self.candidates is not None:  # the search begins at the candidate nearest to the start
            nearest = 0 if given is None else np.linalg.norm(self.candidates - given, axis=1).argmin()
            given = self.candidates[nearest]
        x = self.problem.lower if given is None else given
        return PiyavskiiState(system=self, points=x[None], x=x, start=given)

    def begin(self, state: PiyavskiiState, evaluator: Evaluator) -> PiyavskiiState:
        draws = sample(self.problem, self.samples, evaluator.rng) if self.problem.random else None
        first_envelope = partial(self._first_envelope, state.start, draws, evaluator)
        return self._stepped(state.changed(draws=draws), evaluator, first_envelope)

    def advance(self, state: PiyavskiiState, evaluator: Evaluator) -> PiyavskiiState:
        return state if state.envelope is None else self._stepped(state, evaluator, state.envelope.refined)

    def verdict(self, state: PiyavskiiState) -> Ending | None:
        if not state.gap <= self.tol:
            return state.obstacle
        ending = Ending(Reason.STOPPING_RULE, self.progress(state))
        return ending if self.candidates is None else ending.noting("Only the candidates were considered.")

    def progress(self, state: PiyavskiiState) -> str:
        proviso = "" if self.lipschitz is None else f", if lipschitz={self.lipschitz:g} is valid"
        among = "" if self.candidates is None else "among the candidates "
        claim = f"{among}is at least {state.bound:.10g}{proviso}: a gap of {state.gap:.3g}."
        if state.draws is None:
            return f"The minimum {claim}"
        return (
            f"The least mean over {self.samples:,} draws {claim} That does not bound the expectation: "
            f"the sampling error (one standard error) is {state.sampling_error:.3g}."
        )

    def linearize(self, at: Any) -> Linearization:
        state = self.state_at(at)
        return gap_linearization(() if state is None or state.envelope is None else state.gaps)

    def marks(self, run: Trajectory) -> list[Mark]:
        return envelope_marks(run.state, self.candidates)

    def convergence(self, state: PiyavskiiState) -> Convergence:
        if state.envelope is None:
            return best_values(state)
        # On these axes either kind of minorant gives a straight line in the end.
        counts, gaps = np.transpose(list(state.gaps))
        return Convergence("record − bound", counts, gaps, not self._smooth, level=("tol", self.tol))

    @property
    def _smooth(self) -> bool:
        return self.minorant == "paraboloid"

    @property
    def _update(self) -> Update:
        return Update(lowering=self.t or 0.0) if self.algorithm == 1 else Update(blending=self.t or 0.0)

    def _stepped(
        self, state: PiyavskiiState, evaluator: Evaluator, refine: Callable[[Measure], Envelope | None]
    ) -> PiyavskiiState:
        evaluations = state.evaluations

        def measure(x: Array) -> Sample:
            nonlocal evaluations
            evaluations = evaluations.plus(found := self._sample(evaluator, state.draws, x))
            return found

        try:
            envelope = refine(measure)
            if envelope is not None:
                self._verify(envelope, evaluator, evaluations)
        except Contradiction as error:
            obstacle = Ending(Reason.BREAKDOWN, str(error))
            return state.changed(envelope=None, bound=-math.inf, evaluations=evaluations, obstacle=obstacle)
        if envelope is None:
            return state.changed(evaluations=evaluations, obstacle=_GAP_STAYS)
        bound = min(envelope.bound, evaluator.fun)
        bound -= ROUNDING * abs(bound)
        gaps = state.gaps.plus((len(evaluations), evaluator.fun - bound))
        return state.changed(envelope=envelope, bound=bound, evaluations=evaluations, gaps=gaps)

    def _verify(self, envelope: Envelope, evaluator: Evaluator, evaluations: Log[Sample]) -> None:
        """Raise a Contradiction when the samples disprove the constant in a way that no one step shows."""
        minorant = envelope.minorant
        if envelope.bound > evaluator.fun + minorant.slack(abs(evaluator.fun)):
            raise Contradiction(
                f"The value at {describe(evaluator.x)} lies below the envelope, which contradicts the "
                f"Lipschitz constant {minorant.constant:g}. No bound is claimed."
            )
        # A partition compares only sister cells. All are compared at the end, and as their number doubles.
        due = evaluator.fun - envelope.bound <= self.tol or (len(evaluations) // 2).bit_count() == 1
        if due and minorant.given and isinstance(envelope, Partition):
            minorant.audit(evaluations)

    def _sample(self, evaluator: Evaluator, draws: Array | None, x: Array) -> Sample:
        slope = np.zeros(len(x))
        if draws is None:
            value = evaluator.value(x)
            if self._smooth:
                slope = evaluator.gradient(x)
        else:
            evaluator.spend()
            function, copies = integrand(self.problem), np.tile(x, (len(draws), 1))
            with np.errstate(all="ignore"):
                value = evaluator.keep(x, float(function(copies, draws, limits=True).mean()))
                if self._smooth:
                    slope = function.jacobian(copies, draws, limits=True).mean(axis=0)[0]
        if not abs(value) + math.hypot(*slope.tolist()) < _LARGEST:
            what = "gradient" if abs(value) < _LARGEST else "objective"
            raise Contradiction(f"The {what} is undefined or vast at {describe(x)}. No bound is claimed.")
        return Sample(x, value, slope)

    def _first_envelope(
        self, start: Array | None, draws: Array | None, evaluator: Evaluator, measure: Measure
    ) -> Envelope:
        lower, upper = self.problem.lower, self.problem.upper
        if self.candidates is not None:
            lower, upper = self.candidates.min(axis=0), self.candidates.max(axis=0)
        constant = self.lipschitz
        if constant is None:
            names = np.empty((1, 0)) if draws is None else draws[:, len(self.problem.params) :]
            box = np.append(lower, names.min(axis=0)), np.append(upper, names.max(axis=0))
            try:
                with halting_at(evaluator.deadline):
                    constant = derived_constant(self.problem, self._smooth, *box)
            except Halt:
                measure(lower / 2 + upper / 2 if start is None else start)  # so that the run has a point
                raise
        power, update = 2 if self._smooth else self.exponent, self._update
        variation = constant * math.dist(lower, upper) ** power
        minorant = Minorant(constant, power, self.lipschitz is not None, variation)

        if self.candidates is not None and start is not None:
            return FiniteEnvelope.begun(minorant, update, self.candidates, measure(start))
        standard = update == Update()
        if len(lower) == 1 and lower[0] < upper[0] and (standard or power >= 1):
            inner = [start] if start is not None and lower[0] < start[0] < upper[0] else []
            first = [measure(x) for x in (lower, upper, *inner)]
            if not standard:
                return Polyline.begun(minorant, update, first)
            return (Sawtooth if power >= 1 else HolderSawtooth).begun(minorant, first)
        if start is not None:
            measure(start)
        if standard:
            return Partition.begun(minorant, lower, upper, measure)
        return RelaxedPartition.begun(minorant, update, lower, upper, measure)


def _feasible(problem: Problem, candidates: Any) -> Array:
    points, n = checks.array("candidates", candidates), len(problem.variables)
    points = points[:, None] if points.ndim == 1 and n == 1 else points
    if points.ndim != 2 or points.shape[1] != n or not len(points):
        raise InputError(f"candidates must have the shape (N, {n}), not {points.shape}.")
    points = points[problem.violation(points) == 0]
    if not len(points):
        raise InputError("candidates holds no point that keeps to the bounds and constraints.")
    kept: Array = checks.frozen(points)
    return kept
