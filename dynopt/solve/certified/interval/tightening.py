"""The costlier bounds of `minorants`, each applied for as long as it pays."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.graph import Node
from dynopt.solve.certified.algebra import linear_terms
from dynopt.solve.certified.enclosures import derivative_program, plane_program
from dynopt.solve.certified.incumbent import MOST_DENSE, Incumbent
from dynopt.solve.certified.interval import minorants
from dynopt.solve.certified.interval.minorants import Frame
from dynopt.solve.certified.interval.pruning import Survey
from dynopt.solve.local import kkt

_MOST_ENTRIES = 1_000_000  # in one array of Hessians
_LARGEST_HESSIAN = 100_000  # operations
_WORTHWHILE = 0.15  # the share of its boxes that a bound must discard
_LONGEST_REST = 15  # rounds
_DERIVED_PER_ROUND = 3000  # operations of a Hessian that take as long to derive as a round takes
_SECONDS_PER_TURN = 4e-3
_SECONDS_PER_ENTRY = 4e-8  # of a box's planes


@dataclass
class _Turn:
    """A bound that discards too few boxes rests, for longer each time."""

    bound: Callable[[Survey], Array]
    rest: int = 0
    wait: int = 0


class Tightener:
    """`rows` are the objective and the constraints, with each equality in it twice, once with each sign."""

    def __init__(self, incumbent: Incumbent, rows: tuple[Node, ...]) -> None:
        self._incumbent, self._variables = incumbent, incumbent.problem.symbols
        self._rows = rows
        self._derivatives = derivative_program(self._variables, rows)
        n = len(self._variables)
        self._turns = self._applicable() if n <= MOST_DENSE else []
        self.work = 0.0
        self._most = max(1, _MOST_ENTRIES // (len(rows) * n * n))

    def _applicable(self) -> list[_Turn]:
        n, turns = len(self._variables), []
        if len(self._residuals) > n:
            turns.append(_Turn(self._squares))
        size = self._derivatives.second_size
        if size <= _LARGEST_HESSIAN and len(self._rows) * n * n <= _MOST_ENTRIES:
            turns.append(_Turn(self._paraboloid, wait=size // _DERIVED_PER_ROUND))
        return turns

    def __call__(self, survey: Survey, cutoff: float) -> Survey:
        """The boxes that remain, with higher bounds."""
        for turn in self._turns:
            turn.wait -= 1
            if turn.wait >= 0 or not survey.boxes.size:
                continue
            self._incumbent.task.check_time()
            bounds, chosen = survey.boxes.bounds.copy(), np.arange(survey.boxes.size) < self._most
            bounds[chosen] = np.fmax(bounds[chosen], turn.bound(survey.where(chosen)))
            entries = chosen.sum() * len(self._variables) * self._incumbent.program.tape.size
            self.work += _SECONDS_PER_TURN + _SECONDS_PER_ENTRY * float(entries)
            paid = (bounds[chosen] >= cutoff).mean() >= _WORTHWHILE
            turn.rest = 0 if paid else min(2 * turn.rest + 1, _LONGEST_REST)
            turn.wait = turn.rest
            survey = survey._replace(boxes=survey.boxes._replace(bounds=bounds)).where(bounds < cutoff)
        return survey

    def _paraboloid(self, survey: Survey) -> Array:
        """Around the incumbent where the box holds it, which settles a convex box at once."""
        bounds = np.full(survey.boxes.size, -np.inf)
        if not survey.smooth.any():
            return bounds
        smooth = survey.where(survey.smooth)
        ends, open_rows = smooth.boxes.ends, smooth.open_rows
        problem, x = self._incumbent.problem, self._incumbent.x[:, None]
        centres = np.where(((ends[0] <= x) & (x <= ends[1])).all(axis=0), x, ia.midpoint(ends))
        at_centres, _, tangents, _ = self._derivatives.slopes(np.array([centres, centres]))
        weights = np.ones(1)
        if problem.constraints:
            multipliers = kkt.conditions(problem, x[:, 0]).multipliers
            weights = np.fmax(
                np.concatenate([weights, multipliers, -multipliers[kkt.equalities(problem)]]), 0
            )
        frame, hessians = Frame.around(centres, ends), self._derivatives.curvatures(ends)
        constraints = frame.rows(plane_program(self._variables, self._rows[1:]))
        bounds[survey.smooth] = minorants.paraboloid_bound(
            frame, at_centres, tangents, hessians, weights[:, None] * open_rows, constraints
        )
        return bounds

    @cached_property
    def _residuals(self) -> tuple[Node, ...]:
        """The formulas whose squares add up to the objective, if it is such a sum."""
        terms = linear_terms(self._incumbent.problem.formula)
        if not all(
            term.op == "powi" and term.value % 2 == 0 and (factor.number or 0) > 0 for factor, term in terms
        ):
            return ()
        return tuple(graph.call("sqrt", factor) * term.args[0] ** (term.value // 2) for factor, term in terms)

    def _squares(self, survey: Survey) -> Array:
        frame = Frame.around(ia.midpoint(survey.boxes.ends), survey.boxes.ends)
        return minorants.squares_bound(frame, frame.rows(plane_program(self._variables, self._residuals)))
