"""Several systems on one problem: where each ends, at what cost, and how fast it converges."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from dynopt.analysis.local.stability import stability
from dynopt.core import checks
from dynopt.core.checks import Array
from dynopt.core.endings import SOUND
from dynopt.core.errors import InputError, listing, suggestion
from dynopt.core.parameters import fresh_name
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System, as_system
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.results import Trajectory

_CURVE_POINTS = 2000
_CURVE_POINTS_OF_A_BLACK_BOX = 100


@stored("comparison")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Comparison(Result):
    """One run of each system. `comparison[name]` is that run.

    Attributes:
        rates, measured_rates: the predicted rate of convergence and the one seen on the run, as in
            `stability`: for each unit of a flow's time, and for each step otherwise. NaN where there is none.
        curves: for each run, rows of (time or step, the objective at the best point then).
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
        return columns | {"t": ends, "rate": self.rates, "measured_rate": self.measured_rates}


def compare(
    systems: Iterable[System] | Mapping[str, System],
    start: Any = None,
    until: Any = None,
    *,
    seed: Any = None,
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
            raise InputError(f"{name}: {error}") from error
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
        named = {str(name): as_system(system) for name, system in systems.items()}
    elif isinstance(systems, Iterable):
        for system in map(as_system, systems):
            named[fresh_name(system.name, named)] = system
    if not named:
        raise InputError("systems must be a list of systems, or a dictionary from labels to systems.")
    first = next(iter(named))
    for name, system in named.items():
        if system.problem is None:
            raise InputError(f"systems must be methods on a problem, and {name} has no objective.")
        if _objective(system) != _objective(named[first]):
            raise InputError(f"systems must share one problem, but {first} and {name} have different ones.")
    return named


def _objective(system: System) -> tuple[Any, ...]:
    problem = system.problem
    assert problem is not None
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
    if start is None or isinstance(start, Trajectory):
        return start
    points, n = system.shape
    values = [start.get(name) for name in system.variables] if isinstance(start, Mapping) else start
    given = checks.array("start", values)
    if isinstance(system, Dynamics) and given.size == n:
        return np.tile(given.ravel(), (points, 1))
    several = given.ndim == 2 and given.shape[1] == n and len(given) != points
    return given[0] if several and (points == 1 or not isinstance(system, Dynamics)) else given


def _rates(run: Trajectory) -> tuple[float | None, float | None]:
    if run.status not in SOUND:
        return None, None
    local = stability(run)
    undecided = isinstance(run.system, Dynamics) and local.stable is None
    return None if undecided else local.rate, local.measured_rate


def _curve(run: Trajectory) -> Array:
    problem = run.system.problem
    assert problem is not None
    most = _CURVE_POINTS_OF_A_BLACK_BOX if problem.is_black_box else _CURVE_POINTS
    rows = np.unique(np.linspace(0, len(run.t) - 1, most).round().astype(int))
    # A search's best point is its first.
    path = run.path[rows] if isinstance(run.system, Dynamics) else run.path[rows, :1]
    points, inverse = np.unique(path.reshape(-1, path.shape[2]), axis=0, return_inverse=True)
    try:
        values = problem.value(points, np.random.default_rng(0))[inverse].reshape(path.shape[:2])
    except Exception:  # a black box that fails must not cost the runs that are done
        values = np.full(path.shape[:2], np.nan)
    return np.column_stack([run.t[rows], np.fmin.reduce(values, axis=1)])
