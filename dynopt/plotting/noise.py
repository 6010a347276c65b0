"""Plots of noise: bands of quantiles, histograms against the predicted law, and times of passage."""

import math
from contextlib import suppress
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.analysis.noise.fluctuations import Fluctuations, fluctuations
from dynopt.analysis.noise.stationary import stationary_density
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Reason
from dynopt.core.errors import InputError
from dynopt.plotting import style
from dynopt.plotting.runs import trajectories
from dynopt.simulation.simulate import simulate
from dynopt.systems.boxes import coordinate_names
from dynopt.systems.dynamics.base import Dynamics, with_equations
from dynopt.systems.dynamics.noise.results import NoisyEnsemble, NoisyTrajectory

_MOST_BANDED = 3  # positions
_BINS = (10, 80)
_OUTLIERS = 0.001  # the share at each end that a histogram leaves out, since a tail may be heavy
_DECADES = 1e6  # runs whose size changes by more get a logarithmic axis
_FEWEST_SAMPLES = 200  # of a single run, for a histogram
_LARGEST_PREDICTED = 20  # states. For more, the prediction could take longer than the plot.
_STEPS_TO_REST = 20_000
_POINTS = 400


def ensemble_panels(result: NoisyEnsemble) -> list[style.Panel]:
    """The times of passage if runs were stopped, and else the bands and the histogram of the ends."""
    bands: list[style.Panel] = [partial(_draw_bands, result)] if len(result.times) > 1 else []
    if (result.reason == Reason.EVENT).any():
        return [partial(_draw_passages, result), *bands]
    ends = result.states[np.isin(result.status, list(SOUND))]
    return [*bands, partial(_draw_histogram, with_equations(result.system, "This plot"), ends, "the ends")]


def run_panels(run: NoisyTrajectory) -> list[style.Panel]:
    """Those of any run, and the histogram of its second half."""
    panels, late = trajectories.run_panels(run), run.states[run.t > (run.t[0] + run.t[-1]) / 2]
    if len(late) < _FEWEST_SAMPLES or run.reason != Reason.UNTIL:
        return panels
    system = with_equations(run.system, "This plot")
    return [*panels, partial(_draw_histogram, system, late, "the second half of the run")]


def fluctuations_panels(result: Fluctuations) -> list[style.Panel]:
    """The stationary law, where it has any width, and the decay of a disturbance."""
    has_width = result.deviations is not None and result.deviations[:2].any()
    return [partial(draw, result) for draw in (_draw_law, _draw_decay)[0 if has_width else 1 :]]


def _draw_bands(result: NoisyEnsemble, ax: Axes) -> None:
    system, names = result.system, coordinate_names(result.system)
    is_running = np.isfinite(result.paths[..., 0])
    shown, count = is_running.any(axis=1), min(math.prod(system.shape), _MOST_BANDED)
    paths, subject = result.paths[shown, :, :count], names[0] if count == 1 else "position"
    sizes = np.nanmedian(np.abs(paths).max(axis=2), axis=1)
    sizes = sizes[sizes > 0]
    if len(sizes) and _DECADES * sizes.min() < sizes.max():
        paths, subject = np.abs(paths), f"|{subject}|"
        ax.set_yscale("log")
    levels = np.nanquantile(paths, [0.05, 0.25, 0.5, 0.75, 0.95], axis=1)
    for index in range(count):
        colour, (least, low, median, high, most) = style.colour(index), levels[..., index]
        label = style.plain(names[index]) if count > 1 else None
        ax.plot(result.times[shown], median, color=colour, label=label)
        for lower, upper in ((least, most), (low, high)):
            ax.fill_between(result.times[shown], lower, upper, color=colour, alpha=0.2, lw=0)
    ax.margins(x=0)
    among = f"{result.paths.shape[1]:,} runs" if is_running.all() else "those still running"
    title = f"median, 50% and 90% of {among}"
    style.frame(ax, style.clock(system), subject, title)
    style.legend(ax)


