"""The driver for noisy runs. All take the same steps, a block at a time, and those that end drop out."""

import math
import time
from concurrent.futures import Future
from dataclasses import replace
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.endings import Reason
from dynopt.engines.dispatch import Workers, dispatch, thread_count
from dynopt.engines.endings import RUNNING
from dynopt.engines.noise import streams
from dynopt.engines.noise.interpreted import Interpreted
from dynopt.engines.noise.jobs import Ends, Job, Samples
from dynopt.engines.steppers.segment import Flags, Rows

_BLOCK_ENTRIES = 1 << 18  # two megabytes, to stay in the cache
# Blocks double from so many steps, so that a run which soon ends wastes few. Without events few runs do.
_FIRST_BLOCK, _FIRST_WITHOUT_EVENTS = 64, 512
# In steps of all the runs together: a shorter coast costs more in Python than it saves.
_SHORTEST_COAST, _LONGEST_COAST = 1 << 13, 1 << 22
_REPEATED_SHARE = 0.25  # of the runs, that may have to repeat a coast
_PIECES = 8  # of an ensemble, as long as each has between these numbers of runs:
_RUNS_IN_A_PIECE = {"compiled": (512, 4096), "numpy": (2048, 8192)}
_FEWEST_RUNS = 16  # in a piece of a large system, and the multiple to which any piece is rounded


def drive(job: Job, cancel: Flags | None = None) -> Ends:
    """Run a job to its end, or until Ctrl-C or `cancel[0]`. Unfinished runs keep the ending RUNNING."""
    driver = _Driver(job)
    try:
        with np.errstate(all="ignore"):
            driver.run(np.zeros(1, dtype=bool) if cancel is None else cancel)
    except KeyboardInterrupt:
        if cancel is not None:
            raise
    return driver.ends()


def drive_in_pieces(job: Job, workers: Workers) -> Ends:
    """As `drive`. The pieces depend on the job alone, so not even rounding depends on who runs them."""
    count, engine = len(job.states), job.settings.engine
    room = _BLOCK_ENTRIES // (_PIECES * len(job.step.function.variables))
    size = min(int(np.clip(count / _PIECES, *_RUNS_IN_A_PIECE[engine])), room)
    size = max(math.ceil(size / _FEWEST_RUNS), 1) * _FEWEST_RUNS
    parts = [range(first, min(first + size, count)) for first in range(0, count, size)]
    found: dict[range, Ends] = {}
    cancel = np.zeros(1, dtype=bool)
    _engine(engine)  # imported here, where Ctrl-C can reach it

    def piece(part: range) -> Job:
        rows = slice(part.start, part.stop)
        return replace(job, states=job.states[rows], ending=job.ending[rows], first=part.start)

    def submit(pool: Any, part: range) -> Future[Ends]:
        future: Future[Ends] = pool.submit(drive, piece(part), cancel)
        return future

    threads = thread_count(workers.threads) if engine == "compiled" else 1
    spread = {"threads": threads, "executor": workers.executor, "progress": workers.progress}
    dispatch(parts, submit, found.__setitem__, cancel=cancel, **spread)
    pieces = [found.get(part) or _Driver(piece(part)).ends() for part in parts]
    times = max((ends.times for ends in pieces), key=len)
    samples = [
        np.pad(ends.samples, [(0, len(times) - len(ends.times)), (0, 0), (0, 0)], constant_values=np.nan)
        for ends in pieces
        if ends.samples.size
    ]
    columns = [np.concatenate(column) for column in zip(*(ends[:-2] for ends in pieces), strict=True)]
    return Ends(*columns, times, np.concatenate(samples or [pieces[0].samples], axis=2))  # type: ignore[call-arg]


def _engine(name: str) -> type[Interpreted]:
    if name != "compiled":
        return Interpreted
    from dynopt.engines.noise.compiled import Compiled

    return Compiled


