"""The peers: a lambdify + solve_ivp loop, and heyoka driven by hand in SIMD batches.

Each takes whole first states `(N, size)` and returns the last ones.
"""

from typing import Any

import heyoka
import numpy as np
import sympy
from scipy.integrate import solve_ivp

heyoka.set_nthreads(1)
heyoka.llvm_state.set_diskcache_enabled(False)  # or its compilation would be timed only once on a machine


def _formulas(system: Any) -> tuple[Any, Any]:
    values = {sympy.Symbol(name): sympy.Float(value) for name, value in system.params.items()}
    return sympy.symbols(system.state_names), system.rhs.xreplace(values | {sympy.pi: sympy.pi.evalf(17)})


class ScipyLoop:
    def __init__(self, system: Any, method: str = "DOP853") -> None:
        states, rates = _formulas(system)
        t = sympy.Dummy()
        self.rates = sympy.lambdify((t, states), list(rates))
        self.options: dict[str, Any] = {"method": method}
        if method == "LSODA":
            values = {sympy.Symbol(name): value for name, value in system.params.items()}
            jacobian = system.jacobian.xreplace(values).tolist()
            # On single numbers, Python's max is far quicker than NumPy's.
            self.rates = sympy.lambdify((t, states), list(rates), "math")
            self.options["jac"] = sympy.lambdify((t, states), jacobian, "math")

    def __call__(self, states: Any, until: float, rtol: float = 1e-8) -> Any:
        runs = (
            solve_ivp(self.rates, (0, until), y, rtol=rtol, atol=rtol / 100, **self.options) for y in states
        )
        return np.array([run.y[:, -1] for run in runs])


class Heyoka:
    def __init__(self, system: Any, tol: float, batch: int = 8, compact: bool = False) -> None:
        states, rates = _formulas(system)
        equations = [tuple(map(heyoka.from_sympy, pair)) for pair in zip(states, rates, strict=True)]
        blank = np.zeros((len(states), batch))
        self.integrator = heyoka.taylor_adaptive_batch(
            equations, blank, tol=tol, compact_mode=compact, fast_math=True
        )
        self.batch = batch

    def __call__(self, states: Any, until: float) -> Any:
        integrator, count = self.integrator, len(states)
        padded = np.resize(states, (-(-count // self.batch) * self.batch, states.shape[1]))
        blocks = np.ascontiguousarray(padded.reshape(-1, self.batch, states.shape[1]).transpose(0, 2, 1))
        state = integrator.state
        for block in blocks:
            state[:] = block
            integrator.set_time(0.0)
            integrator.propagate_until(until)
            block[:] = state
        return blocks.transpose(0, 2, 1).reshape(padded.shape)[:count]
