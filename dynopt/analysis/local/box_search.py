"""The search behind `equilibria`: proofs by bisection, and then a look into the regions left open."""

import math
import time
from typing import NamedTuple

import numpy as np

from dynopt.core.checks import Array
from dynopt.core.errors import InputError
from dynopt.formula import graph
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import Mask
from dynopt.numerics.newton import Rows
from dynopt.numerics.residual import Residual
from dynopt.numerics.rest import settle
from dynopt.numerics.roots import leftovers
from dynopt.numerics.roots.bisection import Bisection
from dynopt.numerics.roots.krawczyk import Tests
from dynopt.numerics.roots.residuals import residuals
from dynopt.numerics.scales import rounding
from dynopt.systems.dynamics.base import Dynamics

_RESCUE_OPERATIONS = 300_000  # spent on each step of Newton's method from the boxes that are left open
_MOST_SCOUTS = 2000
_MARGIN = 1e-9  # the share of the box by which a point may miss an open region, and still count as in it
_BEYOND = 1e-13  # the share of the box by which the search looks past a face
_POINT = 1e3  # a region narrower than this many margins is one point
_RAMP = 0.01  # the share of that point's width over which a jump is smoothed
_ROUND_DIGITS = 6


class Findings(NamedTuple):
    """The states that are proved, those only found, the open regions `(2, R, size)`, and why any are open."""

    proved: Array
    others: Array
    regions: Array
    cause: str


@np.errstate(all="ignore")
def search_box(system: Dynamics, box: Array, free: list[int], max_boxes: float, seconds: float) -> Findings:
    """Search the ranges `(size, 2)`. The states that are `free` came without one."""
    core, deadline = system.core, time.monotonic() + seconds
    values = dict(zip(core.params, map(graph.const, system.params.vector), strict=True))
    outputs = graph.substitute(core.outputs, values)
    unknown, equations = residuals(outputs, core.states, free, continuous=system.continuous)
    if core.time in graph.walk(equations):
        raise InputError(
            f"equilibria needs places of rest that do not depend on time, as {system.name}'s do."
        )
    tests = Tests([core.states[index] for index in unknown], equations)
    ends = box[unknown].T
    if system.core.slides:  # to rest on a jump takes both of its sides, also where it lies on a face
        beyond = np.nan_to_num(_BEYOND * (ends[1] - ends[0]) + rounding(ends), nan=0, posinf=0)
        ends = ends + [[-1], [1]] * beyond
    search = Bisection(tests, ends, np.isin(unknown, free), deadline)
    try:
        cause = search.run(max_boxes)
    except KeyboardInterrupt:
        cause = "The search was interrupted."
    roots, regions, labels = _gathered(search)
    others = _unproved(system, unknown, search, regions, labels, leftovers.middles(roots))
    found = _whole(system, unknown, _tidied(roots))
    defined = _defined(system, found)  # simplifying may have dropped a factor that has no value here
    regions = _whole(system, unknown, np.concatenate([regions, roots[:, ~defined]], axis=1))
    return Findings(found[defined], others, regions, cause)


def _gathered(search: Bisection) -> tuple[Array, Array, Rows]:
    """The narrow box of each proved root, the regions left open, and the label of each region's cluster."""
    nothing = np.empty((2, 0, search.tests.size))
    stuck, waiting = (np.concatenate([nothing, *parts], axis=1) for parts in (search.stuck, search.waiting))
    most = max(20, _RESCUE_OPERATIONS // search.tests.cost)
    if 0 < stuck.shape[1] <= 10 * most:  # an ill-conditioned root needs a box wider than its rounding error
        stuck = stuck[:, ~search.prove_around(stuck)]
    if waiting.size:
        points = search.scouted(min(most, _MOST_SCOUTS))
        search.prove_around(ia.pair(points, points))
    narrow, wide = (np.concatenate([nothing, *(pair[k] for pair in search.roots)], axis=1) for k in (0, 1))
    roots, doubtful = leftovers.distinct(narrow, wide)
    return roots, *leftovers.regions(np.concatenate([stuck, waiting, doubtful], axis=1), search.spans)


def _tidied(narrow: Array) -> Array:
    """A point of each box: a round number if there is one, so that a root at 0 shows as 0."""
    middle = leftovers.middles(narrow)
    rounded = middle.round(_ROUND_DIGITS)
    return np.where((narrow[0] <= rounded) & (rounded <= narrow[1]), rounded, middle)


def _whole(system: Dynamics, unknown: list[int], values: Array) -> Array:
    states = np.zeros((*values.shape[:-1], system.size))
    states[..., unknown] = values
    return states


def _defined(system: Dynamics, states: Array) -> Mask:
    values = system.function(system.with_clock(states, 1), system.params.vector, limits=True)
    return np.asarray(np.isfinite(values).all(axis=1))


def _unproved(
    system: Dynamics, unknown: list[int], search: Bisection, regions: Array, labels: Rows, proved: Array
) -> Array:
    """For each cluster of open regions that holds no proved root, a state of rest in it, if one is found."""
    if not len(labels):
        return np.empty((0, system.size))
    middles = leftovers.middles(regions)
    ends = leftovers.approach(search.tests.function, middles, search.spans, search.last_moment)
    margin = _MARGIN * search.spans + rounding(middles)
    regions = ia.pair(regions[0] - margin, regions[1] + margin)
    found: dict[int, Array] = {}
    # Rounder places come first. Newton's method only creeps towards a singular root or a domain's edge.
    decades = 10 ** np.floor(np.log10(search.spans))
    places = [(middles, 0), (middles, 2), (middles, 4), (ends, 8)]
    for points in (*((place / decades).round(digits) * decades for place, digits in places), ends):
        states = _whole(system, unknown, points)
        resting = leftovers.contains(regions, points) & search.tests.vanishes(points, search.spans)
        for row in np.flatnonzero(resting)[_defined(system, states[resting])]:
            found.setdefault(labels[row], states[row])
    for row in np.flatnonzero((regions[1] - regions[0] < _POINT * margin).all(axis=1)):
        state = _whole(system, unknown, _tidied(regions[:, row]))
        reach = np.full(system.size, _POINT * margin[row].max())
        reach[unknown] = _POINT * margin[row]
        if _slides_at(system, state, reach) or _is_tip(system, state, reach):
            found.setdefault(labels[row], state)
    for row, label in enumerate(labels):
        if label in found and leftovers.contains(regions[:, row], proved).any():
            del found[label]
    return np.array(list(found.values())).reshape(-1, system.size)


def _slides_at(system: Dynamics, state: Array, reach: Array) -> bool:
    """A flow also rests on a jump whose two sides push it opposite ways."""
    if not system.core.slides:
        return False
    smoothed = Residual(system.core.stepping, True, system.size)
    padded = np.ones(len(smoothed.function.variables))
    padded[: system.size] = state
    params = system.core.stepping_params(system.params.vector, (_RAMP * reach.min(), 0.0))
    return bool(settle(smoothed, padded[None], params, reach, reach=reach, tolerance=_RAMP**2)[1][0])


def _is_tip(system: Dynamics, state: Array, reach: Array) -> bool:
    """A descent also rests at the bottom of a cone, where the landscape has a value and no slope."""
    if not system.continuous or system.landscape is None or not system.dissipative:
        return False
    tip = state[: math.prod(system.shape)]
    level = system.landscape.value(tip)
    around = tip + reach[: len(tip)] * np.vstack([np.eye(len(tip)), -np.eye(len(tip))])
    return bool(math.isfinite(level) and (system.landscape.value(around) > level).all())
