"""Maps: iterations given by formulas."""

from dynopt.systems.dynamics.base import Dynamics


class Map(Dynamics):
    """`Map({"x": "r*x*(1 - x)"}, params={"r": 4})` is the iteration x ← rx(1 − x).

    Args:
        equations: the next value of each state, as text or SymPy. `t` counts steps from 0, unless declared.
            All states change at once, and `x'` in a formula is the new value of x. Or a list of SymPy's
            `Eq` in `x(t + 1)` and `x(t)`.
        params: name to value. None leaves a symbol without a value, for symbolic work.
        bounds: the default box of `equilibria` and `basins`. The map itself moves freely.
        define: named expressions and functions, in any order.
        events: Events that are part of the system, such as a restart. Text alone is only recorded.
        shapes: the states that are arrays, as in `{"x": 50, "X": (4, 2)}`. Each entry is a state: x1, X1_2.
        data: constant arrays, dense or sparse, by name; or a data frame.
        noise: for a Flow only.
        random: name to a frozen `scipy.stats` distribution, from which it is drawn anew at each step.
            `equations` and `mean_field` then hold the expectation, or the median draw where that has none.

    Attributes:
        state_names: the names of the states, and `symbols` the same as SymPy's symbols.
        equations: the equations as SymPy objects, as are `rhs` and `jacobian`.

    >>> import dynopt as dy
    >>> logistic = dy.Map({"x": "r*x*(1 - x)"}, params={"r": 2.5})
    >>> dy.simulate(logistic, start=[0.1]).x.round(6).tolist()
    [0.6]
    """

    continuous = False
