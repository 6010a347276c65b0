"""Formulas that overflow or cancel as typed keep their accuracy, with their derivatives, on every engine."""

import importlib.util
import random

import mpmath
import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import dynopt as dy
from dynopt.formula import graph
from dynopt.formula.evaluate.function import VectorFunction
from dynopt.formula.interval.enclosure import enclose
from dynopt.formula.rewrite.accuracy import accurate

ENGINES = ["numpy", "scipy", *(["compiled"] if importlib.util.find_spec("llvmlite") else [])]
TAILS = [-800, -300, -40, -1.3, 0.7, 40, 300, 800]
NEAR_ZERO = [0, 1e-17, -1e-9, 1e-4, -0.3, 0.8]
NEAR_FORTY = [-40, -40 + 1e-12, -40 - 1e-6, -39.9, -65, 20, -9000, 9000]
CASES = {
    **dict.fromkeys(
        [
            "1/(1 + exp(-x))",
            "exp(x)/(1 + exp(x))",
            "1 - 1/(1 + exp(x))",
            "(1 + exp(-x))**-1",
            "3/(exp(-(x - 1)/0.5) + 1)**2",
            "exp(x)/(1 + exp(x))**2",
            "1/(1 + exp(x))*exp(x)",
            "5/(2 + 3*exp(-x))",
            "k/(1 + k*exp(-k*x))",
            "1/(1 + 10**(-x))",
            "exp(x)/(exp(x) + exp(3*x))",
            "(exp(x) - exp(-x))/(exp(x) + exp(-x))",
            "(1 - exp(-x))/(1 + exp(-x))",
            "(1 + tanh(x))/2",
            "0.5 - 0.5*tanh(x)",
            "tanh(x)",
            "1/cosh(x)**2",
            "log(cosh(x))",
            "exp(2*x)/(1 + exp(x))**2",
            "exp(k*x)/(1 + exp(x*k))",
            "1/(1 + (k + 1)*exp(-x) + k)",
            "x*exp(x)/(exp(x) - 1)",
            "x/(1 + exp(-x))",
            "log(1 + exp(-x))",
            "log(exp(k*x) + 1)/k",
            "log(2 + 3*exp(x))",
            "log(1/(1 + exp(-x)))",
            "log(1 - 1/(1 + exp(-x)))",
        ],
        TAILS,
    ),
    "log(exp(x) + exp(2*x))": [-300, -1.3, 300],
    "log(exp(x) + exp(2*x) + exp(-x))": [-300, -1.3, 0.4, 300],
    "log(3 + 2*exp(x) + exp(2*x) + exp(-x))": [-300, -1.3, 0.4, 300],
    **dict.fromkeys(
        ["1/(exp(x) - 1)", "exp(x)/(exp(x) - 2)", "3/(1 - exp(-x))**2"], (-800, -40, -1e-9, 0.3, 40, 800)
    ),
    "erfc(x)": [-3, 0.2, 6, 25],
    "1 + erf(x)": [3, -6, -25],
    "log(erfc(x))": [-5, 1e-12, 0.6, 6, 6.9, 7.1, 30, 1e4],
    "log((1 + erf(x/sqrt(2)))/2)": [1, -6, -60],
    **dict.fromkeys(
        [
            "x/(1 - exp(-x))",
            "(exp(k*x) - 1)/x",
            "x/(exp(x) - exp(-x))",
            "x*(2 - 3*exp(-k*x))/(1 - exp(-k*x))",
            "(2**x - 1)/x",
            "log(1 + x)/x",
            "(1 - cos(x))/x**2",
            "(cosh(x) - 1)/x**2",
            "x/sin(x)",
            "tan(x)/x",
            "atan(x)/x",
            "asin(x)/x",
            "sinh(x)/x",
            "x/tanh(x)",
        ],
        NEAR_ZERO,
    ),
    "log(x)/(x - 1)": [1, 1 + 1e-9, 0.2, 30],
    **dict.fromkeys(
        [
            "0.1*(x + 40)/(1 - exp(-(x + 40)/10))",
            "0.1*(-40 - x)/(exp((x + 40)/10) - 1)",
            "(0.1*x + 4)/(1 - exp(-0.1*x - 4))",
            "(x + 20*k)/(1 - exp(-x/k - 20))",
            "(x + 40)/(exp(-4) - exp(x/10))",
        ],
        NEAR_FORTY,
    ),
}
X = sympy.Symbol("x")