def _as_slice(rows: Rows) -> Rows | slice:
    """Rising rows, as a slice if they have no gaps. NumPy takes that far sooner."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] < len(rows) else rows


class _Driver:
    def __init__(self, job: Job) -> None:
        step, count, began = job.step, len(job.states), job.stretches[0]
        self.job, self.step, self.stretch = job, step, began
        self.keys = streams.keys_of(job.stream.root, range(job.first, job.first + count))
        self.number = job.first_step
        self.carried = np.zeros((step.carried, count))
        self.carried[: step.size] = job.states.T
        memory = self.carried[None, step.size : step.remembered]
        streams.fill(memory, np.full(memory.shape[1], streams.NORMAL), ~self.keys, self._counter(0))
        if len(job.stream.memory) == memory.shape[1]:
            memory[0] = np.reshape(job.stream.memory, (-1, 1))
        self.escape = job.settings.escape * np.maximum(np.abs(job.states).max(axis=1), 1)
        self.t, self.steps = np.full(count, began.t, dtype=float), np.zeros(count, dtype=np.int64)
        self.ending = job.ending.copy()
        self.firings = [np.empty((0, 3 + step.size))]
        sampled = job.states[: max(job.sampled - job.first, 0)]
        self.samples = Samples(began.t, sampled, job.most_samples)
        self.incidents = 0  # the events so far
        self.calm = float(
            _FIRST_BLOCK if step.places else _FIRST_WITHOUT_EVENTS
        )  # the steps of the next coast
        self.memory = np.empty(0)

    def _counter(self, done: int) -> int:
        return (self.number + done) % 2**63

    def ends(self) -> Ends:
        firings = np.concatenate(self.firings)
        states, memory = np.hsplit(self.carried[: self.step.remembered].T, [self.step.size])
        return Ends(states.copy(), memory, self.t, self.ending, self.steps, firings, *self.samples.joined())

    def run(self, cancel: Flags) -> None:
        job, step, settings, length = self.job, self.step, self.job.settings, int(self.calm)
        budgets = {
            Reason.MAX_STEPS: settings.max_steps,
            Reason.MAX_NFEV: settings.max_nfev / step.evaluations,
        }
        shortage, taken = min(budgets, key=budgets.__getitem__), 0
        for self.stretch in job.stretches:
            stretch, done = self.stretch, 0
            params = np.append(job.params, [stretch.dt, stretch.t])
            self.engine = _engine(settings.engine)(step, params, alone=len(job.states) == 1)
            self.carried[step.remembered :] = 0
            while done < stretch.steps:
                live, left = np.flatnonzero(self.ending == RUNNING), budgets[shortage] - taken - done
                if left < 1 or time.time() >= settings.deadline:
                    self.ending[live] = (shortage if left < 1 else Reason.TIME_LIMIT).code
                    return
                if cancel[0] or not len(live):
                    return
                done += self._advance(live, done, int(min(length, left, stretch.steps - done)))
                length = min(2 * length, self.engine.longest_block)
            self.number, taken = self.number + done, taken + done
        self.ending[self.ending == RUNNING] = Reason.UNTIL.code

    def _advance(self, live: Rows, done: int, most: int) -> int:
        """Take some steps after those that are `done` in this stretch, and return how many.

        Where little happens the runs coast. The few to which something did then repeat those steps.
        """
        count = int(min(most, self.calm, _LONGEST_COAST // len(live) + 1))
        stride = self.samples.stride(self.stretch)
        if live[0] < self.samples.runs:
            count = min(count, stride - done % stride)
        if not self.engine.coasts or count * len(live) < _SHORTEST_COAST:
            before = self.incidents
            count, states = self._follow(live, done, most)
            self.samples.add(self.stretch, done, live, states)
            self._learn((self.incidents - before) / len(live), count)
            return count
        lanes = self._padded(live)
        carried, extents = self.engine.coast(
            self.carried.take(lanes, axis=1), self.keys[lanes], self._counter(done), count
        )
        is_calm = extents[: len(live)] <= self.escape[live]
        calm, repeated = _as_slice(live[is_calm]), 0
        self.carried[:, calm] = carried[:, _as_slice(np.flatnonzero(is_calm))]
        self.t[calm] = self.stretch.t + (done + count) * self.stretch.dt
        self.steps[calm] += count
        while repeated < count and len(others := live[~is_calm & (self.ending[live] == RUNNING)]):
            repeated += self._follow(others, done + repeated, count - repeated)[0]
        if live[0] < self.samples.runs:
            states = np.where(self.ending[live] == RUNNING, self.carried[: self.step.size, live], np.nan)
            self.samples.add(self.stretch, done + count - 1, live, states[None])
        self._learn(1 - np.count_nonzero(is_calm) / len(live), count)
        return count

    def _learn(self, incidents: float, steps: int) -> None:
        """Set the length of a coast from the incidents that a run had in these steps."""
        affordable = _REPEATED_SHARE * steps / incidents if incidents else math.inf
        self.calm = max(1.0, min(2 * self.calm, _LONGEST_COAST, affordable))

    def _padded(self, live: Rows) -> Rows:
        """Idle lanes repeat a real run, since made-up numbers could be slow ones."""
        idle = -len(live) % self.engine.lanes
        return np.append(live, np.full(idle, live[0])) if idle else live

    def _follow(self, live: Rows, done: int, most: int) -> tuple[int, Array]:
        """Take a block of steps. Return their number, and the states after each, or NaN past a run's end."""
        step, lanes = self.step, self._padded(live)
        drawn, outputs = len(step.kinds) * len(lanes), len(step.function.outputs) * len(lanes)
        steps = min(most, max(_BLOCK_ENTRIES // (drawn + outputs), 1))
        if len(self.memory) < (needed := steps * drawn + (steps + 1) * outputs):
            self.memory = self.engine.memory(needed)
        draws = self.memory[: steps * drawn].reshape(steps, -1, len(lanes))
        path = self.memory[steps * drawn : needed].reshape(steps + 1, -1, len(lanes))
        self.engine.fill(draws, self.keys[lanes], self._counter(done))
        for rows, convert in step.conversions:
            draws[:, rows] = convert(draws[:, rows])
        path[0, : step.carried] = self.carried[:, lanes]
        self.engine.scan(draws, path)
        self._examine(live, draws[..., : len(live)], path[..., : len(live)], done)
        return steps, path[1:, : step.size, : len(live)]

    def _examine(self, live: Rows, draws: Array, path: Array, done: int) -> None:
        """Keep what each run did up to its end, if that lies in this block."""
        step, stretch, size = self.step, self.stretch, self.step.size
        states, flags = path[1:, :size], path[1:, step.carried :]
        last = np.full(len(live), len(draws))  # the row of the path at which each run ends
        ending = np.full(len(live), RUNNING)
        if not max(states.max(), -states.min()) <= self.escape[live].min():
            extents = np.abs(states).max(axis=1)
            is_bad = ~(extents <= self.escape[live])
            runs = np.flatnonzero(is_bad.any(axis=0))
            first = is_bad[:, runs].argmax(axis=0)
            last[runs] = first + np.isfinite(extents[first, runs])
            ending[runs] = np.where(
                np.isnan(extents[first, runs]), Reason.DOMAIN_EDGE.code, Reason.ESCAPED.code
            )

        moments, events, runs = np.unravel_index(np.flatnonzero(flags > 0), flags.shape)
        stops = step.stops[events] & (moments < last[runs])
        np.minimum.at(last, runs[stops], moments[stops] + 1)
        ending[runs[stops]] = Reason.EVENT.code
        carried, t = path[last, : step.carried, np.arange(len(live))], stretch.t + (done + last) * stretch.dt
        if (real := moments < last[runs]).any():
            moments, events, runs = moments[real], events[real], runs[real]
            inputs = np.hstack([path[moments, : step.carried, runs], draws[moments, :, runs]])
            places = np.empty((len(runs), 1 + 2 * size))
            for event in np.unique(events):
                places[events == event] = step.places[event](inputs[events == event], self.engine.params)
            # Of the events in a run's last step, those after the one that stops it never happen.
            stops, final = step.stops[events], np.full(len(live), np.inf)
            np.minimum.at(final, runs[stops], places[stops, 0])
            real = places[:, 0] <= final[runs]
            stops &= real
            t[runs[stops]], carried[runs[stops], :size] = places[stops, 0], places[stops, 1 + size :]
            rows = np.column_stack([self.job.first + live[runs], events, places[:, : 1 + size]])
            self.firings.append(rows[real])
            self.incidents += len(runs)

        if len(ended := np.flatnonzero(ending != RUNNING)):
            is_over = np.arange(1, len(path))[:, None, None] >= last[ended]
            states[..., ended] = np.where(is_over, np.nan, states[..., ended])
        self.carried[:, live], self.t[live], self.ending[live] = carried.T, t, ending
        self.steps[live] += last
