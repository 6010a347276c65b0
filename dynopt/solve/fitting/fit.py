"""`fit`: check the arguments, search, and report what the search established."""

import math
import time
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.data.columns import Tabular
from dynopt.core.endings import INTERRUPTED, Ending, Halt, Reason
from dynopt.core.errors import InputError, listing
from dynopt.core.parameters import name_of
from dynopt.core.report import describe
from dynopt.core.types import Formula, ParameterValues, Positions, Seed
from dynopt.solve.fitting.global_search import best_trials
from dynopt.solve.fitting.local_search import descend, nearest_optimum
from dynopt.solve.fitting.posing import pose_formula, pose_run
from dynopt.solve.fitting.predictors import Predictor
from dynopt.solve.fitting.result import Fit
from dynopt.solve.fitting.squares import Squares, Tally
from dynopt.solve.fitting.uncertainty import uncertainty_at
from dynopt.solve.fitting.verdict import Point, point_at
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import with_equations

_POLISHED_ROUNDS = (
    2  # the best ends of the coarse search that are refined, since it may misjudge a close pair
)


def fit(
    model: Formula | System,
    data: Tabular,
    guess: ParameterValues | None = None,
    bounds: Mapping[Any, tuple[float | None, float | None]] | None = None,
    *,
    start: Positions | Mapping[Any, Formula] | None = None,
    t0: float | None = None,
    sigma: Positions | str | None = None,
    absolute_sigma: bool = False,
    params: ParameterValues | None = None,
    define: Mapping[Any, Formula] | None = None,
    seed: Seed = 0,
    time_limit: float | None = None,
    engine: str = "auto",
) -> Fit:
    """Fit a formula, a flow or a map to measurements, by least squares with exact derivatives.

    The unknowns are the names in `guess` and `bounds`. From a guess, the fit goes to the optimum that the
    guess leads to. From bounds, it searches the whole box. With both it does both, and says if they differ.

    Args:
        model: an equation such as `"y = a*exp(-b*x)"` or `"log(y) = a - b*x"`, or a flow or a map.
        data: a dictionary of columns, a data frame, or the path of a CSV file. NaN or an empty cell is a gap.
            For a flow or map the columns are `t`, and any of its states and defined names.
        guess: a first value for each unknown.
        bounds: a range for each unknown. None is an open side.
        start: the first state of a flow or map. Each value is a number, or a formula in the unknowns.
        t0: the time of that state. By default, the earliest in the data.
        sigma: the error of each measurement, whose inverse is its weight: a number, an array or the name of
            a column, or a dictionary of those by measured name.
        absolute_sigma: whether sigma is the true error. Otherwise its scale is taken from the residuals.
        params: values for names that are not fitted.
        define: named expressions and functions for an equation.
        seed: it fixes the draws of the search within bounds.
        time_limit: seconds, after which the best fit so far is returned, as it is on Ctrl-C.
        engine: what integrates a flow or map, as in `simulate`.

    Returns:
        The fitted values with their standard errors, the residuals, and the fitted system.

    How it searches:
        From a guess, SciPy's trust-region method takes steps that are relative to each unknown's magnitude.
        It keeps their signs until that stops the progress, so like terms do not swap their parts. From
        bounds, Levenberg–Marquardt descents begin at every order of magnitude down to twelve decades below a
        bound, until two rounds bring nothing better. That proves nothing. An unknown with a guess and an open
        side begins each descent at its guess.

        The derivatives of a flow or map come from its tangent system. Where an unknown moves a jump or an
        event, they come from central differences.

    What success means:
        The unknowns must be unable to remove more than 1e-4 of the residuals, to first order (Bates and
        Watts, "A relative offset orthogonality convergence criterion for nonlinear least squares"). The
        errors come from the linearisation at the fit.

    CSV files:
        Cells may be separated by commas, semicolons, tabs, bars or spaces, in UTF-8, UTF-16 or UTF-32.
        Decimal commas and grouped thousands are read if the numbers show which mark is which. A title,
        comments, a row of units and columns of text are passed over. A header may have another letter case,
        or a unit in brackets. A number such as `1,234` that could be read both ways is refused with its line,
        and so is text in a column that the model needs.

    >>> import dynopt as dy
    >>> decay = dy.Flow({"x": "-k*x"}, params={"k": None})
    >>> data = {"t": [0, 1, 2, 3], "x": [8.0, 4.0, 2.0, 1.0]}
    >>> found = dy.fit(decay, data, bounds={"k": (0, 10), "x0": (0, 100)}, start={"x": "x0"})
    >>> round(found.params["k"], 4), round(found.params["x0"], 4), found.success
    (0.6931, 8.0, True)
    """
    deadline = time.monotonic() + checks.seconds("time_limit", math.inf if time_limit is None else time_limit)
    guesses = {name: checks.number(f"guess: {name}", x) for name, x in _by_name("guess", guess).items()}
    ranges = _by_name("bounds", bounds)
    unknowns = tuple(guesses | ranges)
    if not unknowns:
        raise InputError("fit needs a guess or bounds for each unknown.", missing="guess")
    pairs = [checks.interval(f"bounds: {name}", ranges.get(name), open_ended=True) for name in unknowns]
    lower, upper = np.array(pairs).T
    for name, (low, high) in zip(unknowns, pairs, strict=True):
        if not low <= guesses.get(name, low) <= high:
            raise InputError(
                f"The guess {name} = {guesses[name]:g} is outside its bounds [{low:g}, {high:g}]."
            )

    predictor: Predictor
    if isinstance(model, System):
        _refuse("a flow or map, which has its own", define=define)
        system = with_equations(as_system(model, params), "fit")
        predictor, measurements = pose_run(system, data, unknowns, start, t0, sigma, engine)
    else:
        _refuse("an equation, which has no run", start=start, t0=t0)
        values = {name: checks.number(name, value) for name, value in _by_name("params", params).items()}
        predictor, measurements = pose_formula(model, data, unknowns, values, define, sigma)
    if (count := len(measurements.weighted)) < np.count_nonzero(lower < upper):
        raise InputError(f"There are {len(unknowns)} unknowns, and only {count} measurements.")

    squares = Squares(predictor, measurements, lower, upper, Tally(deadline))
    first = np.array([guesses.get(name, np.nan) for name in unknowns])
    with np.errstate(all="ignore"):
        point, ending = _searched(squares, first, np.random.default_rng(checks.entropy(seed)))
        return _result(point, ending, absolute_sigma)


