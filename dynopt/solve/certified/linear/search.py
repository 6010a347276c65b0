"""Branch and bound on linear relaxations, with bound tightening in every box."""

import heapq
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.numerics.linear_program import Indices, LinearProgram, Vertex, closed, narrowed
from dynopt.solve.certified.incumbent import Incumbent
from dynopt.solve.certified.interval.frontier import room_for
from dynopt.solve.certified.linear.branching import Branching, cut
from dynopt.solve.certified.linear.envelopes import Envelopes
from dynopt.solve.certified.linear.identities import strengthen
from dynopt.solve.certified.linear.propagation import LinearRows, Propagator, shrinkage
from dynopt.solve.certified.linear.reformulation import Reformulation

_NO_PARAMS = np.empty(0)
_BATCH = 8  # boxes that share the calls of the array code
_SWEEPS = 4  # of propagation in a box
_ROOT_SWEEPS = 30  # enough to carry a bound through the deepest formulas
_TIGHTENED = 4  # columns of a box whose ends are sought by linear programs
_ROOT_TIGHTENED = 100  # the same in the first box, whose gains all others inherit
_WORTH_REPEATING = 0.3  # the share that tightening must cut off, for a box to be tried again uncut
_MOST_REPEATS = 30  # of the first box
_AT_THE_END = 1e-3  # of a side: a point this near its end shows that nothing can be cut off there
_SECONDS_PER_STEP = 1.5e-3
_SECONDS_PER_BOX = 6e-4
_SECONDS_PER_COLUMN = 2e-4  # to set up


class _Box(NamedTuple):
    """`ends` are `(2, columns)`. `point` and `basis` come from the last relaxation that held the box."""

    bound: float
    serial: int  # it breaks ties in the heap
    ends: Array
    point: Array
    basis: Any = None
    is_root: bool = False


