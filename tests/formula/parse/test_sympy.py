"""SymPy goes in as SymPy means it, and comes back in the user's own symbols."""

import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp

import dynopt as dy

x, y = sp.symbols("x y", real=True)
k = sp.Symbol("k", positive=True)
t, i, plain = sp.symbols("t i z")
X = sp.IndexedBase("X")


def test_the_users_symbols_come_back():
    problem = dy.Problem(k * x**2 + y**4, params={k: 2})
    assert problem.expr.diff(x) == 2 * k * x
    gain = sp.Symbol("g", positive=True)
    flow = pickle.loads(pickle.dumps(dy.gradient_flow(problem, gain={gain: 1}).with_params({k: 3})))
    assert flow.symbols == (x, y)
    assert flow.rhs.jacobian(flow.symbols) == flow.jacobian == sp.diag(-2 * gain * k, -12 * gain * y**2)
    assert dy.gradient_flow(problem).symbols[0] is x
    assert k in dy.symmetric(problem).expr.free_symbols
    assert dy.Problem("x^2").expr == sp.Symbol("x") ** 2


@pytest.mark.parametrize("keys", [(X[0], X[1], X[2]), tuple(sp.Dummy("u") for _ in range(3))])
def test_indexed_and_dummy_keys(keys):
    a, b, c = keys
    problem = dy.Problem((a - 1) ** 2 + (b - c) ** 2, bounds={a: (-2, 0), b: (0, 1)}, params={c: 3})
    assert list(problem.bounds.values()) == [(-2, 0), (0, 1)]
    assert problem.expr == (a - 1) ** 2 + (b - c) ** 2
    assert problem.with_params({c: 0}).value([0, 1]) == 2
    assert dy.Problem(a + 2 * b, variables=[b, a]).gradient([0, 0]).tolist() == [2, 1]
    flow = dy.Flow({b: -c * a, a: b}, params={c: 2}, bounds={a: (0, 1)}).with_params({c: 5})
    assert flow.symbols == (b, a)
    assert flow.lambdify()[0](0, [1, 2]).tolist() == [-10, 1]


def test_a_dummy_is_no_symbol_of_the_same_name():
    assert dy.Problem(sp.Dummy("z") - plain).gradient([0, 0]).tolist() == [-1, 1]


@pytest.mark.parametrize(
    "expression",
    [
        x**2 + sp.Sum(x * i, (i, 4, 1)),
        x + sp.Sum(x * i, (i, 2, 1)),
        sp.Product(x + i, (i, 4, 1)),
        sp.Sum(x**i / sp.factorial(i), (i, 0, 20)),
        sp.Sum(sp.binomial(5, i) * x**i, (i, 0, 5)),
        sp.Derivative(sp.sin(x) * x, x, 2),
        sp.Piecewise((x, sp.Interval(0, sp.oo).as_relational(x)), (-1, True)),
    ],
    ids=str,
)
def test_a_value_is_sympys(expression):
    assert dy.Problem(expression).value([1.5]) == pytest.approx(float(expression.doit().subs(x, 1.5)))


def test_what_sympy_makes_of_plain_symbols_and_matrices():
    assert dy.Problem(sp.Abs(plain).diff(plain)).value([[-2], [0], [3]]).tolist() == [-1, 0, 1]
    column = sp.Matrix([x, y])
    assert dy.Problem(column.T * column).value([3, 4]) == 25
    with pytest.raises(dy.FormulaError, match=r"\(2, 1\)"):
        dy.Problem(column)
    for region in sp.Interval(0, sp.oo).as_relational(plain), sp.Contains(plain, sp.Interval(0, sp.oo)):
        assert dy.Problem(plain, constraints=region).violation([[-2], [5]]).tolist() == [2, 0]


def test_equations_in_functions_of_time():
    s, q, w = sp.Symbol("s", real=True), sp.Function("q", real=True), sp.Function("w")
    equations = [sp.Eq(k * q(s).diff(s, 2) + q(s), w(s)), sp.Eq((w(s) ** 2).diff(s), s)]
    flow = dy.Flow(equations, params={k: 2})
    assert flow.state_names == ("q", "w", "v_q")
    assert flow.lambdify()[0](6, [1, 3, 5]).tolist() == [5, 1, 1]
    assert flow.equations[0].lhs == q(s).diff(s)
    assert dy.Flow({q(s).diff(s, 2): -q(s)}).state_names == ("q", "v_q")
    column = sp.Matrix([q(s), w(s)])
    assert dy.Flow(sp.Eq(column.diff(s), sp.Matrix([[0, 1], [2, 3]]) * column)).jacobian[1, 1] == 3
    with pytest.raises(dy.FormulaError, match="delays are not supported"):
        dy.Flow([sp.Eq(q(s).diff(s), -q(s - 1))])


SYSTEMS = [
    dy.heavy_ball(dy.symmetric("abs(x)^3 + cos(x)"), 2, 1),
    dy.nesterov_flow("(t - 1)^4 + erf(t)"),
    dy.nesterov("x^4 + max(x, y)^2", 0.1),
    dy.Map({"lambda": "array*lambda", "y": "2"}, params={"array": 0.1 + 0.2}),
]


@pytest.mark.parametrize("system", SYSTEMS, ids=lambda system: system.name)
def test_the_equations_read_back_and_lambdify(system):
    again = type(system)(system.equations, params=system.params)
    assert again.state_names == system.state_names
    state = np.random.default_rng(0).normal(size=(1, system.size))
    for time in 0, 3:
        point, params = system.with_clock(state, time), system.params.vector
        for fun, jac in system.lambdify(), again.lambdify():
            assert fun(time, state[0]) == pytest.approx(system.function(point, params)[0, : system.size])
            expected = system.function.jacobian(point, params)[0, : system.size, : system.size]
            assert jac(time, state[0]) == pytest.approx(expected)


def test_lambdify_feeds_solve_ivp():
    fun, jac = dy.heavy_ball(dy.symmetric("0.2*(x-4)^2 + 3 - cos(2*pi*x)", 2.16), 2.16, 2).lambdify()
    end = solve_ivp(fun, (0, 10), [0, 10, 0, 0], jac=jac, method="LSODA", rtol=1e-10, atol=1e-12).y[:2, -1]
    assert end == pytest.approx([4.04444322, 3.98608957], abs=1e-5)


def test_an_assumption_changes_no_number():
    assert dy.Flow({k: sp.Piecewise((1, k > 1), (k, True))}).lambdify("math")[0](0, [-2]).tolist() == [-2]
