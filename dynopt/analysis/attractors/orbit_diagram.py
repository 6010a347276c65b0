"""`orbit_diagram`: what a run visits in the long term, for each value of a parameter."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from dynopt.analysis.attractors.paths import Path, follow, states_at
from dynopt.analysis.attractors.starts import origin_of
from dynopt.analysis.local.resting import as_dynamics
from dynopt.core import checks, limits
from dynopt.core.checks import Array
from dynopt.core.endings import STATUS_CODES, Reason, statuses, tally
from dynopt.core.errors import InputError
from dynopt.core.records import stored
from dynopt.core.report import Result, text_table
from dynopt.core.types import Name, ParameterValues, Pool, Positions
from dynopt.engines.dispatch import Workers
from dynopt.engines.many import run_many
from dynopt.engines.settings import ATOL, RTOL, RunOptions, Settings, settings_for
from dynopt.numerics.newton import Rows
from dynopt.systems import boxes
from dynopt.systems.base import System, refuse_noise
from dynopt.systems.dynamics.base import Dynamics
from dynopt.systems.results import Trajectory

# In the engine's steps. A flow takes about thirty to an oscillation.
_TRANSIENT = 20_000
_RECORDED = {True: 2500, False: 1000}  # for flows, and for maps
_MOST_POINTS = 300  # for a value with no period
_RIPPLE = 100  # tolerances: a state that moves less has no maxima but those of the integration error
_INSTANT = 1e-13  # of the time: a step that takes no longer is an event's reset
_BISECTIONS = 20
_MOST_VALUES = 100_000


@stored("orbit_diagram")
@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class OrbitDiagram(Result):
    """What the run from one start visits after its transient, for each value of a parameter.

    Attributes:
        name, values: the parameter, and its values `(N,)`.
        state: the name of the state that is recorded.
        points: for each value, an array of the values that this state takes in a map, or of its local maxima
            in a flow. A periodic run gives one period, one at rest one point, and one that went wrong none.
        periods: the number of points in one period, or 0 for none. It is 1 for a fixed point of a map, and
            0 for a flow at rest.
        durations: the period in time or steps, or NaN.
        status: how each run ended.

    >>> import dynopt as dy
    >>> found = dy.orbit_diagram(dy.Map({"x": "r*x*(1 - x)"}, {"r": 3}), [0.3], {"r": [2.5, 3.2]})
    >>> found.points[0].round(3), found.durations
    (array([0.6]), array([1., 2.]))
    """

    system: System
    name: str
    values: Array
    state: str
    counts: Rows
    visited: Array
    periods: Rows
    durations: Array
    status: Any

    @property
    def points(self) -> tuple[Array, ...]:
        return tuple(np.split(self.visited, np.cumsum(self.counts)[:-1]))

    def summary(self) -> dict[str, Any]:
        kinds = [self._kind(index) for index in range(len(self.values))]
        firsts = [index for index, kind in enumerate(kinds) if not index or kind != kinds[index - 1]]
        lasts = [index - 1 for index in (*firsts[1:], len(kinds))]
        columns = {
            f"{self.name} from": self.values[firsts],
            "to": self.values[lasts],
            "run": [kinds[k] for k in firsts],
        }
        return {"state": self.state, "counts": tally(self.status), "ranges": text_table(columns, 12)}

    def table(self) -> dict[str, Any]:
        """A row for each point."""
        columns = {self.name: self.values, "period (points)": self.periods}
        repeated = {name: np.repeat(column, self.counts) for name, column in columns.items()}
        return repeated | {self.state: self.visited}

    def _kind(self, index: int) -> str:
        if self.status[index] != "unsettled":
            return str(self.status[index])
        return f"period {self.periods[index]}" if self.periods[index] else "no period"


def orbit_diagram(
    system: System,
    start: Positions | Trajectory,
    over: Mapping[Any, ArrayLike],
    *,
    state: Name | None = None,
    transient: float | None = None,
    params: ParameterValues | None = None,
    rtol: float = RTOL,
    atol: float = ATOL,
    engine: str = "auto",
    threads: int | None = None,
    executor: Pool | None = None,
    progress: bool | None = None,
) -> OrbitDiagram:
    """Run from one start for each value of a parameter, and record what is visited after the transient.

    Args:
        system: a flow or map.
        start: the positions from which every run begins, or a run whose last state serves.
        over: one parameter, with a list of its values.
        state: the state to record. By default the first.
        transient: the time or the steps to leave out. By default 20,000 of the engine's steps.
        params, rtol, atol, engine, threads, executor, progress: as for `ensemble`.

    Returns:
        The points for each value, and the periods.

    Notes:
        A run with no period gives up to 300 points. Beside a bifurcation a run settles slowly, and may show
        no period until `transient` is raised.

    >>> import dynopt as dy
    >>> descent = dy.gradient_descent("x^4/4 - x^2/2", step=0.5)
    >>> dy.orbit_diagram(descent, [0.5], over={"step": [0.9, 1.1, 1.25, 1.5]}).periods
    array([1, 2, 4, 0])
    """
    system = as_dynamics(system, "orbit_diagram", params)
    name, values = _one_parameter(system, over)
    index = 0 if state is None else boxes.coordinates(system, state, "state")[0]
    systems = [system.with_params({name: value}) for value in values]
    if isinstance(start, Trajectory) and start.states.shape[1] == system.size:
        origin = start.states[-1]
    elif start is None:
        raise InputError(f"orbit_diagram needs start, with the shape {system.shape}.")
    else:
        origin = origin_of(system, {}, start.points if isinstance(start, Trajectory) else start)
    if transient is not None:
        checks.positive("transient", transient)
    steps = _TRANSIENT if transient is None else None
    options = RunOptions(until=transient, max_steps=steps, rtol=rtol, atol=atol, engine=engine)
    settings = settings_for(system.core, options)
    rows = np.array([each.params.vector for each in systems])
    workers = Workers(threads, executor, progress)
    ends, complete = run_many(system.core, np.tile(origin, (len(values), 1)), rows, settings, workers)
    if not complete:
        raise KeyboardInterrupt

    points, durations, codes = [], np.full(len(values), np.nan), STATUS_CODES[ends.ending]
    for row, each in enumerate(systems):
        path = Path(ends.t[row : row + 1], ends.states[row : row + 1], tuple(Reason)[ends.ending[row]])
        if path.reason in (Reason.MAX_STEPS, Reason.UNTIL):
            path = follow(each, settings, ends.states[row], ends.t[row], steps=_RECORDED[system.continuous])
        if path.reason == Reason.AT_REST and not system.continuous:
            path = dataclasses.replace(path, period=1)
        points.append(_visited(each, settings, path, index))
        durations[row], codes[row] = path.period or np.nan, path.reason.status.code
    counts = np.array([len(found) for found in points])
    return OrbitDiagram(
        system=system,
        name=name,
        values=values,
        state=system.state_names[index],
        counts=counts,
        visited=np.concatenate(points),
        periods=np.where(np.isnan(durations), 0, counts),
        durations=durations,
        status=statuses(codes),
    )


def _one_parameter(system: Dynamics, over: Mapping[Any, ArrayLike]) -> tuple[str, Array]:
    if not isinstance(over, Mapping) or len(over) != 1:
        raise InputError('over must map one parameter to its values, as in {"step": np.linspace(1, 2, 500)}.')
    ((key, given),) = over.items()
    name, values = system.params.resolve(key), checks.array(f"over: {key}", given)
    refuse_noise(system, [name])
    if values.ndim != 1 or not len(values):
        raise InputError(f"over must give {name} a list of values, not an array of the shape {values.shape}.")
    limits.enforce("Values in an orbit diagram", len(values), _MOST_VALUES)
    return name, values.copy()


def _visited(system: Dynamics, settings: Settings, path: Path, index: int) -> Array:
    values = path.states[:, index]
    if path.reason == Reason.AT_REST:
        return values[-1:]
    if path.reason not in (Reason.MAX_STEPS, Reason.PERIODIC):
        return values[:0]
    if not system.continuous:
        return values[-int(path.period or _MOST_POINTS) :]
    if np.ptp(values) <= _RIPPLE * (settings.atol + settings.rtol * abs(values[-1])):
        return values[-1:]
    for _ in range(2):  # a cubic is truest near its ends, so the states that were found join the path
        times = _times_of_maxima(system, path, index)
        if path.period:
            times = times[times > path.t[-1] - path.period]
        times = times[-_MOST_POINTS:]
        peaks = states_at(system, settings, path, times)
        t, kept = np.unique(np.append(path.t, times), return_index=True)
        path = dataclasses.replace(path, t=t, states=np.vstack([path.states, peaks])[kept])
    return peaks[:, index]


def _times_of_maxima(system: Dynamics, path: Path, index: int) -> Array:
    """Where the cubic through each step peaks. A small error in such a time hardly changes the maximum."""
    rates = system.function(system.with_clock(path.states, path.t), system.params.vector)[:, index]
    changes = np.diff(path.states[:, index])
    resets = np.diff(path.t) <= _INSTANT * np.abs(path.t[1:])
    steps = np.flatnonzero((rates[:-1] > 0) & ((rates[1:] <= 0) | (resets & (changes < 0))))
    widths, rises = np.diff(path.t)[steps], changes[steps]
    first, last = rates[steps] * widths, rates[steps + 1] * widths
    low, high = np.zeros(len(steps)), np.ones(len(steps))
    for _ in range(_BISECTIONS):
        s = (low + high) / 2
        rising = first * (1 - s) * (1 - 3 * s) + last * s * (3 * s - 2) + 6 * rises * s * (1 - s) > 0
        low, high = np.where(rising, s, low), np.where(rising, high, s)
    times: Array = path.t[steps] + np.where(resets[steps] & (rises < 0), 0, low * widths)
    return times
