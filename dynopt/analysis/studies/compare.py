"""Several systems on one problem: where each ends, at what cost, and how fast it converges."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.stability import stability
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND, Interrupted, Reason
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import fresh_name
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.core.types import Positions, Seed
from dynopt.problems.problem import Problem
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import has_equations
from dynopt.systems.results import Trajectory

_CURVE_POINTS = 2000  # more than a plot can show
_CURVE_POINTS_OF_A_BLACK_BOX = 100  # each costs an evaluation, which may be slow


@stored("comparison")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """One run of each system. `comparison[name]` is that run.

    Attributes:
        names, runs: the label and the run of each system.
        rates, measured_rates: the predicted rate of convergence and the one seen on the run, as in
            `stability`: for each unit of a flow's time, and for each step otherwise. NaN where there is none,
            as under noise.
        curves: for each run, rows of (time or step, the objective at the best point then).

    >>> import dynopt as dy
    >>> compared = dy.compare([dy.gradient_flow("x^2"), dy.gradient_descent("x^2", 0.25)], [1])
    >>> compared.clocks, compared["gradient_descent"].status
    (('time', 'step'), 'converged')
    """

    names: tuple[str, ...]
    runs: tuple[Trajectory, ...]
    rates: Array
    measured_rates: Array
    curves: tuple[Array, ...]

    def __getitem__(self, name: str) -> Trajectory:
        if name not in self.names:
            raise KeyError(f"No system is called {name!r}. They are: {listing(self.names)}.")
        return self.runs[self.names.index(name)]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)

    @property
    def clocks(self) -> tuple[str, ...]:
        """For each run, "time" or "step". Rates and durations compare only within one of them."""
        return tuple("time" if run.system.continuous else "step" for run in self.runs)

    @property
    def best(self) -> float:
        """The lowest finite objective on any curve."""
        values = np.concatenate([curve[:, 1] for curve in self.curves])
        return float(values[np.isfinite(values)].min(initial=math.inf))

    def summary(self) -> dict[str, Any]:
        return {"runs": text_table(self.table())}

    def table(self) -> dict[str, Any]:
        columns: dict[str, Any] = {"system": self.names}
        for name in ("status", "fun", "violation", "nfev"):
            columns[name] = [getattr(run, name) for run in self.runs]
        if not any(columns["violation"]):
            del columns["violation"]
        ends = [float(run.t[-1]) for run in self.runs]
        columns |= {"t": ends, "rate": self.rates, "measured_rate": self.measured_rates}
        return columns | ({"per": self.clocks} if len(set(self.clocks)) > 1 else {})


def compare(
    systems: Iterable[System] | Mapping[str, System],
    start: Positions | Trajectory | None = None,
    until: float | str | Mapping[str, float | str | None] | None = None,
    *,
    seed: Seed = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
) -> Comparison:
    """Run methods for one problem from one start, and set their predicted rates beside the measured ones.

    Args:
        systems: a list, or a dictionary from labels to systems.
        start: one point, at which all the points of a coupled system then begin; or several, of which a
            system that moves one takes the first; or a dictionary from labels to starts.
        until: as in `simulate`, or a dictionary from labels to values, since time and steps differ.
        seed, max_nfev, time_limit: as in `simulate`, for each run.

    Returns:
        The runs, their rates, and the objective along each.

    Notes:
        A flow's rate is for each unit of time, and any other rate is for each step. `nfev` counts gradients
        for a flow or map, and values of the objective for a search.

    >>> import dynopt as dy
    >>> methods = {"short": dy.gradient_descent("x^2", 0.05), "long": dy.gradient_descent("x^2", 0.25)}
    >>> dy.compare(methods, [1]).rates.round(3).tolist()
    [0.105, 0.693]
    """
    named = _labelled(systems)
    by_variable = isinstance(start, Mapping) and set(start) == set(next(iter(named.values())).variables)
    starts = dict.fromkeys(named, start) if by_variable else _for_each("start", start, named)
    limits, runs = _for_each("until", until, named), []
    for name, system in named.items():
        try:
            first = _fitted(system, starts.get(name))
            runs.append(
                simulate(system, first, limits.get(name), seed=seed, max_nfev=max_nfev, time_limit=time_limit)
            )
        except InputError as error:
            raise InputError(f"{name}: {error.cause}", advice=error.advice, missing=error.missing) from error
        if runs[-1].reason == Reason.INTERRUPTED:
            raise Interrupted(runs[-1])
    rates = np.array([_rates(run) for run in runs], dtype=float)
    return Comparison(
        names=tuple(named),
        runs=tuple(runs),
        rates=rates[:, 0],
        measured_rates=rates[:, 1],
        curves=tuple(checks.frozen(_curve(run)) for run in runs),
    )


def _labelled(systems: Any) -> dict[str, System]:
    named: dict[str, System] = {}
    if isinstance(systems, Mapping):
        named = {str(name): as_system(system, noisy=True) for name, system in systems.items()}
    elif isinstance(systems, Iterable):
        for system in systems:
            named[fresh_name(as_system(system, noisy=True).name, named)] = system
    if not named:
        raise InputError("systems must be a list of systems, or a dictionary from labels to systems.")
    first = next(iter(named))
    for name, system in named.items():
        if _objective(_problem_of(system, name)) != _objective(_problem_of(named[first], first)):
            raise InputError(f"systems must share one problem, but {first} and {name} have different ones.")
    return named


def _problem_of(system: System, name: str) -> Problem:
    if system.problem is None:
        raise InputError(f"systems must be methods on a problem, and {name} has no objective.")
    return system.problem


def _objective(problem: Problem) -> tuple[Any, ...]:
    formula = problem._source if problem.is_black_box else problem.integrand
    return formula, problem.variables, dict(problem.params)


def _for_each(argument: str, value: Any, names: Mapping[str, System]) -> Mapping[str, Any]:
    if not isinstance(value, Mapping):
        return dict.fromkeys(names, value)
    for name in value.keys() - names:
        raise InputError(
            f"{argument} names {name!r}.{suggestion(name, names)} The systems are: {listing(names)}."
        )
    return value


def _fitted(system: System, start: Any) -> Any:
    """The common start, in the shape that this system takes."""
    if start is None or isinstance(start, Trajectory):
        return start
    rows, n = system.start_shape
    values = [start.get(name) for name in system.variables] if isinstance(start, Mapping) else start
    given = checks.array("start", values)
    if rows > 1 and given.size == n:
        return np.tile(given.ravel(), (rows, 1))
    is_other_count = given.ndim == 2 and given.shape[1] == n and len(given) != system.shape[0]
    return given[0] if rows == 1 and is_other_count else given


def _rates(run: Trajectory) -> tuple[float | None, float | None]:
    if run.status not in SOUND or run.system.is_noisy:
        return None, None
    local = stability(run)
    undecided = has_equations(run.system) and local.stable is None
    return None if undecided else local.rate, local.measured_rate


def _curve(run: Trajectory) -> Array:
    problem = _problem_of(run.system, run.system.name)
    most = _CURVE_POINTS_OF_A_BLACK_BOX if problem.is_black_box else _CURVE_POINTS
    rows = np.unique(np.linspace(0, len(run.t) - 1, most).round().astype(int))
    # Each point of a black box costs an evaluation, and the built-in searches keep their best one first.
    is_first_enough = problem.is_black_box and np.array_equal(run.x, run.points[0])
    path = run.path[rows, :1] if is_first_enough else run.path[rows]
    points, inverse = np.unique(path.reshape(-1, path.shape[2]), axis=0, return_inverse=True)
    try:
        values = problem.value(points, np.random.default_rng(0))[inverse].reshape(path.shape[:2])
    except Exception:  # a black box that fails must not cost the runs that are done
        values = np.full(path.shape[:2], np.nan)
    return np.column_stack([run.t[rows], np.fmin.reduce(values, axis=1)])