def _draw_passages(result: NoisyEnsemble, ax: Axes) -> None:
    times = result.t[result.reason == Reason.EVENT]
    edges = _edges(times)
    if not result.system.continuous:  # each bin holds equally many whole numbers
        width = math.ceil(edges[1] - edges[0])
        edges = np.arange(math.floor(edges[0]) - 0.5, edges[-1] + width, width)
    ax.stairs(*np.histogram(times, edges), fill=True, color=style.colour(0), alpha=0.6)
    if len(times) == len(result):
        ax.axvline(times.mean(), color=style.colour(1), label=f"mean {style.short(times.mean())}")
    title = f"{result.system.name}: {len(times):,} of {len(result):,} runs arrived"
    style.frame(ax, f"{style.clock(result.system)} of arrival", "runs", title)
    style.legend(ax)


def _draw_histogram(system: Dynamics, states: Array, label: str, ax: Axes) -> None:
    """Of the first state."""
    style.frame(ax, system.state_names[0], "density", label)
    if not len(states):
        style.remark(ax, "No run has an end.")
        return
    edges = _edges(states[:, 0])
    density = np.histogram(states[:, 0], edges)[0] / np.diff(edges) / len(states)
    ax.stairs(density, edges, fill=True, color=style.colour(0), alpha=0.6)
    places = np.linspace(edges[0], edges[-1], _POINTS)
    if (exact := stationary_density(system, places)) is not None:
        ax.plot(places, exact, color=style.colour(1), label="stationary law")
    elif (local := _near(system, states)) and local.deviations is not None and local.deviations[0]:
        bell = _bell(places, local.state[0], local.deviations[0])
        ax.plot(places, bell, color=style.colour(1), label="from the linearisation")
    ax.set_ylim(0, min(1.15 * ax.get_ylim()[1], 4 * density.max()))
    style.legend(ax)


def _near(system: Dynamics, states: Array) -> Fluctuations | None:
    """The prediction where the mean field comes to rest, from the median of these states."""
    limit = system.limit() if system.size <= _LARGEST_PREDICTED else None
    if limit is None:
        return None
    start = np.median(states[:, : math.prod(system.shape)], axis=0).reshape(system.shape)
    with suppress(InputError):
        return fluctuations(system, simulate(limit.mean_field, start, max_steps=_STEPS_TO_REST))
    return None


def _edges(values: Array) -> Array:
    count = int(np.clip(math.sqrt(len(values)), *_BINS))
    low, high = np.quantile(values, [_OUTLIERS, 1 - _OUTLIERS])
    if high - low <= count * np.spacing(max(abs(low), abs(high))):
        low, high = low - (abs(low) or 1) / 10, high + (abs(high) or 1) / 10
    return np.linspace(low, high, count + 1)


def _bell(places: Array, mean: float, deviation: float) -> Array:
    return np.asarray(
        np.exp(-(((places - mean) / deviation) ** 2) / 2) / (deviation * math.sqrt(2 * math.pi))
    )


def _draw_law(result: Fluctuations, ax: Axes) -> None:
    names, covariance = coordinate_names(result.system), np.asarray(result.covariance)[:2, :2]
    if len(covariance) == 1:
        mean, deviation = result.state[0], math.sqrt(covariance[0, 0])
        places = mean + deviation * np.linspace(-4, 4, _POINTS)
        ax.plot(places, _bell(places, mean, deviation), color=style.colour(0))
        style.frame(ax, names[0], "density", "normal law with the stationary variance")
        return
    variances, axes = np.linalg.eigh(covariance)
    angles = np.linspace(0, 2 * np.pi, _POINTS)
    ellipse = axes * np.sqrt(np.maximum(variances, 0)) @ [np.cos(angles), np.sin(angles)]
    for radius in (2, 1):
        ax.fill(*(result.state[:2, None] + radius * ellipse), color=style.colour(0), alpha=0.25)
    ax.plot(*result.state[:2], color=style.colour(0), **style.END)
    style.frame(ax, names[0], names[1], "one and two standard deviations")


def _draw_decay(result: Fluctuations, ax: Axes) -> None:
    rate, verdict = result.rate, {True: "stable", False: "unstable", None: "no verdict"}[result.stable]
    style.frame(
        ax,
        style.clock(result.system),
        "root mean square of a disturbance",
        f"{verdict} in mean square",
    )
    if not rate or not math.isfinite(rate):
        style.remark(ax, "There is no finite rate.")
        return
    times = np.linspace(0, 5 / abs(rate), _POINTS)
    ax.semilogy(times, np.exp(-rate * times), color=style.colour(0), label=f"rate {style.short(rate)}")
    style.legend(ax)
