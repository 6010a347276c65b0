"""Flows: systems of ordinary differential equations."""

from dynopt.systems.dynamics.base import Dynamics


class Flow(Dynamics):
    """`Flow({"x": "v", "v": "-k*x"}, params={"k": 2})` is the system x′ = v, v′ = −kx.

    Args:
        equations: the rate of change of each state, as text or SymPy. `t` is time, unless declared. The key
            `"x''"` gives an acceleration, and adds the state `v_x` after the others. Or a list of equations
            that are linear in their highest derivatives, as text or as SymPy's `Eq` in functions of time.
        params: name to value. None leaves a symbol without a value, for symbolic work.
        bounds: the default box of `equilibria` and `basins`. The flow itself moves freely.
        define: named expressions and functions, in any order.
        events: Events that are part of the system, such as a bounce. Text alone is only recorded.
        shapes: the states that are arrays, as in `{"x": 50, "X": (4, 2)}`. Each entry is a state: x1, X1_2.
        data: constant arrays, dense or sparse, by name; or a data frame.
        noise: the amplitude of a state's white noise, in Itô's sense. Each is independent, unless states
            share one by name, as in `{"x": {"W": "a"}, "y": {"W": "b"}}`. `equations` hold only the drift.
        random: for a Map only.

    Attributes:
        state_names: the names of the states, and `symbols` the same as SymPy's symbols.
        equations: the equations as SymPy objects, as are `rhs` and `jacobian`.

    >>> import dynopt as dy
    >>> pendulum = dy.Flow({"x''": "-sin(x) - drag"}, define={"drag": "x'/2"})
    >>> pendulum.state_names
    ('x', 'v_x')
    >>> dy.stability(pendulum, at=[0, 0]).kind
    'stable focus'
    """

    continuous = True
