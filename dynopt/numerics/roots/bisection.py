"""Branch and prune: every part of a box is proved to hold no root or exactly one, or else is left open."""

import time
from collections import deque

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import EPSILON, Mask
from dynopt.numerics.roots import leftovers
from dynopt.numerics.roots.krawczyk import Image, Tests

_BATCH_OPERATIONS = 1 << 19  # enough that NumPy's overhead is small, and few enough to stay in the cache
_WAITING_ENTRIES = 10_000_000  # 160 MB of boxes
_INFLATION = 0.05  # a tested box overlaps its neighbours, so a root on the plane between two is proved too
_FINEST = 1e-11  # the narrowest box, beside the size of a coordinate
_FAR = 1e-4  # far from the origin, that size is at least this share of the distance: a few roundings in all
_NEAR_ZERO = 1e-2  # near the origin, that size is at least this share of the range
_TRIAL_RADII = 10.0 ** np.arange(-13, -2)  # of that size: boxes round a point, in which a proof is tried
_WELL_SHRUNK = 0.3  # a box that a test cuts to this share of every side is tested again before it is divided
_STALLED = 0.99  # a proved box that keeps this share of its sides has stopped shrinking
_ROUNDOFFS = 100  # a root is located once its box is within this many rounding errors
_CUT = 0.49  # off the middle, where symmetric systems have their roots and kinks
_MOST_PROOFS = 200_000  # more than anyone can use, and a sign of a box that is too large
_PATIENCE = 40_000  # boxes without a new root, after which the search looks for a continuum
_GRACE = 0.4  # seconds after the deadline, in which roots are still sought in the boxes left open
_SAMPLE = 32  # waiting boxes that are asked about that


