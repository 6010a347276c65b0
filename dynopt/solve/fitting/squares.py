"""The least-squares problem: measurements, and a model's weighted residuals from them."""

import math
import time
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from dynopt.core.checks import Array
from dynopt.core.endings import OUT_OF_TIME, Halt
from dynopt.core.records import stored
from dynopt.solve.fitting.predictors import FINE, Accuracy, Predictor


@stored("measurements")
@dataclass(frozen=True, eq=False)
class Measurements:
    """`values` and `sigma` are `(K, responses)`, at `places` `(K, inputs)`. A gap is NaN in `values`."""

    places: Array
    values: Array
    sigma: Array

    @cached_property
    def present(self) -> NDArray[np.bool_]:
        return ~np.isnan(self.values)

    @cached_property
    def weighted(self) -> Array:
        return (self.values / self.sigma)[self.present]

    def thinned(self, most: int) -> "Measurements":
        """At most this many rows, from all over the table."""
        # The golden ratio's multiples spread evenly, and alias with no period in the data.
        rows = np.unique((np.arange(most) * (math.sqrt(5) - 1) / 2 % 1 * len(self.places)).astype(int))
        return (
            self
            if len(self.places) <= most
            else Measurements(self.places[rows], self.values[rows], self.sigma[rows])
        )


@dataclass
class Tally:
    """What all the work of one fit shares. `best` is kept for a fit that is cut short."""

    deadline: float
    nfev: int = 0
    best: Array | None = None
    least: float = math.inf


@dataclass(frozen=True, eq=False)
class Squares:
    """Residuals are the predictions less the measurements, over sigma. Trials come in batches `(N, P)`."""

    predictor: Predictor
    measurements: Measurements
    lower: Array
    upper: Array
    tally: Tally
    accuracy: Accuracy = FINE

    @cached_property
    def noise(self) -> float:
        """The length of the residuals that the error of a prediction alone can cause."""
        return 10 * self.predictor.precision * float(np.linalg.norm(self.measurements.weighted))

    def residuals(self, trials: Array) -> Array:
        self._spend(trials)
        return self._less_measured(
            trials, self.predictor.values(trials, self.measurements.places, self.accuracy)
        )

    def linearized(self, trials: Array) -> tuple[Array, Array]:
        """The residuals `(N, M)` and their Jacobians `(N, M, P)`. A trial without a Jacobian is NaN."""
        self._spend(trials)
        measured = self.measurements
        values, slopes = self.predictor.linearized(trials, measured.places, self.accuracy)
        jacobians = slopes[:, measured.present] / measured.sigma[measured.present][:, None]
        residuals = self._less_measured(trials, values)
        residuals[~np.isfinite(np.square(jacobians).sum(axis=(1, 2)))] = np.nan
        return residuals, jacobians

    def _less_measured(self, trials: Array, values: Array) -> Array:
        measured, tally = self.measurements, self.tally
        residuals = values[:, measured.present] / measured.sigma[measured.present] - measured.weighted
        means = sums_of_squares(residuals) / residuals.shape[1]
        if means.min() < tally.least:
            tally.best, tally.least = trials[means.argmin()].copy(), means.min()
        return residuals

    def _spend(self, trials: Array) -> None:
        if self.tally.best is not None and time.monotonic() > self.tally.deadline:
            raise Halt(OUT_OF_TIME)
        self.tally.nfev += len(trials)


def sums_of_squares(residuals: Array) -> Array:
    """Infinite for a row that has no value."""
    sums: Array = np.nan_to_num(np.square(residuals).sum(axis=-1), nan=np.inf, posinf=np.inf)
    return sums
