"""One run of any system."""

from numpy.typing import ArrayLike

from dynopt.core.endings import Interrupted
from dynopt.core.interrupts import keeping_ctrl_c
from dynopt.core.types import ParameterValues, Positions, Seed
from dynopt.engines.settings import ATOL, ESCAPE, RTOL, RunOptions, Solver
from dynopt.simulation.spelling import refusing_max_step
from dynopt.systems.base import System, as_system
from dynopt.systems.events import Condition, Events
from dynopt.systems.results import Trajectory
from dynopt.systems.search.state import SearchState


@refusing_max_step
@keeping_ctrl_c()
def simulate(
    system: System,
    start: Positions | Trajectory | SearchState | None = None,
    until: float | Condition | None = None,
    *,
    rtol: float = RTOL,
    atol: float = ATOL,
    seed: Seed = None,
    params: ParameterValues | None = None,
    engine: str = "auto",
    method: Solver = None,
    velocity: ArrayLike | None = None,
    t_eval: ArrayLike | None = None,
    max_steps: int | None = None,
    max_nfev: int | None = None,
    time_limit: float | None = None,
    escape: float = ESCAPE,
    events: Events | None = None,
    t0: float | None = None,
    max_dt: float | None = None,
    dt: float | None = None,
) -> Trajectory:
    """Run a system from `start`. Bad input raises an InputError; a run that goes wrong returns its status.

    Ctrl-C ends the run with the reason "interrupted", and returns what it has so far.

    Args:
        system: a flow, a map or a search.
        start: positions `(points, n)`, a dictionary by name, or an earlier run to go on from. A search over
            a box needs none.
        until: how long to run, in time or steps. A negative time runs a flow backward. A condition such as
            "x < 0" stops the run there. None runs until the system settles, within a budget.
        rtol, atol: the error allowed in each step of a flow. They also set how near to rest "converged" is.
        seed: fixes the random draws of a search, or of a system with noise.
        params: parameter values for this run.
        engine: "compiled", "numpy" or "scipy". "auto" takes the fastest that is installed.
        method: a method of `solve_ivp`. By default an explicit one runs, and a stiff one where it must.
        velocity: the first velocities, shaped like `start`. They are zero by default.
        t_eval: the times at which to report the state, in place of the engine's own steps.
        max_steps, max_nfev, time_limit: budgets, in steps, evaluations and seconds.
        escape: a run has diverged once it is this many times as large as its start, or as 1.
        events: Events, or conditions alone, to watch for in this run of a flow or map.
        t0: the first time. It is 0 by default, or the last time of the run that `start` is.
        max_dt: the longest step of a flow.
        dt: the step of a flow with noise. By default it follows from the flow's own time scales.

    Returns:
        The Trajectory, whose `status` and `reason` say how it ended. With noise it is a NoisyTrajectory.

    >>> import dynopt as dy
    >>> fall = dy.simulate(dy.Flow({"x": "v", "v": "-2"}), [9, 0], until="x < 0")
    >>> fall.reason, fall.t[-1].round(6).item()
    ('event', 3.0)
    """
    options = RunOptions(
        until=until,
        rtol=rtol,
        atol=atol,
        seed=seed,
        engine=engine,
        method=method,
        velocity=velocity,
        t_eval=t_eval,
        max_steps=max_steps,
        max_nfev=max_nfev,
        time_limit=time_limit,
        escape=escape,
        events=events,
        t0=t0,
        max_dt=max_dt,
        dt=dt,
    )
    system = as_system(system, params, noisy=True)
    try:
        return system.stepper(options).run(start)
    except Interrupted as interruption:
        # The result may be that of another run, inside a search's objective.
        if isinstance(interruption.result, Trajectory) and interruption.result.system is system:
            return interruption.result
        raise
