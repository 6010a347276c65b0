"""What the formula of a flow says about the time ahead: where its rates jump or kink, and where they pulse.

Time is cut into windows. Inside one the rates are smooth in time, and a step no longer than the window's
limit cannot pass over a pulse unseen. Runs land on the end of each window.
"""

from dataclasses import dataclass

import numpy as np

from dynopt.core.checks import Array
from dynopt.engines.crossings import RESOLUTION, CrossingSearch
from dynopt.engines.equations import Equations, Pulses
from dynopt.engines.steppers.segment import Rows, rows_of
from dynopt.formula import graph
from dynopt.formula.interval.enclosure import enclose

_LOOKAHEAD = 1e6  # one search covers this multiple of the time so far. It changes the cost, not the result.
_CLEARANCE = 2 * RESOLUTION  # from a switch: the engines round its level in ways of their own
_SMALLEST_TIME = 1e-300
_RUNS_AT_ONCE = 256  # bounds the memory of a search
_MOST_REMEMBERED = 100_000  # windows
# In one step a term may change at the rate that would multiply it by e to this power. The stages of a step
# then come within about two widths of the top of a Gaussian.
_STEEPEST = 8.0
_FORCED_STEPS = 16  # a window that takes no more is not worth dividing
_EVEN = 4.0  # a window goes on for as long as its limit stays within this factor
_LADDER = 2.0 ** np.arange(-63, 1)  # the shares of the time ahead at which a window may end


@dataclass(frozen=True, eq=False)
class _Clock:
    """The path of the time alone."""

    params: Array

    def rates(self, runs: Rows, places: Array) -> Array:
        return np.ones_like(places)

    def followed(self, runs: Rows, places: Array, t: Array) -> Array:
        return t[:, None]


class Timetable:
    """The present window of each run.

    Attributes:
        first, last: the times between which no switch lies. The rates see a clock that is held between them.
        end: the time at which the run needs a new window. It is earlier than `last` beside a pulse.
        longest: the longest step that is safe.
    """

    def __init__(self, core: Equations, params: Array, until: Array) -> None:
        self._core, self._params, self._until = core, params, until
        self.first, self.last, self.end = np.full((3, len(until)), -np.inf)
        self.longest = np.full(len(until), np.inf)
        # Runs share their windows, unless they differ in a parameter that moves a switch.
        used = set(graph.walk(core.time_switches.function.outputs))
        self._moving = [place for place, param in enumerate(core.params) if param in used]
        self._known: dict[tuple[float, ...], tuple[float, float]] = {}

    def renew(self, rows: Rows, t: Array, states: Array) -> None:
        """Give these runs the windows that begin at their times and states."""
        if (passed := t >= self.last[rows]).any():
            self._pass_switches(rows[passed], t[passed])
        self.end[rows] = self.last[rows]
        if pulses := self._core.pulses:
            begin = np.maximum(t, self.first[rows])
            params = np.broadcast_to(rows_of(self._params, rows), (len(rows), len(self._core.params)))
            cases = np.column_stack([states * pulses.uses_state, begin, self.last[rows], params])
            cases, which = _distinct(cases)
            parts = np.split(cases, range(_RUNS_AT_ONCE, len(cases), _RUNS_AT_ONCE))
            windows = np.vstack([_calm_windows(pulses, part) for part in parts])
            self.end[rows], self.longest[rows] = windows[which].T

    def _pass_switches(self, rows: Rows, t: Array) -> None:
        params = np.broadcast_to(rows_of(self._params, rows), (len(rows), len(self._core.params)))
        cases, which = _distinct(np.column_stack([t, self._until[rows], params[:, self._moving]]))
        if len(self._known) > _MOST_REMEMBERED + _MOST_REMEMBERED * len(cases) // _RUNS_AT_ONCE:
            self._known.clear()
        keys = list(map(tuple, cases.tolist()))
        unknown = cases[[key not in self._known for key in keys]]
        for first in range(0, len(unknown), _RUNS_AT_ONCE):
            self._search(unknown[first : first + _RUNS_AT_ONCE])
        self.first[rows], self.last[rows] = np.array([self._known[key] for key in keys])[which].T

    def _search(self, cases: Array) -> None:
        """Note the next few windows of each case: a time, an `until` and the parameters that count."""
        runs, t, until = np.arange(len(cases)), cases[:, 0], cases[:, 1]
        begin = t + _CLEARANCE * np.abs(t) + _SMALLEST_TIME
        horizon = np.maximum(np.minimum(until, t + _LOOKAHEAD * (np.abs(t) + 1)), begin)
        gaps: list[list[tuple[float, float]]] = [[] for _ in cases]
        if len(surfaces := self._core.time_switches):
            params = np.zeros((len(cases), len(self._core.params)))
            params[:, self._moving] = cases[:, 2:]
            search = CrossingSearch(surfaces, _Clock(params), parts=8, most=128)
            ends = search.points(runs, begin[:, None]), search.points(runs, horizon[:, None])
            before, after, frontier = search.between(*ends)
            horizon[frontier.runs] = frontier.t
            for run, last, first in zip(before.runs, before.t.tolist(), after.t.tolist(), strict=True):
                gaps[run].append((last - _CLEARANCE * abs(last), first + _CLEARANCE * abs(first)))
        # At the time 0 a formula may give the limit of a singular term, as Nesterov's flow does.
        begin[t == 0] = 0
        for (now, *rest), first, final, ahead in zip(cases.tolist(), begin, horizon, gaps, strict=True):
            for last, following in ahead:
                if last > first:
                    self._known[now, *rest] = first, last
                    now = last
                first = following
            self._known[now, *rest] = first, max(first, final)


