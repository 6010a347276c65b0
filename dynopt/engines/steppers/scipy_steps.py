"""The SciPy engine: one run at a time, on the solvers of solve_ivp, with the exact Jacobian."""

import math
import warnings
from typing import Any

import numpy as np
from scipy import integrate

from dynopt.core.checks import Array
from dynopt.engines.steppers import schemes
from dynopt.engines.steppers.segment import Runs, Scheme, Segment, StepResult, rows_of
from dynopt.numerics.newton import LARGEST_DENSE

_FEW = 20  # states that plain Python handles faster than NumPy
_IMPLICIT = (integrate.Radau, integrate.BDF, integrate.LSODA)


def advance(segment: Segment, runs: Runs, rows: Any) -> None:
    # The solvers warn of what they also report, and their reports are checked here.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        for row in rows:
            run = _Run(segment, runs, row)
            if segment.scheme == Scheme.MAP:
                run.iterate()
            elif segment.scheme == Scheme.EXPLICIT and segment.method is None:
                run.sprint()
            while run.outcome is None:
                run.walk()
            runs.states[row], runs.t[row], runs.step[row], runs.outcome[row] = (
                run.y,
                run.t,
                run.h,
                run.outcome,
            )
            runs.allowance[row] = run.allowance
            runs.nfev[row] += run.nfev
            if segment.log:
                segment.log.extend(run.path)


def _finite(values: list[float] | Array) -> bool:
    return math.isfinite(sum(values) if isinstance(values, list) else values.sum())


class _Run:
    """The last good state of a run. Each solver starts from it on a clock of its own, at 0."""

    def __init__(self, segment: Segment, runs: Runs, row: int) -> None:
        self.segment, self.params = segment, rows_of(segment.params, row)
        self.y = runs.states[row].copy()
        self.t, self.stop, self.h = float(runs.t[row]), float(runs.stop[row]), float(runs.step[row])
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
        row = [t, *y.tolist()] if len(y) < _FEW else np.append(t, y)
        if self.segment.log:
            self.path.append(row)
        if (len(y) >= _FEW or math.hypot(*row[1:]) > self.escape) and abs(
            y[: self.segment.size]
        ).max() > self.escape:
            self.outcome = StepResult.ESCAPED
        elif t >= self.stop:
            self.outcome = StepResult.ARRIVED
        elif self.allowance <= 0 or self.segment.cancel[0]:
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

    def sprint(self) -> None:
        """SciPy's compiled DOP853, with a fraction of solve_ivp's overhead. Trouble is left to `walk`."""
        start, span = self.t, self.stop - self.t

        def after_step(elapsed: float, y: Array) -> int:
            if elapsed > 0:
                if not _finite(self.rates(0, y)):
                    return -1
                arrives = elapsed >= span * (1 - 1e-15)
                self.h = self.h if arrives else max(start + elapsed - self.t, 1e-300)
                self.accept(self.stop if arrives else start + elapsed, y)
            return 0 if self.outcome is None else -1

        solver = integrate.ode(self.rates)
        attempts = 3 * int(self.allowance) + 50
        solver.set_integrator(
            "dop853", rtol=self.segment.rtol, atol=self.segment.atol, nsteps=attempts, first_step=self.h
        )
        solver.set_solout(after_step)
        solver.set_initial_value(self.y, 0.0).integrate(span)

    def walk(self) -> None:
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
                if self.outcome is None and schemes.too_small(self.h, self.t):
                    break
        except (ValueError, RuntimeError, ArithmeticError):  # the implicit solvers raise when they meet a NaN
            pass
        if self.outcome is None:
            self.h /= 10
            self.allowance -= 1
            if schemes.too_small(self.h, self.t):
                self.outcome = StepResult.STALLED
            elif self.allowance <= 0:
                self.outcome = StepResult.PAUSED

    def _solver(self, span: float) -> Any:
        segment, options = self.segment, {}
        large = len(self.y) > LARGEST_DENSE
        if segment.scheme == Scheme.EXPLICIT:
            kind = segment.method or integrate.DOP853
        else:
            kind = integrate.Radau if large or segment.slides else integrate.LSODA
        if issubclass(kind, _IMPLICIT):
            sparse = large and not issubclass(kind, integrate.LSODA)
            options["jac"] = lambda _, y: (
                segment.function.sparse_jacobian(y, self.params)
                if sparse
                else segment.function.jacobian(y[None], self.params)[0]
            )
        return kind(
            self.rates, 0.0, self.y, span, rtol=segment.rtol, atol=segment.atol, first_step=self.h, **options
        )
