"""The checked options of a run, and the choice of its engine."""

import math
import time
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from numpy.typing import ArrayLike

from dynopt.core import checks
from dynopt.core.errors import InputError
from dynopt.core.types import Seed
from dynopt.engines.equations import Equations

if TYPE_CHECKING:
    from scipy.integrate import OdeSolver

Solver: TypeAlias = "str | type[OdeSolver] | None"

RTOL, ATOL, ESCAPE = 1e-8, 1e-10, 1e15
HORIZON = 1e100  # the latest time that a run may reach
TIGHTEST_RTOL = 2.3e-14  # solve_ivp raises any tighter one to this
_STEPS_TO_SETTLE = {True: 50_000, False: 200_000}  # for flows, and for maps
_STEPS_TO_ARRIVE = 2_000_000
_LARGEST_COMPILED_ALONE = 300  # one run of a larger system fills NumPy's arrays, and only one SIMD lane

_LEAST_ATOL = 1e-140  # SciPy squares an error over its tolerance

_MODULES = {"compiled": "compiled.engine", "numpy": "numpy_lanes", "scipy": "scipy_steps"}
_ALIASES = {"numba": "compiled", "solve_ivp": "scipy"}
_METHODS = ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """The options of `simulate` and `ensemble`, as the user gave them. A stepper checks those that it uses.

    Attributes:
        until: a duration, a condition to stop at, or None for a run that goes on until it settles.
        rtol, atol, seed, engine, method, velocity, t_eval: as `simulate` describes them.
        max_steps, max_nfev, time_limit, escape, events, t0, max_dt, dt: likewise.

    >>> import dynopt as dy
    >>> dy.gradient_flow("x^2").stepper(dy.RunOptions(until=2)).run([1]).t[-1].item()
    2.0
    """

    until: Any = None
    rtol: float = RTOL
    atol: float = ATOL
    seed: Seed = None
    engine: str = "auto"
    method: Solver = None
    velocity: ArrayLike | None = None
    t_eval: ArrayLike | None = None
    max_steps: int | None = None
    max_nfev: int | None = None
    time_limit: float | None = None
    escape: float = ESCAPE
    events: Any = None
    t0: float | None = None
    max_dt: float | None = None
    dt: float | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`until` is infinite for a run that goes on until it settles. `deadline` is a reading of `time.time`."""

    until: float
    rtol: float
    atol: float
    engine: str
    method: Any
    max_steps: float
    max_nfev: float
    deadline: float
    escape: float
    max_dt: float = math.inf
    keeps_events: bool = False

    def is_out_of_time(self) -> bool:
        return time.time() >= self.deadline


def settings_for(core: Equations, options: RunOptions, *, alone: bool = False) -> Settings:
    """Check the options for an ensemble, or for one run `alone`."""
    until, rtol, time_limit = options.until, options.rtol, options.time_limit
    max_steps, max_nfev = options.max_steps, options.max_nfev
    if until is None:
        duration, steps = math.inf, float(_STEPS_TO_SETTLE[core.continuous])
    elif core.continuous:
        duration, steps = checks.positive("until", until), _STEPS_TO_ARRIVE
    else:
        duration, steps = checks.count("until", until), math.inf
    if HORIZON < duration < math.inf:
        raise InputError(f"until must be at most {HORIZON:g}. None runs until the system settles.")
    if checks.positive("rtol", rtol) >= 1:
        raise InputError(f"rtol must be below 1, not {rtol:g}.")
    if options.max_dt is not None and not core.continuous:
        raise InputError("max_dt limits the steps of a flow, and this system is a map.")
    max_dt = math.inf if options.max_dt is None else checks.seconds("max_dt", options.max_dt)
    if duration < math.inf and core.continuous:
        steps += duration / max_dt
    seconds = math.inf if time_limit is None else checks.seconds("time_limit", time_limit)
    deadline = time.time() + seconds
    return Settings(
        until=duration,
        rtol=max(float(rtol), TIGHTEST_RTOL),
        atol=max(checks.nonnegative("atol", options.atol), _LEAST_ATOL),
        engine=_engine_name(core, options.engine, options.method, alone),
        method=_solver(core, options.method),
        max_steps=steps if max_steps is None else checks.count("max_steps", max_steps),
        max_nfev=math.inf if max_nfev is None else checks.count("max_nfev", max_nfev),
        deadline=deadline,
        max_dt=max_dt,
        escape=checks.positive("escape", options.escape),
    )


@cache
def engine_named(name: str) -> Any:
    """The module of an engine. Each has `advance(segment, runs, rows)`, as Segment describes it."""
    return import_module(f"dynopt.engines.steppers.{_MODULES[name]}")


@cache
def has_compiler() -> bool:
    try:
        import_module("llvmlite.binding")
    except (ImportError, OSError):
        return False
    return True


def _engine_name(core: Equations, engine: Any, method: Any, alone: bool) -> str:
    name = checks.choice("engine", engine, ("auto", *_MODULES, *_ALIASES))
    name = _ALIASES.get(name, name)
    if method is not None and name not in ("auto", "scipy"):
        raise InputError(f"method chooses a solver of solve_ivp, so it cannot go with engine={name!r}.")
    if name == "compiled" and not has_compiler():
        raise InputError("engine='compiled' needs llvmlite: pip install 'dynopt-dynamics[fast]'.")
    if name != "auto":
        return name
    if method is not None or (alone and (len(core.states) > _LARGEST_COMPILED_ALONE or core.slides)):
        return "scipy"
    if not core.function.holds_arrays and has_compiler():
        return "compiled"
    return "scipy" if alone else "numpy"


def _solver(core: Equations, method: Any) -> Any:
    if method is None:
        return None
    from scipy import integrate

    if not core.continuous:
        raise InputError("method chooses an ODE solver, and this system is a map.")
    if not (isinstance(method, type) and issubclass(method, integrate.OdeSolver)):
        method = getattr(integrate, checks.choice("method", method, _METHODS))
    if issubclass(method, integrate.Radau | integrate.BDF | integrate.LSODA) and core.function.is_matrix_free:
        raise InputError(
            f"method={method.__name__!r} factors the Jacobian, which is too large and dense for that here.",
            advice="Leave the method to its default.",
        )
    return method
