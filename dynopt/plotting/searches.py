"""Plots of one run of a search: what it did on the landscape, and its progress against evaluations."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from dynopt.core.checks import Array
from dynopt.methods.piyavskii.search import PiyavskiiState
from dynopt.methods.simplex.nelder_mead import SimplexState
from dynopt.methods.simplex.noisy_search import NoisySearchState
from dynopt.methods.tunneling.search import TunnelingState
from dynopt.plotting import style
from dynopt.plotting.landscape import draw_landscape, objective
from dynopt.plotting.paths import thinned
from dynopt.problems.problem import Problem
from dynopt.systems.results import Trajectory

_MOST_SIMPLICES = 150
_MOST_DOTS = 5_000
_CURVE_POINTS = 1_500
_MAIN, _SECOND = style.colour(0), style.colour(1)


def draw_search(run: Trajectory, ax: Axes) -> None:
    """The run over the objective's curve, or over its contours in the first two variables."""
    state, problem = run.state, run.state.system.problem
    draw_landscape(ax, problem, run.path, through=run.x)
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
    if isinstance(state, PiyavskiiState):
        _draw_envelope(state, ax)
    elif isinstance(state, TunnelingState):
        _draw_chain(state, ax)
    elif isinstance(state, SimplexState | NoisySearchState):
        _draw_simplices(run, ax)
    else:
        records = run.path[np.append(True, np.diff(run.path, axis=0).any(axis=(1, 2))), 0]
        ax.plot(*_placed(problem, records).T, color=_MAIN, lw=0.8, marker="o", ms=4, label="records")
    if np.isfinite(state.fun):
        ax.plot(*_placed(problem, run.x, state.fun).T, label="best", **style.BEST)
    title = f"{run.system.name}: {run.status} at {style.short(run.x, np.ptp(ax.get_xlim()))}"
    style.frame(ax, title=title + "\nslice through that point" * (len(run.x) > 2))
    style.legend(ax, place="below")


def draw_gap(run: Trajectory, ax: Axes) -> None:
    """Piyavskii's gap, or else the best value so far, against evaluations."""
    state = run.state
    if isinstance(state, PiyavskiiState) and state.envelope is not None:
        counts, values = np.transpose(list(state.gaps))
        ax.axhline(run.state.system.tol, label="tol", **style.GUIDE)
        # On these axes either kind of minorant gives a straight line in the end.
        label, log_counts, log_values = "record − bound", not state.envelope.minorant.smooth, True
    else:
        counts, values = np.reshape([*state.records, (state.nfev, state.fun)], (-1, 2)).T
        label, log_counts = "best value", not isinstance(state, SimplexState)
        log_values = bool(0 < 100 * values.min() < values.max() < np.inf)
        if not log_counts and np.isfinite(state.fun) and (values > state.fun).any():
            label, log_values, values = "best value − final value", True, values - state.fun
    shown = np.isfinite(values) & ((values > 0) | (not log_values))
    ax.plot(counts[shown], values[shown], color=_MAIN, drawstyle="steps-post")
    if isinstance(state, TunnelingState) and state.chain:
        minima = np.transpose([(link.nfev, link.fun) for link in state.chain])
        ax.plot(*minima, color=_MAIN, label="minima", **style.END)
    if isinstance(state, NoisySearchState) and state.interval:
        ax.axhspan(*state.interval, color=_SECOND, alpha=0.2, lw=0, label="confidence interval")
    if shown.any():
        ax.set(xscale="log" if log_counts else "linear", yscale="log" if log_values else "linear")
    title = f"objective {style.short(run.fun)} after {run.nfev:,} evaluation{'s' * (run.nfev != 1)}"
    style.frame(ax, "evaluations", label, title)
    style.legend(ax)


def _placed(problem: Problem, points: Array, values: Any = None) -> Array:
    """Where points lie in the picture, `(N, 2)`: on the curve, or in the plane of the first two variables."""
    points = np.reshape(points, (-1, len(problem.variables)))
    if points.shape[1] > 1:
        return points[:, :2]
    return np.column_stack([points, objective(problem, points) if values is None else np.ravel(values)])


def _draw_simplices(run: Trajectory, ax: Axes) -> None:
    state, problem = run.state, run.state.system.problem
    if isinstance(state, NoisySearchState) and state.draws:
        points, means = map(np.array, zip(*state.draws[thinned(len(state.draws), _MOST_DOTS)], strict=True))
        ax.plot(*_placed(problem, points, means).T, ".", color=_MAIN, ms=2.5, alpha=0.6, label="first stage")
    path = run.path[np.ptp(run.path, axis=1).any(axis=1)]
    path = path[thinned(len(path), _MOST_SIMPLICES)]
    if not len(path):
        return
    vertices = _placed(problem, path).reshape(len(path), -1, 2)
    ring = np.arange(vertices.shape[1])
    edges = np.stack([vertices, vertices[:, ring - 1]], axis=2).reshape(-1, 2, 2)
    ax.add_collection(LineCollection(list(edges), colors=_SECOND, linewidths=0.8, label="simplex"))
    ax.plot(*vertices[0].T, color=_SECOND, label="first vertices", **style.START)


def _draw_chain(state: TunnelingState, ax: Axes) -> None:
    problem = state.system.problem
    if not state.chain:
        return
    minima = _placed(problem, np.array([link.x for link in state.chain]), [link.fun for link in state.chain])
    entries = _placed(problem, np.array([link.entry for link in state.chain]))
    if len(problem.variables) == 1:
        x = np.linspace(problem.lower, problem.upper, _CURVE_POINTS)
        for tunnel in state.tunnels:
            ax.plot(x, tunnel.surface(x), color=_SECOND, lw=0.9, ls="--", label="R")
    else:
        for minimum, root in zip(minima, entries[1:], strict=False):
            ax.plot(*np.transpose([minimum, root]), color=_SECOND, lw=1.1, ls="--", label="tunnel")
        for entry, minimum in zip(entries, minima, strict=True):
            ax.plot(*np.transpose([entry, minimum]), color=_MAIN, lw=1.3, label="descent")
    ax.plot(*entries[0], color=_MAIN, label="start", clip_on=False, **style.START)
    if len(entries) > 1:
        ax.plot(*entries[1:].T, "x", color=_SECOND, zorder=4, label="point past a root")
    ax.plot(*minima.T, color=_MAIN, label="minima", clip_on=False, **style.END)


def _draw_envelope(state: PiyavskiiState, ax: Axes) -> None:
    problem, samples = state.system.problem, state.evaluations
    if not samples:
        return
    shown = samples[thinned(len(samples), _MOST_DOTS)]
    dots = _placed(problem, np.array([sample.x for sample in shown]), [sample.value for sample in shown])
    ax.plot(*dots.T, ".", color=_MAIN, ms=5 if len(shown) < 200 else 2, zorder=3, label="samples")
    if len(problem.variables) > 1 or state.envelope is None:
        return
    candidates = getattr(state.system, "candidates", None)
    grid = np.union1d(np.linspace(*ax.get_xlim(), _CURVE_POINTS), dots[:_CURVE_POINTS, 0])
    x = grid[:, None] if candidates is None else np.sort(candidates, axis=0)
    heights = state.envelope_at(x)
    ax.plot(x, heights, "-" if candidates is None else "_", color=_SECOND, lw=0.9, label="envelope")
    bottom, top = ax.get_ylim()
    ax.set_ylim(min(bottom, heights.min() - 0.05 * (top - heights.min())), max(top, dots[:, 1].max()))
