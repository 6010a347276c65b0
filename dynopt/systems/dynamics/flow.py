"""Flows: systems of ordinary differential equations."""

from dynopt.systems.dynamics.base import Dynamics


class Flow(Dynamics):
    """`Flow({"x": "v", "v": "-k*x"}, params={"k": 2})` is the system x′ = v, v′ = −kx.

    Args:
        equations: the rate of change of each state, as text or SymPy. `t` is time, unless declared.
        params: name to value. None leaves a symbol without a value, for symbolic work.
        bounds: the default box of `equilibria` and `basins`. The flow itself moves freely.
    """

    continuous = True