def reference(text, points):
    """The value and two derivatives of the text as typed, in 900 digits and just beside each point."""
    exact = sympy.sympify(text, rational=True).subs("k", 2)
    function = sympy.lambdify(X, [exact, exact.diff(X), exact.diff(X, 2)], "mpmath")
    with mpmath.workdps(900):
        return np.array([function(mpmath.mpf(x) + mpmath.mpf(10) ** -100) for x in points], dtype=float)


@pytest.mark.parametrize("text", CASES)
def test_values_derivatives_and_enclosures(text):
    problem, points = dy.Problem(text, params={"k": 2}), np.array(CASES[text], dtype=float)[:, None]
    function, params = problem.function, problem.params.vector
    # The derivatives of an even function vanish at 0, where only an absolute error makes sense.
    floor = 1e-13 if CASES[text] is NEAR_ZERO else 1e-290
    orders = (function.values, function.slopes, function.slopes.derivative)
    for order, expected in zip(orders, reference(text, CASES[text]).T, strict=True):
        slack = 1e-11 * np.abs(expected) + floor
        assert (np.abs(order(points, params)[:, 0] - expected) <= slack).all()
        assert (np.abs([order(x[None], params)[0, 0] for x in points] - expected) <= slack).all()
        box = enclose(order, points, points, params)
        assert box.continuous.all()
        assert (100 * slack >= np.abs(np.hstack([box.lower, box.upper]) - expected[:, None]).T).all()


@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine(engine):
    texts = ["exp(x)/(1 + exp(x))", "log(1 + exp(-x))", "x/(1 - exp(-x))", "1 + tanh(x)", "log(erfc(x))"]
    points = [-800, -30, 0, 1e-9, 30, 800]
    flow = dy.Flow({"x": "0", **{f"y{i}": text for i, text in enumerate(texts)}})
    starts = np.column_stack([points, np.zeros((len(points), len(texts)))])
    ends = dy.ensemble(flow, starts, 1, engine=engine).states[:, 1:]
    expected = np.column_stack([reference(text, points)[:, 0] for text in texts])
    np.testing.assert_allclose(ends, expected, rtol=1e-11, atol=1e-99)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_flow_from_its_removable_singularity(engine):
    run = dy.simulate(dy.Flow({"v": "-v/(1 - exp(-v))"}), [0], 1, engine=engine)
    peer = solve_ivp(lambda t, v: v / np.expm1(-v), (0, 1), [-1e-14], rtol=1e-11, atol=1e-13)
    assert run.states[-1, 0] == pytest.approx(peer.y[0, -1], abs=1e-6)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_steep_sigmoid_in_a_stiff_flow(engine):
    flow = dy.Flow({"x": "-1e4*(x - 1/(1 + exp(-(t - 1)/0.001)))"})
    assert dy.simulate(flow, [1], 2, engine=engine).states[-1, 0] == pytest.approx(1, abs=1e-6)


def test_a_steep_sigmoid_is_no_kink():
    found = dy.stability(dy.Flow({"x": "-1 - x + 1/(1 + exp(-x/0.001))"}), [-1])
    assert found.eigenvalues == pytest.approx([-1])
    assert found.stable


def test_a_rate_that_sympy_has_multiplied_out():
    problem = dy.Problem(0.1 * (X + 40) / (1 - sympy.exp(-(X + 40) / 10.0)))
    assert problem.function.slopes(np.array([[-40.0]]), np.empty(0)).item() == pytest.approx(0.05, rel=1e-13)


def test_the_logarithm_of_many_exponentials_does_not_overflow():
    problem = dy.Problem("log(1 + exp(x) + exp(2*x) + exp(-x))")
    assert problem.value([[500], [-900]]).tolist() == [1000, 900]
    assert problem.gradient([[500], [-900]]).ravel().tolist() == [2, -1]
    assert dy.Problem("log(mean(exp(w)))", shapes={"w": 900}).value(np.full(900, 1e3)) == pytest.approx(1e3)