def _distinct(cases: Array) -> tuple[Array, Rows]:
    """The different rows, and which of them each row is."""
    if (cases == cases[0]).all():
        return cases[:1], np.zeros(len(cases), dtype=np.intp)
    distinct, which = np.unique(cases, axis=0, return_inverse=True)
    return distinct, which.ravel()


def _calm_windows(pulses: Pulses, cases: Array) -> Array:
    """The end and the longest step of a window, from rows of the states, two times and the parameters.

    The states are held where they are. A term's steepness is its largest rate of change over its largest
    size, which is free of its units.
    """
    size, count, rungs = len(pulses.uses_state), len(pulses.negligible), len(_LADDER)
    begin, last = cases[:, size, None], cases[:, size + 1, None]
    edges = np.hstack([begin, begin + _LADDER[:-1] * (last - begin), last])
    states, params = np.repeat(cases[:, :size], rungs, axis=0), np.repeat(cases[:, size + 2 :], rungs, axis=0)
    lower, upper = (np.column_stack([states, times.ravel()]) for times in (edges[:, :-1], edges[:, 1:]))
    bounds = enclose(pulses.function, lower, upper, params)
    largest = np.maximum(np.maximum(-bounds.lower, bounds.upper), 0)
    least = np.maximum(bounds.lower, -bounds.upper)[:, :count]
    steepness = np.nan_to_num(largest[:, count:] / largest[:, :count], nan=np.inf, posinf=np.inf)
    steepness[(largest[:, :count] < pulses.negligible) | (least > 1 / pulses.negligible)] = 0
    steepness = steepness.max(axis=1).reshape(-1, rungs)

    # The window reaches a little way even where a pole leaves no step safe.
    unresolved = edges[:, 1:] - begin <= _CLEARANCE * np.abs(begin)
    steepness[unresolved] = 0
    steepness[:, 0] = np.where(np.isfinite(steepness[:, 0]), steepness[:, 0], 0)
    steepest = np.maximum.accumulate(steepness, axis=1)
    each = np.arange(len(cases))
    cheap = (edges[:, 1:] - begin) * steepest <= _FORCED_STEPS * _STEEPEST
    usual = steepest[each, np.maximum(cheap.sum(axis=1) - 1, 0), None]
    even = (usual / _EVEN <= steepness) & (steepness <= usual * _EVEN)
    rung = np.maximum(np.logical_and.accumulate(cheap | even, axis=1).sum(axis=1) - 1, 0)
    return np.column_stack([edges[each, rung + 1], _STEEPEST / steepest[each, rung]])
