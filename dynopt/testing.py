"""What every system must do, as checks that you can run on a system of your own. They need no test runner.

`check_system` runs them all. To have one test for each, parametrise over `CHECKS`: each takes a system and a
start, and raises an AssertionError that says what is wrong.
"""

import copy
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from matplotlib.figure import Figure

from dynopt.analysis.local.stability import stability
from dynopt.core.endings import Status
from dynopt.core.errors import InputError
from dynopt.core.types import Positions
from dynopt.io.saved.storage import load, save
from dynopt.plotting.plot import plot
from dynopt.simulation.ensemble import ensemble
from dynopt.simulation.simulate import simulate
from dynopt.systems.base import System

_SHORT = 5  # steps, or units of time
_NOISY_STEP = 0.01  # for both halves and the whole, whose default steps would differ
_RESUMED_ERROR = 1e-6  # of the positions' size: a flow that is resumed takes other steps


def check_system(system: System, start: Positions) -> None:
    """Raise an AssertionError that lists each way in which a system breaks the interface.

    Args:
        system: a flow, a map, a search or a kind of your own, on a formula if it has a problem.
        start: positions from which it needs more than a few steps to settle.

    >>> import dynopt as dy
    >>> from dynopt.testing import check_system
    >>> check_system(dy.nelder_mead(dy.Problem("(x - 1)^2 + y^2")), [3, 2])
    """
    failures = []
    for check in CHECKS:
        try:
            check(system, start)
        except Exception as error:
            failures.append(f"{check.__name__}: {type(error).__name__}: {error}")
    _require(not failures, "\n  ".join([f"{system.name} fails these checks:", *failures]))


def a_run_describes_itself(system: System, start: Positions) -> None:
    run = simulate(system, start, _SHORT, seed=0)
    _require(len(run.states) == len(run.t), "a run needs one state for each time")
    _require((np.diff(run.t) > 0).all(), "the times must increase")
    _require(run.points.shape == system.shape, f"the points must have the system's shape, {system.shape}")
    _require(run.message in repr(run) and "<table>" in run._repr_html_(), "a run must print its message")
    _require(
        {len(column) for column in run.table().values()} == {len(run.t)}, "a table has a row for each time"
    )
    expected = None if system.problem is None else system.problem.value(run.x)
    _require(run.fun == expected, f"fun must be the objective at x, which is {expected}, and not {run.fun}")


def a_short_run_claims_nothing(system: System, start: Positions) -> None:
    run = simulate(system, start, 1, seed=0)
    _require(run.t[-1] == 1, f"until=1 must end at 1, and not at {run.t[-1]}")
    _require(run.status == Status.UNSETTLED, f"so short a run must be unsettled, and not {run.status}")


def a_seed_repeats_a_run(system: System, start: Positions) -> None:
    """Also in a copy, such as a process pool is sent."""
    first = simulate(system, start, _SHORT, seed=3)
    again = simulate(copy.deepcopy(first).system, start, _SHORT, seed=3)
    _require(np.array_equal(again.states, first.states), "all random numbers must come from the run's seed")


def a_run_resumes(system: System, start: Positions) -> None:
    dt = _NOISY_STEP if system.is_noisy and system.continuous else None
    whole = simulate(system, start, 2, seed=3, dt=dt)
    half = simulate(system, start, 1, seed=3, dt=dt)
    for _ in range(2):  # the second time shows a step that changed the state which it was given
        error = np.abs(simulate(system, half, 1, dt=dt).points - whole.points).max()
        _require(
            error <= _RESUMED_ERROR * np.abs(whole.path).max(), "two halves must end where the whole does"
        )


def parameters_change_in_a_copy(system: System, start: Positions) -> None:
    before = dict(system.params)
    for name, value in before.items():
        try:
            other = system.with_params({name: value + 1})
        except InputError:  # that value is out of the parameter's range
            continue
        _require(dict(other.params) == before | {name: value + 1}, f"with_params must change {name} alone")
        _require(dict(system.params) == before, "with_params must leave the first system as it was")


def nothing_changes_in_place(system: System, start: Positions) -> None:
    try:
        system.problem = system.problem
    except AttributeError:
        run = simulate(system, start, 1, seed=0)
        _require(not run.points.flags.writeable, "a run's arrays must be read-only")
    else:
        raise AssertionError("a system must be immutable, as a frozen dataclass is")


def an_ensemble_has_an_end_for_each_start(system: System, start: Positions) -> None:
    runs = ensemble(system, np.array([start, start]), _SHORT, seed=0)
    _require(runs.points.shape == (2, *system.shape), "an ensemble must have the points of each run")
    _require(sum(runs.counts.values()) == 2, "an ensemble must have the status of each run")


def a_wrong_start_is_refused(system: System, start: Positions) -> None:
    points, n = system.shape
    try:
        simulate(system, np.zeros((points + 6, n + 3)), 1)
    except InputError as error:
        _require("start" in str(error), "the error must name the start")
    else:
        raise AssertionError("a start of the wrong shape must raise an InputError")


def stability_gives_a_report(system: System, start: Positions) -> None:
    """A system with no linearisation gets a report that says so."""
    run = simulate(system, start, _SHORT, seed=0)
    _require(stability(system, run).kind, "the report must say what kind of point it is")


def a_run_is_drawn(system: System, start: Positions) -> None:
    ax = Figure().add_subplot()
    plot(simulate(system, start, _SHORT, seed=0), ax=ax)
    _require(ax.has_data(), "the plot is empty")


def a_run_is_saved(system: System, start: Positions) -> None:
    run = simulate(system, start, 1, seed=0)
    with TemporaryDirectory() as folder:
        save(run, Path(folder) / "run.npz")
        loaded = load(Path(folder) / "run.npz")
    first, second = (simulate(each.system, each, 1).points for each in (run, loaded))
    _require(np.array_equal(first, second), "a loaded run must go on as the saved one does")


def _require(condition: object, rule: str) -> None:
    if not condition:
        raise AssertionError(rule)


CHECKS: tuple[Callable[[System, Positions], None], ...] = (
    a_run_describes_itself,
    a_short_run_claims_nothing,
    a_seed_repeats_a_run,
    a_run_resumes,
    parameters_change_in_a_copy,
    nothing_changes_in_place,
    an_ensemble_has_an_end_for_each_start,
    a_wrong_start_is_refused,
    stability_gives_a_report,
    a_run_is_drawn,
    a_run_is_saved,
)