def _by_name(argument: str, given: Any) -> dict[str, Any]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{argument} must be a dictionary by name, not {given!r:.60}.")
    return {name_of(key): value for key, value in (given or {}).items()}


def _refuse(kind: str, **options: Any) -> None:
    if given := [name for name, value in options.items() if value is not None]:
        raise InputError(f"{listing(given)} cannot go with {kind}.")


def _searched(squares: Squares, guess: Array, rng: np.random.Generator) -> tuple[Point, Ending]:
    """The best point. `guess` is NaN for an unknown that has only bounds."""
    is_boxed = np.isfinite([squares.lower, squares.upper]).all(axis=0)
    has_guess, searches_widely = not np.isnan(guess).any(), is_boxed.any() or np.isnan(guess).any()
    local, ends = None, []
    try:
        if has_guess:
            local = nearest_optimum(squares, guess)
        if searches_widely:
            # An unknown with a guess and no box begins each descent there.
            trials = best_trials(squares, np.where(is_boxed, np.nan, guess), rng)
            ends = [descend(point_at(squares, trial)) for trial in trials[:_POLISHED_ROUNDS]]
    except (Halt, KeyboardInterrupt) as stop:
        if squares.tally.best is None:
            raise
        squares.tally.deadline = math.inf
        so_far = point_at(squares, squares.tally.best)
        best = so_far if local is None or so_far.is_better_than(local) else local
        return best, stop.ending if isinstance(stop, Halt) else INTERRUPTED

    best, *others = [*filter(None, [local]), *ends]
    for other in others:
        if other.is_better_than(best) or (
            other.is_optimum > best.is_optimum and not best.is_better_than(other)
        ):
            best = other
    if best.rss == math.inf:
        place = "anywhere that was tried within the bounds" if searches_widely else "at the guess"
        raise InputError(
            f"The model, or its derivative, has no finite value at some row of the data {place}."
        )
    ending = _ending(best)
    if local is not None and searches_widely:
        ending = ending.noting(_comparison(local, best))
    elif searches_widely:
        ending = ending.noting("It is the best that a search of the bounds found, which proves nothing more.")
    return best, ending


def _ending(point: Point) -> Ending:
    advice = "give a better guess, or bounds"
    if point.is_on_a_slope:
        return Ending(Reason.INCONCLUSIVE, "The fit ends on a slope, which may lead to infinity.", advice)
    if point.is_on_a_plateau:
        cause = "The fit ends on a plateau, where the model does not respond to all its unknowns."
        return Ending(Reason.INCONCLUSIVE, cause, advice)
    ending = Ending(Reason.STOPPING_RULE, "The fit is at an optimum.")
    squares = point.squares
    if (at_a_bound := point.pinned & (squares.lower < squares.upper)).any():
        names = np.array(squares.predictor.unknowns)[at_a_bound]
        return ending.noting(f"A bound holds {listing(names)}, which the errors do not allow for.")
    return ending


def _comparison(local: Point, best: Point) -> str:
    if best is local:
        return "A search of the bounds found nothing better than what the guess leads to."
    values = describe(dict(zip(local.squares.predictor.unknowns, local.x.tolist(), strict=True)))
    note = "The guess leads to a different and worse fit than the search of the bounds: "
    note += f"rss {local.rss:.7g} at {values}."
    if local.rss == math.inf:
        note = "The model has no value at the guess, so this is the fit from the search of the bounds."
    warnings.warn(note, stacklevel=4)
    return note


def _result(point: Point, ending: Ending, absolute_sigma: bool) -> Fit:
    squares = point.squares
    predictor, names = squares.predictor, squares.predictor.unknowns
    squares.tally.deadline = math.inf
    found = uncertainty_at(point, absolute_sigma=absolute_sigma)
    for remark in found.remarks:
        warnings.warn(remark, stacklevel=3)
    system, start = predictor.fitted(point.x)
    return Fit(
        params=dict(zip(names, point.x.tolist(), strict=True)),
        errors=dict(zip(names, np.sqrt(np.diag(found.covariance)).tolist(), strict=True)),
        covariance=found.covariance,
        rss=point.rss,
        residuals=-point.residuals,
        dof=found.dof,
        ending=ending.noting(*found.remarks),
        undetermined=found.undetermined,
        system=system,
        start=start,
        nfev=squares.tally.nfev,
        predictor=predictor,
        measurements=squares.measurements,
        known_covariance=found.spread,
    )
