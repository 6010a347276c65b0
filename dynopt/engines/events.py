"""Find the events in the steps that runs have just taken, and carry them out.

The engines know nothing of events. They step on, and a run in which an event acts is then put back to that
moment. So events are the same on every engine.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.crossings import RESOLUTION, Crossings, CrossingSearch
from dynopt.engines.endings import RUNNING
from dynopt.engines.integrator import Integrator
from dynopt.engines.steppers.segment import Flags, Rows, StepResult, rows_of

_FEWEST_STEPS = 8  # in a segment. The steps after an event that acts are lost, so segments begin short.
_BRIEF_SHARE = 1e-10  # of the run so far: resets that are closer together count towards a pile-up
_NEARLY_BRIEF_SHARE = 1e-3  # resets this close do too, if the motion between them is lost in rounding
_ROUNDINGS = 100  # a time or a level that is within so many of its rounding errors has no digits to spare
_WIDEST_PHASE = 1.0  # radians of a forcing in one step, over which a cubic still follows it
_PILE = 4  # brief intervals in a row. One or two may be a coincidence of different events.
_LONGEST_CHAIN = 100  # of events that set each other off at one moment


@dataclass(frozen=True, eq=False)
class _Runs:
    """The paths of an integrator's runs. A place is a state with its time."""

    integrator: Integrator
    params: Array

    def rates(self, runs: Rows, places: Array) -> Array:
        integrator, rates = self.integrator, np.ones_like(places)
        states = integrator.extended(runs, places[:, :-1], places[:, -1])
        rates[:, :-1] = integrator.motion(states, rows_of(integrator.params, runs))
        return rates

    def followed(self, runs: Rows, places: Array, t: Array) -> Array:
        return np.column_stack([self.integrator.followed(runs, places[:, :-1], places[:, -1], t), t])


class _Firing(NamedTuple):
    """Moments of `runs`: the places just before and just after each, and which events fire there."""

    runs: Rows
    before: Array
    after: Array
    fired: Flags

    def take(self, which: Flags | Rows) -> "_Firing":
        return _Firing(self.runs[which], self.before[which], self.after[which], self.fired[which])


