"""Maps: iterations given by formulas."""

from dynopt.systems.dynamics.base import Dynamics


class Map(Dynamics):
    """`Map({"x": "r*x*(1 - x)"}, params={"r": 4})` is the iteration x ← rx(1 − x).

    Args:
        equations: the next value of each state, as text or SymPy. `t` counts steps from 0, unless declared.
        params: name to value. None leaves a symbol without a value, for symbolic work.
        bounds: the default box of `equilibria` and `basins`. The map itself moves freely.
    """

    continuous = False
