"""The search for a large region: simulate, choose a domain, and fit and prove functions of rising degree.

Call these with NumPy's floating-point warnings switched off.
"""

import math
import time
from typing import NamedTuple

import numpy as np

from dynopt.analysis.certificates.regions.ellipsoid import Ellipsoid, contracting_ellipsoid
from dynopt.analysis.certificates.regions.energy import EnergyWell, energy_well
from dynopt.analysis.certificates.regions.fitting import Fitter, within
from dynopt.analysis.certificates.regions.motion import ScaledMotion
from dynopt.analysis.certificates.regions.proof import Proof
from dynopt.analysis.certificates.regions.sampling import Runs, simulated, spread_over
from dynopt.analysis.certificates.regions.sublevel import SublevelSet
from dynopt.core.checks import Array
from dynopt.formula import interval_arithmetic as ia
from dynopt.formula.interval_arithmetic import Mask
from dynopt.systems.dynamics.base import Dynamics


class Plan(NamedTuple):
    """How many runs to simulate, which degrees to try with what margin, and the boxes for each proof."""

    runs: int
    degrees: tuple[int, ...] = ()
    margin: float = 0.0
    boxes: int = 0


# By the number of states. With more of them a box costs more, so V must be simpler and fall more clearly.
_PLANS = {
    1: Plan(400, (2, 6, 12, 20), 0.004, 20_000),
    2: Plan(2400, (2, 4, 8, 12, 16, 20), 0.006, 100_000),
    3: Plan(4000, (2, 4, 6, 8, 10), 0.02, 600_000),
    4: Plan(6000, (2, 4, 6), 0.04, 2_000_000),
    5: Plan(6000, (2, 4), 0.06, 2_000_000),
    **dict.fromkeys((6, 7, 8), Plan(4000, (2,), 0.06, 2_000_000)),
}
_ELLIPSOID_ONLY = Plan(500)  # the runs only measure the share
_ENOUGH = 0.96  # of the basin: a higher degree would gain little, and be harder to read
_PART = 0.5  # the share of the time left that one simulation or fit may take
_PROBES, _NEAREST = 500, 1e-4  # of the starts that compare two small regions, and their least distance
_ZOOMS = 8  # the most times that the window is made smaller
_FEW = 0.15  # if fewer of the starts converge, they are drawn again from a smaller window
_ZOOM_PADDING = 0.25  # of the width of what is known of the basin, on each side
_FURTHEST = 1.5  # widths of the window by which the domain may reach beyond it
_STRAYS = 0.005  # the share of the runs that may cross each face of the domain
_PADDING = 0.08  # of the width, between those runs and a face, in which V can rise to its level
_RIM = 1e-7  # of the width, so that rounding does not put the box's own faces outside the domain


class Found(NamedTuple):
    """The proved set, and the share of the simulated basin that it holds, if that could be measured."""

    region: SublevelSet | EnergyWell
    share: float | None
    is_late: bool


def search(system: Dynamics, centre: Array, box: Array, deadline: float) -> Found | None:
    """None if no neighbourhood of the centre is proved to converge. `box` is `(2, n)`."""
    motion = ScaledMotion(system, centre, (box[1] - box[0]) / 2)
    ellipsoid = contracting_ellipsoid(motion)
    if ellipsoid is None:
        return None
    hull = ia.pair(-ellipsoid.extents, ellipsoid.extents)
    best: SublevelSet | EnergyWell = SublevelSet(centre, motion.scale, hull, *ellipsoid.as_sublevel_set())
    if well := energy_well(system, centre, box, _part_of(deadline)):
        # In many states neither holds any of the box's own samples, so they are drawn toward the centre.
        probes = centre + (spread_over(box, _PROBES) - centre) * np.geomspace(_NEAREST, 1, _PROBES)[:, None]
        if well.contains(probes).sum() > best.contains(probes).sum():
            best = well
    plan = _PLANS.get(system.size, _ELLIPSOID_ONLY)
    window, runs = _zoomed(motion, ellipsoid, box, plan.runs, deadline)
    basin = runs.starts[runs.converges]
    is_measured = bool((runs.converges | runs.fails).all())
    if not len(basin):
        return Found(best, None, not is_measured)
    share = best.contains(basin).mean()
    if share < _ENOUGH and plan.degrees:
        domain = _domain(centre, window, runs)
        starts = spread_over(domain, plan.runs, plan.runs)
        beyond = simulated(motion, ellipsoid, starts[~within(window, starts.T)], _part_of(deadline))
        best = _better(system, centre, domain, window, runs.joined(beyond), plan, share, deadline) or best
    is_late = not is_measured or time.monotonic() > deadline
    return Found(best, float(best.contains(basin).mean()) if is_measured else None, is_late)