class EventHandler:
    """It writes the codes of runs that an event ends into `ending`.

    Attributes:
        allowance: the most steps that each run should take before it is examined again.
        firings: blocks of rows `(run, event, t, *state)`, if the settings ask for them.
    """

    def __init__(self, integrator: Integrator, ending: NDArray[np.int8]) -> None:
        self._integrator, self._ending, self._params = integrator, ending, integrator.given_params
        self._triggers = integrator.core.triggers
        self._search = CrossingSearch(
            self._triggers.surfaces, _Runs(integrator, self._params), parts=4, most=512
        )
        events, count = self._triggers.events, len(ending)
        self._acts = np.array([event.acts for event in events])
        self._stops = np.array([event.stop for event in events])
        self._resets = np.array([bool(event.resets) for event in events])
        self._began = integrator.runs.t.copy()
        self._last_reset, self._brief = np.full(count, -np.inf), np.zeros(count)
        self.allowance = np.full(count, _FEWEST_STEPS if self._acts.any() else np.inf, dtype=float)
        self.firings = [np.empty((0, 3 + integrator.size))]

        # An equality is left out, so that a run can go on from one crossing of a section to the next.
        goals = np.array([event.goal and not event.has_equality for event in events])
        if goals.any():
            rows = np.flatnonzero(ending == RUNNING)
            places = self.places(rows)
            reached = goals & self._hold(rows, places)
            self._note(rows, places, reached)
            ending[rows[reached.any(axis=1)]] = Reason.EVENT.code

    def places(self, rows: Rows) -> Array:
        runs = self._integrator.runs
        return np.column_stack([runs.states[rows, : self._integrator.size], runs.t[rows]])

    def advance(self, rows: Rows, cancel: Flags) -> Array:
        """Take runs through a segment, or to the first event that acts. Return the steps that stand."""
        integrator, runs = self._integrator, self._integrator.runs
        starts, travel = self.places(rows), runs.travel[rows]
        self._heed_waves(rows[integrator.stiff[rows]])
        steps = integrator.advance(rows, cancel, records=True)
        owners = np.concatenate([rows, steps[:, 0].astype(np.intp)])
        order = np.argsort(owners, kind="stable")
        owners = owners[order]
        places = np.vstack([starts, np.roll(steps[:, 1:], -1, axis=1)])[order]
        firing, crossings = self._found(owners, places)

        # Only the first event that acts in a run is real, since it changes what follows.
        acting = np.flatnonzero((firing.fired & self._acts).any(axis=1))
        acting = acting[np.unique(firing.runs[acting], return_index=True)[1]]
        first = firing.take(acting)
        valid_until = np.full(len(runs.t), np.inf)
        if crossings and len(crossings.frontier.runs):
            frontier = crossings.frontier
            valid_until[frontier.runs] = frontier.t
            self._put_back(frontier.runs, frontier.places)
        valid_until[first.runs] = first.before[:, -1]
        real = firing.take(firing.before[:, -1] <= valid_until[firing.runs])
        self._note(real.runs, real.after, real.fired)
        self.allowance[rows] *= 2
        if np.isinf(valid_until[rows]).all():
            return steps

        steps = steps[steps[:, 1] < valid_until[steps[:, 0].astype(np.intp)]]
        taken = np.bincount(steps[:, 0].astype(np.intp), minlength=len(runs.t))
        self.allowance[first.runs] = np.maximum(1.5 * taken[first.runs] // 1 + 2, _FEWEST_STEPS)
        if len(acting):
            self._act(first, crossings, acting)
        cut = np.flatnonzero(np.isfinite(valid_until))
        ends = self.places(cut)
        corners = np.vstack([np.column_stack([first.runs, first.before]), np.column_stack([cut, ends])])
        steps = np.vstack([steps, np.column_stack([corners[:, 0], corners[:, -1], corners[:, 1:-1]])])
        # A reset may take no time at all, and its two states need two times in the record.
        repeated = len(steps) - len(cut) + np.searchsorted(cut, first.runs)
        steps[repeated, 1] = np.maximum(steps[repeated, 1], first.after[:, -1])
        runs.travel[rows] = travel
        owners, size = steps[:, 0].astype(np.intp), integrator.size
        np.maximum.at(runs.travel[:, :size], owners, np.abs(steps[:, 2:] - runs.origin[owners, :size]))
        return steps

    def _heed_waves(self, rows: Rows) -> None:
        """A stiff step can be right at its end over many periods of a forcing, and show none of them."""
        runs = self._integrator.runs
        if len(rows) and (frequencies := self._integrator.core.frequencies):
            fastest = np.abs(frequencies(self.places(rows), rows_of(self._params, rows))).max(axis=1)
            runs.longest[rows] = np.fmin(runs.longest[rows], _WIDEST_PHASE / fastest)

    def _found(self, owners: Rows, places: Array) -> tuple[_Firing, Crossings | None]:
        """The moments at which an event may fire: the crossings of a flow, and all the steps of a map."""
        begins, crossings = np.flatnonzero(owners[1:] == owners[:-1]), None
        if self._integrator.core.continuous and len(self._triggers.surfaces):
            points = self._search.points(owners, places)
            crossings = self._search.between(points.take(begins), points.take(begins + 1))
            runs, before, after = crossings.before.runs, crossings.before.places, crossings.after.places
        else:
            runs, before, after = owners[begins], places[begins], places[begins + 1]
        fired = self._triggers.fires(np.hstack([before, after]), rows_of(self._params, runs)) > 0
        return _Firing(runs, before, after, fired), crossings

    def _hold(self, rows: Rows, places: Array) -> Flags:
        return self._triggers.holds(places, rows_of(self._params, rows)) > 0

    def _note(self, rows: Rows, places: Array, fired: Flags) -> None:
        if self._integrator.settings.keeps_events and fired.any():
            moments, events = np.nonzero(fired)
            self.firings.append(
                np.column_stack([rows[moments], events, places[moments, -1], places[moments, :-1]])
            )

    def _put_back(self, rows: Rows, places: Array) -> None:
        self._integrator.place(rows, places[:, -1], places[:, :-1])
        self._integrator.runs.outcome[rows] = StepResult.ARRIVED

    def _reset(self, rows: Rows, places: Array, fired: Flags) -> Array:
        """The places after the resets of the events that fire, in the order of the events."""
        places = places.copy()
        for event in np.flatnonzero(fired.any(axis=0) & self._resets):
            chosen = fired[:, event]
            places[chosen] = self._triggers.resets[event](places[chosen], rows_of(self._params, rows[chosen]))
        return places

    def _act(self, firing: _Firing, crossings: Crossings | None, chosen: Rows) -> None:
        rows, fired, old = firing.runs, firing.fired, firing.after
        resets = np.asarray((fired & self._resets).any(axis=1))
        stops = np.asarray((fired & self._stops).any(axis=1))
        piled = np.zeros(len(rows), dtype=bool)
        new = self._reset(rows, old, fired)
        if crossings and resets.any():
            before, after = crossings.before.take(chosen), crossings.after.take(chosen)
            surfaces = self._triggers.surfaces
            crossed = surfaces.sides(before.levels) != surfaces.sides(after.levels)
            # A reset that turns the run round, as a bounce does, must leave it on the side that it came from.
            onward = self._search.points(rows, new).slopes * np.sign(after.levels - before.levels) > 0
            if (turned := resets & ~stops & ~(crossed & onward).any(axis=1)).any():
                new = self._reset(rows, np.where(turned[:, None], firing.before, old), fired)
            piled[resets] = self._piles_up(
                rows[resets], after.places[resets], after.slopes[resets], crossed[resets]
            )

        # A reset may turn another condition true.
        for _ in range(_LONGEST_CHAIN if resets.any() else 0):
            fired = self._hold(rows, new) & ~self._hold(rows, old) & ~stops[:, None]
            if not fired.any():
                break
            self._note(rows, new, fired)
            stops |= (fired & self._stops).any(axis=1)
            old, new = new, self._reset(rows, new, fired)
        else:
            piled |= resets & fired.any(axis=1)

        undefined = ~np.asarray(np.isfinite(new).all(axis=1))
        self._put_back(rows, np.where(undefined[:, None], firing.after, new))
        self._ending[rows[piled]] = Reason.PILE_UP.code
        self._ending[rows[stops]] = Reason.EVENT.code
        self._ending[rows[undefined]] = Reason.DOMAIN_EDGE.code

    def _piles_up(self, rows: Rows, places: Array, slopes: Array, crossed: Flags) -> Flags:
        """Whether the resets of each run have come so close together that it cannot get past them."""
        t, runs = places[:, -1], self._integrator.runs
        interval, elapsed = t - self._last_reset[rows], t - self._began[rows]
        self._last_reset[rows] = t
        brief = interval <= _BRIEF_SHARE * elapsed + _ROUNDINGS * RESOLUTION * np.abs(t)
        if (close := interval <= _NEARLY_BRIEF_SHARE * elapsed).any():
            noise = self._triggers.surfaces.noise(places, rows_of(self._params, rows))
            lost = np.abs(slopes) * interval[:, None] <= _ROUNDINGS * noise
            brief |= close & (lost | ~crossed).all(axis=1)
        self._brief[rows] = np.where(brief, self._brief[rows] + 1, 0)
        # The next reset is likely to be about as far off, and a much longer step would have to be divided.
        runs.step[rows] = np.minimum(runs.step[rows], np.maximum(interval, _BRIEF_SHARE * elapsed) / 4)
        return self._brief[rows] >= _PILE
