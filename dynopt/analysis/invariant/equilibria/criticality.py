"""Whether the cycles that are born at a Hopf point are stable, from the first Lyapunov coefficient.

The formulas are Kuznetsov's, "Elements of Applied Bifurcation Theory", chapter 5.
"""

import numpy as np

from dynopt.analysis.invariant.curves.family import Family
from dynopt.core.checks import Array
from dynopt.core.errors import LimitError
from dynopt.numerics.spectrum import Complex

_DEGENERATE = 1e-9  # a coefficient is zero but for rounding below this share of 1, or of its terms


def eigenvectors(square: Array, eigenvalue: complex, scales: Array) -> tuple[Complex, Complex]:
    """The right one q, with the length 1 in units of `scales`, and the left one p with p·q = 1."""
    scaled = square * scales / scales[:, None] - eigenvalue * np.eye(len(square))
    lefts, _, rights = np.linalg.svd(scaled)
    right, left = rights[-1].conj(), lefts[:, -1].conj()
    return right * scales, left / (left @ right) / scales


def lyapunov_terms(family: Family, place: Array, eigenvalue: complex, scales: Array) -> Array:
    """The three terms whose sum is the first Lyapunov coefficient. They are NaN at a resonance."""
    size = family.size
    square = family.slopes(place[None])[0, :, :size]
    shift = 0 if family.continuous else 1  # `square` belongs to a map's displacement
    q, p = eigenvectors(square, eigenvalue - shift, scales)
    a, b = q.real, q.imag
    second = (family.second(place, a) + 1j * family.second(place, b))[:, :size]
    third = family.third(place, a, a) - family.third(place, b, b) + 2j * family.third(place, a, b)
    doubled = 2 * eigenvalue if family.continuous else eigenvalue**2 - 1
    try:
        # The quadratic terms shift the cycle's centre, and add its second harmonic.
        centre = np.linalg.solve(-square, second @ q.conj())
        harmonic = np.linalg.solve(doubled * np.eye(size) - square, second @ q)
    except np.linalg.LinAlgError:
        return np.full(3, np.nan)
    terms = np.array([third[:, :size] @ q.conj(), 2 * second @ centre, second.conj() @ harmonic]) @ p
    parts: Array = (terms / (abs(eigenvalue) if family.continuous else eigenvalue)).real / 2
    return parts


@np.errstate(all="ignore")
def criticality(family: Family, place: Array, eigenvalue: complex, scales: Array) -> str | None:
    """The word for the Hopf point at this place. None where terms beyond the third order decide."""
    try:
        terms = lyapunov_terms(family, place, eigenvalue, scales)
    except LimitError:  # the third derivatives are too many
        return None
    if not abs(terms.sum()) > _DEGENERATE * max(1, np.abs(terms).sum()):
        return None
    return "supercritical" if terms.sum() < 0 else "subcritical"