class LinearSearch:
    """Proves that no feasible point lies below a cutoff. The `box` `(2, n)` may have open sides.

    Attributes:
        bound: a proved lower bound on the objective, up to the cutoff.
        floor: the least bound of a box that was given up.
        hints: the minimisers of the latest relaxations, the most promising first.

    Raises:
        OverflowError: a coefficient is beyond the range of doubles.
    """

    def __init__(self, incumbent: Incumbent, box: Array, bound: float) -> None:
        self._incumbent, problem = incumbent, incumbent.problem
        self._n = len(problem.variables)
        form = Reformulation(problem)
        strengthen(form)
        rows = LinearRows(form)
        self._objective, self._width = form.objective, len(form.formulas)
        self._propagator = Propagator(form, rows, self._n)
        self._envelopes = Envelopes(form, rows)
        self._branching = Branching(form, self._propagator.residuals)
        self._program = LinearProgram(self._envelopes.pattern)
        self._extension = VectorFunction(problem.symbols, (), tuple(form.formulas))
        self._serials = itertools.count()
        self._work, self.boxes = _SECONDS_PER_COLUMN * self._width, 0
        self.hints = np.empty((0, self._n))
        self._root = np.tile([[-np.inf], [np.inf]], self._width)
        self._root[:, : self._n] = box
        self._heap = [_Box(bound, 0, self._root, np.full(self._width, np.nan), is_root=True)]
        self.bound, self.floor, self.ran_out_of_room = bound, math.inf, False
        self._repeats = 0

    @property
    def root(self) -> Array:
        """A box of the variables that holds every feasible point below the cutoff."""
        return self._root[:, : self._n]

    @property
    def open_bound(self) -> float:
        """The least bound of a box that is still to be looked into."""
        return self._heap[0].bound if self._heap else math.inf

    @property
    def work(self) -> float:
        """An estimate of the seconds spent, which does not depend on the machine."""
        return self._work + self._program.work + self._propagator.work

    def step(self, cutoff: float, sharers: int) -> None:
        """Test the boxes of lowest bound. `sharers` counts the searches that divide the memory."""
        boxes: list[_Box] = []
        while len(boxes) < _BATCH and self.open_bound < cutoff:
            boxes.append(heapq.heappop(self._heap))
        self.boxes += len(boxes)
        self.hints = self.hints[:0]
        with np.errstate(all="ignore"):
            self._test(boxes, cutoff)
        room = room_for(3 * self._width + self._envelopes.pattern.height, sharers)
        if len(self._heap) > room:
            self._heap.sort()
            self.floor, self.ran_out_of_room = min(self.floor, self._heap[room // 2].bound), True
            del self._heap[room // 2 :]
        self.bound = max(self.bound, min(cutoff, self.floor, self.open_bound))

    def _test(self, boxes: list[_Box], cutoff: float) -> None:
        ends = np.stack([box.ends for box in boxes], axis=2)
        ends[1, self._objective] = np.minimum(ends[1, self._objective], cutoff)
        ends, alive = self._propagator(ends, _ROOT_SWEEPS if boxes[0].is_root else _SWEEPS)
        if not alive.any():
            return
        boxes, ends = list(itertools.compress(boxes, alive)), ends[:, :, alive]
        # Tangents at the minimiser make the relaxation of a convex problem exact.
        best = self._extension(self._incumbent.x[None], _NO_PARAMS)[0]
        entries, limits = self._envelopes(ends, np.stack([[best, box.point] for box in boxes], axis=2))
        self._work += _SECONDS_PER_STEP + _SECONDS_PER_BOX * len(boxes)
        for index, box in enumerate(boxes):
            self._program.load(entries[index], limits[index], ends[:, :, index], box.basis)
            self._relax(box._replace(ends=ends[:, :, index]))

    def _relax(self, box: _Box) -> None:
        """Bound and shrink the box whose relaxation is loaded, and put back what is left of it."""
        vertex = self._minimum(self._objective, 1)
        ends = narrowed(box.ends, [vertex.inequality])
        if ends is None:
            return
        if vertex.point is not None:
            box = box._replace(point=vertex.point, basis=self._program.basis)
            self.hints = np.vstack([self.hints, np.clip(vertex.point, *box.ends)[: self._n]])
        if box.is_root:
            self._root = ends
        blame = self._branching.blame(self._root, vertex.point, self._envelopes.prices(vertex.duals))
        columns = self._worth_tightening(ends, blame, box.is_root)
        ends = self._tightened(ends, columns, vertex)
        if ends is None:
            return
        gains = shrinkage(box.ends, ends)[columns]
        box = box._replace(bound=max(box.bound, float(ends[0, self._objective])), ends=ends)
        if box.is_root:
            self._root = ends
            self._repeats += 1
            again = gains.max(initial=0) > _WORTH_REPEATING and self._repeats < _MOST_REPEATS
        else:
            again = gains.sum() > _WORTH_REPEATING * len(gains)
        if again:
            self._push(box)
        else:
            self._branch(box, blame)

    def _worth_tightening(self, ends: Array, blame: Array, is_root: bool) -> Indices:
        scores = self._branching.scores(self._root, ends, blame)
        columns = np.argsort(-scores)[: _ROOT_TIGHTENED if is_root else _TIGHTENED]
        columns = columns[scores[columns] > 0]
        if is_root:
            return np.union1d(columns, np.flatnonzero(np.isinf(ends).any(axis=0)))
        return columns

    def _tightened(self, ends: Array, columns: Indices, vertex: Vertex) -> Array | None:
        """Push each column down and up, except to an end that an earlier solution has reached."""
        near = _AT_THE_END * np.nan_to_num(ends[1] - ends[0], posinf=0)
        reached = np.zeros(ends.shape, dtype=bool)
        proofs = {}
        for end, sign in ((0, 1), (1, -1)):
            for column in columns.tolist():
                if vertex.point is not None:
                    reached |= np.abs(ends - vertex.point) <= near
                if not reached[end, column]:
                    vertex = self._minimum(column, sign)
                    proofs[end, column] = vertex.inequality
        return narrowed(closed(ends, proofs), list(proofs.values()))

    def _minimum(self, column: int, sign: int) -> Vertex:
        task = self._incumbent.task
        task.check_time()
        return self._program.minimize(column, sign, task.seconds_left)

    def _branch(self, box: _Box, blame: Array) -> None:
        scores = self._branching.scores(self._root, box.ends, blame)
        column = scores.argmax()
        if not scores[column] > 0:
            self.floor = min(self.floor, box.bound)
            return
        low, high = box.ends[:, column]
        for end in (0, 1):
            half = box.ends.copy()
            half[end, column] = cut(low, high, box.point[column])
            self._push(box._replace(ends=half, is_root=False))

    def _push(self, box: _Box) -> None:
        heapq.heappush(self._heap, box._replace(serial=next(self._serials)))
