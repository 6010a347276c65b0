"""The plot of a fit: the data with the model and its confidence band, and the residuals."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from dynopt.core.checks import Array
from dynopt.plotting import style
from dynopt.plotting.style import Panel
from dynopt.solve.fitting.result import Fit

_CURVE_POINTS = 400
_MOST_LARGE_DOTS = 300


def fit_panels(fit: Fit) -> list[Panel]:
    return [partial(draw_fit, fit), partial(draw_residuals, fit)]


def draw_fit(fit: Fit, ax: Axes) -> None:
    """Against the one input. With several, the measurements are drawn against their predictions."""
    measured, names = fit.measurements, fit.predictor.responses
    across, label = _abscissa(fit)
    grid = _grid(fit, across)
    for index, name in enumerate(names):
        colour = style.colour(index)
        ax.plot(across, measured.values[:, index], color=colour, label=style.plain(name), **_dots(across))
    if len(fit.predictor.inputs) != 1:
        ax.plot(grid, grid, color=style.INK, lw=1, label="fit")
    else:
        values, margins = fit.band(grid[:, None])
        for index, (curve, margin) in enumerate(zip(values.T, margins.T, strict=True)):
            look: style.Marks = {"color": style.colour(index), "lw": 0, "alpha": 0.2}
            ax.plot(grid, curve, color=style.colour(index), lw=1.5, label="fit" if len(names) == 1 else None)
            label_of_band = "95% confidence" if index == len(names) - 1 else None
            ax.fill_between(grid, curve - margin, curve + margin, label=label_of_band, **look)
    title = f"rss = {fit.rss:.5g}" if fit.success else f"rss = {fit.rss:.5g}, and no optimum"
    style.frame(ax, label, names[0] if len(names) == 1 else "value", title)
    style.legend(ax)


def draw_residuals(fit: Fit, ax: Axes) -> None:
    measured = fit.measurements
    across, label = _abscissa(fit)
    residuals = np.full(measured.values.shape, np.nan)
    residuals[measured.present] = fit.residuals
    ax.axhline(0, **style.GUIDE)
    for index, column in enumerate(residuals.T):
        ax.plot(across, column, color=style.colour(index), **_dots(across))
    is_weighted = bool((measured.sigma != 1).any())
    style.frame(ax, label, "(measured − fitted) / sigma" if is_weighted else "measured − fitted", "Residuals")


def _abscissa(fit: Fit) -> tuple[Array, str]:
    measured, predictor = fit.measurements, fit.predictor
    if len(predictor.inputs) == 1:
        return measured.places[:, 0], predictor.inputs[0]
    return measured.values[:, 0] - fit.residuals * measured.sigma[:, 0], f"fitted {predictor.responses[0]}"


def _grid(fit: Fit, across: Array) -> Array:
    grid = np.union1d(np.linspace(across.min(), across.max(), _CURVE_POINTS), across[:_CURVE_POINTS])
    return grid if fit.system is None or fit.system.continuous else np.unique(grid.round())


def _dots(across: Array) -> style.Marks:
    return {"marker": "o", "ls": "none", "ms": 4 if len(across) <= _MOST_LARGE_DOTS else 1.5, "zorder": 3}