def test_the_pole_of_a_named_quotient_spoils_no_proof():
    found = dy.equilibria(dy.Flow({"x": "(x - 1)/(exp(x) - 1)"}), {"x": (-3, 3)})
    assert found.complete
    assert [each.points.item() for each in found] == [pytest.approx(1)]


def test_a_pole_beside_a_zero_stays_a_pole():
    assert abs(dy.Problem("(x + 40.000001)/(1 - exp(-(x + 40)/10))").value([-40 + 1e-12])) > 1e6


@pytest.mark.parametrize(
    "text", ["1/(1 + exp(-x))", "log(1 + exp(x))", "(1 + tanh(x))/2", "1 + erf(x)", "k/(1 + k*exp(x))"]
)
def test_sympy_shows_the_formula_as_typed(text):
    assert dy.Problem(text, params={"k": 2}).expr == sympy.sympify(text)


@pytest.mark.parametrize("text", CASES)
def test_the_sympy_form_is_the_same_function(text):
    at = {"x": sympy.Rational(3, 7), "k": 2}
    shown = dy.Problem(text, params={"k": 2}).expr
    assert float(shown.subs(at)) == pytest.approx(float(sympy.sympify(text).subs(at)), rel=1e-12)


def test_a_minimum_at_a_removable_singularity_is_certified():
    found = dy.minimize("x/(1 - exp(-x)) - x/2", bounds=[(-900, 900)])
    assert found.certified
    assert found.fun == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "params"),
    [
        ("x + 0*sqrt(x)", {}),
        ("x + sqrt(x)^0 - 1", {}),
        ("x + (1 - 1)*x^1.5", {}),
        ("x + c*sqrt(x)", {"c": 0}),
    ],
)
def test_a_factor_of_zero_keeps_the_domain(text, params):
    problem = dy.Problem(text, params=params, bounds=[(-1, 1)])
    assert np.isnan(problem.value([-0.5]))
    found = dy.minimize(problem)
    assert found.certified
    assert found.fun == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("name", ["sigmoid", "softplus", "relu", "lgamma", "digamma", "expit"])
def test_a_new_function_leaves_its_name_free(name):
    assert dy.Problem(f"{name}^2").variables == (name,)
    assert dy.Problem(f"{name}*x", params={name: 3}).value([2]) == 6


def test_restating_changes_neither_values_nor_domains():
    rng, (x, y) = random.Random(0), graph.symbols("xy")
    names = ["exp"] * 6 + [
        "expm1",
        "log",
        "log1p",
        "sin",
        "cos",
        "tan",
        "asin",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "erf",
        "erfc",
        "sigmoid",
    ]
    points = np.array([(a, b) for a in (-1.3, -0.45, 0.6, 1.1) for b in (-0.8, 0.7, 1.4)])

    def factor(arguments):
        function = graph.call(rng.choice(names), rng.choice(arguments))
        other = rng.choice([1, 1, 2, -1, y, graph.call("exp", rng.choice(arguments))])
        return rng.choice(
            [function, other + function, other - function, other + 2 * function, *arguments[:2]]
        )

    restated = 0
    for _ in range(800):
        u = rng.choice([x, x + 1, x * y, x / y, x - y, x**2])
        arguments = [u, rng.choice([2 * u, 2 * x + 2, y, y * u]), -u]
        formula = graph.product([factor(arguments) ** rng.choice([1, 1, -1, -1, 2, -2]) for _ in range(3)])
        formula = rng.choice([formula, formula, 1 - formula, graph.call("log", factor(arguments))])
        if (other := accurate(formula, graph.walk([formula]))) is not formula:
            restated += 1
            both = VectorFunction((x, y), (), (formula, other))(points, np.empty(0))
            np.testing.assert_allclose(both[:, 1], both[:, 0], rtol=1e-6, atol=1e-9, err_msg=str(restated))
    assert restated > 100
