"""A system's equations through SymPy: as equations in functions of time, and as lambdified functions."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from numpy.typing import ArrayLike

from dynopt.core.checks import Array
from dynopt.core.errors import InputError, listing
from dynopt.engines.equations import Equations
from dynopt.formula import derivatives, graph
from dynopt.formula.symbolic.to_sympy import sympy_function, to_sympy


def equations_in_time(core: Equations, symbols: Mapping[str, Any]) -> list[Any]:
    """dx(t)/dt = ... for a flow, and x(t + 1) = ... for a map."""
    (t,) = to_sympy([core.time], symbols)
    now = {state.value: sympy_function(state.value, symbols)(t) for state in core.states}
    lefts = [sympy.Derivative(x, t) if core.continuous else x.func(t + 1) for x in now.values()]
    rights = to_sympy(core.outputs, {**symbols, **now})
    return [sympy.Eq(left, right, evaluate=False) for left, right in zip(lefts, rights, strict=True)]


def lambdified(
    core: Equations, params: Array, modules: str | Sequence[object]
) -> tuple[Callable[[float, ArrayLike], Any], Callable[[float, ArrayLike], Any]]:
    """`fun(t, y)` and `jac(t, y)`."""
    unspecified = {node.value[0] for node in graph.walk(core.outputs) if node.op == "unspecified"}
    if unspecified:
        raise InputError(f"lambdify needs a formula for the unspecified {listing(sorted(unspecified))}.")
    # Neutral names: the user's could shadow a function, and assumptions on them would change the formulas.
    inputs = (core.time, *core.states, *core.params)
    neutral = {node.value: sympy.Symbol(f"u{place}") for place, node in enumerate(inputs)}
    size, values = len(core.states), list(params)
    in_doubles = modules in ("numpy", "scipy", "math")
    if modules == "numpy":
        modules = ["numpy", "scipy"]  # NumPy has no special functions

    def compiled(formulas: Sequence[graph.Node]) -> Callable[[float, Any], list[Any]]:
        function = sympy.lambdify(list(neutral.values()), to_sympy(formulas, neutral), modules, cse=True)

        def evaluate(t: float, y: Any) -> list[Any]:
            if len(y) != size:
                raise InputError(f"y must hold the states {listing(s.value for s in core.states)}.")
            if not in_doubles:
                return list(function(t, *y, *map(float, values)))
            # A Piecewise works out all its branches, also those that are undefined here.
            with np.errstate(all="ignore"):
                return list(function(np.float64(t), *np.asarray(y, dtype=float), *values))

        return evaluate

    pattern = derivatives.jacobian(core.outputs, core.states)
    rates, entries = compiled(core.outputs), compiled(pattern.entries)
    kind = float if in_doubles else object

    def fun(t: float, y: ArrayLike) -> Any:
        found = rates(t, y)
        return np.array(np.broadcast_arrays(*found) if np.ndim(y) > 1 else found, dtype=kind)

    def jac(t: float, y: ArrayLike) -> Any:
        matrix = np.zeros(pattern.shape, dtype=kind)
        matrix[pattern.rows, pattern.columns] = entries(t, y)
        return matrix

    return fun, jac
