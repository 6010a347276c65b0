"""Which attractor each of many starts reaches. `basins` and `attractors` differ only in their starts."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dynopt.analysis.attractors.capture import Traps, traps_around
from dynopt.analysis.attractors.invariant_sets import LONG_RUN, Classifier, InvariantSet
from dynopt.analysis.attractors.neighbourhoods import Capture, nearest_of
from dynopt.analysis.attractors.paths import Path
from dynopt.analysis.attractors.rest_points import RestPoints
from dynopt.analysis.attractors.results import Attractor
from dynopt.analysis.attractors.starts import scales_of, spread_out
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, Reason, Status
from dynopt.engines.dispatch import Workers
from dynopt.engines.driver import Callback, Ends
from dynopt.engines.many import run_many
from dynopt.engines.settings import RunOptions, Settings, settings_for
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.clusters import gather
from dynopt.numerics.newton import Rows
from dynopt.systems.base import System
from dynopt.systems.dynamics.base import Dynamics, has_equations
from dynopt.systems.stepper import run_each

NO_ATTRACTOR = -1

_PILOT_RUNS = 1024  # the starts that go first, and find the attractors for the rest
_FIRST_STEPS = 1000  # the budget of the first round
_GROWTH = 4  # of the budget, from one round to the next
_STEPS_TO_SETTLE = {True: 20_000, False: 200_000}  # for flows, and for maps
_OVERTIME = 1e7  # steps, of all its runs together, that a round beyond that budget may take
_MOST_STEPS = 500_000
_SHORT_RUN = 3000  # steps in which a run may reach a known set, before it is classified
_FRUITLESS = 2  # examinations in one round that may find nothing new
_MOSTLY = 0.75  # of the end of a path. The rest may pass through gaps in the cloud of a set.
_MOST_SETS = 64
_MOST_TRAPS = 200
_SAME_END = 2e-3  # of a scale: ends of a search that are closer are one. Its stopping rule is that loose.
_FINEST_RTOL = 1e-13
_MODERATE = 10  # a scale or an offset within this factor of 1 needs no tighter tolerances


@dataclass(frozen=True, eq=False)
class Survey:
    """Where the runs from many starts ended.

    Attributes:
        labels: for each start, its attractor among `points` and then `sets`, or NO_ATTRACTOR.
        codes: the code of each run's Status.
        points: the whole states of equilibria, `(K, size)`. Some may have no run.
        sets: the other attractors.
        scale: a length for each column of `points`.
    """

    labels: Rows
    codes: NDArray[np.integer]
    points: Array
    sets: tuple[Attractor, ...]
    scale: Array
    engine: str

    @property
    def shares(self) -> Array:
        counts = np.bincount(self.labels[self.labels >= 0], minlength=len(self.points) + len(self.sets))
        return counts / len(self.labels)

    def relabelled(self, order: Rows) -> Rows:
        """The labels when the attractors are put in this order, and those not in it are dropped."""
        new = np.full(len(self.points) + len(self.sets) + 1, NO_ATTRACTOR)
        new[order] = np.arange(len(order))
        return new[self.labels]


def survey(
    system: System, starts: Array, options: RunOptions, workers: Workers, *, patient: bool = False
) -> Survey:
    """Run from each row of `starts`: whole states where there are equations, and else flat starts.

    If `patient`, the last few runs may go beyond the budget for as long as some of them keep arriving.
    """
    scale = scales_of(system, starts)
    if has_equations(system):
        return _Rounds(system, starts, scale, options, workers).run(patient)
    return _by_single_runs(system, starts, scale, options, workers)


class _Rounds:
    """Runs go in rounds of growing budgets. Each stops as soon as an attractor that is known captures it.

    After a round, a few of those that still move are examined one by one, to find the attractors that are no
    points. The next round begins again from the starts, so no label depends on the round that gave it.
    """

    def __init__(
        self, system: Dynamics, starts: Array, scale: Array, options: RunOptions, workers: Workers
    ) -> None:
        self.system = system
        self.starts = starts
        self.workers = workers
        centre = np.einsum("ij->j", starts) / len(starts)  # the mean, several times quicker for few columns
        self.settings = _tightened(settings_for(system.core, options), centre, scale)
        if options.max_steps is None and options.until is None:
            self.settings = dataclasses.replace(self.settings, max_steps=_STEPS_TO_SETTLE[system.continuous])
        self.classifier = Classifier(system, self.settings, scale, centre)
        self.rests = RestPoints(system, self.settings, scale)
        self.sets: list[InvariantSet] = []
        self._traps: tuple[int, Traps | None] = 0, None
        self.point_labels = np.full(len(starts), NO_ATTRACTOR)
        self.set_labels = np.full(len(starts), NO_ATTRACTOR)
        self.codes = np.zeros(len(starts), dtype=np.int8)

    def run(self, patient: bool) -> Survey:
        is_pilot = np.zeros(len(self.starts), dtype=bool)
        is_pilot[spread_out(len(self.starts), _PILOT_RUNS)] = True
        self._settle(np.flatnonzero(is_pilot), _FIRST_STEPS, patient)
        self._settle(np.flatnonzero(~is_pilot), self.settings.max_steps, patient)
        attracts = np.append(self.rests.attract(self.starts, self.point_labels), False)
        labels = np.where(attracts[self.point_labels], self.point_labels, NO_ATTRACTOR)
        labels = np.where(self.set_labels >= 0, len(self.rests.states) + self.set_labels, labels)
        sets = tuple(found.attractor for found in self.sets)
        return Survey(labels, self.codes, self.rests.states, sets, self.rests.scale, self.settings.engine)

    def _settle(self, rows: Rows, steps: float, patient: bool) -> None:
        most = self.settings.max_steps
        while len(rows):
            steps = most if 2 * steps > most else steps
            settings = dataclasses.replace(self.settings, max_steps=steps)
            params = self.system.params.vector
            ends, complete = run_many(
                self.system.core, self.starts[rows], params, settings, self.workers, self._callback()
            )
            if not complete:
                raise KeyboardInterrupt
            moving = self._record(rows, ends)
            found = self._examine(ends.states[moving], ends.t[moving])
            longer = _GROWTH * steps
            affordable = longer * np.count_nonzero(moving) <= _OVERTIME and longer <= _MOST_STEPS
            if patient and steps == most and affordable and not moving.all():
                most = longer
            if not found:
                moving &= (ends.ending == Reason.MAX_STEPS.code) & (steps < most)
            rows, steps = rows[moving], longer

    def _callback(self) -> Callback | None:
        count = len(self.rests.states)
        if self._traps[0] < count <= _MOST_TRAPS:
            self._traps = count, traps_around(self.system, self.rests.states, self.rests.scale)
        return Capture(self._traps[1], [found.near for found in self.sets]) if self.sets else self._traps[1]

    def _record(self, rows: Rows, ends: Ends) -> Mask:
        """Label the runs that have arrived. Return which of the others are still moving."""
        captured, resting = ends.ending == Reason.CAPTURED.code, ends.ending == Reason.AT_REST.code
        trapped, on_set = captured & (ends.marks >= 0), captured & (ends.marks < 0)
        self.codes[rows] = np.where(on_set, Status.UNSETTLED.code, STATUS_CODES[ends.ending])
        self.point_labels[rows[trapped]] = ends.marks[trapped]
        self.set_labels[rows[on_set]] = Capture.set_of(ends.marks[on_set])
        self.point_labels[rows[resting]] = self.rests.add(ends.states[resting], ends.t[resting])
        return np.asarray((ends.ending == Reason.MAX_STEPS.code) | (ends.ending == Reason.UNTIL.code))

    def _examine(self, states: Array, t: Array) -> bool:
        """Follow some of the runs that are near no known set, and say whether any found a new attractor."""
        if self.classifier.forcing is None:  # equations that never repeat have no cycles to find
            return False
        found, fruitless = False, 0
        waiting = np.random.default_rng(0).permutation(len(states))
        while fruitless < _FRUITLESS and len(self.sets) < _MOST_SETS:
            waiting = waiting[self._known(t[waiting], states[waiting]) < 0]
            if not len(waiting):
                break
            sets, points = len(self.sets), len(self.rests.states)
            self._classify(self.classifier.follow(states[waiting[0]], t[waiting[0]], _SHORT_RUN))
            waiting = waiting[1:]
            if len(self.sets) > sets:
                found = True
            else:  # a new point helps the next round by its trap, but tells nothing of the runs that wait
                fruitless += 1
                found |= len(self.rests.states) > points and self._gained_trap(points)
        return found

    def _gained_trap(self, label: int) -> bool:
        new = self.rests.states[label:]
        return label < _MOST_TRAPS and traps_around(self.system, new, self.rests.scale) is not None

    def _classify(self, path: Path | None) -> None:
        """Note the attractor to which a path leads, if it is a new one."""
        if path is not None and path.reason == Reason.MAX_STEPS and not self._ends_on_known(path):
            path = self.classifier.follow(path.states[-1], path.t[-1], LONG_RUN)
        if path is None or self._ends_on_known(path):
            return
        found = None
        if path.reason == Reason.MAX_STEPS:
            found, path = self.classifier.aperiodic(path.last(4 * len(path.t) // 5))  # after its transient
        if path is not None and path.reason == Reason.AT_REST:
            self.rests.add(path.states[-1:], path.t[-1:])
        elif path is not None and path.reason == Reason.PERIODIC and not self._ends_on_known(path):
            found = self.classifier.cycle(path)
        if found is not None:
            self.sets.append(found)

    def _known(self, t: Array, states: Array) -> Rows:
        return nearest_of([found.near for found in self.sets], t, states)

    def _ends_on_known(self, path: Path) -> bool:
        """Whether most of the end of a path lies near one set. A cycle may still be new beside chaos."""
        if path.reason not in (Reason.MAX_STEPS, Reason.PERIODIC):
            return False
        end = path.last(max(len(path.t) // 4, 1))
        sets = self.sets
        if path.reason == Reason.PERIODIC:
            sets = [found for found in sets if found.attractor.kind == "cycle"]
        index = nearest_of([found.near for found in sets], end.t, end.states)
        return bool(np.bincount(index + 1, minlength=2)[1:].max() > _MOSTLY * len(index))


def _tightened(settings: Settings, centre: Array, scale: Array) -> Settings:
    """The tolerances, tightened for a state whose scale is small, or is small beside its offset."""
    offset = max(float((np.abs(centre) / scale).max()) / _MODERATE, 1)
    rtol = max(settings.rtol / offset, min(settings.rtol, _FINEST_RTOL))
    return dataclasses.replace(settings, rtol=rtol, atol=settings.atol * min(_MODERATE * scale.min(), 1))


def _by_single_runs(
    system: System, starts: Array, scale: Array, options: RunOptions, workers: Workers
) -> Survey:
    """For a system that can only be run. Its attractors are the places at which its runs converge."""
    labels, codes = np.full(len(starts), NO_ATTRACTOR), np.full(len(starts), Status.LEFT_DOMAIN.code)
    shaped = starts.reshape(len(starts), *system.start_shape)
    allowed = _allowed(system, shaped)
    options = RunOptions(until=options.until, seed=options.seed, max_steps=options.max_steps)
    runs = [run for run in run_each([(system, start) for start in shaped[allowed]], options, workers) if run]
    if len(runs) < np.count_nonzero(allowed) or any(run.reason == Reason.INTERRUPTED for run in runs):
        raise KeyboardInterrupt
    codes[allowed] = [run.status.code for run in runs]
    # A system that makes its points from one has gathered them again at its best.
    from_one = system.start_shape != system.shape
    ends = [run.x if from_one else run.points for run in runs if run.status == Status.CONVERGED]
    flat = np.reshape(ends, (-1, starts.shape[1]))
    labels[codes == Status.CONVERGED.code], places = gather(flat, flat[:0], _SAME_END * scale)
    copies = math.prod(system.shape) // starts.shape[1]
    return Survey(labels, codes, np.tile(places, copies), (), np.tile(scale, copies), "search")


def _allowed(system: System, starts: Array) -> Mask:
    """Which starts `(N, points, n)` are feasible, and have a value of the objective."""
    problem, points = system.problem, starts.reshape(-1, starts.shape[2])
    if problem is None:
        return np.ones(len(starts), dtype=bool)
    allowed = problem.violation(points) == 0
    if not problem.is_black_box and not problem.random:
        allowed &= np.isfinite(problem.value(points))
    return np.asarray(allowed.reshape(starts.shape[:2]).all(axis=1))
