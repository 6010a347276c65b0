"""The rates at which a simplex contracts, from the product of its last moves."""

import math
from itertools import takewhile
from typing import Any

import numpy as np

from dynopt.core.checks import Array
from dynopt.methods.simplex.moves import Move
from dynopt.systems.base import Linearization

_WORST_CONDITION = 1e10  # past it, rounding hides the product's smallest eigenvalue
_LONGEST_TAIL = 400
_FEWEST_REPEATS = 4
_FLAT = 1e-4  # the least width over the greatest, below which a simplex has all but lost a dimension
_EVEN = 1e-6  # multipliers whose moduli agree this well differ by rounding, and keep its shape
_OBSTACLES: dict[str | None, str] = {
    "against a wall": "A bound or constraint has cut moves short, so no product of matrices describes them.",
    "collapsing simplex": "The simplex is losing a dimension, so its limit need not be a minimum.",
    "too few moves": "The simplex has made too few moves for their product to show a trend.",
}


def simplex_linearization(state: Any, stalled: bool = False) -> Linearization:
    """Multipliers for one step, averaged over the later half of the moves since the last restart.

    `state` has the simplex's `moves` and `points`, or is None where there has been no run.
    """
    recent = list(takewhile(lambda move: move.name != "restart", reversed(state.moves if state else ())))
    if not recent:
        note = "A simplex has no Jacobian. Its rates come from its moves, so pass a run that has made some."
        return Linearization(continuous=False, note=note)
    tail = recent[: min(_LONGEST_TAIL, (len(recent) + 1) // 2)]
    flatness = _flatness(state.points)
    if any(move.walled for move in (recent if flatness < _FLAT else tail)):
        return Linearization(continuous=False, kind="against a wall", obstacle=_OBSTACLES["against a wall"])
    product, length = _product(tail)
    repeating = all(move == tail[0] for move in tail)
    matrix = tail[0].matrix() if repeating else _root(_on_edges(product), length)
    moduli = np.abs(np.linalg.eigvals(_on_edges(matrix) if repeating else matrix[1:, 1:]))
    unevenness = math.log(moduli.max() / moduli.min())
    if repeating:
        degenerates = len(tail) >= _FEWEST_REPEATS and unevenness > _EVEN and moduli.max() < 1
    else:
        degenerates = flatness < _FLAT and unevenness * length > -math.log(_FLAT)
    collapsing = stalled or degenerates
    stretch = float(np.linalg.norm(_on_edges(product), 2))
    kind = None
    if collapsing:
        kind = "collapsing simplex"
    elif length < len(state.points):
        kind = "too few moves"
    return Linearization(
        continuous=False,
        matrix=matrix,
        neutral=1,
        kind=kind,
        obstacle=_OBSTACLES.get(kind),
        measured_rate=-math.log(stretch) / length,
        note=f"Multipliers for one step, from the product of the last {length} moves. The 1 is translation.",
        details={"moves": length, "product": product, "flatness": flatness, "collapsing": bool(collapsing)},
    )


def _flatness(points: Array) -> float:
    """The simplex's least width over its greatest."""
    widths = np.linalg.svd(points[1:] - points[0], compute_uv=False)
    return float(widths[-1] / widths[0]) if widths[0] else 0.0


def _product(latest_first: list[Move]) -> tuple[Array, int]:
    """The product of as many of the last moves as rounding allows, and their number."""
    product, length = latest_first[0].matrix(), 1
    for move in latest_first[1:]:
        longer = product @ move.matrix()
        widths = np.linalg.svd(_on_edges(longer), compute_uv=False)
        if widths[-1] * _WORST_CONDITION < max(1, widths[0]):
            break
        product, length = longer, length + 1
    return product, length


def _on_edges(matrix: Array) -> Array:
    """The same map on the edges from the best vertex, which leaves translation out."""
    edges: Array = (matrix[1:] - matrix[0])[:, 1:]
    return edges


def _root(product: Array, length: int) -> Array:
    """A real matrix whose eigenvalues are 1 and the `length`-th roots of the product's, signs kept."""
    from scipy.linalg import block_diag

    blocks: list[Any] = [1.0]
    for value in np.linalg.eigvals(product):
        if value.imag == 0:
            blocks.append(math.copysign(abs(value) ** (1 / length), value.real))
        elif value.imag > 0:
            root = value ** (1 / length)
            blocks.append([[root.real, -root.imag], [root.imag, root.real]])
    whole: Array = block_diag(*blocks)
    return whole
