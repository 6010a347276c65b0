"""The SciPy engine: one run at a time, on the solvers of solve_ivp, with the exact Jacobian."""

import math
import os
import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from scipy import integrate

from dynopt.core.checks import Array
from dynopt.engines.steppers import schemes
from dynopt.engines.steppers.segment import Rows, Runs, Scheme, Segment, StepResult, rows_of
from dynopt.numerics.newton import LARGEST_DENSE

_FEW = 20  # states that plain Python handles faster than NumPy
_IMPLICIT = (integrate.Radau, integrate.BDF, integrate.LSODA)
_LARGE = 1e4  # a state whose rounding nears the default `atol`
_WIDEST_SPREAD = 1e6  # of the states' absolute tolerances, within which the tightest can serve for all


class _CompiledSolver:
    """SciPy's compiled DOP853. It never frees its callbacks, so one solver and one pair serve every run."""

    def __init__(self) -> None:
        self.renew()

    def renew(self) -> None:
        # One thread at a time: LSODA is not re-entrant before SciPy 1.17, and nor are warning filters.
        self.lock = threading.RLock()
        self._callbacks: list[Callable[[float, Array], Any]] = []
        self._ode = integrate.ode(lambda t, y: self._callbacks[0](t, y))
        self._ode.set_integrator("dop853")
        self._ode.set_solout(lambda t, y: self._callbacks[1](t, y))

    def integrate(self, callbacks: list[Callable[..., Any]], y: Array, span: float, **options: float) -> None:
        self._callbacks = callbacks
        try:
            vars(self._ode._integrator).update(options)
            self._ode.set_initial_value(y, 0.0).integrate(span)
        finally:
            self._callbacks = []


_SOLVER = _CompiledSolver()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_SOLVER.renew)  # another thread may have held the lock


def advance(segment: Segment, runs: Runs, rows: Rows) -> Array:
    steps = [np.empty((0, 2 + runs.states.shape[1]))]
    with _SOLVER.lock, _ctrl_c_deferred() as pressed, warnings.catch_warnings(), np.errstate(all="ignore"):
        # The solvers warn of what they also report, and their reports are checked here.
        warnings.filterwarnings("ignore", module=r"scipy\.|dynopt\.")
        for row in rows.tolist():
            if pressed or segment.cancel[0]:
                break
            run = _Run(segment, runs, row, pressed)
            if segment.scheme == Scheme.MAP:
                run.iterate()
            elif segment.scheme == Scheme.EXPLICIT and segment.method is None and run.shares_tolerances():
                run.dop853()
            while run.outcome is None:
                run.solve_ivp()
            runs.states[row], runs.t[row], runs.step[row] = run.y, run.t, run.h
            runs.outcome[row], runs.allowance[row] = run.outcome, run.allowance
            runs.nfev[row] += run.nfev
            if run.path:
                path = np.array(run.path)
                runs.travel[row] = np.maximum(
                    runs.travel[row], np.abs(path[:, 2:] - runs.origin[row]).max(axis=0)
                )
                if segment.records:
                    steps.append(path)
    return np.concatenate(steps)


@contextmanager
def _ctrl_c_deferred() -> Iterator[list[int]]:
    """Note Ctrl-C in the list, and act on it afterwards. A compiled solver swallows exceptions."""
    pressed: list[int] = []
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield pressed
        return
    signal.signal(signal.SIGINT, lambda number, _: pressed.append(number))
    try:
        yield pressed
    finally:
        signal.signal(signal.SIGINT, handler)
        if pressed:
            handler(pressed[0], None)


def _finite(values: list[float] | Array) -> bool:
    return math.isfinite(sum(values) if isinstance(values, list) else values.sum())


