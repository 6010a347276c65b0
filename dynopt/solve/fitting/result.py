"""The result of `fit`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.data.columns import Columns, Tabular
from dynopt.core.endings import Ending, Reason, Status
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.solve.fitting.predictors import Predictor
from dynopt.solve.fitting.squares import Measurements
from dynopt.systems.dynamics.base import Dynamics


class Band(NamedTuple):
    """A prediction `(K, responses)`, and the half-width of its confidence band."""

    values: Array
    margins: Array


@stored("fit")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Result):
    """The unknowns that bring a model nearest to its data.

    Attributes:
        params, errors: the value and the standard error of each unknown. The error is infinite for an
            unknown that the data do not determine.
        covariance: of the unknowns, in the order of `params`.
        rss: the sum of the squared residuals.
        residuals: the measurements less the predictions, over sigma. They go row by row, without the gaps.
        dof: the number of measurements, less the number of combinations of unknowns that they determine.
        ending: how the fit ended. `success`, `status`, `reason` and `message` come from it.
        undetermined: each group of unknowns that can change together with no effect on the fit.
        system, start: the flow or map with the fitted parameters, and its first state. None for a formula.
        nfev: how many values of the unknowns were tried.

    >>> import dynopt as dy
    >>> line = dy.fit("y = a*x", {"x": [1, 2, 3], "y": [2.1, 3.9, 6.0]}, guess={"a": 1})
    >>> round(line.params["a"], 3), round(line.errors["a"], 3), line.success
    (1.993, 0.026, True)
    >>> line.predict({"x": [10]})["y"].round(2)
    array([19.93])
    """

    params: Mapping[str, float]
    errors: Mapping[str, float]
    covariance: Array
    rss: float
    residuals: Array
    dof: int
    ending: Ending
    undetermined: tuple[tuple[str, ...], ...]
    system: Dynamics | None
    start: Array | None
    nfev: int
    # The rest serves predictions and plots.
    predictor: Predictor
    measurements: Measurements
    known_covariance: Array  # of what the data do determine, which is all that a prediction depends on

    @property
    def success(self) -> bool:
        """Whether the unknowns are at an optimum, and neither on a slope nor on a plateau."""
        return self.status == Status.CONVERGED

    @property
    def status(self) -> Status:
        return self.ending.status

    @property
    def reason(self) -> Reason:
        return self.ending.reason

    @property
    def message(self) -> str:
        return self.ending.message

    def predict(self, data: Tabular) -> dict[str, Array]:
        """What the fitted model gives for each measured quantity, at other inputs or other times `t`."""
        predictor = self.predictor
        places = Columns(data, predictor.inputs).stacked(predictor.inputs)
        if np.isnan(places).any():
            raise InputError("The inputs of a prediction must have no gaps.")
        with np.errstate(all="ignore"):
            values = predictor.values(self._x, places)[0]
        return dict(zip(predictor.responses, values.T, strict=True))

    def band(self, places: Array, confidence: float = 0.95) -> Band:
        """The prediction at rows of inputs, with its confidence band to first order."""
        with np.errstate(all="ignore"):
            values, slopes = self.predictor.linearized(self._x, checks.array("places", places))
            variances = np.einsum("krp,pq,krq->kr", slopes[0], self.known_covariance, slopes[0])
        return Band(values[0], stdtrit(self.dof, (1 + confidence) / 2) * np.sqrt(np.abs(variances)))

    def summary(self) -> dict[str, Any]:
        rows = {"status": self.status, "message": self.message, "unknowns": text_table(self.table(), 60)}
        return rows | {"rss": self.rss, "dof": self.dof, "nfev": self.nfev}

    def table(self) -> dict[str, Any]:
        return {"name": [*self.params], "value": [*self.params.values()], "error": [*self.errors.values()]}

    @property
    def _x(self) -> Array:
        return np.array([[*self.params.values()]])