def converging(system: Dynamics, centre: Array, box: Array, starts: Array) -> Mask:
    """Which starts converge in simulation, for an equilibrium that has a region."""
    motion = ScaledMotion(system, centre, (box[1] - box[0]) / 2)
    ellipsoid = contracting_ellipsoid(motion)
    if ellipsoid is None:
        return np.zeros(len(starts), dtype=bool)
    return simulated(motion, ellipsoid, starts, math.inf).converges


def _better(
    system: Dynamics,
    centre: Array,
    domain: Array,
    window: Array,
    runs: Runs,
    plan: Plan,
    share: float,
    deadline: float,
) -> SublevelSet | None:
    """The proved set that holds the most of the basin, if that is more than `share`."""
    basin = runs.starts[runs.converges & within(window, runs.starts.T)]
    motion = ScaledMotion(system, centre, np.abs(domain - centre).max(axis=0))
    ellipsoid = contracting_ellipsoid(motion)
    if ellipsoid is None:
        return None
    domain = motion.scaled(domain).T
    fitter = Fitter(motion, ellipsoid, domain, motion.scaled(window).T, runs)
    candidates: list[tuple[float, SublevelSet]] = []
    fits_end = _part_of(deadline)
    for degree in plan.degrees:
        region = SublevelSet(centre, motion.scale, domain, *fitter.fitted(degree, plan.margin, fits_end))
        candidates.append((region.contains(basin).mean(), region))
        if candidates[-1][0] >= _ENOUGH or time.monotonic() > fits_end:
            break
    # The most promising goes first. A proof that runs out of its part of the time is taken up again later.
    candidates.sort(key=lambda candidate: -candidate[0])
    proofs = [Proof(motion, ellipsoid, domain, region.function, region.level) for _, region in candidates]
    best = None
    for is_last in (False, True):
        for (promise, region), proof in zip(candidates, proofs, strict=True):
            if promise <= share or proof.finished:
                continue
            proof.advance(plan.boxes, deadline if is_last else _part_of(deadline))
            proved = region._replace(level=proof.level)
            if (held := proved.contains(basin).mean()) > share:
                best, share = proved, held
    return best


def _part_of(deadline: float) -> float:
    now = time.monotonic()
    return now + _PART * (deadline - now)


def _zoomed(
    motion: ScaledMotion, ellipsoid: Ellipsoid, box: Array, count: int, deadline: float
) -> tuple[Array, Runs]:
    """Runs from a window: the box, or the part of it that holds a basin which is small beside it."""
    window, reach = box, ellipsoid.extents * motion.scale
    for zoom in range(_ZOOMS + 1):
        runs = simulated(motion, ellipsoid, spread_over(window, count), _part_of(deadline))
        if runs.fails.mean() <= 1 - _FEW or zoom == _ZOOMS:
            break
        known = np.vstack([runs.starts[runs.converges], motion.centre - reach, motion.centre + reach])
        spacing = (window[1] - window[0]) * count ** (-1 / motion.size)
        padding = np.maximum(_ZOOM_PADDING * np.ptp(known, axis=0), spacing)
        smaller = np.clip([known.min(axis=0) - padding, known.max(axis=0) + padding], *window)
        if np.prod((smaller[1] - smaller[0]) / (window[1] - window[0])) > 1 / 2:
            break
        window = smaller
    return window, runs


def _domain(centre: Array, window: Array, runs: Runs) -> Array:
    """The box on which to prove. It holds the runs that converge, even those that leave the window first."""
    widths, (lows, highs) = window[1] - window[0], runs.hulls[runs.converges].swapaxes(0, 1)
    near = ((lows >= window[0] - _FURTHEST * widths) & (highs <= window[1] + _FURTHEST * widths)).all(axis=1)
    low = np.quantile(np.vstack([np.minimum(lows[near], centre), centre]), _STRAYS, axis=0)
    high = np.quantile(np.vstack([np.maximum(highs[near], centre), centre]), 1 - _STRAYS, axis=0)
    padding = _PADDING * np.where(high > low, high - low, widths)
    # A face of the window that no run crosses stays, since the equations may have no value beyond it.
    floor = np.where((low >= window[0]) & (centre - padding > window[0]), window[0], -np.inf)
    ceiling = np.where((high <= window[1]) & (centre + padding < window[1]), window[1], np.inf)
    return np.array([low - padding, high + padding]).clip(floor - _RIM * widths, ceiling + _RIM * widths)