class _Run:
    """The last good state of a run. Each solver starts from it on a clock of its own, at 0."""

    def __init__(self, segment: Segment, runs: Runs, row: int, pressed: list[int]) -> None:
        self.segment, self.params, self.row, self.pressed = (
            segment,
            rows_of(segment.params, row),
            row,
            pressed,
        )
        self.y, self.atol, self.rtol = runs.states[row].copy(), runs.atol[row], runs.rtol[row]
        self.t, self.stop = float(runs.t[row]), float(runs.stop[row])
        self.shortest, self.longest = float(runs.shortest[row]), float(runs.longest[row])
        self.h = min(float(runs.step[row]), self.longest)
        self.allowance, self.escape = float(runs.allowance[row]), float(runs.escape[row])
        self.nfev = 0
        self.path: list[Any] = []
        self.outcome: StepResult | None = None
        self._rates = segment.function.kernel.bound(self.params)

    def rates(self, _: float, y: Array) -> Any:
        self.nfev += 1
        return self._rates(y)

    def accept(self, t: float, y: Array) -> None:
        self.t, self.y = t, y.copy()
        self.allowance -= 1
        if len(y) < _FEW:
            values = y.tolist()
            self.path.append([self.row, t, *values])
            may_escape = math.hypot(*values) > self.escape
        else:
            self.path.append(np.append((self.row, t), y))
            may_escape = True
        if may_escape and abs(y[: self.segment.size]).max() > self.escape:
            self.outcome = StepResult.ESCAPED
        elif t >= self.stop:
            self.outcome = StepResult.ARRIVED
        elif self.allowance <= 0 or self.pressed or self.segment.cancel[0]:
            self.outcome = StepResult.PAUSED

    def iterate(self) -> None:
        following = self.rates(0, self.y)
        while self.outcome is None:
            state = np.array(following)
            following = self.rates(0, state)
            if _finite(following):
                self.accept(self.t + 1, state)
            else:
                self.outcome = StepResult.STALLED

    def shares_tolerances(self) -> bool:
        """Whether the tightest can serve for all states. Beside a large one it is lost in rounding."""
        size = self.segment.size
        return bool(abs(self.y[:size]).max() < _LARGE or not (np.ptp(self.rtol) or np.ptp(self.atol[:size])))

    def dop853(self) -> None:
        """SciPy's compiled DOP853, with a fraction of solve_ivp's overhead. Trouble is left to `solve_ivp`.

        It takes one tolerance for all states. So it also hands over when a state that needs a far tighter one
        than the others has become so small that this matters.
        """
        start, span = self.t, self.stop - self.t
        atols = self.atol[: self.segment.size].tolist()
        rtol, least = min(self.rtol.tolist()), max(atols) / _WIDEST_SPREAD
        atol = min(value for value in atols if value >= least)
        delicate = [place for place, value in enumerate(atols) if value < least]

        def after_step(elapsed: float, y: Array) -> int:
            if delicate and any(rtol * abs(y[place]) < atol for place in delicate):
                return -1
            if elapsed > 0:
                if not _finite(self.rates(0, y)):
                    return -1
                arrives = elapsed >= span * (1 - schemes.RESOLVED_SHARE)
                self.h = self.h if arrives else max(start + elapsed - self.t, 1e-300)
                self.accept(self.stop if arrives else start + elapsed, y)
            return 0 if self.outcome is None else -1

        _SOLVER.integrate(
            [self.rates, after_step],
            self.y,
            span,
            rtol=rtol,
            atol=atol,
            nsteps=3 * int(self.allowance) + 50,
            first_step=self.h,
            max_step=self.longest / 1.01
            if self.longest < math.inf
            else 0.0,  # it stretches its last step by 1%
        )

    def solve_ivp(self) -> None:
        """Step until there is an outcome or a step fails. The next solver then begins with a smaller one."""
        start, span = self.t, self.stop - self.t
        self.h = min(self.h, span)
        try:
            solver = self._solver(span)
            while self.outcome is None:
                before = solver.t
                solver.step()
                if solver.status == "failed" or not (_finite(solver.y) and _finite(self.rates(0, solver.y))):
                    break
                arrives = solver.status == "finished"
                self.h = max(self.h, solver.t - before) if arrives else solver.t - before
                self.accept(self.stop if arrives else start + solver.t, solver.y)
                if self.outcome is None and schemes.too_small(self.h, self.t, self.shortest):
                    break
        except (ValueError, RuntimeError, ArithmeticError):  # the implicit solvers raise when they meet a NaN
            pass
        if self.outcome is None:
            self.h /= 10
            self.allowance -= 1
            if schemes.too_small(self.h, self.t, self.shortest):
                self.outcome = StepResult.STALLED
            elif self.allowance <= 0:
                self.outcome = StepResult.PAUSED

    def _solver(self, span: float) -> Any:
        segment = self.segment
        options: dict[str, Any] = {"rtol": self.rtol, "atol": self.atol, "max_step": self.longest}
        large = len(self.y) > LARGEST_DENSE
        if segment.scheme == Scheme.EXPLICIT:
            kind = segment.method or integrate.DOP853
        else:
            kind = integrate.Radau if large or segment.ramp_state >= 0 else integrate.LSODA
        if kind not in (integrate.DOP853, integrate.LSODA):  # the others need not take one for each state
            options["rtol"] = self.rtol.min()
        if issubclass(kind, _IMPLICIT):
            sparse = large and not issubclass(kind, integrate.LSODA)
            options["jac"] = lambda _, y: (
                segment.function.sparse_jacobian(y, self.params)
                if sparse
                else segment.function.jacobian(y[None], self.params)[0]
            )
        return kind(self.rates, 0.0, self.y, span, first_step=self.h, **options)
