"""The path of a run, made fit to draw."""

import numpy as np
from scipy.interpolate import CubicHermiteSpline

from dynopt.core.checks import Array
from dynopt.core.endings import Status
from dynopt.plotting.landscape import View, window
from dynopt.problems.problem import Problem
from dynopt.systems.base import System
from dynopt.systems.dynamics.flow import Flow
from dynopt.systems.results import Trajectory

_PIECES = 12
_ENTRIES = 400_000
_ESCAPE = 10  # a diverging run leaves the picture at this many times the size of its start


def smooth_path(run: Trajectory) -> tuple[Array, Array]:
    """Times `(T,)` and positions `(T, points, n)`. A flow's long steps are filled in from its own rates."""
    system, pieces = run.system, min(_PIECES, _ENTRIES // run.path.size)
    if not isinstance(system, Flow) or pieces < 2 or len(run.t) < 2 or not np.isfinite(run.states).all():
        return run.t, run.path
    rates = system.function(system.with_clock(run.states, run.t), system.params.vector)[:, : system.size]
    rates, steps = np.nan_to_num(rates, nan=0, posinf=0, neginf=0), np.diff(run.t)
    times = np.append(run.t[:-1, None] + steps[:, None] * np.arange(pieces) / pieces, run.t[-1])
    with np.errstate(all="ignore"):
        width = run.points.size
        path = CubicHermiteSpline(run.t, run.states[:, :width], rates[:, :width])(times)
        # Over a stiff solver's long step the rates are mostly magnified error, and the chord is truer.
        speed = np.abs(rates).max(axis=1)
        chords = np.abs(np.diff(run.states, axis=0)).max(axis=1)
        trusted = steps * np.maximum(speed[:-1], speed[1:]) <= 4 * chords
    keep = np.append(trusted[:, None] | (np.arange(pieces) == 0), True) & np.isfinite(path).all(axis=1)
    return times[keep], path[keep].reshape(-1, *run.points.shape)


def region_of(system: System) -> Problem:
    """What holds the system's bounds. A user's own flow or map has them without an objective."""
    region = getattr(system, "region", system.problem)
    assert region is not None
    return region


def view_of(run: Trajectory, path: Array) -> View:
    """A view that holds the bounds and the path, or the beginning of a path that escapes."""
    if run.status == Status.DIVERGED:
        sizes = np.abs(path).max(axis=(1, 2))
        path = path[sizes <= _ESCAPE * max(1, sizes[0])]
    return window(region_of(run.system), path)


def thinned(count: int, most: int) -> slice:
    """Evenly spaced items, where there are too many to draw."""
    return slice(None, None, max(1, -(-count // most)))
