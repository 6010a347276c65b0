"""From a guess to a cycle: Newton's method, on finer meshes until one suits."""

from typing import NamedTuple

import numpy as np

from dynopt.analysis.invariant.curves.curve import Tests
from dynopt.analysis.invariant.curves.family import Family
from dynopt.analysis.invariant.curves.spectral_tests import FOLD
from dynopt.analysis.invariant.cycles.collocation import CollocationCurve, cycle_curve
from dynopt.analysis.invariant.cycles.condensation import Condensed, Steps
from dynopt.analysis.invariant.cycles.cycle_curve import CycleCurve
from dynopt.analysis.invariant.cycles.loops import MOST_PIECES, Loop
from dynopt.core.checks import Array
from dynopt.numerics.newton import Root, newton
from dynopt.numerics.scales import own_scales, rounding

_ACCURACY = 1e-9  # of a state's extent, anywhere on the orbit
_TOLERANCE = 1e-9  # of Newton's last correction, which leaves about its square
_ITERATIONS = 20
_MESHES = 30  # a smooth cycle needs two or three. A kink gains a digit in two.
_NEUTRAL_MESHES = 8
_COLLAPSED = 1e-3  # a loop that shrinks to this share of its guess is on its way to an equilibrium
_NEUTRAL = 1e-5  # a multiplier this near to 1 may belong to a family of cycles, as without friction
_MAYBE_NEUTRAL = 0.1  # and so may one that is this near on a guess
_CLEARLY_UNSTABLE = 3.0  # a multiplier of a guess, which refinement will not bring below 1
_LEAST_MULTIPLIER = 1e-30  # smaller ones are resolved by no mesh that suits the orbit
# Turns that differ by less than these shares of the scales are one turn, repeated.
_SAME_TURN = 1e-6
_SAME_STEPS = 1e-10
_MOST_TURNS = 12  # of a flow's loop that is really a shorter one
_STILL = 1e9  # an extent within this many roundings, of a state or of what drives it, is no scale
_NO_PARAMETERS = np.empty(0)


class Cycle(NamedTuple):
    curve: CycleCurve
    place: Array
    tests: Tests


@np.errstate(all="ignore")
def refined(family: Family, guess: Loop, *, stable: bool = False) -> Cycle | None:
    """The cycle near a guess, with its least period. The family has no free parameter.

    With `stable`, no work is spent on a guess that is clearly unstable.
    """
    if not np.isfinite(guess.stages).all():
        return None
    curve, place = cycle_curve(family, cycle_scales(family, guess, _NO_PARAMETERS), guess, _NO_PARAMETERS)
    linear = curve.linearized(place, _NO_PARAMETERS)
    if not np.isfinite(linear.transitions).all():
        return None
    tests = curve.tests(place, linear)
    if stable and abs(tests.eigenvalues[0]) > _CLEARLY_UNSTABLE:
        return None
    cycle = _converged(curve, place, Steps.PLAIN)
    if abs(tests.values[FOLD]) > _MAYBE_NEUTRAL or (cycle and abs(cycle.tests.values[FOLD]) > _NEUTRAL):
        return cycle
    # Without friction cycles form families, and the one through the start is meant.
    return _converged(curve, place, Steps.HOLDING_START) or cycle


def _converged(curve: CycleCurve, place: Array, steps: Steps) -> Cycle | None:
    family, least_defect = curve.family, np.inf
    for _ in range(_MESHES if steps is Steps.PLAIN else _NEUTRAL_MESHES):
        root = _solved(curve, place, steps)
        if steps is Steps.HOLDING_START and not root.converged:
            defect = np.abs(curve.residual(root.x) / curve.scales).sum()
            if defect > least_defect / 2:  # no cycle passes through the start, so the nearest is meant
                steps = Steps.SHORTEST
                root = _solved(curve, root.x, steps)
            least_defect = defect
        # A coarse mesh has a friction of its own, and so lacks the cycles of a family.
        if not root.converged and steps is not Steps.HOLDING_START:
            return None
        loop = curve.loop(root.x)
        is_free = family.continuous and family.system.core.autonomous
        if is_free and not (np.ptp(loop.states, axis=0) > _COLLAPSED * curve.state_scales).any():
            return None
        if (turns := _turns(curve, loop)) > 1:
            loop = loop.part(turns)
        elif isinstance(curve, CollocationCurve) and (demand := curve.demand(root.x, _ACCURACY)).max() > 1:
            if len(demand) >= MOST_PIECES:
                return None
            loop = Loop.through(loop.at, loop.mesh_for(demand))
        elif root.converged:
            linear = curve.linearized(root.x, _NO_PARAMETERS)
            if not np.isfinite(linear.transitions).all():
                return None
            return Cycle(curve, root.x, curve.tests(root.x, linear, _LEAST_MULTIPLIER))
        scales = np.maximum(np.ptp(loop.states, axis=0), _COLLAPSED * curve.state_scales)
        curve, place = cycle_curve(family, scales, loop, _NO_PARAMETERS)
    return None


def cycle_scales(family: Family, loop: Loop, values: Array) -> Array:
    """The extent of each state on a loop. One that is still takes its own scale."""
    size = family.size

    def jacobians(states: Array, times: Array | None = None) -> Array:
        arguments = family.arguments(states, values, np.zeros(len(states)) if times is None else times)
        squares = family.function.jacobian(*arguments)[:, :, :size]
        return squares if family.continuous else squares - np.eye(size)

    coupling = np.nan_to_num(np.abs(jacobians(loop.starts, loop.edges[:-1]))).mean(axis=0)
    sizes = np.abs(loop.states).max(axis=0)
    driven = coupling @ sizes / (coupling.diagonal() + 2 * np.pi / loop.period)
    least = _STILL * rounding(sizes + driven)
    extents = np.ptp(loop.states, axis=0)
    moves = extents > least * _COLLAPSED
    return own_scales(jacobians, loop.states[-1], np.where(moves, np.maximum(extents, least), 0))


def _solved(curve: CycleCurve, guess: Array, steps: Steps) -> Root:
    def jacobian(place: Array) -> Condensed:
        return Condensed(curve.pieces(place), curve.family.size, curve.scales, _NO_PARAMETERS, steps)

    return newton(curve.residual, jacobian, guess, curve.scales, tolerance=_TOLERANCE, iterations=_ITERATIONS)


def _turns(curve: CycleCurve, loop: Loop) -> int:
    """How many times a loop goes round a shorter cycle."""
    system = curve.family.system
    if system.continuous and system.core.autonomous:
        choices = list(range(2, _MOST_TURNS + 1))
    else:
        periods = round(loop.period / curve.family.steps_of_forcing)
        choices = [turns for turns in range(2, periods + 1) if periods % turns == 0]
    same = (_SAME_TURN if system.continuous else _SAME_STEPS) * curve.state_scales
    gaps = np.abs(loop.at(loop.period / np.array(choices, dtype=float)) - loop.states[-1])
    repeats = (gaps <= same + rounding(loop.states[-1])).all(axis=1)
    return max((turns for turns, closes in zip(choices, repeats, strict=True) if closes), default=1)
