"""The linear equations of a cycle, solved piece by piece.

The inner stages of a piece follow from its start, its duration and the parameters. Eliminating them leaves
a sparse, cyclic system for the ends of the pieces, which is the same for flows and for maps.
"""

from enum import Enum, auto
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import bmat, csc_matrix, diags, identity
from scipy.sparse.linalg import splu

from dynopt.analysis.invariant.curves.curve import Linearized
from dynopt.core.checks import Array

_NEUTRAL = 1e-7  # a direction whose singular value is below this leads along a family of cycles


class Steps(Enum):
    """How a system is solved. Where cycles form a family it is singular, and plain steps would drift."""

    PLAIN = auto()
    SHORTEST = auto()  # the least change that solves it
    HOLDING_START = auto()  # the same, with no change to the first state


class Pieces(NamedTuple):
    """How N pieces with S = stages·size unknowns each respond to small changes, in units of the scales.

    Attributes:
        responses: of a piece's stages to its start, to the logarithm of its duration if that is free, and
            to the free parameters, `(N, S, size + durations + parameters)`.
        inverses: of the Jacobians of each piece's equations by its own stages, `(N, S, S)`. None for a map.
        row_sizes: how much each of those equations changes when the unknowns move by their scales.
        phase_conditions: for free durations, `(N, size + 2)`: the equation that fixes each end's place along
            the cycle, by its terms in that end, and in the durations before and after it.
        rates, divergence: for an autonomous flow, the rates at the ends, and the integral of the trace.
    """

    responses: Array
    inverses: Array | None
    row_sizes: Array
    phase_conditions: Array | None = None
    rates: Array | None = None
    divergence: float | None = None


class Condensed(Linearized):
    """The unknowns are the stages, any durations and the parameters.

    The equations come in the same order: a phase condition for each duration, and the border for a parameter.
    """

    def __init__(
        self, pieces: Pieces, size: int, scales: Array, border: Array, steps: Steps = Steps.PLAIN
    ) -> None:
        self.pieces = pieces
        self._size = size
        self._scales = scales
        count, stages, width = pieces.responses.shape
        self._split = count * stages
        timed = pieces.phase_conditions is not None
        self._parameters = width - size - timed
        self._inputs, cells, rows, pointers = _pattern(count, size, timed, self._parameters)
        order = count * (size + timed) + self._parameters

        entries = [np.ones(count * size), -pieces.responses[:, -size:].ravel()]
        if pieces.phase_conditions is not None:
            entries.append(pieces.phase_conditions.ravel())
        self.row_sizes = np.ones((1, len(scales)))
        self.row_sizes[0, : self._split] = pieces.row_sizes.ravel() * scales[: self._split]
        if self._parameters:
            self._border = border * scales
            through = self._border[: self._split].reshape(count, 1, stages) @ pieces.responses
            row = np.bincount(self._inputs.ravel(), through.ravel(), order).astype(float)
            row[count * size :] += self._border[self._split :]
            entries.append(row)
        matrix = csc_matrix(
            (np.bincount(cells, np.concatenate(entries)), rows, pointers), shape=(order, order)
        )
        held = self._inputs[0, : size if steps is Steps.HOLDING_START else 0]
        self._factors: Any = _factors(matrix) if steps is Steps.PLAIN else _Shortest(matrix, held, timed)

    @property
    def transitions(self) -> Array:
        """The derivative of each piece's end by its start, `(N, size, size)`."""
        return self.pieces.responses[:, -self._size :, : self._size]

    def solve(self, right: Array, which: Any = slice(None)) -> Array:
        if self._factors is None:
            return np.full_like(right, np.nan)
        pieces, split = self.pieces, self._split
        own = (right[0, :split] / self._scales[:split]).reshape(len(pieces.responses), -1, 1)
        if pieces.inverses is not None:
            own = pieces.inverses @ own
        condensed = np.concatenate([own[:, -self._size :].ravel(), right[0, split:]])
        if self._parameters:
            condensed[-1] -= self._border[:split] @ own.ravel()
        solved = self._factors.solve(condensed)
        stages = own + pieces.responses @ solved[self._inputs][:, :, None]
        ends, others = np.split(solved, [len(own) * self._size])
        stages[:, -self._size :, 0] = ends.reshape(len(own), -1)  # so least squares move no end that is held
        whole: Array = np.concatenate([stages.ravel(), others])
        return (whole * self._scales)[None]

    def determinant(self) -> tuple[float, float]:
        diagonal = self._factors.U.diagonal()
        permutation = self._factors.perm_r[np.argsort(self._factors.perm_c)]
        flips = np.count_nonzero(diagonal < 0) + _swaps(permutation)
        return (-1.0) ** flips, float(np.log(np.abs(diagonal)).sum())


class _Shortest:
    """Tikhonov's least squares, through the augmented system, which stays sparse."""

    def __init__(self, matrix: Any, held: NDArray[np.intp], timed: bool) -> None:
        rows, columns = np.ones((2, matrix.shape[0]))
        columns[held] = 0
        if len(held) and timed:
            rows[-1] = 0  # an end that is held needs no phase condition
        matrix = diags(rows) @ matrix @ diags(columns)
        damping = _NEUTRAL * identity(len(rows))
        self._factors = _factors(bmat([[damping, matrix], [matrix.T, -damping]], format="csc"))

    def solve(self, right: Array) -> Array:
        if self._factors is None:
            return np.full_like(right, np.nan)
        solved: Array = self._factors.solve(np.concatenate([right, np.zeros_like(right)]))
        return solved[len(right) :]


def _factors(matrix: Any) -> Any:
    if not np.isfinite(matrix.data).all():
        return None
    try:
        return splu(matrix)
    except RuntimeError:  # exactly singular
        return None


@lru_cache(maxsize=32)
def _pattern(count: int, size: int, timed: bool, parameters: int) -> tuple[NDArray[Any], ...]:
    """The unknowns to which each piece responds, the cell to which each entry adds, and the cells' layout."""
    ends = np.arange(count * size).reshape(count, size)
    durations = count * size + np.arange(count * timed).reshape(count, int(timed))
    order = ends.size + durations.size + parameters
    free = np.broadcast_to(np.arange(order - parameters, order), (count, parameters))
    inputs = np.hstack([np.roll(ends, 1, axis=0), durations, free])
    cells = [(ends, ends), np.broadcast_arrays(ends[:, :, None], inputs[:, None, :])]
    if timed:
        cells.append(np.broadcast_arrays(durations, np.hstack([ends, durations, np.roll(durations, -1)])))
    if parameters:
        cells.append(np.broadcast_arrays(order - 1, np.arange(order)))
    rows, columns = (np.concatenate([cell[axis].ravel() for cell in cells]) for axis in (0, 1))
    keys, cell_of = np.unique(columns * order + rows, return_inverse=True)
    pointers = np.searchsorted(keys, order * np.arange(order + 1))
    return inputs, cell_of, (keys % order).astype(np.intc), pointers.astype(np.intc)


def _swaps(permutation: NDArray[np.intp]) -> int:
    """How many exchanges put a permutation in order."""
    items, swaps = permutation.tolist(), 0
    for place in range(len(items)):
        while (target := items[place]) != place:
            items[place], items[target] = items[target], target
            swaps += 1
    return swaps
