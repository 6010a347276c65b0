"""`attractors`: all that the runs from a box of starts end up on, and how often."""

import dataclasses
import math
from collections.abc import Mapping

import numpy as np

from dynopt.analysis.attractors.rest_points import exponents_at
from dynopt.analysis.attractors.results import Attractor, Attractors
from dynopt.analysis.attractors.starts import is_invariant, origin_of
from dynopt.analysis.attractors.survey import survey
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.core.types import Box, ParameterValues, Pool, Positions, Seed
from dynopt.engines.dispatch import Workers
from dynopt.engines.settings import ATOL, RTOL, RunOptions
from dynopt.systems import boxes
from dynopt.systems.base import System, as_system


def attractors(
    system: System,
    box: Box | None = None,
    samples: int = 1000,
    start: Positions | None = None,
    seed: Seed = None,
    *,
    params: ParameterValues | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    max_steps: int | None = None,
    threads: int | None = None,
    executor: Pool | None = None,
    progress: bool | None = None,
) -> Attractors:
    """Run from starts all over a box, and find the points, cycles, tori and chaotic sets that they reach.

    Args:
        system: a flow or map in any number of states. Of any other system, only the points are found.
        box: ranges by name, or a pair for each variable. By default, the bounds.
        samples: the number of starts.
        start: the positions from which the states outside the box come. By default, the middle of the bounds.
        seed: fixes the starts, and the draws of a search.
        max_steps: the budget of each run. Raise it if long transients leave many starts unclassified.
        params, rtol, atol, engine, threads, executor, progress: as for `ensemble`.

    Returns:
        A sequence of attractors, each with its `kind`, `fraction`, `states` and `exponents`.

    What counts as an attractor:
        - A point counts if `stability` finds it stable. Where that gives no verdict, a run must have come to
          it from elsewhere, and a run from beside it must return.
        - A cycle counts if a run is periodic on it, and its multipliers lie clearly inside the unit circle.
        - A torus has leading exponents of zero and no period, and runs from beside it come back.
        - Chaos has a clearly positive exponent, and none of 512 runs on it leaves.

    Limits:
        These are numerical findings, and not proofs. An attractor whose basin holds no start is missed. A
        chaotic transient of more than about ten million steps passes for an attractor; without llvmlite or
        with many states, a million may do. A cycle of more than a few thousand steps may pass for a torus,
        and a torus very near a resonance stays unclassified. Two sets that are everywhere within 0.3% of
        their extent count as one.

        A run gets its label when it enters a region in which intervals show that it converges to a point, or
        when it stays near another set for eight looks in a row. By default it has 20,000 steps of a flow or
        200,000 of a map, and more while late runs keep arriving.

        A state in which a flow's equations are periodic is taken as an angle, so a pendulum that goes round
        is on a cycle. Points that are whole turns apart stay separate.

        With events that reset or stop, with rates that jump, or with more than 100 states, cycles and chaos
        are tested by neighbouring runs in place of the full spectrum. Some exponents are then NaN, and a
        torus stays unclassified. If the equations depend on time and are not periodic in it, only points are
        found.

    >>> import dynopt as dy
    >>> henon = dy.Map({"x": "1 - 1.4*x^2 + y", "y": "0.3*x"})
    >>> found = dy.attractors(henon, {"x": (-2, 2), "y": (-2, 2)}, seed=0)
    >>> found[0].kind, round(found[0].fraction, 1), round(found.diverged, 1)
    ('chaos', 0.4, 0.6)
    """
    system = as_system(system, params)
    count = checks.count("samples", samples, 2)
    limits.enforce("samples", count, limits.RUNS)
    given = boxes.ranges(system, box)
    origin = origin_of(system, given, start)
    is_named = isinstance(box, Mapping) and bool(given)
    asked = given if is_named else range(math.prod(system.start_shape))
    axes = [index for index in asked if index < len(origin)]
    limits.enforce("Entries of the states", count * len(origin), limits.ARRAY_ENTRIES)
    low, high = np.transpose([boxes.range_of(system, given, index) for index in axes])
    root = checks.entropy(seed)
    starts = np.tile(origin, (count, 1))
    starts[:, axes] = low + (high - low) * _scattered(count, len(axes), root)

    options = RunOptions(rtol=rtol, atol=atol, engine=engine, max_steps=max_steps, seed=root)
    found = survey(system, starts, options, Workers(threads, executor, progress), patient=max_steps is None)
    shares = found.shares
    order = np.argsort(-shares, kind="stable")[: np.count_nonzero(shares)]
    items = []
    for label in order:
        if label < len(found.points):
            state = found.points[label : label + 1]
            exponents = exponents_at(system, state[0])
            item = Attractor(system=system, kind="point", t=np.zeros(1), states=state, exponents=exponents)
        else:
            item = found.sets[label - len(found.points)]
        share = float(shares[label])
        items.append(dataclasses.replace(item, fraction=share, error=_standard_error(share, count)))
    diverged = found.codes == Status.DIVERGED.code
    return Attractors(
        system=system,
        items=tuple(items),
        axes=tuple(boxes.coordinate_names(system)[index] for index in axes),
        starts=starts,
        labels=found.relabelled(order),
        diverged=float(diverged.mean()),
        unclassified=float(((found.labels < 0) & ~diverged).mean()),
        invariant=is_invariant(system, starts, axes),
    )


def _scattered(count: int, dimension: int, seed: int) -> Array:
    """Scrambled Sobol points in the unit cube. Shares from them err less than from independent points."""
    from scipy.stats import qmc

    rng = np.random.default_rng(seed)
    if dimension > qmc.Sobol.MAXDIM:
        return rng.random((count, dimension))
    points: Array = qmc.Sobol(dimension, seed=rng).random_base2(math.ceil(math.log2(count)))[:count]
    return points


def _standard_error(share: float, count: int) -> float:
    """The binomial one, with Laplace's two extra starts, so that a share of 1 is not taken for exact."""
    likely = (share * count + 1) / (count + 2)
    return math.sqrt(likely * (1 - likely) / count)