class Bisection:
    """A search of one box `(2, n)`, whose `free` unknowns are those that came without a range.

    Attributes:
        roots: for each batch of proofs, narrow boxes that hold a root, and wider ones that hold no other.
        waiting, stuck: the boxes that are still to be tested, and those too small to divide.
        last_moment: the reading of `time.monotonic` at which the work on the boxes left open must end too.
    """

    def __init__(self, tests: Tests, box: Array, free: Mask, deadline: float) -> None:
        self.tests, self.free, self.tested = tests, free, 0
        self._deadline, self.last_moment = deadline, deadline + _GRACE
        # Rounding must not decide whether a root on the edge is found.
        self.box = ia.outward(box.copy(), 16)
        self.spans = np.where(free | (box[0] == box[1]), 1, np.fmin(box[1] - box[0], ia.HUGE))
        self.roots: list[tuple[Array, Array]] = []
        self.waiting, self.stuck = deque([self.box[:, None]]), list[Array]()
        self._batch = max(16, _BATCH_OPERATIONS // tests.cost)
        self._proofs = self._since_last_root = 0

    def run(self, max_boxes: float) -> str:
        """Test the largest boxes first. Returns why some are still waiting, if any are."""
        held = 1
        while self.waiting:
            if self._since_last_root > _PATIENCE and self._on_continuum():
                return "They seem to follow a continuum of equilibria."
            if self._proofs > _MOST_PROOFS:
                return "There are too many to list; try a smaller box."
            if self.tested >= max_boxes or held * self.tests.size > _WAITING_ENTRIES:
                return f"The search stopped after {self.tested:,} boxes; try a smaller box."
            if time.monotonic() > self._deadline:
                return "The time ran out; raise time_limit, or try a smaller box."
            boxes = self._next(int(min(self._batch, max_boxes - self.tested)))
            # The batch stays in the queue until its children are known, in case of Ctrl-C.
            self._since_last_root += boxes.shape[1]
            children = self._divided(boxes)
            if children.size:
                self.waiting.append(children)
            self.waiting.popleft()
            self.tested += boxes.shape[1]
            held += children.shape[1] - boxes.shape[1]
        return ""

    def prove_around(self, boxes: Array) -> Mask:
        """Which boxes lie in a wider one that is proved to hold exactly one root, or none."""
        settled = np.zeros(boxes.shape[1], dtype=bool)
        for radius in _TRIAL_RADII:
            for rows in np.array_split(np.flatnonzero(~settled), 1 + len(settled) // self._batch):
                if len(rows) and time.monotonic() < self.last_moment:
                    wider = _widened(boxes[:, rows], radius * self._sizes(boxes[:, rows], _NEAR_ZERO))
                    image = self.tests.image(wider)
                    settled[rows] = self._kept(image, wider) | image.empty
        return settled

    def scouted(self, count: int) -> Array:
        """The distinct points to which Newton's method goes from a sample of the waiting boxes."""
        boxes = np.concatenate(self.waiting, axis=1)
        chosen = np.random.default_rng(0).permutation(boxes.shape[1])[:count]
        starts = leftovers.middles(boxes[:, chosen])
        points = leftovers.approach(self.tests.function, starts, self.spans, self.last_moment)
        return points[np.unique((points / self.spans).round(9), axis=0, return_index=True)[1]]

    def _on_continuum(self) -> bool:
        """Whether most waiting boxes lead to roots of their own, none of which can be proved."""
        points = self.scouted(_SAMPLE)
        points = points[self.tests.vanishes(points, self.spans) & leftovers.contains(self.box, points)]
        unproved = ~self.prove_around(ia.pair(points, points))
        self._since_last_root = 0
        return bool(np.count_nonzero(unproved) > _SAMPLE / 2)

    def _next(self, count: int) -> Array:
        """Regroup the queue so that its first batch has up to `count` boxes, and return that batch."""
        parts, total = [], 0
        for part in self.waiting:
            parts.append(part)
            if (total := total + part.shape[1]) >= count:
                break
        joined = np.concatenate(parts, axis=1) if len(parts) > 1 else parts[0]
        pieces = [piece for piece in (joined[:, :count], joined[:, count:]) if piece.size]
        self.waiting = deque([*pieces, *list(self.waiting)[len(parts) :]])
        return pieces[0]

    def _sizes(self, boxes: Array, share: float) -> Array:
        """What each coordinate is resolved against: its range, or less near zero, where doubles are finer."""
        sizes = np.abs(boxes).min(axis=0)
        capped = np.where(self.free, sizes, np.clip(self.spans, _FAR * sizes, sizes))
        return np.maximum(capped, share * np.minimum(self.spans, 1))

    def _divided(self, boxes: Array) -> Array:
        """Test a batch. Returns what is still open of it, cut in two unless the test shrank it well."""
        boxes = self.tests.contract(boxes)
        if self.free.any() and boxes.size:
            boxes = self.tests.bounded(boxes, self.free)
        if not boxes.size:
            return boxes
        finest, widths = _FINEST * self._sizes(boxes, _NEAR_ZERO), boxes[1] - boxes[0]
        wider = _widened(boxes, _INFLATION * widths + finest)
        image = self.tests.image(wider)
        smaller = ia.intersect(boxes, image.boxes)
        live = ~(self._kept(image, wider) | image.empty | np.isnan(smaller[0]).any(axis=1))
        boxes, slopes, noise, finest = smaller[:, live], image.slopes[live], image.noise[live], finest[live]

        before, widths = widths[live], boxes[1] - boxes[0]
        shares = widths / np.where(self.free, 1 + np.abs(boxes).max(axis=0), self.spans)
        # Cut where the equations vary most. Where their slopes are unbounded, cut the longest side.
        changes = slopes * widths[:, None, :]
        smears = (changes / (changes.sum(axis=2, keepdims=True) + ia.TINY)).sum(axis=1)
        smooth = np.isfinite(smears).all(axis=1)
        merits = np.where(smooth[:, None], smears, shares)
        merits = np.where((widths > finest) & np.isfinite(boxes).all(axis=0), merits, 0)
        # Where the equations vary by less than their rounding, the halves would show nothing new.
        unresolved = smooth & (changes.sum(axis=2) <= noise).all(axis=1)
        done = unresolved | ~merits.any(axis=1)
        if done.any():
            self.stuck.append(boxes[:, done])
        whole = ~done & (widths < _WELL_SHRUNK * before).all(axis=1)
        cut = ~done & ~whole
        return np.concatenate([boxes[:, whole], _halves(boxes[:, cut], merits[cut].argmax(axis=1))], axis=1)

    def _kept(self, image: Image, tested: Array) -> Mask:
        """Record each proved root whose box shrinks as far as rounding lets it, and say which did.

        An image that only just fits its box may not shrink. It proves a root, but does not locate it.
        """
        kept = image.unique.copy()
        if not kept.any():
            return kept
        narrow, wide = image.boxes[:, kept], tested[:, kept]
        rows = np.arange(narrow.shape[1])
        while len(rows):
            boxes = narrow[:, rows]
            narrow[:, rows] = smaller = ia.intersect(boxes, self.tests.image(boxes).boxes)
            widths, floor = smaller[1] - smaller[0], EPSILON * self._sizes(smaller, _NEAR_ZERO**2)
            rows = rows[((widths < _STALLED * (boxes[1] - boxes[0])) & (widths > floor)).any(axis=1)]
        centres = ia.midpoint(narrow)
        roundoff = np.nan_to_num(np.ptp(self.tests.image(ia.pair(centres, centres)).boxes, axis=0), posinf=0)
        widest = np.maximum(_ROUNDOFFS * roundoff, _FINEST * self._sizes(narrow, _NEAR_ZERO))
        located = (narrow[1] - narrow[0] <= widest).all(axis=1)
        kept[image.unique] = located
        inside = located & ((narrow[1] >= self.box[0]) & (narrow[0] <= self.box[1])).all(axis=1)
        if inside.any():
            self.roots.append((narrow[:, inside], wide[:, inside]))
            self._proofs += int(inside.sum())
            self._since_last_root = 0
        return kept


def _widened(boxes: Array, margin: Array) -> Array:
    return ia.pair(boxes[0] - margin, boxes[1] + margin)


def _halves(boxes: Array, axes: NDArray[np.intp]) -> Array:
    """Cut each box across its own axis."""
    rows, left, right = np.arange(boxes.shape[1]), boxes.copy(), boxes.copy()
    low, high = boxes[:, rows, axes]
    left[1, rows, axes] = right[0, rows, axes] = np.clip((1 - _CUT) * low + _CUT * high, low, high)
    return np.concatenate([left, right], axis=1)
