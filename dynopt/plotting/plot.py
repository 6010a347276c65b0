"""`plot`: choose the panels that suit a result, and draw them."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.optimize import OptimizeResult

from dynopt.analysis.attractors.basins import Basins
from dynopt.analysis.attractors.lyapunov import Lyapunov
from dynopt.analysis.attractors.orbit_diagram import OrbitDiagram
from dynopt.analysis.attractors.results import Attractor, Attractors
from dynopt.analysis.certificates.regions.result import RegionOfAttraction
from dynopt.analysis.certificates.worst_case.worst_case import WorstCase
from dynopt.analysis.invariant.cycles.orbit import PeriodicOrbit
from dynopt.analysis.invariant.diagram import BifurcationDiagram
from dynopt.analysis.invariant.results import Continuation
from dynopt.analysis.local.equilibria import Equilibria, Equilibrium
from dynopt.analysis.local.sharpness import Sharpness
from dynopt.analysis.local.stability import Stability
from dynopt.analysis.noise.fluctuations import Fluctuations
from dynopt.analysis.studies.compare import Comparison
from dynopt.analysis.studies.sweep import Sweep
from dynopt.analysis.studies.tune import Tuning
from dynopt.core.errors import InputError
from dynopt.plotting import noise
from dynopt.plotting.dynamics import (
    attractors,
    basins,
    branches,
    equilibria,
    orbits,
    portraits,
    regions,
    spectrum,
)
from dynopt.plotting.optimization import comparisons, fits, functions, sharpness, sweeps, worst_case
from dynopt.plotting.runs import ensembles, searches, sections, trajectories
from dynopt.plotting.style import Panel
from dynopt.problems.landscapes.base import Landscape
from dynopt.problems.problem import Problem
from dynopt.solve.fitting.result import Fit
from dynopt.systems.base import System
from dynopt.systems.dynamics.noise.results import NoisyEnsemble, NoisyTrajectory
from dynopt.systems.results import Ensemble, Occurrences, Trajectory
from dynopt.systems.search.state import SearchState

Panels = Callable[[Any], list[Panel]]


def _one(draw: Callable[[Any, Axes], object]) -> Panels:
    return lambda result: [partial(draw, result)]


def _run_panels(run: Trajectory) -> list[Panel]:
    if isinstance(run.state, SearchState):
        return [partial(searches.draw_search, run), partial(searches.draw_gap, run)]
    return trajectories.run_panels(run)


_PANELS: dict[type, Panels] = {  # a subclass comes before its base
    NoisyTrajectory: noise.run_panels,
    Trajectory: _run_panels,
    Problem: _one(functions.draw_problem),
    Landscape: _one(functions.draw_coupled),
    OptimizeResult: _one(functions.draw_optimum),
    WorstCase: worst_case.worst_case_panels,
    RegionOfAttraction: _one(regions.draw_region),
    Fit: fits.fit_panels,
    NoisyEnsemble: noise.ensemble_panels,
    Fluctuations: noise.fluctuations_panels,
    Ensemble: _one(ensembles.draw_ensemble),
    Basins: _one(basins.draw_basins),
    Stability: _one(spectrum.draw_spectrum),
    Equilibrium: _one(lambda result, ax: spectrum.draw_spectrum(result.stability, ax)),
    Equilibria: _one(equilibria.draw_equilibria),
    Continuation: branches.branch_panels,
    BifurcationDiagram: branches.diagram_panels,
    PeriodicOrbit: orbits.orbit_panels,
    Sweep: sweeps.sweep_panels,
    Tuning: _one(sweeps.draw_tuning),
    Lyapunov: _one(attractors.draw_exponents),
    Attractors: attractors.attractors_panels,
    Attractor: _one(attractors.draw_attractor),
    OrbitDiagram: _one(attractors.draw_orbit_diagram),
    Occurrences: _one(sections.draw_section),
    System: portraits.system_panels,
    Sharpness: sharpness.sharpness_panels,
    Comparison: comparisons.comparison_panels,
}


def plot(result: object, ax: Axes | Sequence[Axes] | None = None) -> Axes:
    """Draw a result, a system, a Problem or a landscape. Nothing is shown or saved.

    Args:
        result: what to draw.
        ax: the axes for the main panel, or several for as many panels. By default a new figure holds all.

    Returns:
        The axes of the main panel.

    Reading a plot:
        - Contours are darker where the objective is lower. Their levels follow quantiles, so they are not
          evenly spaced. With more than two variables they show a slice in the first two, through the best
          point or else the middle of the box.
        - What bounds and inequalities forbid is shaded red, and an equality is a dashed line.
        - A branch or a cycle is solid where it is stable, and dashed where it is not. A branch of a flow's
          cycles shows the least and the greatest value of a state.
        - In basins, light grey is "unsettled", black "diverged", dark grey "left_domain" and magenta
          "failed". White starts rest on an equilibrium that does not attract. Beyond eight attractors, they
          are shaded by their objective and the lowest is orange.
        - A run's line breaks where an event resets the state, and a tick at the foot marks each firing. A run
          that turns more than 120 times is drawn as its peaks and troughs.
        - Large results are thinned evenly, to 200 curves of a run, 5,000 runs of an ensemble and 150
          simplices.

    Runs:
        In one variable a run is drawn against time, with the objective on its side. In two it is a path over
        the contours, and in more the objective is drawn against time. The firings of an event are a Poincaré
        section in the first two states that its condition leaves free, or a return map if there is only one.

    Systems:
        A flow of two states gives a phase portrait, a flow of one its phase line, and a map of one a cobweb.
        Any other, up to 50 states, shows its equilibria and attractors in the first two. The view is the
        bounds, or the limits that `ax` already has, or else it holds the five equilibria nearest the origin.
        A portrait comes from Newton's method and a few dozen runs, so it may miss something small.

    Noise:
        An ensemble gives the times of arrival if events stopped its runs. Otherwise it gives bands of
        quantiles, and the histogram of its first state. The curve over that is the stationary law for a flow
        with one position, and else the normal law from `fluctuations`. A portrait shows the mean field.

    Notes:
        On 3-D axes an objective is a surface, and a run or an attractor is drawn in three states. Where
        `t_eval` leaves wide gaps in a run, up to 40 of them are run again. A black box is evaluated at up to
        5,000 feasible points, and the plot has a hole where it raises an error.

    >>> import dynopt as dy
    >>> ax = dy.plot(dy.simulate(dy.heavy_ball("x^2", mass=1, friction=1), [1], until=10))
    >>> ax.figure.savefig("run.png")
    """
    panels = _panels(result)
    axes = axes_for(ax, len(panels))
    for panel, target in zip(panels, axes, strict=False):
        panel(target)
    return axes[0]


def axes_for(ax: Axes | Sequence[Axes] | None, count: int) -> list[Axes]:
    """The axes that the user gave, or `count` in a row on a new figure."""
    if ax is None:
        from matplotlib import pyplot

        size = (6.4, 4.8) if count == 1 else (4.9 * count, 4.0)
        return list(pyplot.subplots(1, count, figsize=size, layout="constrained", squeeze=False)[1].flat)
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not axes or not all(isinstance(item, Axes) for item in axes):
        raise InputError(f"ax must be a Matplotlib Axes or a list of them, not {ax!r:.60}.")
    return axes


def _panels(result: object) -> list[Panel]:
    for kind, panels in _PANELS.items():
        if isinstance(result, kind):
            return panels(result)
    raise InputError(
        "plot takes the result of a run or an analysis, a system, a Problem or a landscape, "
        f"not a {type(result).__name__}."
    )
